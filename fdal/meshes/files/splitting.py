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
_SLIVER = 1e-3  # The least share of a solid that each of its tetrahedra must have.


class Split(NamedTuple):
    """For each simplex: the element that it is part of, and which corners of that element it has.

    The corner after an element's last is its centre.
    """

    parents: Array
    corners: Array


def heights(points: Array) -> Array:
    """The nodes' places in an order that does not depend on their numbers. On a grid it gives Kuhn's tetrahedra."""
    return np.argsort(np.argsort(points @ _UPWARDS[: points.shape[1]], kind="stable"))


def split_cells(shape: Shape, elements: Array, points: Array, height: Array, advice: str) -> Split:
    """`elements` are rows of corners. A corner may be repeated, as when a prism is stored as a hexahedron."""
    if shape.is_simplex:
        return Split(np.arange(len(elements)), np.tile(np.arange(shape.dimension + 1), (len(elements), 1)))
    if shape.dimension == 2:
        corners, kept = _halves(elements, points)
    else:
        corners, kept = _cones(shape, elements, points, height)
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


def _cones(shape: Shape, elements: Array, points: Array, height: Array) -> tuple[Array, Array]:
    """The pulling triangulation: the lowest corner is joined to the triangles of the faces that it is not on.

    Where a face is so warped that this would invert a tetrahedron, the centre is joined to all faces instead.
    """
    faces = [np.array(face)[split_faces(elements[:, face], height)] for face in shape.faces]
    triangles = np.concatenate(faces, axis=1)
    nodes = nodes_at(elements, triangles)
    apex = np.argmin(height[elements], axis=1)
    lowest = elements[np.arange(len(elements)), apex]
    kept = are_distinct(nodes) & (nodes != lowest[:, None, None]).all(axis=2)

    warped = ~_turn_alike(points[nodes], points[lowest], kept)
    apex[warped] = len(shape.corners)
    kept[warped] = are_distinct(nodes[warped])
    centres = points[elements[warped]].mean(axis=1)
    kept[warped] &= _turn_alike(points[nodes[warped]], centres, kept[warped])[:, None]
    return np.dstack([np.broadcast_to(apex[:, None], kept.shape), triangles]), kept


def _turn_alike(triangles: Array, apex: Array, kept: Array) -> Array:
    """Whether all of an element's `kept` tetrahedra have one orientation, and none is a sliver beside the others."""
    volumes = np.linalg.det(triangles - apex[:, None, None]) * kept
    total = volumes.sum(axis=1, keepdims=True)
    return ((volumes * total > _SLIVER * total**2) | ~kept).all(axis=1)
