"""Solvers on the coupled Newton matrix, whose unknowns are (δy, δp) node by node: MUMPS, and multigrid."""

from collections.abc import Sequence
from typing import Any

import numpy as np
from firedrake.petsc import PETSc

from fdal import sparse
from fdal.discretisation.system import System
from fdal.parallel import Comm
from fdal.settings import Settings
from fdal.solvers.grids import Grid, build_grids, restrict
from fdal.solvers.linear import LinearSolver
from fdal.solvers.subproblem import Blocks


class CoupledMatrix:
    """diag(K, Kᵀ) in 2×2 blocks, built once. Only the blocks on the diagonal change afterwards."""

    def __init__(self, grid: Grid, matrix_type: str = "baij") -> None:
        rows = sparse.own_rows(grid.stiffness)
        if grid.adjoint_stiffness is grid.stiffness:
            state = adjoint = rows.data
        else:
            rows = rows + 1j * sparse.own_rows(grid.adjoint_stiffness)  # One pattern for both.
            state, adjoint = rows.data.real, rows.data.imag
        values = np.zeros((len(state), 4))
        values[:, 0], values[:, 3] = state, adjoint
        self.matrix = PETSc.Mat().createBAIJ(
            ((2 * rows.shape[0], None),) * 2, 2, csr=(rows.indptr, rows.indices, values), comm=grid.stiffness.comm
        )
        if matrix_type != "baij":
            self.matrix.convert(matrix_type)
        self.matrix.setOption(PETSc.Mat.Option.NO_OFF_PROC_ENTRIES, True)
        self._diagonal = sparse.diagonal(grid.stiffness)
        self._nodes = np.arange(*grid.stiffness.getOwnershipRange(), dtype=PETSc.IntType)

    def update(self, blocks: Blocks) -> None:
        diagonal = self._diagonal + blocks.reaction
        values = np.column_stack([diagonal, blocks.control, -blocks.hessian, diagonal])
        self.matrix.setValuesBlockedCSR(np.arange(len(values) + 1, dtype=PETSc.IntType), self._nodes, values)
        self.matrix.assemble()


class Direct(LinearSolver):
    """MUMPS. The Krylov method around it checks the residual, and refines the solution if it has to."""

    name = "direct"
    exact = True

    def __init__(self, system: System, settings: Settings, transfers: Sequence[PETSc.Mat]) -> None:
        factorise = {"pc_type": "lu", "pc_factor_mat_solver_type": "mumps", "mat_mumps_icntl_14": 100}
        super().__init__(system, settings, {"ksp_max_it": 20, **factorise})
        self._coupled = CoupledMatrix(Grid(system.stiffness, system.adjoint_stiffness), "aij")
        self.ksp.setOperators(self._coupled.matrix)

    def update(self, blocks: Blocks) -> None:
        self._coupled.update(blocks)

    def destroy(self) -> None:
        super().destroy()
        self._coupled.matrix.destroy()


def cycle_parameters(comm: Comm, prefix: str = "") -> dict[str, Any]:
    """A V-cycle with one symmetric Gauss–Seidel sweep before and after. The coarsest grid is solved on one rank."""
    parameters = {
        "pc_type": "mg",
        "mg_levels_ksp_type": "richardson",
        "mg_levels_ksp_max_it": 1,
        "mg_levels_pc_type": "sor",
        "mg_coarse_ksp_type": "preonly",
        "mg_coarse_pc_type": "lu",
    }
    if comm.size > 1:
        parameters |= {
            "mg_coarse_pc_type": "telescope",
            "mg_coarse_pc_telescope_reduction_factor": comm.size,
            "mg_coarse_telescope_ksp_type": "preonly",
            "mg_coarse_telescope_pc_type": "lu",
        }
    return {prefix + name: value for name, value in parameters.items()}


def set_up_cycle(pc: PETSc.PC, matrices: Sequence[PETSc.Mat], prolongations: Sequence[PETSc.Mat]) -> None:
    """Give PCMG its operators and transfers, finest first."""
    pc.setType("mg")
    pc.setMGLevels(len(matrices))
    for level, matrix in enumerate(reversed(matrices)):
        pc.getMGSmoother(level).setOperators(matrix)
    for level, prolongation in enumerate(reversed(prolongations), 1):
        pc.setMGInterpolation(level, prolongation)


class Multigrid(LinearSolver):
    """One V-cycle on the coupled system, with a smoother that solves each node's 2×2 block."""

    name = "multigrid"

    def __init__(self, system: System, settings: Settings, transfers: Sequence[PETSc.Mat]) -> None:
        super().__init__(system, settings, cycle_parameters(system.comm))
        # A short restart saves a tenth of the memory, and few solves need more. PETSc options override both numbers.
        self.ksp.setType("fgmres")
        self.ksp.setGMRESRestart(8)
        self.ksp.setTolerances(max_it=24)
        self._may_try_harder = not {"ksp_max_it", "ksp_gmres_restart"} & set(self.options.parameters)
        grids = build_grids(system, transfers)
        self._coupled = [CoupledMatrix(grid) for grid in grids]
        self._transfers = [grid.prolongation for grid in grids[1:]]
        self._prolongations = [sparse.interleaved(transfer, 2) for transfer in self._transfers]
        self.ksp.setOperators(self._coupled[0].matrix)
        set_up_cycle(self.ksp.getPC(), [coupled.matrix for coupled in self._coupled], self._prolongations)

    def try_harder(self) -> bool:
        if not self._may_try_harder:
            return False
        self._may_try_harder = False
        self.ksp.setGMRESRestart(50)
        self.ksp.setTolerances(max_it=150)
        return True

    def update(self, blocks: Blocks) -> None:
        self._coupled[0].update(blocks)
        for transfer, coupled in zip(self._transfers, self._coupled[1:], strict=True):
            blocks = Blocks(*(restrict(transfer, block) for block in blocks))
            coupled.update(blocks)

    def destroy(self) -> None:
        super().destroy()
        for matrix in [*self._prolongations, *(coupled.matrix for coupled in self._coupled)]:
            matrix.destroy()
