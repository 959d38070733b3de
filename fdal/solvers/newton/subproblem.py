"""The augmented Lagrangian subproblem: its optimality system in (y, p), with the control eliminated."""

from dataclasses import dataclass
from functools import cached_property
from typing import NamedTuple

import numpy as np

from fdal.discretisation.scales import cost_round_off
from fdal.discretisation.system import System
from fdal.model.options import Options
from fdal.runtime import sparse
from fdal.runtime.parallel import Array, chunks, maxima, totals
from fdal.solvers.linear.blocks import Blocks
from fdal.solvers.newton.measures import Measures

# What one nodal equation may be off by, relative to the size of its terms, however exact the solve.
ROUND_OFF = 4 * np.finfo(float).eps
_NEGLIGIBLE = 1e-6  # Of the state's range.
_NEAR_MISS = 1e-3  # Of the state's range or the control's size: what a J or a total of 0 is measured against.
_SETTLED = 0.5  # Of what the optimality gap may be: the state equation's share.
_MOST_HALVINGS = 100
_MOST_STRAY = 2  # How far the sinks may end from their tangent, beside the change that it foretold.


class Pair(NamedTuple):
    """One number for each of the two equations."""

    state: float
    adjoint: float

    def relative_to(self, scales: "Pair") -> float:
        size = float(np.hypot(self.state / scales.state, self.adjoint / scales.adjoint))
        return size if np.isfinite(size) else np.inf


@dataclass(frozen=True, eq=False)
class Subproblem:
    """Minimise J + 1/(2ρ) ‖(μ + ρ(y − ψ))₊‖², and likewise for a lower bound, where μ is negative."""

    system: System
    mu: Array
    rho: float


def state_tolerance_scales(system: System, y: Array) -> tuple[float, float]:
    """How much y varies, and how large it is. Neither vanishes for a state that is held at a constant."""
    return _spread_and_size(system, *maxima(system.comm, y, -y.min(initial=np.inf)))


def _spread_and_size(system: System, top: float, bottom: float) -> tuple[float, float]:
    return system.scales.spread(top + bottom), system.scales.spread(max(top, bottom))


def cost_error(system: System, y: Array, u: Array, p: Array, state_residual: Array) -> float:
    """By what share J would change, to first order, if the state equation had no residual.

    A small residual alone does not show a solution: exp(y) = 0 has one as small as you like, but there p is huge.
    """
    change, cost = totals(system.comm, p * state_residual, system.cost_size(y, u))
    spread = min(state_tolerance_scales(system, y)[0], system.scales.state)
    return abs(change) / (cost + system.scales.pull * spread**2)


def control_round_off(system: System, p: Array, free: Array) -> Array:
    """The size, for round-off, of the forcing of a control that follows from p."""
    control = system.control
    return control.coupling(free / control.curvature) * np.abs(p) if control.is_explicit else np.zeros(len(p))


def control_errors(system: System, y: Array, u: Array, p: Array, budget_multiplier: float) -> tuple[float, float]:
    """For a u that does not follow p: its regret as a share of J, and by what share it overspends the budget."""
    control, scales, (spread, _) = system.control, system.scales, state_tolerance_scales(system, y)
    (cost,) = totals(system.comm, system.cost_size(y, u))
    # Near J = 0 the gradient is of first order in the error of y, and J of second. So the reach shrinks with J.
    cost, first_order = cost + scales.pull * (_NEAR_MISS * spread) ** 2, cost + scales.pull * spread * scales.state
    reach = scales.in_proportion(scales.control_step, u) * min(cost / first_order, 1)
    first_order_gap = control.first_order_gap(u, p, budget_multiplier, reach) / cost
    if control.budget is None:
        return first_order_gap, 0
    least = -maxima(system.comm, -scales.control[control.mass > 0])[0]
    spent = control.total(np.abs(u)) + _NEAR_MISS * least * control.size
    return first_order_gap, max(control.total(u) - control.budget, 0) / spent


class Point:
    """A subproblem's residuals at (y, p). Making one is collective; overflow gives it an infinite `error`.

    u and μ̄ follow from p and y, unless they are given: the interior method has estimates of its own, which are
    `provisional` while they are under its barrier.
    """

    @np.errstate(all="ignore")
    def __init__(
        self,
        subproblem: Subproblem,
        y: Array,
        p: Array,
        u: Array | None = None,
        mu_bar: Array | None = None,
        budget_multiplier: float = 0,
        provisional: bool = False,
    ) -> None:
        self.subproblem, self.y, self.p, self.budget_multiplier = subproblem, y, p, budget_multiplier
        self.system = system = subproblem.system
        parts, self.free_controls = system.control.minimisers(p)
        self.u = sum(parts[1:], parts[0]) if u is None else u
        self.mu_bar = (
            subproblem.rho * system.overshoot(y + subproblem.mu / subproblem.rho) if mu_bar is None else mu_bar
        )
        self._provisional = provisional
        self._magnifier = subproblem.rho if mu_bar is None else 0  # Of y's round-off, in μ̄.
        self.reaction = system.reaction(y)

        self.state_residual = system.transported(y)
        self.adjoint_residual = sparse.multiply(system.adjoint_stiffness, p)
        forcing, (cost_slope,) = system.control.forcing(self.u), system.state_cost.slope(y)
        control_floor = control_round_off(system, p, self.free_controls)
        sums = np.zeros(6)
        for nodes in chunks(len(y)):
            sums += self._add_nodal_terms(nodes, forcing[nodes], cost_slope[nodes], control_floor[nodes])

        # `norms` are root mean squares of what the residuals hold beyond round-off, `means` the mean sizes of that,
        # and `scales` the mean sizes of the equations' terms.
        state, adjoint, *means, state_terms, adjoint_terms = np.array(totals(system.comm, *sums)) / system.volume
        top, bottom = maxima(system.comm, y, -y.min(initial=np.inf))
        self.norms, self.means = Pair(np.sqrt(state), np.sqrt(adjoint)), Pair(*means)
        self._state_terms = state_terms
        state_terms += system.scales.diffusion * (top + bottom)
        adjoint_terms += system.scales.idle_slope(system.scales.spread(top + bottom))
        self.scales = Pair(state_terms or self.norms.state or 1, adjoint_terms or self.norms.adjoint or 1)
        self.error = self.norms.relative_to(self.scales)

    def _add_nodal_terms(self, nodes: slice, forcing: Array, cost_slope: Array, control_floor: Array) -> list[float]:
        """Complete the residuals on these nodes. Returns their shares of `norms`², `means` and `scales`."""
        system, y, p = self.system, self.y[nodes], self.p[nodes]
        d, d_y, mu_bar = self.reaction[0][nodes], self.reaction[1][nodes], self.mu_bar[nodes]
        constrained = system.constrained[nodes]
        penalty = constrained * mu_bar
        state, adjoint = self.state_residual[nodes], self.adjoint_residual[nodes]
        state += d - forcing - system.load[nodes]
        adjoint += d_y * p - cost_slope - penalty
        fixed = system.fixed[slice(*np.searchsorted(system.fixed, [nodes.start, nodes.stop]))] - nodes.start
        state[fixed] = adjoint[fixed] = 0

        size_y, size_p, terms = np.abs(y), np.abs(p), np.abs(d) + np.abs(forcing)
        operator = 2 * system.stiffness_diagonal[nodes] + np.abs(d_y)
        state_floor = operator * size_y + terms + control_floor
        stiffness_in_y = system.state_cost.pull[nodes] + self._magnifier * constrained * (mu_bar != 0)
        adjoint_floor = operator * size_p + stiffness_in_y * size_y
        state = np.maximum(np.abs(state) - ROUND_OFF * state_floor, 0)
        adjoint = np.maximum(np.abs(adjoint) - ROUND_OFF * adjoint_floor, 0)
        return [
            np.sum(state**2 / system.mass[nodes]),
            np.sum(adjoint**2 / system.mass[nodes]),
            np.sum(state),
            np.sum(adjoint),
            np.sum(terms),
            np.sum(np.abs(cost_slope) + np.abs(penalty)),
        ]

    @cached_property
    def measures(self) -> Measures:
        system, y, active = self.system, self.y, np.flatnonzero(self.mu_bar)
        weights = system.constrained[active] * self.mu_bar[active]
        lower, upper = (np.broadcast_to(bound, y.shape)[active] for bound in system.state_bounds)
        distance = np.where(self.mu_bar[active] > 0, upper, lower) - y[active]
        gap, mass, cost = totals(system.comm, weights * distance, np.abs(weights), system.cost_size(y, self.u))
        violation, top, bottom = maxima(system.comm, np.abs(system.overshoot(y)), y, -y.min(initial=np.inf))
        return Measures(violation, gap, mass, cost, *_spread_and_size(system, top, bottom), self._provisional)

    def objective(self) -> float:
        """The lumped J."""
        return sum(totals(self.system.comm, *self.system.cost(self.y, self.u)))

    def sharpened_multiplier(self) -> Array:
        """μ̄ without the round-off that ρ(y − ψ) magnifies: on the active nodes, what the adjoint equation asks for."""
        active = self.mu_bar != 0
        sharpened = self.mu_bar + active * self.adjoint_residual / np.where(active, self.system.constrained, 1)
        return np.where(sharpened * self.mu_bar > 0, sharpened, 0)

    def hessian(self) -> Array:
        """The Lagrangian's curvature in y, without the penalty."""
        system, d_yy = self.system, self.reaction[2]
        hessian = system.state_cost.curvature(self.y)[0] - np.where(np.isfinite(d_yy), d_yy, 0) * self.p
        hessian[system.fixed] = 0
        return hessian

    def slopes(self) -> Array:
        """How the sinks grow with y."""
        return np.where(self.system.free, self.reaction[1], 0)

    def blocks(self) -> Blocks:
        """The Newton matrix here."""
        system, control = self.system, self.system.control
        penalty = self.subproblem.rho * system.constrained * ((self.mu_bar != 0) & system.free)
        return Blocks(self.slopes(), control.coupling(self.free_controls / control.curvature), self.hessian() + penalty)

    @property
    def lasting_scales(self) -> Pair:
        """`scales` as the optimality check has them, which do not vanish where the answer is y = u = 0."""
        return Pair(self._state_terms + self.system.scales.transport(self.measures.spread), self.scales.adjoint)

    @cached_property
    def adjoint_weight(self) -> float:
        """The factor that makes the adjoint equation comparable to the state equation, even if its terms vanish."""
        scales = self.system.scales
        move = max(self.measures.spread, self.means.state / scales.conductance)  # What the residual may yet do to y.
        state = max(self.scales.state, _NEGLIGIBLE * self.measures.spread * scales.diffusion)
        return state / max(self.scales.adjoint, _NEGLIGIBLE * move * scales.cost_unit)

    def is_settled(self, options: Options) -> bool:
        """Whether what is left of the state equation's residual has no bearing on J."""
        system, measures, (change,) = self.system, self.measures, totals(self.system.comm, self.p * self.state_residual)
        allowed = options.tol * measures.cost + system.scales.negligible_cost(options.tol)
        if abs(change) <= _SETTLED * allowed:
            return True
        is_round_off = abs(change) <= _SETTLED * cost_round_off(system, self.y, self.p, self.reaction[1])
        return (
            is_round_off and cost_error(system, self.y, self.u, self.p, self.state_residual) <= options.cost_tolerance
        )

    @np.errstate(all="ignore")
    def advance(self, dy: Array, dp: Array, length: float = 1) -> tuple["Point", float]:
        """The point a step further, and the step's length: halved while d overflows or strays far from its tangent."""
        system, (d, d_y, _) = self.system, self.reaction
        for _ in range(_MOST_HALVINGS):
            trial = Point(self.subproblem, self.y + length * dy, self.p + length * dp)
            change = length * d_y * dy
            strays, foreseen = totals(system.comm, np.abs(trial.reaction[0] - d - change), np.abs(change))
            if np.isfinite(trial.error) and strays <= _MOST_STRAY * (foreseen + self.scales.state * system.volume):
                return trial, length
            length /= 2
        return self, 0


class Stopped(Exception):
    """The subproblem was left unsolved, at `point`."""

    def __init__(self, status: str, reason: str, point: Point) -> None:
        super().__init__(reason)
        self.status, self.point = status, point
