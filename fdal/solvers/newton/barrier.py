"""A subproblem with all its bounds under one primal-dual barrier, and the Newton directions of that problem.

Both kinks of the subproblem are projections of the minimiser of a nodal quadratic:

    u minimises  cost(u) + (M⁻¹Bᵀp + λ) u         between its bounds, where λ is the budget's multiplier;
    μ̄ minimises  (μ̄ − μ)²/(2ρ) − (y − ψ) μ̄        over μ̄ ≥ 0.

A barrier on those bounds smooths both. The Newton matrix keeps the form that it has in Algorithm 2, with fractions in
place of the indicators of the active sets, so the same linear solvers apply.
"""

from typing import NamedTuple

import numpy as np

from fdal.discretisation.extremes import Extremes
from fdal.discretisation.nodal import Values
from fdal.discretisation.system import System
from fdal.runtime.parallel import Array, maxima, totals
from fdal.solvers.linear.blocks import Blocks
from fdal.solvers.linear.selection import LinearSolvers
from fdal.solvers.newton.border import Border, Link, Response, Shifts
from fdal.solvers.newton.bounded import BoundedVariables, Step
from fdal.solvers.newton.measures import NEAR_MISS
from fdal.solvers.newton.subproblem import Point, Subproblem

# A proximal term adds to the curvature of u in the Newton matrix alone. Its unit is J over the square of u's scale.
_PROXIMAL = 1e-8  # This much keeps the matrix regular where no bound holds the control. See test_heuristic[proximal].

# The most that ν may change for a unit of y, over its size and the range of y. It is as large as the first ρ.
_STIFFEST_EXTREME = 1e10


class Direction(NamedTuple):
    dy: Array
    dp: Array
    steps: list[Step]  # One for each block of bounded variables.
    extremes: Array  # That of the unknown bounds of peak and spread.


class Barrier:
    """The interior method's unknowns. `point` holds y, p, u and μ̄. `complementarity` is ∫ slack · dual over all bounds.

    `controls` has a block for each branch of the cost, with its slope. `multipliers` has one for each side on which the
    state has a bound, with that bound. `extremes` has one for the ν of each unknown bound, with its sign. The budget's
    multiplier is one more block, of which every rank holds a share.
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
        sides = system.extremes.sides if system.extremes else []
        self.extremes = [(side.sign, BoundedVariables(comm, self._extremes.mass, 0, np.inf)) for side in sides]
        self._on_state = [(1, block) for _, block in self.multipliers] + self.extremes  # With the sign of their loads.
        self._blocks = [block for _, block in self.controls + self._on_state]
        self._budget = None if control.budget is None else BoundedVariables(comm, np.array([1 / comm.size]), 0, np.inf)
        self._blocks += [self._budget] if self._budget else []
        self._sides = sum(block.sides for block in self._blocks) or 1  # complementarity / barrier parameter
        self._squared_step = control.total(system.scales.control_step**2)
        self._extreme_values = np.zeros(0)
        self._prices = np.r_[system.extremes.prices if system.extremes else [], [0] * bool(self._budget)]
        self._border = Border(comm, self._links(), len(self._prices), self._respond)

    @property
    def _extremes(self) -> Extremes:
        assert self._system.extremes
        return self._system.extremes

    def _links(self) -> list[Link]:
        """The scalars are the unknown bounds, which are in the slopes of ν, and then the budget's multiplier."""
        count, links = len(self._prices), []
        for number, (_, block) in enumerate(self.extremes):
            rows, cases = self._extremes.sides[number].rows, self._extremes.on_nodes(np.arange(self._extremes.cases))
            links.append(Link(block, np.pad(rows, ((0, 0), (0, count - rows.shape[1]))), cases[block.nodes]))
        for _, block in self.controls if self._budget else ():
            links.append(Link(block, np.eye(count)[-1:], np.zeros(len(block.nodes), dtype=int)))
        return links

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
        control, scales, measures = point.system.control, self._system.scales, point.measures
        is_cold = relative_complementarity > 1
        y_size, cost = max(measures.spread, measures.violation), self.cost_scale(point)
        u_over_scale = np.sqrt(control.total(((point.u - scales.origin) / scales.control_step) ** 2) / control.size)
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
        if self.extremes:
            self._extreme_values = self._extremes.scalars(point.y, parameter)
            slacks = self._extremes.slacks(point.y, self._extreme_values)
            for (_, block), nu, slack in zip(self.extremes, self._extremes.balanced(point.nu), slacks, strict=True):
                block.concentrate(nu[block.nodes])
                block.start(nu[block.nodes], slack[block.nodes], y_size**2 * block.volume / typical_product, parameter)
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
        nu = np.zeros((len(self.extremes), len(y)))
        for row, (_, block) in zip(nu, self.extremes, strict=True):
            row[block.nodes] = block.value
        budget_multiplier = float(self._budget.value[0]) if self._budget else 0
        self.point = Point(subproblem, y, p, sum(parts[1:], parts[0]), mu, budget_multiplier, nu, under_barrier=True)
        (self.complementarity,) = totals(self._system.comm, [block.complementarity for block in self._blocks])

    def linearise(self, hessian: Array, damping: float) -> Blocks:
        """The Newton matrix here. `hessian` is its block H without the state's bounds.

        A bounded field gets a proximal term of `damping` √(complementarity/J). Its nodes near a switching curve would
        otherwise jump from bound to bound, which hardly changes J but keeps the residual from falling.
        """
        point, control, hessian = self.point, self.point.system.control, hessian.copy()
        bt_p = control.transpose(point.p) + point.budget_multiplier
        curvature = control.curvature + self._proximal_curvature(damping)
        inverse_hessian = np.zeros(len(control.mass))
        for slope, block in self.controls:
            gradient = control.curvature * block.value + slope + bt_p[block.nodes]
            inverse_hessian[block.nodes] += block.linearise(block.on_nodes(curvature), gradient)
        for bound, block in self.multipliers:
            block.concentrate(block.value)
            y, rho, mu = point.y[block.nodes], point.subproblem.rho, point.subproblem.mu[block.nodes]
            gradient = (block.value - mu) / rho + (bound - y)
            hessian[block.nodes] += block.mass * block.linearise(1 / rho, gradient)
        if self.extremes:
            slacks, price = self._extremes.slacks(point.y, self._extreme_values), self._extremes.prices.sum()
            for (_, block), slack in zip(self.extremes, slacks, strict=True):
                block.concentrate(block.value)
                proximal = point.measures.spread / (_STIFFEST_EXTREME * (block.value + price / block.volume))
                hessian[block.nodes] += block.mass * block.linearise(proximal, slack[block.nodes])
            hessian[self._system.fixed] = 0
        if self._budget:
            self._budget.linearise(0, np.array([control.unspent(point.u)]))
        self._border.forget()
        return Blocks(point.slopes(), control.coupling(inverse_hessian), hessian)

    def _proximal_curvature(self, damping: float) -> Values:
        """It slows the steps of u, and leaves their limit as it is."""
        control, scales, cost = self._system.control, self._system.scales, self.cost_scale(self.point)
        if control.is_explicit:
            return 0
        chatters = control.is_nodal and any(block.sides for _, block in self.controls)
        weight = max(_PROXIMAL * max(cost, scales.cost), chatters * damping * np.sqrt(self.complementarity * cost))
        return weight / (control.size * scales.in_proportion(scales.control_step, self.point.u) ** 2)

    def direction(self, complementarity: float, predictor: Direction | None, rtol: float) -> Direction:
        """The Newton step towards the central path's point with this complementarity."""
        predicted = predictor.steps if predictor else [None] * len(self._blocks)
        parameters = complementarity / self._sides, self.complementarity / self._sides
        shifts = {block: block.shift(*parameters, step) for block, step in zip(self._blocks, predicted, strict=True)}
        return self._direction(shifts, rtol)

    def recentred(self, direction: Direction, length: float, complementarity: float, rtol: float) -> Direction:
        """The last `direction`, corrected so that a step of this length ends near the central path."""
        pairs, parameter = zip(self._blocks, direction.steps, strict=True), complementarity / self._sides
        return self._direction({block: block.recentred_shift(step, length, parameter) for block, step in pairs}, rtol)

    def _direction(self, shifts: Shifts, rtol: float) -> Direction:
        # The scalars' equations. The budget's multiplier λ has δλ = shift + D δ(∫u).
        curvature, residual = np.zeros(len(self._prices)), self._border.total(lambda block: block.value) - self._prices
        if self._budget:
            curvature[-1] = 1 / self._budget.inverse_hessian[0]
            residual[-1] = curvature[-1] * shifts.pop(self._budget)[0]
        (dy, dp, slopes), dz, changes = self._border.solve(shifts, curvature, residual, rtol)
        if self._budget:
            slopes[self._budget] = -changes[-1:]
        return Direction(dy, dp, [block.step(slopes[block]) for block in self._blocks], dz[: len(self._extreme_values)])

    def _respond(self, shifts: Shifts, with_residuals: bool, rtol: float) -> Response:
        """The Newton system's solution if the blocks move by these shifts, and the scalars stay."""
        point, shift = self.point, np.zeros(len(self._system.control.mass))
        state, adjoint = (-residual * with_residuals for residual in (point.state_residual, point.adjoint_residual))
        for _, block in self.controls:
            shift[block.nodes] += shifts.get(block, 0)
        for sign, block in self._on_state:
            adjoint[block.nodes] += sign * block.mass * shifts.get(block, 0)
        adjoint[self._system.fixed] = 0
        solution = self._linear.solve_step(state, adjoint, shift, rtol)
        slopes = {block: solution.bt_dp[block.nodes] for _, block in self.controls}
        slopes |= {block: -sign * solution.dy_for_multipliers[block.nodes] for sign, block in self._on_state}
        return Response(solution.dy.copy(), solution.dp, slopes)

    def control_step(self, direction: Direction) -> Array:
        du = np.zeros(len(self._system.control.mass))
        for (_, block), step in zip(self.controls, direction.steps, strict=False):
            du[block.nodes] += step.value
        return du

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
        self._extreme_values = self._extreme_values + length * direction.extremes
        self.evaluate(self.point.subproblem, self.point.y + length * direction.dy, self.point.p + length * direction.dp)
