"""Algorithm 2: the semismooth Newton method for a subproblem."""

from collections.abc import Callable
from dataclasses import replace

from fdal.discretisation.system import System
from fdal.model.options import Options
from fdal.runtime.parallel import Array
from fdal.solvers.events import Iterate
from fdal.solvers.linear.base import LinearSolveError
from fdal.solvers.linear.blocks import Blocks
from fdal.solvers.linear.selection import LinearSolvers
from fdal.solvers.newton.forcing import ForcingTerm
from fdal.solvers.newton.method import Method, Stopped
from fdal.solvers.newton.step_control import SafeguardedSteps, UndampedSteps
from fdal.solvers.newton.subproblem import Point, Subproblem

# A mesh whose first R is above this many tolerances would have done better with a larger ρ, so the next mesh gets one.
# See test_heuristic[larger-rho-on-the-next-mesh].
_FAR_START = 100


class SemismoothNewton(Method):
    """It needs an explicit control, which it eliminates."""

    name = "semismooth"

    def __init__(
        self, system: System, linear: LinearSolvers, options: Options, interrupted: Callable[[], bool]
    ) -> None:
        super().__init__(system, linear, options, interrupted)
        self.step_control = SafeguardedSteps() if options.preset.safeguards else UndampedSteps()

    def _solve(self, iterate: Iterate) -> Point:
        point = self.newton_steps(self._first_point(iterate))  # It is not held here, so the first step frees it.
        self.step_control.end(point, iterate, self.test)
        return point

    def _first_point(self, iterate: Iterate) -> Point:
        point = Point(Subproblem(self.system, iterate.mu, iterate.rho), iterate.y, iterate.p)
        self.step_control.begin(point)
        return point

    def newton_steps(self, point: Point) -> Point:
        forcing = ForcingTerm()
        while (excess := self.step_control.error_over_tolerance(point, self.test)) > 1:
            self.step_control.check_progress(point)
            rtol = forcing.tolerance(excess)
            dy, dp = self.direction(point, point.blocks(), -point.state_residual, -point.adjoint_residual, rtol)
            old, (point, _) = point, self.step_control.step(point, dy, dp)
            self.step_control.record(old, point)
            forcing.record(old, point, rtol)
            del old, dy, dp  # Before the next solve needs the memory.
        return point

    def direction(self, point: Point, blocks: Blocks, state: Array, adjoint: Array, rtol: float) -> tuple[Array, Array]:
        """(δy, δp) for these right-hand sides."""
        self.prepare_step(point, blocks)
        try:
            return self.linear.solve(state, adjoint, rtol)
        except LinearSolveError as error:
            raise Stopped("newton_failed", str(error), point) from error

    def moved(self, iterate: Iterate, point: Point) -> Iterate:
        if not iterate.steps:
            tolerance = self.test.tolerance(point.measures.spread, point.measures.size)
            iterate = replace(iterate, far_start=self.test.residual(point.measures) > _FAR_START * tolerance)
        return super().moved(iterate, point)
