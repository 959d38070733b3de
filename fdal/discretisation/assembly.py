"""From the forms to the System. Vertex quadrature leaves one matrix, and makes every other term nodal."""

from functools import cache, partial
from typing import Any

import numpy as np
import ufl
from firedrake import Function
from scipy.sparse import csc_array, hstack

from fdal.data.coefficients import Data
from fdal.data.conditions import depends_on
from fdal.data.named_states import named_states
from fdal.data.natural_states import natural_states
from fdal.data.sampling import values_of
from fdal.discretisation import forms
from fdal.discretisation.actuators import Actuators
from fdal.discretisation.control import Branch, Control
from fdal.discretisation.extremes import Extremes
from fdal.discretisation.fields import DirichletControl, ExplicitField, Field
from fdal.discretisation.forms import Term, by_variable
from fdal.discretisation.gains import GainTerms, Reaction, VaryingGain
from fdal.discretisation.identity import identity
from fdal.discretisation.nodal import NodalFunction, NodalTerm, Values, derivative, evaluated, is_affine, summed
from fdal.discretisation.operator import operator_of
from fdal.discretisation.stacking import stacked
from fdal.discretisation.system import StateCost, System
from fdal.runtime.memo import Memo
from fdal.runtime.parallel import Array, anywhere, totals


def discretise(data: Data, memo: Memo | None = None) -> System:
    """Of all load cases. `memo` may hold the matrices of earlier data on this level, and takes in those of these."""
    memo = memo or Memo()
    return stacked([_one_case(case, memo) for case in data.cases])


def _one_case(data: Data, memo: Memo) -> System:
    level, fixed, walls = data.level, np.flatnonzero(data.fixed), np.flatnonzero(data.walls.mask)
    y, u = Function(level.space), Function(level.space)
    state_costs, _, _ = by_variable(forms.cost(data, y, u), y, u)
    reactions, _, loads = by_variable(forms.sinks(data, y, u), y, u)
    reaction = NodalFunction(reactions, y, [0, 1, 2], level, left_out=walls)

    operator, from_fixed = operator_of(data, memo)
    constrained, state_bounds = bounds_on_state(data)
    control = _actuators(data, y, u, operator.stiffness_diagonal) if data.problem.actuators else _field(data, y, u)
    gains = _gains_in_y(data, y, u)
    if gain := _varying_gain(data, gains, control, reaction):
        control = control.with_loads(gain.loads(np.full(len(level.points), next(named_states(data))))[0], 1)
    extremes = Extremes(level.comm, 1, data.observed.mass, data.peak, data.spread)
    return System(
        comm=level.comm,
        dimension=level.mesh.topological_dimension,
        **operator._asdict(),
        reaction=reaction,
        is_linear=not (data.materials or gain) and all(is_affine(term.integrand, y) for term in reactions),
        load=(from_fixed - summed(loads, level)) * ~data.walls.mask,
        fixed=fixed,
        fixed_values=data.fixed_values[fixed],
        walls=walls,
        mass=data.domain.mass,
        constrained=constrained,
        state_bounds=state_bounds,
        state_cost=_state_cost(state_costs, y, data),
        extremes=extremes if data.peak or data.spread else None,
        control=control,
        gain=gain,
        identify=partial(identity, data),
        natural_states=cache(partial(natural_states, data)),
        needs_mesh=bool(data.materials) or not all(term.pointwise for term in (*reaction.terms, *gains)),
    )


def _state_cost(terms: list[Term], y: Function, data: Data) -> StateCost:
    level, zero = data.level, np.zeros(len(data.level.points))
    value, slope, curvature = (NodalFunction(terms, y, [order], level) for order in range(3))
    weight, mean_weight = zero.copy(), 0.0
    for term, nodal in zip(terms, curvature.terms, strict=True):
        share = np.nan_to_num(nodal(zero)[0], nan=0, posinf=0).clip(min=0)
        spread_over = term.part if term.part.kind == "region" else data.domain
        total, volume = totals(level.comm, share, spread_over.mass)
        weight[nodal.nodes] += share
        mean_weight += total / (volume or np.inf)
    pull = -slope(zero)[0]
    if data.sensors:
        of_sensors, readings = data.sensors.lumped()
        total, volume = totals(level.comm, of_sensors, data.domain.mass)
        weight, pull, mean_weight = weight + of_sensors, pull + readings, mean_weight + total / volume
    target = np.divide(pull, weight, out=np.zeros(len(weight)), where=weight > 0)
    return StateCost(value, slope, curvature, weight, target, mean_weight, data.sensors)


def bounds_on_state(data: Data) -> tuple[Array, tuple[Values, Values]]:
    """The mass on which they hold, and their values. Those of a Dirichlet control are among them."""
    mass, (lower, upper) = data.limits.mass, data.limits.tightest
    if anywhere(data.level.comm, unbounded := data.fixed | (mass == 0)):
        lower, upper = np.where(unbounded, -np.inf, lower), np.where(unbounded, np.inf, upper)
    if data.problem.has_dirichlet_control:
        held, (least, most) = (data.controlled.mass > 0) & ~data.fixed, data.dirichlet_control_bounds()
        lower, upper = np.where(held, np.maximum(lower, least), lower), np.where(held, np.minimum(upper, most), upper)
        mass = np.where(held & (mass == 0), data.domain.mass, mass)
    return mass, (lower, upper)


def _gain(data: Data, y: Function, u: Function) -> Any:
    """The forcing of a unit control, as an expression."""
    return -derivative(sum(term.integrand for term in _in_u(forms.sinks(data, y, u), data, y, u)), u, 1)


def _gains_in_y(data: Data, y: Function, u: Function) -> list[NodalTerm]:
    """Those of all the controls, if any uses y."""
    gains = [Term(forms.CONTROL, _gain(own, y, u), own.controlled) for own in data.controls]
    uses_state = any(depends_on(gain.integrand, y) for gain in gains)
    return [NodalTerm(gain, y, [0, 1, 2]) for gain in gains if uses_state]


def _varying_gain(data: Data, terms: list[NodalTerm], control: Control, sinks: Reaction) -> VaryingGain | None:
    if not terms:
        return None
    loads = control.loads
    on_walls = [(loads[:, [n]].toarray().ravel() * data.walls.mask)[term.nodes] for n, term in enumerate(terms)]
    return VaryingGain(GainTerms(terms, ~data.determined, on_walls), sinks)


def _field(data: Data, y: Function, u: Function) -> Field:
    """The control that the terms in u describe. A gain that uses y is left as 1."""
    level, costs, gain = data.level, _in_u(forms.cost(data, y, u), data, y, u), _gain(data, y, u)
    curvature = derivative(_on_branch(costs, u, 1), u, 2)
    if (
        depends_on(gain, u)
        or any(depends_on(term.integrand, y) for term in costs)
        or ufl.domain.extract_domains(curvature)
    ):
        raise NotImplementedError("the control must enter the equation linearly, and the cost with one curvature")

    stated_bounds = values_of(data.control_bounds[0]), values_of(data.control_bounds[1])
    bounds = (-np.inf, np.inf) if data.problem.has_dirichlet_control else stated_bounds
    rising, falling = (evaluated(_slope_at_0(costs, u, sign), level) for sign in (1, -1))
    entries = {
        "comm": level.comm,
        "mass": data.controlled.mass,
        "curvature": evaluated(curvature, level),
        "branches": _branches(rising, falling, bounds[0], bounds[1], kinked=anywhere(level.comm, rising != falling)),
        "bounds": bounds,
        "budget": data.budget,
        "gain": 1.0 if depends_on(gain, y) else evaluated(gain, level),
        "nodal_cost": NodalFunction(costs, u, [0], level),
        "fixed": np.flatnonzero(data.fixed),
    }
    if data.problem.has_dirichlet_control:
        return DirichletControl(**entries, value_bounds=stated_bounds)
    is_explicit = entries["curvature"] > 0 and data.budget is None and not (data.peak or data.spread)
    return ExplicitField(**entries) if is_explicit else Field(**entries)


def _actuators(data: Data, y: Function, u: Function, stiffness_diagonal: Array) -> Actuators:
    """Each is a field that is one number, so its terms are sums of that field's."""
    comm, ones = data.level.comm, np.ones(len(data.fixed))
    numbers, loads = [], []
    for own in data.controls:
        field = _field(own, y, u)
        slopes = (field.size * field.branches[index].slope for index in (0, -1))
        numbers.append([field.size * field.curvature, *slopes, *field.bounds, totals(comm, field.cost(0 * ones))[0]])
        load = stiffness_diagonal * own.wall_shape() if own.sets_state else field.forcing(ones) * ~data.determined
        loads.append(csc_array(load[:, None]))
    curvatures, rising, falling, lower, upper, cost_at_0 = np.array(numbers).T
    return Actuators(
        comm=comm,
        mass=np.full(len(loads), 1 / comm.size),
        curvature=float(curvatures.mean()),
        branches=_branches(rising, falling, lower, upper, kinked=bool((rising != falling).any())),
        bounds=(lower, upper),
        budget=data.budget,
        columns=hstack(loads, format="csc"),
        cost_at_0=cost_at_0,
    )


def _branches(rising: Values, falling: Values, lower: Values, upper: Values, kinked: bool) -> list[Branch]:
    if not kinked:
        return [Branch(rising, lower, upper, 1)]
    return [
        Branch(rising, np.maximum(lower, 0), np.maximum(upper, 0), 1),
        Branch(falling, np.minimum(lower, 0), np.minimum(upper, 0), -1),
    ]


def lagrangian_slope(data: Data, y: Function, u: Function, p: Function, sign: int) -> Any:
    """∂L/∂u at u = 0, on the branch with this sign, as an expression."""
    return _slope_at_0(_in_u(forms.lagrangian_terms(data, y, u, p), data, y, u), u, sign)


def _in_u(terms: list[Term], data: Data, y: Function, u: Function) -> list[Term]:
    _, in_u, _ = by_variable(terms, y, u)
    if any(term.part is not data.controlled for term in in_u):
        raise NotImplementedError("each term in u must act on the control's place")
    return in_u


def _on_branch(terms: list[Term], u: Function, sign: int) -> Any:
    """The sum of their integrands, for a u of this sign."""
    return ufl.replace(ufl.as_ufl(sum(term.integrand for term in terms)), {abs(u): sign * u})


def _slope_at_0(terms: list[Term], u: Function, sign: int) -> Any:
    return ufl.replace(derivative(_on_branch(terms, u, sign), u, 1), {u: ufl.as_ufl(0)})
