"""How far a semismooth Newton step goes, and when the steps end."""

import numpy as np

from fdal.runtime.parallel import Array, anywhere, totals
from fdal.solvers.events import Iterate
from fdal.solvers.newton.method import Stopped
from fdal.solvers.newton.stopping import StoppingTest
from fdal.solvers.newton.subproblem import Point

_ACCURACY = 0.01  # Of the last subproblem, as a share of tol, which leaves room for the optimality check.
# An earlier subproblem is solved to this share of the change that it makes to μ. See test_heuristic[loose-subproblems].
_MULTIPLIER_SHARE = 0.5
_LOOSEST = 0.1  # The largest relative residual that this allows.
# With exact solves a larger ρ lowers the violation. If it grows by this factor instead, the loose solves have hidden
# a cycle, and the later subproblems are solved fully. See test_heuristic[strict-after-a-cycle].
_VIOLATION_GROWTH = 1.2

_PROGRESS = 0.9  # A step makes progress if its residual or its length is below this share of the least so far.
_PATIENCE = 4  # Steps without progress, after which the method gives up. See test_heuristic[semismooth-patience].
_MOST_STEPS = 12  # In one subproblem. Beyond that the interior method is faster. See test_heuristic[semismooth-limit].


class UndampedSteps:
    """As in the paper: steps of length 1, until the L² norms of both residuals are below tol."""

    def begin(self, point: Point) -> None:
        """A subproblem begins at this point."""

    def error_over_tolerance(self, point: Point, test: StoppingTest) -> float:
        return max(point.norms) * np.sqrt(point.system.volume) / test.tol

    def check_progress(self, point: Point) -> None:
        """Raise Stopped if another step is not worth taking."""

    def step(self, point: Point, dy: Array, dp: Array) -> tuple[Point, float]:
        """The next point, and the length of the step."""
        return Point(point.subproblem, point.y + dy, point.p + dp), 1

    def record(self, old: Point, new: Point) -> None:
        if not np.isfinite(new.error):
            raise Stopped("newton_failed", "a Newton step overflowed", old)

    def end(self, point: Point, iterate: Iterate, test: StoppingTest) -> None:
        """After a subproblem is solved. Raise Stopped if another method should go on."""


class SafeguardedSteps(UndampedSteps):
    """The default: damped steps, a relative tolerance, and an end to steps that make too little progress."""

    def __init__(self) -> None:
        self._last_rho = self._last_violation = np.inf
        self._strict = False

    def begin(self, point: Point) -> None:
        self._scales, self._least = point.scales, np.array([point.error, np.inf])
        self._idle = self._steps = 0

    def error_over_tolerance(self, point: Point, test: StoppingTest) -> float:
        """The tolerance is loose while μ is still far from its limit."""
        system, tolerance = point.system, _ACCURACY * test.tol
        if tolerance < point.error < np.inf and not self._strict and not test.is_met(point.measures):
            (change,) = totals(system.comm, system.constrained * np.abs(point.mu_bar - point.subproblem.mu))
            relative_change = change / system.volume / point.scales.adjoint
            tolerance = max(tolerance, min(_MULTIPLIER_SHARE * relative_change, _LOOSEST))
        if point.error <= tolerance and test.is_met(point.measures) and not test.cost_is_accurate(point):
            return np.inf
        return point.error / tolerance

    def check_progress(self, point: Point) -> None:
        if self._idle >= _PATIENCE or self._steps >= _MOST_STEPS:
            reason = f"{self._steps} semismooth Newton steps did not solve a subproblem"
            raise Stopped("newton_failed", reason, point)

    def step(self, point: Point, dy: Array, dp: Array) -> tuple[Point, float]:
        return point.damped_step(dy, dp)

    def record(self, old: Point, new: Point) -> None:
        """The residual need not fall in each step, so a step that is shorter than all before it is progress too."""
        super().record(old, new)
        system = new.system
        in_y = system.scales.cost_unit * (new.y - old.y) ** 2
        in_p = (new.p - old.p) ** 2 * system.control.mean_gain**2 / system.control.curvature
        (step,) = totals(system.comm, system.mass * (in_y + in_p))
        measures = np.array([new.norms.relative_to(self._scales), np.sqrt(step)])
        self._idle = 0 if (measures < _PROGRESS * self._least).any() else self._idle + 1
        self._least = np.minimum(self._least, measures)
        self._steps += 1

    def end(self, point: Point, iterate: Iterate, test: StoppingTest) -> None:
        system, measures, rho = point.system, point.measures, point.subproblem.rho
        if iterate.warm and system.has_partial_control and not test.is_met(measures):
            began_inactive = not (iterate.steps or anywhere(system.comm, iterate.mu))
            # See test_a_newly_active_bound_goes_to_the_interior_method.
            if began_inactive and measures.multiplier_mass > 0:
                reason = "a state bound has become active, and part of the domain has no control"
                raise Stopped("newton_failed", reason, point)
        self._strict |= rho > self._last_rho and measures.violation > _VIOLATION_GROWTH * self._last_violation
        self._last_rho, self._last_violation = rho, measures.violation
