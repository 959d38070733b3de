"""The facets that contacts and sheets name, and the mesh that is cut open along the contacts."""

from collections.abc import Sequence
from dataclasses import replace
from functools import partial
from typing import Any

import numpy as np
import ufl

from fdal.data.parts import Part
from fdal.data.places import MeshTooCoarse
from fdal.data.probe import Probe
from fdal.data.sampling import Sampler
from fdal.data.validation import Validation
from fdal.meshes.geometry import Geometry, Where, present_tags, tagged
from fdal.meshes.hierarchy import Level, base_level
from fdal.meshes.seams import facet_keys, position_numbers, with_seams
from fdal.meshes.topology import Simplices, facets_of, outer_facets
from fdal.model.problem import Problem
from fdal.model.surfaces import Contact
from fdal.runtime.errors import InputError
from fdal.runtime.matching import largest_by_key
from fdal.runtime.parallel import Array, anywhere, locate_maximum, totals
from fdal.runtime.text import format_point

_INSIDE = 1e-3  # Of the way from a facet to its cell's far corner: where a region's condition must already hold.


def with_open_contacts(problem: Problem) -> Problem:
    """The problem on a mesh with a seam for each contact. The last such mesh is kept, for a sweep."""
    closed = vars(problem.mesh).get("fdal_closed", problem.mesh)
    if Geometry.of(closed).seams:
        advice = "give that problem's own mesh, and use `refine`, `adapt` or `start`"
        raise InputError.about("mesh", f"is that of a result, cut open along an earlier problem's contacts; {advice}")
    mesh = _opened_mesh(replace(problem, mesh=closed)) if problem.contacts else closed
    return problem if mesh is problem.mesh else replace(problem, mesh=mesh)


def _opened_mesh(problem: Problem) -> Any:
    level = base_level(problem.mesh)
    validation = Validation(problem, level, partial(Sampler, on_nodes=True), finest=False)
    sides: list[Simplices] = []
    for count, contact in enumerate(problem.contacts, 1):
        with validation.mistakes.under(f"contact {count}.{'where' if contact.between is None else 'between'}"):
            side = _first_side(contact, validation)
            if any(anywhere(level.comm, _are_among(side, earlier, level)) for earlier in sides):
                raise InputError("overlaps an earlier contact; give each facet one")
            sides.append(side)
    validation.mistakes.report()
    if len(sides) < len(problem.contacts):
        raise InputError
    present = [level.points.tobytes(), *(side.cells.tobytes() + side.points.tobytes() for side in sides)]
    known, mesh = vars(problem.mesh).get("fdal_opened", (None, None))
    if anywhere(level.comm, known != present):
        mesh = with_seams(level, sides)
        problem.mesh.fdal_opened, mesh.fdal_closed = (present, mesh), problem.mesh
    return mesh


def _first_side(contact: Contact, validation: Validation) -> Simplices:
    if contact.between is not None:
        return between(contact.between, validation)[0]
    assert contact.where is not None
    level, facets = validation.level, on_tagged(contact.where, validation)
    if anywhere(level.comm, outer := outer_facets(level.mesh)[facets.points]):
        raise InputError(
            f"{contact.where!r} tags facets of the outer boundary, as near {near(facets[outer], level)}, and a contact "
            "lies inside the domain; use a group without them, or give `between`"
        )
    keys = facet_keys(facets, position_numbers(level))

    def is_above_the_other(values: Array) -> Array:
        return values > -largest_by_key(level.comm, keys, -values)

    # The first side is in the region with the lower tag. Inside one region it is the lower along the facets' normal.
    regions = np.zeros(len(facets))
    for tag in present_tags(level.mesh, "region"):
        regions[tagged(level.mesh, "region", (tag,))[level.mesh.cell_closure[facets.cells, -1]]] = -tag
    normals = outward_normals(facets, level)
    along = normals[:, np.argmax(totals(level.comm, *np.abs(normals).T))]
    by_number = is_above_the_other(normals @ np.sqrt([2, 3, 5])[: normals.shape[1]])  # For a facet along that axis.
    by_normal = is_above_the_other(along) | (~is_above_the_other(-along) & by_number)
    return facets[is_above_the_other(regions) | (~is_above_the_other(-regions) & by_normal)]


def on_tagged(where: Where, validation: Validation) -> Simplices:
    """The facets of a place, once for each cell that they bound."""
    level, part = validation.level, validation.places.part("boundary", where)
    if part.is_on_the_axis:
        validation.require_facets(part, where)
    tags = part.tags
    return facets_of(level.space, outer_facets(level.mesh) if tags is None else tagged(level.mesh, "boundary", tags))


def between(places: Sequence[Where], validation: Validation) -> tuple[Simplices, Simplices]:
    """The facets that two regions share, from the side of each."""
    level, (first, second) = validation.level, (validation.places.part("region", where) for where in places)
    names = f"{places[0]!r} and {places[1]!r}"
    validation.places.require_apart("region", first.tags, second.tags, f"{names} overlap; give two separate regions")
    borders = [_border(region) for region in (first, second)]
    sides = [own[_are_among(own, other, level)] for own, other in (borders, borders[::-1])]
    if not anywhere(level.comm, len(sides[0])):
        advice = "check the names. Bodies that touch must share their nodes, as the solids of one CAD file do"
        raise MeshTooCoarse(f"{names} share no facet; {advice}")
    for where, region, side in zip(places, (first, second), sides, strict=True):
        if anywhere(level.comm, astray := _leaves_the_condition(side, region, validation)):
            raise MeshTooCoarse(
                f"the side of {where!r} cuts through cells near {near(side[astray], level)}, and a staircase of facets "
                f"has another area than the face; choose the cells so that it lies on lines of the mesh of "
                f"{level.nodes:,} nodes, or draw the regions in a CAD file"
            )
    return sides[0], sides[1]


def _border(region: Part) -> Simplices:
    """The facets that only one of this rank's cells of the region has."""
    mesh, cells = region.level.mesh, region.own_simplices
    facets = mesh.cell_closure[cells.cells, -cells.nodes.shape[1] - 1 : -1]
    found = facets_of(region.level.space, np.bincount(facets.ravel(), minlength=mesh.topology_dm.getChart()[1]) == 1)
    return found[np.isin(found.cells, cells.cells)]


def _are_among(facets: Simplices, others: Simplices, level: Level) -> Array:
    """From either side, on any rank."""
    places = position_numbers(level)
    keys = np.r_[facet_keys(facets, places), facet_keys(others, places)]
    return largest_by_key(level.comm, keys, np.arange(len(keys)) >= len(facets))[: len(facets)]


def _leaves_the_condition(side: Simplices, region: Part, validation: Validation) -> Array:
    """Which facets are no true side of a region that conditions give. Those must hold just inside, and not outside."""
    level, pieces = region.level, validation.places.as_given(region)
    if not validation.places.is_declared("region", region.tags) or any(whole.tags for whole, _ in pieces):
        return np.zeros(len(side), dtype=bool)
    holds = Probe(sum(ufl.conditional(condition, 1, 0) for _, condition in pieces), level)
    cells = validation.sampler.domain.own_simplices[side.cells]
    is_far = ~(cells.nodes[:, :, None] == side.nodes[:, None, :]).any(axis=2)
    middle = ~is_far / side.nodes.shape[1]
    inside, outside = (holds(cells, (middle + step * (is_far - middle))[:, None])[:, 0] for step in (_INSIDE, -_INSIDE))
    return (inside == 0) | (outside > 0)


def outward_normals(facets: Simplices, level: Level) -> Array:
    """From each one's cell, and as long as a multiple of the facet's size."""
    points = level.mesh.coordinates.dat.data_ro_with_halos
    corners, centres = points[facets.nodes], points[level.space.cell_node_map().values[facets.cells]].mean(axis=1)
    edges = corners[:, 1:] - corners[:, :1]
    normals = edges[:, 0, ::-1] * [1, -1] if points.shape[1] == 2 else np.cross(edges[:, 0], edges[:, 1])
    return normals * np.sign(np.einsum("nd,nd->n", normals, corners[:, 0] - centres))[:, None]


def near(facets: Simplices, level: Level) -> str:
    """The centre of one of them, from any rank."""
    centres = level.mesh.coordinates.dat.data_ro_with_halos[facets.nodes].mean(axis=1)
    return format_point(locate_maximum(level.comm, centres.sum(axis=1), centres)[1])
