"""The augmented Lagrangian subproblem: its optimality system in (y, p), with the control eliminated."""

from dataclasses import dataclass, replace
from functools import cache, cached_property
from typing import Any, NamedTuple

import numpy as np

from fdal.discretisation.nodal import Values
from fdal.discretisation.system import System
from fdal.runtime import sparse
from fdal.runtime.parallel import Array, chunks, maxima, totals
from fdal.solvers.linear.blocks import Blocks
from fdal.solvers.newton.measures import Measures, spread_and_size

# What one nodal equation may be off by, relative to the size of its terms, however exact the solve.
NODAL_ROUND_OFF = 4 * np.finfo(float).eps
_LEAST_SHARE = 1e-6  # Of the state's range: a change of y that gives an equation a scale if its terms all vanish.
_MOST_HALVINGS = 100
_ARMIJO = 0.5  # The share of the state residual that a full step may leave, if it does not move the control.
_MOST_REMAINDER = 2  # Of d's linearisation, over the terms that `damped_step` compares it with.
_NEGLIGIBLE_REMAINDER = 1e-12  # Of the equation's terms.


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


class Point:
    """A subproblem's residuals at (y, p). Making one is collective. Overflow gives it an infinite `error`.

    u follows from p, and μ̄ from y, unless they are given: the interior method has estimates of its own. `system`
    has the control's gain at this y.

    Attributes:
        norms: The root mean square of each residual, without what round-off explains.
        means: The mean size of the same.
        scales: The mean size of each equation's terms.
        error: `norms` over `scales`.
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
        nu: Array | None = None,
        under_barrier: bool = False,
    ) -> None:
        self.subproblem, self.y, self.p, self.budget_multiplier = subproblem, y, p, budget_multiplier
        parts, self.inactive_controls = subproblem.system.control.minimisers(p)
        self.u = sum(parts[1:], parts[0]) if u is None else u
        self.system = system = subproblem.system.at(y, self.u)
        self.nu: Any = None
        if system.extremes:
            self.nu = system.extremes.balanced(None) if nu is None else nu
        self.mu_bar = (
            subproblem.rho * system.overshoot(y + subproblem.mu / subproblem.rho) if mu_bar is None else mu_bar
        )
        self._under_barrier = under_barrier
        self._round_off_gain = subproblem.rho if mu_bar is None else 0  # By which μ̄ magnifies that of y.
        self.reaction = system.reaction(y)

        self._range = bottom, top = system.range_of(y)
        self.state_residual = system.times_stiffness(y, self._range)
        self._nonlinear_terms = self.reaction[0]
        if system.conduction:
            conducted = system.conduction(y)
            self.state_residual += conducted
            self._nonlinear_terms = self.reaction[0] + conducted
        self.adjoint_residual = system.transported_back(y, p)
        forcing, cost_slope = system.control.forcing(self.u), system.cost_slope(y, self.nu)
        self.state_residual[system.walls] -= forcing[system.walls]
        forcing[system.walls] = 0  # It is no source, and must not count among the equation's terms.
        control_floor = system.control.forcing_from(p, self.inactive_controls)
        sums = np.zeros(6)
        for nodes in chunks(len(y)):
            sums += self._add_nodal_terms(nodes, forcing[nodes], cost_slope[nodes], control_floor[nodes])

        state, adjoint, *means, state_terms, adjoint_terms = np.array(totals(system.comm, *sums)) / system.volume
        self.norms, self.means = Pair(np.sqrt(state), np.sqrt(adjoint)), Pair(*means)
        self._state_terms = state_terms
        state_terms += system.scales.diffusion * (top - bottom)
        adjoint_terms += system.scales.adjoint_floor(system.scales.spread(top - bottom))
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
        stiffness_in_y = system.state_cost.weight[nodes] + self._round_off_gain * constrained * (mu_bar != 0)
        adjoint_floor = operator * size_p + stiffness_in_y * size_y
        state = np.maximum(np.abs(state) - NODAL_ROUND_OFF * state_floor, 0)
        adjoint = np.maximum(np.abs(adjoint) - NODAL_ROUND_OFF * adjoint_floor, 0)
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
        slack = np.where(self.mu_bar[active] > 0, upper, lower) - y[active]
        complementarity, mass, cost = totals(system.comm, weights * slack, np.abs(weights), system.cost_size(y, self.u))
        if extremes := system.extremes:
            complementarity += extremes.complementarity(y, self.nu)
            mass += extremes.masses(self.nu).sum()
        (violation,) = maxima(system.comm, np.abs(system.overshoot(y)))
        return Measures(
            violation, complementarity, mass, cost, *spread_and_size(system, self._range), self._under_barrier
        )

    def of_case(self, number: int) -> "Point":
        """Of one load case by itself."""
        whole = self.subproblem.system
        if not whole.load_cases:
            return self
        y, p, mu = (whole.by_case(values)[number] for values in (self.y, self.p, self.mu_bar))
        system = replace(whole.cases[number], tangent_of=whole)
        return Point(Subproblem(system, mu, self.subproblem.rho), y, p, self.u, mu)

    def objective(self) -> float:
        """The lumped J."""
        return sum(totals(self.system.comm, *self.system.cost(self.y, self.u)))

    def corrected_multiplier(self) -> Array:
        """μ̄ without the round-off that ρ(y − ψ) magnifies: on the active nodes, what the adjoint equation asks for."""
        active = self.mu_bar != 0
        corrected = self.mu_bar + active * self.adjoint_residual / np.where(active, self.system.constrained, 1)
        return np.where(corrected * self.mu_bar > 0, corrected, 0)

    def hessian(self) -> Array:
        """The Lagrangian's curvature in y, without the penalty."""
        hessian = self.system.curvature(self.y, self.p, self.reaction[2])
        hessian[self.system.fixed] = 0
        return hessian

    @cached_property
    def tangent(self) -> System:
        """The system whose K is the transport's slope here."""
        return self.system.linearised(self.y)

    def slopes(self) -> Array:
        """m d_y on the free nodes."""
        return np.where(self.system.free, self.reaction[1], 0)

    def blocks(self) -> Blocks:
        """The Newton matrix here."""
        system, control = self.system, self.system.control
        penalty = self.subproblem.rho * system.constrained * ((self.mu_bar != 0) & system.free)
        return Blocks(
            self.slopes(), control.coupling(self.inactive_controls / control.curvature), self.hessian() + penalty
        )

    @property
    def floored_scales(self) -> Pair:
        """`scales` as the optimality check has them: with a floor, so that they do not vanish where y = u = 0."""
        return Pair(self._state_terms + self.system.scales.transport(self.measures.spread), self.scales.adjoint)

    @cached_property
    def adjoint_weight(self) -> float:
        """The factor that makes the adjoint equation comparable to the state equation, even if its terms vanish."""
        scales = self.system.scales
        move = max(self.measures.spread, self.means.state / scales.conductance)  # What the residual may yet do to y.
        state = max(self.scales.state, _LEAST_SHARE * self.measures.spread * scales.diffusion)
        return state / max(self.scales.adjoint, _LEAST_SHARE * move * scales.cost_unit)

    @np.errstate(all="ignore")
    def damped_step(self, dy: Array, dp: Array, length: float = 1, du: Values = 0) -> tuple["Point", float]:
        """The point a step further, and the step's length t, which is halved until d is nearly linear along it.

        With the state residual r and the change B δu of the load, the remainder e = d(y + t δy) − d(y) − t d_y δy needs

            ‖e‖₁ ≤ t max(‖r‖₁/2, ‖B δu‖₁)    and    ‖e‖₁ ≤ 2 (t ‖d_y δy‖₁ + the equation's terms).

        For δu = 0 the first is Armijo's rule on ‖r‖₁, without which an S-shaped d makes Newton's method cycle. The
        second keeps d from overflowing. d includes the conduction, and what y changes in the control's gain.
        See test_heuristic[armijo], test_heuristic[damped-semismooth-step].
        """
        system, d, r = self.system, self._nonlinear_terms, self.state_residual
        if system.is_linear:
            return Point(self.subproblem, self.y + length * dy, self.p + length * dp), length
        slope_term = self.reaction[1] * dy + (system.conduction.slope(self.y, dy) if system.conduction else 0)
        residual, linear = totals(system.comm, np.abs(r), np.abs(slope_term))
        terms = self.scales.state * system.volume
        negligible = _NEGLIGIBLE_REMAINDER * terms
        if system.gain:  # Where one such as 300 − y vanishes, so do the terms, but not the round-off that y gives it.
            negligible += NODAL_ROUND_OFF * totals(system.comm, np.abs(self.reaction[1] * self.y))[0]

        @cache  # Most steps pass without it, which saves a product with K.
        def load() -> float:
            """‖B δu‖₁, by the Newton equation."""
            return totals(system.comm, system.free * np.abs(sparse.multiply(system.stiffness, dy) + slope_term + r))[0]

        for _ in range(_MOST_HALVINGS):
            u = self.u + length * du if system.gain else None
            trial = Point(self.subproblem, self.y + length * dy, self.p + length * dp, u, nu=self.nu)
            change = trial._nonlinear_terms - d
            if u is not None:
                change -= trial.system.control.forcing(u) - system.control.forcing(u)
            (remainder,) = totals(system.comm, np.abs(change - length * slope_term))
            excess = (remainder - negligible) / length
            is_in_range = np.isfinite(trial.error) and remainder <= _MOST_REMAINDER * (length * linear + terms)
            if is_in_range and (excess <= _ARMIJO * residual or excess <= load()):
                return trial, length
            length /= 2
        return self, 0
