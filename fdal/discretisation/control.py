"""The control as the solvers see it: bounded unknowns, with a convex cost and a linear effect on the equation."""

from abc import ABC, abstractmethod
from dataclasses import dataclass
from functools import cached_property
from typing import NamedTuple

import numpy as np
from scipy.sparse import csc_array, diags_array

from fdal.data.sampling import HUGE
from fdal.discretisation.nodal import NodalFunction, Values
from fdal.runtime.parallel import Array, Comm, maxima, totals

_TOLL_BISECTIONS = 60


class Branch(NamedTuple):
    """A range of u in which its cost is curvature/2 u² + slope u, but for a constant. `sign` is that of u there."""

    slope: Values
    lower: Values
    upper: Values
    sign: int


@dataclass(frozen=True, eq=False)
class Control(ABC):
    """Arrays have an entry for each unknown, and sums over them are weighted by `mass`.

    With a kink at 0 the cost has two `branches`, and u is the sum of a part on each. The sum of u is at most `budget`,
    if there is one, whose multiplier is called the toll.
    """

    comm: Comm
    mass: Array
    curvature: float
    branches: list[Branch]
    bounds: tuple[Values, Values]
    budget: float | None

    @abstractmethod
    def cost(self, u: Array) -> Array:
        """Each unknown's share of J."""

    @abstractmethod
    def forcing(self, u: Array) -> Array:
        """What the control adds to the right side of the state equation at each node."""

    @abstractmethod
    def transpose(self, p: Array) -> Array:
        """What a unit of each unknown adds to the Lagrangian through the state equation, over its mass."""

    @abstractmethod
    def absolute_transpose(self, p: Array) -> Array:
        """The same with the size of each gain, so that the two sides of a profile that changes sign do not cancel."""

    @abstractmethod
    def _cheapest(self, steps: Array) -> float:
        """About the least that it costs to move y, if a step of all the unknowns by these sizes would move it."""

    @abstractmethod
    def coupling(self, mobility: Values) -> Array:
        """The Newton matrix's block, if each unknown falls by `mobility` for each unit that its pressure rises."""

    @property
    @abstractmethod
    def matrix(self) -> csc_array:
        """This rank's rows of `forcing`."""

    @property
    @abstractmethod
    def acts(self) -> Array:
        """The unknowns that have an effect."""

    @property
    @abstractmethod
    def covered(self) -> Array:
        """The nodes that have an unknown of their own, with an effect and room to move."""

    @property
    @abstractmethod
    def is_explicit(self) -> bool:
        """Whether u is a function of p, node by node. Otherwise the solvers must carry it themselves."""

    def minimisers(self, p: Array) -> tuple[list[Array], Array]:
        """The parts of the u that minimises the Lagrangian, and which unknowns are free to move with p.

        A u that does not follow p is at rest: as near to 0 as it may be.
        """
        parts, free = [], np.zeros(len(self.mass), dtype=bool)
        if not self.is_explicit:
            return [np.clip(0 * self.mass, branch.lower, branch.upper) for branch in self.branches], free
        bt_p = self.transpose(p)
        for slope, lower, upper, _ in self.branches:
            unconstrained = (bt_p + slope) / -self.curvature
            parts.append(np.clip(unconstrained, lower, upper))
            free |= (parts[-1] == unconstrained) & (lower < upper)
        return parts, free

    def first_order_gap(self, u: Array, p: Array, budget_multiplier: float, farthest: Values) -> float:
        """By how much the Lagrangian falls, to first order, if each unknown goes downhill as far as it may.

        None goes further than `farthest`. It is 0 just where u minimises the Lagrangian, and needs no curvature.
        """
        bt_p, regrets = self.transpose(p) + budget_multiplier, []
        for slope, lower, upper, _ in self.branches:
            part = np.clip(u, lower, upper)
            gradient = self.curvature * part + slope + bt_p
            room = np.where(gradient > 0, part - lower, upper - part)
            regrets.append(self.mass * np.abs(gradient) * np.minimum(room, farthest))
        unspent = 0 if self.budget is None else abs(self.budget - self.total(u))
        return sum(totals(self.comm, *regrets)) + budget_multiplier * unspent

    def cost_of_moving(self, steps: Array) -> float:
        """The size of the cost as steps of these sizes move y: that of the cheapest way, or all that they earn."""
        earnings = []
        for slope, lower, upper, _ in self.branches:
            rest = np.clip(0 * self.mass, lower, upper)
            gradient = self.curvature * rest + slope
            room = np.minimum(np.where(gradient > 0, rest - lower, upper - rest), steps)
            if self.curvature:
                room = np.minimum(room, np.abs(gradient) / self.curvature)
            earnings.append(self.mass * np.abs(gradient) * room)
        return max(self._cheapest(steps), sum(totals(self.comm, *earnings)))

    def total(self, u: Array) -> float:
        return totals(self.comm, self.mass * u)[0]

    def largest_decrease(self, bt_p: Array, u: Array) -> float:
        """At least as much as an admissible change of u can lower Σ mass · pressure · u by.

        Any toll gives such a figure. The best is found by bisection on what the budget has left.
        """
        lower, upper = self.open_bounds

        def best_control(budget_multiplier: float) -> Array:
            return np.where(
                (self.mass > 0) & (bt_p + budget_multiplier != 0),
                np.where(bt_p + budget_multiplier > 0, lower, upper),
                u,
            )

        def removable(budget_multiplier: float) -> float:
            return self.total((bt_p + budget_multiplier) * (u - best_control(budget_multiplier)))

        with np.errstate(invalid="ignore"):
            if self.budget is None:
                return removable(0)
            low, high = 0.0, max(*maxima(self.comm, -bt_p), 0)
            for _ in range(_TOLL_BISECTIONS):
                budget_multiplier = (low + high) / 2
                low, high = (
                    (low, budget_multiplier)
                    if self.total(best_control(budget_multiplier)) <= self.budget
                    else (budget_multiplier, high)
                )
            return removable(high) + high * (self.budget - self.total(u))

    @property
    def steepest_slopes(self) -> Array:
        """The size of each unknown's linear cost, on its steeper side."""
        return np.max([np.abs(branch.slope) + 0 * self.mass for branch in self.branches], axis=0)

    @cached_property
    def open_bounds(self) -> tuple[Array, Array]:
        """The bounds, infinite where there are none."""
        lower, upper = (np.where(np.abs(b) < HUGE, b, np.copysign(np.inf, b)) + 0 * self.mass for b in self.bounds)
        return lower, upper

    @cached_property
    def forcing_range(self) -> tuple[Array, Array]:
        """The least and the most forcing at each node, whatever the budget."""
        rising, falling = self.matrix.maximum(0), self.matrix.minimum(0)
        for part in (rising, falling):
            part.eliminate_zeros()
        lower, upper = self.open_bounds
        return rising @ lower + falling @ upper, rising @ upper + falling @ lower

    @cached_property
    def movable(self) -> Array:
        """The unknowns that have room to move, and that p or a solver must place."""
        matters = self.acts
        if not self.is_explicit:
            has_cost = self.curvature > 0 or self.budget is not None
            matters = matters | (
                (self.mass > 0) & (has_cost | np.any([b.slope + 0 * self.mass for b in self.branches], 0))
            )
        return matters & (self.bounds[0] < self.bounds[1])

    @cached_property
    def size(self) -> float:
        """The volume or area on which it acts, or the number of actuators."""
        return totals(self.comm, self.mass)[0]

    @property
    @abstractmethod
    def strength(self) -> float:
        """The whole forcing of a unit control."""

    @property
    def mean_gain(self) -> float:
        return self.strength / self.size


@dataclass(frozen=True, eq=False)
class Field(Control):
    """One unknown for each node that this rank owns. `mass` is 0 on those without a control."""

    gain: Values  # The forcing of a unit control on a unit mass.
    nodal_cost: NodalFunction
    fixed: Array  # The indices of the nodes at which y is given, where it has no effect.

    def cost(self, u: Array) -> Array:
        return self.nodal_cost(u)[0]

    def forcing(self, u: Array) -> Array:
        return self._leverage * u

    def transpose(self, p: Array) -> Array:
        return p if self._is_plain else self.gain * p

    def absolute_transpose(self, p: Array) -> Array:
        return np.abs(self.gain) * p * (self.mass > 0)

    def _cheapest(self, steps: Array) -> float:
        """Of one step for all the nodes: their harmonic mean, which moves y as far."""
        step = self.size / self.total(1 / steps)
        return step * (self.total(self.steepest_slopes) + self.size * self.curvature * step)

    def coupling(self, mobility: Values) -> Array:
        block = self._leverage * self.gain * mobility
        block[self.fixed] = 0
        return block

    @property
    def matrix(self) -> csc_array:
        return diags_array(self._leverage * self.acts, format="csc")

    @cached_property
    def acts(self) -> Array:
        acts = self._leverage != 0
        acts[self.fixed] = False
        return acts

    @cached_property
    def covered(self) -> Array:
        return self.acts & self.movable

    @property
    def is_explicit(self) -> bool:
        return self.curvature > 0 and self.budget is None

    @cached_property
    def strength(self) -> float:
        return totals(self.comm, np.abs(self._leverage))[0]

    @cached_property
    def _is_plain(self) -> bool:
        return np.ndim(self.gain) == 0 and self.gain == 1

    @cached_property
    def _leverage(self) -> Array:
        return self.mass if self._is_plain else self.mass * self.gain


@dataclass(frozen=True, eq=False)
class Actuators(Control):
    """One unknown for each actuator. Every rank holds them all, each with its share of a mass of 1."""

    loads: csc_array  # A column for each, which is 0 on the nodes at which y is given.
    cost_at_0: Array

    def cost(self, u: Array) -> Array:
        slope = np.where(u > 0, self.branches[0].slope, self.branches[-1].slope)
        return self.mass * ((self.curvature / 2 * u + slope) * u + self.cost_at_0)

    def forcing(self, u: Array) -> Array:
        return self.loads @ u

    def transpose(self, p: Array) -> Array:
        return np.array(totals(self.comm, *(self.loads.T @ p)))

    def absolute_transpose(self, p: Array) -> Array:
        return np.array(totals(self.comm, *(abs(self.loads).T @ p)))

    def _cheapest(self, steps: Array) -> float:
        """Of the actuator that does it alone for least, unless that is for nothing."""
        costs = self.size * steps * (self.steepest_slopes + self.curvature * steps)
        return float(min(costs[costs > 0], default=0))

    def coupling(self, mobility: Values) -> Array:
        """The mobilities themselves: the block is loads · mobility · loadsᵀ, which is never formed."""
        return mobility + np.zeros(len(self.mass))

    @property
    def matrix(self) -> csc_array:
        return self.loads

    @cached_property
    def acts(self) -> Array:
        return np.array(totals(self.comm, *np.diff(self.loads.indptr))) > 0

    @cached_property
    def covered(self) -> Array:
        return np.zeros(self.loads.shape[0], dtype=bool)

    @property
    def is_explicit(self) -> bool:
        return False

    @cached_property
    def strength(self) -> float:
        return totals(self.comm, np.abs(self.loads.data))[0]
