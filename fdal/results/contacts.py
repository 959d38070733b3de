"""What flows across each contact."""

from typing import Any

import numpy as np

from fdal.data.coefficients import Data
from fdal.discretisation.surfaces import SurfaceTerm
from fdal.meshes.geometry import Geometry
from fdal.model.surfaces import Contact
from fdal.runtime.parallel import Array, locate_maximum, totals


def contact_flows(data: Data, y: Array) -> dict[str, dict[str, Any]]:
    """By a name that says which way a positive flow goes."""
    level, found = data.level, dict[str, dict[str, Any]]()
    points = level.mesh.coordinates.dat.data_ro_with_halos
    each = zip(data.problem.contacts, data.contacts, Geometry.of(level.mesh).seams, strict=True)
    for number, (contact, surface, tags) in enumerate(each, 1):
        term, nodes = SurfaceTerm(surface, level.space), surface.facets.own_simplices.nodes
        size, flow = totals(level.comm, data.domain.corner_masses(nodes), term.flows(y))
        jump, where = locate_maximum(level.comm, np.abs(term.on_facets(y)).ravel(), points[nodes.ravel()])
        name = _name(contact)
        figures = {"size": size, "flow": flow, "largest_jump": jump, "largest_jump_at": where, "tags": list(tags)}
        found[name + f" ({number})" * (name in found)] = figures
    return found


def _name(contact: Contact) -> str:
    places = [contact.where] if contact.between is None else contact.between
    return " to ".join(
        ", ".join(map(str, place)) if isinstance(place, list | tuple) else str(place) for place in places
    )
