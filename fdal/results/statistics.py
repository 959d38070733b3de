"""The answer in its owner's terms: the state's extremes, each named place, and what flows in and out."""

from collections.abc import Callable
from functools import cache
from typing import Any

import numpy as np
from ufl import dot, grad

from fdal.data.coefficients import Data
from fdal.data.parts import Part
from fdal.data.sampling import values_of
from fdal.discretisation import forms
from fdal.discretisation.forms import Term
from fdal.discretisation.nodal import shares
from fdal.discretisation.transport import assemble_by_place
from fdal.meshes.geometry import Kind
from fdal.results.answer import Answer
from fdal.results.presentation import Presentation
from fdal.runtime.parallel import Array, locate_maximum, maxima, totals

_FLOWS = {forms.CONTROL: "control", forms.SOURCE: "source"}  # Any other term counts by the kind of its place.


def extremes(data: Data, y: Array) -> dict[str, Any]:
    (high, at_high), (low, at_low) = (locate_maximum(data.level.comm, v, data.level.points) for v in (y, -y))
    return {"state_min": -low, "state_max": high, "state_min_at": at_low, "state_max_at": at_high}


def observed_extremes(data: Data, y: Array) -> dict[str, Any]:
    """The peak and the spread on the observed place. Each is None unless J has it."""
    if not (data.peak or data.spread):
        return {"peak": None, "spread": None}
    inside, level = data.observed.mass > 0, data.level
    (high, at_high), (low, at_low) = (
        locate_maximum(level.comm, np.where(inside, v, -np.inf), level.points) for v in (y, -y)
    )
    spread = {"value": high + low, "highest": high, "highest_at": at_high, "lowest": -low, "lowest_at": at_low}
    return {"peak": {"value": high, "at": at_high} if data.peak else None, "spread": spread if data.spread else None}


def target_miss(data: Data, y: Array) -> dict[str, Any] | None:
    """y less the target, where that counts: its weighted mean and root mean square, and its largest size."""
    weights, comm = data.tracking_weights, data.level.comm
    miss = (y - values_of(data.target)) * (weights > 0)
    weight, mean, square = totals(comm, weights, weights * miss, weights * miss**2)
    if not weight:
        return None
    largest, where = locate_maximum(comm, np.where(weights > 0, np.abs(miss), -1), data.level.points)
    return {"mean": mean / weight, "rms": np.sqrt(square / weight), "largest": largest, "largest_at": where}


class PlaceStatistics:
    """Flows count as positive where they enter. One through a node at which y is given is that node's residual."""

    def __init__(self, data: Data, answer: Answer, shown: Presentation, state_residual: Array) -> None:
        self._data, self._answer, self._shown, self._comm = data, answer, shown, data.level.comm
        self._y, self._through_fixed = answer.state.dat.data_ro, state_residual * data.fixed
        self._through_walls = state_residual * data.walls.mask
        terms = forms.pointwise_terms(data, answer.state, answer.control)
        self._inflows = [(term, -shares(term)) for term in terms]

    def delivered(self) -> dict[str, float]:
        """What flows in through each actuator. Dirichlet actuators on the same facets have equal shares."""
        data, found = self._data, {}
        covered = sum(part.mass for part in data.walls.parts) + 0 * self._y
        inflows = [inflow for term, inflow in self._inflows if term.name == forms.CONTROL]
        for actuator, own, inflow in zip(data.problem.actuators, data.controls, inflows, strict=False):
            through = _share(own.controlled.mass, covered) * self._through_walls if own.sets_state else inflow
            (found[actuator.name],) = totals(self._comm, through)
        return found

    def flows(self) -> dict[str, float]:
        """They add up to `imbalance`, which is what the solver has left of the state equation."""
        data, (through_fixed, by_walls) = self._data, totals(self._comm, self._through_fixed, self._through_walls)
        flows = {"control": by_walls, "source": 0.0, "nonlinearity": 0.0, "boundary": through_fixed, "velocity": 0.0}
        for term, inflow in self._inflows:
            other = "boundary" if term.part.kind == "boundary" else "nonlinearity"
            flows[_FLOWS.get(term.name, other)] += totals(self._comm, inflow)[0]
        if data.velocity is not None:
            carried = dot(data.velocity, grad(self._answer.state)) * data.domain.measure(degree=1)
            flows["velocity"] = -assemble_by_place(carried)
        return flows | {"imbalance": sum(flows.values())}

    def places(self) -> dict[str, dict[str, Any]]:
        """A boundary with the name of a region has " (boundary)" added to it."""
        places: dict[str, dict[str, Any]] = {}
        kinds: tuple[Kind, Kind] = "region", "boundary"
        for kind in kinds:
            for name, tags in self._data.places.names(kind).items():
                if not (part := self._data.places.tagged(kind, tags)).is_empty:
                    places[name + " (boundary)" * (name in places)] = self._place(part)
        return places

    def _place(self, part: Part) -> dict[str, Any]:
        shared_with = cache(part.common_mass)
        mass, y = shared_with(part), self._y
        size, weighted = totals(self._comm, mass, mass * y)
        high, low = maxima(self._comm, y[mass > 0], -y[mass > 0])
        controls = zip(self._data.controls, self._shown.densities, strict=True)
        taken = [shared_with(own.controlled) @ density for own, density in controls]
        return {
            "kind": part.kind,
            "size": size,
            "state_min": -low,
            "state_mean": weighted / size,
            "state_max": high,
            "control": totals(self._comm, taken)[0],
            "flux" if part.kind == "boundary" else "net_source": totals(self._comm, self._inflow(part, shared_with))[0],
        }

    def _inflow(self, part: Part, shared_with: Callable[[Part], Array]) -> list[float]:
        data, (y, u, *_) = self._data, self._answer
        shared = [(term.part, inflow) for term, inflow in self._inflows if self._is_shared_out(term, part)]
        inflows = [_share(shared_with(place), place.mass) @ inflow for place, inflow in shared]
        if part.kind == "region":
            own = [term for term in forms.sinks(data.within(part), y, u) if term.name != forms.CONTROL]
            inflows += [-shares(term).sum() for term in own if term.part is part]
        conditions = [given.part for given in data.dirichlet]
        for held, through in [(conditions, self._through_fixed), (data.walls.parts, self._through_walls)]:
            if held and part.kind == "boundary":
                common, whole = sum(map(shared_with, held)), sum(other.mass for other in held)
                inflows.append(_share(common, whole) @ through)
        return [float(inflow) for inflow in inflows]

    @staticmethod
    def _is_shared_out(term: Term, part: Part) -> bool:
        """By the masses at each node. A region's other terms are put on the nodes anew."""
        return term.part.kind == part.kind and (part.kind == "boundary" or term.name == forms.CONTROL)


def _share(common: Any, whole: Any) -> Array:
    return np.divide(common, whole, out=np.zeros(len(whole)), where=whole > 0)
