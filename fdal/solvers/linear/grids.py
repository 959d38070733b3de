"""The coarse grids of multigrid: geometric where there are coarser meshes, algebraic below them."""

from collections.abc import Sequence
from dataclasses import dataclass, replace
from typing import NamedTuple

import numpy as np
from firedrake.petsc import PETSc
from petsctools import OptionsManager

from fdal.discretisation.system import System
from fdal.meshes.capacity import SMALL_NODES
from fdal.runtime import sparse
from fdal.runtime.parallel import Array, Comm, anywhere
from fdal.runtime.shifted import ShiftedSolver, restrict
from fdal.solvers.linear.aggregation import aggregation_prolongation
from fdal.solvers.linear.flow import upwind
from fdal.solvers.linear.slivers import SliverSolver, sliver_nodes

# A grid this small is factorised, on one rank. A larger one would dominate the time on a thousand ranks.
_COARSEST_NODES = {2: 2000, 3: 1500}
_FINEST_OVER_COARSEST = {2: 12, 3: 40}
_LEAST_COARSENING = 1.5  # Of the nodes from grid to grid.


class Cycle(NamedTuple):
    """The V-cycle that suits a mesh: its coarsening and its Gauss–Seidel sweeps. With a `fast_flow`, ILU smooths."""

    algebraic: bool = False
    sweeps: int = 1
    fast_flow: bool = False
    damped: bool = False
    solves_slivers: bool = False


@dataclass(frozen=True)
class Grid:
    """K and Kᵀ on one grid, and the interpolation from it to the next finer one."""

    comm: Comm
    stiffness: PETSc.Mat
    adjoint_stiffness: PETSc.Mat
    prolongation: PETSc.Mat = None
    of_one_case: PETSc.Mat = None  # The same on the nodes of one load case.
    slivers: Array | None = None  # The nodes for which its smoother solves exactly.

    @classmethod
    def of(cls, system: System) -> "Grid":
        return cls(system.comm, system.stiffness, system.adjoint_stiffness)

    @property
    def is_symmetric(self) -> bool:
        return self.adjoint_stiffness is self.stiffness

    @property
    def nodes(self) -> int:
        return int(self.stiffness.getSize()[0])


def shifted_solver(
    grids: Sequence[Grid], petsc: OptionsManager, adjoint: bool = False, prefix: str = ""
) -> ShiftedSolver:
    """For K, or Kᵀ, plus a diagonal."""
    matrices = [grid.adjoint_stiffness if adjoint else grid.stiffness for grid in grids]
    prolongations = [grid.prolongation for grid in grids[1:]]
    if slivers := [grid.slivers for grid in grids if grid.slivers is not None]:
        return SliverSolver(matrices, prolongations, petsc, prefix, slivers)
    return ShiftedSolver(matrices, prolongations, petsc, prefix)


def with_slivers(grids: Sequence[Grid]) -> list[Grid]:
    """Those of the finest grid, and on each coarser one the nodes that lead to them."""
    result = [replace(grids[0], slivers=(marked := sliver_nodes(grids[0].stiffness)))]
    for grid in grids[1:]:
        marked = restrict(grid.prolongation, marked.astype(float)) > 0
        result.append(replace(grid, slivers=marked))
    return result


def shallow(grids: Sequence[Grid], dimension: int, coupled_cases: int = 1) -> Sequence[Grid]:
    """The grids down to the first whose factorisation costs little beside one rank's work on the finest.

    The coarsest grid must resolve the space between an active state bound and a distant control. The larger it is, the
    fewer modes the Krylov method has to find. See test_the_work_hardly_grows_with_the_mesh.
    """
    share = grids[0].nodes / max(_FINEST_OVER_COARSEST[dimension], 4 * grids[0].comm.size)
    largest = min(share, SMALL_NODES[dimension]) / _crowding(dimension, coupled_cases)
    return grids[: 1 + sum(grid.nodes > largest for grid in grids)]


def _crowding(dimension: int, coupled_cases: int) -> float:
    """How many times smaller a grid must be for its factorisation to cost as much for each case as it does for one.

    With m cases and n nodes, that takes m³ n^1.5 operations in 2D, and m³ n² in 3D.
    """
    return coupled_cases ** (4 / (dimension + 1))


class Transfers:
    """The interpolations between the meshes so far, coarsest first.

    A mesh that is little coarser than the next is left out, so that a V-cycle's work stays proportional to the nodes.
    """

    def __init__(self) -> None:
        self.matrices: list[PETSc.Mat] = []
        self._fixed: Array | None = None

    def extend(self, prolongation: PETSc.Mat | None, fixed: Array) -> None:
        """To a finer mesh with these Dirichlet nodes."""
        if self._fixed is not None:
            matrix = _free_prolongation(prolongation, self._fixed, fixed)
            fine, coarse = matrix.getSize()
            if self.matrices and fine < _LEAST_COARSENING * coarse:
                matrix = matrix.matMult(self.matrices.pop())
            self.matrices.append(matrix)
        self._fixed = fixed


def _free_prolongation(prolongation: PETSc.Mat, coarse_fixed: Array, fine_fixed: Array) -> PETSc.Mat:
    """The interpolation of corrections, which vanish on the Dirichlet nodes."""
    if not anywhere(prolongation.comm.tompi4py(), fine_fixed):
        return prolongation
    result = prolongation.copy()
    result.diagonalScale(
        *(sparse.as_vec(np.where(fixed, 0.0, 1.0), result.comm) for fixed in (fine_fixed, coarse_fixed))
    )
    return result


def build_grids(system: System, transfers: Sequence[PETSc.Mat], coupled_cases: int = 1) -> list[Grid]:
    """The system's own grid and then ever coarser ones: by `transfers`, the last first, and then by aggregation."""
    grids = [Grid.of(system)]
    pending = list(transfers)
    coarsest = _COARSEST_NODES[system.dimension] / _crowding(system.dimension, coupled_cases)
    while len(grids) == 1 or grids[-1].nodes > coarsest:
        fine = grids[-1]
        prolongation = pending.pop() if pending else aggregation_prolongation(fine.stiffness, fine.adjoint_stiffness)
        if not prolongation:
            break
        grids.append(_coarsen(fine, prolongation, prolongation))
    return grids


def regridded(system: System, grids: Sequence[Grid]) -> list[Grid]:
    """For another system on the same mesh, with all its load cases, by the interpolations of these grids."""
    result, cases = [Grid.of(system)], len(system.cases)
    for single in (grid.of_one_case for grid in grids[1:]):
        result.append(_coarsen(result[-1], sparse.block_diagonal([single] * cases) if cases > 1 else single, single))
    slivers = [None if grid.slivers is None else np.tile(grid.slivers, cases) for grid in grids]
    return [replace(grid, slivers=own) for grid, own in zip(result, slivers, strict=True)]


def _coarsen(fine: Grid, prolongation: PETSc.Mat, of_one_case: PETSc.Mat) -> Grid:
    product = fine.stiffness.ptap(prolongation)
    diagonal = sparse.diagonal(product)
    product.setDiagonal(sparse.as_vec(np.where(diagonal == 0, 1, diagonal), product.comm))  # Dirichlet nodes.
    stiffness = sparse.without_zeros(product)
    product.destroy()
    if fine.is_symmetric:
        return Grid(fine.comm, stiffness, stiffness, prolongation, of_one_case)
    stable = upwind(stiffness)
    stiffness.destroy()
    return Grid(fine.comm, stable, stable.transpose(PETSc.Mat()), prolongation, of_one_case)
