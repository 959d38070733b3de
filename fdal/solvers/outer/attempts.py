"""Solving one mesh: Algorithm 1 from the best start at hand, and from others before a failure is believed."""

from collections.abc import Callable
from dataclasses import replace
from functools import partial

import numpy as np

from fdal.meshes.hierarchy import Level
from fdal.model.options import Options
from fdal.runtime.parallel import Array
from fdal.solvers.events import Iterate, Listener
from fdal.solvers.newton.semismooth import Newton
from fdal.solvers.newton.subproblem import Point, Subproblem
from fdal.solvers.newton.unbounded import cancelling_at_a_profit
from fdal.solvers.outer.algorithm import Objection, Outcome, augmented_lagrangian
from fdal.solvers.outer.artificial_bounds import better_start
from fdal.solvers.outer.solvability import without_solution
from fdal.solvers.outer.starts import cold_start, other_starts

Attempt = Callable[[Iterate], Outcome]


def solve_level(
    level: Level,
    newton: Newton,
    guess: Iterate | None,
    coarser_status: str | None,
    listener: Listener,
    objection: Objection | None,
) -> Outcome:
    attempt = partial(augmented_lagrangian, level, newton, listener=listener, objection=objection)
    system, options = newton.system, newton.options
    start = guess or cold_start(system, options)
    if reason := without_solution(level, system, after_failure=coarser_status == "infeasible" and not guess):
        point = Point(Subproblem(system, start.mu, start.rho), start.y, start.p)
        return Outcome("infeasible", point, start, reason, guides=False)

    if (mix := cancelling_at_a_profit(system.control)) is not None:
        return _unbounded_if_feasible(level, newton, start, mix, listener)

    outcome = attempt(start)
    if not (guess or system.linear or options.paper or outcome.status == "interrupted"):
        outcome = _back_from_straying(level, newton, attempt, outcome, listener)
    if outcome.status in ("converged", "interrupted", "unbounded"):
        return outcome
    if outcome.status != "infeasible" and (reason := without_solution(level, system, after_failure=True)):
        return replace(outcome, status="infeasible", reason=reason, guides=False)
    if options.paper or outcome.iterate.steps >= options.max_outer:
        return outcome
    if outcome.status == "newton_failed" and guess:
        listener.note(f"{outcome.reason}; starting again without the coarser mesh's guess")
        start = replace(cold_start(system, options), steps=outcome.iterate.steps)
        outcome = attempt(start)
    # If the coarser mesh ended in the same way, other starts were tried there.
    if not system.linear and outcome.status in ("infeasible", "max_iterations") and outcome.status != coarser_status:
        return _from_other_starts(attempt, outcome, options, listener)
    return outcome


def _unbounded_if_feasible(level: Level, newton: Newton, start: Iterate, mix: Array, listener: Listener) -> Outcome:
    """Without its prices the problem has a least J, and the same feasible points."""
    control = newton.system.control
    free_of_charge = replace(control, branches=[branch._replace(slope=0 * branch.slope) for branch in control.branches])
    other = Newton(replace(newton.system, control=free_of_charge), newton.linear, newton.options, listener)
    outcome = augmented_lagrangian(level, other, start, listener)
    if outcome.status != "converged":
        return outcome
    numbers = " and ".join(str(index + 1) for index in np.flatnonzero(mix))
    reason = (
        f"J has no least value: the actuators {numbers} can cancel each other's effect at a profit, and no bound "
        "stops them. Bound their settings, or give a positive alpha"
    )
    point = Point(
        replace(outcome.point.subproblem, system=newton.system), outcome.point.y, outcome.point.p, outcome.point.u
    )
    return replace(outcome, status="unbounded", point=point, reason=reason, guides=False)


def _back_from_straying(level: Level, newton: Newton, attempt: Attempt, first: Outcome, listener: Listener) -> Outcome:
    if not (start := better_start(level, newton, first, listener)):
        return first
    listener.note("the state strayed to where its sinks fall as it rises; going on from a better one that does not")
    second = attempt(start)
    return second if second.status in ("converged", "interrupted") else first


def _from_other_starts(attempt: Attempt, first: Outcome, options: Options, listener: Listener) -> Outcome:
    """The first outcome that is not a failure, or else the one that breaks the bounds least."""
    best, steps = first, first.iterate.steps
    for start in other_starts(first.point, options):
        if steps >= options.max_outer:
            break
        listener.note("no feasible point is near; trying another start")
        outcome = attempt(replace(start, steps=steps))
        if outcome.status in ("converged", "interrupted"):
            return outcome
        steps = outcome.iterate.steps
        if outcome.point.measures.suffice(options):  # It failed only the check, so a feasible point was found.
            return outcome
        if outcome.status == "infeasible" and outcome.point.measures.violation < best.point.measures.violation / 2:
            best = outcome
    return best
