"""Where Algorithm 1 starts on a mesh."""

from collections.abc import Iterator

import numpy as np
from firedrake.petsc import PETSc

from fdal.data.sampling import HUGE
from fdal.discretisation.control import Field
from fdal.discretisation.system import System
from fdal.model.options import Options
from fdal.runtime import sparse
from fdal.runtime.errors import InputError
from fdal.runtime.parallel import anywhere, maxima, totals
from fdal.solvers.events import LARGEST_RHO, Iterate
from fdal.solvers.linear.grids import TELLING_NODES
from fdal.solvers.newton.interior import COLD_GAP, WARM_GAP
from fdal.solvers.newton.subproblem import Point, Subproblem

MODEST_RHO = 1e4  # The most that full steps start with after the interior method, whose own ρ they do not need.
_HANDICAP = 1e3  # On the residual of a start that the data do not name.
_BETWEEN_BOUNDS = (0.5, 0.1, 0.9)  # Other starts, as shares of the way from the lower bound to the upper.
_INSIDE_BOUND = (0.03, 0.3, 1)  # The same for one bound, as shares of the state's distance from its aim.


def cold_start(system: System, options: Options) -> Iterate:
    """The paper starts from zero. A state in kelvin is better off at whichever constant fits the equations best."""
    named = [] if options.paper else named_states(system)
    arbitrary = [0.0] if options.paper or len(named) > 1 else [0.0, 1.0]
    # A control that cannot place y freely may not bring it back from an arbitrary start, such as 0 K with radiation.
    handicap = _HANDICAP if system.has_partial_control and not system.linear else 1
    constants = [(constant, handicap) for constant in arbitrary] + [(constant, 1) for constant in named]
    starts = [(start, factor) for y, factor in constants if (start := _constant_start(system, y, options))]
    if not starts:
        tried = ", ".join(f"{constant:.4g}" for constant, _ in constants)
        raise InputError.about(
            "nonlinearity", f"it or its derivative is not finite at any starting state (y = {tried})"
        )
    best, _ = min(starts, key=lambda pair: pair[0].norms.state * pair[1])
    hard = (system.has_partial_control and not system.is_small) or not system.control.is_explicit
    return Iterate(best.y, best.p, best.p, first_rho(system, options), gap=COLD_GAP if hard else None)


def named_states(system: System) -> list[float]:
    """The mean of the admissible state of least cost, and that of the fixed values if there are any."""
    lower, upper = system.state_bounds
    pull, aim = system.state_cost.pull, np.clip(system.state_cost.aim, lower, upper)
    if not system.state_cost.mean_pull:  # Then the bounds say most about the state.
        pull = system.mass * ((lower > -HUGE) | (upper < HUGE))
        aim = np.where(lower > -HUGE, lower, np.where(upper < HUGE, upper, 0))
    aims, weight, given, count = totals(system.comm, pull * aim, pull, system.fixed_values, len(system.fixed))
    return [aims / (weight or np.inf), *([given / count] if count else [])]


def prolonged(coarse: Iterate, converged: bool, prolongation: PETSc.Mat, system: System, options: Options) -> Iterate:
    """y, p and μ interpolated from the mesh below, with R⁺ reset.

    Where that mesh began far from its tolerance this one will too, and would spend steps to learn that ρ is too small.
    The interior method starts at once if full steps failed there from a good guess, or if a state bound is active and
    part of the domain has no control: then they would take ever more steps as the mesh is refined.
    """
    y, p, mu = (sparse.multiply(prolongation, values) for values in (coarse.y, coarse.p, coarse.mu))
    y[system.fixed], p[system.fixed], mu[system.fixed] = system.fixed_values, 0, 0
    mu[system.constrained == 0] = 0
    u = coarse.u
    if u is not None and isinstance(system.control, Field):
        u = np.clip(sparse.multiply(prolongation, u), *system.control.bounds)
    orphans = system.has_partial_control and anywhere(system.comm, mu)
    if (
        orphans
        or not system.control.is_explicit
        or (coarse.gap and coarse.warm and prolongation.getSize()[1] >= TELLING_NODES)
    ):
        # A multiplier that grew with ρ means nothing without it.
        rho = first_rho(system, options) if converged else coarse.rho
        return Iterate(y, p, mu, rho, u=u, gap=WARM_GAP, warm=True, budget_multiplier=coarse.budget_multiplier)
    rho = coarse.rho * (options.theta if coarse.far_start else 1)
    return Iterate(
        y, p, mu, min(rho, MODEST_RHO * system.scales.penalty if coarse.gap else LARGEST_RHO), u=u, warm=True
    )


def other_starts(point: Point, options: Options) -> Iterator[Iterate]:
    """Constant states within the bounds, for the interior method, which then keeps near the feasible set.

    A nonlinear PDE may have several branches, and a small penalty lets the cost choose one that is not feasible.
    """
    system = point.system
    lower, upper = system.state_bounds
    lowest, highest, distance = maxima(system.comm, lower, -upper, np.abs(point.y - system.state_cost.aim))
    highest, distance = -highest, max(distance, point.measures.violation)
    if lowest > -HUGE and highest < HUGE:
        constants = [lowest + share * (highest - lowest) for share in _BETWEEN_BOUNDS]
    else:
        bound, inwards = (highest, -1) if highest < HUGE else (lowest, 1)
        constants = [bound + inwards * share * distance for share in _INSIDE_BOUND]
    for constant in constants:
        if start := _constant_start(system, constant, options):
            yield Iterate(start.y, start.p, start.p, first_rho(system, options), gap=COLD_GAP)


def first_rho(system: System, options: Options) -> float:
    return options.rho0 * system.scales.penalty


def _constant_start(system: System, constant: float, options: Options) -> Point | None:
    """The point with this y and nothing else, unless d or its derivative is not finite there."""
    zero = np.zeros(len(system.mass))
    point = Point(Subproblem(system, zero, first_rho(system, options)), system.constant_state(constant), zero)
    return point if np.isfinite(point.error) and not anywhere(system.comm, ~np.isfinite(point.reaction[1])) else None
