"""Which method, start and linear solver each mesh gets, and what follows each failure.

Start at `solve_mesh`. Each reason here appears as `why` in the summary's `history`. A rule that names no test has its
problem in tests/solvers/test_strategy.py.
"""

from dataclasses import replace
from functools import partial
from typing import NamedTuple

from fdal.discretisation.system import System
from fdal.runtime.parallel import anywhere
from fdal.solvers.events import Iterate
from fdal.solvers.linear.selection import Linear
from fdal.solvers.newton.interior import InteriorMethod
from fdal.solvers.newton.method import Method
from fdal.solvers.newton.semismooth import SemismoothNewton
from fdal.solvers.newton.snes_vi import SnesVI
from fdal.solvers.outer.attempts import Attempts
from fdal.solvers.outer.decision import Outcome
from fdal.solvers.outer.retries import retry_with_artificial_bounds, retry_within_bounds, unbounded_if_feasible
from fdal.solvers.outer.solvability import why_no_state_exists
from fdal.solvers.outer.starts import cold_start

METHODS: dict[str, type[Method]] = {method.name: method for method in (SemismoothNewton, SnesVI, InteriorMethod)}
_REPRESENTATIVE_NODES = 20000  # A failure on a smaller mesh does not predict one on the next.


class Coarser(NamedTuple):
    """How the mesh below ended."""

    status: str | None = None
    nodes: int = 0
    needed_interior: bool = False  # It started warm, and ended with the interior method.


def first_method(attempts: Attempts, start: Iterate, coarser: Coarser) -> tuple[type[Method], str]:
    system, options = attempts.system, attempts.options
    if not system.control.is_explicit:
        return InteriorMethod, "with this kind of control or cost, no formula gives u from p"
    if start.barrier:  # From that method's checkpoint, earlier answer or unsolved coarser mesh, or from a retry.
        return InteriorMethod, "the start is one for the interior method"
    if options.newton or not options.preset.safeguards:
        return METHODS[options.newton or SemismoothNewton.name], "the options chose this method"
    if system.has_partial_control and anywhere(system.comm, start.mu):
        return InteriorMethod, "a state bound is active, and part of the domain has no control"
    if system.has_partial_control and not (start.warm or system.is_small):  # See test_a_fine_mesh_without_a_hierarchy.
        return InteriorMethod, "a large mesh has no warm start, and part of the domain has no control"
    if start.warm and coarser.needed_interior and coarser.nodes >= _REPRESENTATIVE_NODES:
        return InteriorMethod, "the mesh below needed it"
    return SemismoothNewton, "the projection formula gives u from p"


def linear_solvers(attempts: Attempts, method: type[Method]) -> list[Linear]:
    """Each takes over when the one before it fails, and a factorisation also when it is forecast to take less work.

    See test_the_default_solver_recovers_with_a_factorisation.
    """
    chosen, has_coarser_meshes = attempts.options.chosen_linear_solver, bool(attempts.linear.transfers)
    if chosen == "direct" or (not chosen and not has_coarser_meshes and attempts.linear.direct.is_negligible):
        return [Linear.DIRECT]
    if chosen == "fieldsplit":
        return [Linear.FIELDSPLIT]
    if method is InteriorMethod:
        return [Linear.ROBUST_CYCLE] if chosen else [Linear.ROBUST_CYCLE, Linear.DIRECT]
    return [Linear.FAST_CYCLE, Linear.ROBUST_CYCLE]


def solve_from(
    attempts: Attempts, coarser: Coarser, start: Iterate, why: str = "", auxiliary: System | None = None
) -> Outcome:
    """Algorithm 1, on the user's problem or an `auxiliary` one. The interior method takes over if another fails.

    Semismooth Newton also fails on purpose where the interior method would be faster: if its steps stall or are too
    many, or if a state bound becomes active and part of the domain has no control. See `SafeguardedSteps`.
    """
    method, reason = first_method(attempts, start, coarser)
    outcome = attempts.run(method, linear_solvers(attempts, method), start, why or reason, auxiliary)
    if outcome.status == "newton_failed" and method is not InteriorMethod and attempts.options.preset.safeguards:
        method, why = InteriorMethod, f"{outcome.reason}; going on with the interior method"
        outcome = attempts.run(method, linear_solvers(attempts, method), outcome.iterate, why, auxiliary)
    return outcome


def solve_mesh(attempts: Attempts, guess: Iterate | None, coarser: Coarser) -> Outcome:
    """`guess` is from the mesh below, a checkpoint or an earlier answer. Without one, y starts as a constant.

    The mesh below gives none if it ended as `newton_failed` or `unbounded`, or if its PDE had no solution.
    """
    system, options, solve = attempts.system, attempts.options, partial(solve_from, attempts, coarser)
    start = guess or cold_start(system, options)

    # Endings that the data alone show.
    had_no_state_below = coarser.status == "infeasible" and not guess
    if reason := why_no_state_exists(attempts.level, system, after_failure=had_no_state_below):
        method, _ = first_method(attempts, start, coarser)
        return attempts.refuse(method, linear_solvers(attempts, method), start, reason)
    if not system.gain and (direction := system.control.profitable_cancellation()) is not None:
        return unbounded_if_feasible(system, start, direction, solve)

    # The first attempt. A cold one, even if resumed, may end where the nonlinearity decreases, as y⁴ does below 0 K.
    outcome = solve(start)
    if options.preset.safeguards and not (start.warm or system.is_linear or outcome.status == "interrupted"):
        outcome = retry_with_artificial_bounds(outcome, solve, options)
    if outcome.status in ("converged", "interrupted", "unbounded"):
        return outcome

    # After a failure: show that the PDE has no solution, or start cold, or start from constants within the bounds.
    if outcome.status != "infeasible" and (reason := why_no_state_exists(attempts.level, system, after_failure=True)):
        return replace(outcome, status="infeasible", reason=reason, is_good_guess=False)
    if not (options.preset.safeguards and attempts.have_steps_left):
        return outcome
    if outcome.status == "newton_failed" and guess:
        outcome = solve(cold_start(system, options), f"{outcome.reason}; starting again without the earlier guess")
    were_tried_below = outcome.status == coarser.status
    if outcome.status in ("infeasible", "max_iterations") and not (system.is_linear or were_tried_below):
        return retry_within_bounds(outcome, solve, attempts)
    return outcome
