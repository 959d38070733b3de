"""Reading a mesh's topology through interfaces that Firedrake does not document. Each has a test."""

import ctypes
from dataclasses import dataclass
from functools import cached_property
from itertools import combinations
from typing import Any

import numpy as np
from firedrake import DistributedMeshOverlapType, FunctionSpace, MeshGeometry
from firedrake.mg.utils import fine_node_to_coarse_node_map, get_level
from firedrake.petsc import PETSc
from mpi4py import MPI

from fdal.meshes.geometry import LABELS, Geometry, Kind, marks, present_tags, stratum_of, tagged
from fdal.runtime.errors import InputError
from fdal.runtime.native import Integer, call, petsc
from fdal.runtime.parallel import Array, anywhere, chunks

# P1 assembly needs no halo cells.
NO_OVERLAP = {"overlap_type": (DistributedMeshOverlapType.NONE, 0)}
SLANT = np.array([1, 0.7548776662, 0.5698402910])  # No edge of an ordinary mesh is normal to this direction.

_MOST_SUMMED = 12  # Vertices: the four faces of a tetrahedron have three each.
_FACET_OPPOSITE = {2: [1, 2, 0], 3: [3, 2, 1, 0]}  # Each corner, in PETSc's order of both.


@dataclass(frozen=True)
class Simplices:
    """Cells or facets: the P1 nodes at the corners of each, the cell that it belongs to, and its DMPlex point."""

    nodes: Array
    cells: Array
    points: Array

    def __len__(self) -> int:
        return len(self.cells)

    def __getitem__(self, rows: Any) -> "Simplices":
        return Simplices(self.nodes[rows], self.cells[rows], self.points[rows])


class Cones:
    """The facets of all edges, faces and cells, read in place: petsc4py gives them one point at a time only."""

    def __init__(self, plex: PETSc.DMPlex) -> None:
        self.dimension = plex.getDimension()
        self.points = [slice(*plex.getDepthStratum(depth)) for depth in range(self.dimension + 1)]
        counts = {depth: self.points[depth].stop - self.points[depth].start for depth in range(1, self.dimension + 1)}
        data = ctypes.POINTER(Integer)()
        call(petsc.DMPlexGetCones, plex, ctypes.byref(data))
        size = sum((depth + 1) * count for depth, count in counts.items())
        flat = np.ctypeslib.as_array(data, (size,)) if size else np.zeros(0, dtype=PETSc.IntType)
        self.of: dict[int, Array] = {}
        for depth in sorted(counts, key=lambda depth: self.points[depth].start):
            cones, flat = np.split(flat, [(depth + 1) * counts[depth]])
            self.of[depth] = cones.reshape(-1, depth + 1)

    @cached_property
    def _sums(self) -> Array:
        """The sum of each point's vertices. Each vertex of a simplex of dimension n lies on n of its facets."""
        count = max(points.stop for points in self.points)
        sums = np.arange(count, dtype=np.int32 if _MOST_SUMMED * count < 2**31 else np.int64)
        for depth in range(1, self.dimension + 1):
            sums[self.points[depth]] = sum(sums[facets] for facets in self.of[depth].T) // depth
        return sums

    def opposite(self, depth: int) -> Array:
        """For each simplex of this dimension, the vertex that lies opposite each of its facets."""
        result = np.empty_like(self.of[depth])
        own = self._sums[self.points[depth], None]
        for chunk in chunks(len(result)):
            result[chunk] = own[chunk] - self._sums.take(self.of[depth][chunk])
        return result

    def complete(self, marked: Array) -> None:
        """Also mark all that lies in the closure of a marked point."""
        for depth in range(self.dimension, 0, -1):
            marked[self.of[depth][marked[self.points[depth]]]] = True


def coarser_meshes(mesh: MeshGeometry) -> list[MeshGeometry]:
    """The meshes below `mesh` in the nested Firedrake hierarchy that it belongs to, if any, coarsest first."""
    hierarchy, level = get_level(mesh)
    if hierarchy is None or not hierarchy.nested or hierarchy.refinements_per_level != 1:
        return []
    return list(hierarchy)[: int(level)]


def parent_corners(coarse: FunctionSpace, fine: FunctionSpace) -> Array:
    """For each fine node that this rank owns, the nodes of the coarse cell that it came from."""
    corners = coarse.cell_node_map().arity
    candidates = fine_node_to_coarse_node_map(fine, coarse).values
    candidates = candidates.reshape(len(candidates), candidates.shape[1] // corners, corners)
    return candidates[np.arange(len(candidates)), np.argmax(candidates[:, :, 0] >= 0, axis=1)]


def has_halo_cells(mesh: MeshGeometry) -> bool:
    return anywhere(mesh.comm, mesh.cell_set.total_size > mesh.cell_set.size)


def refuse_interior_facets(mesh: MeshGeometry) -> None:
    """Make dS an error where Firedrake would read the missing cell on the other side of a rank's border."""
    if mesh.comm.size == 1 or has_halo_cells(mesh):
        return
    measure_set = mesh.topology.measure_set

    def guarded(integral_type: str, *rest: Any, **named: Any) -> Any:
        if integral_type.startswith("interior"):
            raise InputError(
                "integrals over interior facets (dS) need halo cells, which fdal's meshes lack on several ranks; "
                "use one rank, or read the result with fdal.load(folder, COMM_SELF)"
            )
        return measure_set(integral_type, *rest, **named)

    mesh.topology.measure_set = guarded


def set_stratum(plex: PETSc.DMPlex, label: str, value: int, points: Array | range) -> None:
    """Give these points, in rising order, this value of the label."""
    plex.createLabel(label)
    if not len(points):
        return
    if points[-1] - points[0] == len(points) - 1:
        stratum = PETSc.IS().createStride(len(points), points[0], 1, comm=PETSc.COMM_SELF)
    else:
        stratum = PETSc.IS().createGeneral(np.asarray(points, dtype=PETSc.IntType), comm=PETSc.COMM_SELF)
    plex.getLabel(label).setStratumIS(value, stratum)


def complete_label(plex: PETSc.DMPlex, cones: Cones, name: str, value: int) -> None:
    """Give it to all that bounds a point with this value, on any rank. The work goes with those points alone."""
    points = plex.getStratumIS(name, value).indices if plex.getStratumSize(name, value) else np.zeros(0, dtype=int)
    for depth in range(cones.dimension, 0, -1):
        part = cones.points[depth]
        points = np.append(points, cones.of[depth][points[(points >= part.start) & (points < part.stop)] - part.start])
    marked = np.zeros(plex.getChart()[1], dtype=np.int8)
    marked[points] = 1
    if plex.comm.size > 1:
        graph, unit = plex.getPointSF(), MPI.SIGNED_CHAR
        graph.reduceBegin(unit, own := marked.copy(), marked, MPI.MAX)
        graph.reduceEnd(unit, own, marked, MPI.MAX)
        graph.bcastBegin(unit, owners := marked.copy(), marked, MPI.REPLACE)
        graph.bcastEnd(unit, owners, marked, MPI.REPLACE)
    set_stratum(plex, name, value, np.flatnonzero(marked.view(bool)))


def mark(mesh: MeshGeometry, kind: Kind, points: Array) -> int:
    """A tag for just these cells or facets, which `dx` or `ds` then accepts. Earlier tags keep their meaning."""
    points, (start, end) = np.unique(points), mesh.topology_dm.getHeightStratum(int(kind == "boundary"))
    for tag in marks(mesh, kind):
        stratum = stratum_of(mesh, LABELS[kind], tag)
        if not anywhere(mesh.comm, not np.array_equal(stratum[(stratum >= start) & (stratum < end)], points)):
            return tag
    taken = {*present_tags(mesh, kind), *marks(mesh, kind)}
    tag = min(set(range(1, len(taken) + 2)) - taken)
    marks(mesh, kind).append(tag)
    plex = mesh.topology_dm
    set_stratum(plex, LABELS[kind], tag, points)
    if kind == "boundary":
        complete_label(plex, Cones(plex), LABELS[kind], tag)
        mesh.exterior_facets.unique_markers = np.array(sorted({*taken, tag}), dtype=PETSc.IntType)
    return tag


def cells_of(space: FunctionSpace, halo: bool = False) -> Simplices:
    """The cells that this rank owns, and with `halo` the others that it knows."""
    cell_nodes = space.cell_node_map()
    nodes = cell_nodes.values_with_halo if halo else cell_nodes.values
    return Simplices(nodes, np.arange(len(nodes), dtype=nodes.dtype), space.mesh().cell_closure[: len(nodes), -1])


def ordered_cells(space: FunctionSpace) -> Simplices:
    """The cells that this rank owns, and their corners, in the DMPlex's order. That decides how they are refined."""
    cells, cones = cells_of(space), Cones(space.mesh().topology_dm)
    order = np.argsort(cells.points, kind="stable")
    points = cells.points[order]
    vertices = cones.opposite(cones.dimension).take(points, axis=0)[:, _FACET_OPPOSITE[cones.dimension]]
    return Simplices(vertex_nodes(space)[vertices], order, points)


def facets_of(space: FunctionSpace, wanted: Array, halo: bool = False) -> Simplices:
    """The facets of those cells that are `wanted` among the DMPlex's points, once for each cell that they bound."""
    nodes = cells_of(space, halo).nodes
    corners = nodes.shape[1]
    facets = space.mesh().cell_closure[: len(nodes), -corners - 1 : -1]
    cells, opposite = np.nonzero(wanted[facets])
    others = np.array([np.delete(np.arange(corners), corner) for corner in range(corners)])
    return Simplices(nodes[cells[:, None], others[opposite]], cells, facets[cells, opposite])


def outer_facets(mesh: MeshGeometry) -> Array:
    """Which of the DMPlex's points are facets of the outer boundary."""
    outer = np.zeros(mesh.topology_dm.getChart()[1], dtype=bool)
    outer[mesh.exterior_facets.facets] = True
    return outer & ~seam_facets(mesh) if Geometry.of(mesh).seams else outer


def seam_facets(mesh: MeshGeometry) -> Array:
    """Which are on either side of a seam."""
    return tagged(mesh, "boundary", tuple(tag for sides in Geometry.of(mesh).seams for tag in sides))


def corner_pairs(corners: int, degree: int) -> Array:
    """For each Lagrange node of a simplex, the two corners that it lies between. A vertex has its own twice."""
    return np.array(
        [*zip(range(corners), range(corners), strict=True), *combinations(range(corners * (degree > 1)), 2)]
    )


def cell_node_corners(space: FunctionSpace) -> Array:
    """The same for a cell of a space of degree 1 or 2, in Firedrake's order."""
    element, corners = space.finat_element, np.empty((space.cell_node_map().arity, 2), dtype=int)
    for dimension in range(space.ufl_element().degree()):
        for entity, (node,) in element.entity_dofs()[dimension].items():
            corners[node] = element.cell.get_topology()[dimension][entity]
    return corners


def facet_nodes(space: FunctionSpace, facets: Simplices) -> Array:
    """Their nodes in a space of degree 1 or 2, in the order of `corner_pairs`."""
    if (degree := space.ufl_element().degree()) == 1:
        return facets.nodes
    vertices = space.mesh().coordinates.cell_node_map().values_with_halo[facets.cells]
    in_cell = np.sort(vertices[:, cell_node_corners(space)], axis=2)
    wanted = np.sort(facets.nodes[:, corner_pairs(facets.nodes.shape[1], degree)], axis=2)
    places = (wanted[:, :, None] == in_cell[:, None]).all(axis=3).argmax(axis=2)
    return np.take_along_axis(space.cell_node_map().values_with_halo[facets.cells], places, axis=1)


def vertex_nodes(space: FunctionSpace) -> Array:
    """For each DMPlex point, its P1 node if it is a vertex, and −1 otherwise."""
    mesh = space.mesh()
    cell_nodes = space.cell_node_map().values_with_halo
    nodes = np.full(mesh.topology_dm.getChart()[1], -1, dtype=PETSc.IntType)
    nodes[mesh.cell_closure[:, : cell_nodes.shape[1]]] = cell_nodes
    return nodes


def at_own_nodes(space: FunctionSpace, by_vertex: Array) -> Array:
    """Of rows for the DMPlex's vertices, those of the P1 nodes that this rank owns."""
    rows = np.empty_like(by_vertex)
    rows[vertex_nodes(space)[slice(*space.mesh().topology_dm.getDepthStratum(0))]] = by_vertex
    return rows[: space.dof_dset.size]


def edge_nodes(space: FunctionSpace) -> Array:
    """For each edge of the DMPlex, the P1 nodes at its two ends."""
    return vertex_nodes(space)[Cones(space.mesh().topology_dm).of[1]]
