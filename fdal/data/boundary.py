"""A problem's boundary conditions on one mesh."""

from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass
from itertools import combinations
from typing import Any, NamedTuple

import numpy as np

from fdal.data.parts import Part
from fdal.data.sampling import Nodal, values_of
from fdal.data.validation import Validation
from fdal.meshes.geometry import Geometry, tagged
from fdal.meshes.topology import seam_facets
from fdal.model.problem import Dirichlet, Neumann, Robin
from fdal.runtime.errors import InputError
from fdal.runtime.parallel import Array, anywhere
from fdal.runtime.rules import is_finite_number


@dataclass(frozen=True)
class Flux:
    """flux + coefficient y + nonlinearity(y) = value on a part of the boundary."""

    part: Part
    coefficient: Nodal
    nonlinearity: Callable[[Any], Any]
    value: Nodal


class Given(NamedTuple):
    """A Dirichlet condition: its part of the outer boundary, its other nodes, and its values on both.

    `nodal` has those on the outer part.
    """

    key: str
    part: Part
    inner: Array
    values: Any
    nodal: Nodal

    @property
    def nodes(self) -> Array:
        return self.inner | (self.part.mass > 0)


def read_conditions(
    conditions: Mapping[int, Dirichlet | Neumann | Robin], validation: Validation
) -> tuple[list[Flux], list[Given]]:
    """Each comes by its number."""
    fluxes, givens, parts = [], [], {}
    for number, condition in conditions.items():
        key = f"boundary {number}"
        with validation.checking(f"{key}.where"):
            part = validation.places.part("boundary", condition.where)
            if isinstance(condition, Dirichlet):
                givens.append(_given(key, condition, part, validation))
            else:
                fluxes.append(_flux(key, condition, part, validation))
            parts[key] = part
    for (first, a), (second, b) in combinations(parts.items(), 2) if validation.has_new_places else ():
        with validation.checking(f"{second}.where"):
            complaint = f"overlaps {first}; give each part of the boundary one condition"
            validation.places.require_apart("boundary", a.tags, b.tags, complaint)
    return fluxes, givens


class FixedNodes:
    """The nodes at which y is given, as a `mask`.

    Where conditions meet, a node takes their mean. Those on inner facets count only where no other does.
    """

    def __init__(self, givens: Sequence[Given], count: int) -> None:
        self._outer = sum((given.part.mass for given in givens), np.zeros(count)) > 0
        weight = sum(map(self._weight, givens), np.zeros(count))
        self.mask, self._total_weight = weight > 0, np.where(weight > 0, weight, 1)

    def values(self, givens: Sequence[Given]) -> Array:
        """What these of the conditions add to the nodes' values."""
        return sum(self._weight(given) * given.values for given in givens) / self._total_weight

    def _weight(self, given: Given) -> Array:
        return np.where(self._outer, given.part.mass, given.inner)


def _flux(key: str, condition: Neumann | Robin, part: Part, validation: Validation) -> Flux:
    data = condition.value, getattr(condition, "coefficient", 0), condition.nonlinearity
    if not (part.is_on_the_axis and all(is_finite_number(datum) and datum == 0 for datum in data)):  # Symmetry.
        validation.require_outer(part, condition.where)
    value = validation.nodal(f"{key}.value", condition.value, part)
    coefficient = validation.nodal(f"{key}.coefficient", getattr(condition, "coefficient", 0), part)
    return Flux(part, coefficient, validation.nonlinearity(f"{key}.nonlinearity", condition.nonlinearity, part), value)


def _given(key: str, condition: Dirichlet, part: Part, validation: Validation) -> Given:
    mesh = validation.level.mesh
    if Geometry.of(mesh).seams and anywhere(mesh.comm, seam_facets(mesh) & tagged(mesh, "boundary", part.tags or ())):
        raise InputError(
            f"{condition.where!r} tags facets of a contact, where y has two values; for the part that is open, name it "
            "by a condition under boundaries"
        )
    inner = validation.sampler.inner_nodes(part) & (part.mass == 0)
    values = values_of(nodal := validation.nodal(f"{key}.value", condition.value, part, on_nodes=True))
    if anywhere(validation.level.comm, inner):
        inside = validation.nodal(
            f"{key}.value", condition.value, validation.sampler.domain, on_nodes=True, needed=inner
        )
        values = np.where(inner, values_of(inside), values)
    else:
        validation.require_facets(part, condition.where)
    return Given(f"{key}.value", part, inner, values, nodal)
