"""Meshes from the arrays that rank 0 holds."""

from dataclasses import replace

import numpy as np
from firedrake import FunctionSpace, Mesh, MeshGeometry
from firedrake.petsc import PETSc
from scipy.spatial import KDTree

from fdal.meshes.cells import Cells
from fdal.meshes.geometry import LABELS
from fdal.meshes.partition import spread
from fdal.meshes.plex import plex_of
from fdal.meshes.shortcut import p1_space_on
from fdal.meshes.topology import NO_OVERLAP, at_own_nodes, refuse_interior_facets, set_stratum
from fdal.runtime.kernels import share_compilation
from fdal.runtime.parallel import Array, Comm

_LARGE = 100_000  # Cells. Such a mesh is built as refined ones are, since Firedrake would take longer than the solve.


def tagged_plex(cells: Cells, dimension: int, comm: Comm) -> PETSc.DMPlex:
    """A DMPlex that is whole on rank 0. Rows of a boundary that are no facet of a cell are left out."""
    share_compilation(comm)
    width = comm.bcast(cells.points.shape[1])
    corners, points = (cells.corners, cells.points) if comm.rank == 0 else (np.empty((0, dimension + 1)), np.empty((0, width)))
    plex = plex_of(corners, points, comm)
    for label in LABELS.values():
        plex.createLabel(label)
    if comm.rank == 0:
        for tag, numbers in cells.regions.items():
            set_stratum(plex, LABELS["region"], tag, np.flatnonzero(np.bincount(numbers)))
        first_vertex = plex.getDepthStratum(0)[0]
        for tag, rows in cells.boundaries.items():
            joins = (point for row in (rows + first_vertex).tolist() for point in plex.getFullJoin(row))
            facets = [point for point in joins if plex.getPointHeight(point) == 1]
            set_stratum(plex, LABELS["boundary"], tag, np.unique(facets))
    return plex


def distributed(plex: PETSc.DMPlex, comm: Comm) -> MeshGeometry:
    """The mesh of a DMPlex that is whole on rank 0, spread over all ranks."""
    _spread(plex, comm)
    return as_it_lies(plex, comm)


def as_it_lies(plex: PETSc.DMPlex, comm: Comm) -> MeshGeometry:
    """The mesh of `plex`, with the ranks' shares as they are, and without halo cells."""
    share_compilation(comm)
    mesh = Mesh(plex, distribution_parameters={"partition": False, **NO_OVERLAP}, comm=comm)
    refuse_interior_facets(mesh)
    return mesh


def mesh_of(cells: Cells, dimension: int, comm: Comm) -> tuple[MeshGeometry, Array]:
    """The mesh, and for each node that this rank owns its row of `cells.points`."""
    count = comm.bcast(len(cells.corners))
    plex = tagged_plex(cells if count < _LARGE else _in_spatial_order(cells), dimension, comm)
    origins = _spread(plex, comm)
    if count < _LARGE:
        space = FunctionSpace(as_it_lies(plex, comm), "CG", 1)
    else:
        space = p1_space_on(plex, comm)
        refuse_interior_facets(space.mesh())
    return space.mesh(), at_own_nodes(space, origins)


def _spread(plex: PETSc.DMPlex, comm: Comm) -> Array:
    """Returns the number that each of this rank's vertices had on rank 0."""
    first, last = plex.getDepthStratum(0)
    return spread(plex, np.arange(last - first, dtype=PETSc.IntType)[:, None], comm.size, comm)[:, 0]


def _in_spatial_order(cells: Cells) -> Cells:
    """Neighbours are then near each other in memory, as Firedrake's own reordering would have them."""
    if not len(cells.corners):
        return cells
    order = KDTree(cells.points[cells.corners].mean(axis=1), balanced_tree=False).indices
    numbers = np.argsort(order)
    regions = {tag: numbers[members] for tag, members in cells.regions.items()}
    return replace(cells, corners=cells.corners[order], regions=regions)
