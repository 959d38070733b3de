"""The cell that holds each of some points, or else the nearest point of the mesh."""

from itertools import combinations
from typing import NamedTuple

import numpy as np
from mpi4py import MPI
from scipy.spatial import KDTree

from fdal.meshes.hierarchy import Level
from fdal.meshes.topology import cells_of
from fdal.runtime.parallel import Array, Comm, chunks

_ROUND_OFF = 32 * np.finfo(float).eps  # Of a cell's largest coordinate. A point so near the cell is in it.
_BRANCHES = 8  # The boxes or cells in a box.
_BATCH = 128  # The points that are looked for together, which bounds the memory.


class Located(NamedTuple):
    """Each point belongs to exactly one rank. One outside the mesh stands for the nearest point of the mesh."""

    found: Array  # The indices of this rank's points, rising. The next three have a row for each.
    cells: Array  # As in `cells_of`.
    nodes: Array  # Their corners.
    places: Array  # Barycentric coordinates.
    distances: Array  # From the mesh, for all points and on all ranks.
    cell_sizes: Array  # The longest edge of its cell, likewise.


def locate(level: Level, points: Array) -> Located:
    """Every rank must give the same finite points."""
    coordinates, nodes = level.mesh.coordinates.dat.data_ro_with_halos, cells_of(level.space).nodes
    points, comm = np.asarray(points, dtype=float).reshape(-1, coordinates.shape[1]), level.comm
    boxes = _Boxes(coordinates, nodes)
    cells, own = boxes.nearest(points, np.zeros(len(points)))
    distances = _reduced(comm, own, MPI.MIN)
    outside = distances > 0
    cells[outside], own[outside] = boxes.nearest(points[outside], distances[outside], (cells[outside], own[outside]))
    distances = _reduced(comm, own, MPI.MIN)
    owners = _reduced(comm, np.where(own == distances, comm.rank, comm.size), MPI.MIN)
    found = np.flatnonzero(owners == comm.rank)
    cells, sizes = cells[found], np.zeros(len(points))
    corners = coordinates[nodes[cells]]
    sizes[found] = np.linalg.norm(corners[:, :, None] - corners[:, None], axis=3).max(axis=(1, 2))
    places, _ = _nearest_in(corners, points[found])
    return Located(found, cells, nodes[cells], places, distances, _reduced(comm, sizes, MPI.MAX))


def _reduced(comm: Comm, values: Array, operation: MPI.Op) -> Array:
    result = values.copy()
    comm.Allreduce(MPI.IN_PLACE, result, operation)
    return result


class _Boxes:
    """A tree of boxes around a rank's cells. Each box holds a run of cells, in an order that keeps neighbours close."""

    def __init__(self, coordinates: Array, nodes: Array) -> None:
        self._coordinates, self._nodes = coordinates, nodes
        lower, upper = np.empty((2, len(nodes), coordinates.shape[1]))
        for chunk in chunks(len(nodes)):
            corners = coordinates.take(nodes[chunk].T, axis=0)
            lower[chunk], upper[chunk] = corners.min(axis=0), corners.max(axis=0)
        self._order = KDTree(lower + upper, _BRANCHES, compact_nodes=False, balanced_tree=False).indices
        self._tiers = [(lower[self._order], upper[self._order])]  # From the cells' own boxes up.
        while len(self._tiers[-1][0]) > 1:
            lower, upper = self._tiers[-1]
            starts = np.arange(0, len(lower), _BRANCHES)
            self._tiers.append((np.minimum.reduceat(lower, starts), np.maximum.reduceat(upper, starts)))

    def nearest(self, points: Array, reach: Array, known: tuple[Array, Array] | None = None) -> tuple[Array, Array]:
        """For each point, the nearest of its `known` cell and those whose boxes are within reach, with the distance."""
        cells, distances = known or (np.zeros(len(points), dtype=int), np.full(len(points), np.inf))
        for start in range(0, len(points), _BATCH):
            askers, near = self._candidates(points[start : start + _BATCH], reach[start : start + _BATCH].copy())
            for chunk in chunks(len(near)):
                asking = start + askers[chunk]
                _, gaps = _nearest_in(self._coordinates[self._nodes[near[chunk]]], points[asking])
                np.minimum.at(distances, asking, gaps)
                is_best = gaps == distances[asking]
                cells[asking[is_best]] = near[chunk][is_best]
        return cells, distances

    def _candidates(self, points: Array, reach: Array) -> tuple[Array, Array]:
        """Pairs of a point and a cell. The reach shrinks to the nearest corner that is met on the way down."""
        askers, boxes = np.arange(len(points)), np.zeros(len(points), dtype=int)
        for height, (lower, upper) in reversed(list(enumerate(self._tiers))):
            askers, boxes = askers.repeat(_BRANCHES), (_BRANCHES * boxes[:, None] + np.arange(_BRANCHES)).ravel()
            askers, boxes = askers[boxes < len(lower)], boxes[boxes < len(lower)]
            at, corner = points[askers], self._coordinates[self._nodes[self._order[boxes * _BRANCHES**height], 0]]
            np.minimum.at(reach, askers, np.linalg.norm(at - corner, axis=1))
            is_near = np.linalg.norm(at - np.clip(at, lower[boxes], upper[boxes]), axis=1) <= reach[askers]
            askers, boxes = askers[is_near], boxes[is_near]
        return askers, self._order[boxes]


def _nearest_in(corners: Array, points: Array) -> tuple[Array, Array]:
    """The barycentric coordinates of each simplex's nearest point to its own point, and the distance.

    That is the point's projection on the simplex, or on one of its faces, edges or corners.
    """
    count, width = corners.shape[:2]
    places, distances = np.zeros((count, width)), np.full(count, np.inf)
    round_off = _ROUND_OFF * np.abs(corners).max(axis=(1, 2))
    for face in (list(face) for size in range(width, 0, -1) for face in combinations(range(width), size)):
        rows = np.flatnonzero(distances > 0)
        origins = corners[rows, face[0]]
        edges, offsets = corners[rows][:, face[1:]] - origins[:, None], points[rows] - origins
        steps = _projected(edges, offsets)
        shares = np.zeros((len(rows), width))
        shares[:, face] = np.column_stack([1 - steps.sum(axis=1), steps]).clip(min=0)
        shares /= shares.sum(axis=1, keepdims=True)
        gaps = np.linalg.norm(offsets - np.einsum("ne,ned->nd", shares[:, face[1:]], edges), axis=1)
        gaps[gaps <= round_off[rows]] = 0
        is_nearer = gaps < distances[rows]
        places[rows[is_nearer]], distances[rows[is_nearer]] = shares[is_nearer], gaps[is_nearer]
    return places, distances


def _projected(edges: Array, offsets: Array) -> Array:
    """The multiples of the edges whose sum is nearest each offset. The normal equations would fail in a thin cell."""
    if not edges.size:
        return np.zeros(edges.shape[:2])
    basis, triangle = np.linalg.qr(edges.transpose(0, 2, 1))
    return np.linalg.solve(triangle, np.einsum("nde,nd->ne", basis, offsets)[:, :, None])[:, :, 0]
