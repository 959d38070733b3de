"""Starting from the answers to nearby problems on the same mesh.

While the active set stays the same, the answer is smooth in a parameter. The secant predictor, which extrapolates the
last two answers, is then nearly the next one, and a step or two finish it. Otherwise the active set has to be found
again. The interior method does that from the last answer, and semismooth Newton from the coarser meshes.
"""

from collections.abc import Sequence
from dataclasses import replace

import numpy as np

from fdal.discretisation.system import System
from fdal.model.options import Options
from fdal.runtime.parallel import Array, maxima, totals
from fdal.solvers.events import Iterate
from fdal.solvers.newton.interior import WARM_BARRIER
from fdal.solvers.newton.stopping import stopping_test
from fdal.solvers.newton.subproblem import Point, Subproblem
from fdal.solvers.outer.starts import first_rho, warm_start

_NEARBY_ERROR = 0.5  # The largest relative residual that the answer to a nearby problem has in this one's equations.
_NEARBY_BOUND = 0.05  # Of the state's range: how far that problem's bounds may be from this one's.
_ON_THE_BOUND = 3  # The predictor's allowed violation, in tolerances. Each of the two answers may have one.
_LEAST_BARRIER = 1e-6  # The interior method goes on from the square of the predictor's residual, or from this.
_WELL_BEYOND, _FAR_BEYOND = 1e-2, 0.1  # Violations of a bound, as shares of the state's range.
_MOST_RATIO = 2  # Of this step of the parameter to the last. Beyond it, the predictor's violations say nothing.


@np.errstate(all="ignore")
def from_another_problem(other: Iterate, system: System, options: Options) -> Iterate:
    start = warm_start(other, system)
    if not other.barrier:
        return _keeping_the_active_set(start, system)
    return replace(start, rho=first_rho(system, options), barrier=WARM_BARRIER)


@np.errstate(all="ignore")
def along_a_parameter(
    answers: Sequence[tuple[float, Iterate]], value: float, system: System, options: Options
) -> Iterate | None:
    """From the answers for earlier values. None if coarser meshes would give a better start.

    That is so after a long step, and for semismooth Newton, whose active sets move by about a cell a step.
    """
    last, mu = answers[-1][1], answers[-1][1].mu
    if len(answers) > 1:
        (first, older), (second, _) = answers[-2:]
        ratio = (value - second) / (second - first)
        secant = warm_start(_extrapolated(older, last, ratio), system)
        predicted = _point_of(secant, system)
        # See test_while_the_same_limits_bind_a_few_steps_finish_a_value.
        if _is_good_prediction(predicted, options):
            barrier = max(predicted.error**2, _LEAST_BARRIER) if last.barrier else None
            return replace(secant, rho=first_rho(system, options), barrier=barrier) if barrier else secant
        if 0 < ratio <= _MOST_RATIO and np.isfinite(predicted.error):
            mu = mu + _multiplier_where_violated(predicted)

    # See test_after_a_long_step_the_coarser_meshes_give_the_start.
    if not last.barrier or _is_far(_point_of(warm_start(last, system), system)):
        return None
    return from_another_problem(replace(last, mu=mu), system, options)


def _point_of(start: Iterate, system: System) -> Point:
    subproblem = Subproblem(system, start.mu, start.rho)
    return Point(subproblem, start.y, start.p, start.u, start.mu, start.budget_multiplier, start.nu)


def _is_good_prediction(point: Point, options: Options) -> bool:
    """Whether it keeps the state's bounds, and is nearer to the answer than a warm barrier would put it."""
    within_bounds = point.measures.violation <= _ON_THE_BOUND * stopping_test(options).tolerance(
        point.measures.spread, point.measures.size
    )
    return within_bounds and point.error < np.sqrt(WARM_BARRIER)


def _is_far(point: Point) -> bool:
    """Whether this answer to another problem breaks a bound by much, or J will change by more than its own size."""
    measures, (by_equation,) = point.measures, totals(point.system.comm, point.p * point.state_residual)
    change = abs(by_equation) + abs(measures.complementarity)
    return not (change <= measures.cost and measures.violation <= _FAR_BEYOND * measures.spread)


def _keeping_the_active_set(start: Iterate, system: System) -> Iterate:
    """With y on this problem's bounds where it was on the other's, the first step keeps the active set.

    From further away that set is no good. See test_a_start_keeps_its_active_set_when_the_limit_moves_a_little.
    """
    lower, upper = system.state_bounds
    y = np.select([start.mu < 0, start.mu > 0], [lower, upper], np.clip(start.y, lower, upper))
    point = _point_of(replace(start, u=None), system)
    (moved,) = maxima(system.comm, np.abs(y - start.y))
    is_nearby = point.error < _NEARBY_ERROR and moved < _NEARBY_BOUND * point.measures.spread
    return replace(start, y=y) if is_nearby else start


def _extrapolated(older: Iterate, last: Iterate, ratio: float) -> Iterate:
    """Beyond the `last` by `ratio` times the way from the `older` to it."""
    y, p, u, mu, budget_multiplier = (
        getattr(last, name) + ratio * (getattr(last, name) - getattr(older, name))
        for name in ("y", "p", "u", "mu", "budget_multiplier")
    )
    nu = last.nu
    if nu is not None and older.nu is not None and nu.shape == older.nu.shape:
        nu = (nu + ratio * (nu - older.nu)) * (nu > 0)
    return Iterate(y, p, mu * (mu * last.mu > 0), last.rho, u=u, budget_multiplier=max(budget_multiplier, 0), nu=nu)


def _multiplier_where_violated(predicted: Point) -> Array:
    """A multiplier where the predictor breaks a bound, with up to the mass of the predictor's own.

    A bound will become active there. The barrier is strong only where μ is, and without it those nodes would block many
    steps. See test_a_limit_that_comes_to_bind_in_a_new_place_costs_few_more_steps.
    """
    system, measures, overshoot = predicted.system, predicted.measures, predicted.system.overshoot(predicted.y)
    (total,) = totals(system.comm, system.constrained * np.abs(overshoot))
    share = min(measures.violation / (measures.spread or 1) / _WELL_BEYOND, 1)
    return share * measures.multiplier_mass * overshoot / (total or 1)
