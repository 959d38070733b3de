"""A 2D mesh as the section of a body of revolution: x1 is the radius, and x2 the axis."""

from typing import Any

import numpy as np
import ufl
from firedrake import MeshGeometry, SpatialCoordinate

from fdal.meshes.geometry import Geometry, Kind, Tags, tagged
from fdal.meshes.hierarchy import Level
from fdal.meshes.topology import mark, outer_facets, seam_facets
from fdal.runtime.errors import InputError
from fdal.runtime.parallel import Array, anywhere, maxima

_ON_THE_AXIS = 1e-9  # Of the largest radius.


class RingMeasure:
    """A UFL measure times 2π x1, the length of the ring that a point stands for."""

    def __init__(self, measure: ufl.Measure) -> None:
        self._measure = measure

    def __call__(self, *arguments: Any, **options: Any) -> "RingMeasure":
        return RingMeasure(self._measure(*arguments, **options))

    def __rmul__(self, integrand: Any) -> ufl.Form:
        return 2 * np.pi * SpatialCoordinate(self._measure.ufl_domain())[0] * integrand * self._measure


def measure_on(mesh: MeshGeometry, kind: Kind, tags: Tags | None, is_ring: bool) -> Any:
    """Of some regions or boundaries, or of all for None. Firedrake would count a seam as boundary."""
    if kind == "boundary" and Geometry.of(mesh).seams:
        wanted = tagged(mesh, kind, tags) if tags else True
        if anywhere(mesh.comm, wanted & seam_facets(mesh)):
            tags = (mark(mesh, kind, np.flatnonzero(wanted & outer_facets(mesh))),)
    measure = (ufl.dx if kind == "region" else ufl.ds)(tags or "everywhere", domain=mesh)
    return RingMeasure(measure) if is_ring else measure


def check_section(mesh: MeshGeometry) -> None:
    if mesh.geometric_dimension != 2:
        raise InputError("needs a 2D mesh, the section through the axis; leave it out for a 3D one")
    radii = mesh.coordinates.dat.data_ro[:, 0]
    outermost, beyond = maxima(mesh.comm, radii, -radii)
    if beyond > _ON_THE_AXIS * outermost:
        raise InputError(f"x1 is the radius, but the mesh reaches x1 = {-beyond:.4g}; give only the half with x1 >= 0")


def axis_facets(level: Level) -> Array:
    """Which of the DMPlex's points are facets on the axis. They are no part of the body's surface."""
    facets, found = level.outer_facets, np.zeros(level.mesh.topology_dm.getChart()[1], dtype=bool)
    radii = level.mesh.coordinates.dat.data_ro_with_halos[:, 0]
    found[facets.points] = (radii[facets.nodes] <= _ON_THE_AXIS * maxima(level.comm, radii)[0]).all(axis=1)
    return found
