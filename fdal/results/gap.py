"""How far J may be above the least J of the discrete problem.

With r for the state equation's residual, every p and every budget multiplier λ ≥ 0 give a lower bound on that least J:
the minimum of the Lagrangian J − p·r + λ (∫u − budget) within the bounds. It falls apart into one quadratic for each
value of y and of u, so the duality gap is a sum over them, with no solve.

That gap is infinite if some value has neither a curvature nor a bound in its downhill direction, and of no use if the
bound is far. The state equation ties such values to the others. Their share is then the Newton decrement ½ gᵀH⁻¹g of
their gradient g, for the Hessian H of the Lagrangian on the linearised equation.

For a nonlinear PDE both concern the quadratic model at the answer, without any negative curvature of single nodes.

The gradients come from the assembled forms. Nothing here uses the solver's scales or its stopping tests.
"""

from typing import NamedTuple

import numpy as np

from fdal.discretisation.control import Actuators
from fdal.discretisation.nodal import Values
from fdal.discretisation.sampling import HUGE
from fdal.discretisation.system import System
from fdal.results.answer import Answer, Residuals
from fdal.runtime import sparse
from fdal.runtime.parallel import Array, maxima, totals
from fdal.solvers.linear.base import LinearSolveError
from fdal.solvers.linear.blocks import Blocks
from fdal.solvers.linear.selection import Solvers

DUALITY, DECREMENT = "duality gap", "Newton decrement"

_ACCURACY = 0.05  # Of the Newton step. The gap needs only its first digit.
_NODAL_SHARE = 0.25  # Of the resolution: the most that the values may add one by one, beside the Newton decrement.
_THRESHOLDS = np.logspace(0, -12, 13)  # Of that share. One of them parts the two kinds of value.
# H is singular where the optimum is not unique. So a change of y by this many times its size costs one resolution.
_HORIZON = 1e4


class Gap(NamedTuple):
    value: float
    method: str


class _Quadratics:
    """The Lagrangian in each of some bounded values by itself: gradient · δ + curvature δ²/2."""

    @np.errstate(all="ignore")
    def __init__(self, value: Array, gradient: Array, curvature: Values, lower: Values, upper: Values) -> None:
        self.gradient, self.curvature = gradient, curvature
        bound, size = np.where(gradient > 0, lower, upper), np.abs(gradient)
        self._room = np.where(np.abs(bound) < HUGE, np.sign(gradient) * (value - bound), np.inf)
        self._width = upper - lower
        self._stopped = self._room * curvature < size
        # How far each can lower the Lagrangian. One that is beyond its bound counts with what it must give back.
        fall = np.where(self._stopped, (size - curvature * self._room / 2) * self._room, size**2 / (2 * curvature))
        self.fall = np.where(gradient == 0, 0, np.abs(fall))

    @np.errstate(all="ignore")
    def for_newton(self, threshold: float, reach: Values) -> tuple[Array, Array]:
        """The gradient of the values that can gain more than `threshold`, and the curvature of all.

        Each of the others that a bound stops has the multiplier z = |gradient|, and the curvature z / distance as in a
        primal-dual method. The distance is at least `reach`, so a step that ends that bound's hold shows in full.
        """
        small = self.fall <= threshold
        held = np.abs(self.gradient) / np.maximum(self._room, np.minimum(reach, self._width))
        return np.where(small, 0, self.gradient), self.curvature + np.where(small & self._stopped, held, 0)


def optimality_gap(
    system: System, answer: Answer, residuals: Residuals, linear: Solvers | None, resolution: float
) -> Gap:
    """The first figure that is within `resolution`, or else the least. Without `linear`, it is the duality gap."""
    y, p, mu = (field.dat.data_ro for field in (answer.state, answer.adjoint, answer.multiplier))
    lagrangian = _Lagrangian(system, y, answer.unknowns, p, answer.toll, residuals, mu)
    best = Gap(lagrangian.duality_gap(), DUALITY)
    if best.value > resolution:  # Where no constraint costs anything, as at J = 0, the best multipliers are 0.
        unconstrained = Residuals(residuals.state, -system.state_cost.slope(y)[0])
        best = min(
            best, Gap(_Lagrangian(system, y, answer.unknowns, 0 * p, 0, unconstrained, 0).duality_gap(), DUALITY)
        )
    if best.value > resolution and linear:
        best = min(best, Gap(lagrangian.newton_gap(linear, resolution), DECREMENT))
    return best


class _Lagrangian:
    """At one point. With a kink in its cost, u is the sum of a part on each side of 0."""

    @np.errstate(all="ignore")
    def __init__(
        self, system: System, y: Array, u: Array, p: Array, toll: float, residuals: Residuals, mu: Values
    ) -> None:
        self._system, self._y, self._residual, control = system, y, residuals.state * system.free, system.control
        _, self._d_y, d_yy = system.reaction(y)
        curvature = system.state_cost.curvature(y)[0] - p * np.where(np.isfinite(d_yy), d_yy, 0)
        gradient = -(residuals.adjoint + system.constrained * mu) * system.free
        self._state = _Quadratics(y, gradient, np.maximum(curvature, 0) * system.free, *system.state_bounds)

        pressure, self._controls = control.pressure(p) + toll, []
        for slope, lower, upper, _ in control.branches:
            part = np.clip(u, lower, upper)
            gradient = control.mass * (control.curvature * part + slope + pressure) * (lower < upper)
            self._controls.append(_Quadratics(part, gradient, control.mass * control.curvature, lower, upper))

        # Without their signs, these also bound what J owes to a constraint that is not quite met.
        unspent = 0 if control.budget is None else control.budget - control.total(u)
        self._by_constraints = abs(totals(system.comm, p * self._residual)[0]) + abs(toll * unspent)

    def duality_gap(self) -> float:
        return _or_infinite(self._by_constraints + self._falls_within(np.inf)[0])

    def _falls_within(self, *thresholds: float) -> list[float]:
        falls = [values.fall for values in (self._state, *self._controls)]
        return totals(self._system.comm, *([fall[~(fall > most)].sum() for fall in falls] for most in thresholds))

    @np.errstate(all="ignore")
    def newton_gap(self, linear: Solvers, resolution: float) -> float:
        """The values that gain least count one by one, and the others by their Newton decrement."""
        thresholds = _NODAL_SHARE * resolution * _THRESHOLDS
        sums = list(zip(thresholds, self._falls_within(*thresholds), strict=True))
        threshold, nodal = next((pair for pair in sums if pair[1] <= thresholds[0]), sums[-1])
        try:
            decrement, dp = self._decrement(linear, threshold, resolution)
        except LinearSolveError:
            return np.inf
        (by_residual,) = totals(self._system.comm, dp * self._residual)
        return _or_infinite(self._by_constraints + abs(by_residual) + (np.sqrt(nodal) + np.sqrt(decrement)) ** 2)

    def _decrement(self, linear: Solvers, threshold: float, resolution: float) -> tuple[float, Array]:
        """With the step in p. `reach` is the size of y, and for u a change that moves its own nodes that far."""
        system, control, zero = self._system, self._system.control, np.zeros(len(self._y))
        reach = max(maxima(system.comm, np.abs(self._y), np.abs(system.state_cost.aim)))
        if not 0 < reach < np.inf:
            return np.inf, zero
        shares, own_rows = system.mass / system.volume, system.stiffness_diagonal + np.abs(self._d_y)
        gradient, hessian = self._state.for_newton(threshold, reach)
        hessian = hessian + resolution * shares * system.free / (_HORIZON * reach) ** 2

        effects = control.size * control.gross_pressure(shares / own_rows)
        control_reach = reach / np.where(effects > 0, effects, control.total(effects) / control.size)
        mobility, slope, decrement = self._control_model(threshold, control_reach, resolution)
        blocks = Blocks(self._d_y * system.free, control.coupling(mobility), hessian)
        linear.prepare(blocks, self._adjoint_weight(reach, resolution), balanced=True)
        if isinstance(control, Actuators):
            dy, dp, du = linear.solve_with_settings(zero, gradient, -mobility * slope, _ACCURACY)
            decrement += abs(totals(system.comm, gradient * dy)[0] + control.total(slope * du)) / 2
            return decrement, dp
        # A change of p at its own node takes away each control's gradient, and leaves one in y.
        shift = np.where(slope != 0, -slope / control.pressure(zero + 1), 0)
        gradient = gradient - (sparse.multiply(system.adjoint_stiffness, shift) + self._d_y * shift) * system.free
        dy, dp = linear.solve(zero, gradient, _ACCURACY)
        return decrement + abs(totals(system.comm, gradient * dy)[0]) / 2, dp + shift

    def _adjoint_weight(self, reach: float, resolution: float) -> float:
        """For the linear solver's norm: the terms of the state equation over those of the adjoint, as y moves."""
        system, state = self._system, self._state
        sinks, slopes = totals(system.comm, np.abs(self._d_y), np.abs(state.gradient) + state.curvature * reach)
        return (system.diffusion * system.volume + sinks) * reach / max(slopes, resolution / reach)

    def _control_model(self, threshold: float, reach: Array, resolution: float) -> tuple[Array, Array, float]:
        """The inverse curvature and the gradient of u over its mass, and what u can gain without changing y."""
        control, parts = self._system.control, []
        for values, branch in zip(self._controls, control.branches, strict=True):
            gradient, curvature = values.for_newton(threshold, reach)
            curvature = curvature + resolution * control.mass / (control.size * reach**2)
            moves = (control.mass > 0) & (branch.lower < branch.upper)
            parts.append(np.where(moves, [control.mass / curvature, gradient / control.mass], 0))
        mobilities, slopes = np.stack(parts, axis=1)
        mobility = mobilities.sum(axis=0)
        slope = np.where(control.acts & (mobility > 0), (mobilities * slopes).sum(axis=0) / mobility, 0)
        return mobility, slope, control.total((mobilities * (slopes - slope) ** 2).sum(axis=0)) / 2


def _or_infinite(gap: float) -> float:
    return float(gap) if np.isfinite(gap) else np.inf
