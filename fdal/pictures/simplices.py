"""Cuts and boundaries of meshes of simplices."""

import numpy as np

from fdal.storage.vtk import Array, FieldMesh

# How a plane divides a simplex whose corners are sorted so that those at or below it come first. For the numbers of
# corners and of those at or below, the simplices of the cut, whose own corners each lie on an edge (below, above).
_CUTS = {
    (3, 1): [[(0, 1), (0, 2)]],
    (3, 2): [[(0, 2), (1, 2)]],
    (4, 1): [[(0, 1), (0, 2), (0, 3)]],
    (4, 2): [[(0, 2), (0, 3), (1, 3)], [(0, 2), (1, 3), (1, 2)]],
    (4, 3): [[(0, 3), (1, 3), (2, 3)]],
}
_TABLE = 2**22  # Entries of a table that rules out most keys at once.
_SMOOTH = 0.6  # The least cosine between two triangles of one face. It allows for a coarse cylinder.


def cut(grid: FieldMesh, axis: int, position: float) -> FieldMesh:
    """Where the cells meet the plane on which coordinate `axis` is `position`: a grid without that coordinate."""
    heights = grid.points[:, axis] - position
    corners = grid.cells.shape[1]
    parts = []
    for above in (heights > 0, heights < 0):  # From both sides, so that a boundary in the plane is found from either.
        counts = corners - sum(above.view(np.int8)[column] for column in grid.cells.T)
        for below in range(1, corners):
            cells = grid.cells[counts == below]
            cells = np.take_along_axis(cells, np.argsort(above[cells], axis=1), axis=1)
            parts.append(cells[:, _CUTS[corners, below]].reshape(-1, 2))
    start, end = np.vstack(parts).T
    fraction = heights[start] / (heights[start] - heights[end])
    end = np.where(fraction == 0, start, end)  # A node in the plane keeps its value, even beside a NaN.

    def between(values: Array) -> Array:
        return values[start] + fraction * (values[end] - values[start])

    points = np.column_stack([between(column) for column in np.delete(grid.points, axis, axis=1).T])
    cells = np.arange(len(points)).reshape(-1, corners - 1)
    return FieldMesh(points, cells, {name: between(values) for name, values in grid.fields.items()})


def cells_within(grid: FieldMesh, marked: Array) -> Array:
    """The cells whose nodes are all `marked`."""
    return grid.cells[np.logical_and.reduce([marked[column] for column in grid.cells.T])]


def boundary_facets(grid: FieldMesh, marked: Array) -> Array:
    """The boundary facets whose nodes are all `marked`. By the right-hand rule, those in 3D face outwards."""
    corners, cells = grid.cells.shape[1], grid.cells
    if not marked.all():
        cells = cells[sum(marked.view(np.int8)[column] for column in cells.T) >= corners - 1]
    rows, far = _unshared(cells, len(grid.points))
    rolled = cells[rows[:, None], (far[:, None] + 1 + np.arange(corners)) % corners]  # A facet, then the far corner.
    rolled = rolled[marked[rolled[:, :-1]].all(axis=1)]
    inwards = np.linalg.det(grid.points[rolled[:, 1:]] - grid.points[rolled[:, :1]]) > 0
    return np.where(inwards[:, None], rolled[:, -2::-1], rolled[:, :-1])


def _unshared(cells: Array, nodes: int) -> tuple[Array, Array]:
    """Each facet that only one cell has, as that cell's row and the column of its far corner.

    A facet's key is the sum of random 64-bit numbers at its nodes, which sorts far faster than rows of nodes do. Among
    those of a million nodes, two keys are the same by chance in one mesh of 200,000.
    """
    keys = np.random.default_rng(0).integers(2**64, size=nodes, dtype=np.uint64)[cells]
    keys = np.subtract(keys.sum(axis=1, keepdims=True), keys, out=keys).ravel()
    ordered = np.sort(keys)
    differs = np.concatenate([[True], ordered[1:] != ordered[:-1], [True]])
    single = ordered[(differs[1:] & differs[:-1])[: len(keys)]]
    table = np.zeros(_TABLE, dtype=bool)
    table[single % _TABLE] = True
    likely = np.flatnonzero(table[np.bitwise_and(keys, _TABLE - 1, out=ordered).view(np.int64)])
    return np.divmod(likely[np.isin(keys[likely], single)], cells.shape[1])


def area_normals(points: Array, triangles: Array) -> Array:
    """Each is twice as long as its triangle's area."""
    corners = points[triangles]
    return np.cross(corners[:, 1] - corners[:, 0], corners[:, 2] - corners[:, 0])


def unit_normals(points: Array, triangles: Array) -> Array:
    normals = area_normals(points, triangles)
    return normals / np.linalg.norm(normals, axis=1, keepdims=True)


def without_flaps(points: Array, triangles: Array) -> Array:
    """A surface in 3D without the triangles on its rim that meet each of their neighbours at a sharp angle.

    Where two faces of a solid meet a third, the triangle in the third's corner has all its nodes on the first two.
    """
    edges = np.sort(triangles[:, [[0, 1], [1, 2], [2, 0]]]).reshape(-1, 2).astype(np.int64) @ [len(points), 1]
    order = np.argsort(edges)
    shared = np.flatnonzero(np.diff(edges[order]) == 0)
    pairs = np.column_stack([order[shared], order[shared + 1]]) // 3
    smooth = unit_normals(points, triangles)[pairs].prod(axis=1).sum(axis=1) > _SMOOTH
    flap = np.bincount(pairs.ravel(), minlength=len(triangles)) == 2
    flap[pairs[smooth]] = False
    return triangles[~flap]
