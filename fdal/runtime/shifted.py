"""Solving with a fixed sparse matrix plus a diagonal that changes."""

from collections.abc import Sequence

import numpy as np
from firedrake.petsc import PETSc
from petsctools import OptionsManager

from fdal.runtime import sparse
from fdal.runtime.parallel import Array
from fdal.runtime.petsc_options import options_in_force, set_from_options


def restrict(prolongation: PETSc.Mat, diagonal: Array) -> Array:
    """A diagonal matrix on the next coarser grid: Pᵀ diag(diagonal) P, lumped by summing its rows.

    Lumping keeps the coarse matrices as sparse as K, and spares each Newton step the Galerkin products.
    """
    return sparse.multiply(prolongation, diagonal, transpose=True)


def set_up_cycle(pc: PETSc.PC, matrices: Sequence[PETSc.Mat], prolongations: Sequence[PETSc.Mat]) -> None:
    """Give PCMG its operators and transfers, finest first."""
    pc.setType("mg")
    pc.setMGLevels(len(matrices))
    for level, matrix in enumerate(reversed(matrices)):
        pc.getMGSmoother(level).setOperators(matrix)
    for level, prolongation in enumerate(reversed(prolongations), 1):
        pc.setMGInterpolation(level, prolongation)


class Shifted:
    """A copy of a matrix, plus a diagonal."""

    def __init__(self, matrix: PETSc.Mat) -> None:
        self.matrix, self._diagonal = matrix.copy(), sparse.diagonal(matrix)

    def shift(self, values: Array) -> None:
        self.matrix.setDiagonal(sparse.as_vec(self._diagonal + values, self.matrix.comm))


class ShiftedSolver:
    """Solves (K + diag(shift)) x = load by the KSP that the options with this further `prefix` describe.

    `matrices` are K on each grid, finest first, and `prolongations` lead from each coarser grid to the one before.
    """

    def __init__(
        self, matrices: Sequence[PETSc.Mat], prolongations: Sequence[PETSc.Mat], petsc: OptionsManager, prefix: str = ""
    ) -> None:
        self._grids, self._prolongations, self._petsc = [*map(Shifted, matrices)], prolongations, petsc
        self.matrix = self._grids[0].matrix
        self.ksp = PETSc.KSP().create(self.matrix.comm)
        self.ksp.setOptionsPrefix(petsc.options_prefix + prefix)
        self.ksp.setOperators(self.matrix)
        if prolongations:
            set_up_cycle(self.ksp.getPC(), [grid.matrix for grid in self._grids], prolongations)
        with options_in_force(petsc, self.ksp):
            set_from_options(self.ksp)

    def shift(self, values: Array) -> None:
        self._grids[0].shift(values)
        for grid, prolongation in zip(self._grids[1:], self._prolongations, strict=True):
            values = restrict(prolongation, values)
            grid.shift(values)

    def solve(self, load: Array, rtol: float | None = None) -> Array:
        """The result is not checked: `ksp` has the reason for ending. A `ksp_rtol` in the options overrides `rtol`."""
        solution = np.zeros(len(load))
        if "ksp_rtol" not in self._petsc.parameters:
            self.ksp.setTolerances(rtol=rtol)
        with options_in_force(self._petsc, self.ksp), sparse.placed(self.matrix, solution, load) as (x, b):
            self.ksp.solve(b, x)
        return solution

    def destroy(self) -> None:
        for held in (self.ksp, *(grid.matrix for grid in self._grids)):
            held.destroy()
