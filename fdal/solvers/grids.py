"""The coarse grids of multigrid: geometric where there are coarser meshes, algebraic below them."""

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np
from firedrake.petsc import PETSc
from petsctools import OptionsManager

from fdal import sparse
from fdal.discretisation.system import System
from fdal.parallel import Array, anywhere

# A grid this small is factorised, on one rank. A larger one would dominate the time on a thousand ranks.
_COARSEST_NODES = {2: 2000, 3: 1500}
_MOST_FACTORISED_NODES = {2: 30000, 3: 5000}


@dataclass(frozen=True)
class Grid:
    """K and Kᵀ on one grid, and the interpolation from it to the next finer one."""

    stiffness: PETSc.Mat
    adjoint_stiffness: PETSc.Mat
    prolongation: PETSc.Mat | None = None

    @property
    def nodes(self) -> int:
        return int(self.stiffness.getSize()[0])


def restrict(prolongation: PETSc.Mat, weights: Array) -> Array:
    """A diagonal matrix on the next coarser grid: Pᵀ diag(weights) P, with its rows summed.

    The sum keeps the coarse matrices as sparse as K, and spares each Newton step the Galerkin products.
    """
    return sparse.multiply(prolongation, weights, transpose=True)


def is_small(system: System) -> bool:
    """Whether factorising the Newton matrix costs little."""
    return system.stiffness.getSize()[0] <= _MOST_FACTORISED_NODES[system.dimension]


def free_prolongation(prolongation: PETSc.Mat, coarse_fixed: Array, fine_fixed: Array) -> PETSc.Mat:
    """The interpolation of corrections, which vanish on the Dirichlet nodes."""
    if not anywhere(prolongation.comm.tompi4py(), fine_fixed):
        return prolongation
    result = prolongation.copy()
    result.diagonalScale(
        *(sparse.as_vec(np.where(fixed, 0.0, 1.0), result.comm) for fixed in (fine_fixed, coarse_fixed))
    )
    return result


def build_grids(system: System, transfers: Sequence[PETSc.Mat]) -> list[Grid]:
    """The system's own grid and then ever coarser ones. `transfers` are the meshes' prolongations, coarsest first."""
    coarsest = _COARSEST_NODES[system.dimension]
    grids = [Grid(system.stiffness, system.adjoint_stiffness)]
    pending = list(transfers)
    while len(grids) == 1 or grids[-1].nodes > coarsest:
        pending = pending or _aggregate(grids[-1], coarsest, system.dimension)
        if not pending:
            break
        grids.append(_coarsen(grids[-1], pending.pop()))
    return grids


def _coarsen(fine: Grid, prolongation: PETSc.Mat) -> Grid:
    product = fine.stiffness.ptap(prolongation)
    diagonal = sparse.diagonal(product)
    product.setDiagonal(sparse.as_vec(np.where(diagonal == 0, 1, diagonal), product.comm))  # Dirichlet nodes.
    stiffness = sparse.without_zeros(product)
    product.destroy()
    symmetric = fine.adjoint_stiffness is fine.stiffness
    return Grid(stiffness, stiffness if symmetric else stiffness.transpose(PETSc.Mat()), prolongation)


def _aggregate(grid: Grid, coarsest: int, dimension: int) -> list[PETSc.Mat]:
    """Smoothed aggregation prolongations for the symmetric part of K, coarsest first, from PETSc's GAMG."""
    matrix = grid.stiffness.copy()
    if grid.adjoint_stiffness is not grid.stiffness:
        matrix.axpy(1, grid.adjoint_stiffness, structure=PETSc.Mat.Structure.DIFFERENT)
    matrix.setDiagonal(sparse.as_vec((1 + 1e-8) * sparse.diagonal(matrix), matrix.comm))  # K may be singular.
    matrix.setOption(PETSc.Mat.Option.SPD, True)
    parameters = {
        "pc_type": "gamg",
        "pc_gamg_coarse_eq_limit": min(coarsest, grid.nodes // 2),
        "pc_gamg_threshold": 0.01,
        "pc_gamg_aggressive_coarsening": int(dimension == 3),
        "mg_levels_ksp_type": "preonly",
    }
    options = OptionsManager(parameters, "aggregation_")
    pc = PETSc.PC().create(matrix.comm)
    pc.setOperators(matrix)
    options.set_from_options(pc)
    with options.inserted_options():
        pc.setUp()
    prolongations = [pc.getMGInterpolation(level).copy() for level in range(1, pc.getMGLevels())]
    pc.destroy()
    matrix.destroy()

    # GAMG normalises its columns, but `restrict` needs a constant to prolong to the same constant.
    constant = np.ones(grid.stiffness.getLocalSize()[0])
    for prolongation in reversed(prolongations):
        prolongation.diagonalScale(sparse.as_vec(1 / constant, prolongation.comm), None)
        constant = _least_squares(prolongation, np.ones(len(constant)))
        prolongation.diagonalScale(None, sparse.as_vec(constant, prolongation.comm))
    return prolongations


def _least_squares(matrix: PETSc.Mat, values: Array) -> Array:
    ksp = PETSc.KSP().create(matrix.comm)
    ksp.setOperators(matrix)
    ksp.setType("lsqr")
    ksp.getPC().setType("none")
    ksp.setTolerances(rtol=1e-6, max_it=50)
    solution = np.zeros(matrix.getLocalSize()[1])
    ksp.solve(sparse.as_vec(values, matrix.comm), sparse.as_vec(solution, matrix.comm))
    ksp.destroy()
    return solution
