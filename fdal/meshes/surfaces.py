"""The surfaces of a base mesh on rank 0: its outer boundary, the interfaces of its regions, and its tagged facets."""

from dataclasses import dataclass

import numpy as np
from scipy.sparse import coo_array
from scipy.sparse.csgraph import connected_components

from fdal.meshes.cells import Cells
from fdal.runtime.matching import scrambled
from fdal.runtime.parallel import Array


@dataclass(frozen=True)
class Surfaces:
    """A row for each such facet and each cell that it bounds. Equal `sides` mean cells in the same regions, and equal
    `labels` facets with the same tags."""

    corners: Array
    normals: Array  # Of length 1, out of the cell.
    sides: Array
    labels: Array
    is_outer: Array
    is_border: Array  # Whether the cells of its side end there. A tagged facet inside a region is none.
    cells: Array
    bodies: Array  # For each cell of the mesh: the number of its body. A body's cells are joined by their facets.

    @staticmethod
    def of(cells: Cells) -> "Surfaces":
        count, width = cells.corners.shape
        keys = facet_keys(cells.corners).ravel()
        first, second = pairs_of(keys)
        sides = np.zeros(count, dtype=np.uint64)
        for tag, numbers in cells.regions.items():
            sides[numbers] += scrambled(np.array([tag]))
        is_outer = np.ones(len(keys), dtype=bool)
        is_outer[first] = is_outer[second] = False
        is_border = is_outer.copy()
        is_border[first] = is_border[second] = sides[first // width] != sides[second // width]

        tagged = {tag: scrambled(rows).sum(axis=1) for tag, rows in cells.boundaries.items()}
        inner = np.setdiff1d(np.concatenate([keys[:0], *tagged.values()]), keys[is_border])
        chosen = np.flatnonzero(is_border | np.isin(keys, inner))
        labels, order = np.zeros(len(chosen), dtype=np.uint64), np.argsort(keys[chosen])
        ordered = keys[chosen][order]
        for tag, own in tagged.items():
            ends = np.searchsorted(ordered, own), np.searchsorted(ordered, own, side="right") - 1
            labels[order[np.unique(ends)]] += scrambled(np.array([tag]))

        owners, opposite = np.divmod(chosen, width)
        corners = np.take_along_axis(cells.corners[owners], without_each(width)[opposite], axis=1)
        normals = area_vectors(cells.points[corners])
        inward = cells.points[cells.corners[owners, opposite]] - cells.points[corners[:, 0]]
        normals *= (-np.sign((normals * inward).sum(axis=1)) / np.linalg.norm(normals, axis=1))[:, None]
        bodies = groups_of(count, first // width, second // width)
        return Surfaces(corners, normals, sides[owners], labels, is_outer[chosen], is_border[chosen], owners, bodies)


def facet_keys(corners: Array) -> Array:
    """For the facet opposite each corner of these simplices: the sum of its `scrambled` vertices."""
    keys = scrambled(corners)
    return keys.sum(axis=1, keepdims=True) - keys


def without_each(width: int) -> Array:
    """Row i has the numbers below `width` but i."""
    return np.array([np.delete(np.arange(width), left_out) for left_out in range(width)])


def area_vectors(corners: Array) -> Array:
    """Normal to each facet, and as long as the facet is large but for a common factor."""
    edges = corners[:, 1:] - corners[:, :1]
    return edges[:, 0, ::-1] * [1, -1] if edges.shape[1] == 1 else np.cross(edges[:, 0], edges[:, 1])


def edges_from_first(points: Array, corners: Array) -> Array:
    """From the first corner of each simplex to its others: by edge, axis and simplex. That order is NumPy's fastest."""
    at_corners = points.take(corners.T, axis=0)
    return np.ascontiguousarray((at_corners[1:] - at_corners[0]).transpose(0, 2, 1))


def determinants(edges: Array) -> Array:
    """Of `edges_from_first`."""
    if len(edges) == 2:
        return edges[0, 0] * edges[1, 1] - edges[0, 1] * edges[1, 0]
    return (edges[0] * np.cross(edges[1], edges[2], axis=0)).sum(axis=0)


def hat_gradients(corners: Array) -> Array:
    """In each simplex with corners at these points, a row for each corner."""
    edges = corners[:, 1:] - corners[:, :1]
    rows = (np.linalg.inv if edges.shape[1] == edges.shape[2] else np.linalg.pinv)(edges).transpose(0, 2, 1)
    return np.concatenate([-rows.sum(axis=1, keepdims=True), rows], axis=1)


def pairs_of(keys: Array) -> tuple[Array, Array]:
    """The two places of each key that occurs just twice."""
    order = np.argsort(keys)
    repeats = np.r_[False, keys[order[1:]] == keys[order[:-1]], False]
    starts = np.flatnonzero(repeats[1:-1] & ~repeats[:-2] & ~repeats[2:])
    return order[starts], order[starts + 1]


def groups_of(count: int, first: Array, second: Array) -> Array:
    """A number for each of so many things, which those that these pairs join have in common."""
    links = coo_array((np.ones(len(first), dtype=bool), (first, second)), shape=(count, count))
    return connected_components(links, directed=False)[1]
