"""The Newton matrix without a copy of K, and its transfers, by the C in compiled.c.

A sweep is as fast as memory delivers its data. PETSc's block matrix holds four numbers for each entry of K, and this
holds none. K in single precision makes a sweep no faster.
"""

from importlib import resources

import numpy as np
from firedrake.petsc import PETSc

from fdal.runtime.native import Integer, call, library
from fdal.runtime.parallel import Array
from fdal.solvers.linear.blocks import Blocks
from fdal.solvers.linear.grids import Grid
from fdal.solvers.linear.matrices import NodalMatrix

_SOURCE = resources.files(__package__).joinpath("compiled.c").read_text()


def _for_pairs(scalar: PETSc.Mat) -> PETSc.Mat:
    """With its sizes, and no type yet."""
    matrix = PETSc.Mat().create(scalar.comm)
    matrix.setSizes([(2 * own, 2 * whole) for own, whole in scalar.getSizes()])
    return matrix


def paired_prolongation(grid: Grid) -> PETSc.Mat:
    """The grid's prolongation for each of the two interleaved unknowns."""
    matrix = _for_pairs(grid.prolongation)
    call(library(_SOURCE, grid.comm).create_interpolation, matrix, grid.prolongation)
    return matrix


class CompiledMatrix(NodalMatrix):
    """It can multiply, and sweep as PETSc's SOR does by default. Any other smoother needs a `CoupledMatrix`."""

    def __init__(self, grid: Grid) -> None:
        super().__init__(grid)
        self._library = library(_SOURCE, grid.comm)
        self.matrix = _for_pairs(grid.stiffness)
        call(self._library.create_newton, self.matrix, grid.stiffness, grid.adjoint_stiffness)

    def update(self, blocks: Blocks) -> None:
        self.blocks = Blocks(*(np.ascontiguousarray(block, dtype=float) for block in blocks))
        call(self._library.update, self.matrix, self.stiffness_diagonal, *self.blocks)
        self.matrix.stateIncrease()

    def rings_around(self, nodes: Array, rings: int, room: int) -> tuple[Array, Array]:
        """These nodes and then their neighbours, ring by ring, and how many there are up to each ring."""
        listed, counts = np.empty(room, dtype=PETSc.IntType), np.full(rings + 1, len(nodes), dtype=PETSc.IntType)
        listed[: len(nodes)] = nodes
        call(self._library.add_rings, self.matrix, listed, counts, Integer(rings), Integer(room))
        return listed, counts

    def focus(self, nodes: Array, repeats: int) -> None:
        """Sweep these nodes so many more times, before and after each sweep of all nodes."""
        self._focus = nodes.astype(PETSc.IntType)
        call(self._library.focus, self.matrix, self._focus, Integer(len(nodes)), Integer(repeats))

    def hand_focus_to(self, gathered: "CompiledMatrix | None", graph: PETSc.SF | None) -> None:
        """With a `graph`, the focus is that of the matrix which it leads to, on one of the ranks."""
        call(self._library.hand_focus_to, self.matrix, gathered and gathered.matrix, graph)
