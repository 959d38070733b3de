"""How far J may be above the least J of the discrete problem.

With r for the state equation's residual, every p and every budget multiplier λ ≥ 0 give a lower bound on that least J:
the minimum of the Lagrangian J − p·r + λ (∫u − budget) within the bounds. It separates into one quadratic for each
value of y and of u, so the duality gap is a sum over them, with no solve.

That gap is infinite if some value has neither a curvature nor a bound in its downhill direction, and of no use if the
bound is far. The state equation ties such values to the others. Their share is then the Newton decrement ½ gᵀH⁻¹g of
their gradient g, for the Hessian H of the Lagrangian on the linearised equation.

For a nonlinear PDE both concern the quadratic model at the answer, without any negative curvature of single nodes,
and without the mixed term of a gain that uses y.

Sensors, peak and spread are convex, and enter the Lagrangian by a plane below them: the tangent, or that of ν.

The gradients come from the forms. Nothing here uses the solver's scales or its stopping tests.
"""

from abc import ABC, abstractmethod
from collections.abc import Iterator
from contextlib import suppress
from typing import NamedTuple

import numpy as np

from fdal.discretisation.nodal import Values
from fdal.discretisation.system import System
from fdal.results.answer import Answer, Residuals
from fdal.runtime.parallel import Array, anywhere, maxima, totals
from fdal.solvers.linear.base import LinearSolveError
from fdal.solvers.linear.blocks import Blocks
from fdal.solvers.linear.selection import LinearSolvers

DUALITY, DECREMENT = "duality gap", "Newton decrement"

_ACCURACY = 0.05  # Of a linear solve. The gap needs only its first digit.
# The values with the smallest terms count by those terms, up to this share of the resolution in all.
_NODAL_SHARE = 0.25
_THRESHOLDS = np.logspace(0, -12, 13)  # Of that share: the candidates for the largest such term.
# H is singular where the optimum is not unique. So a change of y by this many times its size costs one resolution.
_HORIZON = 1e4
_NARROW = 1e-6  # Of its size: a value that has less room than this is as good as fixed.
# Multigrid needs a finite matrix. So the roughest change of a field costs this share of what it does through y.
_ROUGHEST = 1e-6


class Gap(NamedTuple):
    value: float
    method: str


@np.errstate(all="ignore")
def optimality_gap(
    system: System, answer: Answer, residuals: Residuals, linear: LinearSolvers | None, resolution: float
) -> Gap:
    """The first bound that is within `resolution`, or else the least. Without `linear`, it makes no solve."""
    best = Gap(np.inf, DUALITY)
    for gap in _bounds_on_gap(system, answer, residuals, linear, resolution):
        best = gap if gap.value < best.value else best
        if best.value <= resolution:
            break
    return best


def _bounds_on_gap(
    system: System, answer: Answer, residuals: Residuals, linear: LinearSolvers | None, resolution: float
) -> Iterator[Gap]:
    """Each bounds the gap by itself. The cheapest comes first."""
    (y, p, mu), nu = answer.arrays(system), answer.nu
    u, gradient = answer.unknowns, -(residuals.adjoint + system.constrained * mu)
    lagrangian = _Lagrangian(system, y, u, residuals.state, p, answer.budget_multiplier, nu, gradient)
    yield Gap(lagrangian.duality_gap(), DUALITY)

    # Where no constraint costs anything, as at J = 0, the best multipliers are 0.
    even = system.extremes.balanced(None) if system.extremes else nu
    yield Gap(
        _Lagrangian(system, y, u, residuals.state, 0 * p, 0, even, system.cost_slope(y, even)).duality_gap(), DUALITY
    )
    if not linear:
        return

    # A better p takes away the gradients in y that make the gap infinite, if each control can bear the change.
    threshold, control = lagrangian.threshold(resolution), system.control
    if control.is_nodal and (control.curvature or not anywhere(system.comm, np.isinf(control.bound_arrays))):
        load = lagrangian.state.unabsorbed(threshold)
        with suppress(LinearSolveError):
            linear.prepare(Blocks(lagrangian.d_y, control.coupling(0), 0 * y), 1)
            better = p + linear.solve(0 * y, load, _ACCURACY)[1]
            yield Gap(
                _Lagrangian(
                    system, y, u, residuals.state, better, answer.budget_multiplier, nu, gradient - load
                ).duality_gap(),
                DUALITY,
            )

    model = _FieldModel if control.is_nodal else _ActuatorModel
    with suppress(LinearSolveError):
        yield Gap(model(lagrangian, threshold, resolution).gap(linear), DECREMENT)


class _NodalQuadratics:
    """The Lagrangian in each of some bounded values by itself: gradient · δ + curvature δ²/2.

    `fall` is how far each can lower it. One that is beyond its bound counts with what it must give back.
    """

    def __init__(self, value: Array, gradient: Array, curvature: Values, lower: Values, upper: Values) -> None:
        self.gradient, self.curvature, self._bounds = gradient, curvature, (lower, upper)
        bound, size = np.where(gradient > 0, lower, upper), np.abs(gradient)
        self._room = np.where(np.isinf(bound), np.inf, np.sign(gradient) * (value - bound))
        self._stopped = self._room * curvature < size
        fall = np.where(self._stopped, (size - curvature * self._room / 2) * self._room, size**2 / (2 * curvature))
        self.fall = np.where(gradient == 0, 0, np.abs(fall))

    def unabsorbed(self, threshold: float) -> Array:
        """The gradient of the values whose fall is above `threshold`."""
        return np.where(self.fall <= threshold, 0, self.gradient)

    def held_curvature(self, threshold: float, size: Values) -> Array:
        """With z / distance for the others that a bound stops, as in a primal-dual method with z = |gradient|.

        The distance is at least `size` or the width, so a step that ends a bound's hold shows in full.
        """
        distance = np.maximum(self._room, np.clip(self._bounds[1] - self._bounds[0], _NARROW * size, size))
        return self.curvature + np.where((self.fall <= threshold) & self._stopped, np.abs(self.gradient) / distance, 0)


class _Lagrangian:
    """At (y, u), for these multipliers and the gradient in y that they give. u has a part on each branch."""

    def __init__(
        self,
        system: System,
        y: Array,
        u: Array,
        residual: Array,
        p: Array,
        budget_multiplier: float,
        nu: Array,
        gradient: Array,
    ) -> None:
        self.system, self.y, self.residual, control = system, y, residual * system.free, system.control
        _, d_y, d_yy = system.reaction(y)
        self.d_y = np.where(system.free, d_y, 0)
        curvature = system.curvature(y, p, d_yy)
        self.state = _NodalQuadratics(
            y, gradient * system.free, curvature.clip(min=0) * system.free, *system.state_bounds
        )

        bt_p, self.controls = control.transpose(p) + budget_multiplier, []
        for slope, lower, upper, _ in control.branches:
            part = np.clip(u, lower, upper)
            gradient = control.mass * (control.curvature * part + slope + bt_p) * (lower < upper)
            self.controls.append(_NodalQuadratics(part, gradient, control.mass * control.curvature, lower, upper))

        # Without their signs, these also bound what J owes to a constraint that is not quite met.
        self.by_constraints = abs(totals(system.comm, p * self.residual)[0]) + abs(
            budget_multiplier * control.unspent(u)
        )
        self.nu = nu
        if system.extremes:
            self.by_constraints += system.extremes.complementarity(y, nu)

    def duality_gap(self) -> float:
        return self.by_constraints + self.falls_within(np.inf)[0]

    def falls_within(self, *thresholds: float) -> list[float]:
        """For each threshold, the sum of the falls that are not above it."""
        falls = [values.fall for values in (self.state, *self.controls)]
        return totals(self.system.comm, *([fall[~(fall > most)].sum() for fall in falls] for most in thresholds))

    def threshold(self, resolution: float) -> float:
        """The largest fall that may count by itself."""
        thresholds = _NODAL_SHARE * resolution * _THRESHOLDS
        fitting = np.array(self.falls_within(*thresholds)) <= thresholds[0]
        return float(max(thresholds[fitting], default=0))


class _NewtonModel(ABC):
    """The quadratic model on the linearised equation, for the gradients whose falls are above the threshold."""

    def __init__(self, lagrangian: _Lagrangian, threshold: float, resolution: float) -> None:
        self._lagrangian, self._threshold, self._resolution = lagrangian, threshold, resolution
        system, state = lagrangian.system, lagrangian.state
        self._system = system
        self._size = size = np.float64(max(maxima(system.comm, np.abs(lagrangian.y), np.abs(system.state_cost.target))))
        self._own_rows = system.stiffness_diagonal + np.abs(lagrangian.d_y)
        # About what it costs to move y by its size.
        # The nodes at a peak are held as by a bound.
        held = system.extremes.mass * lagrangian.nu.sum(axis=0) if system.extremes else 0
        of_sensors = system.state_cost.sensors.weights * size if system.state_cost.sensors else 0
        slopes = totals(system.comm, np.abs(state.gradient) + state.curvature * size, held, of_sensors)
        self._cost = max(size * sum(slopes), resolution)
        self._gradient = state.unabsorbed(threshold)
        self._hessian = state.held_curvature(threshold, size) + held / size
        self._hessian += resolution * system.mass / system.volume / (_HORIZON * size) ** 2

    def gap(self, linear: LinearSolvers) -> float:
        """The roots of the falls and of the decrement add, as the norms of two gradients do."""
        lagrangian, comm = self._lagrangian, self._system.comm
        if not 0 < self._size < np.inf:
            return np.inf
        inverse_hessian, slope, without_y = self._joined_branches()
        decrement, dy, dp = self._decrement(linear, inverse_hessian, slope)
        (falls,), (by_residual,) = lagrangian.falls_within(self._threshold), totals(comm, dp * lagrangian.residual)
        by_constraints = lagrangian.by_constraints + abs(by_residual) + self._by_extremes(dy)
        return by_constraints + (np.sqrt(falls) + np.sqrt(decrement + without_y)) ** 2

    def _by_extremes(self, dy: Array) -> float:
        """The bounds of peak and spread can move. This is what ν's change δν = ν δy / size is worth if they do.

        They are taken to move by the range of y.
        """
        if not (extremes := self._system.extremes):
            return 0.0
        y, changes = self._lagrangian.y, extremes.masses(self._lagrangian.nu * dy / self._size)
        imbalance = sum(side.sign * change @ side.rows for side, change in zip(extremes.sides, changes, strict=True))
        return np.abs(imbalance).sum() * sum(maxima(extremes.comm, y, -y))

    @abstractmethod
    def _nodal_steps(self) -> tuple[Array, float]:
        """What moves y by its size at an unknown's own nodes, if their neighbours are held, and the least it costs.

        That cost keeps the matrix finite where u has no curvature.
        """

    @abstractmethod
    def _decrement(self, linear: LinearSolvers, inverse_hessian: Array, slope: Array) -> tuple[float, Array, Array]:
        """With the steps in y and p."""

    def _joined_branches(self) -> tuple[Array, Array, float]:
        """u's inverse curvature and its gradient, both for a unit mass, and what it can gain without changing y."""
        control, (steps, least_cost), parts, alone = self._system.control, self._nodal_steps(), [], 0.0
        for values, branch in zip(self._lagrangian.controls, control.branches, strict=True):
            curvature = values.held_curvature(self._threshold, steps) / control.mass
            curvature += least_cost / (control.size * steps**2)
            moves = control.acts & (branch.lower < branch.upper)
            parts.append(np.where(moves, [1 / curvature, values.unabsorbed(self._threshold) / control.mass], 0))
            alone += values.fall[~control.acts & (values.fall > self._threshold)].sum()
        inverse_hessians, slopes = np.stack(parts, axis=1)
        inverse_hessian = inverse_hessians.sum(axis=0)
        slope = np.where(inverse_hessian > 0, (inverse_hessians * slopes).sum(axis=0) / inverse_hessian, 0)
        between_branches = control.mass * (inverse_hessians * (slopes - slope) ** 2).sum(axis=0) / 2
        return inverse_hessian, slope, sum(totals(control.comm, alone, between_branches))

    def _prepare(self, linear: LinearSolvers, inverse_hessian: Array) -> None:
        """In a norm that weighs the adjoint equation by the state equation's terms over its own."""
        system, d_y = self._system, self._lagrangian.d_y
        conductance = system.diffusion * system.volume + totals(system.comm, np.abs(d_y))[0]
        blocks = Blocks(d_y, system.control.coupling(inverse_hessian), self._hessian * system.free)
        linear.prepare(blocks, conductance * self._size**2 / self._cost, equilibrate=True)


class _ActuatorModel(_NewtonModel):
    def _nodal_steps(self) -> tuple[Array, float]:
        system = self._system
        effects = system.control.absolute_transpose(system.mass / system.volume / self._own_rows)
        return self._size / effects, self._resolution / _HORIZON**2

    def _decrement(self, linear: LinearSolvers, inverse_hessian: Array, slope: Array) -> tuple[float, Array, Array]:
        system, gradient = self._system, self._gradient
        self._prepare(linear, inverse_hessian)
        dy, dp, du = linear.solve_with_shift(0 * gradient, gradient, -inverse_hessian * slope, _ACCURACY)
        return abs(totals(system.comm, gradient * dy)[0] + system.control.total(slope * du)) / 2, dy, dp


class _FieldModel(_NewtonModel):
    def _nodal_steps(self) -> tuple[Array, float]:
        effects = self._system.control.mass * self._system.control.absolute_transpose(1 / self._own_rows)
        return self._size / effects, _ROUGHEST * self._cost

    def _decrement(self, linear: LinearSolvers, inverse_hessian: Array, slope: Array) -> tuple[float, Array, Array]:
        """A change of p at its own node takes away each control's gradient, and leaves one in y."""
        system, d_y = self._system, self._lagrangian.d_y
        squares = system.control.transpose(system.control.forcing(np.ones(len(slope))))  # M Σ gain²
        dp = system.control.forcing(np.where(slope != 0, -slope / squares, 0))
        gradient = (self._gradient - system.transported_back(self._lagrangian.y, dp) - d_y * dp) * system.free
        (at_most,) = totals(system.comm, gradient**2 / self._hessian / 2)  # If the equation held y back nowhere.
        if at_most <= _NODAL_SHARE**2 * self._resolution:
            return at_most, gradient / self._hessian, dp
        self._prepare(linear, inverse_hessian)
        dy, further = linear.solve(0 * gradient, gradient, _ACCURACY)
        return abs(totals(system.comm, gradient * dy)[0]) / 2, dy, dp + further
