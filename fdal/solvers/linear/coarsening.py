"""Whether multigrid should coarsen by the meshes or by aggregation.

The coarser meshes cost nothing, and suit well-shaped cells. With stretched cells, an anisotropic diffusion or one that
jumps inside coarse cells, they miss errors that the smoother leaves. A few V-cycles on K alone show that, whatever the
cause. See test_heuristic[aggregation] and test_a_diffusion_that_is_stronger_along_a_diagonal.
"""

from collections.abc import Sequence

import numpy as np
from firedrake.petsc import PETSc
from petsctools import OptionsManager

from fdal.discretisation.system import System
from fdal.runtime import sparse
from fdal.runtime.parallel import totals
from fdal.solvers.linear.coupled import cycle_parameters
from fdal.solvers.linear.flow import is_fast
from fdal.solvers.linear.grids import Cycle, Grid, build_grids, shifted_solver, with_slivers

LARGEST_TRIAL = 40000  # Nodes. A larger mesh goes by what the one below found.
_PREFIX = "trial_"
_TRIAL_CYCLES = 10
_GOOD_RATE = 0.35  # The share of the error that a V-cycle may leave. Aggregation seldom does better.
_AIM = 0.6  # More sweeps bring a worse cycle down to this. Below it, more Krylov iterations cost less.
_MOST_SWEEPS = 8
_FEW = 0.01  # Of the nodes. With more in slivers, the whole part is flat, and solving for them is no longer cheap.
_WORTH_SOLVING = 1.5  # A cycle that solves for slivers must do as much as so many plain ones.
_STALLED_RATE = 0.9  # A cycle that leaves more hardly converges.
_WORST_RATE = 0.99  # Stands in for a cycle that does not converge.
_SHIFT = 1e-6  # Of about the lowest eigenvalue that is not 0, since K may be singular.


def choose_cycle(
    system: System, transfers: Sequence[PETSc.Mat], known: Cycle | None, coupled_cases: int
) -> tuple[list[Grid], Cycle]:
    """The grids and their cycle, by a trial unless that is `known`."""
    if known:
        grids = build_grids(system, [] if known.algebraic else transfers, coupled_cases)
        return with_slivers(grids) if known.solves_slivers else grids, known
    smoother = Cycle(fast_flow=is_fast(system.stiffness, system.adjoint_stiffness, system.walls))
    grids, algebraic = build_grids(system, transfers, coupled_cases), not transfers
    rate = contraction(system, grids, smoother)
    if rate > _AIM:
        grids, rate = _tried_with_slivers(system, grids, smoother, rate)
    if rate > _GOOD_RATE and not algebraic:
        by_aggregation = build_grids(system, [], coupled_cases)
        if (its_rate := contraction(system, by_aggregation, smoother)) < rate:
            grids, algebraic, rate = by_aggregation, True, its_rate
        # Between ranks a sweep is Jacobi's, which only swaps the errors of two nodes that are tightly joined, as on a
        # contact. See test_resistances_in_series.
        if rate > _STALLED_RATE and system.comm.size > 1:
            damped = smoother._replace(damped=True)
            if (its_rate := contraction(system, by_aggregation, damped)) < _STALLED_RATE:
                grids, algebraic, rate, smoother = by_aggregation, True, its_rate, damped
    sweeps = np.ceil(np.log(_AIM) / np.log(min(rate, _WORST_RATE))) if rate > _AIM else 1
    return grids, smoother._replace(
        algebraic=algebraic, sweeps=int(min(sweeps, _MOST_SWEEPS)), solves_slivers=grids[0].slivers is not None
    )


def _tried_with_slivers(system: System, grids: list[Grid], cycle: Cycle, rate: float) -> tuple[list[Grid], float]:
    """These grids and their rate, or both with exact solves for slivers."""
    marked = with_slivers(grids)
    if not 0 < totals(system.comm, marked[0].slivers)[0] < _FEW * system.nodes:
        return grids, rate
    its_rate = contraction(system, marked, cycle)
    return (marked, its_rate) if its_rate < rate**_WORTH_SOLVING else (grids, rate)


def contraction(system: System, grids: Sequence[Grid], cycle: Cycle) -> float:
    """The convergence factor of a V-cycle on K in the energy norm, by power iteration."""
    if len(grids) == 1:
        return 0
    solver = shifted_solver(
        grids, OptionsManager({"ksp_type": "preonly", **cycle_parameters(system.comm, cycle)}, _PREFIX)
    )
    solver.shift(_SHIFT * system.stiffness_diagonal / system.nodes)
    error, rate = np.random.default_rng(system.comm.rank).standard_normal(len(system.mass)), 1.0
    for _ in range(_TRIAL_CYCLES):
        residual = sparse.multiply(solver.matrix, error)
        if not (rate := np.sqrt(abs(totals(system.comm, error @ residual)[0]))):
            break
        error = (error - solver.solve(residual)) / rate
    solver.destroy()
    return rate
