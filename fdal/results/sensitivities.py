"""dJ/d(parameter) at the optimum, with no further solve.

It is the derivative of the Lagrangian with the state, the control and all multipliers held as they are. The data are
read again for a slightly larger and a slightly smaller value, and the Lagrangian's terms are differenced node by node.
"""

from collections.abc import Hashable
from dataclasses import replace
from functools import cached_property
from typing import Any

import numpy as np

from fdal.discretisation import forms
from fdal.discretisation.assembly import bounds_on_state
from fdal.discretisation.data import Data
from fdal.discretisation.forms import Term
from fdal.discretisation.literals import signature
from fdal.discretisation.nodal import shares, summed
from fdal.discretisation.sampling import HUGE, values_of
from fdal.discretisation.system import System
from fdal.model.parameters import Parameters
from fdal.results.optimality import Answer, Residuals, assemble_by_place
from fdal.results.presentation import Presentation
from fdal.runtime.errors import InputError
from fdal.runtime.parallel import Array, maxima, totals

_NOT_SMOOTH = "J has a kink or a step at this value, on this mesh"

_FAR_OUTSIDE = 1e-3  # Of the size of y: far more than a bound moves in one step, unless it jumps.
_STEP = 1e-6  # Of the parameter, or of 1 if it is 0.
_STEP_IN_J = 0.1  # Slopes to the two sides that differ by this share of their sizes belong to no smooth J.
_NOISE = 1e-7  # Of J. What doubling a parameter would change by less is within the solver's tolerance.
_BENDING = 1e-9  # Of the size of the terms. Their second differences stay below it where they are smooth.


def sensitivities(
    data: Data, system: System, answer: Answer, residuals: Residuals, shown: Presentation
) -> dict[str, dict[str, Any]]:
    """The derivatives, and for each of the other numbers why it has none."""
    found: dict[str, Any] = {}
    if (parameters := data.problem.parameters) and parameters.values:
        lagrangian = _Lagrangian(data, system, answer, residuals, shown)
        found = {name: _derivative(name, parameters, data, lagrangian) for name in parameters.values}
    return {
        "sensitivities": {name: value for name, value in found.items() if not isinstance(value, str)},
        "without_sensitivity": {name: reason for name, reason in found.items() if isinstance(reason, str)},
    }


def _derivative(name: str, parameters: Parameters, data: Data, lagrangian: "_Lagrangian") -> float | str:
    if name in parameters.uses["mesh"]:
        return "it shapes the mesh"
    if name in parameters.uses["places"]:
        return "it shapes a region or a boundary"
    if name not in parameters.uses["data"]:
        return "it enters no datum"
    value, changes = parameters.values[name], {}
    for step in np.array([1, -1]) * _STEP * (abs(value) or 1):
        try:
            other = data.for_problem(parameters.varied(data.problem, name, float(value + step)))
        except InputError:  # Then the value is at the edge of what is allowed, and the other side serves.
            continue
        changes[step] = lagrangian.change(other)
        if not np.isfinite(changes[step]):
            return _NOT_SMOOTH
    if not changes:
        return "any other value is a mistake"
    bend, sizes = abs(sum(changes.values())), sum(map(abs, changes.values()))
    if len(changes) == 2 and bend > _STEP_IN_J * sizes and bend > _BENDING * lagrangian.size:
        return _NOT_SMOOTH
    if value and sizes < _NOISE * _STEP * lagrangian.cost:
        return 0.0
    return float(np.mean([change / step for step, change in changes.items()]))


class _Lagrangian:
    def __init__(self, data: Data, system: System, answer: Answer, residuals: Residuals, shown: Presentation) -> None:
        self._data, self._system, self._answer, self._shown = data, system, answer, shown
        self._fixed_slopes = -residuals.adjoint * data.fixed  # How it grows with each given value of y.
        self._terms = self._terms_of(data)
        self._bounds_signature, self._transport_signature = _bounds_signature(data), forms.transport_signature(data)
        (self.cost,) = totals(system.comm, system.cost_size(answer.state.dat.data_ro, answer.unknowns))

    @cached_property
    def size(self) -> float:
        return totals(self._system.comm, np.abs(summed(self._terms, self._data.level)))[0]

    def change(self, other: Data) -> float:
        """From the answer's own data to these. Only what differs is evaluated."""
        data, pairs = self._data, zip(self._terms, self._terms_of(other), strict=True)
        nodal = [shares(new) - shares(old) for old, new in pairs if new.signature != old.signature]
        nodal.append(self._fixed_slopes * (other.fixed_values - data.fixed_values))
        if _bounds_signature(other) != self._bounds_signature:
            state_bounds = bounds_on_state(other)[1]
            if self._is_cut_off_by(state_bounds):
                return np.inf
            nodal += [self._by_state_bounds(state_bounds), self._by_control_bounds(other)]
        change = sum(totals(data.level.comm, *nodal))
        if forms.transport_signature(other) != self._transport_signature:
            change -= self._transport(other) - self._own_transport
        if data.budget is not None:
            change -= self._answer.toll * (other.budget - data.budget)
        return change

    def _is_cut_off_by(self, state_bounds: Any) -> bool:
        """Whether a jump in a state bound has passed a node, which then breaks it. No multiplier knows of that."""
        y = self._answer.state.dat.data_ro
        broken, size = maxima(self._system.comm, np.abs(y - np.clip(y, *state_bounds)), np.abs(y))
        return broken > _FAR_OUTSIDE * size

    @cached_property
    def _own_transport(self) -> float:
        return self._transport(self._data)

    def _transport(self, data: Data) -> float:
        return float(assemble_by_place(forms.transport(data, self._answer.state, self._answer.adjoint)))

    def _terms_of(self, data: Data) -> list[Term]:
        y, u, p, *_ = self._answer
        equation = [replace(term, integrand=-p * term.integrand) for term in forms.pointwise_terms(data, y, u)]
        return [*forms.cost(data, y, u), *equation]

    def _by_state_bounds(self, bounds: Any) -> Array:
        mu = self._answer.multiplier.dat.data_ro
        lower, upper = _moves(self._system.state_bounds, bounds)
        return -self._system.constrained * mu * np.where(mu > 0, upper, lower)

    def _by_control_bounds(self, other: Data) -> Array:
        """Their multiplier is the Lagrangian's slope in u, where that presses u against them."""
        control, u = self._system.control, self._answer.unknowns
        if other.problem.has_dirichlet_control:
            return 0 * u
        bounds = [values_of(bound) for bound in other.control_bounds]
        if other.problem.actuators:
            bounds = list(np.array([[*map(values_of, own.control_bounds)] for own in other.controls]).T)
        lower, upper = _moves(control.bounds, bounds)
        smooth = control.curvature * u + control.pressure(self._answer.adjoint.dat.data_ro) + self._answer.toll
        rising, falling = (smooth + control.branches[index].slope for index in (0, -1))
        at_lower, at_upper = self._shown.sides
        pressed_down = at_lower * np.maximum(np.where(u >= 0, rising, falling), 0)
        pressed_up = at_upper * np.minimum(np.where(u > 0, rising, falling), 0)
        return control.mass * (pressed_down * lower + pressed_up * upper)


def _bounds_signature(data: Data) -> list[Hashable]:
    """The gain scales the bounds of a Dirichlet control."""
    of_controls = [bound for own in data.controls for bound in own.control_bounds]
    return [signature(datum) for datum in (*data.state_bounds, *of_controls, data.gain)]


def _moves(old: Any, new: Any) -> list[Array]:
    """Of a pair of bounds, where there are any."""
    return [np.where((np.abs(a) < HUGE) & (np.abs(b) < HUGE), b - a, 0) for a, b in zip(old, new, strict=True)]
