"""The simplices of elements of higher order, with all their nodes."""

from itertools import product

import numpy as np

from fdal.meshes.cells import CurvedCells
from fdal.meshes.files.elements import PRISM, PYRAMID, TETRAHEDRON, TRIANGLE, Element
from fdal.meshes.files.listing import Block
from fdal.meshes.files.splitting import Split
from fdal.runtime.parallel import Array


def why_straight(blocks: list[Block]) -> str | None:
    """A note on why the further nodes of these cells cannot be used, if they cannot."""
    if unknown := [block.element.shape.plural for block in blocks if not block.element.has_known_nodes]:
        return f"its {unknown[0]} of order 3 or more are read by their corners, so curved sides are straight"
    # Rows of a midside node and the ends of its edge. Some programs write their own order in place of the format's.
    edges = [
        np.column_stack([block.nodes[:, middle], np.sort(block.nodes[:, edge])])
        for block in blocks
        if block.element.order == 2
        for middle, edge in enumerate(block.element.shape.edges, block.corners.shape[1])
    ]
    rows = np.vstack([np.empty((0, 3), dtype=int), *edges])
    rows = rows[np.argsort(rows[:, 0])]
    steps = np.diff(rows, axis=0) != 0
    if (~steps[:, 0] & steps.any(axis=1)).any():
        return "its elements disagree on which edge a midside node is on, so they are read by their corners"
    return None


def curved_cells(element: Element, points: Array, split: Split, corners: Array) -> CurvedCells:
    """Simplices of the elements' order that interpolate their maps. `points` has each element's nodes."""
    shape, order = element.shape, element.order
    lattice = Element(TRIANGLE if shape.dimension == 2 else TETRAHEDRON, order).nodes
    exponents = np.column_stack([order - lattice.sum(axis=1), lattice])
    if shape.is_simplex and element.complete:
        return CurvedCells(corners, exponents, points)

    origins = points[:, :1]  # Far from 0, round-off would grow with the coordinates.
    offsets = points - origins
    coefficients = np.linalg.inv(_basis(element, element.nodes / order))
    nodes = np.empty((len(corners), len(exponents), shape.dimension))
    patterns, pattern_numbers = np.unique(split.corners, axis=0, return_inverse=True)
    for number, pattern in enumerate(patterns):
        weights = _basis(element, exponents / order @ shape.corners[pattern]) @ coefficients
        alike = pattern_numbers.ravel() == number
        nodes[alike] = origins[split.parents[alike]] + weights @ offsets[split.parents[alike]]
    return CurvedCells(corners, exponents, nodes)


def _basis(element: Element, x: Array) -> Array:
    """A basis of the element's polynomials, at the reference points x. On a face it depends on that face alone."""
    if element.shape.is_simplex:  # With nodes on its edges only.
        hats = np.column_stack([1 - x.sum(axis=1), x]).T
        on_edges = [
            hats[a] * hats[b] * (hats[b] - hats[a]) ** k
            for a, b in element.shape.edges
            for k in range(element.order - 1)
        ]
        return np.column_stack([*hats, *on_edges])
    candidates = product(range(element.order + 1), repeat=element.shape.dimension)
    powers = np.array([powers for powers in candidates if _has_monomial(element, powers)])
    return ((2 * x[:, None] - 1) ** powers).prod(axis=2)  # Centred, for the sake of the condition number.


def _has_monomial(element: Element, powers: tuple[int, ...]) -> bool:
    if element.shape is PYRAMID and powers[2]:
        return sum(powers) <= 2 or powers == (1, 1, 1)
    degrees = (powers[0] + powers[1], powers[2]) if element.shape is PRISM else powers
    is_serendipity = sum(degree > 1 for degree in degrees) <= 1
    return max(degrees) <= element.order and (element.complete or is_serendipity)
