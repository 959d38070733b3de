"""The discrete problem as the solvers see it: a matrix, functions of nodal values, bounds and masses.

    minimise    Σ state_cost(y) + extremes.cost(y) + Σ control.cost(u)
    subject to  K y + conduction(y) + reaction(y) = control.forcing(u) + load   on the nodes that are not fixed,

with bounds on y and u, which are infinite where there are none. `assembly.py` makes one from the forms, and
`stacking.py` makes one of several load cases.
"""

from collections.abc import Callable
from copy import copy
from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np
from firedrake.petsc import PETSc
from scipy.sparse import csc_array

from fdal.data.sensors import Readings
from fdal.discretisation.bodies import floating_bodies
from fdal.discretisation.conduction import Conduction
from fdal.discretisation.control import Control
from fdal.discretisation.extremes import Extremes
from fdal.discretisation.gains import Reaction, VaryingGain
from fdal.discretisation.nodal import Values
from fdal.discretisation.scales import Response, Scales, response_of, scales_of
from fdal.meshes.capacity import SMALL_NODES
from fdal.runtime import sparse
from fdal.runtime.memo import Memo
from fdal.runtime.parallel import Array, Comm, maxima, totals

Identity = dict[str, list[float]]


@dataclass(frozen=True)
class StateCost:
    """The cost of y at each node, and its derivatives.

    The `sensors` add to it. `weight` and `target` approximate the whole by weight/2 (y − target)², which serves only to
    choose starts and scales.
    `mean_weight` is per unit of volume.
    """

    value: Callable[[Array], list[Array]]
    slope: Callable[[Array], list[Array]]
    curvature: Callable[[Array], list[Array]]
    weight: Array
    target: Array
    mean_weight: float
    sensors: Readings | None = None


@dataclass(frozen=True, eq=False)
class System:
    """Arrays hold the nodes that this rank owns."""

    comm: Comm
    dimension: int
    stiffness: PETSc.Mat  # K. The rows and columns of fixed nodes hold only their diagonal entry.
    adjoint_stiffness: PETSc.Mat  # Kᵀ, and the same object if K is symmetric.
    stiffness_diagonal: Array
    exchange: Array  # The part of K's diagonal that is no transport between nodes.
    row_sums: Array  # Of K, without the round-off of its transport, which leaves a constant as it is.
    diffusion: float  # About a / length²: the source per volume that moves y by 1 from one end to the other.
    conduction: Conduction | None  # What a conductivity k(y) adds to K y.
    from_stiffness: Memo  # What has been made from K alone.
    reaction: Reaction  # The sinks at y, and their first and second derivatives.
    is_linear: bool  # Whether the sinks are affine in y, and there is no `conduction` or `gain`.
    load: Array
    fixed: Array  # The indices of the nodes at which y is given.
    fixed_values: Array
    walls: Array  # The indices of those at which actuators set y. Their rows of K and B say so, and have no other term.
    mass: Array  # Each node's share of the volume.
    constrained: Array  # Its share of the part on which the state's bounds hold.
    state_bounds: tuple[Values, Values]
    state_cost: StateCost
    extremes: Extremes | None
    control: Control
    gain: VaryingGain | None  # If B depends on y. Then `control` holds only at one y: see `at`.
    identify: Callable[["System", Array], Identity]  # The sums by which a checkpoint with this y knows the problem.
    natural_states: Callable[[], list[float]]  # Constants that suit the equation better than 0 does, if any.
    needs_mesh: bool  # Whether a term takes all the mesh's ranks: a k(y), or a function that only Firedrake knows.
    response: Response | None = None  # A coarser mesh's, which spares the `scales` a solve on this one.
    tangent_of: "System | None" = (
        None  # The one that this is frozen or linearised from. It lends its scales and bodies.
    )
    load_cases: tuple["System", ...] = ()  # Those that this one stacks.
    gain_slope: Control | None = None  # After `at`: the control whose B is B′(y).

    @property
    def cases(self) -> tuple["System", ...]:
        return self.load_cases or (self,)

    def by_case(self, values: Array) -> list[Array]:
        """Of the last axis."""
        return np.split(values, len(self.cases), axis=-1)

    def prolonged(self, values: Array, prolongation: PETSc.Mat) -> Array:
        """From a coarser mesh."""
        return sparse.multiply_each(prolongation, values, len(self.cases))

    def at(self, y: Array, u: Array) -> "System":
        """With B frozen at this y, and with what its change does to the forcing of this u among the sinks."""
        if not (gain := self.gain):
            return self
        here = [self.control.with_loads(loads, len(self.cases)) for loads in gain.loads(y)]

        def reaction(state: Array) -> list[Array]:
            there = here if state is y else [self.control.with_loads(b, len(self.cases)) for b in gain.loads(state)]
            change = [there[0].forcing(u) - here[0].forcing(u), there[1].forcing(u), there[2].forcing(u)]
            return [sinks - forcing for sinks, forcing in zip(gain.sinks(state), change, strict=True)]

        frozen = copy(self)  # With its cached properties.
        vars(frozen).update(control=here[0], gain_slope=here[1], reaction=reaction, tangent_of=self.tangent_of or self)
        return frozen

    def mixed_curvature(self, p: Array, convex: bool = False) -> Control | None:
        """The Lagrangian's second derivative N = diag(p) B′(y) in y and u, as the B of a control.

        A step in u moves y nearby with the sign of B. So N is `convex` if it keeps only its entries of that sign.
        """
        if not self.gain_slope:
            return None
        mixed = csc_array(self.gain_slope.loads * p[:, None])
        return self.control.with_loads(mixed * (mixed * self.control.loads > 0) if convex else mixed, len(self.cases))

    def supply(self, u: Array) -> Array:
        """The control's sources and fluxes, without the rows by which it sets y."""
        forcing = self.control.forcing(u)
        forcing[self.walls] = 0
        return forcing

    def overshoot(self, y: Array) -> Array:
        """How far y is above its upper bound (positive) or below its lower bound (negative)."""
        return y - np.clip(y, *self.state_bounds)

    def transported(self, y: Array) -> Array:
        return self.times_stiffness(y) + self.conduction(y) if self.conduction else self.times_stiffness(y)

    def transported_back(self, y: Array, p: Array) -> Array:
        """The gradient of p · transported(y)."""
        result = sparse.multiply(self.adjoint_stiffness, p)
        return result + self.conduction.adjoint(y, p) if self.conduction else result

    def curvature(self, y: Array, p: Array, d_yy: Array) -> Array:
        """The Lagrangian's, in y. `d_yy` is the reaction's."""
        curvature = self.state_cost.curvature(y)[0] - np.where(np.isfinite(d_yy), d_yy, 0) * p
        return curvature - self.conduction.curvature(y, p) if self.conduction else curvature

    def linearised(self, y: Array) -> "System":
        """With the tangent at y in place of the `conduction`, so that K is the transport's slope there."""
        if not self.conduction:
            return self
        stiffness = self.conduction.added_to(self.stiffness, y)
        return replace(
            self,
            stiffness=stiffness,
            adjoint_stiffness=stiffness.transpose(PETSc.Mat()),
            stiffness_diagonal=sparse.diagonal(stiffness),
            row_sums=self.row_sums + self.conduction.slope(y, self.free),
            load=self.load - self.conduction(y) + self.conduction.slope(y, y * self.free),
            conduction=None,
            from_stiffness=Memo(),
            tangent_of=self,
        )

    def times_stiffness(self, y: Array, y_range: tuple[float, float] | None = None) -> Array:
        """K y, with the round-off of y less its offset from 0. In kelvin, that of y would be a false source."""
        if not (offset := self.offset(y, y_range)):
            return sparse.multiply(self.stiffness, y)
        result = sparse.multiply(self.stiffness, y - offset)
        result += offset * self.row_sums
        return result

    def offset(self, y: Array, y_range: tuple[float, float] | None = None) -> float:
        """The value in the range of y that is nearest to 0."""
        bottom, top = y_range or self.range_of(y)
        return min(max(0, bottom), top)

    def range_of(self, y: Array) -> tuple[float, float]:
        top, depth = maxima(self.comm, y, -y.min(initial=np.inf))
        return -depth, top

    def constant_state(self, constant: float) -> Array:
        """But for the fixed nodes, which have their own values."""
        y = np.full(len(self.mass), float(constant))
        y[self.fixed] = self.fixed_values
        return y

    def cost(self, y: Array, u: Array) -> list[Array]:
        """The lumped J is the sum of these arrays."""
        return [*self.state_cost.value(y), self.control.cost(u), *self.cost_at_points(y)]

    def cost_at_points(self, y: Array) -> list[Array]:
        """This rank's share of the terms that are no integrals: that of the sensors, or else peak and spread."""
        if sensors := self.state_cost.sensors:
            return [sensors.cost(y)]
        return [np.array([self.extremes.cost(y) / self.comm.size])] if self.extremes else []

    def cost_slope(self, y: Array, nu: Array) -> Array:
        """J's gradient in y, with the subgradient that the multipliers ν give to peak and spread."""
        (slope,) = self.state_cost.slope(y)
        if self.state_cost.sensors:
            slope += self.state_cost.sensors.slope(y)
        return slope + self.extremes.load(nu) if self.extremes else slope

    def cost_size(self, y: Array, u: Array) -> float:
        """This rank's share of the size of J, whose terms may have either sign.

        A peak counts by the range of y, which does not depend on where the scale of y has its 0.
        """
        size = float(sum(np.abs(costs).sum() for costs in self.cost(y, u)[: -1 if self.extremes else None]))
        if extremes := self.extremes:
            (lows, highs), whole = extremes.ranges(y), sum(maxima(self.comm, y, -y))
            of_spread = max(np.max(highs - lows), self.scales.spread(0))
            size += (extremes.peak * self.scales.spread(whole) + extremes.spread * of_spread) / self.comm.size
        return size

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

    @property
    def is_small(self) -> bool:
        """Whether factorising the Newton matrix costs little."""
        return self.nodes <= SMALL_NODES[self.dimension]

    @cached_property
    def scales(self) -> Scales:
        return self.tangent_of.scales if self.tangent_of else scales_of(self, self.response or response_of(self))

    @cached_property
    def has_partial_control(self) -> bool:
        """Whether some node that is not fixed has no control of its own that can move."""
        return totals(self.comm, self.free & ~self.control.covered)[0] > 0

    @property
    def floating_bodies(self) -> list[Array]:
        """A mask for each connected part of the mesh on which K annihilates a constant."""
        own = self.tangent_of or self
        return own.from_stiffness.get("bodies", lambda: floating_bodies(own.stiffness, self.comm))
