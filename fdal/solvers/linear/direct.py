"""Factorising the coupled Newton matrix, by MUMPS. It keeps its analysis from one matrix to the next.

With its two equations swapped, [L, C; −H, Lᵀ] is symmetric. Its factors LDLᵀ take half the memory of LU.
"""

import numpy as np

from fdal.discretisation.system import System
from fdal.model.options import Options
from fdal.runtime.parallel import Array
from fdal.runtime.petsc_options import petsc_options
from fdal.solvers.linear.base import LinearSolver
from fdal.solvers.linear.blocks import Blocks
from fdal.solvers.linear.grids import Grid
from fdal.solvers.linear.matrices import CoupledMatrix

FACTORISE = {"pc_type": "lu", "pc_factor_mat_solver_type": "mumps", "mat_mumps_icntl_14": 100}  # With room to pivot.
_SYMMETRIC = {
    "pc_type": "cholesky",
    # The analysis goes by the pattern alone, and each matrix gets its own scaling, since H and C change so much.
    "mat_mumps_icntl_6": 0,
    "mat_mumps_icntl_12": 1,
    "mat_mumps_icntl_8": 7,
    "mat_mumps_cntl_1": 1e-4,  # The least pivot, over its column's largest entry. MUMPS's 0.01 takes a third longer.
}
_MOST_REFINEMENTS = 20


class Direct(LinearSolver):
    """The Krylov method around the factors checks the residual, and refines the solution if it has to."""

    name = "direct"
    exact = True

    def __init__(self, system: System, options: Options, recycling: bool) -> None:
        in_force = petsc_options(FACTORISE, options.solver_parameters, options.options_prefix).parameters
        # A preconditioner of the user's choice gets the matrix with K on its diagonal.
        self._swapped = all(in_force[name] == FACTORISE[name] for name in ("pc_type", "pc_factor_mat_solver_type"))
        defaults = {"ksp_max_it": _MOST_REFINEMENTS, **FACTORISE, **(_SYMMETRIC if self._swapped else {})}
        super().__init__(system, options, defaults, recycling)
        self._coupled = CoupledMatrix(Grid.of(system), "aij", self._swapped)
        self.ksp.setOperators(self._coupled.matrix)

    def right_hand_side(self, state: Array, adjoint: Array) -> Array:
        return np.column_stack([adjoint, state] if self._swapped else [state, adjoint])

    def update(self, blocks: Blocks) -> None:
        self._coupled.update(blocks)

    def destroy(self) -> None:
        super().destroy()
        self._coupled.destroy()
