"""Telling whether a checkpoint of format 1 belongs to a problem. What is here must stay as that format was written."""

from dataclasses import fields
from typing import Any

import numpy as np
from ufl.classes import Zero

from fdal.data.coefficients import Data
from fdal.data.parts import Part
from fdal.data.sampling import Sampler, values_of
from fdal.discretisation.assembly import discretise
from fdal.discretisation.identity import TRIAL_SIZES, Sums, differences, operator_arrays
from fdal.discretisation.system import Identity, System
from fdal.runtime.parallel import Array, anywhere, maxima

# The fields of a Problem that format 1 knew, and those that only name things.
_KNOWN_FIELDS = (
    *("mesh", "alpha", "target", "diffusion", "nonlinearity", "source", "boundary", "state_bounds", "control_bounds"),
    *("control_target", "sparsity", "observation_region", "state_region", "control_region", "control_boundary"),
    *("exact", "name", "defaults", "regions", "boundaries", "labels", "parameters"),
)
_SAME_CONTROL = 1e-6  # Of its size.


def differences_from(header: dict[str, Any], stored: dict[str, Array], data: Data) -> list[str]:
    """The names of what differs between the problem of `data` and that of a checkpoint with these fields."""
    later = [field for field in fields(data.problem) if field.name not in _KNOWN_FIELDS]
    if given := [field.name for field in later if not _is_default(getattr(data.problem, field.name), field.default)]:
        return given
    if any(not isinstance(flux.nonlinearity(data.level.function(0)), Zero) for flux in data.fluxes):
        return ["the boundary's nonlinearity"]
    first = Data(data.problem, data.level, sampler=_FirstSampler)
    system = discretise(first)
    if (differing := differences(header["identity"], _identity(first, system))) or "control" not in stored:
        return differing

    # The sums are the same for no bound and a bound of 0. The fields of a finished run tell the two apart.
    comm, nowhere = system.comm, np.full(len(system.mass), np.nan)
    for name, bound in zip(("lower_bound", "upper_bound"), first.limits.tightest, strict=True):
        applies = (system.constrained > 0) & (np.isfinite(bound))
        if anywhere(comm, applies != np.isfinite(stored.get(name, nowhere))):
            return ["the state bounds"]
    control = sum(system.control.minimisers(stored["adjoint"])[0]) * (system.control.mass > 0)
    error, size = maxima(comm, np.abs(control - stored["control"]), np.abs(control))
    return ["the control bounds"] if error > _SAME_CONTROL * size and header["status"] == "converged" else []


def _is_default(value: Any, default: Any) -> bool:
    return isinstance(value, int | float | str | tuple | None) and value == default


def _identity(data: Data, system: System) -> Identity:
    sums = Sums(data.level)
    observed, controlled = data.observed.mass, data.controlled.mass
    sums.add("the mesh", system.mass)
    sums.add("alpha", float(data.alpha))
    sums.add("the L1 cost", float(data.sparsity))
    sums.add("the diffusion or boundary conditions", *operator_arrays(system, sums.weights))
    sums.add("the nonlinearity", *(system.reaction(size * (1.5 + sums.weights))[0] for size in TRIAL_SIZES))
    sums.add("the source", system.load)
    sums.add("the target", observed, observed * values_of(data.target))
    sums.add("the control", controlled, controlled * values_of(data.control_target))
    sums.add("the state bounds", system.constrained, *system.state_bounds)
    sums.add("the control bounds", *system.control.bounds)
    return sums.identity


class _FirstSampler(Sampler):
    """Format 1 decided each condition at the nodes, gave the control's bounds their tightest values, and left out
    the facets inside the domain.
    """

    mean_bound = Sampler.bound

    def level_sets(self, expression: Any) -> list[Any]:
        return []

    def inner_nodes(self, part: Part) -> Array:
        return np.zeros(len(self.level.points), dtype=bool)
