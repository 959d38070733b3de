"""Starting from the answers to nearby problems on the same mesh.

While the same limits bind, the answer is smooth in a parameter, so the line through the last two lands almost on the
next, and a step or two finish it. Otherwise the limits have to be found again, and an answer helps no more than a
coarser mesh's.
"""

from collections.abc import Sequence
from dataclasses import replace

import numpy as np

from fdal.discretisation.system import System
from fdal.model.options import Options
from fdal.runtime import sparse
from fdal.runtime.parallel import Array, maxima, totals
from fdal.solvers.events import Iterate
from fdal.solvers.newton.interior import WARM_BARRIER
from fdal.solvers.newton.stopping import stopping_test
from fdal.solvers.newton.subproblem import Point, Subproblem
from fdal.solvers.outer.starts import MODEST_RHO, first_rho, warm_start

_NEARBY_ERROR = 0.5  # The most that the answer to a nearby problem leaves of this one's equations.
_NEARBY_BOUND = 0.05  # Of the state's range: how far its bounds may be from this one's.
_ON_THE_BOUND = 3  # Tolerances. Each of the two answers may be off a bound by one.
_LEAST_BARRIER = 1e-6  # The interior method goes on from the square of a start's error, or from this.
_NARROW_BARRIER = 0.05  # Or from this, if the line only just misses. With less, the nodes that come to bind block it.
_LITTLE_BEYOND, _WELL_BEYOND, _FAR_BEYOND = 2e-3, 1e-2, 0.1  # A bound, as shares of the state's range.
_MOST_RATIO = 2  # Times the last step: how far a line that misses still says something.
_SPREADINGS = 4  # Each takes a multiplier one node further.


@np.errstate(all="ignore")
def from_another_problem(other: Iterate, system: System, options: Options) -> Iterate:
    start = warm_start(other, system)
    if not other.barrier:
        return _keeping_the_active_set(start, system)
    return replace(start, mu=_spread(start.mu, system), rho=first_rho(system, options), barrier=WARM_BARRIER)


@np.errstate(all="ignore")
def along_a_parameter(
    answers: Sequence[tuple[float, Iterate]], value: float, system: System, options: Options
) -> Iterate | None:
    """From the answers for earlier values. None if coarser meshes would give a better start.

    They do after a long step, and for full Newton steps, which move the edge of an active set by a cell or so each.
    """
    last, predicted = answers[-1][1], None
    if len(answers) > 1:
        (first, older), (second, _) = answers[-2:]
        ratio = (value - second) / (second - first)
        secant = warm_start(_extrapolated(older, last, ratio), system)
        point = _point_of(secant, system)
        if _has_the_active_set(point, options):
            barrier = max(point.error**2, _LEAST_BARRIER) if last.barrier else None
            return replace(secant, rho=first_rho(system, options), barrier=barrier) if barrier else secant
        predicted = point if 0 < ratio <= _MOST_RATIO and np.isfinite(point.error) else None

    if not last.barrier or _is_far(_point_of(warm_start(last, system), system)):
        return None
    if predicted is None:
        return from_another_problem(last, system, options)
    if (beyond := predicted.measures.violation / (predicted.measures.spread or 1)) > _FAR_BEYOND:
        return None
    mu = last.mu + min(beyond / _WELL_BEYOND, 1) * _where_broken(predicted)
    start = from_another_problem(replace(last, mu=mu), system, options)
    return replace(secant, mu=start.mu, rho=start.rho, barrier=_NARROW_BARRIER) if beyond < _LITTLE_BEYOND else start


def _point_of(start: Iterate, system: System) -> Point:
    return Point(Subproblem(system, start.mu, start.rho), start.y, start.p, start.u, start.mu, start.budget_multiplier)


def _has_the_active_set(point: Point, options: Options) -> bool:
    """Whether the limits that bind here seem to be those of the answer."""
    within_bounds = point.measures.violation <= _ON_THE_BOUND * stopping_test(options).tolerance(
        point.measures.spread, point.measures.size
    )
    return within_bounds and point.error < np.sqrt(WARM_BARRIER)


def _is_far(point: Point) -> bool:
    """Whether this answer to another problem breaks a bound by much, or J will change by more than it is."""
    measures, (by_equation,) = point.measures, totals(point.system.comm, point.p * point.state_residual)
    change = abs(by_equation) + abs(measures.complementarity)
    return not (change <= measures.cost and measures.violation <= _FAR_BEYOND * measures.spread)


def _keeping_the_active_set(start: Iterate, system: System) -> Iterate:
    """With y on this problem's bounds where it was on the other's, the first step keeps the active set.

    From further away that set is no good, and a smaller ρ lets it move faster.
    """
    lower, upper = system.state_bounds
    y = np.select([start.mu < 0, start.mu > 0], [lower, upper], np.clip(start.y, lower, upper))
    point = _point_of(replace(start, u=None), system)
    (moved,) = maxima(system.comm, np.abs(y - start.y))
    if point.error < _NEARBY_ERROR and moved < _NEARBY_BOUND * point.measures.spread:
        return replace(start, y=y)
    return replace(start, rho=min(start.rho, MODEST_RHO * system.scales.penalty))


def _extrapolated(older: Iterate, last: Iterate, ratio: float) -> Iterate:
    """Beyond the `last` by `ratio` times the way from the `older` to it."""
    y, p, u, mu, budget_multiplier = (
        getattr(last, name) + ratio * (getattr(last, name) - getattr(older, name))
        for name in ("y", "p", "u", "mu", "budget_multiplier")
    )
    return Iterate(y, p, mu * (mu * last.mu > 0), last.rho, u=u, budget_multiplier=max(budget_multiplier, 0))


def _where_broken(point: Point) -> Array:
    """A multiplier with the mass of this point's, where it breaks a bound. That is where one will come to bind."""
    system, overshoot = point.system, point.system.overshoot(point.y)
    (total,) = totals(system.comm, system.constrained * np.abs(overshoot))
    return point.measures.multiplier_mass * overshoot / (total or 1)


def _spread(mu: Array, system: System) -> Array:
    """μ with its mass shared among the nodes around, as the interpolation from a coarser mesh would have it.

    The barrier is strong only where μ is. Elsewhere a node that comes to bind would block many steps.
    """
    rows = sparse.own_rows(system.stiffness)
    rows.data[:] = 1
    neighbours, spread = sparse.from_rows(rows, len(mu), system.comm), np.zeros(len(mu))
    for sign, bound in zip((-1, 1), system.state_bounds, strict=True):
        mass, side = system.constrained * (np.isfinite(bound)), mu * (sign * mu > 0)
        around = sparse.multiply(neighbours, mass, transpose=True)
        for _ in range(_SPREADINGS):
            side = sparse.multiply(neighbours, mass * side / np.where(mass > 0, around, 1))
        spread += side * (mass > 0)
    neighbours.destroy()
    return spread
