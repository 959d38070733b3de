"""Multigrid on the coupled Newton matrix, whose unknowns are (δy, δp) node by node."""

import re
from collections.abc import Mapping, Sequence
from typing import Any

from firedrake.petsc import PETSc

from fdal.discretisation.system import System
from fdal.model.options import Options
from fdal.runtime import sparse
from fdal.runtime.parallel import Comm
from fdal.runtime.shifted import restrict, set_up_cycle
from fdal.solvers.linear.base import LinearSolveError, LinearSolver
from fdal.solvers.linear.blocks import Blocks
from fdal.solvers.linear.compiled import CompiledMatrix, paired_prolongation
from fdal.solvers.linear.direct import FACTORISE
from fdal.solvers.linear.focus import Focus
from fdal.solvers.linear.forecast import BEATEN, work_of_cycle
from fdal.solvers.linear.grids import Cycle, Grid, shallow
from fdal.solvers.linear.matrices import CoupledMatrix, Couplings, GalerkinMatrix, NodalMatrix
from fdal.solvers.linear.patches import PATCH_SIZES, PatchSmoother

# PETSc options override these.
_RESTART = 8  # Of GMRES. A short restart saves a tenth of the memory, and few solves need more.
# The extra relaxations that each grid may spend around a few active nodes, as a share of a rank's nodes.
_LOCAL_SHARE = 0.05
_FREE_RELAXATIONS = 15000  # So many cost no more than a Newton step's overhead.
_MOST_FAST_ITERATIONS = 24  # Beyond this the robust V-cycle is faster.
_DAMPING = 2 / 3  # Of a damped cycle's sweeps.
_OWN_LU = {"pc_type": "lu"}
_MUMPS_PAYS = 2000  # Nodes of a coarsest grid in 3D. MUMPS factorises it faster than PETSc, but solves more slowly.


def cycle_parameters(
    comm: Comm, cycle: Cycle, prefix: str = "", coarsest: Mapping[str, Any] = _OWN_LU
) -> dict[str, Any]:
    """A V-cycle with symmetric Gauss–Seidel sweeps before and after. The `coarsest` grid is solved on one rank."""
    parameters = {
        "pc_type": "mg",
        "mg_levels_ksp_type": "richardson",
        "mg_levels_ksp_max_it": 1,
        "mg_levels_pc_type": "sor",
        "mg_levels_pc_sor_its": cycle.sweeps,
        "mg_coarse_ksp_type": "preonly",
    }
    # A sweep carries a value only as far as the flow follows the nodes' numbers. See test_heuristic[ilu-for-flows].
    if cycle.fast_flow:
        del parameters["mg_levels_pc_sor_its"]
        parameters |= {
            "mg_levels_pc_type": "bjacobi",
            "mg_levels_sub_pc_type": "ilu",
            "mg_levels_sub_pc_factor_mat_ordering_type": "rcm",
        }
    if cycle.damped:
        parameters["mg_levels_ksp_richardson_scale"] = _DAMPING
    if comm.size > 1:
        parameters |= {
            "mg_coarse_pc_type": "telescope",
            "mg_coarse_pc_telescope_reduction_factor": comm.size,
            "mg_coarse_telescope_ksp_type": "preonly",
        }
    on_one_rank = "mg_coarse_telescope_" if comm.size > 1 else "mg_coarse_"
    parameters |= {on_one_rank + name: value for name, value in coarsest.items()}
    return {prefix + name: value for name, value in parameters.items()}


def _kind_of_matrix(comm: Comm, cycle: Cycle, petsc: Mapping[str, Any]) -> type[NodalMatrix]:
    """The compiled one, unless the options in force ask for another cycle, which may need the matrix's entries."""

    def above_the_coarsest(parameters: Mapping[str, Any]) -> dict[str, Any]:
        return {name: value for name, value in parameters.items() if re.match("pc_|mg_(?!coarse_)", name)}

    plain = cycle_parameters(comm, cycle._replace(fast_flow=False, damped=False))
    return CompiledMatrix if above_the_coarsest(petsc) == above_the_coarsest(plain) else CoupledMatrix


class FastMultigrid(LinearSolver):
    """One V-cycle on the coupled system, with a smoother that solves each node's 2×2 block."""

    name = "multigrid"

    def __init__(self, system: System, options: Options, grids: Sequence[Grid], cycle: Cycle) -> None:
        super().__init__(system, options, cycle_parameters(system.comm, cycle), recycling=False)
        kind = _kind_of_matrix(system.comm, cycle, self.petsc.parameters)
        self._coupled = [*map(kind, grids[:-1]), CoupledMatrix(grids[-1])]
        work = max(_LOCAL_SHARE * system.nodes / system.comm.size, _FREE_RELAXATIONS)
        self._foci = [Focus(coupled, work) for coupled in self._coupled if isinstance(coupled, CompiledMatrix)]
        self.ksp.setType("fgmres")
        self.ksp.setGMRESRestart(_RESTART)
        self.ksp.setTolerances(max_it=_MOST_FAST_ITERATIONS)
        self._prolongations = [paired_prolongation(grid) for grid in grids[1:]]
        self.ksp.setOperators(self._coupled[0].matrix)
        set_up_cycle(self.ksp.getPC(), [coupled.matrix for coupled in self._coupled], self._prolongations)

    def update(self, blocks: Blocks) -> None:
        self._coupled[0].update(blocks)
        for coupled in self._coupled[1:]:
            blocks = Blocks(*(restrict(coupled.grid.prolongation, block) for block in blocks))
            coupled.update(blocks)
        for focus in self._foci:
            focus.update()

    def destroy(self) -> None:
        super().destroy()
        for held in (*self._foci, *self._prolongations, *self._coupled):
            held.destroy()


class PatchedMultigrid(LinearSolver):
    """A V-cycle whose smoothers solve exactly on patches, which grow if a solve fails.

    It counts the work for each Newton matrix, and gives way once its `rival` would take less.
    """

    _coupled: list[Any]  # The Newton matrix of each grid, finest first.

    def __init__(self, system: System, options: Options, defaults: Mapping[str, Any], cycle_work: float) -> None:
        super().__init__(system, options, defaults, recycling=True)
        self._cycle_work, self._counted = cycle_work, 0
        self._works = [0.0]  # For each Newton matrix so far, up to the iterations that are counted.
        self._smoothers: list[PatchSmoother] = []
        self._patch_sizes = list(PATCH_SIZES[system.dimension])  # The first is in force.
        # Without a projection formula, α may be 0. Nothing then limits the control's block, so the patches start wider.
        # See test_heuristic[larger-first-patches].
        if not system.control.is_explicit and system.dimension == 2:
            del self._patch_sizes[0]
        self._limit_iterations()

    def _use_cycle(self, prolongations: list[PETSc.Mat] | None) -> None:
        self._prolongations = prolongations or []
        self.ksp.setOperators(self._coupled[0].matrix)
        if prolongations is not None:
            set_up_cycle(self.ksp.getPC(), [coupled.matrix for coupled in self._coupled], prolongations)

    def _smoother(self, coupled: Any, ksp: PETSc.KSP) -> PatchSmoother:
        return PatchSmoother(coupled, ksp)

    def configure(self) -> None:
        super().configure()
        pc = self.ksp.getPC()
        if pc.getType() == "mg":
            pc.setUp()
            levels = range(len(self._coupled) - 1, 0, -1)
            self._smoothers = [self._smoother(self._coupled[-1 - level], pc.getMGSmoother(level)) for level in levels]
            self._update_patches()

    def give_way(self, iterations_ahead: int = 0) -> None:
        patches = 2 * sum(smoother.work_of_solve for smoother in self._smoothers)
        self._works[-1] += (self.iterations - self._counted) * (self._cycle_work + patches)
        self._counted = self.iterations
        present = self._works[-1] + iterations_ahead * self._cycle_work
        if self.rival and self.rival.beats([*self._works[:-1], present]):
            raise LinearSolveError(BEATEN)

    def _new_matrix(self) -> None:
        self._works.append(0.0)
        self._counted = self.iterations
        self._update_patches()

    def try_harder(self) -> bool:
        if len(self._patch_sizes) == 1:
            self.give_way()
            return False
        del self._patch_sizes[0]
        self.give_way(self._patch_sizes[0].iterations)  # Larger patches are forecast to use all that they may.
        self._limit_iterations()
        self._update_patches()
        return True

    def _limit_iterations(self) -> None:
        if "ksp_max_it" not in self.petsc.parameters:
            self.ksp.setTolerances(max_it=self._patch_sizes[0].iterations)

    def _update_patches(self) -> None:
        for smoother in self._smoothers:
            smoother.update(self._patch_sizes[0])
            self._works[-1] += smoother.work

    def destroy(self) -> None:
        super().destroy()
        for smoother in self._smoothers:
            smoother.close()
        for held in (*self._coupled, *self._prolongations):
            held.destroy()


class RobustMultigrid(PatchedMultigrid):
    """For nodal blocks that change by many orders of magnitude from node to node.

    Its coarse grids have the Galerkin products of those blocks.
    """

    name = "multigrid"

    def __init__(self, system: System, options: Options, grids: Sequence[Grid], cycle: Cycle) -> None:
        grids = shallow(grids, system.dimension)
        coarsest = FACTORISE if system.dimension == 3 and grids[-1].nodes > _MUMPS_PAYS else _OWN_LU
        work = work_of_cycle([grid.stiffness for grid in grids], cycle.sweeps)
        super().__init__(system, options, cycle_parameters(system.comm, cycle, coarsest=coarsest), work)
        self._couplings = Couplings(*(sparse.identity(len(system.mass), system.comm) for _ in range(2)))
        kind = _kind_of_matrix(system.comm, cycle, self.petsc.parameters) if grids[1:] else CoupledMatrix
        self._finest = kind(grids[0])
        self._coarse: list[GalerkinMatrix] = []
        for grid in grids[1:]:
            finer = self._coarse[-1].couplings if self._coarse else self._couplings
            self._coarse.append(GalerkinMatrix(grid, finer.coarsened(grid)))
        self._coupled = [self._finest, *self._coarse]
        self._use_cycle([paired_prolongation(grid) for grid in grids[1:]])

    def update(self, blocks: Blocks) -> None:
        self._finest.update(blocks)
        finer, reaction = self._couplings, blocks.reaction
        for matrix, values in zip(finer, (blocks.control, blocks.hessian), strict=True):
            matrix.setDiagonal(sparse.as_vec(values, self.system.comm))
        for coarse in self._coarse:
            coarse.couplings.refresh(finer, coarse.grid)
            finer, reaction = coarse.couplings, restrict(coarse.grid.prolongation, reaction)
            coarse.update(reaction)
        self._new_matrix()

    def destroy(self) -> None:
        super().destroy()
        for matrix in self._couplings:
            matrix.destroy()
