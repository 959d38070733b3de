"""Watching one run of Algorithm 1: reporting each step, checking an answer, and ending a run that cannot find one."""

import time
from collections.abc import Callable
from dataclasses import replace

from fdal.discretisation.system import System
from fdal.meshes.hierarchy import Level
from fdal.solvers.events import Iterate, Listener, Snapshot, Step
from fdal.solvers.newton.method import Method, Stopped
from fdal.solvers.newton.subproblem import Point
from fdal.solvers.outer.decision import Decision, Outcome
from fdal.solvers.outer.feasibility import StallWatch

# The optimality check. It returns the reason why an outcome that meets the stopping test is no answer, or None.
Check = Callable[[Outcome], str | None]


class Monitor:
    """`system` is the user's problem, which checkpoints belong to even while the method solves an auxiliary one."""

    def __init__(
        self, level: Level, system: System, method: Method, listener: Listener, check: Check | None, why: str
    ) -> None:
        self._level, self._system, self._method, self._listener, self._check = level, system, method, listener, check
        self._why: str | None = why
        self._stalls = StallWatch(level, method.test)
        self._counters = self._read_counters()

    def after_step(self, point: Point, iterate: Iterate, decision: Decision) -> Outcome | None:
        """How the run ends, if it ends here."""
        method, status, reason = self._method, None, ""
        if decision is Decision.RAISE_PENALTY:
            status, reason = self._stalls.verdict(point)
        else:
            self._stalls.reset(point)
        step = self._record(point, iterate, successful=decision is not Decision.RAISE_PENALTY)
        if decision is Decision.STOP:
            status, reason = self._checked(Outcome("converged", point, iterate, method.name))
        if status is None and iterate.steps >= method.options.max_outer:
            status = "max_iterations"
            reason = self._stalls.explain(f"the limit of {method.options.max_outer} outer steps was reached")

        self._listener.step(step, Snapshot(self._level, self._system, iterate, status))
        self._counters = self._read_counters()
        if status is None:
            if reason:
                self._listener.note(f"{reason}; going on with a tolerance of {method.test.tol:.0e}")
            return None
        return Outcome(status, point, iterate, method.name, reason, is_good_guess=status != "newton_failed")

    def after_failure(self, stop: Stopped, start: Iterate) -> Outcome:
        """After a subproblem that was left unsolved. If the method failed, another may try it from the same `start`."""
        has_failed = stop.status == "newton_failed"
        iterate = replace(start if has_failed else self._method.moved(start, stop.point), steps=start.steps + 1)
        step = self._record(stop.point, iterate, successful=False)
        self._listener.step(step, Snapshot(self._level, self._system, iterate, stop.status))
        reason = self._stalls.explain(str(stop)) if has_failed else str(stop)
        return Outcome(stop.status, stop.point, iterate, self._method.name, reason)

    def _checked(self, outcome: Outcome) -> tuple[str | None, str]:
        """If the check rejects the answer, the run goes on with a tighter tolerance for as long as round-off allows."""
        if not (objection := self._check and self._check(outcome)):
            return "converged", ""
        if not (tighter := self._method.test.tightened()):
            return "newton_failed", objection
        self._method.test = tighter
        return None, objection

    def _read_counters(self) -> tuple[float, int, int]:
        return time.perf_counter(), self._method.steps, self._method.linear.iterations

    def _record(self, point: Point, iterate: Iterate, successful: bool) -> Step:
        (then, steps, iterations), why, self._why = self._counters, self._why, None
        return Step(
            level=self._level.number,
            nodes=self._level.nodes,
            outer=iterate.steps,
            method=self._method.name,
            why=why,
            rho=point.subproblem.rho,
            residual=self._method.test.residual(point.measures),
            violation=point.measures.violation,
            mass=point.measures.multiplier_mass,
            successful=successful,
            newton_iterations=self._method.steps - steps,
            linear_iterations=self._method.linear.iterations - iterations,
            seconds=self._system.comm.bcast(time.perf_counter() - then),
        )
