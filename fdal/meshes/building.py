"""Meshes from the arrays that rank 0 holds."""

from dataclasses import replace

import numpy as np
from firedrake import FunctionSpace, Mesh, MeshGeometry
from firedrake.petsc import PETSc
from scipy.spatial import KDTree

from fdal.meshes.cells import Cells
from fdal.meshes.files.checks import places_in
from fdal.meshes.geometry import LABELS
from fdal.meshes.partition import spread
from fdal.meshes.plex import plex_of
from fdal.meshes.shortcut import p1_space_on
from fdal.meshes.topology import NO_OVERLAP, Cones, at_own_nodes, refuse_interior_facets, set_stratum
from fdal.runtime.kernels import share_compilation
from fdal.runtime.matching import scrambled
from fdal.runtime.parallel import Array, Comm

_LARGE = 100_000  # Cells. Such a mesh is built as refined ones are, since Firedrake would take longer than the solve.


def tagged_plex(cells: Cells, dimension: int, comm: Comm) -> PETSc.DMPlex:
    """A DMPlex that is whole on rank 0. Rows of a boundary that are no facet of a cell are left out."""
    share_compilation(comm)
    width = comm.bcast(cells.points.shape[1])
    corners, points = (
        (cells.corners, cells.points) if comm.rank == 0 else (np.empty((0, dimension + 1)), np.empty((0, width)))
    )
    plex = plex_of(corners, points, comm)
    PETSc.garbage_cleanup(comm)  # All ranks then have a list of garbage. If only some have, PETSc hangs at its exit.
    for label in LABELS.values():
        plex.createLabel(label)
    if comm.rank == 0:
        for tag, numbers in cells.regions.items():
            set_stratum(plex, LABELS["region"], tag, np.flatnonzero(np.bincount(numbers)))
        for tag, facets in _facets_with(cells.boundaries, plex).items():
            set_stratum(plex, LABELS["boundary"], tag, facets)
    return plex


def _facets_with(boundaries: dict[int, Array], plex: PETSc.DMPlex) -> dict[int, Array]:
    """For each tag, the DMPlex's facets whose corners are one of its rows."""
    if not boundaries:
        return {}
    cones = Cones(plex)
    corners = (cones.opposite(2) if cones.dimension == 3 else cones.of[1]) - cones.points[0].start
    near = np.flatnonzero(np.isin(corners, np.concatenate([*boundaries.values()], axis=None)).all(axis=1))
    keys = scrambled(corners[near]).sum(axis=1)
    order = np.argsort(keys)
    keys, facets, found = keys[order], cones.points[-2].start + near[order], {}
    for tag, rows in boundaries.items():
        places, is_facet = places_in(keys, scrambled(rows).sum(axis=1))
        found[tag] = np.unique(facets[places[is_facet]])
    return found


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
    order = KDTree(sum(cells.points.take(corner, axis=0) for corner in cells.corners.T), balanced_tree=False).indices
    numbers = np.argsort(order)
    regions = {tag: numbers[members] for tag, members in cells.regions.items()}
    return replace(cells, corners=cells.corners[order], regions=regions)
