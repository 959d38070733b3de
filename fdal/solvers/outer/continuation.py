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
from fdal.runtime.parallel import Array, totals
from fdal.solvers.events import Iterate
from fdal.solvers.newton.interior import WARM_GAP
from fdal.solvers.newton.subproblem import Point, Subproblem
from fdal.solvers.outer.starts import MODEST_RHO, first_rho

_NEAR = 3  # Tolerances. Each of the two answers may be off a bound by one.
_LEAST_GAP = 1e-6  # The interior method goes on from the square of a start's error, or from this.
_FAR_BEYOND = 0.01  # Of the state's range.
_SPREADINGS = 4  # Each takes a multiplier one node further.


def from_another_problem(other: Iterate, system: System, settings: Settings) -> Iterate:
    start = _fitted(other, system)
    if system.control.follows_p and not (system.has_partial_control or other.gap):
        return replace(start, rho=min(other.rho, MODEST_RHO * system.cost_unit))
    return replace(start, mu=_spread(start.mu, system), rho=first_rho(system, settings), gap=WARM_GAP)


@np.errstate(all="ignore")
def along_a_parameter(
    answers: Sequence[tuple[float, Iterate]], value: float, system: System, settings: Settings
) -> Iterate | None:
    """From the answers for earlier values. None if coarser meshes would give a better start.

    They do for full Newton steps, which move the edge of an active set by only a cell or so each.
    """
    last = answers[-1][1]
    if len(answers) > 1:
        line = _fitted(_on_the_line(answers, value), system)
        point = Point(Subproblem(system, line.mu, line.rho), line.y, line.p, line.u, line.mu, line.toll)
        gap, measures = max(point.error * point.error, _LEAST_GAP), point.measures
        if gap < WARM_GAP and measures.violation <= _NEAR * measures.tolerance(settings):
            by_full_steps = system.control.follows_p and not last.gap
            return line if by_full_steps else replace(line, rho=first_rho(system, settings), gap=gap)
        last = replace(last, mu=last.mu + _foreseen_multiplier(point))
    return from_another_problem(last, system, settings) if last.gap else None


def _on_the_line(answers: Sequence[tuple[float, Iterate]], value: float) -> Iterate:
    """Through the last two."""
    (first, older), (second, last) = answers[-2:]
    reach = (value - second) / (second - first)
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
