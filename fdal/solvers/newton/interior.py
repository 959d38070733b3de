"""A primal-dual interior method for the subproblems: Mehrotra's predictor-corrector.

One central path serves all the subproblems of a mesh. Each outer step lowers the complementarity ∫ slack · dual by a
fixed factor, and the next goes on from there with its new μ and ρ.
"""

from dataclasses import replace

import numpy as np

from fdal.discretisation.scales import STATE_ROUND_OFF
from fdal.runtime.parallel import Array, anywhere, maxima, totals
from fdal.solvers.events import LARGEST_RHO, Iterate
from fdal.solvers.linear.base import LinearSolveError
from fdal.solvers.newton.barrier import Barrier, Direction
from fdal.solvers.newton.crossover import crossover
from fdal.solvers.newton.measures import control_errors
from fdal.solvers.newton.method import Method, Stopped
from fdal.solvers.newton.subproblem import NODAL_ROUND_OFF, Point, Subproblem
from fdal.solvers.newton.unbounded import endless_descent

# The first complementarity over J: from the answer to a nearby problem, and from an arbitrary start.
WARM_BARRIER = 0.3
COLD_BARRIER = 100.0

_OUTER_FALL = 0.01  # Of the complementarity and the residuals, in one outer step.
_FIRST_RHO = 1e10  # Over the mean multiplier per unit of y. With much more, round-off spoils the coarse grids.
_PENALTY_MARGIN = 1e3  # ρ keeps the shift (μ̄ − μ)/ρ of the state bounds this many times below the mean slack.
_LEAD = 0.03
_NONLINEAR_LEAD = 0.1
_RESIDUAL_LEAD = 3e-3
_FASTEST_FALL, _SLOWEST_FALL = 1e-3, 0.2
_SMALLEST_BARRIER = 1e-18  # Over J.
_NEAR_THE_END = 1e-4  # The relative complementarity and residual from which negative curvature counts.
_ACCURACY = 0.05  # Of the answer's residuals, as a share of what the optimality check allows.

_PREDICTOR_FORCING = 0.2  # The relative tolerances of the two linear solves of a step.
_CORRECTOR_FORCING = 0.02
_TO_BOUNDARY = 0.995
_BLOCKED = 2 / 3
_LEAST_CENTRING = 0.2
_MOST_CENTRING = 10
_OVERSHOOT = 0.03
_SHORTENING = 0.8

_PATIENCE = 12
_CYCLE = 3
_CAREFUL_FORCING, _LEAST_FORCING = 0.01, 1e-6
_CAREFUL_ACCURACY = 0.5


class InteriorMethod(Method):
    name = "interior"
    equilibrates = True

    _barrier: Barrier
    _started = False

    def begin(self, start: Iterate) -> Iterate:
        if start.barrier:
            return start
        rho = start.rho if start.steps else self.options.rho0 * self.system.scales.penalty
        return replace(start, rho=rho, barrier=COLD_BARRIER if start.u is None else WARM_BARRIER)

    def moved(self, iterate: Iterate, point: Point) -> Iterate:
        """Its multiplier is its best estimate, whether or not R has fallen."""
        barrier = self._relative_complementarity if self._started else None
        return replace(super().moved(iterate, point), mu=point.mu_bar, barrier=barrier)

    def penalty_helps(self, point: Point) -> bool:
        """Under the barrier R can be large without any violation, and no ρ lowers that."""
        return not point.measures.under_barrier or point.measures.complementarity < 0

    def _solve(self, iterate: Iterate) -> Point:
        if not self._started:
            if at_rest := self._at_rest(iterate):
                return at_rest
            self._start(iterate)
        try:
            return self._follow_path(iterate.mu, iterate.rho)
        except LinearSolveError as error:
            raise Stopped("newton_failed", str(error), self._point) from error

    def _at_rest(self, start: Iterate) -> Point | None:
        """The start, if it is optimal with p = μ = 0. Such a problem has no scale for a barrier to go by."""
        system, control = self.system, self.system.control
        if anywhere(system.comm, start.p) or anywhere(system.comm, start.mu):
            return None
        point = Point(Subproblem(system, start.mu, start.rho), start.y, start.p)
        is_feasible = not (point.error or point.measures.violation) and control.unspent(point.u) >= 0
        return point if is_feasible and not control.first_order_gap(point.u, point.p, 0, 1.0) else None

    def _start(self, start: Iterate) -> None:
        self._barrier, self._started = Barrier(self.system, self.linear), True
        self._careful = self._convex = False
        self._forcing = 1.0  # A factor on the tolerances of the linear solves.
        self._last_outer: tuple[float, float] | None = None  # The violation before it, and its change of μ.
        self._warm = start.u is not None
        subproblem = Subproblem(self.system, start.mu, start.rho)
        point = Point(subproblem, start.y, start.p, start.u, start.mu, start.budget_multiplier, under_barrier=True)
        self._enter(point, start.barrier or COLD_BARRIER)

    @property
    def _point(self) -> Point:
        return self._barrier.point

    @property
    def _relative_complementarity(self) -> float:
        return max(self._barrier.complementarity / self._barrier.cost_scale(self._point), _SMALLEST_BARRIER)

    def _enter(self, point: Point, relative_complementarity: float) -> None:
        self._barrier.start(point, relative_complementarity)
        self._model_error, self._earlier_violation = 0.0, point.measures.violation
        self._records, self._idle = np.full(2, np.inf), 0

    def _follow_path(self, mu: Array, rho: float) -> Point:
        """One outer step, with ρ or a larger one. Returns the answer, or else a point under the barrier."""
        barrier = self._barrier
        barrier.evaluate(Subproblem(self.system, mu, self._penalty(rho)), self._point.y, self._point.p)
        goal, first_violation, residual_share = (
            _OUTER_FALL * barrier.complementarity,
            self._point.measures.violation,
            1.0,
        )
        while not (answer := self._answer()):
            misfit = self._misfit()
            least = max(_LEAD * misfit, _SMALLEST_BARRIER * self._point.measures.cost)
            goal_met = max(barrier.complementarity, 2 * self._model_error) <= max(goal, 2 * least)
            last_stretch = not misfit and self._relative_complementarity < _OUTER_FALL * self.test.tol
            if goal_met and residual_share < _OUTER_FALL and not last_stretch:
                self._last_outer = first_violation, maxima(self.system.comm, np.abs(self._point.mu_bar - mu))[0]
                return self._point
            unfinished = max(_NONLINEAR_LEAD * self._model_error, self._floor_for_residuals())
            residual_share *= 1 - self._step(max(least, min(unfinished, barrier.complementarity)))
            self._watch()
            if ending := endless_descent(self._point):
                raise Stopped(*ending, self._point)
        return answer

    def _answer(self) -> Point | None:
        """The present point after crossover, if that solves the problem."""
        test = self.test
        if self._relative_complementarity > max(_NEAR_THE_END, test.tol):
            return None
        answer = crossover(self._barrier, test)
        tolerance = (_CAREFUL_ACCURACY if self._careful else _ACCURACY) * test.tol
        accurate = answer.means.relative_to(answer.floored_scales) <= tolerance
        if accurate and not answer.system.control.is_explicit:
            accurate = (
                max(control_errors(self.system, answer.y, answer.u, answer.p, answer.budget_multiplier)) <= tolerance
            )
        return answer if accurate and test.is_met(answer.measures) and test.cost_is_accurate(answer) else None

    def _misfit(self) -> float:
        point, system, measures = self._point, self.system, self._point.measures
        weights = system.constrained * np.abs(point.mu_bar)
        shifts = np.abs(point.mu_bar - point.subproblem.mu) / point.subproblem.rho
        shifted, violated = totals(system.comm, weights * shifts, weights * np.abs(system.overshoot(point.y)))
        harmless = self.test.harmless_violation(measures) * measures.multiplier_mass
        lasting = min(measures.violation, self._earlier_violation) * measures.multiplier_mass
        violated = lasting if self._careful else min(violated, lasting)
        return max(shifted * (shifted > harmless), violated * (lasting > harmless))

    def _floor_for_residuals(self) -> float:
        point, present = self._point, self._barrier.complementarity
        if point.system.control.is_explicit:
            return 0
        residual = point.means.relative_to(point.floored_scales) * self._barrier.cost_scale(point)
        slowest = 1 if self._relative_complementarity < _OUTER_FALL * self.test.tol else _SLOWEST_FALL
        return min(max(_RESIDUAL_LEAD * residual, _FASTEST_FALL * present), slowest * present)

    def _penalty(self, rho: float) -> float:
        point, measures = self._point, self._point.measures
        if not measures.multiplier_mass:
            return rho
        round_off = STATE_ROUND_OFF * measures.size  # No smaller shift of a bound has any effect.
        if not self._last_outer:
            (largest,) = maxima(self.system.comm, np.abs(point.mu_bar))
            stalled = rho * measures.violation > largest
            scales = point.system.scales
            steepness = scales.layer * point.scales.adjoint / measures.spread if self._warm else scales.penalty
            needed = min(_FIRST_RHO * steepness, largest / round_off)
        else:
            violation, change = self._last_outer
            slack = self._barrier.complementarity / measures.multiplier_mass
            stalled = measures.violation > max(violation / 2, slack)
            needed = min(change / ((slack + measures.violation) / _PENALTY_MARGIN + round_off), rho / _OUTER_FALL)
        return rho if stalled else min(max(rho, needed), LARGEST_RHO)

    def _watch(self) -> None:
        present = np.array([self._barrier.complementarity, self._point.error])
        halved = present < self._records / 2
        self._idle = 0 if halved.any() else self._idle + 1
        self._records = np.where(halved, present, self._records)
        if self._idle > _PATIENCE:
            self._careful, self._forcing = True, max(_CAREFUL_FORCING * self._forcing, _LEAST_FORCING)
            self._enter(self._point, min(self._relative_complementarity / _OUTER_FALL**2, COLD_BARRIER))

    def _step(self, least: float) -> float:
        """One predictor-corrector step, which aims at no less than this complementarity. Returns its length."""
        barrier, point = self._barrier, self._point
        hessian = point.hessian()
        convex = self._convex or max(self._relative_complementarity, point.error) > _NEAR_THE_END
        added = 2 * np.maximum(-hessian, 0) * convex
        self.prepare_step(point, barrier.linearise(hessian + added))
        try:
            predictor = barrier.direction(0, None, self._forcing * _PREDICTOR_FORCING)
            centring = self._centring(predictor, least)
            corrector = barrier.direction(
                centring * barrier.complementarity, predictor, self._forcing * _CORRECTOR_FORCING
            )
        except LinearSolveError:
            if convex or maxima(self.system.comm, -hessian)[0] <= 0:
                raise
            self._convex = True
            return 0

        safe, bold = self._lengths(corrector)
        length = _TO_BOUNDARY * bold if safe < 1 else 1
        if not point.system.linear:
            cycling = self._careful and self._idle >= _CYCLE
            length = point.damped_step(corrector.dy, corrector.dp, length / 2 if cycling else length)[1]
        barrier.advance(corrector, length, max(centring, 1 - length) * barrier.complementarity)
        self._earlier_violation = point.measures.violation
        self._model_error = 0 if point.system.linear else _model_error(point, self._point, added)
        return length

    def _centring(self, predictor: Direction, least: float) -> float:
        safe, bold = self._lengths(predictor)
        present = self._barrier.complementarity or 1  # It is 0 if there are no bounds.
        mehrotra = min(self._barrier.complementarity_after(predictor, bold)[0] / present, 1) ** 3
        blocked = _LEAST_CENTRING * min((1 - safe) / (1 - _BLOCKED), 1)
        return max(mehrotra, blocked, min(least / present, _MOST_CENTRING))

    def _lengths(self, direction: Direction) -> tuple[float, float]:
        barrier = self._barrier
        safe = barrier.length_to_boundary(direction)
        bold = safe if self._careful else 1
        while (
            bold > safe
            and not barrier.complementarity_after(direction, bold)[1] < _OVERSHOOT * bold * barrier.complementarity
        ):
            bold *= _SHORTENING
        return safe, max(safe, bold)


def _model_error(old: Point, new: Point, added: Array) -> float:
    (d, d_y, _), dy = old.reaction, new.y - old.y
    remainder = np.abs(new.reaction[0] - d - d_y * dy) - NODAL_ROUND_OFF * (np.abs(d) + np.abs(d_y * new.y))
    return totals(new.system.comm, np.abs(new.p) * np.maximum(remainder, 0) + added * dy**2)[0]
