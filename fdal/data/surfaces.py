"""A problem's contacts and sheets on one mesh."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from functools import partial
from typing import Any

import numpy as np
from firedrake import Function

from fdal.data.conditions import depends_on
from fdal.data.interfaces import between, near, on_tagged, outward_normals
from fdal.data.literals import generic
from fdal.data.parts import Facets
from fdal.data.pointwise import NotPointwise, entries_of
from fdal.data.probe import Probe
from fdal.data.validation import Validation
from fdal.meshes.geometry import Geometry, tagged
from fdal.meshes.hierarchy import Level
from fdal.meshes.topology import Simplices, facets_of, seam_facets
from fdal.model.problem import Problem
from fdal.model.surfaces import Contact, Sheet
from fdal.runtime.errors import InputError
from fdal.runtime.parallel import Array, anywhere, maxima, totals
from fdal.runtime.quadrature import simplex_rule

RULE_DEGREE = 5  # Of the quadrature on a facet.

_ACROSS = 0.2  # A flow crosses a facet if more than this share of its speed is normal to it,
_STILL = 1e-3  # and more than this share of the highest speed.


@dataclass(frozen=True, eq=False)
class Surface:
    """`conductance` is the user's expression, and `values` that at each facet's quadrature points.

    A sheet's inner facets come once for each of their cells, so their `values` are halved. A contact has the facets of
    its first side, and those of the `other_side`.
    """

    facets: Facets
    conductance: Any
    values: Array
    other_side: Simplices | None = None


def read_contacts(contacts: Mapping[int, Contact], validation: Validation) -> list[Surface]:
    """Each comes by its number. The mesh has a seam for each."""
    found = []
    for number, contact in contacts.items():
        key = f"contact {number}"
        with validation.checking(key):
            first, second = validation.memo.get(key, partial(_sides, number, contact, validation))
            conductance, values = _conductance(f"{key}.conductance", contact, first, validation)
            found.append(Surface(first, conductance, values, second))
    return found


def _sides(number: int, contact: Contact, validation: Validation) -> tuple[Facets, Simplices]:
    level, tags = validation.level, Geometry.of(validation.level.mesh).seams[number - 1]
    first, second = (facets_of(level.space, tagged(level.mesh, "boundary", (tag,))) for tag in tags)
    regions = [validation.places.part("region", where) for where in contact.between or ()]
    if contact.between and any(validation.places.is_declared("region", region.tags) for region in regions):
        # Conditions decide anew on each mesh, and the seam was cut on the base mesh.
        stray = np.setxor1d(between(contact.between, validation)[0].points, first.points)
        if anywhere(level.comm, len(stray)):
            place = near(facets_of(level.space, np.isin(np.arange(level.mesh.topology_dm.getChart()[1]), stray)), level)
            raise InputError(
                f"it ends inside a cell of the base mesh, near {place}; choose the cells to fit its regions"
            )
    return Facets(validation.sampler.domain, first), second


def read_sheets(sheets: Mapping[int, Sheet], problem: Problem, validation: Validation) -> list[Surface]:
    if not sheets:
        return []
    places, found = validation.memo.get("sheets", partial(_sheet_places, problem.sheets, validation)), []
    for number in (number for number in sheets if number in places):
        facets, shares = places[number]
        conductance, values = _conductance(f"sheet {number}.conductance", sheets[number], facets, validation)
        found.append(Surface(facets, conductance, shares[:, None] * values))
    return found


def _sheet_places(sheets: Sequence[Sheet], validation: Validation) -> dict[int, tuple[Facets, Array]]:
    """By number: the facets, and the share of each."""
    level, seams = validation.level, Geometry.of(validation.level.mesh).seams
    sides: dict[int, tuple[Simplices, ...]] = {}
    for number, sheet in enumerate(sheets, 1):
        with validation.checking(f"sheet {number}.{'where' if sheet.between is None else 'between'}"):
            where: Any = sheet.where
            sides[number] = between(sheet.between, validation) if sheet.between else (on_tagged(where, validation),)
    on_seam, is_exterior = seam_facets(level.mesh), np.zeros(level.mesh.topology_dm.getChart()[1], dtype=bool)
    is_exterior[level.mesh.exterior_facets.facets] = True
    elsewhere = np.zeros(len(level.points), dtype=bool)
    for side in (side for own in sides.values() for side in own):
        elsewhere |= _nodes(side[~on_seam[side.points]], level)

    places = {}
    for number, own in sides.items():
        wanted = np.isin(np.arange(len(on_seam)), np.concatenate([side.points for side in own]))
        for tags in seams:
            # Of a seam's two sides, the sheet takes the one on which sheets go on. Else it takes the first named.
            masks = [wanted & tagged(level.mesh, "boundary", (tag,)) for tag in tags]
            joined = totals(level.comm, *(elsewhere & _nodes(facets_of(level.space, mask), level) for mask in masks))
            is_named_first = totals(level.comm, *(mask[own[0].points] for mask in masks))
            wanted &= ~masks[(joined[0], is_named_first[0]) >= (joined[1], is_named_first[1])]
        facets = facets_of(level.space, wanted)
        places[number] = Facets(validation.sampler.domain, facets), np.where(is_exterior[facets.points], 1, 0.5)
    return places


def _nodes(facets: Simplices, level: Level) -> Array:
    return level.collect(facets.nodes, 1) > 0


def _conductance(key: str, surface: Contact | Sheet, facets: Facets, validation: Validation) -> tuple[Any, Array]:
    level, simplices = validation.level, facets.own_simplices
    places, _ = simplex_rule(simplices.nodes.shape[1], RULE_DEGREE)
    with validation.checking(key):
        conductance = validation.translator.expression(surface.conductance, validation.state, may_ignore_state=True)
        if depends_on(conductance, validation.state):
            raise InputError("may depend on the place, but not on y")
        try:
            values = Probe(validation.places.forgiving(conductance), level)(simplices, places)
        except NotPointwise:
            raise InputError("may use only x, Constants, and Functions of degree 0 or 1") from None
        if anywhere(level.comm, wrong := ~(np.isfinite(values) & (values >= 0)).all(axis=1)):
            raise InputError(f"must be finite and at least 0, and is not near {near(simplices[wrong], level)}")
        validation.sampler.note_tables(conductance, facets)
        return conductance, values
    return validation.translator.expression(1), np.ones((len(simplices), len(places)))


def is_crossed(contact: Surface, velocity: Any, level: Level) -> bool:
    """Whether the flow passes through it. The equation would lose what the flow carries over the jump."""
    components = [Function(level.space).interpolate(generic(entry)) for entry in entries_of(velocity)]
    nodal = np.transpose([component.dat.data_ro_with_halos for component in components])
    (fastest,) = maxima(level.comm, np.abs(nodal[np.isfinite(nodal)]))

    def has_a_flow_across(side: Any) -> bool:
        speeds, normals = nodal[side.nodes].mean(axis=1), outward_normals(side, level)
        across = np.abs((speeds * normals).sum(axis=1)) / np.linalg.norm(normals, axis=1)
        return anywhere(level.comm, (across > _ACROSS * np.linalg.norm(speeds, axis=1)) & (across > _STILL * fastest))

    return has_a_flow_across(contact.facets.own_simplices) and has_a_flow_across(contact.other_side)
