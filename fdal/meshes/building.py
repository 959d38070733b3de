"""Meshes from the arrays that rank 0 holds."""

import numpy as np
from firedrake import FunctionSpace, Mesh, MeshGeometry
from firedrake.mesh import plex_from_cell_list
from firedrake.petsc import PETSc

from fdal.meshes.cells import Cells
from fdal.meshes.geometry import LABELS
from fdal.meshes.topology import NO_OVERLAP, at_own_nodes, refuse_interior_facets, set_stratum, share_points_evenly
from fdal.runtime.kernels import share_compilation
from fdal.runtime.parallel import Array, Comm


def tagged_plex(cells: Cells, dimension: int, comm: Comm) -> PETSc.DMPlex:
    """A DMPlex that is whole on rank 0. Rows of a boundary that are no facet of a cell are left out."""
    plex = plex_from_cell_list(dimension, cells.corners, cells.points, comm)
    for label in LABELS.values():
        plex.createLabel(label)
    if comm.rank == 0:
        for tag, numbers in cells.regions.items():
            set_stratum(plex, LABELS["region"], tag, np.unique(numbers))
        first_vertex = plex.getDepthStratum(0)[0]
        for tag, rows in cells.boundaries.items():
            joins = (point for row in (rows + first_vertex).tolist() for point in plex.getFullJoin(row))
            facets = [point for point in joins if plex.getPointHeight(point) == 1]
            set_stratum(plex, LABELS["boundary"], tag, np.unique(facets))
    return plex


def distributed(plex: PETSc.DMPlex, comm: Comm, partition: bool = True) -> MeshGeometry:
    """The mesh of `plex`, without halo cells. Without `partition` it keeps the ranks' shares as they are."""
    share_compilation(comm)
    mesh = Mesh(share_points_evenly(plex), distribution_parameters={"partition": partition, **NO_OVERLAP}, comm=comm)
    refuse_interior_facets(mesh)
    return mesh


def given_vertices(mesh: MeshGeometry, cells: int) -> Array:
    """For each node that this rank owns, its row of `Cells.points`. Rank 0's DMPlex had these after its `cells`."""
    origins = np.arange(mesh.topology_dm.getChart()[1])
    if mesh.comm.size > 1:
        _, leaves, roots = mesh.topology.sfBC_orig.getGraph()
        origins[leaves] = roots.reshape(-1, 2)[:, 1]
    return at_own_nodes(FunctionSpace(mesh, "CG", 1), origins) - cells
