"""Starting from the answers to nearby problems on the same mesh.

While the same limits bind, the answer is smooth in a parameter, so the line through the last two lands almost on the
next, and a step or two finish it. Otherwise the limits have to be found again, and an answer helps no more than a
coarser mesh's.
"""

from collections.abc import Sequence
from dataclasses import replace

import numpy as np

from fdal.data.sampling import HUGE
from fdal.discretisation.system import System
from fdal.model.options import Options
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
_LITTLE_BEYOND, _WELL_BEYOND, _FAR_BEYOND = 2e-3, 1e-2, 0.1  # A bound, as shares of the state's range.
_FAIR_REACH = 2  # Times the last step: how far a line that misses still says something.
_SPREADINGS = 4  # Each takes a multiplier one node further.


@np.errstate(all="ignore")
def from_another_problem(other: Iterate, system: System, options: Options) -> Iterate:
    start = _fitted(other, system)
    if system.control.is_explicit and not (system.has_partial_control or other.gap):
        return _for_full_steps(start, system)
    return replace(start, mu=_spread(start.mu, system), rho=first_rho(system, options), gap=WARM_GAP)


@np.errstate(all="ignore")
def along_a_parameter(
    answers: Sequence[tuple[float, Iterate]], value: float, system: System, options: Options
) -> Iterate | None:
    """From the answers for earlier values. None if coarser meshes would give a better start.

    They do after a long step, and for full Newton steps, which move the edge of an active set by a cell or so each.
    """
    last, foreseen = answers[-1][1], None
    if len(answers) > 1:
        (first, older), (second, _) = answers[-2:]
        reach = (value - second) / (second - first)
        line = _fitted(_on_the_line(older, last, reach), system)
        point = _point_of(line, system)
        if _hits(point, options):
            gap = max(point.error**2, _LEAST_GAP) if last.gap or not system.control.is_explicit else None
            return replace(line, rho=first_rho(system, options), gap=gap) if gap else line
        foreseen = point if 0 < reach <= _FAIR_REACH and np.isfinite(point.error) else None

    if not last.gap or _is_far(_point_of(_fitted(last, system), system)):
        return None
    if foreseen is None:
        return from_another_problem(last, system, options)
    if (beyond := foreseen.measures.violation / (foreseen.measures.spread or 1)) > _FAR_BEYOND:
        return None
    mu = last.mu + min(beyond / _WELL_BEYOND, 1) * _where_broken(foreseen)
    start = from_another_problem(replace(last, mu=mu), system, options)
    return replace(line, mu=start.mu, rho=start.rho, gap=_NARROW_GAP) if beyond < _LITTLE_BEYOND else start


def _point_of(start: Iterate, system: System) -> Point:
    return Point(Subproblem(system, start.mu, start.rho), start.y, start.p, start.u, start.mu, start.budget_multiplier)


def _hits(point: Point, options: Options) -> bool:
    """Whether the limits that bind here seem to be those of the answer."""
    within_bounds = point.measures.violation <= _ON_THE_BOUND * point.measures.tolerance(options)
    return within_bounds and point.error < np.sqrt(WARM_GAP)


def _is_far(point: Point) -> bool:
    """Whether this answer to another problem breaks a bound by much, or J will change by more than it is."""
    measures, (by_equation,) = point.measures, totals(point.system.comm, point.p * point.state_residual)
    change = abs(by_equation) + abs(measures.gap)
    return not (change <= measures.cost and measures.violation <= _FAR_BEYOND * measures.spread)


def _for_full_steps(start: Iterate, system: System) -> Iterate:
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


def _on_the_line(older: Iterate, last: Iterate, reach: float) -> Iterate:
    """Beyond the `last` by `reach` times the way from the `older` to it."""
    y, p, u, mu, budget_multiplier = (
        getattr(last, name) + reach * (getattr(last, name) - getattr(older, name))
        for name in ("y", "p", "u", "mu", "toll")
    )
    return Iterate(y, p, mu * (mu * last.mu > 0), last.rho, u=u, budget_multiplier=max(budget_multiplier, 0))


def _where_broken(point: Point) -> Array:
    """A multiplier with the mass of this point's, where it breaks a bound. That is where one will come to bind."""
    system, overshoot = point.system, point.system.overshoot(point.y)
    (total,) = totals(system.comm, system.constrained * np.abs(overshoot))
    return point.measures.multiplier_mass * overshoot / (total or 1)


def _fitted(other: Iterate, system: System) -> Iterate:
    """To this problem's bounds and fixed values."""
    y, p, (lower, upper) = other.y.copy(), other.p.copy(), system.state_bounds
    y[system.fixed], p[system.fixed] = system.fixed_values, 0
    mu = other.mu * np.where(other.mu > 0, upper < HUGE, lower > -HUGE)
    u = None if other.u is None else np.clip(other.u, *system.control.bounds)
    return Iterate(
        y,
        p,
        mu,
        other.rho,
        u=u,
        warm=True,
        budget_multiplier=other.budget_multiplier * (system.control.budget is not None),
    )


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
