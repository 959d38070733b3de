"""Base meshes from Gmsh files, with their physical groups as tags."""

import os
from collections import defaultdict
from collections.abc import Iterator
from dataclasses import replace
from itertools import combinations
from pathlib import Path

import numpy as np
from firedrake import COMM_WORLD, MeshGeometry
from firedrake.petsc import PETSc

from fdal.meshes.building import Cells, distributed, tagged_plex
from fdal.meshes.capacity import check_capacity
from fdal.meshes.geometry import LABELS, Geometry, Kind, Names, announced
from fdal.meshes.msh import Block, Msh, parse_msh
from fdal.meshes.shapes import for_refinement
from fdal.runtime.errors import InputError, Mistakes
from fdal.runtime.parallel import Array, on_root
from fdal.runtime.text import format_point, read_bytes

_DEGENERATE = 1e-12  # A cell is flat if its volume is below this share of the product of its edges.
# A quadrilateral's two triangles, for each of its diagonals.
_HALVES = np.array([[[0, 1, 2], [0, 2, 3]], [[1, 2, 3], [1, 3, 0]]])
# Of two diagonals of one length, the one that lies more nearly this way counts as longer, whatever the numbering.
_TIE_BREAK = 1e-3 * np.array([0.83, 0.56])
_FLAT = 1e-9  # Of its extent: how far a 2D mesh may be out of its plane.
_FARTHEST = 1e50  # Squares of volumes must still be floats.


def read_gmsh(path: str | os.PathLike[str]) -> MeshGeometry:
    """The triangles or tetrahedra of a Gmsh file, in format 2.2 or 4.1. Every rank must call this.

    Physical groups of cells become regions and those of facets become boundaries, known by number and by name.
    Quadrilaterals are split and elements of higher order are read by their corners, each with a note.

    Args:
        path: The .msh file, ASCII or binary.

    Raises:
        InputError: If the file is damaged, or has cells that fdal cannot use.
    """
    comm = COMM_WORLD
    msh, cells = None, Cells(np.empty((0, 0)), np.empty((0, 0)))  # Only rank 0 holds any.

    def read() -> tuple[int, ...]:
        nonlocal msh, cells
        msh = parse_msh(read_bytes(Path(path)))
        cells = checked_cells(msh)
        return cells.points.shape

    def describe() -> Geometry:
        assert msh is not None
        geometry = Geometry(_names(msh, plex, "boundary"), _names(msh, plex, "region"))
        notes = announced(comm, (f"{path}: {note}" for note in _notes(msh, cells, plex, geometry)))
        return replace(geometry, notes=notes)

    mistakes = Mistakes()
    with mistakes.under(str(path)):
        nodes, dimension = on_root(comm, read)
        check_capacity(comm, dimension, nodes, base=True)
    mistakes.report()
    plex = tagged_plex(cells, dimension, comm)
    return on_root(comm, describe).attach(distributed(plex, comm))


def checked_cells(msh: Msh) -> Cells:
    dimension = max((block.dimension for block in msh.blocks if len(block.nodes)), default=0)
    if dimension < 2:
        raise InputError(
            "has no triangles or tetrahedra; mesh it with -2 or -3, and if it has physical groups, add a "
            "Physical Surface or Physical Volume, because without -save_all Gmsh saves only what is in a group"
        )
    blocks = [block for block in msh.blocks if block.dimension == dimension]
    used = np.unique(np.concatenate([block.nodes.ravel() for block in blocks]))
    points = _coordinates(msh, used, dimension)
    listed = [_simplices(np.searchsorted(used, block.nodes), points) for block in blocks]
    # Format 2.2 lists a cell once for each group that it is in.
    corners, cell_numbers = np.unique(np.sort(np.vstack(listed)), axis=0, return_inverse=True)
    _check_cells(points, corners)

    regions = _by_group(blocks, np.split(cell_numbers.ravel(), np.cumsum([len(rows) for rows in listed[:-1]])))
    facet_blocks = [block for block in msh.blocks if block.dimension + 1 == block.nodes.shape[1] == dimension]
    boundaries = _by_group(facet_blocks, [_among(used, block.nodes) for block in facet_blocks])
    if max([0, *regions, *boundaries]) > np.iinfo(np.int32).max:
        raise InputError("has a physical group whose number is too large; number the groups below 2³¹")
    return Cells(points, for_refinement(corners, points), regions, boundaries)


def _simplices(elements: Array, points: Array) -> Array:
    """Quadrilaterals are split along the shorter diagonal, of those that lie inside them."""
    if elements.shape[1] == points.shape[1] + 1:
        return elements
    halves = elements[:, _HALVES]
    corners = points[halves]
    areas = np.linalg.det(corners[..., 1:, :] - corners[..., :1, :])
    inside = areas.prod(axis=2) > _DEGENERATE * np.abs(areas).max(axis=2) ** 2  # Both halves turn the same way.
    if len(twisted := elements[~inside.any(axis=1)]):
        place = format_point(points[twisted[0]].mean(axis=0).tolist())
        raise InputError(f"has a twisted or flat quadrilateral at {place}; mesh it without Recombine")
    diagonals = corners[:, :, 0, 2] - corners[:, :, 0, 0]
    lengths = np.linalg.norm(diagonals, axis=2) + np.abs(diagonals @ _TIE_BREAK)
    return halves[np.arange(len(halves)), np.argmin(np.where(inside, lengths, np.inf), axis=1)].reshape(-1, 3)


def _among(used: Array, rows: Array) -> Array:
    """The rows whose nodes are all `used`, as places in that array."""
    places = np.searchsorted(used, rows).clip(max=len(used) - 1)
    return places[(used[places] == rows).all(axis=1)]


def _by_group(blocks: list[Block], members: list[Array]) -> dict[int, Array]:
    groups = defaultdict(list)
    for block, rows in zip(blocks, members, strict=True):
        for group in block.groups:
            groups[group].append(rows)
    return {group: np.concatenate(parts) for group, parts in groups.items()}


def _coordinates(msh: Msh, used: Array, dimension: int) -> Array:
    """The points of the nodes numbered `used`, without the constant z of a flat mesh."""
    known, rows, repeats = np.unique(msh.node_numbers, return_index=True, return_inverse=True)
    if len(missing := np.setdiff1d(used, known)):
        raise InputError(f"is damaged: a cell uses node {missing[0]}, which is not listed; save it again")
    if not np.array_equal(msh.points[rows[repeats]], msh.points, equal_nan=True):
        raise InputError("is damaged: two nodes have the same number; save it again")
    points = msh.points[rows[np.searchsorted(known, used)]]
    if len(broken := used[~(np.abs(points) < _FARTHEST).all(axis=1)]):
        raise InputError(f"has coordinates that are not finite at node {broken[0]}; mesh it again")
    extent = np.ptp(points, axis=0)
    if dimension == 2 and extent[2] > _FLAT * extent.max():
        raise InputError(
            "is a surface that is not parallel to the x-y plane; draw a 2D part in that plane, "
            "or mesh a 3D part with -3 and give it a Physical Volume or use -save_all"
        )
    return np.ascontiguousarray(points[:, :dimension])


def _check_cells(points: Array, corners: Array) -> None:
    def near(nodes: Array) -> str:
        return format_point(points[nodes].mean(axis=0).tolist())

    dimension = points.shape[1]
    edges = points[corners[:, 1:]] - points[corners[:, :1]]
    flat = np.abs(np.linalg.det(edges)) <= _DEGENERATE * np.linalg.norm(edges, axis=2).prod(axis=1)
    if flat.any():
        size = "area" if dimension == 2 else "volume"
        raise InputError(f"has a cell of zero {size} at {near(corners[flat][0])}; mesh it again")
    facets = corners[:, list(combinations(range(dimension + 1), dimension))].reshape(-1, dimension)
    facets = facets[np.lexsort(facets.T)]
    if len(crowded := facets[2:][(facets[2:] == facets[:-2]).all(axis=1)]):
        raise InputError(f"has cells that overlap at {near(crowded[0])}; join its parts with BooleanFragments")


def _names(msh: Msh, plex: PETSc.DMPlex, kind: Kind) -> Names:
    """The names of the groups that tag something. Groups with one name are one place."""
    names = defaultdict(set)
    for dimension, tag, name in msh.names:
        if dimension == plex.getDimension() - (kind == "boundary") and _size(plex, kind, tag):
            names[name].add(tag)
    return {name: tuple(sorted(tags)) for name, tags in names.items()}


def _size(plex: PETSc.DMPlex, kind: Kind, tag: int) -> int:
    return plex.getStratumSize(LABELS[kind], tag) if tag <= np.iinfo(np.int32).max else 0


def _notes(msh: Msh, cells: Cells, plex: PETSc.DMPlex, geometry: Geometry) -> Iterator[str]:
    """How the mesh differs from the file."""
    blocks = [block for block in msh.blocks if block.dimension == plex.getDimension() and len(block.nodes)]
    if any(block.high_order for block in blocks):
        yield "its second-order or higher elements are read by their corners, so curved sides are straight"
    if any(block.nodes.shape[1] > block.dimension + 1 for block in blocks):
        yield "its quadrilaterals are split into two triangles each"
    if msh.periodic:
        yield "its $Periodic section is ignored: those sides are not joined, and have no flux unless you give one"
    for tag, rows in cells.boundaries.items():
        if stray := len(np.unique(np.sort(rows), axis=0)) - _size(plex, "boundary", tag):
            yield f"{stray} elements of the boundary group {tag} are not sides of cells, and are left out"
    for names in (geometry.region_names, geometry.boundary_names):
        if "all" in names:
            yield f'"all" means the whole mesh, not the group of that name; use its number, {names["all"][0]}, for that'
