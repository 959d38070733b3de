"""What fdal knows of a mesh beyond its cells: tags, their names, and the shape of a curved boundary."""

from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass, field
from itertools import combinations
from numbers import Integral
from typing import Literal

import numpy as np
from firedrake import MeshGeometry

from fdal.errors import InputError, Mistakes, suggestion
from fdal.parallel import Array, anywhere

# "all", a tag, a tag's name, or a list of tags and names.
Where = int | str | Sequence[int | str]
Kind = Literal["boundary", "region"]

LABELS = {"boundary": "Face Sets", "region": "Cell Sets"}


@dataclass(frozen=True)
class Geometry:
    """`snap` moves points near a curved boundary onto it; refinement applies it to the boundary nodes."""

    boundary_names: Mapping[str, int] = field(default_factory=dict)
    region_names: Mapping[str, int] = field(default_factory=dict)
    snap: Callable[[Array], Array] | None = None

    def attach(self, mesh: MeshGeometry) -> MeshGeometry:
        mesh.fdal_geometry = self
        return mesh

    @staticmethod
    def of(mesh: MeshGeometry) -> "Geometry":
        return getattr(mesh, "fdal_geometry", Geometry())


def check_mesh(mesh: object) -> None:
    if not isinstance(mesh, MeshGeometry):
        raise InputError(f"must be a Firedrake mesh, not {type(mesh).__name__}")
    assert mesh is not None
    cell = mesh.ufl_cell().cellname
    element = mesh.ufl_coordinate_element()
    if cell not in ("triangle", "tetrahedron"):
        raise InputError(f"has {cell} cells; fdal needs triangles or tetrahedra")
    if element.degree() != 1 or element.family() != "Lagrange":
        raise InputError("is curved or periodic; fdal needs straight-sided cells with continuous coordinates")


def present_tags(mesh: MeshGeometry, kind: Kind) -> list[int]:
    plex = mesh.topology_dm
    local = plex.getLabelIdIS(LABELS[kind]).indices.tolist() if plex.hasLabel(LABELS[kind]) else []
    return sorted(set(mesh.comm.allreduce(local)))


def resolve_tags(mesh: MeshGeometry, kind: Kind, where: Where) -> tuple[int, ...] | None:
    """The tags that `where` means on this mesh, or None for all of the boundary or domain."""
    items = list(where) if isinstance(where, list | tuple | set) else [where]
    if items == ["all"]:
        return None
    geometry = Geometry.of(mesh)
    names = geometry.boundary_names if kind == "boundary" else geometry.region_names
    present = present_tags(mesh, kind)
    mistakes = Mistakes([] if items else [f"names no {kind}"])
    tags = set()
    for item in items:
        tag = names.get(item, int(item) if item.isdecimal() else None) if isinstance(item, str) else item
        if isinstance(tag, Integral) and not isinstance(tag, bool) and int(tag) in present:
            tags.add(int(tag))
        else:
            choices = [*names, *present] if isinstance(item, str) else [*present, *names]
            mistakes.append(f"the mesh has no {kind} {item!r}; {suggestion(item, choices)}")
    mistakes.report()
    for a, b in combinations(sorted(tags), 2):
        if overlap(mesh, kind, (a,), (b,)):
            raise InputError(f"the tags {a} and {b} overlap, so their common part would count twice; name it once")
    return tuple(sorted(tags))


def overlap(mesh: MeshGeometry, kind: Kind, first: tuple[int, ...] | None, second: tuple[int, ...] | None) -> bool:
    """Whether two sets of tags share a cell or a facet. A Gmsh element may be in several physical groups."""
    if first is None or second is None:
        return True
    plex = mesh.topology_dm
    start, end = plex.getHeightStratum(int(kind == "boundary"))

    def points(tags: tuple[int, ...]) -> Array:
        strata = [
            plex.getStratumIS(LABELS[kind], tag).indices for tag in tags if plex.getStratumSize(LABELS[kind], tag)
        ]
        return np.concatenate([[], *strata])

    common = np.intersect1d(points(first), points(second))
    return anywhere(mesh.comm, (common >= start) & (common < end))
