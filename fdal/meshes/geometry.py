"""What fdal knows of a mesh beyond its cells: tags, their names, and the shape of curved surfaces."""

import sys
from collections.abc import Callable, Iterable, Sequence
from dataclasses import dataclass, field
from numbers import Integral
from typing import Any, Literal

import numpy as np
from firedrake import MeshGeometry

from fdal.meshes.cells import Names, Tags
from fdal.meshes.curves import Curves
from fdal.runtime.errors import InputError, Mistakes, suggestion
from fdal.runtime.parallel import Array, Comm, anywhere

# "all", a tag, a tag's name, or a list of tags and names.
Where = int | str | Sequence[int | str]
Kind = Literal["boundary", "region"]

KINDS: tuple[Kind, Kind] = ("region", "boundary")
LABELS = {"boundary": "Face Sets", "region": "Cell Sets"}

NOWHERE: Any = object()  # Stands in for a place whose mistake has been noted already.

_WHOLE = {"region": ("all", "everywhere"), "boundary": ("all", "everywhere", "on_boundary")}


@dataclass(frozen=True)
class Geometry:
    """A built-in shape's `snap` moves points near its rim onto it. A mesh from a file has `curves` instead.

    `notes` say how the mesh differs from the file that it was read from, and `flaws` why its answers may be wrong.
    `kept` is the mesh of a CAD part as a file, which only rank 0 holds. `seams` has the tags of the two sides of each
    face along which the mesh is cut open.
    """

    boundary_names: Names = field(default_factory=dict)
    region_names: Names = field(default_factory=dict)
    snap: Callable[[Array], Array] | None = None
    notes: tuple[str, ...] = ()
    curves: Curves | None = None
    flaws: tuple[str, ...] = ()
    kept: bytes | None = field(default=None, repr=False)
    is_cad: bool = False
    seams: tuple[tuple[int, int], ...] = ()

    def names(self, kind: Kind) -> Names:
        return self.boundary_names if kind == "boundary" else self.region_names

    def attach(self, mesh: MeshGeometry) -> MeshGeometry:
        mesh.fdal_geometry = self
        return mesh

    @staticmethod
    def of(mesh: MeshGeometry) -> "Geometry":
        return getattr(mesh, "fdal_geometry", Geometry())


def announced(comm: Comm, notes: Iterable[str]) -> tuple[str, ...]:
    """Print notes on a mesh. They go to standard error, where no choice of a quiet solve hides them."""
    notes = tuple(notes)
    if comm.rank == 0:
        sys.stderr.writelines(f"fdal: note: {note}\n" for note in notes)
    return notes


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


def marks(mesh: MeshGeometry, kind: Kind) -> list[int]:
    """The tags that `mark` has added to this mesh. They are not the user's, and refinement does not pass them on."""
    return vars(mesh.topology).setdefault("fdal_marks", {}).setdefault(kind, [])


def present_tags(mesh: MeshGeometry, kind: Kind) -> list[int]:
    plex = mesh.topology_dm
    values = plex.getLabelIdIS(LABELS[kind]).indices.tolist() if plex.hasLabel(LABELS[kind]) else []
    local = [value for value in values if plex.getStratumSize(LABELS[kind], value)]
    return sorted(set(mesh.comm.allreduce(local)) - set(marks(mesh, kind)))


def stratum_of(mesh: MeshGeometry, label: str, value: int) -> Array:
    """This rank's DMPlex points that have this value of the label, in rising order."""
    plex = mesh.topology_dm
    present = plex.hasLabel(label) and plex.getStratumSize(label, value)
    return plex.getStratumIS(label, value).indices if present else np.zeros(0, dtype=int)


def tagged(mesh: MeshGeometry, kind: Kind, tags: Tags) -> Array:
    """Which of this rank's DMPlex points are cells, or facets, with any of these tags."""
    found = np.zeros(mesh.topology_dm.getChart()[1], dtype=bool)
    for tag in tags:
        found[stratum_of(mesh, LABELS[kind], tag)] = True
    start, end = mesh.topology_dm.getHeightStratum(int(kind == "boundary"))
    found[:start] = found[end:] = False
    return found


def overlap(mesh: MeshGeometry, kind: Kind, first: Tags | None, second: Tags | None) -> bool:
    """Whether two sets of tags share a cell or a facet. A Gmsh element may be in several physical groups."""
    if first is None or second is None:
        return True
    return anywhere(mesh.comm, tagged(mesh, kind, first) & tagged(mesh, kind, second))


def resolve_tags(mesh: MeshGeometry, kind: Kind, where: Where, declared: Names | None = None) -> Tags | None:
    """The tags that `where` means, or None for all of the boundary or domain. `declared` has further names."""
    if where is NOWHERE:
        return ()
    items = list(where) if isinstance(where, list | tuple | set | range) else [where]
    items = np.ravel(where).tolist() if isinstance(where, np.ndarray) else items
    names = {**Geometry.of(mesh).names(kind), **(declared or {})}
    if any(_is_whole(item, kind, names) for item in items):
        return None
    internal = {tag for sides in Geometry.of(mesh).seams for tag in sides} if kind == "boundary" else set()
    present = [tag for tag in present_tags(mesh, kind) if tag not in internal]
    if not items:
        raise InputError(f"names no {kind}")
    mistakes = Mistakes()
    tags: set[int] = set()
    for item in items:
        with mistakes.under():
            tags.update(_tags_of(item, kind, names, present))
    mistakes.report()
    return tuple(sorted(tags))


def _is_whole(item: Any, kind: Kind, names: Names) -> bool:
    return isinstance(item, str) and (item == "all" or (item not in names and item.lower() in _WHOLE[kind]))


def _tags_of(item: Any, kind: Kind, names: Names, present: list[int]) -> Tags:
    """A name may be in any case, unless that leaves two to choose from."""
    if isinstance(item, str):
        alike = [item] if item in names else [name for name in names if name.casefold() == item.casefold()]
        if len(alike) == 1:
            return names[alike[0]]
        if item in map(str, present):
            return (int(item),)
    elif isinstance(item, Integral) and not isinstance(item, bool) and int(item) in present:
        return (int(item),)
    raise InputError(f"the mesh has no {kind} {item!r}; {_advice(item, kind, names, present)}")


def _advice(item: Any, kind: Kind, names: Names, present: list[int]) -> str:
    known = {str(choice).casefold() for choice in (*names, *present)}
    words = str(item).replace(";", ",").replace(" and ", ",").split("," if {*",;"} & {*str(item)} else None)
    words = [word.strip() for word in words if word.strip() not in ("", "and")]
    if len(words) > 1 and any(word.casefold() in known for word in words):
        return "for several, write a list: [" + ", ".join(f'"{word}"' for word in words) + "]"
    if not known:
        return f"name one by a condition under {'regions' if kind == 'region' else 'boundaries'}"
    return suggestion(item, [*names, *present] if isinstance(item, str) else [*present, *names])
