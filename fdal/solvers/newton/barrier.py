"""A subproblem with all its bounds under one primal-dual barrier.

Both kinks of the subproblem are clipped minimisers of a nodal quadratic: u of its cost plus its pressure times u,
between its bounds, and μ̄ of (μ̄ − μ)²/(2ρ) − (y − ψ) μ̄ over μ̄ ≥ 0. A barrier on those bounds smooths both. The Newton
matrix keeps its form, with fractions in place of the indicators of the active sets, so the same linear solvers apply.
"""

from typing import NamedTuple

import numpy as np

from fdal.data.sampling import HUGE
from fdal.discretisation.control import Actuators, Field
from fdal.discretisation.nodal import Values
from fdal.discretisation.system import System
from fdal.runtime import sparse
from fdal.runtime.parallel import Array, maxima, totals
from fdal.solvers.linear.base import row_sizes
from fdal.solvers.linear.blocks import Blocks
from fdal.solvers.linear.selection import LinearSolvers
from fdal.solvers.newton.bounded import Move, Piece
from fdal.solvers.newton.subproblem import ROUND_OFF, Point, Subproblem

_NEAR_AIM = 1e-3  # The share of the state's range by which even a state at its aim counts as off it.


# A control without curvature gets this much in the Newton matrix, beside J over its squared size. That keeps the matrix
# regular where no bound holds the control, and leaves only this share of a step's change in the gradient.
_PROXIMAL = 1e-8
# A bounded field gets this times the root of the relative gap. Its nodes near a switch would otherwise jump from bound
# to bound, which hardly changes J, and keeps the residual from falling.
_DAMPING = 0.02
_TOLL_FORCING = 1e-2  # Of the step's own tolerance, for the response to the toll, which a step may take many times.
_CANCELLATION = 5  # The most that the toll's step may undo, over what it leaves of the control's step.
_MOST_TOLL_PASSES = 3


class Direction(NamedTuple):
    dy: Array
    dp: Array
    moves: list[Move]  # One for each piece.


class _Response(NamedTuple):
    """The solution of a Newton system, with δy as the multipliers feel it and the change in the controls' pressure."""

    dy: Array
    dp: Array
    felt_dy: Array
    bt_p: Array


class Barrier:
    """The interior method's unknowns. `point` holds y, p, u and μ̄, and `gap` is ∫ slack · dual over all bounds.

    A budget's multiplier, the toll, is one more piece, of which every rank holds a share.
    """

    def __init__(self, system: System, linear: LinearSolvers) -> None:
        self._system, self._linear, comm, control = system, linear, system.comm, system.control
        self._controls = []
        for slope, lower, upper, _ in control.branches:
            piece = Piece(comm, control.mass * control.movable, lower, upper)
            self._controls.append((piece.on_nodes(slope), piece))
        self._multipliers = []
        for bound, signs in zip(system.state_bounds, [(-HUGE, 0), (0, HUGE)], strict=True):
            piece = Piece(comm, system.constrained * (np.abs(bound) < HUGE), *signs)
            if piece.volume:
                self._multipliers.append((piece.on_nodes(bound), piece))
        self._toll = None if control.budget is None else Piece(comm, np.array([1 / comm.size]), 0, HUGE)
        self._pieces = [piece for _, piece in self._controls + self._multipliers] + ([self._toll] if self._toll else [])
        self._sides = sum(piece.sides for piece in self._pieces) or 1
        self._squared_step = control.total(system.scales.control_step**2)

    def cost_scale(self, point: Point) -> float:
        """J, with what it may yet cost to remove the violation."""
        measures, control, scales = point.measures, self._system.control, self._system.scales
        miss = scales.pull * (measures.violation + _NEAR_AIM * measures.spread) ** 2
        effort = control.curvature * self._squared_step * (measures.violation / scales.state) ** 2
        return measures.cost + miss + effort + measures.multiplier_mass * measures.violation

    def enter(self, point: Point, relative_gap: float) -> None:
        """Start on the central path near `point`. With a gap above J, that point says little about the sizes."""
        system, control, measures, cold = self._system, self._system.control, point.measures, relative_gap > 1
        scales, step = system.scales, system.scales.control_step
        y_size, cost = max(measures.spread, measures.violation), self.cost_scale(point)
        growth = np.sqrt(control.total((point.u / step) ** 2) / control.size)
        if cold:
            y_size, cost = max(y_size, scales.state), max(cost, scales.cost, control.cost_of_moving(step))
        if cold or not growth:
            growth += y_size / scales.state
        u_size = growth * step
        barrier, share = relative_gap * cost / self._sides, max(relative_gap, 1) * cost / self._sides

        bt_p = control.transpose(point.p) + point.budget_multiplier
        for slope, piece in self._controls:
            u = np.clip(point.u[piece.nodes], piece.lower, piece.upper)
            gradient = control.curvature * u + slope + bt_p[piece.nodes]
            stiffness = np.maximum(share * piece.density / u_size[piece.nodes] ** 2, control.curvature)
            piece.place(u, gradient, stiffness, barrier)
        for bound, piece in self._multipliers:
            mu = np.clip(point.mu_bar[piece.nodes], piece.lower, piece.upper)
            piece.focus(mu)
            piece.place(mu, bound - point.y[piece.nodes], y_size**2 * piece.volume / share, barrier)
        if self._toll:
            self._toll.place(
                np.array([point.budget_multiplier]), self._unspent(point.u), control.total(u_size) ** 2 / share, barrier
            )
        self.arrive(point.subproblem, point.y, point.p)

    def _unspent(self, u: Array) -> Array:
        control = self._system.control
        return np.array([(control.budget or 0) - control.total(u)])

    def arrive(self, subproblem: Subproblem, y: Array, p: Array) -> None:
        parts, mu = self._system.control.minimisers(p)[0], np.zeros(len(y))
        for part, (_, piece) in zip(parts, self._controls, strict=True):
            part[piece.nodes] = piece.value
        for _, piece in self._multipliers:
            mu[piece.nodes] += piece.value
        budget_multiplier = float(self._toll.value[0]) if self._toll else 0
        self.point = Point(subproblem, y, p, sum(parts[1:], parts[0]), mu, budget_multiplier, provisional=True)
        (self.gap,) = totals(self._system.comm, [piece.gap for piece in self._pieces])

    def linearise(self, hessian: Array) -> Blocks:
        """The Newton matrix here. `hessian` is its block H without the state bounds."""
        point, control, hessian = self.point, self._system.control, hessian.copy()
        bt_p, self._mobility = control.transpose(point.p) + point.budget_multiplier, np.zeros(len(control.mass))
        curvature = control.curvature + self._proximal_curvature()
        for slope, piece in self._controls:
            gradient = control.curvature * piece.value + slope + bt_p[piece.nodes]
            self._mobility[piece.nodes] += piece.linearise(piece.on_nodes(curvature), gradient)
        for bound, piece in self._multipliers:
            piece.focus(piece.value)
            y, rho, mu = point.y[piece.nodes], point.subproblem.rho, point.subproblem.mu[piece.nodes]
            gradient = (piece.value - mu) / rho + (bound - y)
            hessian[piece.nodes] += piece.mass * piece.linearise(1 / rho, gradient, ROUND_OFF * np.abs(y))
        if self._toll:
            (self._toll_mobility,) = self._toll.linearise(0, self._unspent(point.u))
        self._to_toll: _Response | None = None
        self._blocks = Blocks(point.slopes(), control.coupling(self._mobility), hessian)
        return self._blocks

    def _proximal_curvature(self) -> Values:
        """For the Newton matrix alone, so it slows the steps of u and leaves their limit as it is."""
        control, scales, cost = self._system.control, self._system.scales, self.cost_scale(self.point)
        if control.is_explicit:
            return 0
        chatters = isinstance(control, Field) and any(piece.sides for _, piece in self._controls)
        damping = max(_PROXIMAL * max(cost, scales.cost), chatters * _DAMPING * np.sqrt(self.gap * cost))
        return damping / (control.size * scales.in_proportion(scales.control_step, self.point.u) ** 2)

    def direction(self, gap: float, predictor: Direction | None, rtol: float) -> Direction:
        """The Newton step towards the central path's point with this gap."""
        trials, barriers = iter(predictor.moves if predictor else ()), (gap / self._sides, self.gap / self._sides)
        shift, adjoint = np.zeros(len(self._mobility)), -self.point.adjoint_residual
        for _, piece in self._controls:
            shift[piece.nodes] += piece.aim(*barriers, next(trials, None))
        for _, piece in self._multipliers:
            adjoint[piece.nodes] += piece.mass * piece.aim(*barriers, next(trials, None))
        if self._toll:
            (toll_shift,) = self._toll.aim(*barriers, next(trials, None))
            response, spent = self._with_toll(adjoint, shift, toll_shift, rtol)
            toll_moves = [self._toll.move(np.array([-spent]))]
        else:
            response, toll_moves = self._respond(-self.point.state_residual, adjoint, shift, rtol), []
        moves = [piece.move(response.bt_p[piece.nodes]) for _, piece in self._controls]
        moves += [piece.move(-response.felt_dy[piece.nodes]) for _, piece in self._multipliers]
        return Direction(response.dy, response.dp, moves + toll_moves)

    def _respond(self, state: Array, adjoint: Array, shift: Array, rtol: float) -> _Response:
        """To these right-hand sides, if each control moves by `shift` besides what its pressure does."""
        control = self._system.control
        if isinstance(control, Actuators):
            dy, dp, step = self._linear.solve_step(state, adjoint, shift, rtol)
            return _Response(dy, dp, dy, (shift - step) / np.where(self._mobility > 0, self._mobility, 1))
        state = state + control.forcing(shift) * self._system.free
        dy, dp = self._linear.solve(state, adjoint, rtol)
        felt_dy, felt_dp = self._as_felt(dy, dp, state, adjoint)
        return _Response(dy, dp, felt_dy, control.transpose(felt_dp))

    def _with_toll(self, adjoint: Array, shift: Array, toll_shift: float, rtol: float) -> tuple[_Response, float]:
        """The response with the toll's step in it, and by how much the control's total then changes.

        The toll borders the Newton matrix with one row and column, which costs one more solve. Where its step undoes
        most of the response without it, what is left is mostly that solve's error, so it is solved again.
        """
        total, mobility = self._system.control.total, self._mobility
        if self._to_toll is None:
            zero = np.zeros(len(adjoint))
            unit = self._respond(zero, zero, -mobility, _TOLL_FORCING * rtol)
            self._to_toll = unit._replace(bt_p=unit.bt_p + 1)
        saved, step = total(mobility * self._to_toll.bt_p), 0.0
        for _ in range(_MOST_TOLL_PASSES):
            response = self._respond(-self.point.state_residual, adjoint, shift - step * mobility, rtol)
            response = response._replace(bt_p=response.bt_p + step)
            spent = total(shift - mobility * response.bt_p)
            more = (toll_shift - step + self._toll_mobility * spent) / (1 + self._toll_mobility * saved)
            response = _Response(*(a + more * b for a, b in zip(response, self._to_toll, strict=True)))
            step += more
            if abs(more * saved) <= _CANCELLATION * total(np.abs(shift - mobility * response.bt_p)):
                break
        return response, spent - more * saved

    def _as_felt(self, dy: Array, dp: Array, state: Array, adjoint: Array) -> tuple[Array, Array]:
        """δy and δp as the multipliers and the controls should see them, after an inexact solve.

        Where a nodal block outweighs K, it would magnify the solve's error. There the node's multiplier or control
        takes its step from the equation that it stands in, and so makes up for that row's residual.
        """
        system, weight, (reaction, control, hessian) = self._system, self.point.adjoint_weight, self._blocks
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

    def purified(self, tolerance: float, snap: float) -> Point:
        """Without the barrier: μ̄ is 0 where y is off its bound by over `tolerance`, and u is on its bounds."""
        point, control = self.point, self._system.control
        mu = np.zeros(len(point.p))
        for bound, piece in self._multipliers:
            distance = np.sign(piece.value) * (bound - point.y[piece.nodes])
            touching = np.maximum(point.measures.spread * np.abs(piece.value) / point.scales.adjoint, tolerance)
            mu[piece.nodes] += (distance < touching) * piece.value
        if isinstance(control, Field) and control.is_explicit:
            return Point(point.subproblem, point.y, self._matching_adjoint(control), mu_bar=mu)
        scales, parts = self._system.scales, control.minimisers(point.p)[0]
        sizes = scales.in_proportion(np.minimum(scales.control, scales.control_step), point.u)
        for part, (_, piece) in zip(parts, self._controls, strict=True):
            size = sizes[piece.nodes]
            part[piece.nodes] = piece.snapped(snap * size, self.cost_scale(point) * piece.density / size**2)
        return Point(point.subproblem, point.y, point.p, sum(parts[1:], parts[0]), mu, point.budget_multiplier)

    def _matching_adjoint(self, control: Field) -> Array:
        """A p from which u follows. At each node either u or p gives way, whichever disturbs its equation less."""
        point, p = self.point, self.point.p.copy()
        operator = self._system.stiffness_diagonal + np.abs(point.reaction[1])
        for slope, piece in self._controls:
            nodes, gain = piece.nodes, piece.on_nodes(control.gain)
            free_p = -(control.curvature * piece.value + slope) / gain
            projected = np.clip(piece.value + gain * (free_p - p[nodes]) / control.curvature, piece.lower, piece.upper)
            by_u = piece.mass * np.abs(gain * (projected - piece.value)) / point.lasting_scales.state
            by_p = operator[nodes] * np.abs(free_p - p[nodes]) / point.scales.adjoint
            p[nodes] = np.where(by_p < by_u, free_p, p[nodes])
        return p
