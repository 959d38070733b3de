"""PCFIELDSPLIT with the matching Schur complement of Pearson, Stoll and Wathen.

With L = K + reaction and the diagonal matrices H = hessian and C = control, the Newton matrix in its symmetric order is

    [ −H   Lᵀ ]
    [  L   C  ]      with the Schur complement  S = C + L H⁻¹ Lᵀ ≈ (L + √(CH)) H⁻¹ (L + √(CH))ᵀ.

The shift √(CH) matches C, and keeps the factors regular where L alone is singular. Each is solved by multigrid.
"""

from collections.abc import Sequence

import numpy as np
from firedrake.petsc import PETSc
from petsctools import OptionsManager

from fdal.discretisation.system import System
from fdal.model.options import Options
from fdal.runtime import sparse
from fdal.runtime.parallel import Array
from fdal.runtime.shifted import Shifted
from fdal.solvers.linear.base import LinearSolver
from fdal.solvers.linear.blocks import Blocks
from fdal.solvers.linear.coupled import cycle_parameters
from fdal.solvers.linear.grids import Cycle, Grid, shifted_solver

_FACTOR_PREFIX = "fieldsplit_adjoint_factor_"
_LEAST_HESSIAN = 1e-3  # Of its usual size. H may vanish or be negative, and the preconditioner needs it positive.


class _MatchingSchur:
    """The Python preconditioner that applies (L + √(CH))⁻ᵀ H (L + √(CH))⁻¹."""

    def __init__(self, grids: Sequence[Grid], petsc: OptionsManager) -> None:
        self._factors = [shifted_solver(grids, petsc, adjoint, _FACTOR_PREFIX) for adjoint in (False, True)]

    def update(self, shift: Array, hessian: Array) -> None:
        self._hessian = hessian
        for factor in self._factors:
            factor.shift(shift)

    def apply(self, pc: PETSc.PC, residual: PETSc.Vec, correction: PETSc.Vec) -> None:
        middle = residual.duplicate()
        self._factors[0].ksp.solve(residual, middle)
        middle.array_w[:] *= self._hessian
        self._factors[1].ksp.solve(middle, correction)
        middle.destroy()

    def view(self, pc: PETSc.PC, viewer: PETSc.Viewer) -> None:
        viewer.printfASCII("Matching Schur complement; each of its two factors is solved by:\n")
        self._factors[0].ksp.view(viewer)


class Fieldsplit(LinearSolver):
    name = "fieldsplit"

    def __init__(self, system: System, options: Options, grids: Sequence[Grid], recycling: bool) -> None:
        defaults = {
            "ksp_max_it": 1000,
            "ksp_gmres_restart": 200,
            "pc_type": "fieldsplit",
            "pc_fieldsplit_type": "schur",
            "pc_fieldsplit_schur_fact_type": "full",
            "pc_fieldsplit_schur_precondition": "self",
            "fieldsplit_state_ksp_type": "preonly",
            "fieldsplit_state_pc_type": "jacobi",
            "fieldsplit_adjoint_ksp_type": "preonly",
            "fieldsplit_adjoint_pc_type": "python",
            _FACTOR_PREFIX + "ksp_type": "gmres",
            _FACTOR_PREFIX + "ksp_rtol": 1e-8,  # H magnifies the first factor's error by ρ.
            _FACTOR_PREFIX + "ksp_max_it": 30,
            **cycle_parameters(system.comm, Cycle(), _FACTOR_PREFIX),
        }
        super().__init__(system, options, defaults, recycling)
        self._schur = _MatchingSchur(grids, self.petsc)
        self._state, self._adjoint = Shifted(system.stiffness), Shifted(system.adjoint_stiffness)
        identity = sparse.identity(len(system.mass), system.comm)
        self._hessian, self._definite_hessian, self._control = (identity.copy() for _ in range(3))

        start, end = system.stiffness.getOwnershipRange()
        fields = [PETSc.IS().createStride(end - start, 2 * start + field, 2, comm=system.comm) for field in (0, 1)]
        self._nests = [
            PETSc.Mat().createNest(
                [[hessian, self._adjoint.matrix], [self._state.matrix, self._control]], fields, fields, system.comm
            )
            for hessian in (self._hessian, self._definite_hessian)
        ]
        self.ksp.setOperators(*self._nests)
        self.ksp.getPC().setType("fieldsplit")
        self.ksp.getPC().setFieldSplitIS(("state", fields[0]), ("adjoint", fields[1]))

    def configure(self) -> None:
        super().configure()
        self.ksp.setUp()
        pc = self.ksp.getPC()
        if pc.getType() == "fieldsplit" and (schur := pc.getFieldSplitSubKSP()[1].getPC()).getType() == "python":
            schur.setPythonContext(self._schur)

    def right_hand_side(self, state: Array, adjoint: Array) -> Array:
        return np.column_stack([adjoint, state])

    def update(self, blocks: Blocks) -> None:
        system = self.system
        floor = _LEAST_HESSIAN * system.scales.cost_unit * self._weight * system.mass
        definite = np.maximum(np.abs(blocks.hessian), floor)
        self._schur.update(blocks.reaction + np.sqrt(blocks.control * definite), definite)
        self._state.shift(blocks.reaction)
        self._adjoint.shift(blocks.reaction)
        diagonals = -blocks.hessian, -definite, blocks.control
        for matrix, values in zip((self._hessian, self._definite_hessian, self._control), diagonals, strict=True):
            matrix.setDiagonal(sparse.as_vec(values, system.comm))
        for nest in self._nests:
            nest.assemble()
