"""The regions and boundaries of a problem on one mesh, whether the mesh has tags for them or a condition gives them."""

from copy import copy
from functools import cached_property
from itertools import combinations
from typing import Any

import numpy as np
import ufl
from firedrake import SpatialCoordinate

from fdal.data.conditions import forgiving
from fdal.data.parts import Part
from fdal.data.pointwise import NotPointwise
from fdal.data.probe import Probe, centre
from fdal.meshes.geometry import Geometry, Kind, Names, Tags, Where, overlap, resolve_tags
from fdal.meshes.hierarchy import Level
from fdal.meshes.topology import mark
from fdal.model.problem import Problem
from fdal.runtime.errors import InputError
from fdal.runtime.parallel import chunks, maxima

_MESHER_ROUND_OFF = 1e-11  # Of the mesh's extent. Gmsh places the middle of a side at 0.4999999999987.
_ULPS = 16
_ALWAYS = ufl.gt(1, 0)


class MeshTooCoarse(InputError):
    """A mistake that a finer mesh may not have."""


class Places:
    """The mesh's own tags are looked up on the base mesh, which is smaller and carries their names."""

    def __init__(self, level: Level, problem: Problem) -> None:
        self._level, self._base_mesh, self._is_ring = level, problem.mesh, bool(problem.axisymmetric)
        # A name has no tag until `declare` has found its place.
        self._declared: dict[Kind, dict[str, Tags]] = {
            kind: dict.fromkeys(conditions, ()) for _, kind, conditions in problem.declared_places()
        }
        self._conditions: dict[tuple[Kind, int], Any] = {}  # That of each declared tag.
        self.origins: dict[Any, Any] = {}  # What each stand-in on this mesh stands for: nodal values, or a staircase.
        self._parts: dict[tuple[Kind, Tags | None], Part] = {}

    def without_origins(self) -> "Places":
        """A copy for other data."""
        places = copy(self)
        places.origins = {}
        return places

    def names(self, kind: Kind) -> Names:
        return {**Geometry.of(self._base_mesh).names(kind), **self._declared[kind]}

    def declare(self, kind: Kind, name: str, indicator: Any) -> None:
        """Tag the cells, or the outer facets, at whose centres `indicator` is not 0."""
        try:
            probe = Probe(self.forgiving(indicator), self._level)
        except NotPointwise:
            raise InputError("may use only x, Constants, and Functions of degree 0 or 1") from None
        simplices = Part(self._level, kind, None, is_ring=False).simplices(halo=True)  # With the axis.
        inside = np.zeros(len(simplices), dtype=bool)
        for chunk in chunks(len(simplices)):
            inside[chunk] = probe(simplices[chunk], centre(simplices.nodes.shape[1]))[:, 0] != 0
        self._declared[kind][name] = tags = (mark(self._level.mesh, kind, simplices.points[inside]),)
        self._conditions[kind, tags[0]] = indicator.ufl_operands[0]
        if self.tagged(kind, tags).is_empty and not self.tagged(kind, tags).is_on_the_axis:
            members = "cell" if kind == "region" else "facet of the outer boundary"
            raise MeshTooCoarse(
                f"no {members} has its centre there, on a mesh of {self._level.nodes:,} nodes; "
                "check the condition and its units, or refine the mesh"
            )

    def part(self, kind: Kind, where: Where) -> Part:
        tags = resolve_tags(self._base_mesh, kind, where, self._declared[kind])
        if tags == ():
            raise InputError  # Its mistake has been noted already.
        for a, b in combinations(tags or (), 2):
            first, second = (self._name_of(kind, tag) for tag in (a, b))
            complaint = f"the tags {first} and {second} overlap, so their common part would count twice; name it once"
            self.require_apart(kind, (a,), (b,), complaint)
        return self.tagged(kind, tags)

    def as_given(self, part: Part) -> list[tuple[Part, Any]]:
        """Parts of the mesh, each with a condition, that make up the place which `part` follows cell by cell."""
        declared = [tag for tag in part.tags or () if (part.kind, tag) in self._conditions]
        found = [(self.tagged(part.kind, None), self._conditions[part.kind, tag]) for tag in declared]
        if (rest := part.tags and tuple(tag for tag in part.tags if tag not in declared)) != ():
            found.append((self.tagged(part.kind, rest), _ALWAYS))
        return found

    def require_apart(self, kind: Kind, first: Tags | None, second: Tags | None, complaint: str) -> None:
        if first and second and self.is_declared(kind, first + second):
            if overlap(self._level.mesh, kind, first, second):
                raise MeshTooCoarse(complaint)
        elif overlap(self._base_mesh, kind, first, second):
            raise InputError(complaint)

    def is_declared(self, kind: Kind, tags: Tags | None) -> bool:
        """Whether a condition gives any of these tags, so that another mesh may decide otherwise."""
        return any((tag,) in self._declared[kind].values() for tag in tags or ())

    def forgiving(self, expression: Any) -> Any:
        return forgiving(expression, SpatialCoordinate(self._level.mesh), self._round_off)

    @cached_property
    def _round_off(self) -> list[float]:
        points = self._level.points
        extremes = np.reshape(maxima(self._level.comm, *points.T, *-points.T), (2, -1))
        return (_MESHER_ROUND_OFF * extremes.sum(axis=0) + _ULPS * np.spacing(np.abs(extremes).max(axis=0))).tolist()

    def _name_of(self, kind: Kind, tag: int) -> str:
        return next((repr(name) for name, tags in self._declared[kind].items() if tags == (tag,)), str(tag))

    def tagged(self, kind: Kind, tags: Tags | None) -> Part:
        if (kind, tags) not in self._parts:
            self._parts[kind, tags] = Part(self._level, kind, tags, self._is_ring)
        return self._parts[kind, tags]
