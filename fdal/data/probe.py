"""Evaluating expressions inside cells or facets."""

from typing import Any

import numpy as np
import ufl
from firedrake import Function

from fdal.data.pointwise import NotPointwise, Program, is_p0, is_p1
from fdal.meshes.hierarchy import Level
from fdal.meshes.topology import Simplices
from fdal.runtime.parallel import Array, chunks


class Probe:
    """A scalar expression in x, Constants, and P1 and P0 Functions, inside simplices. Making one is collective."""

    def __init__(self, expression: Any, level: Level) -> None:
        self._program = Program([ufl.as_ufl(expression)])
        if not all(is_p1(terminal) or is_p0(terminal) for terminal, _ in self._program.inputs):
            raise NotPointwise
        self._sources = []
        for terminal, component in self._program.inputs:
            function = terminal if isinstance(terminal, Function) else level.mesh.coordinates
            cells = function.cell_node_map().values_with_halo[:, 0] if is_p0(terminal) else None
            values = function.dat.data_ro_with_halos[(slice(None), *component)]
            self._sources.append((values, cells))

    @property
    def is_by_cell(self) -> bool:
        """Whether it has a P0 Function in it."""
        return any(cells is not None for _, cells in self._sources)

    @property
    def is_constant(self) -> bool:
        return not self._sources

    @property
    def constant(self) -> float:
        return float(self._program([])[0])

    def at_corners(self, simplices: Simplices) -> Array:
        """A row for each simplex, with the values that it gives its corners."""
        found = np.empty(simplices.nodes.shape)
        for chunk in chunks(len(simplices)):
            own = simplices[chunk]
            inputs = [values[own.nodes if cells is None else cells[own.cells, None]] for values, cells in self._sources]
            found[chunk] = self._program(inputs)[0]
        return found

    def __call__(self, simplices: Simplices, places: Array) -> Array:
        """The values at these barycentric coordinates: (m, corners) in all simplices, or (n, m, corners) in each."""
        inputs, nodes = [], _by_corner(simplices)
        for values, cells in self._sources:
            if cells is not None:
                inputs.append(values[cells[simplices.cells]])
                continue
            # By differences, so that a coordinate that is the same at all corners is exactly that between them.
            corners = values[nodes]
            rises = corners - corners[0]
            between = places @ rises if places.ndim == 2 else np.einsum("nmk,kn->mn", places, rises)
            between += corners[0]
            inputs.append(between)
        return np.broadcast_to(self._program(inputs)[0], (places.shape[-2], len(simplices))).T


def _by_corner(simplices: Simplices) -> Array:
    """A row of nodes for each corner. NumPy is several times faster along a long last axis."""
    return np.ascontiguousarray(simplices.nodes.T, dtype=np.intp)


def centre(corners: int) -> Array:
    return np.full((1, corners), 1 / corners)
