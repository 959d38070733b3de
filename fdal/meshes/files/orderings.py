"""The orders in which other programs list the nodes of an element of order 2.

Each node after the corners is written as the corners that it lies between. An incomplete element ends after its edges.
"""

import numpy as np

from fdal.meshes.files.elements import (
    HEXAHEDRON,
    LINE,
    PRISM,
    PYRAMID,
    QUADRILATERAL,
    TETRAHEDRON,
    TRIANGLE,
    Element,
    Shape,
    digits,
)
from fdal.meshes.files.listing import Block
from fdal.runtime.parallel import Array

Ordering = dict[Shape, str]

_HEXAHEDRON_EDGES = "01 12 23 30 45 56 67 74 04 15 26 37"

VTK: Ordering = {
    LINE: "01",
    TRIANGLE: "01 12 20",
    QUADRILATERAL: "01 12 23 30 0123",
    TETRAHEDRON: "01 12 20 03 13 23",
    HEXAHEDRON: f"{_HEXAHEDRON_EDGES} 0374 1265 0154 3267 0123 4567 01234567",
    PRISM: "01 12 20 34 45 53 03 14 25 0143 1254 2035",
    PYRAMID: "01 12 23 30 04 14 24 34 0123",
}
ABAQUS = VTK | {HEXAHEDRON: f"{_HEXAHEDRON_EDGES} 01234567 0123 4567 0154 1265 3267 0374"}
MED = VTK | {HEXAHEDRON: f"{_HEXAHEDRON_EDGES} 0123 0154 1265 3267 0374 4567 01234567"}
EXODUS = VTK | {
    HEXAHEDRON: "01 12 23 30 04 15 26 37 45 56 67 74 01234567 0123 4567 0374 1265 0154 3267",
    PRISM: "01 12 20 03 14 25 34 45 53 0143 1254 2035",
}


def element_with(shape: Shape, nodes: int) -> Element | None:
    """The element of order 1 or 2 that has so many nodes."""
    candidates = Element(shape), Element(shape, 2), Element(shape, 2, complete=False)
    return next((element for element in candidates if element.size == nodes), None)


def reordered(element: Element, nodes: Array, ordering: Ordering) -> Block:
    """The block whose rows are `nodes` in another program's order."""
    if element.order != 2:
        return Block(element, nodes)
    corners = 2 * element.shape.corners
    theirs = [*corners, *(corners[list(between)].mean(axis=0) for between in digits(ordering[element.shape]))]
    columns = [np.flatnonzero((theirs == node).all(axis=1))[0] for node in element.nodes]
    return Block(element, nodes[:, columns])
