"""A primal-dual interior method for the subproblems on which semismooth Newton steps crawl or cycle.

It is Mehrotra's predictor-corrector. One path serves all the subproblems of a mesh: each outer step lowers the gap by a
fixed factor, and the next goes on from there with its new μ and ρ.
"""

from collections.abc import Callable

import numpy as np

from fdal.discretisation.system import System
from fdal.model.options import STATE_ROUND_OFF, Options
from fdal.runtime.parallel import Array, maxima, totals
from fdal.solvers.events import LARGEST_RHO, Iterate
from fdal.solvers.linear.base import LinearSolveError
from fdal.solvers.linear.blocks import Blocks
from fdal.solvers.linear.selection import LinearSolvers
from fdal.solvers.newton.barrier import Barrier, Direction
from fdal.solvers.newton.subproblem import ROUND_OFF, Point, Stopped, Subproblem, control_errors
from fdal.solvers.newton.unbounded import endless_descent

# The gap at the start of a path, over J: from a guess that solves a nearby problem, and from one that is arbitrary.
WARM_GAP = 0.3
COLD_GAP = 100.0

_OUTER_FALL = 0.01  # Of the gap and the residuals, in one outer step.
_FIRST_RHO = 1e10  # Over the mean multiplier per unit of y. With much more, round-off spoils the coarse grids.
_PENALTY_MARGIN = 1e3  # ρ keeps the shift (μ̄ − μ)/ρ of the state bounds this many times below the mean slack.
_LEAD = 0.03  # The least gap, over the state's misfit to its bounds. A smaller barrier would jam its removal.
_NONLINEAR_LEAD = 0.1  # The same for what the last step's linear model did not foresee.
_RESIDUAL_LEAD = 3e-3  # The same for the relative residuals times J, where the control does not follow p.
_FASTEST_FALL, _SLOWEST_FALL = 1e-3, 0.2  # The range of the share of the gap that this leaves in one step.
_SMALLEST_GAP = 1e-18  # Over J.
_NEAR_THE_END = 1e-4  # The relative gap and residual from which negative curvature counts.
_ACCURACY = 0.05  # Of the answer's residuals, as a share of what the optimality check allows.

_SNAP = 1  # Of `tol`, times its scale: a control that does not follow p is put on a bound that is this near.

_PREDICTOR_FORCING = 0.2  # The relative tolerances of the two linear solves of a step.
_CORRECTOR_FORCING = 0.02
_TO_BOUNDARY = 0.995
_BLOCKED = 2 / 3  # The length below which the predictor counts as blocked.
_LEAST_CENTRING = 0.2  # While it is: a faster fall of the gap only blocks the corrector too.
_MOST_CENTRING = 10  # The gap rises again where the multiplier outgrows it.
_OVERSHOOT = 0.03  # The share of the gap that may lie on nodes which a step would take through their bounds.
_SHORTENING = 0.8

_PATIENCE = 12  # Steps without progress before the path is taken up again from a wider gap, with careful steps.
_CYCLE = 3  # Careful steps without progress, after which those for a nonlinear PDE are halved.
_CAREFUL_FORCING, _LEAST_FORCING = 0.01, 1e-6  # A factor on the tolerances above for each such return, and for all.
_CAREFUL_ACCURACY = 0.5  # Round-off may be what stopped the progress.


class CentralPath:
    """The interior method on one mesh. `prepare` counts a step at a point, and hands its blocks to `linear`."""

    def __init__(
        self,
        system: System,
        start: Iterate,
        linear: LinearSolvers,
        prepare: Callable[[Point, Blocks], None],
    ) -> None:
        self._comm, self._prepare = system.comm, prepare
        self._barrier = Barrier(system, linear)
        self._careful = self._convex = False
        self._forcing = 1.0  # A factor on the tolerances of the linear solves.
        self._last_outer: tuple[float, float] | None = None  # The violation before it, and its change of μ.
        point = Point(
            Subproblem(system, start.mu, start.rho),
            start.y,
            start.p,
            start.u,
            start.mu,
            start.budget_multiplier,
            provisional=True,
        )
        self._warm = start.u is not None
        self._enter(point, start.gap or (WARM_GAP if self._warm else COLD_GAP))

    @property
    def point(self) -> Point:
        return self._barrier.point

    @property
    def relative_gap(self) -> float:
        return max(self._barrier.gap / self._barrier.cost_scale(self.point), _SMALLEST_GAP)

    def _enter(self, point: Point, relative_gap: float) -> None:
        self._barrier.enter(point, relative_gap)
        self._unforeseen, self._earlier_violation = 0.0, point.measures.violation
        self._records, self._idle = np.full(2, np.inf), 0

    def follow(self, mu: Array, rho: float, options: Options) -> Point:
        """One outer step, with ρ or a larger one. Returns the answer, or else a provisional point."""
        barrier, self._options = self._barrier, options
        barrier.arrive(Subproblem(self.point.system, mu, self._penalty(rho)), self.point.y, self.point.p)
        goal, first_violation, residual_share = _OUTER_FALL * barrier.gap, self.point.measures.violation, 1.0
        while not (answer := self._answer()):
            misfit = self._misfit()
            least_gap = max(_LEAD * misfit, _SMALLEST_GAP * self.point.measures.cost)
            goal_met = max(barrier.gap, 2 * self._unforeseen) <= max(goal, 2 * least_gap)
            # Where only the barrier is left to remove, a new μ would move the bounds by more than their slacks.
            last_stretch = not misfit and self.relative_gap < _OUTER_FALL * self._options.tol
            if goal_met and residual_share < _OUTER_FALL and not last_stretch:
                self._last_outer = first_violation, maxima(self._comm, np.abs(self.point.mu_bar - mu))[0]
                return self.point
            unfinished = max(_NONLINEAR_LEAD * self._unforeseen, self._gap_that_holds_the_control())
            residual_share *= 1 - self._step(max(least_gap, min(unfinished, barrier.gap)))
            self._watch()
            if ending := endless_descent(self.point):
                raise Stopped(*ending, self.point)
        return answer

    def _answer(self) -> Point | None:
        """The present point without its barrier, if that solves the problem."""
        options = self._options
        if self.relative_gap > max(_NEAR_THE_END, options.tol):
            return None
        answer = self._barrier.purified(self.point.measures.tolerance(options), _SNAP * options.tol)
        tolerance = (_CAREFUL_ACCURACY if self._careful else _ACCURACY) * options.tol
        accurate = answer.means.relative_to(answer.lasting_scales) <= tolerance
        if accurate and not answer.system.control.is_explicit:
            accurate = (
                max(control_errors(answer.system, answer.y, answer.u, answer.p, answer.budget_multiplier)) <= tolerance
            )
        return answer if accurate and answer.measures.suffice(options) and answer.is_settled(options) else None

    def _misfit(self) -> float:
        """What it is worth in J to put the state on its bounds, or 0 if it is near enough to them.

        It is off them by the penalty's shift, and by any violation that has outlasted a step: each inexact solve leaves
        a little of its own. Careful steps allow for a multiplier that has yet to grow where the violation is.
        """
        point, system, measures = self.point, self.point.system, self.point.measures
        weights = system.constrained * np.abs(point.mu_bar)
        shifts = np.abs(point.mu_bar - point.subproblem.mu) / point.subproblem.rho
        shifted, violated = totals(self._comm, weights * shifts, weights * np.abs(system.overshoot(point.y)))
        harmless = measures.harmless_violation(self._options) * measures.multiplier_mass
        lasting = min(measures.violation, self._earlier_violation) * measures.multiplier_mass
        violated = lasting if self._careful else min(violated, lasting)
        return max(shifted * (shifted > harmless), violated * (lasting > harmless))

    def _gap_that_holds_the_control(self) -> float:
        """Where u does not follow p, only the barrier keeps the matrix well posed, so it must outlast the residuals.

        A gap that is small enough waits for them altogether. Each fall moves multipliers that are nearly tied, and the
        inexact solve for that move leaves as large a residual again.
        """
        point, gap = self.point, self._barrier.gap
        if point.system.control.is_explicit:
            return 0
        residual = point.means.relative_to(point.lasting_scales) * self._barrier.cost_scale(point)
        slowest = 1 if self.relative_gap < _OUTER_FALL * self._options.tol else _SLOWEST_FALL
        return min(max(_RESIDUAL_LEAD * residual, _FASTEST_FALL * gap), slowest * gap)

    def _penalty(self, rho: float) -> float:
        """ρ, raised until the penalty does not hold the path back. It still caps the Newton matrix's entries.

        While the violation stalls, the multiplier grows with ρ, and the path can follow no more than Algorithm 1's θ.
        """
        point, measures = self.point, self.point.measures
        if not measures.multiplier_mass:
            return rho
        round_off = STATE_ROUND_OFF * measures.size  # No smaller shift of a bound has any effect.
        if not self._last_outer:
            (largest,) = maxima(self._comm, np.abs(point.mu_bar))
            stalled = rho * measures.violation > largest
            # A cold start has an inflated multiplier and a constant state, whose ratio says nothing.
            scales = point.system.scales
            steepness = scales.layer * point.scales.adjoint / measures.spread if self._warm else scales.penalty
            needed = min(_FIRST_RHO * steepness, largest / round_off)
        else:
            violation, change = self._last_outer
            slack = self._barrier.gap / measures.multiplier_mass
            stalled = measures.violation > max(violation / 2, slack)
            needed = min(change / ((slack + measures.violation) / _PENALTY_MARGIN + round_off), rho / _OUTER_FALL)
        return rho if stalled else min(max(rho, needed), LARGEST_RHO)

    def _watch(self) -> None:
        """Go back to a wider gap, with careful steps, if neither the gap nor the residuals halve any more."""
        present = np.array([self._barrier.gap, self.point.error])
        halved = present < self._records / 2
        self._idle = 0 if halved.any() else self._idle + 1
        self._records = np.where(halved, present, self._records)
        if self._idle > _PATIENCE:
            self._careful, self._forcing = True, max(_CAREFUL_FORCING * self._forcing, _LEAST_FORCING)
            self._enter(self.point, min(self.relative_gap / _OUTER_FALL**2, COLD_GAP))

    def _step(self, least_gap: float) -> float:
        """One predictor-corrector step, which aims at no less than this gap. Returns its length."""
        barrier, point = self._barrier, self.point
        hessian = point.hessian()
        convex = self._convex or max(self.relative_gap, point.error) > _NEAR_THE_END
        dropped = 2 * np.maximum(-hessian, 0) * convex  # With |H| the step descends, and stays of a sensible size.
        self._prepare(point, barrier.linearise(hessian + dropped))
        try:
            predictor = barrier.direction(0, None, self._forcing * _PREDICTOR_FORCING)
            centring = self._centring(predictor, least_gap)
            corrector = barrier.direction(centring * barrier.gap, predictor, self._forcing * _CORRECTOR_FORCING)
        except LinearSolveError:
            if convex or maxima(self._comm, -hessian)[0] <= 0:
                raise
            self._convex = True
            return 0

        safe, bold = self._lengths(corrector)
        length = _TO_BOUNDARY * bold if safe < 1 else 1
        if not point.system.linear:
            cycling = self._careful and self._idle >= _CYCLE
            length = point.advance(corrector.dy, corrector.dp, length / 2 if cycling else length)[1]
        barrier.advance(corrector, length, max(centring, 1 - length) * barrier.gap)
        self._earlier_violation = point.measures.violation
        self._unforeseen = 0 if point.system.linear else _unforeseen(point, self.point, dropped)
        return length

    def _centring(self, predictor: Direction, least_gap: float) -> float:
        """The share of the gap that the corrector aims at."""
        safe, bold = self._lengths(predictor)
        gap = self._barrier.gap or 1  # It is 0 if there are no bounds.
        mehrotra = min(self._barrier.foresee(predictor, bold)[0] / gap, 1) ** 3
        blocked = _LEAST_CENTRING * min((1 - safe) / (1 - _BLOCKED), 1)
        return max(mehrotra, blocked, min(least_gap / gap, _MOST_CENTRING))

    def _lengths(self, direction: Direction) -> tuple[float, float]:
        """The longest step that takes no node through a bound, and the longest that takes only unimportant ones.

        On a fine mesh some node always blocks the first. `Barrier.advance` stops such nodes short on their own.
        """
        barrier = self._barrier
        safe = barrier.safe_length(direction)
        bold = safe if self._careful else 1
        while bold > safe and not barrier.foresee(direction, bold)[1] < _OVERSHOOT * bold * barrier.gap:
            bold *= _SHORTENING
        return safe, max(safe, bold)


def _unforeseen(old: Point, new: Point, dropped: Array) -> float:
    """By how much a step changed J beyond what its linear model, without the `dropped` curvature, foretold."""
    (d, d_y, _), dy = old.reaction, new.y - old.y
    strays = np.abs(new.reaction[0] - d - d_y * dy) - ROUND_OFF * (np.abs(d) + np.abs(d_y * new.y))
    return totals(new.system.comm, np.abs(new.p) * np.maximum(strays, 0) + dropped * dy**2)[0]
