"""Base meshes from Gmsh files, with their physical groups as tags."""

import os
from dataclasses import replace
from pathlib import Path

import numpy as np
from firedrake import COMM_WORLD, MeshGeometry

from fdal.meshes.building import Cells, distributed, tagged_plex
from fdal.meshes.capacity import check_capacity
from fdal.meshes.files.reading import read_mesh_file
from fdal.meshes.geometry import Geometry, announced
from fdal.meshes.shapes import for_refinement
from fdal.runtime.errors import Mistakes
from fdal.runtime.parallel import on_root


def read_gmsh(path: str | os.PathLike[str]) -> MeshGeometry:
    """The triangles or tetrahedra of a Gmsh file, in format 2.2 or 4.1. Every rank must call this.

    Physical groups of cells become regions and those of facets become boundaries, known by number and by name.
    Elements of other shapes are split, with a note.

    Args:
        path: The .msh file, ASCII or binary.

    Raises:
        InputError: If the file is damaged, or has cells that fdal cannot use.
    """
    comm = COMM_WORLD
    geometry, cells = Geometry(), Cells(np.empty((0, 0)), np.empty((0, 0)))  # Only rank 0 holds any.

    def read() -> tuple[int, ...]:
        nonlocal geometry, cells
        file = read_mesh_file(Path(path))
        points = file.cells.points
        cells = Cells(points, for_refinement(file.cells.corners, points), file.cells.regions, file.cells.boundaries)
        geometry = Geometry(file.boundary_names, file.region_names, notes=file.notes)
        return points.shape

    def describe() -> Geometry:
        return replace(geometry, notes=announced(comm, (f"{path}: {note}" for note in geometry.notes)))

    mistakes = Mistakes()
    with mistakes.under(str(path)):
        nodes, dimension = on_root(comm, read)
        check_capacity(comm, dimension, nodes, base=True)
    mistakes.report()
    plex = tagged_plex(cells, dimension, comm)
    return on_root(comm, describe).attach(distributed(plex, comm))
