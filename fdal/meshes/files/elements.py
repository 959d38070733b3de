"""Reference elements. Their nodes are numbered as Gmsh numbers them, and the readers of other formats convert."""

from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from fdal.runtime.parallel import Array

Corners = tuple[int, ...]


@dataclass(frozen=True, eq=False)
class Shape:
    """`faces` are those of a solid, and turn anticlockwise as seen from outside."""

    name: str
    plural: str
    dimension: int
    corners: Array  # Their reference coordinates.
    edges: tuple[Corners, ...]
    faces: tuple[Corners, ...]

    @property
    def is_simplex(self) -> bool:
        return len(self.corners) == self.dimension + 1

    @property
    def sides(self) -> tuple[Corners, ...]:
        return self.faces or self.edges


def digits(words: str) -> tuple[Corners, ...]:
    """ "01 12" as ((0, 1), (1, 2))."""
    return tuple(tuple(map(int, word)) for word in words.split())


def _shape(name: str, plural: str, dimension: int, corners: str, edges: str = "", faces: str = "") -> Shape:
    return Shape(name, plural, dimension, np.array(digits(corners)), digits(edges), digits(faces))


POINT = _shape("point", "points", 0, "0")
LINE = _shape("line", "lines", 1, "0 1", "01")
TRIANGLE = _shape("triangle", "triangles", 2, "00 10 01", "01 12 20")
QUADRILATERAL = _shape("quadrilateral", "quadrilaterals", 2, "00 10 11 01", "01 12 23 30")
TETRAHEDRON = _shape("tetrahedron", "tetrahedra", 3, "000 100 010 001", "01 12 20 30 32 31", "021 013 032 312")
HEXAHEDRON = _shape(
    "hexahedron",
    "hexahedra",
    3,
    "000 100 110 010 001 101 111 011",
    "01 03 04 12 15 23 26 37 45 47 56 67",
    "0321 0154 0473 1265 2376 4567",
)
PRISM = _shape("prism", "prisms", 3, "000 100 010 001 101 011", "01 02 03 12 14 25 34 35 45", "021 345 0143 0352 1254")
PYRAMID = _shape("pyramid", "pyramids", 3, "000 200 220 020 111", "01 03 04 12 14 23 24 34", "014 304 124 234 0321")


class Element(NamedTuple):
    """A Lagrange element. One that is not `complete` has nodes on its edges only."""

    shape: Shape
    order: int = 1
    complete: bool = True

    @property
    def size(self) -> int:
        """The number of its nodes."""
        shape, q = self.shape, self.order
        if not self.complete or shape.dimension < 2:
            return len(shape.corners) + (q - 1) * len(shape.edges)
        triangle = (q + 1) * (q + 2) // 2
        return {
            TRIANGLE: triangle,
            QUADRILATERAL: (q + 1) ** 2,
            TETRAHEDRON: triangle * (q + 3) // 3,
            HEXAHEDRON: (q + 1) ** 3,
            PRISM: triangle * (q + 1),
            PYRAMID: triangle * (2 * q + 3) // 3,
        }[shape]

    @property
    def has_known_nodes(self) -> bool:
        return self.order <= 2 or self.shape in (LINE, TRIANGLE, QUADRILATERAL, TETRAHEDRON)

    @property
    def nodes(self) -> Array:
        """Their reference coordinates, times the order: the corners, then those on edges, on faces and inside."""
        assert self.has_known_nodes
        return _lattice(self.shape, self.order * self.shape.corners, self.order)[: self.size]


def _lattice(shape: Shape, corners: Array, order: int) -> Array:
    """The nodes of a complete element with these corners, whose coordinates are whole numbers."""
    if order <= 0:
        return corners[:1] if order == 0 else corners[:0]
    on_edges = [corners[a] + (corners[b] - corners[a]) * k // order for a, b in shape.edges for k in range(1, order)]
    on_faces = [
        node
        for face in shape.faces
        for node in _inner_lattice(TRIANGLE if len(face) == 3 else QUADRILATERAL, corners[list(face)], order)
    ]
    return np.array([*corners, *on_edges, *on_faces, *_inner_lattice(shape, corners, order)])


def _inner_lattice(shape: Shape, corners: Array, order: int) -> Array:
    """The nodes inside an element are those of a smaller one, whose corners lie one step in along each edge."""
    if shape in (POINT, LINE, PRISM, PYRAMID):  # The last two have none up to order 2.
        return corners[:0]
    inner = corners.copy()
    for a, b in shape.edges:
        step = (corners[b] - corners[a]) // order
        inner[a] += step
        inner[b] -= step
    return _lattice(shape, inner, order - (len(corners) if shape.is_simplex else 2))
