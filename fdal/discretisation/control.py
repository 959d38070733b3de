"""The control as the solvers see it: bounded unknowns u, with a convex cost and a linear effect B u on the equation.

Each kind of control is a class. M is the diagonal matrix of the unknowns' masses. Throughout the solvers, `bt_p` is
M⁻¹Bᵀp: what the state equation adds to the Lagrangian's gradient in u.
"""

from abc import ABC, abstractmethod
from dataclasses import dataclass, replace
from functools import cached_property
from typing import ClassVar, NamedTuple

import numpy as np
from firedrake.petsc import PETSc
from scipy.sparse import csc_array

from fdal.discretisation.nodal import Values
from fdal.runtime.parallel import Array, Comm, maxima, totals

_BUDGET_BISECTIONS = 60


class Branch(NamedTuple):
    """A range of u in which its cost is curvature/2 u² + slope u, plus a constant. `sign` is that of u there."""

    slope: Values
    lower: Values
    upper: Values
    sign: int


@dataclass(frozen=True, eq=False)
class Control(ABC):
    """Arrays have an entry for each unknown, and sums over them are weighted by `mass`. Absent bounds are infinite.

    An L¹ cost has a kink at 0. The cost then has two `branches`, and u is the sum of a part on each.
    The sum of u is at most `budget`, if there is one.
    """

    is_nodal: ClassVar[bool]  # Whether it has one unknown for each node of the mesh.
    is_explicit: ClassVar[bool] = False  # Whether a projection formula gives u from p.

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
        """B u: what the control adds to the right side of the state equation at each node."""

    @abstractmethod
    def transpose(self, p: Array) -> Array:
        """M⁻¹Bᵀp."""

    @abstractmethod
    def absolute_transpose(self, p: Array) -> Array:
        """M⁻¹|B|ᵀp, in which the two sides of a profile that changes sign do not cancel."""

    @abstractmethod
    def coupling(self, inverse_hessian: Values) -> Array:
        """The control's block of the Newton matrix, B D M⁻¹Bᵀ, if δu = −D M⁻¹Bᵀδp for this diagonal D."""

    @abstractmethod
    def with_loads(self, loads: csc_array, cases: int) -> "Control":
        """The same unknowns and cost with other `loads`, on so many load cases."""

    @abstractmethod
    def prolonged(self, u: Array, prolongation: PETSc.Mat) -> Array:
        """From a coarser mesh."""

    @property
    @abstractmethod
    def matrix(self) -> csc_array:
        """This rank's rows of B."""

    @property
    @abstractmethod
    def loads(self) -> csc_array:
        """B u for u = 1: a column for each actuator, or one for a whole field."""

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
    def strengths(self) -> Values:
        """The total of |B u| for u = 1: of a whole field, or of each actuator."""

    @abstractmethod
    def _cheapest(self, steps: Array) -> float:
        """About the least that it costs to move y, if a step of all the unknowns by these sizes would move it."""

    def without_cost(self) -> "Control":
        return replace(self, curvature=0.0, branches=[Branch(0.0, *self.bounds, 1)])

    def minimisers(self, p: Array) -> tuple[list[Array], Array]:
        """u on each branch for this p, and a mask of the unknowns that are off their bounds.

        Unless the control is explicit, p does not determine u, and this is the admissible u that is nearest to 0.
        """
        parts = [np.clip(0 * self.mass, branch.lower, branch.upper) for branch in self.branches]
        return parts, np.zeros(len(self.mass), dtype=bool)

    def forcing_from(self, p: Array, inactive: Array) -> Array:
        """The size of the forcing that p itself makes, through the `inactive` unknowns. It bounds their round-off."""
        return np.zeros(len(p))

    def unlimited(self, bt_p: Array) -> Array:
        """The unknowns that can lower Σ mass · bt_p · u for ever: neither a bound nor the budget stops them."""
        lower, upper = self.bound_arrays
        has_floor = not totals(self.comm, np.isinf(lower) & (self.mass > 0))[0]
        is_capped = self.budget is not None and has_floor
        return ((bt_p > 0) & np.isinf(lower)) | ((bt_p < 0) & np.isinf(upper) & (not is_capped))

    def unlimited_nodes(self) -> tuple[Array, Array]:
        """The nodes whose own unknown can lower their forcing without limit, and those whose own can raise it so."""
        none = np.zeros(len(self.covered), dtype=bool)
        return none, none

    def profitable_cancellation(self) -> Array | None:
        """A direction d with B d = 0 along which J falls for ever, if the iterates would not reveal one."""
        return None

    def first_order_gap(self, u: Array, p: Array, budget_multiplier: float, farthest: Values) -> float:
        """By how much the Lagrangian falls, to first order, if each unknown goes downhill as far as it may.

        This is the Frank–Wolfe gap, with no unknown going further than `farthest`. It is 0 exactly where u minimises
        the Lagrangian, and needs no curvature.
        """
        bt_p, falls = self.transpose(p) + budget_multiplier, []
        for slope, lower, upper, _ in self.branches:
            part = np.clip(u, lower, upper)
            gradient = self.curvature * part + slope + bt_p
            room = np.where(gradient > 0, part - lower, upper - part)
            falls.append(self.mass * np.abs(gradient) * np.minimum(room, farthest))
        return sum(totals(self.comm, *falls)) + budget_multiplier * abs(self.unspent(u))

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

    @np.errstate(invalid="ignore")
    def largest_decrease(self, bt_p: Array, u: Array) -> float:
        """An upper bound on how much an admissible change of u can lower Σ mass · bt_p · u.

        Any multiplier of the budget gives such a bound. The best one is found by bisection.
        """
        lower, upper = self.bound_arrays

        def best_control(multiplier: float) -> Array:
            gradient = bt_p + multiplier
            return np.where((self.mass > 0) & (gradient != 0), np.where(gradient > 0, lower, upper), u)

        low = high = 0.0
        if self.budget is not None:
            high = max(*maxima(self.comm, -bt_p), 0)
            for _ in range(_BUDGET_BISECTIONS):
                middle = (low + high) / 2
                low, high = (low, middle) if self.unspent(best_control(middle)) >= 0 else (middle, high)
        return self.total((bt_p + high) * (u - best_control(high))) + high * self.unspent(u)

    def total(self, u: Array) -> float:
        return totals(self.comm, self.mass * u)[0]

    def unspent(self, u: Array) -> float:
        """What u leaves of the budget, or 0 if there is none."""
        return 0.0 if self.budget is None else self.budget - self.total(u)

    def stated(self, y: Array, u: Array) -> Array:
        """The control as the user stated it."""
        return u

    def from_stated(self, values: Array) -> Array:
        """A guess at the unknowns, from a control as the user stated it."""
        return values

    @property
    def stated_bounds(self) -> tuple[Values, Values]:
        return self.bounds

    @property
    def held(self) -> Array:
        """The nodes at which the control sets y."""
        return np.zeros(len(self.covered), dtype=bool)

    @property
    def nearest_zero(self) -> Array:
        """The u within the bounds that is nearest to 0."""
        return np.clip(0 * self.mass, *self.bounds)

    @property
    def steepest_slopes(self) -> Array:
        """The size of each unknown's linear cost, on its steeper side."""
        return np.max([np.abs(branch.slope) + 0 * self.mass for branch in self.branches], axis=0)

    @cached_property
    def bound_arrays(self) -> tuple[Array, Array]:
        """The bounds, with an entry for each unknown even if they are numbers."""
        lower, upper = self.bounds
        return lower + 0 * self.mass, upper + 0 * self.mass

    @cached_property
    def forcing_range(self) -> tuple[Array, Array]:
        """The least and the most forcing at each node, whatever the budget."""
        positive, negative = self.matrix.maximum(0), self.matrix.minimum(0)
        for part in (positive, negative):
            part.eliminate_zeros()
        lower, upper = self.bound_arrays
        return positive @ lower + negative @ upper, positive @ upper + negative @ lower

    @cached_property
    def movable(self) -> Array:
        """The unknowns that a solver must determine: they have room to move, and an effect or a cost."""
        has_cost = (self.steepest_slopes > 0) | (self.curvature > 0 or self.budget is not None)
        return (self.acts | (has_cost & (self.mass > 0))) & (self.bounds[0] < self.bounds[1])

    @cached_property
    def size(self) -> float:
        """The volume or area on which it acts, or the number of actuators."""
        return totals(self.comm, self.mass)[0]

    @property
    def mean_gain(self) -> float:
        return float(np.sum(self.strengths)) / self.size
