"""Moving the new nodes of a refined level onto the curved surfaces."""

from __future__ import annotations

from dataclasses import replace
from typing import TYPE_CHECKING

import numpy as np

from fdal.meshes.curves import Curves
from fdal.meshes.geometry import Geometry, announced
from fdal.meshes.surfaces import determinants, edges_from_first
from fdal.meshes.topology import cells_of
from fdal.runtime.parallel import Array, anywhere, chunks, maxima

if TYPE_CHECKING:
    from fdal.meshes.hierarchy import Level

LEAST_SIZE = 0.2  # Of its size in the straight base cell: a cell is crushed below this.

_SHORTEST_MOVE = 1 / 8  # Of the way. A node that cannot go so far stays, and tries again on the next level.
_ON_THE_RIM = 1e-9  # Of the disk's diameter.
_MOVED = (
    "the mesh was moved after it was read, so refinement keeps its facets, and no estimate of J's error covers them. "
    "To change its unit, give read_mesh a scale"
)
_MOVED_RIM = "the mesh was moved after fdal.disk made it, so refinement keeps its rim a polygon"


def curves_of(level: Level) -> Curves | None:
    """None if the mesh has none, or if the user has moved its nodes."""
    curves = Geometry.of(level.mesh).curves
    if curves is None or anywhere(level.comm, curves.placed != level.points):
        return None
    return curves.left_straight() if level.stays_straight else curves


def geometry_to_refine(coarse: Level) -> Geometry:
    """The mesh's geometry, without a curve that its nodes have left."""
    geometry = Geometry.of(coarse.mesh)
    if geometry.curves and not (curves := curves_of(coarse)):
        return replace(geometry, curves=None, notes=geometry.notes + announced(coarse.comm, [_MOVED]))
    if geometry.curves:
        return replace(geometry, curves=curves)
    if geometry.snap is None:
        return geometry
    rim = coarse.points[coarse.on_boundary]
    top, bottom = maxima(coarse.comm, rim[:, 0], -rim[:, 0])
    with np.errstate(all="ignore"):
        stayed = np.abs(geometry.snap(rim) - rim) <= _ON_THE_RIM * (top + bottom) + 4 * np.spacing(np.abs(rim))
    if anywhere(coarse.comm, ~stayed):
        return replace(geometry, snap=None, notes=announced(coarse.comm, [_MOVED_RIM]))
    return geometry


def follow_curves(fine: Level) -> None:
    """For a new level, whose mesh still has the geometry of the level below."""
    geometry = Geometry.of(fine.mesh)
    if not geometry.curves:
        return
    curves = geometry.curves.interpolated(fine.prolongation)
    if curves.followed:
        lag = curves.lag()
        fine.mesh.coordinates.dat.data_wo[:] = curves.placed + _safe_shares(fine, curves, lag)[:, None] * lag
    replace(geometry, curves=replace(curves, placed=fine.points.copy())).attach(fine.mesh)


def _safe_shares(level: Level, curves: Curves, lag: Array) -> Array:
    """How much of its way each node can go. The nodes of a crushed cell go half as far, until there is none."""
    straight, placed, moves = map(level.with_halos, (curves.straight, curves.placed, lag))
    shares, cells = np.ones(len(lag)), cells_of(level.space).nodes
    cells = cells[(np.count_nonzero(moves, axis=1) > 0)[cells].any(axis=1)]
    sizes, doubtful = _signed_sizes(straight, cells), np.arange(len(cells))
    while True:
        known = level.with_halos(shares)
        stretch = _signed_sizes(placed + known[:, None] * moves, cells[doubtful]) / sizes[doubtful]
        is_crushed = level.collect(cells[doubtful][stretch < LEAST_SIZE], 1) > 0
        if not anywhere(level.comm, held_back := is_crushed & (shares > 0)):
            return shares  # With no node moved, a cell is as sound as the one that it was cut from.
        shares[held_back] *= np.where(shares[held_back] > _SHORTEST_MOVE, 0.5, 0)
        doubtful = np.flatnonzero((level.with_halos(held_back) > 0)[cells].any(axis=1))


def _signed_sizes(points: Array, cells: Array) -> Array:
    sizes = np.empty(len(cells))
    for chunk in chunks(len(cells)):
        sizes[chunk] = determinants(edges_from_first(points, cells[chunk]))
    return sizes
