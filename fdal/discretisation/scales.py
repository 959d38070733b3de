"""The sizes of y, J and each unknown of the control, from the data alone. Every tolerance is relative to these.

They come from the linearised PDE, L = K + m |d_y|, at a constant state such as the target. One solve, Lᵀz = m / volume,
gives each node's influence z: the rise in the mean of y for a unit load there. So |B|ᵀz is the response to every
unknown of the control at once, whatever its unit, and whether diffusion, a reaction or a Robin condition holds y back.
"""

from __future__ import annotations

from dataclasses import dataclass
from functools import cached_property
from typing import TYPE_CHECKING, NamedTuple

import numpy as np
from firedrake.petsc import PETSc

from fdal.discretisation.control import Control
from fdal.discretisation.pinned import PinnedSolver
from fdal.runtime import sparse
from fdal.runtime.parallel import Array, anywhere, maxima, totals

if TYPE_CHECKING:
    from fdal.discretisation.system import System

STATE_ROUND_OFF = 1e-13  # How exactly, relative to its size, a state can be held to a bound.

_SHIFT = 1e-6  # Of the diffusion: a reaction that makes L regular where no boundary condition holds y.
_ACCURACY = 1e-3  # Of z.
_SHORTENING = 3  # A secant of d is shortened by this factor until d changes by less than it times the residual.
_LEAST_SPREAD = 1e-3  # Of `state`: even a constant y counts as varying by this much.
# The adjoint equation's scale is at least this share of the slope of the tracking cost across the range of y:
_FLOOR_WITHOUT_TARGET = 1e-2
_FLOOR_WITH_TARGET = 1e-6  # It is needed here too, since y may end exactly at its target.


class Response(NamedTuple):
    """The constant state at which the PDE is linearised, and z. One mesh's serves all the finer ones."""

    reference: float
    influence: Array

    def prolonged(self, prolongation: PETSc.Mat, cases: int) -> Response:
        return self._replace(influence=sparse.multiply_each(prolongation, self.influence, cases))


@dataclass(frozen=True, eq=False)
class Scales:
    state: float  # How far y has to move, or will move without control.
    level: float  # How far y is from 0, which sets its round-off.
    diffusion: float  # The source per volume that moves y by 1 across the domain: about a / diameter².
    conductance: float  # The source per volume that raises the mean of y by 1.
    cost_unit: float  # The curvature of J in y, per volume.
    layer: float  # The volume of the limited nodes over their place's size: 1 in a region, a thickness on a face.
    curvature: float  # The curvature of J for a constant change of y: moving y by δ costs about curvature δ².
    is_tracking: bool  # Whether the state has a cost of its own.
    _control: Control
    _influence: Array

    @property
    def cost(self) -> float:
        """The size of J."""
        return self.curvature * self.state**2

    @property
    def penalty(self) -> float:
        """The unit of ρ, and of μ over y."""
        return self.cost_unit * self.layer

    @cached_property
    def control(self) -> Array:
        """For each unknown, the change that would move the mean of y by `state` if all had its response."""
        return self.state / (self._control.size * _responses(self._control, self._influence))

    @cached_property
    def control_step(self) -> Array:
        """The size of a step in each unknown that counts as large.

        It is above `control` in a nearly insulated body, where shaping y takes more than raising its mean. It is
        limited so that it costs no more than J's own size, or than the cheapest way to move y.
        """
        control, step = self._control, self.control * (1 + self.diffusion / self.conductance)
        most = max(self.cost, control.cost_of_moving(step)) / control.size
        slopes = control.steepest_slopes
        with np.errstate(divide="ignore"):  # The root of curvature u² + slope u = most.
            return np.minimum(step, 2 * most / (slopes + np.sqrt(slopes**2 + 4 * control.curvature * most)))

    def spread(self, state_range: float) -> float:
        """What an error of y is measured against: its range, which must not vanish where the answer is a constant."""
        return max(state_range, _LEAST_SPREAD * self.state)

    def transport(self, spread: float) -> float:
        """A source per volume that changes y by no more than `spread`, however it is spread out."""
        return min(self.diffusion, self.conductance) * spread

    def adjoint_floor(self, spread: float) -> float:
        """The least scale of the adjoint equation, which may have no terms at all. It must not grow as y diverges."""
        share = _FLOOR_WITH_TARGET if self.is_tracking else _FLOOR_WITHOUT_TARGET
        return share * self.cost_unit * min(spread, self.state)

    def negligible_cost(self, tol: float) -> float:
        """The cost of missing the best y by its tolerance. A J of 0 can be had no more exactly."""
        return self.curvature * max(tol * self.state, STATE_ROUND_OFF * self.level) ** 2

    def in_proportion(self, sizes: Array, u: Array) -> Array:
        """`sizes`, times the mean of |u|/sizes if that is above 1."""
        return sizes * max(self._control.total(np.abs(u) / sizes) / self._control.size, 1)


@np.errstate(all="ignore")
def response_of(system: System) -> Response:
    def misfit(constant: float) -> float:
        (residual,) = totals(system.comm, np.abs(_residual_at_rest(_at_rest(system, constant), constant)))
        return residual if np.isfinite(residual) else np.inf

    reference = min(_reference_candidates(system), key=misfit)
    system = _at_rest(system, reference)
    shift = _reaction_slopes(system, reference) + 2 * np.maximum(-system.exchange, 0)
    shift += _SHIFT * system.diffusion * system.mass
    load = system.mass / system.volume
    with PinnedSolver(system, shift, ~system.free) as solver:
        influence = solver.solve(load * system.free, _ACCURACY)
    # No node has less than it would with its neighbours held at 0. That also gives the fixed nodes a size.
    return Response(reference, np.fmax(np.abs(influence), load / (system.stiffness_diagonal + shift)))


@np.errstate(all="ignore")
def scales_of(system: System, response: Response) -> Scales:
    diffusion, (reference, influence) = system.diffusion, response
    system = _at_rest(system, reference)
    conductance = 1 / totals(system.comm, system.mass * influence)[0]
    state = float(_distance_to_go(system, response, diffusion) or _distance_to_a_stop(system, response))
    control = _strongest_control(system, reference, state)
    cost_unit, (curvature,) = system.state_cost.mean_weight, totals(system.comm, system.state_cost.weight)
    is_tracking = cost_unit > 0
    if extremes := system.extremes:  # Moving y by its scale costs (peak + spread) · state.
        of_extremes = (extremes.peak + extremes.spread) / state
        cost_unit, curvature = cost_unit + of_extremes / system.volume, curvature + of_extremes
    elif not is_tracking:
        push = state / (control.size * _responses(control, influence))
        (slope,) = totals(system.comm, np.abs(system.state_cost.slope(system.constant_state(reference))[0]))
        curvature = (control.cost_of_moving(push) + slope * state) / state**2 or system.volume
        cost_unit = curvature / system.volume
    volume, size = totals(system.comm, system.mass[system.constrained > 0], system.constrained)
    layer = volume / size if size else 1
    return Scales(
        state,
        abs(reference) + state,
        diffusion,
        conductance,
        cost_unit,
        layer,
        curvature,
        is_tracking,
        control,
        influence,
    )


def _at_rest(system: System, constant: float) -> System:
    """For a constant y, and the admissible control that is nearest to 0."""
    return system.at(system.constant_state(constant), system.control.nearest_zero) if system.gain else system


def _strongest_control(system: System, reference: float, state: float) -> Control:
    """A gain such as 300 − y may vanish at the reference state, so it is also taken to either side of that."""
    if not system.gain:
        return system.control
    controls = [_at_rest(system, reference + step).control for step in (0, state, -state)]
    return max(controls, key=lambda control: np.nan_to_num(control.mean_gain, nan=0, posinf=0))


def cost_round_off(system: System, y: Array, p: Array, d_y: Array) -> float:
    """What the round-off of the state equation is worth in J."""
    transport = np.finfo(float).eps * system.stiffness_diagonal * np.abs(y - system.offset(y))
    nodal = STATE_ROUND_OFF * (np.abs(system.row_sums) + np.abs(d_y)) * np.abs(y)
    return totals(system.comm, np.abs(p) * (transport + nodal))[0]


def mean_states(system: System) -> list[float]:
    """The mean of the target within the bounds, and the mean Dirichlet value, as far as the problem has them."""
    cost = system.state_cost
    targets = cost.weight * np.clip(cost.target, *system.state_bounds)
    target, curvature, given, count = totals(system.comm, targets, cost.weight, system.fixed_values, len(system.fixed))
    return [total / weight for total, weight in [(target, curvature), (given, count)] if weight]


def _reference_candidates(system: System) -> list[float]:
    """The mean states, 0, and without a target the tightest bounds. With a k(y), the state that K belongs to."""
    lower, upper = system.state_bounds
    highest, lowest = maxima(system.comm, lower, -upper)
    bounds = [] if system.state_cost.mean_weight else [bound for bound in (highest, -lowest) if np.isfinite(bound)]
    return [system.conduction.reference] if system.conduction else [*mean_states(system), 0.0, *bounds]


def _residual_at_rest(system: System, constant: float) -> Array:
    """Of the state equation beyond its round-off, for a constant y and the admissible control that is nearest to 0."""
    y, control = system.constant_state(constant), system.control
    forcing = control.forcing(control.nearest_zero)
    d, d_y, _ = system.reaction(y)
    residual = system.transported(y) + d - forcing - system.load
    residual[system.walls] = 0
    round_off = STATE_ROUND_OFF * abs(constant) * (np.abs(system.row_sums) + np.abs(d_y))
    return residual * (system.free & ~(np.abs(residual) <= round_off))


def _reaction_slopes(system: System, reference: float) -> Array:
    """|d_y|, or the secant's slope towards the uncontrolled state if that is steeper: y³ has no slope at 0."""
    y, residual = system.constant_state(reference), _residual_at_rest(system, reference)
    (d, d_y, _), (load,) = system.reaction(y), totals(system.comm, np.abs(residual))
    slopes, distance = np.abs(d_y), load / (system.diffusion * system.volume)
    while not system.is_linear and 0 < distance < np.inf:
        change = np.abs(system.reaction(y - np.sign(residual) * distance)[0] - d)
        if totals(system.comm, change)[0] <= _SHORTENING * load:
            slopes = np.fmax(slopes, change / distance)
            break
        distance /= _SHORTENING
    return np.nan_to_num(slopes, nan=0, posinf=0)


def _responses(control: Control, influence: Array) -> Array:
    """The rise in the mean of y for a unit of each unknown, over its mass. One without an effect takes the mean."""
    responses = control.absolute_transpose(influence)
    return np.where(responses > 0, responses, control.total(responses) / control.size or 1)


def _distance_to_go(system: System, response: Response, diffusion: float) -> float:
    """From the reference state to the furthest of: target, broken bounds, Dirichlet values, uncontrolled state."""
    cost, (reference, influence) = system.state_cost, response
    residual = np.nan_to_num(np.abs(_residual_at_rest(system, reference)), nan=0, posinf=0)
    misses = cost.weight * (np.clip(cost.target, *system.state_bounds) - reference) ** 2
    miss, curvature, drift, load = totals(system.comm, misses, cost.weight, influence * residual, residual)
    y = system.constant_state(reference)
    # A nearly insulated body would drift without end, but the control holds its level, and only its shape is left.
    drift = min(drift, load / (diffusion * system.volume))
    distance = max(
        np.sqrt(miss / (curvature or 1)),
        drift,
        *maxima(system.comm, np.abs(system.overshoot(y)), np.abs(y - reference)),
        system.extremes.excess(y) if system.extremes else 0,
    )
    return distance if distance > STATE_ROUND_OFF * abs(reference) else 0


def _distance_to_a_stop(system: System, response: Response) -> float:
    """If the uncontrolled state is at its target, only a price moves it. This is how far, until something stops it.

    If nothing moves it, or a bound holds it where it is, a distant stop says nothing. Then, as without any stop, the
    problem has no size of its own, and a small one is the safe guess.
    """
    control, cost, (reference, influence) = system.control, system.state_cost, response
    per_unit = control.size * _responses(control, influence)
    (curvature,), slopes = totals(system.comm, cost.weight), control.steepest_slopes
    stops = [
        *(bound - reference for bound in system.state_bounds),
        *(per_unit * np.where(np.isfinite(bound), bound, 0) for bound in control.bounds),
        per_unit * (control.budget or 0) / control.size,
        (cost.target - reference) * (cost.weight > 0),
        control.size * slopes * per_unit / (curvature * per_unit**2 + control.size * control.curvature),
    ]
    distances, round_off = [np.abs(np.ravel(stop)) for stop in stops], STATE_ROUND_OFF * abs(reference)
    nearest = -max(maxima(system.comm, *(-d[d > round_off] for d in distances)))
    y, rest = system.constant_state(reference), control.nearest_zero
    is_priced = anywhere(system.comm, cost.slope(y)[0] * (cost.weight == 0) * system.free)
    is_moved = is_priced or control.first_order_gap(rest, 0 * y, 0, 1.0) > 0
    is_held = anywhere(system.comm, np.concatenate(distances[:2]) <= round_off)
    return nearest if is_moved and not is_held and nearest < np.inf else min(nearest, abs(reference) or 1)
