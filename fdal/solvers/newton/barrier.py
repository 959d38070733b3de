"""A subproblem with all its bounds under one primal-dual barrier, and the Newton directions of that problem.

Both kinks of the subproblem are projections of the minimiser of a nodal quadratic:

    u minimises  cost(u) + (M⁻¹Bᵀp + λ) u         between its bounds, where λ is the budget's multiplier;
    μ̄ minimises  (μ̄ − μ)²/(2ρ) − (y − ψ) μ̄        over μ̄ ≥ 0.

A barrier on those bounds smooths both. The Newton matrix keeps the form that it has in Algorithm 2, with fractions in
place of the indicators of the active sets, so the same linear solvers apply.
"""

from typing import NamedTuple

import numpy as np

from fdal.discretisation.nodal import Values
from fdal.discretisation.system import System
from fdal.runtime.parallel import Array, maxima, totals
from fdal.solvers.linear.blocks import Blocks, Solution
from fdal.solvers.linear.selection import LinearSolvers
from fdal.solvers.newton.bounded import BoundedVariables, Step
from fdal.solvers.newton.measures import NEAR_MISS
from fdal.solvers.newton.subproblem import Point, Subproblem

# A proximal term adds to the curvature of u in the Newton matrix alone. Its unit is J over the square of u's scale.
_PROXIMAL = 1e-8  # This much keeps the matrix regular where no bound holds the control. See test_heuristic[proximal].
# A bounded field gets this times √(complementarity/J). Its nodes near a switching curve would otherwise jump from bound
# to bound, which hardly changes J but keeps the residual from falling. See test_heuristic[bang-bang].
_DAMPING = 0.02

_BORDER_FORCING = 1e-2  # The tolerance of the solve for the budget's column, over that of the step.
# Solve again if the budget's correction cancels most of δu: ‖correction‖ > 5 ‖δu‖. See test_heuristic[budget-passes].
_CANCELLATION = 5
_MOST_BORDER_PASSES = 3


class Direction(NamedTuple):
    dy: Array
    dp: Array
    steps: list[Step]  # One for each block of bounded variables.


class Barrier:
    """The interior method's unknowns. `point` holds y, p, u and μ̄. `complementarity` is ∫ slack · dual over all bounds.

    `controls` has a block for each branch of the cost, with its slope. `multipliers` has one for each side on which the
    state has a bound, with that bound. The budget's multiplier is one more block, of which every rank holds a share.
    """

    def __init__(self, system: System, linear: LinearSolvers) -> None:
        self._system, self._linear, comm, control = system, linear, system.comm, system.control
        self.controls: list[tuple[Values, BoundedVariables]] = []
        for slope, lower, upper, _ in control.branches:
            block = BoundedVariables(comm, control.mass * control.movable, lower, upper)
            self.controls.append((block.on_nodes(slope), block))
        self.multipliers: list[tuple[Values, BoundedVariables]] = []
        for bound, signs in zip(system.state_bounds, [(-np.inf, 0), (0, np.inf)], strict=True):
            block = BoundedVariables(comm, system.constrained * np.isfinite(bound), *signs)
            if block.volume:
                self.multipliers.append((block.on_nodes(bound), block))
        self._blocks = [block for _, block in self.controls + self.multipliers]
        self._budget = None if control.budget is None else BoundedVariables(comm, np.array([1 / comm.size]), 0, np.inf)
        self._blocks += [self._budget] if self._budget else []
        self._sides = sum(block.sides for block in self._blocks) or 1  # complementarity / barrier parameter
        self._squared_step = control.total(system.scales.control_step**2)

    def cost_scale(self, point: Point) -> float:
        """The size of J, with what it may yet cost to remove the violation."""
        measures, control, scales = point.measures, self._system.control, self._system.scales
        by_state = scales.curvature * (measures.violation + NEAR_MISS * measures.spread) ** 2
        by_control = control.curvature * self._squared_step * (measures.violation / scales.state) ** 2
        return measures.cost + by_state + by_control + measures.multiplier_mass * measures.violation

    def start(self, point: Point, relative_complementarity: float) -> None:
        """Start on the central path near `point`.

        A complementarity above J marks a cold start, whose point says little about the sizes of y, u and J. The data's
        scales then give those. See test_heuristic[cold-sizes].
        """
        control, scales, measures = self._system.control, self._system.scales, point.measures
        is_cold = relative_complementarity > 1
        y_size, cost = max(measures.spread, measures.violation), self.cost_scale(point)
        u_over_scale = np.sqrt(control.total((point.u / scales.control_step) ** 2) / control.size)
        if is_cold:
            y_size = max(y_size, scales.state)
            cost = max(cost, scales.cost, control.cost_of_moving(scales.control_step))
        if is_cold or not u_over_scale:
            u_over_scale += y_size / scales.state
        u_size = u_over_scale * scales.control_step
        parameter = relative_complementarity * cost / self._sides
        typical_product = max(relative_complementarity, 1) * cost / self._sides  # Of a value and its gradient.

        bt_p = control.transpose(point.p) + point.budget_multiplier
        for slope, block in self.controls:
            u = np.clip(point.u[block.nodes], block.lower, block.upper)
            gradient = control.curvature * u + slope + bt_p[block.nodes]
            stiffness = np.maximum(typical_product * block.density / u_size[block.nodes] ** 2, control.curvature)
            block.start(u, gradient, stiffness, parameter)
        for bound, block in self.multipliers:
            mu = np.clip(point.mu_bar[block.nodes], block.lower, block.upper)
            block.concentrate(mu)
            block.start(mu, bound - point.y[block.nodes], y_size**2 * block.volume / typical_product, parameter)
        if self._budget:
            multiplier, unspent = np.array([point.budget_multiplier]), np.array([control.unspent(point.u)])
            self._budget.start(multiplier, unspent, control.total(u_size) ** 2 / typical_product, parameter)
        self.evaluate(point.subproblem, point.y, point.p)

    def evaluate(self, subproblem: Subproblem, y: Array, p: Array) -> None:
        """Make `point` from these and the bounded variables."""
        parts, mu = self._system.control.minimisers(p)[0], np.zeros(len(y))
        for part, (_, block) in zip(parts, self.controls, strict=True):
            part[block.nodes] = block.value
        for _, block in self.multipliers:
            mu[block.nodes] += block.value
        budget_multiplier = float(self._budget.value[0]) if self._budget else 0
        self.point = Point(subproblem, y, p, sum(parts[1:], parts[0]), mu, budget_multiplier, under_barrier=True)
        (self.complementarity,) = totals(self._system.comm, [block.complementarity for block in self._blocks])

    def linearise(self, hessian: Array) -> Blocks:
        """The Newton matrix here. `hessian` is its block H without the state's bounds."""
        point, control, hessian = self.point, self._system.control, hessian.copy()
        bt_p = control.transpose(point.p) + point.budget_multiplier
        curvature = control.curvature + self._proximal_curvature()
        self._inverse_hessian = np.zeros(len(control.mass))
        for slope, block in self.controls:
            gradient = control.curvature * block.value + slope + bt_p[block.nodes]
            self._inverse_hessian[block.nodes] += block.linearise(block.on_nodes(curvature), gradient)
        for bound, block in self.multipliers:
            block.concentrate(block.value)
            y, rho, mu = point.y[block.nodes], point.subproblem.rho, point.subproblem.mu[block.nodes]
            gradient = (block.value - mu) / rho + (bound - y)
            hessian[block.nodes] += block.mass * block.linearise(1 / rho, gradient)
        if self._budget:
            (self._budget_inverse_hessian,) = self._budget.linearise(0, np.array([control.unspent(point.u)]))
        self._border: Solution | None = None
        return Blocks(point.slopes(), control.coupling(self._inverse_hessian), hessian)

    def _proximal_curvature(self) -> Values:
        """It slows the steps of u, and leaves their limit as it is."""
        control, scales, cost = self._system.control, self._system.scales, self.cost_scale(self.point)
        if control.is_explicit:
            return 0
        chatters = control.is_nodal and any(block.sides for _, block in self.controls)
        weight = max(_PROXIMAL * max(cost, scales.cost), chatters * _DAMPING * np.sqrt(self.complementarity * cost))
        return weight / (control.size * scales.in_proportion(scales.control_step, self.point.u) ** 2)

    def direction(self, complementarity: float, predictor: Direction | None, rtol: float) -> Direction:
        """The Newton step towards the central path's point with this complementarity."""
        predicted = iter(predictor.steps if predictor else ())
        parameters = complementarity / self._sides, self.complementarity / self._sides
        shift, adjoint = np.zeros(len(self._inverse_hessian)), -self.point.adjoint_residual
        for _, block in self.controls:
            shift[block.nodes] += block.shift(*parameters, next(predicted, None))
        for _, block in self.multipliers:
            adjoint[block.nodes] += block.mass * block.shift(*parameters, next(predicted, None))
        if self._budget:
            (budget_shift,) = self._budget.shift(*parameters, next(predicted, None))
            solution, spent = self._bordered_solve(adjoint, shift, budget_shift, rtol)
            budget_steps = [self._budget.step(np.array([-spent]))]
        else:
            solution, budget_steps = self._linear.solve_step(-self.point.state_residual, adjoint, shift, rtol), []
        steps = [block.step(solution.bt_dp[block.nodes]) for _, block in self.controls]
        steps += [block.step(-solution.dy_for_multipliers[block.nodes]) for _, block in self.multipliers]
        return Direction(solution.dy, solution.dp, steps + budget_steps)

    def _bordered_solve(self, adjoint: Array, shift: Array, budget_shift: float, rtol: float) -> tuple[Solution, float]:
        """The solution with the step δλ of the budget's multiplier added to `bt_dp`, and the change of ∫u.

        The budget borders the Newton matrix with one row and column, which block elimination solves for with one more
        solve. If δλ undoes most of the step without it, mostly that solve's error is left, so it is solved again.
        """
        total, inverse_hessian = self._system.control.total, self._inverse_hessian
        if self._border is None:  # The solution for δλ = 1.
            zero = np.zeros(len(adjoint))
            unit = self._linear.solve_step(zero, zero, -inverse_hessian, _BORDER_FORCING * rtol)
            self._border = unit._replace(bt_dp=unit.bt_dp + 1)
        saving = total(inverse_hessian * self._border.bt_dp)  # The fall of ∫u for δλ = 1.
        d_lambda = 0.0
        for _ in range(_MOST_BORDER_PASSES):
            state = -self.point.state_residual
            solution = self._linear.solve_step(state, adjoint, shift - d_lambda * inverse_hessian, rtol)
            solution = solution._replace(bt_dp=solution.bt_dp + d_lambda)
            spent = total(shift - inverse_hessian * solution.bt_dp)
            residual = budget_shift - d_lambda + self._budget_inverse_hessian * spent
            correction = residual / (1 + self._budget_inverse_hessian * saving)
            solution = Solution(*(a + correction * b for a, b in zip(solution, self._border, strict=True)))
            d_lambda += correction
            if abs(correction * saving) <= _CANCELLATION * total(np.abs(shift - inverse_hessian * solution.bt_dp)):
                break
        return solution, spent - correction * saving

    def length_to_boundary(self, direction: Direction) -> float:
        """Of the longest step, up to 1, that takes no node through a bound."""
        shares = [block.largest_share(step) for block, step in zip(self._blocks, direction.steps, strict=True)]
        return 1 / max(*maxima(self._system.comm, shares), 1)

    def complementarity_after(self, direction: Direction, length: float) -> list[float]:
        """After a step: the whole, and the part that is on nodes which the step takes through a bound."""
        pairs = zip(self._blocks, direction.steps, strict=True)
        shares = [block.complementarity_after(step, length) for block, step in pairs]
        return totals(self._system.comm, *zip(*shares, strict=True))

    def advance(self, direction: Direction, length: float, complementarity: float) -> None:
        """Take a step. The nodes that it would take through a bound stop on the path with this complementarity."""
        for block, step in zip(self._blocks, direction.steps, strict=True):
            block.advance(step, length, complementarity / self._sides)
        self.evaluate(self.point.subproblem, self.point.y + length * direction.dy, self.point.p + length * direction.dp)
