"""Starting from the answers to nearby problems on the same mesh.

While the same limits bind, the answer is smooth in a parameter, so the line through the last two lands almost on the
next, and a step or two finish it. Otherwise the limits have to be found again, and an answer helps no more than a
coarser mesh's.
"""

from collections.abc import Sequence
from dataclasses import replace

import numpy as np

from fdal.discretisation.sampling import HUGE
from fdal.discretisation.system import System
from fdal.model.settings import Settings
from fdal.runtime import sparse
from fdal.runtime.parallel import Array, maxima, totals
from fdal.solvers.events import Iterate
from fdal.solvers.newton.interior import WARM_GAP
from fdal.solvers.newton.subproblem import Point, Subproblem
from fdal.solvers.outer.starts import MODEST_RHO, first_rho

_NEARBY_ERROR = 0.5  # The most that the answer to a nearby problem leaves of this one's equations.
_NEARBY_BOUND = 0.05  # Of the state's range: how far its bounds may be from this one's.
_ON_THE_BOUND = 3  # Tolerances. Each of the two answers may be off a bound by one.
_LEAST_GAP = 1e-6  # The interior method goes on from the square of a start's error, or from this.
_NARROW_GAP = 0.05  # Or from this, if the line only just misses. With less, the nodes that come to bind block it.
_LITTLE_BEYOND, _FAR_BEYOND = 2e-3, 1e-2  # A bound, as shares of the state's range.
_FAIR_REACH = 2  # Times the last step: how far a line that misses is still a better start than the last answer.
_SPREADINGS = 4  # Each takes a multiplier one node further.


@np.errstate(all="ignore")
def from_another_problem(other: Iterate, system: System, settings: Settings) -> Iterate:
    start = _fitted(other, system)
    if system.control.follows_p and not (system.has_partial_control or other.gap):
        return _for_full_steps(start, system)
    return replace(start, mu=_spread(start.mu, system), rho=first_rho(system, settings), gap=WARM_GAP)


@np.errstate(all="ignore")
def along_a_parameter(
    answers: Sequence[tuple[float, Iterate]], value: float, system: System, settings: Settings
) -> Iterate | None:
    """From the answers for earlier values. None if coarser meshes would give a better start.

    They do for full Newton steps, which move the edge of an active set by only a cell or so each.
    """
    last = answers[-1][1]
    if len(answers) == 1:
        return from_another_problem(last, system, settings) if last.gap else None
    (first, older), (second, _) = answers[-2:]
    reach = (value - second) / (second - first)
    line = _fitted(_on_the_line(older, last, reach), system)
    point = Point(Subproblem(system, line.mu, line.rho), line.y, line.p, line.u, line.mu, line.toll)
    gap, measures = max(point.error * point.error, _LEAST_GAP), point.measures

    if gap < WARM_GAP and measures.violation <= _ON_THE_BOUND * measures.tolerance(settings):
        by_full_steps = system.control.follows_p and not last.gap
        return line if by_full_steps else replace(line, rho=first_rho(system, settings), gap=gap)
    if not last.gap:
        return None
    start = from_another_problem(replace(last, mu=last.mu + _foreseen_multiplier(point)), system, settings)
    if gap < np.inf and abs(reach) <= _FAIR_REACH and measures.violation < _LITTLE_BEYOND * measures.spread:
        return replace(line, mu=start.mu, rho=start.rho, gap=_NARROW_GAP)
    return start


def _for_full_steps(start: Iterate, system: System) -> Iterate:
    """With y on this problem's bounds where it was on the other's, the first step keeps the active set.

    From further away that set is no good, and a smaller ρ lets it move faster.
    """
    lower, upper = system.state_bounds
    y = np.select([start.mu < 0, start.mu > 0], [lower, upper], np.clip(start.y, lower, upper))
    point = Point(Subproblem(system, start.mu, start.rho), start.y, start.p, mu_bar=start.mu)
    (moved,) = maxima(system.comm, np.abs(y - start.y))
    if point.error < _NEARBY_ERROR and moved < _NEARBY_BOUND * point.measures.spread:
        return replace(start, y=y)
    return replace(start, rho=min(start.rho, MODEST_RHO * system.cost_unit))


def _on_the_line(older: Iterate, last: Iterate, reach: float) -> Iterate:
    """Beyond the `last` by `reach` times the way from the `older` to it."""
    y, p, u, mu, toll = (
        getattr(last, name) + reach * (getattr(last, name) - getattr(older, name))
        for name in ("y", "p", "u", "mu", "toll")
    )
    return Iterate(y, p, mu * (mu * last.mu > 0), last.rho, u=u, toll=max(toll, 0))


def _foreseen_multiplier(point: Point) -> Array | float:
    """Where the state at this point breaks a bound, that will bind: with up to as much mass again as there is."""
    system, measures = point.system, point.measures
    if not 0 < measures.violation < np.inf:
        return 0
    overshoot = system.overshoot(point.y)
    (total,) = totals(system.comm, system.constrained * np.abs(overshoot))
    share = min(measures.violation / (_FAR_BEYOND * measures.spread), 1)
    return share * measures.multiplier_mass * overshoot / total


def _fitted(other: Iterate, system: System) -> Iterate:
    """To this problem's bounds and fixed values."""
    y, p, (lower, upper) = other.y.copy(), other.p.copy(), system.state_bounds
    y[system.fixed], p[system.fixed] = system.fixed_values, 0
    mu = other.mu * np.where(other.mu > 0, upper < HUGE, lower > -HUGE)
    u = None if other.u is None else np.clip(other.u, *system.control.bounds)
    return Iterate(y, p, mu, other.rho, u=u, warm=True, toll=other.toll * (system.control.budget is not None))


def _spread(mu: Array, system: System) -> Array:
    """μ with its mass shared among the nodes around, as the interpolation from a coarser mesh would have it.

    The barrier is strong only where μ is. Elsewhere a node that comes to bind would block many steps.
    """
    rows = sparse.own_rows(system.stiffness)
    rows.data[:] = 1
    neighbours, spread = sparse.from_rows(rows, len(mu), system.comm), np.zeros(len(mu))
    for sign, bound in zip((-1, 1), system.state_bounds, strict=True):
        mass, side = system.constrained * (np.abs(bound) < HUGE), mu * (sign * mu > 0)
        around = sparse.multiply(neighbours, mass, transpose=True)
        for _ in range(_SPREADINGS):
            side = sparse.multiply(neighbours, mass * side / np.where(mass > 0, around, 1))
        spread += side * (mass > 0)
    neighbours.destroy()
    return spread
