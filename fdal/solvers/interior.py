"""The way out when semismooth Newton steps cycle: follow the subproblem's central path until they converge again.

Both kinks of the subproblem are clipped minimisers of a nodal quadratic: u of α/2 (u − u_d)² + p u between its bounds,
and μ̄ of (μ̄ − μ)²/(2ρ) − (y − ψ) μ̄ over μ̄ ≥ 0. A primal-dual barrier on those bounds smooths both. The Newton
matrix keeps its form, with fractions in place of the indicators χ_I and χ_Y, so the same linear solvers apply.
"""

from collections.abc import Callable, Iterator

import numpy as np

from fdal.discretisation.sampling import HUGE
from fdal.discretisation.system import Values
from fdal.parallel import Array, maxima, totals
from fdal.solvers.subproblem import Blocks, Point

_TO_BOUNDARY = 0.99

# Solves the Newton system with these blocks and right-hand sides.
Solve = Callable[[Point, Blocks, Array, Array], tuple[Array, Array]]


class _Piece:
    """Nodal values v between two bounds that minimise curvature/2 (v − centre)² + slope v, and the bounds' duals."""

    def __init__(
        self, mass: Array, curvature: float, centre: Values, bounds: tuple[Values, Values], start: Array, margin: float
    ) -> None:
        lower, upper = (np.broadcast_to(bound, mass.shape) for bound in bounds)
        self.mass, self._curvature, self._centre = mass, curvature, centre
        self._live = (mass > 0) & (lower < upper)
        margins = np.minimum(margin, (upper - lower) / 2)
        self.value = np.clip(start, lower + margins, upper - margins)
        self._bounded = self._live & (np.abs([lower, upper]) < HUGE)
        self._slack = np.where(self._bounded, [self.value - lower, upper - self.value], 1)
        self._dual = np.zeros_like(self._slack)

    def centre_duals(self, barrier: float) -> None:
        self._dual = self._bounded * barrier / self._slack

    def complementarity(self) -> tuple[Array, Array]:
        return self.mass * self._slack * self._dual, self.mass * self._bounded

    def linearise(self, slope: Array, barrier: float) -> tuple[Array, Array]:
        """(gain, shift) such that δv = shift − gain δslope."""
        self._push = self._bounded * barrier / self._slack
        self._gain = self._live / (self._curvature + (self._dual / self._slack).sum(axis=0))
        gradient = self._curvature * (self.value - self._centre) + slope - self._push[0] + self._push[1]
        self._shift = -self._gain * gradient
        return self.mass * self._gain, self.mass * self._shift

    def aim(self, slope_step: Array) -> Array:
        """Work out the step. Returns the share of each slack and dual that it would use up."""
        self._step = self._shift - self._gain * slope_step
        self._slack_step = self._bounded * np.array([self._step, -self._step])
        self._dual_step = self._push - self._dual * (1 + self._slack_step / self._slack)
        return np.maximum(-self._slack_step / self._slack, -self._dual_step / np.where(self._bounded, self._dual, 1))

    def advance(self, length: float) -> None:
        self.value = self.value + length * self._step
        self._slack += length * self._slack_step
        self._dual += length * self._dual_step


def central_path(point: Point, solve: Solve) -> Iterator[Point]:
    """One point after each primal-dual step, without end."""
    subproblem, system, comm = point.subproblem, point.system, point.system.comm
    miss, observed = totals(comm, system.observed * (point.y - system.target) ** 2, system.observed)
    reach = max(np.sqrt(miss / observed), point.measures.spread, point.measures.violation)  # In the unit of y.
    thrust = (system.stiffness_scale * reach + point.scales.state) * system.volume / totals(comm, system.controlled)[0]
    controls = [
        (slope, _Piece(system.controlled, system.alpha, system.control_target, (lower, upper), point.u, thrust))
        for slope, lower, upper in system.control_pieces
    ]
    multipliers = []
    for bound, signs in zip(system.state_bounds, [(-HUGE, 0), (0, HUGE)], strict=True):
        present = np.abs(bound) < HUGE
        bounds = (signs[0] * present, signs[1] * present)
        piece = _Piece(system.constrained, 1 / subproblem.rho, subproblem.mu, bounds, subproblem.mu, reach)
        multipliers.append((bound * present, piece))
    pieces = [piece for _, piece in controls + multipliers]
    barrier = reach**2
    for piece in pieces:
        piece.centre_duals(barrier)

    while True:
        blocks = point.blocks(penalty=0)
        control, hessian = np.zeros(len(point.y)), np.maximum(blocks.hessian, 0)  # Convex, so that it descends.
        state = -point.state_residual - system.controlled * point.u
        adjoint = -point.adjoint_residual - system.constrained * point.mu_bar
        for slope, piece in controls:
            gain, shift = piece.linearise(point.p + slope, barrier)
            control += gain
            state += piece.mass * piece.value + shift
        for bound, piece in multipliers:
            gain, shift = piece.linearise(bound - point.y, barrier)
            hessian += gain
            adjoint += piece.mass * piece.value + shift
        for values in (control, hessian, state, adjoint):
            values[system.fixed] = 0
        dy, dp = solve(point, Blocks(blocks.reaction, control, hessian), state, adjoint)

        shares = [piece.aim(dp) for _, piece in controls] + [piece.aim(-dy) for _, piece in multipliers]
        point, length = point.advance(dy, dp, _TO_BOUNDARY / max(*maxima(comm, *shares), _TO_BOUNDARY))
        for piece in pieces:
            piece.advance(length)
        sums = totals(comm, *(part for piece in pieces for part in piece.complementarity()))
        barrier = max(0.1, (1 - length) ** 2) * sum(sums[::2]) / (sum(sums[1::2]) or 1)
        yield point
