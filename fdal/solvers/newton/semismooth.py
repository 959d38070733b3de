"""Algorithm 2: the semismooth Newton method for a subproblem, and when to leave it for the interior method."""

from dataclasses import replace

import numpy as np

from fdal.discretisation.system import System
from fdal.model.options import STATE_ROUND_OFF, Options
from fdal.runtime.parallel import Array, anywhere, totals
from fdal.solvers.events import Iterate, Listener
from fdal.solvers.linear.base import LinearSolveError
from fdal.solvers.linear.blocks import Blocks
from fdal.solvers.linear.selection import LinearSolvers
from fdal.solvers.newton.interior import CentralPath
from fdal.solvers.newton.subproblem import Point, Stopped, Subproblem

_FORCING = 1e-2  # The relative tolerance of a linear solve, unless less will finish the subproblem.
_LOOSEST, _TIGHTEST = 0.1, 1e-8  # The range of that tolerance.
_FINISHING = 0.3  # A solve that may finish the subproblem aims at this share of its tolerance, to be sure that it does.
_FORETOLD = 1.2  # A step whose residual is within this factor of the linear model's was foretold by it.
_ACCURACY = 0.01  # Of the last subproblem, as a share of `tol`, which leaves room for the optimality check.
_MULTIPLIER_SHARE = 0.5  # An earlier subproblem is solved to this share of the change that it makes to μ.
_TIGHTENING = 0.03  # Of `tol`, each time that the optimality check rejects an answer.
_RECORD = 0.9  # A residual or a step must fall below this share of the least so far to count as progress.
_PATIENCE = 4  # Full steps without progress before the interior method takes over.
_GROWTH = 1.2  # A violation that grows by this factor is not round-off.
_MOST_FULL_STEPS = 12  # In one subproblem. Beyond that the active sets crawl, and the interior method is faster.
_MOST_WARM_STEPS = 20  # In all the subproblems of a mesh that started from a coarser one's answer.
_USUAL_STEPS = 4  # In one subproblem. Many of these, while ρ catches up with small cells, are no crawling.


class Progress:
    """Watches full steps. They may raise the residual on their way, so a record in either measure counts."""

    def __init__(self, start: Point, endless: bool) -> None:
        self._scales, self._endless = start.scales, endless
        self._records = np.array([start.error, np.inf])
        self._idle = self._steps = 0

    def note(self, old: Point, new: Point) -> None:
        system = new.system
        in_y = system.scales.cost_unit * (new.y - old.y) ** 2
        in_p = (new.p - old.p) ** 2 * system.control.mean_gain**2 / system.control.curvature
        (step,) = totals(system.comm, system.mass * (in_y + in_p))
        measures = np.array([new.norms.relative_to(self._scales), np.sqrt(step)])
        self._idle = 0 if (measures < _RECORD * self._records).any() else self._idle + 1
        self._records = np.minimum(self._records, measures)
        self._steps += 1

    @property
    def stalled(self) -> bool:
        return not self._endless and (self._idle >= _PATIENCE or self._steps >= _MOST_FULL_STEPS)


class Newton:
    """Solves the subproblems of one level. `steps` counts the linear systems of all of them."""

    def __init__(self, system: System, linear: LinearSolvers, options: Options, listener: Listener) -> None:
        self.system, self.linear, self._given_settings = system, linear, options
        self._listener = listener
        self.steps = self._limit = 0
        self.begin()

    def begin(self) -> None:
        """Forget the subproblems so far."""
        self.options = self._given_settings
        self._path: CentralPath | None = None
        self._last = (np.inf, np.inf)  # ρ and the violation.
        self._strict = False

    def tighten(self) -> bool:
        """Go on with a tighter tolerance, unless that would be lost in round-off."""
        if self.options.tol < STATE_ROUND_OFF:
            return False
        self.options = replace(self.options, tol=_TIGHTENING * self.options.tol)
        return True

    @property
    def gap(self) -> float | None:
        """The interior method's duality gap over J, once that method has taken over."""
        return self._path.relative_gap if self._path else None

    @np.errstate(all="ignore")  # Overflow shows as an infinite error or a failed solve.
    def solve(self, start: Iterate) -> Point:
        """The subproblem with this μ and ρ, by full steps, which are fastest, until they fail once."""
        self._limit = self.steps + self.options.max_newton
        if not self._path:
            crawling = start.warm and self.steps >= max(_MOST_WARM_STEPS, _USUAL_STEPS * start.steps)
            if self.options.paper or (self.system.control.is_explicit and not (start.gap or crawling)):
                point, failure = self.full_steps(Point(Subproblem(self.system, start.mu, start.rho), start.y, start.p))
                if not (failure or self._meets_a_new_bound(start, point)):
                    self._note(point)
                    return point
                if failure and self.options.paper:
                    raise Stopped("newton_failed", failure, point)
            if at_rest := self._at_rest(start):
                return at_rest
            self.linear.strengthen()
            self._path = CentralPath(self.system, start, self.linear, self._prepare)
        try:
            return self._path.follow(start.mu, start.rho, self.options)
        except LinearSolveError as error:
            raise Stopped("newton_failed", str(error), self._path.point) from error

    def _at_rest(self, start: Iterate) -> Point | None:
        """The start, if nothing moves it. Such a problem has no size of its own for a barrier to go by."""
        system, control = self.system, self.system.control
        if anywhere(system.comm, start.p) or anywhere(system.comm, start.mu):
            return None
        point = Point(Subproblem(system, start.mu, start.rho), start.y, start.p)
        is_optimal = not (point.error or point.measures.violation or control.first_order_gap(point.u, point.p, 0, 1.0))
        return point if is_optimal and (control.budget is None or control.total(point.u) <= control.budget) else None

    def _meets_a_new_bound(self, start: Iterate, point: Point) -> bool:
        """With a control on part of the domain, full steps were only worth trying while no state bound was active."""
        if not (start.warm and self.system.has_partial_control) or point.measures.suffice(self.options):
            return False
        return point.measures.multiplier_mass > 0 and not (start.steps or anywhere(self.system.comm, start.mu))

    def _note(self, point: Point) -> None:
        """A violation that grows with ρ shows that loose solves hide a cycle of the full steps."""
        (rho, violation), self._last = self._last, (point.subproblem.rho, point.measures.violation)
        self._strict |= self._last[0] > rho and self._last[1] > _GROWTH * violation

    def full_steps(self, point: Point) -> tuple[Point, str | None]:
        """The last point, and why it is no solution if it is none."""
        progress, forcing, ceiling = Progress(point, self.options.paper), _FORCING, _LOOSEST
        while (lack := self.error_over_tolerance(point)) > 1:
            if progress.stalled:
                return point, "the full steps stalled"
            rtol = min(max(forcing, _FINISHING / lack), ceiling)
            try:
                dy, dp = self.step(point, point.blocks(), -point.state_residual, -point.adjoint_residual, rtol)
            except LinearSolveError as error:
                return point, str(error)
            old = point
            point = Point(old.subproblem, old.y + dy, old.p + dp) if self.options.paper else old.advance(dy, dp)[0]
            if not np.isfinite(point.error):
                return old, "a full step overflowed"
            progress.note(old, point)
            # After Eisenstat and Walker: where the linear model proved right, a tighter solve is not wasted.
            reached = point.norms.relative_to(old.scales)
            forcing = _FORCING**2 if reached < _FORETOLD * rtol * old.error else _FORCING
            # A few newly active nodes can raise the residual ρ-fold. The next solve must get back to where it was.
            ceiling = max(_LOOSEST / max(reached / old.error, 1), _TIGHTEST)
            del old, dy, dp
        return point, None

    def error_over_tolerance(self, point: Point) -> float:
        """The residual over its tolerance.

        The paper's test is absolute. The default is relative, and is loose while μ is still far from its limit: it
        asks for half of the change that this subproblem makes to μ.
        """
        system, options = self.system, self.options
        if options.paper:
            return max(point.norms) * np.sqrt(system.volume) / options.tol
        tolerance = _ACCURACY * options.tol
        if tolerance < point.error < np.inf and not self._strict and not point.measures.suffice(options):
            (change,) = totals(system.comm, system.constrained * np.abs(point.mu_bar - point.subproblem.mu))
            relative_change = change / system.volume / point.scales.adjoint
            tolerance = max(tolerance, min(_MULTIPLIER_SHARE * relative_change, _LOOSEST))
        if point.error <= tolerance and point.measures.suffice(options) and not point.is_settled(options):
            return np.inf
        return point.error / tolerance

    def step(self, point: Point, blocks: Blocks, state: Array, adjoint: Array, rtol: float) -> tuple[Array, Array]:
        """One linear system at `point`."""
        self._prepare(point, blocks, balanced=False)
        return self.linear.solve(state, adjoint, rtol)

    def _prepare(self, point: Point, blocks: Blocks, balanced: bool = True) -> None:
        if self._listener.interrupted():
            raise Stopped("interrupted", "stopped before the end", point)
        if self.steps >= self._limit:
            reason = f"a subproblem was not solved within the limit of {self.options.max_newton} Newton steps"
            raise Stopped("newton_failed", reason, point)
        self.steps += 1
        self.linear.prepare(blocks, point.adjoint_weight, balanced)
