"""The integrals of actuators' profiles, which decide what a setting delivers."""

from collections.abc import Mapping
from typing import Any

import numpy as np
import ufl

from fdal.data.parts import Part
from fdal.data.places import Places
from fdal.data.pointwise import NotPointwise
from fdal.data.probe import Probe
from fdal.data.sampling import Nodal, values_of
from fdal.data.validation import Validation
from fdal.meshes.geometry import Geometry
from fdal.meshes.polynomials import inner_points
from fdal.model.data import Datum
from fdal.runtime.parallel import chunks, totals

_CANCELLED = 1e-9  # An integral below this share of that of the absolute value is 0.
_HARMLESS = 0.005  # By so much an integral may miss 1 with no warning.
# An exact integral so near to 1 was meant to be 1. Where facets stand for a curve it is not known: a bore of seven
# sides lacks 13% of its section.
_NEAR, _NEAR_WITH_FACETS = 0.025, 0.2
_SAMPLES, _MOST_STEPS = 2e6, 40  # For an exact integral: the points in all, and along a cell's edge.
_MOST_NAMED = 4


def integral(nodal: Nodal, part: Part) -> float:
    """As the discrete problem has it."""
    return totals(part.level.comm, part.mass * values_of(nodal))[0]


def normalised(profile: Any, part: Part, validation: Validation, key: str) -> Any:
    """The expression over its integral on this mesh."""
    nodal = validation.sampler.nodal(profile, part)
    net, gross = integral(nodal, part), totals(part.level.comm, part.mass * np.abs(values_of(nodal)))[0]
    if net > _CANCELLED * gross + np.finfo(float).tiny:
        return profile / net
    if gross > np.finfo(float).tiny:  # A profile of 0 has its own message.
        sign = "negative" if net < -_CANCELLED * gross else "0"
        validation.complain_of_nodes(key, f"cannot be normalised, since its integral is {sign}", nodal)
    return profile


def stray_integral(datum: Datum, part: Part, validation: Validation) -> float | None:
    """The profile's integral on this mesh, if that misses 1 and the exact one evidently does not."""
    profile = validation.translator.expression(datum)
    on_mesh = integral(validation.sampler.nodal(profile, part), part)
    if abs(on_mesh - 1) <= _HARMLESS or profile == ufl.as_ufl(1.0) or profile == ufl.as_ufl(1):
        return None
    geometry = Geometry.of(part.level.mesh)
    near = _NEAR_WITH_FACETS if geometry.curves or geometry.snap else _NEAR
    try:
        exact = _finely_integrated(profile, part, validation.places)
    except NotPointwise:
        exact = on_mesh
    return on_mesh if abs(exact - 1) < near else None


def _finely_integrated(profile: Any, part: Part, places: Places) -> float:
    """Over the place as it was given, by a lattice of points in each cell."""
    result, comm = 0.0, part.level.comm
    for whole, indicator in places.as_given(part):
        probe, simplices = Probe(ufl.conditional(indicator, profile, 0), part.level), whole.own_simplices
        corners, (count,) = simplices.nodes.shape[1], totals(comm, len(simplices))
        lattice = inner_points(corners, min(int((_SAMPLES / max(count, 1)) ** (1 / (corners - 1))), _MOST_STEPS))
        if whole.is_ring:
            radius = ufl.SpatialCoordinate(part.level.mesh)[0]
            probe = Probe(ufl.conditional(indicator, 2 * np.pi * radius * profile, 0), part.level)
        sizes = whole.sizes
        result += sum(sizes[chunk] @ probe(simplices[chunk], lattice).mean(axis=1) for chunk in chunks(len(sizes)))
    return totals(comm, result)[0]


def listed_integrals(integrals: Mapping[str, float]) -> str:
    named = [f"{total:.3g} for {name!r}" for name, total in integrals.items()]
    return ", ".join(named[:_MOST_NAMED]) + f" and off for {len(named) - _MOST_NAMED} more" * (len(named) > _MOST_NAMED)
