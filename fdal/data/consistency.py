"""Checks that concern several data at once. Each mistake is noted in `data.validation`."""

from __future__ import annotations

from functools import partial
from typing import TYPE_CHECKING

import numpy as np
from firedrake import Function

from fdal.data.boundary import Given
from fdal.data.parts import Part
from fdal.data.sampling import values_of
from fdal.data.surfaces import is_crossed
from fdal.runtime.parallel import anywhere, totals

if TYPE_CHECKING:
    from fdal.data.coefficients import Data

_SUM_ROUND_OFF = 1e-12  # Relative. A budget may just equal the least total.


def check_consistency(data: Data) -> None:
    problem = data.problem
    if data.level.mesh is problem.mesh:  # So that a mistake in an exact solution shows before the solve, not after.
        for name, datum in problem.exact.items():
            part = data.controlled if name == "u" else data.domain
            data.validation.nodal(f"exact.{name}", datum, part, on_nodes=True)
    for condition in data.dirichlet:
        _check_within_state_bounds(data, condition)
    for material in data.materials:
        if where := material.outside_its_range(data.fixed_values, data.fixed):
            data.validation.mistakes.add("diffusion", f"does not hold at a Dirichlet value: {where}")
    for number, contact in enumerate(data.contacts if data.velocity is not None else (), 1):
        if is_crossed(contact, data.velocity, data.level):
            complaint = "the velocity carries the flow through it, so y cannot jump there; leave out one of the two"
            data.validation.mistakes.add(f"contact {number}", complaint)
    if problem.actuators:
        for count, actuator in enumerate(data.controls, 1):
            key = f"actuator {count}"
            _check_effect(actuator, key, key, "has no effect: its profile or the gain is about 0 at the free nodes")
    else:
        _check_effect(data, "control_boundary", "gain", "is 0 wherever the control acts")
    if not data.unresolved:
        _check_cost(data)
    if data.budget is not None:
        _check_budget(data)
    if problem.has_dirichlet_control:
        _check_dirichlet_control(data)


def _check_within_state_bounds(data: Data, condition: Given) -> None:
    validation, nodes = data.validation, condition.nodes & (data.constrained.mass > 0)
    advice = "change the value or the bound, or keep the bound's region away from that boundary"
    for index, (sign, side) in enumerate([(-1, "below the lower"), (1, "above the upper")]):
        values = sign * condition.values
        typed = sign * values_of(data.state_bounds_as_typed[index])
        tightest = sign * values_of(data.state_bounds[index])
        complaint = f"the Dirichlet value is {side} state bound"
        validation.require_order(condition.key, values, typed, nodes, complaint, advice)
        if where := validation.disorder(values, tightest, nodes):
            validation.warnings.append(f"{condition.key}: is {side} state bound of the cells beside it {where}")


def _check_effect(data: Data, place_key: str, gain_key: str, no_gain: str) -> None:
    """The control must reach a node at which y is not given. A field in a region is exempt from that."""
    validation, comm, part = data.validation, data.level.comm, data.controlled
    nodes = part.mass > 0
    if part.kind == "boundary" or data.problem.actuators:
        nodes &= ~data.fixed
    if part.is_empty or data.sampler.is_seen(data.gain_as_given, data.gain, part, nodes):
        return
    if anywhere(comm, nodes):
        validation.complain_of_nodes(gain_key, no_gain, data.gain)
        return
    under_dirichlet = sum(part.common_mass(condition.part) for condition in data.dirichlet)
    if anywhere(comm, under_dirichlet < (1 - _SUM_ROUND_OFF) * part.mass):
        validation.note_unresolved(place_key, "has no effect: y is given at all nodes of its place")
    else:
        validation.complain(place_key, "has no effect: a Dirichlet condition gives y throughout its place")


def _check_cost(data: Data) -> None:
    """J must have a term. The weight sets the scale of J, so the nodes must see more than the tail of a narrow one."""

    def is_seen(name: str, part: Part) -> bool:
        return data.sampler.is_seen(data.given[name], getattr(data, name), part, part.mass > 0)

    if is_seen("weight", data.observed):
        return
    if anywhere(data.level.comm, values_of(data.weight)):
        data.validation.note_unresolved("weight", "has its peak between the nodes, and is about 0 at them")
    elif not (float(data.alpha) or float(data.sparsity) or is_seen("price", data.controlled)):
        key = next((name for name in ("weight", "price") if isinstance(getattr(data, name), Function)), "alpha")
        others = "{}, {} and sparsity".format(*(name for name in ("alpha", "weight", "price") if name != key))
        complaint = f"is 0, and so are {others}: there is no cost to lower"
        data.validation.complain_of_nodes(key, complaint, getattr(data, key))


def _check_budget(data: Data) -> None:
    least = 0.0
    for control in data.controls:
        shares = control.controlled.mass * float(control.cost_share)
        least += totals(data.level.comm, shares * np.where(shares > 0, values_of(control.control_bounds[0]), 0))[0]
    if least > data.budget + _SUM_ROUND_OFF * abs(data.budget):
        complaint = f"is below {least:.6g}, the total of the control's lower bound"
        data.validation.complain_of_nodes("budget", complaint, data.control_bounds[0])


def _check_dirichlet_control(data: Data) -> None:
    nodes = (data.controlled.mass > 0) & ~data.fixed
    if anywhere(data.level.comm, nodes & (values_of(data.gain) <= 0)):
        data.validation.complain("gain", "must be positive for a Dirichlet control")
        return
    (lower, upper), (least, most) = map(values_of, data.state_bounds), data.dirichlet_control_bounds()
    nodes, advice = nodes & (data.constrained.mass > 0), "the control is y there, so widen one of the two"
    require_order = partial(data.validation.require_order, "control_bounds")
    require_order(least, upper, nodes, "the lower bound is above the state's upper", advice)
    require_order(lower, most, nodes, "the upper bound is below the state's lower", advice)
