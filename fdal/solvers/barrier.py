"""A subproblem with all its bounds under one primal-dual barrier.

Both kinks of the subproblem are clipped minimisers of a nodal quadratic: u of α/2 (u − u_d)² + p u between its bounds,
and μ̄ of (μ̄ − μ)²/(2ρ) − (y − ψ) μ̄ over μ̄ ≥ 0. A barrier on those bounds smooths both. The Newton matrix keeps its
form, with fractions in place of the indicators χ_I and χ_Y, so the same linear solvers apply.
"""

from collections.abc import Callable
from typing import NamedTuple

import numpy as np

from fdal import sparse
from fdal.discretisation.sampling import HUGE
from fdal.discretisation.system import System
from fdal.parallel import Array, maxima, totals
from fdal.solvers.linear import row_sizes
from fdal.solvers.pieces import Move, Piece
from fdal.solvers.subproblem import ROUND_OFF, Blocks, Point, Subproblem

_NEAR_TARGET = 1e-3  # The share of the state's range by which even a target that is reached counts as missed.


class Direction(NamedTuple):
    dy: Array
    dp: Array
    moves: list[Move]  # One for each piece.


class Barrier:
    """The interior method's unknowns. `point` holds y, p, u and μ̄, and `gap` is ∫ slack · dual over all bounds."""

    def __init__(self, system: System) -> None:
        self._system = system
        movable = system.controlled * system.movable
        self._controls = [(slope, Piece(system.comm, movable, *bounds)) for slope, *bounds in system.control_pieces]
        self._multipliers = []
        for bound, signs in zip(system.state_bounds, [(-HUGE, 0), (0, HUGE)], strict=True):
            piece = Piece(system.comm, system.constrained * (np.abs(bound) < HUGE), *signs)
            if piece.volume:
                self._multipliers.append((piece.on_nodes(bound), piece))
        self._pieces = [piece for _, piece in self._controls + self._multipliers]
        self._sides = sum(piece.sides for piece in self._pieces) or 1
        self._observed, self._controlled = totals(system.comm, system.observed, system.controlled)

    def cost_scale(self, point: Point) -> float:
        """J, with what it may yet cost to remove the violation."""
        measures = point.measures
        tracking = self._observed * (measures.violation + _NEAR_TARGET * measures.spread) ** 2
        effort = self._controlled * self._system.alpha * self._push(measures.violation) ** 2
        return measures.cost + tracking + effort + measures.mass * measures.violation or 1

    def _push(self, change: float) -> float:
        """About the control that changes y by so much."""
        return change * self._system.stiffness_scale * self._system.volume / self._controlled

    def enter(self, point: Point, relative_gap: float) -> None:
        """Start on the central path near `point`. With a gap above J, that point says little about the sizes."""
        system, measures, cold = self._system, point.measures, relative_gap > 1
        share = self.cost_scale(point) / self._sides
        barrier, share = relative_gap * share, max(relative_gap, 1) * share
        miss, effort = totals(
            system.comm, system.observed * (point.y - system.target) ** 2, system.controlled * point.u**2
        )
        y_size = max(measures.spread, measures.violation, cold * np.sqrt(miss / self._observed)) or 1
        u_size = np.sqrt(effort / self._controlled)
        if cold or not u_size:
            u_size += self._push(y_size) + point.scales.state * system.volume / self._controlled

        for slope, piece in self._controls:
            u = np.clip(point.u[piece.nodes], piece.lower, piece.upper)
            gradient = system.alpha * (u - piece.on_nodes(system.control_target)) + point.p[piece.nodes] + slope
            piece.place(u, gradient, max(share * piece.density / u_size**2, system.alpha), barrier)
        for bound, piece in self._multipliers:
            mu = np.clip(point.mu_bar[piece.nodes], piece.lower, piece.upper)
            piece.focus(mu)
            piece.place(mu, bound - point.y[piece.nodes], y_size**2 * piece.volume / share, barrier)
        self.arrive(point.subproblem, point.y, point.p)

    def arrive(self, subproblem: Subproblem, y: Array, p: Array) -> None:
        parts, mu = self._system.control_parts(p)[0], np.zeros(len(y))
        for part, (_, piece) in zip(parts, self._controls, strict=True):
            part[piece.nodes] = piece.value
        for _, piece in self._multipliers:
            mu[piece.nodes] += piece.value
        self.point = Point(subproblem, y, p, sum(parts[1:], parts[0]), mu)
        (self.gap,) = totals(self._system.comm, [piece.gap for piece in self._pieces])

    def linearise(self, hessian: Array) -> Blocks:
        """The Newton matrix here. `hessian` is its block H without the state bounds."""
        point, system = self.point, self._system
        reaction, control, hessian = point.reaction[1].copy(), np.zeros(len(hessian)), hessian.copy()
        reaction[system.fixed] = 0
        for slope, piece in self._controls:
            gain = piece.linearise(system.alpha, system.control_target, point.p[piece.nodes] + slope)
            control[piece.nodes] += piece.mass * gain
        for bound, piece in self._multipliers:
            piece.focus(piece.value)
            y = point.y[piece.nodes]
            gain = piece.linearise(1 / point.subproblem.rho, point.subproblem.mu, bound - y, ROUND_OFF * np.abs(y))
            hessian[piece.nodes] += piece.mass * gain
        self._blocks = Blocks(reaction, control, hessian)
        return self._blocks

    def direction(
        self, gap: float, predictor: Direction | None, solve: Callable[[Array, Array], tuple[Array, Array]]
    ) -> Direction:
        """The Newton step towards the central path's point with this gap."""
        state, adjoint = -self.point.state_residual, -self.point.adjoint_residual
        sides = [state] * len(self._controls) + [adjoint] * len(self._multipliers)
        for number, (piece, side) in enumerate(zip(self._pieces, sides, strict=True)):
            trial = predictor.moves[number] if predictor else None
            side[piece.nodes] += piece.mass * piece.aim(gap / self._sides, self.gap / self._sides, trial)
        dy, dp = solve(state, adjoint)
        felt_dy, felt_dp = self._as_felt(dy, dp, state, adjoint)
        moves = [piece.move(felt_dp[piece.nodes]) for _, piece in self._controls]
        moves += [piece.move(-felt_dy[piece.nodes]) for _, piece in self._multipliers]
        return Direction(dy, dp, moves)

    def _as_felt(self, dy: Array, dp: Array, state: Array, adjoint: Array) -> tuple[Array, Array]:
        """δy and δp as the multipliers and the controls should see them, after an inexact solve.

        Where a nodal block outweighs K, it would magnify the solve's error. There the node's multiplier or control
        takes its step from the equation that it stands in, and so makes up for that row's residual.
        """
        system, weight, (reaction, control, hessian) = self._system, self.point.weight, self._blocks
        state_left = sparse.multiply(system.stiffness, dy) + reaction * dy + control * dp - state
        adjoint_left = sparse.multiply(system.adjoint_stiffness, dp) + reaction * dp - hessian * dy - adjoint
        state_sizes, adjoint_sizes = row_sizes(system, self._blocks, weight)
        return dy + weight * adjoint_left / adjoint_sizes, dp - state_left / (weight * state_sizes)

    def safe_length(self, direction: Direction) -> float:
        """Of the longest step, up to 1, that takes no node through a bound."""
        shares = [piece.share(move) for piece, move in zip(self._pieces, direction.moves, strict=True)]
        return 1 / max(*maxima(self._system.comm, shares), 1)

    def foresee(self, direction: Direction, length: float) -> list[float]:
        """The gap a step further, and how much of it is on nodes that the step takes through a bound."""
        shares = [piece.foresee(move, length) for piece, move in zip(self._pieces, direction.moves, strict=True)]
        return totals(self._system.comm, *zip(*shares, strict=True))

    def advance(self, direction: Direction, length: float, gap: float) -> None:
        """Take a step. The nodes that it would take through a bound stop on the central path for this gap."""
        for piece, move in zip(self._pieces, direction.moves, strict=True):
            piece.advance(move, length, gap / self._sides)
        self.arrive(self.point.subproblem, self.point.y + length * direction.dy, self.point.p + length * direction.dp)

    def purified(self, tolerance: float) -> Point:
        """A point at which u = P(u_d − p/α) exactly, and μ̄ vanishes where y is off its bound by over `tolerance`.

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
            reach = np.maximum(point.measures.spread * np.abs(piece.value) / point.scales.adjoint, tolerance)
            mu[piece.nodes] += (distance < reach) * piece.value
        return Point(point.subproblem, point.y, p, mu_bar=mu)
