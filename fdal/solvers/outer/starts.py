"""Where Algorithm 1 starts on a mesh: from a constant state, or from the answer to a nearby problem."""

from collections.abc import Iterator
from dataclasses import replace

import numpy as np
from firedrake.petsc import PETSc

from fdal.discretisation.scales import mean_states
from fdal.discretisation.system import System
from fdal.model.options import Options
from fdal.runtime.errors import InputError
from fdal.runtime.parallel import anywhere, maxima, totals
from fdal.solvers.events import LARGEST_RHO, Iterate
from fdal.solvers.newton.interior import COLD_BARRIER, WARM_BARRIER
from fdal.solvers.newton.subproblem import Point, Subproblem

# In ρ's unit: the most that semismooth Newton inherits from the interior method. See test_a_diffusion_that_jumps.
_MODEST_RHO = 1e4
# A start at y = 0 or 1 must have a residual this many times below those of the `named_states` to be preferred.
# See test_heuristic[prefer-named-states].
_HANDICAP = 1e3
_BETWEEN_BOUNDS = (0.5, 0.1, 0.9)  # Other starts, as shares of the way from the lower bound to the upper.
_INSIDE_BOUND = (0.03, 0.3, 1)  # The same for one bound, as shares of the state's distance from its target.


def cold_start(system: System, options: Options) -> Iterate:
    """The paper starts from zero. A state in kelvin is better off at whichever constant fits the equation best.

    See test_heuristic[named-states].
    """
    named = named_states(system) if options.preset.warm_starts else []
    arbitrary = system.natural_states() or ([0.0, 1.0] if len(named) == 1 else [0.0])
    # A control that cannot place y freely may not bring it back from an arbitrary start, such as 0 K with radiation.
    handicap = _HANDICAP if system.has_partial_control and not system.is_linear else 1
    constants = [(constant, handicap) for constant in arbitrary] + [(constant, 1) for constant in named]
    if system.conduction:  # A k(y) may not hold at an arbitrary state.
        constants = [(constant, 1) for constant in dict.fromkeys([system.conduction.reference, *named])]
    starts = [(start, factor) for y, factor in constants if (start := _at_constant(system, y, options))]
    if not starts:
        tried = ", ".join(f"{constant:.4g}" for constant, _ in constants)
        complaint = f"it or its derivative is not finite at any starting state (y = {tried})"
        raise InputError.about("diffusion or nonlinearity" if system.conduction else "nonlinearity", complaint)
    best, _ = min(starts, key=lambda pair: pair[0].norms.state * pair[1])
    return constant_start(system, best.y, options)


def constant_start(system: System, y: np.ndarray, options: Options) -> Iterate:
    zero = np.zeros(len(y))
    return Iterate(y, zero, zero, first_rho(system, options))


def named_states(system: System) -> list[float]:
    """The mean target, or without a target the mean bound, and then the mean Dirichlet value if there is one.

    Without a bound either, the natural states come first, or else 0.
    """
    if system.state_cost.mean_weight:
        return mean_states(system)
    lower, upper = system.state_bounds
    weights = system.mass * (np.isfinite(lower) | np.isfinite(upper))
    bound = np.where(np.isfinite(lower), lower, np.where(np.isfinite(upper), upper, 0))
    total, weight = totals(system.comm, weights * bound, weights)
    first = [total / weight] if weight else system.natural_states() or [0.0]
    return [*first, *mean_states(system)]


def starts_within_bounds(point: Point, options: Options) -> Iterator[Iterate]:
    """Constant states within the bounds, for the interior method, which then keeps near the feasible set.

    A nonlinear PDE may have several branches, and a small penalty lets the cost choose one that is not feasible.
    """
    system = point.system
    lower, upper = system.state_bounds
    lowest, highest, distance = maxima(system.comm, lower, -upper, np.abs(point.y - system.state_cost.target))
    highest, distance = -highest, max(distance, point.measures.violation)
    if np.isfinite(lowest) and np.isfinite(highest):
        constants = [lowest + share * (highest - lowest) for share in _BETWEEN_BOUNDS]
    else:
        bound, inwards = (highest, -1) if np.isfinite(highest) else (lowest, 1)
        constants = [bound + inwards * share * distance for share in _INSIDE_BOUND]
    for constant in constants:
        if start := _at_constant(system, constant, options):
            yield replace(constant_start(system, start.y, options), barrier=COLD_BARRIER)


def fitted(guess: Iterate, system: System) -> Iterate:
    """With this problem's Dirichlet values, u within its bounds, and no multiplier of a bound that it lacks."""
    y, p, (lower, upper) = guess.y.copy(), guess.p.copy(), system.state_bounds
    y[system.fixed], p[system.fixed] = system.fixed_values, 0
    mu = guess.mu * np.isfinite(np.where(guess.mu > 0, upper, lower))
    u = None if guess.u is None else np.clip(guess.u, *system.control.bounds)
    budget_multiplier = guess.budget_multiplier * (system.control.budget is not None)
    fits = system.extremes and guess.nu is not None and len(guess.nu) == len(system.extremes.sides)
    nu = system.extremes.balanced(guess.nu) if system.extremes and fits else None
    return replace(guess, y=y, p=p, mu=mu, u=u, budget_multiplier=budget_multiplier, nu=nu)


def warm_start(answer: Iterate, system: System) -> Iterate:
    """From the answer to a nearby problem on this mesh, with R⁺ reset. It leaves the choice of the method open."""
    rho = min(answer.rho, _MODEST_RHO * system.scales.penalty) if answer.barrier else answer.rho
    return fitted(replace(answer, rho=rho, best=np.inf, steps=0, barrier=None, warm=True, far_start=False), system)


def from_coarser_mesh(
    coarse: Iterate, converged: bool, prolongation: PETSc.Mat, system: System, options: Options
) -> Iterate:
    """The prolonged iterate. If that mesh's first R was far above its tolerance, ρ is multiplied by θ."""
    y, p, mu = (system.prolonged(values, prolongation) for values in (coarse.y, coarse.p, coarse.mu))
    nu = None if coarse.nu is None else np.array([system.prolonged(row, prolongation) for row in coarse.nu])
    u = None if coarse.u is None else system.control.prolonged(coarse.u, prolongation)
    rho = min(coarse.rho * (options.theta if coarse.far_start else 1), LARGEST_RHO)
    start = warm_start(replace(coarse, y=y, p=p, mu=mu, u=u, nu=nu, rho=rho), system)
    # The μ of an unconverged run has grown with its ρ, so keep that ρ. See test_heuristic[unconverged-coarser-mesh].
    if coarse.barrier and not converged:
        return replace(start, rho=coarse.rho, barrier=WARM_BARRIER)
    return start


def first_rho(system: System, options: Options) -> float:
    return options.rho0 * system.scales.penalty


def _at_constant(system: System, constant: float, options: Options) -> Point | None:
    """The point with this y and p = μ = 0, unless d or its derivative is not finite there."""
    zero = np.zeros(len(system.mass))
    point = Point(Subproblem(system, zero, first_rho(system, options)), system.constant_state(constant), zero)
    return point if np.isfinite(point.error) and not anywhere(system.comm, ~np.isfinite(point.reaction[1])) else None
