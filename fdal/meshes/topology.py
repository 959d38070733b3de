"""Reading a mesh's topology through interfaces that Firedrake does not document. tests/test_meshes.py covers each."""

import ctypes
from typing import Any

import numpy as np
from firedrake import DistributedMeshOverlapType, FunctionSpace, MeshGeometry
from firedrake.mg.mesh import make_unoverlapped_dm
from firedrake.mg.utils import get_level
from firedrake.petsc import PETSc

from fdal.parallel import Array, anywhere

# P1 assembly needs no halo cells.
NO_OVERLAP = {"overlap_type": (DistributedMeshOverlapType.NONE, 0)}

_DERIVED_LABELS = ("pyop2_core", "pyop2_owned", "pyop2_ghost", "interior_facets", "exterior_facets")


def call_petsc(name: str, plex: PETSc.DMPlex, argument: Any) -> None:
    """A public function of DMPlex that petsc4py does not wrap."""
    if getattr(ctypes.CDLL(PETSc.__file__), name)(ctypes.c_void_p(plex.handle), argument):
        raise RuntimeError(f"{name} failed")


def share_points_evenly(plex: PETSc.DMPlex) -> PETSc.DMPlex:
    """Have its distribution deal the points between two ranks to both. By default the higher rank gets them all."""
    call_petsc("DMPlexSetPartitionBalance", plex, 1)
    return plex


def coarser_meshes(mesh: MeshGeometry) -> list[MeshGeometry]:
    """The meshes below `mesh` in the nested Firedrake hierarchy that it belongs to, if any, coarsest first."""
    hierarchy, level = get_level(mesh)
    if hierarchy is None or not hierarchy.nested or hierarchy.refinements_per_level != 1:
        return []
    return list(hierarchy)[: int(level)]


def bare_plex(mesh: MeshGeometry) -> tuple[PETSc.DMPlex, Array]:
    """A DMPlex of the cells that this rank owns, fit for refinement, and the mesh's number for each of its points."""
    if anywhere(mesh.comm, mesh.cell_set.total_size > mesh.cell_set.size):
        plex = make_unoverlapped_dm(mesh.topology_dm)
        points = plex.getSubpointIS().indices.copy()
    else:
        plex = mesh.topology_dm.clone()
        points = np.arange(plex.getChart()[1])
    for label in _DERIVED_LABELS:
        plex.removeLabel(label)
    return plex, points


def vertex_nodes(space: FunctionSpace) -> Array:
    """For each DMPlex point, its P1 node if it is a vertex, and −1 otherwise."""
    mesh = space.mesh()
    cell_nodes = space.cell_node_map().values_with_halo
    nodes = np.full(mesh.topology_dm.getChart()[1], -1, dtype=PETSc.IntType)
    nodes[mesh.cell_closure[:, : cell_nodes.shape[1]]] = cell_nodes
    return nodes


def end_nodes(space: FunctionSpace) -> Array:
    """For each DMPlex point, the P1 nodes at its two ends if it is an edge, and its own node twice if a vertex."""
    mesh = space.mesh()
    cell_nodes = space.cell_node_map().values_with_halo
    ends = np.repeat(vertex_nodes(space)[:, None], 2, axis=1)
    edges = space.finat_element.cell.get_topology()[1]
    for edge, corners in edges.items():
        ends[mesh.cell_closure[:, cell_nodes.shape[1] + edge]] = cell_nodes[:, corners]
    return ends
