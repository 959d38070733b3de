"""One mesh, on which the strategy may run Algorithm 1 several times."""

from collections.abc import Sequence
from dataclasses import dataclass, replace

from fdal.discretisation.system import System
from fdal.meshes.hierarchy import Level
from fdal.model.options import Options
from fdal.solvers.events import Iterate, Listener
from fdal.solvers.linear.selection import Linear, LinearSolvers
from fdal.solvers.newton.method import Method
from fdal.solvers.newton.subproblem import Point, Subproblem
from fdal.solvers.outer.algorithm import augmented_lagrangian
from fdal.solvers.outer.decision import Outcome
from fdal.solvers.outer.monitor import Check, Monitor


@dataclass
class Attempts:
    level: Level
    system: System
    options: Options
    linear: LinearSolvers
    listener: Listener
    check: Check | None = None
    steps: int = 0  # The outer steps of all the attempts so far, which `max_outer` limits.

    @property
    def have_steps_left(self) -> bool:
        return self.steps < self.options.max_outer

    def run(
        self, kind: type[Method], linear: Sequence[Linear], start: Iterate, why: str, auxiliary: System | None = None
    ) -> Outcome:
        """One attempt, at the user's problem or at an `auxiliary` one. Its first step records `why` it was made."""
        if self.steps:
            self.listener.note(why)
        self.linear.use(linear, recycling=kind.equilibrates)
        self.listener.between_jobs(self.level)
        method = kind(auxiliary or self.system, self.linear, self.options, self.listener.interrupted)
        monitor = Monitor(self.level, self.system, method, self.listener, None if auxiliary else self.check, why)
        start = replace(method.begin(start), steps=max(start.steps, self.steps))
        outcome = augmented_lagrangian(method, start, monitor)
        self.steps = outcome.iterate.steps
        return outcome

    def refuse(self, kind: type[Method], linear: Sequence[Linear], start: Iterate, reason: str) -> Outcome:
        """End as infeasible at the start, without a step. The reports still need a linear solver."""
        self.linear.use(linear, recycling=False)
        point = Point(Subproblem(self.system, start.mu, start.rho), start.y, start.p)
        return Outcome("infeasible", point, start, kind.name, reason)
