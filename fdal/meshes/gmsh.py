"""Base meshes from Gmsh files, with their physical groups as tags."""

import os
from dataclasses import dataclass
from itertools import combinations
from pathlib import Path

import numpy as np
from firedrake import COMM_WORLD, Mesh, MeshGeometry
from firedrake.mesh import plex_from_cell_list
from firedrake.petsc import PETSc

from fdal.errors import InputError, Mistakes
from fdal.io.msh import Msh, parse_msh
from fdal.io.text import read_bytes
from fdal.meshes.capacity import check_capacity
from fdal.meshes.geometry import LABELS, Geometry
from fdal.meshes.shapes import for_refinement
from fdal.meshes.topology import NO_OVERLAP, share_points_evenly
from fdal.parallel import Array, format_point, on_root

_ROUND_OFF = 1e-12


@dataclass(frozen=True)
class _Cells:
    """Checked cells, with the cells of each region and the corners of the facets of each boundary."""

    points: Array
    corners: Array
    regions: dict[int, Array]
    boundaries: dict[int, Array]
    names: dict[tuple[int, str], int]


def read_gmsh(path: str | os.PathLike[str]) -> MeshGeometry:
    """The triangles or tetrahedra of a Gmsh file, in format 2.2 or 4.1. Every rank must call this.

    Physical groups of cells become regions and those of facets become boundaries, known by number and by name.
    """
    comm = COMM_WORLD
    cells = _Cells(np.empty((0, 0)), np.empty((0, 0)), {}, {}, {})  # Only rank 0 holds any.

    def read() -> tuple[int, ...]:
        nonlocal cells
        cells = _checked_cells(parse_msh(read_bytes(Path(path))))
        return cells.points.shape

    mistakes = Mistakes()
    with mistakes.under(str(path)):
        nodes, dimension = on_root(comm, read)
        check_capacity(comm, dimension, nodes, base=True)
    mistakes.report()
    plex = plex_from_cell_list(dimension, cells.corners, cells.points, comm)
    for label in LABELS.values():
        plex.createLabel(label)
    geometry = on_root(comm, lambda: _tag(plex, cells))
    return geometry.attach(Mesh(share_points_evenly(plex), distribution_parameters=NO_OVERLAP, comm=comm))


def _checked_cells(msh: Msh) -> _Cells:
    dimension = max((block.dimension for block in msh.blocks if len(block.nodes)), default=0)
    if dimension < 2:
        raise InputError(
            "has no triangles or tetrahedra; mesh it with -2 or -3, and if it has physical groups, "
            "add a Physical Surface or Physical Volume, because Gmsh saves only what is in a group"
        )
    blocks = [block for block in msh.blocks if block.dimension == dimension]
    listed = np.vstack([block.nodes for block in blocks])
    used, corners = np.unique(listed, return_inverse=True)
    points = _coordinates(msh, used, dimension)
    # Format 2.2 lists a cell once for each group that it is in.
    corners, cell_numbers = np.unique(np.sort(corners.reshape(listed.shape)), axis=0, return_inverse=True)
    _check_cells(points, corners)

    regions: dict[int, list[Array]] = {}
    ends = np.cumsum([len(block.nodes) for block in blocks])
    for block, numbers in zip(blocks, np.split(cell_numbers.ravel(), ends[:-1]), strict=True):
        for group in block.groups:
            regions.setdefault(group, []).append(numbers)
    boundaries: dict[int, list[Array]] = {}
    facet_blocks = [block for block in msh.blocks if block.dimension == dimension - 1 and block.groups]
    for block in facet_blocks:
        places = np.searchsorted(used, block.nodes).clip(max=len(used) - 1)
        for group in block.groups:
            boundaries.setdefault(group, []).append(places[(used[places] == block.nodes).all(axis=1)])
    if max([0, *regions, *boundaries]) > np.iinfo(np.int32).max:
        raise InputError("has a physical group whose number is too large; number the groups below 2³¹")
    region_cells, facets = ({tag: np.concatenate(parts) for tag, parts in d.items()} for d in (regions, boundaries))
    return _Cells(points, for_refinement(corners, points), region_cells, facets, msh.names)


def _coordinates(msh: Msh, used: Array, dimension: int) -> Array:
    """The points of the nodes numbered `used`, without the constant z of a flat mesh."""
    known, rows = np.unique(msh.node_numbers, return_index=True)
    if len(missing := np.setdiff1d(used, known)):
        raise InputError(f"is damaged: a cell uses node {missing[0]}, which is not listed; save it again")
    if len(known) < len(msh.node_numbers):
        raise InputError("is damaged: two nodes have the same number; save it again")
    points = msh.points[rows[np.searchsorted(known, used)]]
    if len(broken := used[~(np.abs(points) < 1e100).all(axis=1)]):
        raise InputError(f"has coordinates that are not finite at node {broken[0]}; mesh it again")
    extent = np.ptp(points, axis=0)
    if dimension == 2 and extent[2] > 1e-9 * extent.max():
        raise InputError(
            "is a surface that is not parallel to the x-y plane; draw a 2D part in that plane, "
            "or mesh a 3D part with -3 and give it a Physical Volume"
        )
    return np.ascontiguousarray(points[:, :dimension])


def _check_cells(points: Array, corners: Array) -> None:
    def near(nodes: Array) -> str:
        return format_point(points[nodes].mean(axis=0).tolist())

    dimension = points.shape[1]
    edges = points[corners[:, 1:]] - points[corners[:, :1]]
    flat = np.abs(np.linalg.det(edges)) <= _ROUND_OFF * np.linalg.norm(edges, axis=2).prod(axis=1)
    if flat.any():
        size = "area" if dimension == 2 else "volume"
        raise InputError(f"has a cell of zero {size} at {near(corners[flat][0])}; mesh it again")
    facets = corners[:, list(combinations(range(dimension + 1), dimension))].reshape(-1, dimension)
    facets = facets[np.lexsort(facets.T)]
    if len(crowded := facets[2:][(facets[2:] == facets[:-2]).all(axis=1)]):
        raise InputError(f"has cells that overlap at {near(crowded[0])}; join its parts with BooleanFragments")


def _tag(plex: PETSc.DMPlex, cells: _Cells) -> Geometry:
    """Label the undistributed `plex`. Returns the names of the groups that tag something."""
    for tag, numbers in cells.regions.items():
        for cell in numbers.tolist():
            plex.setLabelValue(LABELS["region"], cell, tag)
    first_vertex = plex.getDepthStratum(0)[0]
    for tag, facets in cells.boundaries.items():
        for vertices in (facets + first_vertex).tolist():
            for facet in plex.getFullJoin(vertices):
                if plex.getPointHeight(facet) == 1:
                    plex.setLabelValue(LABELS["boundary"], facet, tag)

    def names(label: str, dimension: int) -> dict[str, int]:
        named = cells.names.items()
        return {name: tag for (d, name), tag in named if d == dimension and plex.getStratumSize(label, tag)}

    dimension = plex.getDimension()
    return Geometry(names(LABELS["boundary"], dimension - 1), names(LABELS["region"], dimension))
