"""How far a semismooth Newton step goes, how exactly it is solved for, and when the steps end."""

import numpy as np

from fdal.runtime.parallel import Array, anywhere, totals
from fdal.solvers.events import Iterate
from fdal.solvers.newton.method import Stopped
from fdal.solvers.newton.stopping import StoppingTest
from fdal.solvers.newton.subproblem import Point

_FORCING = 1e-2  # The usual relative tolerance of a linear solve.
_LOOSEST, _TIGHTEST = 0.1, 1e-8  # The range of that tolerance.
_FINISHING = 0.3  # A solve that may finish the subproblem aims at this share of the subproblem's tolerance.
_ACCURATE_MODEL = 1.2  # The linear model counts as accurate if ‖F(x + s)‖ ≤ 1.2 ‖F + F′s‖ (Eisenstat and Walker, 1996).

_ACCURACY = 0.01  # Of the last subproblem, as a share of tol, which leaves room for the optimality check.
_MULTIPLIER_SHARE = 0.5  # An earlier subproblem is solved to this share of the change that it makes to μ.
_VIOLATION_GROWTH = 1.2

_PROGRESS = 0.9  # The residual or the step must fall below this share of the least so far.
_PATIENCE = 4  # Steps without that.
_MOST_STEPS = 12  # In one subproblem. Beyond that the active sets move slowly, and the interior method is faster.
_MOST_WARM_STEPS = 20  # In all the subproblems of a mesh that had a warm start,
_USUAL_STEPS = 4  # unless they have taken fewer than this each.


class ForcingTerm:
    """The relative tolerance of each linear solve of one subproblem."""

    def __init__(self) -> None:
        self._usual, self._loosest = _FORCING, _LOOSEST

    def tolerance(self, excess: float) -> float:
        """For a residual that is `excess` times the subproblem's tolerance."""
        return min(max(self._usual, _FINISHING / excess), self._loosest)

    def record(self, old: Point, new: Point, rtol: float) -> None:
        reduction = new.norms.relative_to(old.scales) / old.error
        self._usual = _FORCING**2 if reduction < _ACCURATE_MODEL * rtol else _FORCING
        # A few newly active nodes can raise the residual ρ-fold. The next solve must get back to where it was.
        self._loosest = max(_LOOSEST / max(reduction, 1), _TIGHTEST)


class FullSteps:
    """As in the paper: full steps, until the L² norms of both residuals are below tol."""

    def begin(self, point: Point, iterate: Iterate, steps: int) -> None:
        """A subproblem begins, after so many Newton steps on the earlier ones."""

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
        """The subproblem is solved."""


class SafeguardedSteps(FullSteps):
    """The default: damped steps, a relative tolerance, and an end to steps that make too little progress."""

    def __init__(self) -> None:
        self._last = (np.inf, np.inf)  # ρ and the violation.
        self._strict = False

    def begin(self, point: Point, iterate: Iterate, steps: int) -> None:
        self._scales, self._least = point.scales, np.array([point.error, np.inf])
        self._idle = self._steps = 0
        if iterate.warm and steps >= max(_MOST_WARM_STEPS, _USUAL_STEPS * iterate.steps):
            raise Stopped("newton_failed", f"the active sets still move after {steps} semismooth Newton steps", point)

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
        """Steps may raise the residual on their way, so a shorter step counts as progress too."""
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
        system = point.system
        if iterate.warm and system.has_partial_control and not test.is_met(point.measures):
            if point.measures.multiplier_mass > 0 and not (iterate.steps or anywhere(system.comm, iterate.mu)):
                raise Stopped("newton_failed", "a state bound has become active where there is no control", point)
        (rho, violation), self._last = self._last, (point.subproblem.rho, point.measures.violation)
        self._strict |= self._last[0] > rho and self._last[1] > _VIOLATION_GROWTH * violation
