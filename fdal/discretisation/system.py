"""The discrete problem as the solvers see it: a matrix, functions of nodal values, bounds and masses.

    minimise    Σ state_cost(y) + Σ control.cost(u)
    subject to  K y + reaction(y) = control.forcing(u) + load   on the nodes that are not fixed,

with bounds on y and u. `fdal.discretisation.assembly` makes one from the forms.
"""

from collections.abc import Callable
from dataclasses import dataclass
from functools import cached_property

import numpy as np
from firedrake.petsc import PETSc

from fdal.discretisation.bodies import floating_bodies
from fdal.discretisation.control import Control
from fdal.discretisation.nodal import NodalFunction, Values
from fdal.discretisation.sampling import HUGE
from fdal.runtime.memo import Memo
from fdal.runtime.parallel import Array, Comm, maxima, totals

Identity = dict[str, list[float]]

_IDLE = 1e-2  # Of `cost_unit`: the pull that stands in for a cost of the state where there is none.
_AT_AIM = 1e-6  # The share that stands in for it where there is one, since y may end exactly at its aim.


@dataclass(frozen=True)
class StateCost:
    """The cost of y at each node, and its derivatives.

    `pull` and `aim` sum it up as pull/2 (y − aim)², which serves only to choose starts and scales. `mean_pull` is per
    unit of volume.
    """

    value: NodalFunction
    slope: NodalFunction
    curvature: NodalFunction
    pull: Array
    aim: Array
    mean_pull: float


@dataclass(frozen=True, eq=False)
class System:
    """Arrays hold the nodes that this rank owns."""

    comm: Comm
    dimension: int
    stiffness: PETSc.Mat  # K. The rows and columns of fixed nodes hold only their diagonal entry.
    adjoint_stiffness: PETSc.Mat  # Kᵀ, and the same object if K is symmetric.
    stiffness_diagonal: Array
    exchange: Array  # The part of K's diagonal that is no transport between nodes.
    from_stiffness: Memo  # What has been made from K alone.
    reaction: Callable[[Array], list[Array]]  # The sinks at y, and their first and second derivatives.
    linear: bool  # Whether the sinks are affine in y.
    load: Array
    fixed: Array  # The indices of the nodes at which y is given.
    fixed_values: Array
    mass: Array  # Each node's share of the volume.
    constrained: Array  # Its share of the part on which the state's bounds hold.
    state_bounds: tuple[Values, Values]
    state_cost: StateCost
    control: Control
    identify: Callable[["System", Array], Identity]  # The sums by which a checkpoint with this y knows the problem.

    def overshoot(self, y: Array) -> Array:
        """How far y is above its upper bound (positive) or below its lower bound (negative)."""
        return y - np.clip(y, *self.state_bounds)

    def constant_state(self, constant: float) -> Array:
        """But for the fixed nodes, which have their own values."""
        y = np.full(len(self.mass), float(constant))
        y[self.fixed] = self.fixed_values
        return y

    def cost(self, y: Array, u: Array) -> list[Array]:
        """The lumped J is the sum of these arrays."""
        return [*self.state_cost.value(y), self.control.cost(u)]

    def cost_size(self, y: Array, u: Array) -> float:
        """This rank's share of the size of J, whose terms may have either sign."""
        return float(sum(np.abs(costs).sum() for costs in self.cost(y, u)))

    def push(self, change: float) -> float:
        """About the control that changes y by so much."""
        return change * self.stiffness_scale * self.volume / (self.control.strength or np.inf)

    @cached_property
    def free(self) -> Array:
        """Which nodes are not fixed."""
        free = np.ones(len(self.mass), dtype=bool)
        free[self.fixed] = False
        return free

    @cached_property
    def nodes(self) -> int:
        """On all ranks."""
        return int(self.stiffness.getSize()[0])

    @cached_property
    def volume(self) -> float:
        return totals(self.comm, self.mass)[0]

    @cached_property
    def stiffness_scale(self) -> float:
        """About diffusion / diameter²: the source that moves y by 1 across the domain."""
        (trace,) = totals(self.comm, self.stiffness_diagonal)
        return trace / self.volume / (2 * self.dimension * self.nodes ** (2 / self.dimension))

    @cached_property
    def cost_unit(self) -> float:
        """About what it costs, for each unit of volume, to move y by 1. The unit of ρ, and of μ over y."""
        if self.state_cost.mean_pull:
            return self.state_cost.mean_pull
        control, push = self.control, self.push(1)
        slopes = max(totals(self.comm, *(control.mass * np.abs(branch.slope) for branch in control.branches)))
        return (control.curvature * push**2 * control.size + slopes * push / self._state_range) / self.volume or 1

    def idle_slope(self, spread: float) -> float:
        """Gives the adjoint equation a scale where it may have no terms at all. It must not grow as y runs off."""
        share = _AT_AIM if self.state_cost.mean_pull else _IDLE
        return share * self.cost_unit * min(spread, self._state_range)

    @cached_property
    def _state_range(self) -> float:
        """A guess from the data alone."""
        given = [*(np.ravel(bound) for bound in self.state_bounds), self.fixed_values]
        levels = np.concatenate([values[np.abs(values) < HUGE] for values in given])
        top, bottom = maxima(self.comm, levels, -levels)
        (load,) = totals(self.comm, np.abs(self.load) * self.free)
        guesses = [top + bottom, max(top, bottom), load / self.volume / self.stiffness_scale, 1]
        return next(guess for guess in guesses if guess > 0)

    @cached_property
    def has_partial_control(self) -> bool:
        """Whether some node that is not fixed has no control of its own that can move."""
        return totals(self.comm, self.free & ~self.control.covered)[0] > 0

    @property
    def floating_bodies(self) -> list[Array]:
        """A mask for each connected part of the mesh on which K annihilates a constant."""
        return self.from_stiffness.get("bodies", lambda: floating_bodies(self.stiffness, self.comm))
