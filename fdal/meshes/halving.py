"""The DMPlex of a uniform refinement, and the tags that the cells of any refinement inherit."""

from __future__ import annotations

from typing import TYPE_CHECKING

import numpy as np
from firedrake import MeshGeometry
from firedrake.petsc import PETSc

from fdal.meshes.geometry import LABELS, present_tags, tagged
from fdal.meshes.plex import FACETS, join, parts_of, plex_of
from fdal.meshes.topology import Cones, ordered_cells, set_stratum
from fdal.runtime.parallel import Array

if TYPE_CHECKING:
    from fdal.meshes.hierarchy import Level

# Each corner of each child lies midway between two of its parent's. This is PETSc's rule, and checkpoints rest on it.
_HALVES = {
    2: "00 01 02, 01 11 12, 02 12 22, 01 12 02",
    3: "00 01 02 03, 01 11 12 13, 02 12 22 23, 03 13 23 33, 02 03 01 23, 13 12 01 23, 23 01 02 12, 23 01 13 03",
}
_WHOLE = {2: "00 11 22", 3: "00 11 22 33"}


def halved(coarse: Level) -> tuple[PETSc.DMPlex, Array]:
    """Each rank refines its own cells. Also returns, for each vertex, the two global nodes that it lies between."""
    return _cut(coarse, _HALVES[coarse.mesh.topological_dimension])


def copied(level: Level) -> tuple[PETSc.DMPlex, Array]:
    """The same, with the cells left whole."""
    return _cut(level, _WHOLE[level.mesh.topological_dimension])


def _cut(coarse: Level, rule: str) -> tuple[PETSc.DMPlex, Array]:
    children = np.array([[list(map(int, corner)) for corner in child.split()] for child in rule.split(",")])
    pairs, corners = np.unique(children.reshape(-1, 2), axis=0, return_inverse=True)
    parents, numbers = ordered_cells(coarse.space), coarse.space.dof_dset.lgmap.indices
    ends, vertices, _ = parts_of(parents.nodes, pairs, numbers, coarse.comm)
    cells = vertices.take(corners.ravel(), axis=1).reshape(-1, children.shape[1])

    known, between = coarse.mesh.coordinates.dat.data_ro_with_halos, numbers[ends]
    points = (known.take(ends[:, 0], axis=0) + known.take(ends[:, 1], axis=0)) / 2
    keys = between[:, 0].astype(np.int64) * coarse.nodes + between[:, 1]
    plex = plex_of(cells, points, coarse.comm, keys)
    if coarse.comm.size > 1:
        shared = coarse.with_halos(coarse.is_shared) > 0
        join(plex, keys, shared[ends[:, 0]] & shared[ends[:, 1]], coarse.comm)
    facets = _tagged_facets(coarse.mesh, plex, parents.points, children)
    inherit_tags(plex, coarse.mesh, np.repeat(parents.points, len(children)), *facets)
    return plex, between


def _tagged_facets(coarse: MeshGeometry, plex: PETSc.DMPlex, parents: Array, children: Array) -> tuple[Array, Array]:
    """The new facets that lie in a tagged one, and that one for each."""
    dimension = plex.getDimension()
    old = Cones(coarse.topology_dm).of[dimension][parents]
    new = Cones(plex).of[dimension].reshape(len(parents), *children.shape[:2])
    is_tagged = tagged(coarse, "boundary", tuple(present_tags(coarse, "boundary")))
    pieces, wholes = [], []
    for side, corners in enumerate(FACETS[dimension]):
        lies_in = np.isin(children[:, FACETS[dimension]], corners).all(axis=(2, 3))
        rows = np.flatnonzero(is_tagged[old[:, side]])
        pieces.append(new[rows][:, lies_in].ravel())
        wholes.append(np.repeat(old[rows, side], lies_in.sum()))
    return np.concatenate(pieces), np.concatenate(wholes)


def inherit_tags(plex: PETSc.DMPlex, coarse: MeshGeometry, parents: Array, facets: Array, within: Array) -> None:
    """Each cell lies in one of `parents`, and each of `facets` in one of `within`: points of the `coarse` DMPlex."""
    for label in LABELS.values():
        plex.createLabel(label)
    for tag in present_tags(coarse, "region"):
        set_stratum(plex, LABELS["region"], tag, np.flatnonzero(tagged(coarse, "region", (tag,))[parents]))
    for tag in present_tags(coarse, "boundary"):
        set_stratum(plex, LABELS["boundary"], tag, np.unique(facets[tagged(coarse, "boundary", (tag,))[within]]))
