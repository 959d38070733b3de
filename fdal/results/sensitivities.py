"""dJ/d(parameter) at the optimum, with no further solve.

It is the derivative of the Lagrangian with the state, the control and all multipliers held as they are. The data that
a parameter enters are read again for nearby values, and their terms are differenced node by node.
"""

from collections.abc import Hashable, Iterator, Sequence
from functools import cached_property
from typing import Any, Literal, NamedTuple

import numpy as np

from fdal.data.coefficients import Data
from fdal.data.jumps import INSET
from fdal.data.sampling import values_of
from fdal.data.variation import Variation
from fdal.discretisation import forms
from fdal.discretisation.assembly import bounds_on_state
from fdal.discretisation.extremes import Extremes
from fdal.discretisation.nodal import Values, shares
from fdal.discretisation.system import System
from fdal.discretisation.transport import transported
from fdal.model.parameters import Parameters
from fdal.results.answer import Answer, Residuals
from fdal.results.cases import is_idle
from fdal.results.differences import Change, Finding, slope
from fdal.results.presentation import Presentation
from fdal.runtime.errors import InputError
from fdal.runtime.parallel import Array, maxima, totals

_REASONS = {
    Finding.LEVEL: "it moves a jump that this mesh follows from node to node, so J is level up to a kink or a step",
    Finding.NOT_SMOOTH: "J has a kink or a step at this value, on this mesh",
    Finding.ISOLATED: "any other value is a mistake",
}
_LEAST_SHIFT = 2 * INSET  # Of a cell. A jump that moves less than this from a node is still taken to lie on it.
_FAR_OUTSIDE = 1e-3  # Of the size of y: more than a bound moves in a step of the right size, unless it jumps.


class _Sizes(NamedTuple):
    """The problem's own sizes of y and of J, against which every change is measured. Both are positive."""

    state: float
    cost: float


def _sizes(system: System, y: Array, u: Array) -> _Sizes:
    """The data's, unless the answer has outgrown them."""
    (cost,) = totals(system.comm, system.cost_size(y, u))
    return _Sizes(max(system.scales.state, sum(maxima(system.comm, y, -y))), max(system.scales.cost, cost))


def sensitivities(
    data: Data, system: System, answer: Answer, residuals: Residuals, shown: Presentation
) -> tuple[dict[str, Any], list[dict[str, Any]]]:
    """The summary's entries, and those of each load case for the parameters that it sets.

    A parameter's own value counts in the cases that do not set it.
    """
    shares: dict[str, list[float | str]] = (
        {name: [] for name in data.stated.parameters.values} if data.stated.parameters else {}
    )
    of_cases, whole = [], _Whole(system, answer, shown) if shares else None
    for case, own, slopes in zip(data.cases, answer.cases, system.by_case(residuals.adjoint), strict=True):
        found: dict[str, float | str] = {}
        if whole and (parameters := case.problem.parameters):
            if is_idle(case, system, answer):
                own, slopes = own._replace(adjoint=case.level.function(0 * slopes, "adjoint")), 0 * slopes
            lagrangian = _Lagrangian(case, own, slopes, whole)
            for name in parameters.values:
                derivative = _derivative(name, parameters, case, lagrangian)
                if name in parameters.set_by_case:
                    found[name] = derivative
                else:
                    shares.setdefault(name, []).append(derivative)
        of_cases.append(_entries(found))
    return _entries({name: _total(each) for name, each in shares.items()}), of_cases


def _total(shares: list[Any]) -> float | str:
    reasons = [share for share in shares if isinstance(share, str)] if shares else ["each load case sets its own"]
    return reasons[0] if reasons else sum(shares)


def _entries(found: dict[str, float | str]) -> dict[str, Any]:
    """The derivatives, and for each of the other numbers why it has none."""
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
    if not (entries := parameters.entered(data.problem, name, parameters.values[name])):
        return 0.0
    own, shifts = _Parts(Variation(data, entries), lagrangian.answer), []

    def change(value: float) -> Change | None:
        try:
            other = Variation(data, parameters.entered(data.problem, name, value))
        except InputError:
            return None
        shifts.append(own.data.jump_shift(other))
        resolution = shifts[-1] / _LEAST_SHIFT or np.inf
        return lagrangian.change(own, _Parts(other, lagrangian.answer))._replace(resolution=resolution)

    found = slope(change, parameters.values[name], data.level.comm)
    if found is Finding.LEVEL and not any(shifts):
        return 0.0  # It moves no jump, so the data are level between the nodes too.
    return _REASONS[found] if isinstance(found, Finding) else found * lagrangian.sizes.cost


class _Parts:
    """What the Lagrangian has of a variation, with signatures by which to tell what differs without evaluating it."""

    def __init__(self, data: Variation, answer: Answer) -> None:
        self.data, self._answer = data, answer
        y, u, p, *_ = answer
        self.unknowns: list[int] | slice = slice(None)  # Which of the solvers' unknowns its controls are.
        if isinstance(u, list):
            self.unknowns = data.actuator_indices
            u = [u[index] for index in self.unknowns]
        self.terms, self.given_values = forms.lagrangian_terms(data, y, u, p), data.given_values(u)
        self.signatures = [term.signature for term in self.terms]
        self.transport_signature = forms.transport_signature(data)

    @cached_property
    def transport(self) -> Array:
        return -self._answer.adjoint.dat.data_ro * transported(self.data, self._answer.state)

    @cached_property
    def state_bounds(self) -> tuple[Values, Values]:
        return bounds_on_state(self.data)[1]

    @cached_property
    def control_bounds(self) -> list[Values]:
        """Those of a Dirichlet control are among the state's."""
        if self.data.problem.has_dirichlet_control:
            return [-np.inf, np.inf]
        if self.data.problem.actuators:
            return [np.array([values_of(own.control_bounds[side]) for own in self.data.controls]) for side in (0, 1)]
        return [values_of(bound) for bound in self.data.control_bounds]


class _Contribution(NamedTuple):
    """weight · (new − old) is a part of the Lagrangian's change, at the nodes, the controls or single numbers.

    One of the "moves" is not. It is a bound's change, binding or not, over the size of y or the room that u has.
    """

    group: Literal["nodes", "controls", "scalars", "moves"]
    name: str
    weight: Values
    old: Values
    new: Values


class _Whole:
    """What the load cases share."""

    def __init__(self, system: System, answer: Answer, shown: Presentation) -> None:
        self.system, self.shown, self._answer, (self._y, self._p, _) = system, shown, answer, answer.arrays(system)
        self.sizes = _sizes(system, self._y, answer.unknowns)

    def extremes(self, place: Array) -> dict[str, float]:
        """What `peak` and `spread` multiply, on the nodes of this mass."""
        cases = len(self.system.cases)
        lows, highs = Extremes(self.system.comm, cases, np.tile(place, cases), 1, 1).ranges(self._y)
        return {"peak": highs.max(), "spread": (highs - lows).max()}

    @cached_property
    def control_bound_slopes(self) -> list[Array]:
        """Their multiplier is the Lagrangian's slope in u, where that presses u against them."""
        control, u = self.system.control, self._answer.unknowns
        smooth = control.curvature * u + control.transpose(self._p) + self._answer.budget_multiplier
        rising, falling = (smooth + control.branches[index].slope for index in (0, -1))
        at_lower, at_upper = self.shown.sides
        pressed_down = at_lower * np.maximum(np.where(u >= 0, rising, falling), 0)
        pressed_up = at_upper * np.minimum(np.where(u > 0, rising, falling), 0)
        return [control.mass * pressed_down, control.mass * pressed_up]


class _Lagrangian:
    """One load case's part of it. What the cases share counts with the first."""

    def __init__(self, data: Data, answer: Answer, adjoint_residual: Array, whole: _Whole) -> None:
        self._system, self.answer, self._whole, self.sizes = (
            whole.system.cases[data.case.number],
            answer,
            whole,
            whole.sizes,
        )
        self._fixed_slopes = -adjoint_residual * data.determined  # How it grows with each given value of y.

    @np.errstate(all="ignore")
    def change(self, own: _Parts, other: _Parts) -> Change:
        """Over the size of J. Only what differs is evaluated."""
        parts: dict[Hashable, Array] = {}
        sums: dict[str, Any] = {"nodes": 0, "controls": 0, "scalars": 0}
        size = 0.0
        for group, name, weight, old, new in self._contributions(own, other):
            weight = weight / self.sizes.cost if group in sums else weight
            difference = np.where((weight != 0) & (new != old), weight * (new - old), 0)  # An absent bound is ∞.
            parts[group, name] = parts.get((group, name), 0) + difference
            size += np.where(difference != 0, np.abs(weight) * np.minimum(np.abs(old), np.abs(new)), 0).sum()
            if group in sums:
                sums[group] = sums[group] + difference
        return Change(np.hstack(list(sums.values())), parts, size)

    def _contributions(self, own: _Parts, other: _Parts) -> Iterator[_Contribution]:
        data = own.data
        for old, new, was, now in zip(own.terms, other.terms, own.signatures, other.signatures, strict=True):
            if was != now:
                yield _Contribution("nodes", old.name, 1.0, shares(old), shares(new))
        if other.transport_signature != own.transport_signature:
            yield _Contribution("nodes", "transport", 1.0, own.transport, other.transport)
        if data.dirichlet or data.walls.parts:
            yield _Contribution("nodes", "given values", self._fixed_slopes, own.given_values, other.given_values)
        if other.data.limits is not data.limits or data.problem.has_dirichlet_control:
            yield from self._of_state_bounds(own.state_bounds, other.state_bounds)
        if data.sensors and other.data.sensors:
            y = self.answer.state.dat.data_ro
            old, new = (sensors.on_nodes(sensors.cost(y)) for sensors in (data.sensors, other.data.sensors))
            yield _Contribution("nodes", "sensors", 1.0, old, new)
        if data.case.is_first:
            yield from self._of_what_is_shared(own, other)

    def _of_what_is_shared(self, own: _Parts, other: _Parts) -> Iterator[_Contribution]:
        data = own.data
        if (data.peak, data.spread) != (other.data.peak, other.data.spread):
            for name, value in self._whole.extremes(data.observed.mass).items():
                yield _Contribution(
                    "scalars", name, value / self._system.comm.size, getattr(data, name), getattr(other.data, name)
                )
        if other.data.control_bounds is not data.control_bounds or data.problem.actuators:
            yield from self._of_control_bounds(own.control_bounds, other.control_bounds, own.unknowns)
        if data.budget is not None:
            yield _Contribution(
                "scalars",
                "budget",
                -self.answer.budget_multiplier / self._system.comm.size,
                data.budget,
                other.data.budget,
            )

    def _of_state_bounds(self, old: Sequence[Values], new: Sequence[Values]) -> Iterator[_Contribution]:
        comm, mass = self._system.comm, self._system.constrained
        y, mu = self.answer.state.dat.data_ro, self.answer.multiplier.dat.data_ro
        for side, sign in enumerate((-1, 1)):
            yield _Contribution("nodes", f"state bound {side}", -mass * mu * (sign * mu > 0), old[side], new[side])
            bounded = mass * _are_finite(old[side], new[side])
            scale = totals(comm, bounded)[0] * self.sizes.state
            yield _Contribution("moves", f"state bound {side}", bounded / (scale or 1), old[side], new[side])
        # A jump may have passed a node, which then breaks the bound. No multiplier knows of that.
        if maxima(comm, np.abs(np.clip(y, *new) - np.clip(y, *old)))[0] > _FAR_OUTSIDE * self.sizes.state:
            yield _Contribution("moves", "past a node", 1.0, 0, np.inf)

    def _of_control_bounds(
        self, old: Sequence[Values], new: Sequence[Values], unknowns: Any
    ) -> Iterator[_Contribution]:
        mass, u = self._system.control.mass[unknowns], self.answer.unknowns[unknowns]
        for side, slopes in enumerate(self._whole.control_bound_slopes):
            yield _Contribution("controls", f"bound {side}", slopes[unknowns], old[side], new[side])
            free = mass * _are_finite(old[side], new[side]) * ~self._whole.shown.sides[side][unknowns]
            (room,) = totals(self._system.comm, np.where(free > 0, free * np.abs(u - old[side]), 0))
            yield _Contribution("moves", f"control bound {side}", free / (room or 1), old[side], new[side])


def _are_finite(old: Values, new: Values) -> Values:
    return (np.isfinite(old)) & (np.isfinite(new))
