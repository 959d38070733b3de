"""A smoother that follows its sweeps with an exact solve for a few unknowns."""

import numpy as np
from firedrake.petsc import PETSc

from fdal.runtime import sparse
from fdal.runtime.parallel import Array

_MINIMUM_DEGREE = 0  # MUMPS would take twice as long to find another ordering as to factorise.


class PartlyExact:
    """It takes over the preconditioner of one grid's `ksp`. Until it has unknowns to solve for, that only sweeps."""

    def __init__(self, matrix: PETSc.Mat, ksp: PETSc.KSP) -> None:
        self._ksp, self._comm, self.sweeps = ksp, matrix.comm.tompi4py(), ksp.getPC()
        self._both = PETSc.PC().createPython(self, self._comm)
        self._both.setOperators(matrix)
        self._held: list[PETSc.Object] = []

    def solve_for(self, unknowns: Array, rows: PETSc.Mat) -> PETSc.Mat:
        """These of this rank's unknowns, which have these rows. It takes over the rows, and returns their factors."""
        self.release()
        self._unknowns, self._rows = unknowns, rows
        square = sparse.submatrix(
            rows, np.arange(*rows.getOwnershipRange()), rows.getOwnershipRangeColumn()[0] + unknowns
        )
        self._factors = PETSc.PC().create(self._comm)
        self._factors.setOptionsPrefix("patch_")
        self._factors.setOperators(square)
        self._factors.setType("lu")
        self._factors.setFactorSolverType("mumps")
        self._factors.setFactorSetUpSolverType()
        # Pivoting would take memory that MUMPS cannot foresee. The Krylov method makes up for the lost accuracy.
        self._factors.getFactorMatrix().setMumpsCntl(1, 0)
        self._factors.getFactorMatrix().setMumpsIcntl(7, _MINIMUM_DEGREE)
        self._factors.setUp()
        self._change, self._left = square.createVecs()
        self._held = [self._factors, square, rows, self._change, self._left]
        self._ksp.setPC(self._both)
        return self._factors.getFactorMatrix()

    def apply(self, pc: PETSc.PC, residual: PETSc.Vec, correction: PETSc.Vec) -> None:
        self.sweeps.apply(residual, correction)
        self._rows.mult(correction, self._left)
        self._left.array[:] -= residual.array_r[self._unknowns]
        self._factors.apply(self._left, self._change)
        correction.array[self._unknowns] -= self._change.array_r

    def release(self) -> None:
        """Go back to the sweeps alone."""
        self._ksp.setPC(self.sweeps)
        self._free_factors()

    def _free_factors(self) -> None:
        while self._held:
            self._held.pop().destroy()

    def close(self) -> None:
        self._free_factors()
        self._both.destroy()
        self.sweeps.destroy()
