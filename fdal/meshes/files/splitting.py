"""Splitting elements into simplices, so that neighbours agree on the face between them."""

from typing import NamedTuple

import numpy as np

from fdal.meshes.files.elements import Shape
from fdal.runtime.errors import InputError
from fdal.runtime.parallel import Array
from fdal.runtime.text import format_point

DEGENERATE = 1e-12  # A cell is flat if its volume is below this share of the product of its edges.
# A quadrilateral's two triangles, for each of its diagonals.
_HALVES = np.array([[[0, 1, 2], [0, 2, 3]], [[1, 2, 3], [1, 3, 0]]])
# Of two diagonals of one length, the one that lies more nearly this way counts as longer, whatever the numbering.
_TIE_BREAK = 1e-3 * np.array([0.83, 0.56])
_UPWARDS = np.array([0.6180, 0.5437, 0.5671])  # No edge of a regular grid is at right angles to this.
_SLIVER = 1e-3  # A tetrahedron with a smaller share of its solid is avoided if it can be.
_ROUNDS = 100  # Of lowering corners. Slivers are accepted after half of them.


class Split(NamedTuple):
    """For each simplex: the element that it is part of, and which corners of that element it has."""

    parents: Array
    corners: Array


def heights(points: Array, solids: list[tuple[Shape, Array]]) -> Array:
    """An order of the nodes, which decides how `solids` are split. Every order splits them conformingly.

    It starts as that along a fixed direction, which gives a grid Kuhn's tetrahedra however its nodes are numbered.
    A warped solid that this would invert then has one corner after another made the lowest of all.
    """
    height = np.argsort(np.argsort(points @ _UPWARDS[: points.shape[1]], kind="stable"))
    random, lowered = np.random.default_rng(0), np.arange(len(points))
    for attempt in range(_ROUNDS if solids else 0):
        chosen = []
        for shape, elements in solids:
            elements = elements[np.isin(elements, lowered).any(axis=1)]
            shares = _pulled(shape, elements, points, height)[2]
            warped = elements[shares <= (_SLIVER if 2 * attempt < _ROUNDS else DEGENERATE)]
            chosen.append(warped[np.arange(len(warped)), random.integers(len(shape.corners), size=len(warped))])
        lowered = np.unique(np.concatenate(chosen))
        if not len(lowered):
            break
        height[lowered] = height.min() - 1 - np.arange(len(lowered))
    return height


def split_cells(shape: Shape, elements: Array, points: Array, height: Array, advice: str) -> Split:
    """`elements` are rows of corners. A corner may be repeated, as when a prism is stored as a hexahedron."""
    if shape.is_simplex:
        return Split(np.arange(len(elements)), np.tile(np.arange(shape.dimension + 1), (len(elements), 1)))
    if shape.dimension == 2:
        corners, kept = _halves(elements, points)
    else:
        corners, kept, shares = _pulled(shape, elements, points, height)
        kept &= ((shares > DEGENERATE) & _keep_every_node(elements, corners, kept))[:, None]
    if len(distorted := elements[~kept.any(axis=1)]):
        place = format_point(points[distorted[0]].mean(axis=0).tolist())
        raise InputError(f"has a twisted or flat {shape.name} at {place}; {advice}")
    return Split(np.nonzero(kept)[0], corners[kept])


def split_faces(faces: Array, height: Array) -> Array:
    """The triangles of each face of a solid, by its corners' places. A diagonal starts at the face's lowest node."""
    if faces.shape[1] < 4:
        return np.tile(np.arange(faces.shape[1]), (len(faces), 1, 1))
    return (np.argmin(height[faces], axis=1)[:, None, None] + _HALVES[0]) % 4


def nodes_at(elements: Array, places: Array) -> Array:
    """`places` has a table of places in the row for each row of `elements`."""
    return elements[np.arange(len(elements))[:, None, None], places]


def are_distinct(rows: Array) -> Array:
    return np.asarray(np.diff(np.sort(rows), axis=-1).all(axis=-1))


def _keep_every_node(elements: Array, corners: Array, kept: Array) -> Array:
    """An element that repeats a corner across a face, and not along an edge, is folded and may lose one."""
    whole = are_distinct(elements)
    repeats = elements[~whole]
    uses = nodes_at(repeats, corners[~whole])[..., None] == repeats[:, None, None]
    whole[~whole] = (uses & kept[~whole, :, None, None]).any(axis=(1, 2)).all(axis=1)
    return whole


def _halves(elements: Array, points: Array) -> tuple[Array, Array]:
    """Quadrilaterals are split along the shorter diagonal, of those that lie inside them."""
    corners = points[elements[:, _HALVES]]
    areas = np.linalg.det(corners[..., 1:, :] - corners[..., :1, :])
    inside = areas.prod(axis=2) > DEGENERATE * np.abs(areas).max(axis=2) ** 2  # Both halves turn the same way.
    inside[(elements == np.roll(elements, 1, axis=1)).any(axis=1)] = True  # It is a triangle.
    diagonals = corners[:, :, 0, 2] - corners[:, :, 0, 0]
    lengths = np.linalg.norm(diagonals, axis=2) + np.abs(diagonals @ _TIE_BREAK)
    halves = _HALVES[np.argmin(np.where(inside, lengths, np.inf), axis=1)]
    return halves, are_distinct(nodes_at(elements, halves)) & inside.any(axis=1, keepdims=True)


def _pulled(shape: Shape, elements: Array, points: Array, height: Array) -> tuple[Array, Array, Array]:
    """The pulling triangulation: the lowest corner is joined to the triangles of the faces that it is not on.

    For each element: a tetrahedron for every triangle, which of them are kept, and the least share of the element's
    volume that one of those has. That is negative if one is inverted.
    """
    faces = [np.array(face)[split_faces(elements[:, face], height)] for face in shape.faces]
    triangles = np.concatenate(faces, axis=1)
    apex = np.broadcast_to(np.argmin(height[elements], axis=1)[:, None], triangles.shape[:2])
    corners = np.dstack([apex, triangles])
    nodes = nodes_at(elements, corners)
    kept = are_distinct(nodes)
    volumes = np.linalg.det(points[nodes[..., 1:]] - points[nodes[..., :1]]) * kept
    total = volumes.sum(axis=1, keepdims=True)
    shares = np.divide(volumes, total, out=np.zeros(kept.shape), where=total != 0)
    return corners, kept, np.where(kept, shares, 1).min(axis=1)
