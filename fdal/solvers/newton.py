"""Algorithm 2: the semismooth Newton method for a subproblem, and its globalisation."""

import numpy as np

from fdal.discretisation.system import System
from fdal.parallel import Array, totals
from fdal.settings import Settings
from fdal.solvers.events import Listener
from fdal.solvers.interior import central_path
from fdal.solvers.linear import LinearSolveError
from fdal.solvers.selection import Solvers
from fdal.solvers.subproblem import Blocks, Point, Subproblem

_FORCING = 1e-2  # The relative tolerance of a linear solve, unless less will finish the subproblem.
_INTERIOR_FORCING = 1e-4
_PATIENCE = 4  # Full steps without progress before the central path takes over.
_PATIENCE_FROM_PATH = 2


class Stopped(Exception):
    """The subproblem was left unsolved, at `point`."""

    def __init__(self, status: str, reason: str, point: Point) -> None:
        super().__init__(reason)
        self.status, self.point = status, point


class Progress:
    """Watches full steps. They may raise the residual on their way, so a record in either measure counts."""

    def __init__(self, start: Point, patience: float) -> None:
        self._scales, self._patience = start.scales, patience
        self._records = np.array([start.error, np.inf])
        self._idle = 0

    def note(self, old: Point, new: Point) -> None:
        system = new.system
        (step,) = totals(system.comm, system.mass * ((new.y - old.y) ** 2 + (new.p - old.p) ** 2 / system.alpha))
        measures = np.array([new.norms.relative_to(self._scales), np.sqrt(step)])
        self._idle = 0 if (measures < 0.9 * self._records).any() else self._idle + 1
        self._records = np.minimum(self._records, measures)

    @property
    def stalled(self) -> bool:
        return self._idle >= self._patience


class Newton:
    """Solves the subproblems of one level. `steps` counts the linear systems of all of them."""

    def __init__(self, system: System, linear: Solvers, settings: Settings, listener: Listener) -> None:
        self.system, self.linear, self.settings = system, linear, settings
        self._listener = listener
        self.steps = self._limit = 0

    @np.errstate(all="ignore")  # Overflow shows as an infinite error or a failed solve.
    def solve(self, subproblem: Subproblem, y: Array, p: Array) -> Point:
        """Full steps, which are fastest. Where they cycle, the central path leads to a start from which they do not."""
        self._limit = self.steps + self.settings.max_newton
        point, failure = self.full_steps(Point(subproblem, y, p), np.inf if self.settings.paper else _PATIENCE)
        if not failure:
            return point
        if self.settings.paper:
            raise Stopped("newton_failed", failure, point)

        path = central_path(Point(subproblem, y, p), self._interior_step)
        threshold = 1e-2
        while failure:
            while (start := next(path)).error > threshold:
                pass
            point, failure = self.full_steps(start, _PATIENCE_FROM_PATH)
            threshold = start.error / 100
        return point

    def full_steps(self, point: Point, patience: float) -> tuple[Point, str | None]:
        """The last point, and why it is no solution if it is none."""
        progress, forcing = Progress(point, patience), _FORCING
        while (excess := self.excess(point)) > 1:
            if progress.stalled:
                return point, "the full steps stalled"
            rtol = max(forcing, min(0.1, 0.3 / excess))
            try:
                dy, dp = self.step(point, point.blocks(), -point.state_residual, -point.adjoint_residual, rtol)
            except LinearSolveError as error:
                return point, str(error)
            old = point
            point = Point(old.subproblem, old.y + dy, old.p + dp) if self.settings.paper else old.advance(dy, dp)[0]
            if not np.isfinite(point.error):
                return old, "a full step overflowed"
            progress.note(old, point)
            # After Eisenstat and Walker: where the linear model proved right, a tighter solve is not wasted.
            forcing = _FORCING**2 if point.norms.relative_to(old.scales) < 1.2 * rtol * old.error else _FORCING
            del old, dy, dp
        return point, None

    def excess(self, point: Point) -> float:
        """The residual over its tolerance.

        The paper's test is absolute. The default is relative, and is loose while μ is still far from its limit: it
        asks for half of the change that this subproblem makes to μ.
        """
        system, settings = self.system, self.settings
        if settings.paper:
            return max(point.norms) * np.sqrt(system.volume) / settings.tol
        tolerance = 0.01 * settings.tol
        if tolerance < point.error < np.inf and not point.measures.suffice(settings):
            (change,) = totals(system.comm, system.constrained * np.abs(point.mu_bar - point.subproblem.mu))
            tolerance = max(tolerance, min(0.5 * change / system.volume / point.scales.adjoint, 0.1))
        return point.error / tolerance

    def step(self, point: Point, blocks: Blocks, state: Array, adjoint: Array, rtol: float) -> tuple[Array, Array]:
        """One linear system at `point`."""
        if self._listener.interrupted():
            raise Stopped("interrupted", "stopped before the end", point)
        if self.steps >= self._limit:
            reason = f"a subproblem was not solved within the limit of {self.settings.max_newton} Newton steps"
            raise Stopped("newton_failed", reason, point)
        self.steps += 1
        self.linear.prepare(blocks, point.scales.state / point.scales.adjoint)
        return self.linear.solve(state, adjoint, rtol)

    def _interior_step(self, point: Point, blocks: Blocks, state: Array, adjoint: Array) -> tuple[Array, Array]:
        try:
            return self.step(point, blocks, state, adjoint, _INTERIOR_FORCING)
        except LinearSolveError as error:
            raise Stopped("newton_failed", str(error), point) from error
