"""Checks that concern several data at once. Each mistake is noted in `data.validation`."""

from __future__ import annotations

from functools import partial
from itertools import permutations, product
from typing import TYPE_CHECKING

import numpy as np
from firedrake import Function

from fdal.data.boundary import Given
from fdal.data.limits import NodalLimit
from fdal.data.parts import Part
from fdal.data.sampling import values_of
from fdal.data.surfaces import is_crossed
from fdal.runtime.parallel import anywhere, totals

if TYPE_CHECKING:
    from fdal.data.coefficients import Data

_SUM_ROUND_OFF = 1e-12  # Relative. A budget may just equal the least total.


def check_consistency(data: Data) -> None:
    problem = data.problem
    if data.level.is_on(problem.mesh):  # So that a mistake in an exact solution shows before the solve, not after.
        for name, datum in problem.exact.items():
            part = data.controlled if name == "u" else data.domain
            data.validation.nodal(f"exact.{name}", datum, part, on_nodes=True)
    for condition, limit in product(data.dirichlet, data.limits):
        _check_within_limit(data, condition, limit)
    for pair in permutations(data.limits, 2):
        _check_limits_agree(data, *pair)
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
    if not data.unresolved and data.case.is_first:
        _check_cost(data)
    if data.budget is not None and data.case.is_first:
        _check_budget(data)
    if problem.has_dirichlet_control:
        _check_dirichlet_control(data)


def _check_within_limit(data: Data, condition: Given, limit: NodalLimit) -> None:
    validation, nodes = data.validation, condition.nodes & (limit.part.mass > 0)
    advice = "change the value or the bound, or keep the bound's region away from that boundary"
    whose = f"bound of the limit {limit.name!r}" if limit.is_named else "state bound"
    for index, (sign, side) in enumerate([(-1, "below the lower"), (1, "above the upper")]):
        values = sign * condition.values
        typed, tightest = (sign * values_of(bounds[index]) for bounds in (limit.as_typed, limit.bounds))
        validation.require_order(condition.key, values, typed, nodes, f"the Dirichlet value is {side} {whose}", advice)
        if where := validation.disorder(values, tightest, nodes):
            validation.warnings.append(f"{condition.key}: is {side} {whose} of the cells beside it {where}")


def _check_limits_agree(data: Data, first: NodalLimit, second: NodalLimit) -> None:
    """Where two meet, neither's lower bound may be above the other's upper."""
    if anywhere(data.level.comm, shared := (first.part.mass > 0) & (second.part.mass > 0)):
        lower, upper = (np.where(shared, values_of(bound), 0) for bound in (first.bounds[0], second.bounds[1]))
        complaint = f"the lower bound of {first.name!r} is above the upper bound of {second.name!r}"
        data.validation.require_order(first.key, lower, upper, shared, complaint, "widen one, or part their places")


def _check_effect(data: Data, place_key: str, gain_key: str, no_gain: str) -> None:
    """The control must reach a node at which y is not given. A field in a region is exempt from that."""
    validation, comm, part = data.validation, data.level.comm, data.controlled
    nodes, effect = part.mass > 0, data.profile if data.sets_state else data.gain
    if part.kind == "boundary" or data.problem.actuators:
        nodes &= ~(data.fixed if data.sets_state else data.determined)
    if part.is_empty:
        return
    if anywhere(comm, nodes):
        # With load cases, a control may be out of order in one.
        may_vanish = effect.uses_state or data.case.among > 1
        if not (may_vanish or data.sampler.is_seen(effect.given, effect.nodal, part, nodes)):
            validation.complain_of_nodes(gain_key, no_gain, effect.nodal)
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

    if data.peak or data.spread or is_seen("weight", data.observed):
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
    if anywhere(data.level.comm, nodes & (values_of(data.gain.nodal) <= 0)):
        data.validation.complain("gain", "must be positive for a Dirichlet control")
        return
    (lower, upper), (least, most) = data.limits.tightest, data.dirichlet_control_bounds()
    nodes, advice = nodes & (data.limits.mass > 0), "the control is y there, so widen one of the two"
    require_order = partial(data.validation.require_order, "control_bounds")
    require_order(least, upper, nodes, "the lower bound is above the state's upper", advice)
    require_order(lower, most, nodes, "the upper bound is below the state's lower", advice)
