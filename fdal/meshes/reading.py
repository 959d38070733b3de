"""Base meshes from files: those of other programs, and CAD parts."""

import os
from dataclasses import dataclass, replace
from pathlib import Path
from typing import Any

import numpy as np
from firedrake import COMM_WORLD, MeshGeometry

from fdal.meshes import cad
from fdal.meshes.building import mesh_of
from fdal.meshes.capacity import check_capacity
from fdal.meshes.cells import Cells, MeshFile
from fdal.meshes.curves import Curves
from fdal.meshes.facets import beyond_facets, beyond_polynomials
from fdal.meshes.files.reading import read_mesh_file
from fdal.meshes.flaws import flaws
from fdal.meshes.geometry import Geometry, announced
from fdal.meshes.polynomials import Displacement, through_nodes
from fdal.meshes.shapes import check_lengths, for_refinement
from fdal.meshes.surfaces import Surfaces
from fdal.meshes.untangling import untangled
from fdal.runtime.errors import InputError, Mistakes
from fdal.runtime.machines import read_on_root
from fdal.runtime.parallel import on_root
from fdal.runtime.rules import POSITIVE, broken_rules
from fdal.runtime.text import read_bytes

_RULES = dict.fromkeys(("scale", "size", "timeout"), POSITIVE)


def read_mesh(
    path: str | os.PathLike[str],
    *,
    scale: float = 1,
    size: float | None = None,
    timeout: float | None = None,
    results: str | os.PathLike[str] | None = None,
) -> MeshGeometry:
    """The mesh in a file, or that of a CAD part in STEP, IGES or BREP. Every rank must call this.

    Its groups of cells or its solids become regions, and its groups of facets or its faces become boundaries, known by
    number and by name. Refinement follows the curved surfaces of a CAD part, and of a mesh of order 2 or more.

    Args:
        path: The file. docs/mesh-files.md lists the formats.
        scale: Multiplies the coordinates. A STEP or IGES file comes in metres before this.
        size: For a CAD file: the largest cell, after `scale`. By default it follows from the part.
        timeout: For a CAD file: the seconds that meshing may take, by default 600.
        results: For a CAD file: the output folder of an earlier run. If that has the mesh of this part, it is used.

    Raises:
        InputError: If the file is damaged, cannot be meshed, or has cells that fdal cannot use.
    """
    given = {"scale": scale, "size": size, "timeout": timeout}
    broken_rules(
        {name: value for name, value in given.items() if value is not None or name == "scale"}, _RULES
    ).report()
    comm, mistakes = COMM_WORLD, Mistakes()
    held: list[Any] = []

    def read() -> tuple[int, ...]:
        held.extend(_read(Path(path), scale, size, timeout, None if results is None else Path(results)))
        return held[0].cells.points.shape

    with mistakes.under(str(path)):
        nodes, dimension = read_on_root(comm, Path(path), read)
        check_capacity(comm, dimension, nodes, base=True)
    mistakes.report()
    file, kept = held or (MeshFile(Cells(np.empty((0, 0)), np.empty((0, 0))), {}, {}), None)  # Only rank 0 holds them.
    shape = on_root(comm, lambda: _shape_of(file))
    boundaries, regions = comm.bcast((file.boundary_names, file.region_names))
    cells = replace(file.cells, corners=for_refinement(file.cells.corners, file.cells.points)) if held else file.cells
    mesh, vertices = mesh_of(cells, dimension, comm)
    curves = None
    if shape.followed or shape.beyond:
        curves = Curves.on_base_mesh(shape.followed, shape.beyond, vertices, mesh.coordinates.dat.data_ro, comm)
    notes = announced(comm, (f"{path}: {note}" for note in comm.bcast(file.notes)))
    geometry = Geometry(boundaries, regions, notes=notes, curves=curves, flaws=shape.flaws, kept=kept)
    return replace(geometry, is_cad=comm.bcast(kept is not None)).attach(mesh)


def read_gmsh(path: str | os.PathLike[str]) -> MeshGeometry:
    """`read_mesh`, without its options.

    Args:
        path: The .msh file, ASCII or binary.
    """
    return read_mesh(path)


def _read(
    path: Path, scale: float, size: float | None, timeout: float | None, results: Path | None
) -> tuple[MeshFile, bytes | None]:
    """Also the content of the mesh file, if it was made from a CAD part."""
    if kind := cad.cad_format(path):
        content = cad.meshed(read_bytes(path), kind, scale, size, timeout or cad.SECONDS, results)
        file, kept = cad.as_parts(content), content
    elif size or timeout:
        raise InputError("is a mesh, and size and timeout apply only to a CAD file; for smaller cells use refine")
    elif cad.is_kept_mesh(path):
        kept = read_bytes(path)
        file = _scaled(cad.as_parts(kept), scale)
    else:
        file, kept = _scaled(read_mesh_file(path), scale), None
    if scale != 1:
        check_lengths("scale", np.ptp(file.cells.points, axis=0).max(), np.abs(file.cells.points).max())
    return file, kept


def _scaled(file: MeshFile, scale: float) -> MeshFile:
    if scale == 1:
        return file
    curved = tuple(group._replace(points=scale * group.points) for group in file.cells.curved)
    return replace(file, cells=replace(file.cells, points=scale * file.cells.points, curved=curved))


@dataclass(frozen=True)
class _Shape:
    followed: Displacement | None
    beyond: Displacement | None
    flaws: tuple[str, ...]


def _shape_of(file: MeshFile) -> _Shape:
    cells, surfaces = file.cells, Surfaces.of(file.cells)
    found = tuple(flaws(file, surfaces))
    if not (followed := through_nodes(cells.points, cells.curved)):
        return _Shape(None, None if file.is_exact else beyond_facets(cells.points, surfaces), found)
    return _Shape(untangled(followed, cells, surfaces), beyond_polynomials(cells.points, surfaces, followed), found)
