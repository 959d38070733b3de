"""The control and the multiplier as the user stated them, which for some controls is not as the solvers hold them."""

from functools import cached_property

import numpy as np
from firedrake import Function

from fdal.data.coefficients import Data
from fdal.discretisation.forms import Term
from fdal.discretisation.nodal import shares
from fdal.discretisation.system import System
from fdal.model.options import Options
from fdal.results.answer import Answer
from fdal.runtime.parallel import Array, totals

_SPENT = 1e3  # Tolerances. A budget with more than this share left does not bind.
_NEAR = 1e-3  # Of a control's scale: in a run that did not converge, it is then at its bound.


class Presentation:
    """Its fields are those of the first load case, and `cases` has those of all."""

    def __init__(self, data: Data, system: System, answer: Answer, is_stationary: bool = True) -> None:
        self._data, self._system, self._answer, self._is_stationary = data, system, answer, is_stationary
        self._is_dirichlet, self._comm = data.problem.has_dirichlet_control, system.comm
        self.bounds = system.control.stated_bounds

    @property
    def cases(self) -> list["Presentation"]:
        return [self, *self._later_cases]

    @cached_property
    def _later_cases(self) -> list["Presentation"]:
        views = []
        for data, answer in zip(self._data.cases[1:], self._answer.later_cases, strict=True):
            views.append(view := Presentation(data, self._system, answer, self._is_stationary))
            view.values, view._settled = self.values, self._settled
        return views

    @cached_property
    def control(self) -> Function:
        """For actuators, the sum of their settings times their profiles."""
        if self._data.problem.actuators:
            return self._data.level.function(sum(self.densities), "control")
        return self._data.level.function(self.values, "control") if self._is_dirichlet else self._answer.control

    @cached_property
    def multiplier(self) -> Function:
        """That of the state's own bounds, without what a Dirichlet control's bounds hold."""
        if not self._is_dirichlet:
            return self._answer.multiplier
        mu = self._answer.multiplier.dat.data_ro
        own, tightest = (np.where(mu > 0, b[1], b[0]) for b in (self._data.limits.tightest, self._system.state_bounds))
        return self._data.level.function(mu * (self._data.limits.mass > 0) * (own == tightest), "multiplier")

    def control_total(self) -> float:
        return self._system.control.total(self.values)

    def actuator_settings(self) -> dict[str, float]:
        return {
            actuator.name: float(setting)
            for actuator, setting in zip(self._data.problem.actuators, self.values, strict=False)
        }

    def delivered_per_unit(self) -> dict[str, float]:
        """For each actuator that is a source or a flux, how much of that a setting of 1 gives in all."""
        each = zip(self._data.problem.actuators, self._data.controls, strict=False)
        gains = {
            one.name: Term("", own.gain(self._answer.state), own.controlled) for one, own in each if not own.sets_state
        }
        return {name: totals(self._comm, shares(gain) * ~self._data.walls.mask)[0] for name, gain in gains.items()}

    def budget_multiplier(self, options: Options) -> float | None:
        """By how much J falls for each further unit of the budget."""
        control = self._system.control
        if control.budget is None:
            return None
        unspent = control.unspent(self.values)
        return (
            0.0
            if unspent > _SPENT * options.tol * control.total(np.abs(self.values)) + abs(control.budget) * options.tol
            else self._answer.budget_multiplier
        )

    def active_nodes(self) -> dict[str, int]:
        """For actuators, those of the control count settings. A control with no room to move is at no bound."""
        control, sides = self._system.control, self.sides
        mu = np.array([case.multiplier.dat.data_ro for case in self.cases])
        share = control.mass if self._data.problem.actuators else control.mass > 0
        share = share * (self.bounds[0] < self.bounds[1])
        sets = {
            "state_lower": mu < 0,
            "state_upper": mu > 0,
            "control_lower": share * sides[0],
            "control_upper": share * sides[1],
            "control_zero": share * (self._settled == 0) * (len(control.branches) > 1),
        }
        return dict(zip(sets, map(round, totals(self._comm, *sets.values())), strict=True))

    def active_controls(self) -> Function:
        """For pictures: 1 where u is at its upper bound, −1 at its lower, 0 between, and NaN where there is none."""
        lower, upper = self.bounds
        sides = np.select(self.sides[::-1], [1.0, -1.0]) * (lower < upper)
        sides[(lower == 0) & (upper == 0) & np.ones(len(sides), dtype=bool)] = np.nan
        if not self._data.problem.actuators:
            return self._data.level.function(np.where(self._system.control.mass > 0, sides, np.nan), "control_active")
        nodal = np.full(len(self._data.fixed), np.nan)
        for side, own in zip(sides, self._data.controls, strict=True):
            nodal[own.controlled.mass > 0] = side
        return self._data.level.function(nodal, "control_active")

    @cached_property
    def values(self) -> Array:
        """One for each of the solvers' unknowns."""
        return self._system.control.stated(self._answer.state.dat.data_ro, self._answer.unknowns)

    @cached_property
    @np.errstate(all="ignore")
    def _settled(self) -> Array:
        """`values`, each on a bound or at 0 if it belongs there. The barrier leaves it a little off.

        It belongs where a projected gradient step takes it, at the curvature that its own scale gives it.
        """
        control, scales, u = self._system.control, self._system.scales, self.values
        if control.is_explicit:
            return u
        if self._is_dirichlet:  # Its bounds are bounds on y, whose multiplier tells.
            pressed = self._answer.multiplier.dat.data_ro - self.multiplier.dat.data_ro
            return np.select([pressed < 0, pressed > 0], self.bounds, u)
        y, p, _ = self._answer.arrays(self._system)
        (cost,) = totals(self._comm, self._system.cost_size(y, u))
        sizes = scales.in_proportion(scales.control, u)
        if not self._is_stationary:  # Then p tells nothing.
            return np.select([np.abs(u - bound) <= _NEAR * sizes for bound in self.bounds], self.bounds, u)
        curvature = control.curvature + max(cost, scales.cost) / (control.size * sizes**2)
        bt_p = control.transpose(p) + self._answer.budget_multiplier + control.curvature * u
        parts = [
            np.clip(np.clip(u, lower, upper) - (bt_p + slope) / curvature, lower, upper)
            for slope, lower, upper, _ in control.branches
        ]
        return np.sum(parts, axis=0)

    @cached_property
    def sides(self) -> list[Array]:
        """Which unknowns their lower bound holds, and which their upper."""
        lower, upper = self.bounds
        return [self._settled <= lower, self._settled >= upper]

    @cached_property
    def densities(self) -> list[Array]:
        """The control at the nodes, or each actuator's setting times its profile."""
        if not self._data.problem.actuators:
            return [self.values]
        densities = []
        for setting, own in zip(self.values, self._data.controls, strict=True):
            part = own.controlled
            profile = shares(Term("", own.profile(self._answer.state), part)) / np.where(part.mass > 0, part.mass, 1)
            densities.append(setting * (own.wall_shape() if own.sets_state else profile))
        return densities
