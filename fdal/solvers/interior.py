"""A primal-dual interior method for the subproblems on which semismooth Newton steps crawl or cycle.

It is Mehrotra's predictor-corrector, with both kinds of bound under one barrier. One path serves all the subproblems of
a mesh: each outer step lowers the barrier by a fixed factor, and the next goes on from there with its new μ and ρ.
"""

from collections.abc import Callable
from typing import NamedTuple

import numpy as np

from fdal import sparse
from fdal.discretisation.sampling import HUGE
from fdal.discretisation.system import System
from fdal.parallel import Array, maxima, totals
from fdal.settings import STATE_ROUND_OFF, Settings
from fdal.solvers.barrier import Move, Piece
from fdal.solvers.events import LARGEST_RHO, Iterate
from fdal.solvers.linear import LinearSolveError, row_sizes
from fdal.solvers.selection import Solvers
from fdal.solvers.subproblem import ROUND_OFF, Blocks, Point, Subproblem

# The gap at the start of a path, over J: from a guess that solves a nearby problem, and from one that is arbitrary.
WARM_GAP = 0.3
COLD_GAP = 100.0

_OUTER_FALL = 0.01  # Of the gap and the residuals, in one outer step.
_PENALTY_MARGIN = 1e7  # ρ keeps the shift (μ̄ − μ)/ρ of the state bounds this many times below the mean slack.
_LEAD = 0.03  # The least gap, over what a lasting violation is worth. A smaller barrier would jam its removal.
_SMALLEST_GAP = 1e-18  # Over J.
_NEAR_THE_END = 1e-4  # The gap over J from which negative curvature counts, and the answer is looked for.
_ACCURACY = 0.05  # Of the answer's residuals, as a share of what the optimality check allows.

_PREDICTOR_FORCING = 0.2  # The relative tolerances of the two linear solves of a step.
_CORRECTOR_FORCING = 0.02
_TO_BOUNDARY = 0.995
_LEAST_CENTRING = 0.2  # While the predictor is blocked: a faster fall of the barrier only blocks the corrector too.
_MOST_CENTRING = 10  # The barrier rises again where the multiplier outgrows it.
_OVERSHOOT = 0.03  # The share of the gap that may lie on nodes which a step would take through their bounds.
_SHORTENING = 0.8

_PATIENCE = 12  # Steps without progress before the path is taken up again from a wider gap, with careful steps.
_CAREFUL_FORCING = 0.01  # A factor on the tolerances above.
_CAREFUL_ACCURACY = 0.5  # Round-off may be what stopped the progress.


class Direction(NamedTuple):
    dy: Array
    dp: Array
    moves: list[Move]  # One for each piece.


class CentralPath:
    """The interior method on one mesh. `prepare` counts a step at a point, and hands its blocks to `linear`."""

    def __init__(
        self,
        system: System,
        start: Iterate,
        linear: Solvers,
        settings: Settings,
        prepare: Callable[[Point, Blocks], None],
    ) -> None:
        self._system = system
        self._linear, self._settings, self._prepare = linear, settings, prepare
        movable = system.controlled * system.movable
        self._controls = [(slope, Piece(system.comm, movable, *bounds)) for slope, *bounds in system.control_pieces]
        self._multipliers = []
        for bound, signs in zip(system.state_bounds, [(-HUGE, 0), (0, HUGE)], strict=True):
            piece = Piece(system.comm, system.constrained * (np.abs(bound) < HUGE), *signs)
            if piece.volume:
                self._multipliers.append((piece.on_nodes(bound), piece))
        self._pieces = [piece for _, piece in self._controls + self._multipliers]
        self._sides = sum(piece.sides for piece in self._pieces) or 1
        self._careful = self._convex = False
        self._last_outer: tuple[float, float] | None = None  # The violation before it, and its change of μ.
        point = Point(Subproblem(system, start.mu, start.rho), start.y, start.p, start.u, start.mu)
        self._enter(point, start.gap or (COLD_GAP if start.u is None else WARM_GAP))

    @property
    def relative_gap(self) -> float:
        return max(self._gap / self._cost_scale(self.point), _SMALLEST_GAP)

    def _cost_scale(self, point: Point) -> float:
        """J, with what it may yet cost to remove the violation, and with a floor for a target that is reached."""
        system, measures = self._system, point.measures
        observed, controlled = totals(system.comm, system.observed, system.controlled)
        push = self._push(measures.violation)
        distance = measures.violation + 1e-3 * measures.spread
        removal = observed * distance**2 + controlled * system.alpha * push**2 + measures.mass * measures.violation
        return measures.cost + removal or 1

    def _push(self, change: float) -> float:
        """About the control that changes y by so much."""
        system = self._system
        return change * system.stiffness_scale * system.volume / totals(system.comm, system.controlled)[0]

    def _enter(self, point: Point, relative_gap: float) -> None:
        """Start on the central path near `point`."""
        system, measures = self._system, point.measures
        scale = self._cost_scale(point)
        barrier, share = relative_gap * scale / self._sides, max(relative_gap, 1) * scale / self._sides
        miss, observed, effort, controlled = totals(
            system.comm,
            system.observed * (point.y - system.target) ** 2,
            system.observed,
            system.controlled * point.u**2,
            system.controlled,
        )
        y_size = max(measures.spread, measures.violation, (relative_gap > 1) * np.sqrt(miss / observed)) or 1
        u_size = np.sqrt(effort / controlled)
        if relative_gap > 1 or not u_size:
            u_size += self._push(y_size) + point.scales.state * system.volume / controlled

        for slope, piece in self._controls:
            u = np.clip(point.u[piece.nodes], piece.lower, piece.upper)
            gradient = system.alpha * (u - piece.on_nodes(system.control_target)) + point.p[piece.nodes] + slope
            piece.place(u, gradient, max(share * piece.density / u_size**2, system.alpha), barrier)
        for bound, piece in self._multipliers:
            mu = np.clip(point.mu_bar[piece.nodes], piece.lower, piece.upper)
            piece.focus(mu)
            piece.place(mu, bound - point.y[piece.nodes], y_size**2 * piece.volume / share, barrier)
        self._nonlinearity = 0.0  # The barrier must not fall far below this.
        self._earlier_violation = measures.violation
        self._records, self._idle = np.full(2, np.inf), 0
        self._arrive(point.subproblem, point.y, point.p)

    def _arrive(self, subproblem: Subproblem, y: Array, p: Array) -> None:
        parts, mu = self._system.control_parts(p)[0], np.zeros(len(y))
        for part, (_, piece) in zip(parts, self._controls, strict=True):
            part[piece.nodes] = piece.value
        for _, piece in self._multipliers:
            mu[piece.nodes] += piece.value
        self.point = Point(subproblem, y, p, sum(parts[1:], parts[0]), mu)
        (self._gap,) = totals(self._system.comm, [piece.gap for piece in self._pieces])

    def follow(self, mu: Array, rho: float) -> Point:
        """One outer step, with ρ or a larger one. Returns the answer, or else a provisional point."""
        self._arrive(Subproblem(self._system, mu, self._penalty(rho)), self.point.y, self.point.p)
        goal, first_violation, residual_share = _OUTER_FALL * self._gap, self.point.measures.violation, 1.0
        while not (answer := self._answer()):
            point, violation = self.point, self._lasting_violation()
            least_gap = max(_LEAD * self._worth(violation), _SMALLEST_GAP * point.measures.cost)
            goal_met = max(self._gap / 2, self._nonlinearity) <= max(goal / 2, least_gap)
            # Where only the barrier is left to remove, a new μ would move the bounds by more than their slacks.
            last_stretch = not violation and self.relative_gap < _OUTER_FALL * self._settings.tol
            if goal_met and residual_share < _OUTER_FALL and not last_stretch:
                self._last_outer = first_violation, maxima(point.system.comm, np.abs(point.mu_bar - mu))[0]
                return point
            residual_share *= 1 - self._step(max(least_gap, min(self._nonlinearity / 10, self._gap)))
            self._watch()
        return answer

    def _lasting_violation(self) -> float:
        """The violation that has outlasted a step, if it matters. Each inexact solve leaves a little of its own."""
        measures, tol = self.point.measures, self._settings.tol
        violation = min(measures.violation, self._earlier_violation)
        allowed = min(measures.tolerance(self._settings) / 2, 0.01 * tol * measures.cost / (measures.mass or 1))
        return violation if violation > max(allowed, STATE_ROUND_OFF * measures.size) else 0

    def _worth(self, violation: float) -> float:
        """What it would add to J to remove a lasting violation. Careful steps allow for a multiplier that is yet to grow."""
        point, most = self.point, violation * self.point.measures.mass
        (priced,) = totals(
            point.system.comm, point.system.constrained * np.abs(point.mu_bar * point.system.excess(point.y))
        )
        return most if self._careful else min(priced, most)

    def _penalty(self, rho: float) -> float:
        """ρ, raised until the penalty does not hold the path back. It still caps the Newton matrix's entries.

        While the violation stalls, the multiplier grows with ρ, and the path can follow no more than Algorithm 1's θ.
        """
        point, measures = self.point, self.point.measures
        if self._last_outer:
            violation, change = self._last_outer
            stalled, most = measures.violation > max(violation / 2, self._gap / (measures.mass or 1)), rho / _OUTER_FALL
        else:
            (change,) = maxima(point.system.comm, np.abs(point.mu_bar))
            stalled, most = rho * measures.violation > change, LARGEST_RHO
        if stalled or not measures.mass:
            return rho
        shift = (self._gap / measures.mass + measures.violation) / _PENALTY_MARGIN + STATE_ROUND_OFF * measures.size
        return min(max(rho, change / shift), most, LARGEST_RHO)

    def _watch(self) -> None:
        """Go back to a wider gap, with careful steps, if neither the gap nor the residuals fall any more."""
        present = np.array([self._gap, self.point.error])
        self._idle = 0 if (present < self._records / 2).any() else self._idle + 1
        self._records = np.where(present < self._records / 2, present, self._records)
        if self._idle > _PATIENCE:
            self._careful = True
            self._enter(self.point, min(self.relative_gap / _OUTER_FALL**2, COLD_GAP))

    def _step(self, least_gap: float) -> float:
        """One predictor-corrector step, which aims at no less than this gap. Returns its length."""
        point, system = self.point, self._system
        for _, piece in self._multipliers:
            piece.focus(piece.value)
        hessian = point.blocks(penalty=0).hessian
        convex = self._convex or self.relative_gap > _NEAR_THE_END
        dropped = np.maximum(-hessian, 0) * convex  # So that the step descends.
        blocks = self._blocks(hessian + dropped)
        try:
            self._prepare(point, blocks)
            predictor = self._direction(blocks, 0, None)
            safe, bold = self._lengths(predictor)
            centring = min(self._foresee(predictor, bold)[0] / (self._gap or 1), 1) ** 3
            centring = max(
                centring, _LEAST_CENTRING * min(1, 3 * (1 - safe)), min(least_gap / (self._gap or 1), _MOST_CENTRING)
            )
            corrector = self._direction(blocks, centring * self._gap, predictor)
        except LinearSolveError:
            if convex or not maxima(system.comm, -hessian)[0] > 0:
                raise
            self._convex = True
            return 0

        safe, bold = self._lengths(corrector)
        length = _TO_BOUNDARY * bold if safe < 1 else 1
        if not system.linear:
            length = point.advance(corrector.dy, corrector.dp, length)[1]
        for piece, move in zip(self._pieces, corrector.moves, strict=True):
            piece.advance(move, length, max(centring, 1 - length) * self._gap / self._sides)
        dy, dp = length * corrector.dy, length * corrector.dp
        self._arrive(point.subproblem, point.y + dy, point.p + dp)
        self._earlier_violation = point.measures.violation
        self._nonlinearity = self._unforeseen(point, dy, dropped)
        return length

    def _unforeseen(self, old: Point, dy: Array, dropped: Array) -> float:
        """By how much the step from `old` changed J beyond what its linear model foretold."""
        if self._system.linear:
            return 0
        new, (d, d_y, _) = self.point, old.reaction
        strays = np.abs(new.reaction[0] - d - d_y * dy) - ROUND_OFF * (np.abs(d) + np.abs(d_y * new.y))
        return totals(self._system.comm, np.abs(new.p) * np.maximum(strays, 0) + dropped * dy**2)[0]

    def _blocks(self, hessian: Array) -> Blocks:
        point, system = self.point, self._system
        reaction, control = point.reaction[1].copy(), np.zeros(len(hessian))
        reaction[system.fixed] = 0
        for slope, piece in self._controls:
            gain = piece.linearise(system.alpha, system.control_target, point.p[piece.nodes] + slope)
            control[piece.nodes] += piece.mass * gain
        for bound, piece in self._multipliers:
            y = point.y[piece.nodes]
            gain = piece.linearise(1 / point.subproblem.rho, point.subproblem.mu, bound - y, ROUND_OFF * np.abs(y))
            hessian[piece.nodes] += piece.mass * gain
        return Blocks(reaction, control, hessian)

    def _direction(self, blocks: Blocks, gap: float, predictor: Direction | None) -> Direction:
        """The Newton step towards the path's point with this gap."""
        point = self.point
        state, adjoint = -point.state_residual, -point.adjoint_residual
        sides = [state] * len(self._controls) + [adjoint] * len(self._multipliers)
        for number, (piece, side) in enumerate(zip(self._pieces, sides, strict=True)):
            trial = predictor.moves[number] if predictor else None
            side[piece.nodes] += piece.mass * piece.aim(gap / self._sides, self._gap / self._sides, trial)
        forcing = _CORRECTOR_FORCING if predictor else _PREDICTOR_FORCING
        dy, dp = self._linear.solve(state, adjoint, forcing * (_CAREFUL_FORCING if self._careful else 1))
        felt_dy, felt_dp = _as_felt(point, blocks, dy, dp, state, adjoint)
        moves = [piece.move(felt_dp[piece.nodes]) for _, piece in self._controls]
        moves += [piece.move(-felt_dy[piece.nodes]) for _, piece in self._multipliers]
        return Direction(dy, dp, moves)

    def _foresee(self, direction: Direction, length: float) -> list[float]:
        """The gap a step further, and how much of it is on nodes that the step takes through a bound."""
        shares = [piece.foresee(move, length) for piece, move in zip(self._pieces, direction.moves, strict=True)]
        return totals(self._system.comm, *zip(*shares, strict=True))

    def _lengths(self, direction: Direction) -> tuple[float, float]:
        """The longest step that takes no node through a bound, and the longest that takes only unimportant ones.

        On a fine mesh some node always blocks the first. `Piece.advance` stops such nodes short on their own.
        """
        shares = [piece.share(move) for piece, move in zip(self._pieces, direction.moves, strict=True)]
        safe = 1 / max(*maxima(self._system.comm, shares), 1)
        bold = safe if self._careful else 1
        while bold > safe and not self._foresee(direction, bold)[1] < _OVERSHOOT * bold * self._gap:
            bold *= _SHORTENING
        return safe, max(safe, bold)

    def _answer(self) -> Point | None:
        """The present point without its barrier, if that solves the problem."""
        settings = self._settings
        if self.relative_gap > max(_NEAR_THE_END, settings.tol):
            return None
        answer = self._purified()
        tolerance = (_CAREFUL_ACCURACY if self._careful else _ACCURACY) * settings.tol
        accurate = answer.means.relative_to(answer.lasting_scales) <= tolerance
        return answer if accurate and answer.measures.suffice(settings) and answer.is_settled(settings) else None

    def _purified(self) -> Point:
        """A point at which u = P(u_d − p/α) exactly, and μ̄ vanishes where y is off its bound.

        At each node either u or p gives way, whichever disturbs its equation less.
        """
        point, system = self.point, self._system
        p, mu = point.p.copy(), np.zeros(len(point.p))
        operator = system.stiffness_diagonal + np.abs(point.reaction[1])
        for slope, piece in self._controls:
            nodes = piece.nodes
            free_p = -system.alpha * (piece.value - piece.on_nodes(system.control_target)) - slope
            projected = np.clip(piece.value + (free_p - p[nodes]) / system.alpha, piece.lower, piece.upper)
            by_u = piece.mass * np.abs(projected - piece.value) / point.lasting_scales.state
            by_p = operator[nodes] * np.abs(free_p - p[nodes]) / point.scales.adjoint
            p[nodes] = np.where(by_p < by_u, free_p, p[nodes])
        for bound, piece in self._multipliers:
            distance = np.sign(piece.value) * (bound - point.y[piece.nodes])
            held = distance / point.measures.spread < np.abs(piece.value) / point.scales.adjoint
            mu[piece.nodes] += (held | (distance < point.measures.tolerance(self._settings))) * piece.value
        return Point(point.subproblem, point.y, p, mu_bar=mu)


def _as_felt(point: Point, blocks: Blocks, dy: Array, dp: Array, state: Array, adjoint: Array) -> tuple[Array, Array]:
    """δy and δp as the multipliers and the controls should see them, after an inexact solve.

    Where a nodal block outweighs K, it would magnify the solve's error. There the node's multiplier or control takes
    its step from the equation that it stands in, and so makes up for that row's residual.
    """
    system: System = point.system
    reaction, control, hessian = blocks
    state_left = sparse.multiply(system.stiffness, dy) + reaction * dy + control * dp - state
    adjoint_left = sparse.multiply(system.adjoint_stiffness, dp) + reaction * dp - hessian * dy - adjoint
    state_pivots, adjoint_pivots = row_sizes(system, blocks, point.weight)
    return dy + point.weight * adjoint_left / adjoint_pivots, dp - state_left / (point.weight * state_pivots)
