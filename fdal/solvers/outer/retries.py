"""The procedures that take more than one attempt. `fdal.solvers.strategy` says when each is used."""

from dataclasses import replace
from typing import Protocol

import numpy as np

from fdal.discretisation.system import System
from fdal.model.options import Options
from fdal.runtime.parallel import Array
from fdal.solvers.events import Iterate
from fdal.solvers.newton.interior import COLD_BARRIER
from fdal.solvers.newton.stopping import stopping_test
from fdal.solvers.newton.subproblem import Point
from fdal.solvers.outer.artificial_bounds import with_artificial_bounds
from fdal.solvers.outer.attempts import Attempts
from fdal.solvers.outer.decision import Outcome
from fdal.solvers.outer.starts import constant_start, fitted, named_states, starts_within_bounds

_NARROW_BARRIER = 1e-6  # Over J. With no more than this, the interior method stays by the answer that it starts from.
_BETTER = 1e-4  # The share of J by which the answer within artificial bounds must be lower, to be worth going on from.


class Solve(Protocol):
    def __call__(self, start: Iterate, why: str, auxiliary: System | None = None) -> Outcome: ...


def retry_with_artificial_bounds(first: Outcome, solve: Solve, options: Options) -> Outcome:
    """If `first` ended where d decreases: solve with bounds that prevent that, and then go on without them.

    See test_radiation_stays_above_zero_kelvin.
    """
    system, (expected, *_) = first.point.system, named_states(first.point.system)
    if not (found := with_artificial_bounds(first.point, expected)):
        return first
    bounded, bounds = found
    start = replace(constant_start(system, system.constant_state(expected), options), barrier=COLD_BARRIER)
    why = f"the state reached values where the nonlinearity decreases with y; solving again with {bounds}"
    second = solve(start, why, bounded)
    if second.status != "converged":
        return second if second.status == "interrupted" else first
    gain = first.point.objective() - second.point.objective()
    if first.status == "converged" and gain < _BETTER * first.point.measures.cost:
        return first
    start = replace(fitted(second.iterate, system), best=np.inf, barrier=_NARROW_BARRIER)
    third = solve(start, f"that answer is better; going on from it without {bounds}")
    return third if third.status in ("converged", "interrupted") else first


def retry_within_bounds(first: Outcome, solve: Solve, attempts: Attempts) -> Outcome:
    """The first outcome that finds a feasible point, or else the one that breaks the bounds least.

    See test_another_start_finds_the_feasible_branch.
    """
    best = first
    for start in starts_within_bounds(first.point, attempts.options):
        if not attempts.have_steps_left:
            break
        outcome = solve(start, "no feasible point is near; trying a constant state within the bounds")
        measures = outcome.point.measures
        if outcome.status in ("converged", "interrupted") or stopping_test(attempts.options).is_met(measures):
            return outcome
        if outcome.status == "infeasible" and measures.violation < best.point.measures.violation / 2:
            best = outcome
    return best


def unbounded_if_feasible(system: System, start: Iterate, direction: Array, solve: Solve) -> Outcome:
    """J falls for ever along this direction of the control, so the problem is unbounded if it has a feasible point.

    Without its prices it has the same feasible points, and a least J.
    """
    branches = [branch._replace(slope=0 * branch.slope) for branch in system.control.branches]
    without_prices = replace(system, control=replace(system.control, branches=branches))
    numbers = " and ".join(str(index + 1) for index in np.flatnonzero(direction))
    cause = f"the actuators {numbers} can cancel each other's effect at a profit, and no bound stops them"
    outcome = solve(start, f"{cause}; looking for a feasible point", without_prices)
    if outcome.status != "converged":
        return outcome
    found = outcome.point
    point = Point(replace(found.subproblem, system=system), found.y, found.p, found.u)
    reason = f"J has no least value: {cause}. Bound their settings, or give a positive alpha"
    return Outcome("unbounded", point, outcome.iterate, outcome.method, reason)
