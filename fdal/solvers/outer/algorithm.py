"""Algorithm 1: the augmented Lagrangian loop on one mesh."""

import time
from collections.abc import Callable
from dataclasses import dataclass, replace
from functools import partial

from fdal.meshes.hierarchy import Level
from fdal.runtime.parallel import on_root
from fdal.solvers.events import LARGEST_RHO, Iterate, Listener, Snapshot, Step
from fdal.solvers.newton.semismooth import Newton
from fdal.solvers.newton.subproblem import Point, Stopped
from fdal.solvers.outer.decision import Decision, decide
from fdal.solvers.outer.feasibility import StallWatch

_FAR = 100  # Tolerances. A mesh whose first R is above this would have been better off with a larger ρ.


@dataclass(frozen=True)
class Outcome:
    status: str
    point: Point  # The last solution of a subproblem, or the best attempt at one.
    iterate: Iterate  # Where a next step would start.
    reason: str = ""
    guides: bool = True  # Whether it is of use as a guess on a finer mesh.


# Why an outcome that meets the stopping test is no answer, if it is none.
Objection = Callable[[Outcome], str | None]


def augmented_lagrangian(
    level: Level, newton: Newton, iterate: Iterate, listener: Listener, objection: Objection | None = None
) -> Outcome:
    """After an `objection` it goes on with a tighter tolerance, for as long as round-off allows."""
    newton.begin()
    watch = StallWatch(level, newton.options)
    while True:
        options, tally = newton.options, _Tally(level, newton)
        status, reason, decision = None, "", None
        try:
            point = newton.solve(iterate)  # Step 1, and μ̄ and R of step 2.
            decision = on_root(level.comm, partial(decide, point.measures, iterate.best, options))
        except Stopped as stop:
            point, status, reason = stop.point, stop.status, watch.explain(stop.status, str(stop))
        iterate = _moved(iterate, point, newton)

        if decision is Decision.RAISE_PENALTY:  # Step 3, unsuccessful.
            status, reason = watch.verdict(point)
            if _penalty_can_help(point, watch):
                iterate = replace(iterate, rho=min(options.theta * iterate.rho, LARGEST_RHO))
        elif decision is not None:  # Step 3, successful.
            watch.note_success(point)
            iterate = replace(iterate, mu=point.mu_bar, best=point.measures.residual(options))
        step = tally.step(point, iterate, decision)
        if decision is Decision.STOP:  # Step 4.
            reason = (objection and objection(Outcome("converged", point, iterate))) or ""
            status = "converged" if not reason else None if newton.tighten() else "newton_failed"
        if status is None and iterate.steps >= options.max_outer:
            status = "max_iterations"
            reason = watch.explain(status, f"the limit of {options.max_outer} outer steps was reached")

        listener.step(step, Snapshot(level, newton.system, iterate, status))
        if status:
            # An interior method that ran out of steps has raised ρ far beyond use.
            is_lost = status in ("newton_failed", "unbounded") or (status == "max_iterations" and bool(iterate.gap))
            return Outcome(status, point, iterate, reason, guides=not is_lost)
        if reason:
            listener.note(f"{reason}; going on with a tolerance of {newton.options.tol:.0e}")
        del point


def _moved(iterate: Iterate, point: Point, newton: Newton) -> Iterate:
    """The iterate at a subproblem's solution, before anything is decided."""
    iterate = replace(iterate, y=point.y, p=point.p, u=point.u, rho=point.subproblem.rho)
    iterate = replace(iterate, gap=newton.gap, budget_multiplier=point.budget_multiplier, steps=iterate.steps + 1)
    if iterate.steps == 1:
        residual, tolerance = point.measures.residual(newton.options), point.measures.tolerance(newton.options)
        iterate = replace(iterate, far_start=residual > _FAR * tolerance)
    if iterate.gap:  # The interior method's multiplier is its best estimate, whether or not R has fallen.
        iterate = replace(iterate, mu=point.mu_bar)
    return iterate


def _penalty_can_help(point: Point, watch: StallWatch) -> bool:
    """Under the barrier R can be large without a lasting violation, and no ρ lowers that."""
    return not point.measures.provisional or point.measures.gap < 0 or watch.stalls > 0


class _Tally:
    """Counts the time and the work of one outer step."""

    def __init__(self, level: Level, newton: Newton) -> None:
        self._level, self._newton = level, newton
        self._start, self._steps, self._iterations = time.perf_counter(), newton.steps, newton.linear.iterations

    def step(self, point: Point, iterate: Iterate, decision: Decision | None) -> Step:
        return Step(
            level=self._level.number,
            nodes=self._level.nodes,
            outer=iterate.steps,
            rho=point.subproblem.rho,
            residual=point.measures.residual(self._newton.options),
            violation=point.measures.violation,
            mass=point.measures.multiplier_mass,
            successful=decision in (Decision.UPDATE_MULTIPLIER, Decision.STOP),
            newton_iterations=self._newton.steps - self._steps,
            linear_iterations=self._newton.linear.iterations - self._iterations,
            seconds=self._level.comm.bcast(time.perf_counter() - self._start),
        )
