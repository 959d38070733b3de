"""A primal-dual interior method for the subproblems: Mehrotra's predictor-corrector.

One central path serves all the subproblems of a mesh. Each outer step lowers the complementarity ∫ slack · dual a
hundredfold, or to a floor that the violation sets. The next goes on from there with its new μ and ρ.
"""

from dataclasses import replace

import numpy as np

from fdal.discretisation.scales import STATE_ROUND_OFF
from fdal.runtime.parallel import Array, anywhere, maxima, totals
from fdal.solvers.events import LARGEST_RHO, Iterate
from fdal.solvers.linear.base import LinearSolveError
from fdal.solvers.newton.barrier import Barrier
from fdal.solvers.newton.corners import CornerWatch
from fdal.solvers.newton.crossover import crossover
from fdal.solvers.newton.measures import control_errors
from fdal.solvers.newton.method import Method, Stopped
from fdal.solvers.newton.predictor_corrector import FOR_FACTORS, FOR_MULTIGRID, predict_and_correct
from fdal.solvers.newton.subproblem import Point, Subproblem
from fdal.solvers.newton.unbounded import endless_descent

# The first complementarity over J: from the answer to a nearby problem, and from an arbitrary start.
WARM_BARRIER = 0.3
COLD_BARRIER = 100.0

_OUTER_FALL = 0.01  # Of the complementarity and the residuals, in one outer step.
_SMALLEST_BARRIER = 1e-18  # The least complementarity, over J.
# Below this relative complementarity, crossover is tried. If the residual is below it too, the Hessian is exact.
# See test_heuristic[exact-hessian].
_NEAR_THE_END = 1e-4
_ACCURACY = 0.05  # Of the answer's residuals, as a share of what the optimality check allows.
_ACCURACY_AFTER_RESTART = 0.5  # Round-off may be what stopped the progress. See test_a_wrong_control_is_rejected.

_FIRST_RHO = 1e10  # Over the mean multiplier per unit of y. With much more, round-off spoils the coarse grids.
_PENALTY_MARGIN = 1e3  # ρ keeps the shift (μ̄ − μ)/ρ of the state bounds this many times below the mean slack.

# The complementarity must not fall much faster than the infeasibility, or the iterates jam against their bounds.
_VIOLATION_FLOOR = 0.03  # Its least share of `_cost_of_violation`. See test_heuristic[violation-floor].
_RESIDUAL_FLOOR = 3e-3  # Its least share of J times the relative residual. See test_heuristic[residual-floor].
_FASTEST_FALL, _SLOWEST_FALL = 1e-3, 0.2  # The residual's floor stays between these shares of its present value.

_PATIENCE = 12  # A restart follows more than this many steps without progress.
_TIGHTENING, _TIGHTEST = 0.01, 1e-6  # Factors on the linear solves' tolerances: for each restart, and for all together.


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
        """μ becomes μ̄ after every outer step, whether or not R has fallen."""
        barrier = self._relative_complementarity if self._started else None
        return replace(super().moved(iterate, point), mu=point.mu_bar, barrier=barrier)

    def penalty_helps(self, point: Point) -> bool:
        """Under the barrier R can be large without any violation, and no ρ lowers that."""
        return not point.measures.under_barrier or point.measures.complementarity < 0

    def _solve(self, iterate: Iterate) -> Point:
        if not self._started:
            if answer := self._already_optimal(iterate):
                return answer
            self._start(iterate)
        try:
            return self._follow_path(iterate.mu, iterate.rho)
        except (LinearSolveError, np.linalg.LinAlgError) as error:
            raise Stopped("newton_failed", str(error), self._point) from error

    def _already_optimal(self, start: Iterate) -> Point | None:
        """The start, if it is optimal with p = μ = 0. Such a problem has no scale for a barrier to go by.

        See test_heuristic[already-optimal].
        """
        system, control = self.system, self.system.control
        if anywhere(system.comm, start.p) or anywhere(system.comm, start.mu):
            return None
        point = Point(Subproblem(system, start.mu, start.rho), start.y, start.p)
        is_solved = not (point.error or point.measures.violation or point.measures.complementarity)
        is_feasible = is_solved and control.unspent(point.u) >= 0
        return point if is_feasible and not control.first_order_gap(point.u, point.p, 0, 1.0) else None

    def _start(self, start: Iterate) -> None:
        self._barrier, self._started = Barrier(self.system, self.linear), True
        self._forcing = 1.0  # A factor on the tolerances of the linear solves.
        self._accuracy, self._corners = _ACCURACY, CornerWatch()
        self._last_outer: tuple[float, float] | None = None  # The violation before that step, and max |μ̄ − μ| after it.
        self._warm = start.u is not None
        subproblem = Subproblem(self.system, start.mu, start.rho)
        point = Point(
            subproblem, start.y, start.p, start.u, start.mu, start.budget_multiplier, start.nu, under_barrier=True
        )
        self._enter(point, start.barrier or COLD_BARRIER)

    @property
    def _point(self) -> Point:
        return self._barrier.point

    @property
    def _relative_complementarity(self) -> float:
        return max(self._barrier.complementarity / self._barrier.cost_scale(self._point), _SMALLEST_BARRIER)

    def _enter(self, point: Point, relative_complementarity: float) -> None:
        self._barrier.start(point, relative_complementarity)
        self._least_so_far, self._idle = np.full(2, np.inf), 0

    def _follow_path(self, mu: Array, rho: float) -> Point:
        """One outer step, with ρ or a larger one. Returns the answer, or else a point under the barrier."""
        barrier = self._barrier
        barrier.evaluate(Subproblem(self.system, mu, self._penalty(rho)), self._point.y, self._point.p)
        goal, first_violation = _OUTER_FALL * barrier.complementarity, self._point.measures.violation
        residual_share = 1.0  # Of the first residuals. A step of length t leaves 1 − t of them.
        while not (answer := self._answer()):
            floor = max(_VIOLATION_FLOOR * self._cost_of_violation(), _SMALLEST_BARRIER * self._point.measures.cost)
            if barrier.complementarity <= max(goal, 2 * floor) and residual_share < _OUTER_FALL:
                self._last_outer = first_violation, maxima(self.system.comm, np.abs(self._point.mu_bar - mu))[0]
                return self._point
            residual_share *= 1 - self._step(max(floor, self._floor_for_residuals(), self._floor_for_extremes()))
            self._restart_if_stalled()
            if ending := endless_descent(self._point):
                raise Stopped(*ending, self._point)
        return answer

    def _answer(self) -> Point | None:
        """The present point after crossover, if that solves the problem."""
        test, tolerance = self.test, self._accuracy * self.test.tol
        if self._relative_complementarity > max(_NEAR_THE_END, test.tol):
            return None
        answer = crossover(self._barrier, test)
        accurate = answer.means.relative_to(answer.floored_scales) <= tolerance
        if accurate and not self.system.control.is_explicit:
            errors = control_errors(answer.system, answer.y, answer.u, answer.p, answer.budget_multiplier)
            accurate = max(errors) <= tolerance
        return answer if accurate and test.is_met(answer.measures) and test.cost_is_accurate(answer) else None

    def _cost_of_violation(self) -> float:
        """The change of J, to first order, from putting y on its bounds. It is 0 if y is near enough to them.

        It is the larger of ∫ |μ̄| |μ̄ − μ|/ρ, since the penalty shifts the bounds by (μ̄ − μ)/ρ, and ∫ |μ̄| (y − ψ)₊.
        """
        point, system, measures = self._point, self.system, self._point.measures
        weights = system.constrained * np.abs(point.mu_bar)
        shifts = np.abs(point.mu_bar - point.subproblem.mu) / point.subproblem.rho
        shifted, violated = totals(system.comm, weights * shifts, weights * np.abs(system.overshoot(point.y)))
        harmless = self.test.harmless_violation(measures)
        is_shifted, is_violated = shifted > harmless * measures.multiplier_mass, measures.violation > harmless
        return max(shifted * is_shifted, violated * is_violated)

    def _floor_for_residuals(self) -> float:
        """Without a formula for u, only the barrier keeps the Newton matrix regular, so it must outlast the residuals.

        A negligible barrier does not fall at all until they have. Each fall moves multipliers that are nearly tied, and
        the inexact solve for that move leaves as large a residual again. See test_heuristic[wait-for-residuals].
        """
        point, present = self._point, self._barrier.complementarity
        if self.system.control.is_explicit:
            return 0
        residual = point.means.relative_to(point.floored_scales) * self._barrier.cost_scale(point)
        is_negligible = self._relative_complementarity < _OUTER_FALL * self.test.tol
        slowest = 1 if is_negligible else _SLOWEST_FALL
        return min(max(_RESIDUAL_FLOOR * residual, _FASTEST_FALL * present), slowest * present)

    def _floor_for_extremes(self) -> float:
        """|p · r|, the worth in J of the state equation's residual, if J has a peak or a spread.

        A field then flattens y on a plateau, at whose rim many controls stop short of their bounds and leave such a
        residual. Under a smaller barrier the steps would jam. See test_heuristic[worth-of-the-residual].
        """
        point = self._point
        return abs(totals(self.system.comm, point.p * point.state_residual)[0]) if self.system.extremes else 0

    def _penalty(self, rho: float) -> float:
        """ρ, raised so far that the penalty's shift of the bounds does not hold the path back.

        While the violation stalls, μ̄ grows with ρ, and the path can follow no faster growth than Algorithm 1's θ.
        See test_heuristic[first-stall] and test_heuristic[later-stall].
        """
        if not self._point.measures.multiplier_mass:
            return rho
        needed, stalled = self._later_penalty(rho, *self._last_outer) if self._last_outer else self._first_penalty(rho)
        return rho if stalled else min(max(rho, needed), LARGEST_RHO)

    def _first_penalty(self, rho: float) -> tuple[float, bool]:
        """The ρ that is needed, and whether the violation has stalled. See test_heuristic[first-rho]."""
        point, measures, scales = self._point, self._point.measures, self.system.scales
        (largest_mu,) = maxima(self.system.comm, np.abs(point.mu_bar))
        # A cold start has a constant y, so the data must give μ per unit of y. See test_heuristic[cold-rho].
        mu_per_y = scales.layer * point.scales.adjoint / measures.spread if self._warm else scales.penalty
        useful = largest_mu / (STATE_ROUND_OFF * measures.size)  # Beyond this, round-off hides the shift.
        return min(_FIRST_RHO * mu_per_y, useful), rho * measures.violation > largest_mu

    def _later_penalty(self, rho: float, last_violation: float, change_of_mu: float) -> tuple[float, bool]:
        """The same after an outer step. See test_heuristic[later-rho]."""
        measures = self._point.measures
        mean_slack = self._barrier.complementarity / measures.multiplier_mass
        allowed_shift = (mean_slack + measures.violation) / _PENALTY_MARGIN + STATE_ROUND_OFF * measures.size
        stalled = measures.violation > max(last_violation / 2, mean_slack)
        return min(change_of_mu / allowed_shift, rho / _OUTER_FALL), stalled

    def _restart_if_stalled(self) -> None:
        """If neither the complementarity nor the residual halves any more, restart with 10⁴ times the complementarity.

        The linear solves are then tighter. See test_heuristic[restart] and test_heuristic[tighter-after-a-restart].
        """
        present = np.array([self._barrier.complementarity, self._point.error])
        halved = present < self._least_so_far / 2
        self._idle = 0 if halved.any() else self._idle + 1
        self._least_so_far = np.where(halved, present, self._least_so_far)
        if self._idle > _PATIENCE:
            self._forcing, self._accuracy = max(_TIGHTENING * self._forcing, _TIGHTEST), _ACCURACY_AFTER_RESTART
            self._enter(self._point, min(self._relative_complementarity / _OUTER_FALL**2, COLD_BARRIER))

    def _step(self, floor: float) -> float:
        """One predictor-corrector step, which aims at no less than this complementarity. Returns its length."""
        barrier, point, hessian = self._barrier, self._point, self._point.hessian()
        if is_early := max(self._relative_complementarity, point.error) > _NEAR_THE_END:
            hessian = np.abs(hessian)  # So that the step descends. See test_heuristic[convexified-hessian].
        self.linear.reconsider()
        pace = FOR_FACTORS if self.linear.has_dear_factors else FOR_MULTIGRID
        blocks = barrier.linearise(hessian, pace.damping)
        self.prepare_step(point, blocks, point.system.mixed_curvature(point.p, is_early))
        corrector, centring, length = predict_and_correct(barrier, self.linear, pace, floor, self._forcing)
        if not self.system.is_linear:  # See test_heuristic[damped-interior-step].
            _, length = point.damped_step(corrector.dy, corrector.dp, length, barrier.control_step(corrector))
            length = self._corners.shortened(point, corrector.dy, length)
        barrier.advance(corrector, length, max(centring, 1 - length) * barrier.complementarity)
        return length
