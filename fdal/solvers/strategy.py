"""Which method, start and linear solver each mesh gets, and what follows each failure.

tests/solvers/test_strategy.py has a problem for each rule.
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
from fdal.solvers.newton.subproblem import Point, Subproblem
from fdal.solvers.outer.attempts import Attempts
from fdal.solvers.outer.decision import Outcome
from fdal.solvers.outer.retries import retry_with_artificial_bounds, retry_within_bounds, unbounded_if_feasible
from fdal.solvers.outer.solvability import without_solution
from fdal.solvers.outer.starts import cold_start

METHODS: dict[str, type[Method]] = {method.name: method for method in (SemismoothNewton, SnesVI, InteriorMethod)}
# A method that failed on fewer nodes often succeeds on the next mesh, which resolves the problem better.
_REPRESENTATIVE_NODES = 20000


class Coarser(NamedTuple):
    """How the mesh below ended."""

    status: str | None = None
    nodes: int = 0
    needed_interior: bool = False  # Although it had a warm start.


def first_method(mesh: Attempts, start: Iterate, coarser: Coarser) -> tuple[type[Method], str]:
    system = mesh.system
    if not system.control.is_explicit:
        return InteriorMethod, "with alpha = 0, a budget, actuators or a Dirichlet control, no formula gives u from p"
    if start.barrier:
        return InteriorMethod, "the start is one for the interior method"
    if mesh.options.newton or not mesh.options.preset.safeguards:
        return METHODS[mesh.options.newton or SemismoothNewton.name], "the options chose this method"
    if system.has_partial_control and anywhere(system.comm, start.mu):
        return InteriorMethod, "a state bound is active, and part of the domain has no control"
    if system.has_partial_control and not (start.warm or system.is_small):
        return InteriorMethod, "a large mesh has no warm start, and part of the domain has no control"
    if start.warm and coarser.needed_interior and coarser.nodes >= _REPRESENTATIVE_NODES:
        return InteriorMethod, "the mesh below needed it"
    return SemismoothNewton, "the projection formula gives u from p"


def linear_solvers(mesh: Attempts, method: type[Method]) -> list[Linear]:
    """Each takes over when the one before it fails."""
    chosen = mesh.options.chosen_linear_solver
    if chosen == "direct" or (not chosen and mesh.system.is_small and not mesh.linear.transfers):
        return [Linear.DIRECT]
    if chosen == "fieldsplit":
        return [Linear.FIELDSPLIT]
    if method is InteriorMethod:
        return [Linear.ROBUST_CYCLE] if chosen else [Linear.ROBUST_CYCLE, Linear.DIRECT]
    return [Linear.FAST_CYCLE, Linear.ROBUST_CYCLE]


def solve_from(
    mesh: Attempts, coarser: Coarser, start: Iterate, why: str = "", auxiliary: System | None = None
) -> Outcome:
    """Algorithm 1. If semismooth Newton fails on a subproblem, the interior method takes over from that subproblem."""
    method, reason = first_method(mesh, start, coarser)
    outcome = mesh.run(method, linear_solvers(mesh, method), start, why or reason, auxiliary)
    if outcome.status == "newton_failed" and method is not InteriorMethod and mesh.options.preset.safeguards:
        why = f"{outcome.reason}; going on with the interior method"
        outcome = mesh.run(InteriorMethod, linear_solvers(mesh, InteriorMethod), outcome.iterate, why, auxiliary)
    return outcome


def solve_mesh(mesh: Attempts, guess: Iterate | None, coarser: Coarser) -> Outcome:
    """`guess` is from the mesh below, a checkpoint or an earlier answer."""
    system, options, solve = mesh.system, mesh.options, partial(solve_from, mesh, coarser)
    start = guess or cold_start(system, options)
    if reason := without_solution(mesh.level, system, after_failure=coarser.status == "infeasible" and not guess):
        method, _ = first_method(mesh, start, coarser)
        mesh.linear.use(linear_solvers(mesh, method), recycling=False)
        point = Point(Subproblem(system, start.mu, start.rho), start.y, start.p)
        return Outcome("infeasible", point, start, method.name, reason)
    if (direction := system.control.profitable_cancellation()) is not None:
        return unbounded_if_feasible(system, start, direction, solve)

    outcome = solve(start)
    if options.preset.safeguards and not (guess or system.linear or outcome.status == "interrupted"):
        outcome = retry_with_artificial_bounds(outcome, solve, options)
    if outcome.status in ("converged", "interrupted", "unbounded"):
        return outcome
    if outcome.status != "infeasible" and (reason := without_solution(mesh.level, system, after_failure=True)):
        return replace(outcome, status="infeasible", reason=reason, is_good_guess=False)
    if not (options.preset.safeguards and mesh.have_steps_left):
        return outcome
    if outcome.status == "newton_failed" and guess:
        outcome = solve(cold_start(system, options), f"{outcome.reason}; starting again without the earlier guess")
    # If the mesh below ended in the same way, the other starts were tried there.
    if not system.linear and outcome.status in ("infeasible", "max_iterations") and outcome.status != coarser.status:
        return retry_within_bounds(outcome, solve, mesh)
    return outcome
