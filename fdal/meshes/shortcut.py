"""A Firedrake mesh on a refined DMPlex, made several times faster than by `firedrake.Mesh`.

Firedrake labels, classifies and orders a mesh point by point, through hash sets and closure queries. On simplices the
same tables follow from the cones by a few array operations. This module computes them and hands them to Firedrake's
private attributes, so it serves only the release that it was written for; any other takes the plain way.
tests/meshes/test_meshes.py compares each table with Firedrake's own.
"""

import importlib.metadata
from collections.abc import Callable, Iterator
from contextlib import contextmanager, nullcontext
from typing import Any

import numpy as np
from firedrake import DEFAULT_MESH_NAME, FunctionSpace, Mesh, MeshGeometry, MeshTopology, assemble, op2
from firedrake.cython import dmcommon
from firedrake.mesh import make_mesh_from_mesh_topology
from firedrake.petsc import PETSc
from mpi4py import MPI
from pyop2 import sparsity

from fdal.meshes.labels import GHOST, classify, label_facets
from fdal.meshes.topology import NO_OVERLAP, Cones, edge_nodes
from fdal.runtime import sparse
from fdal.runtime.parallel import Array, Comm, chunks

KNOWN_RELEASE = importlib.metadata.version("firedrake").startswith("2026.10.")

_AS_IT_IS = {"partition": False, **NO_OVERLAP}


def p1_space_on(plex: PETSc.DMPlex, comm: Comm) -> FunctionSpace:
    """The mesh keeps the DMPlex's distribution and its order of cells, in which children follow their parents."""
    if not KNOWN_RELEASE:
        return FunctionSpace(Mesh(plex, reorder=False, distribution_parameters=_AS_IT_IS, comm=comm), "CG", 1)
    cones = Cones(plex)
    corners = cones.opposite(cones.dimension)
    classes = classify(plex, cones, corners)
    order = _order(plex, corners, classes)
    vertices, facets = (
        order[(order >= part.start) & (order < part.stop)] for part in (cones.points[0], cones.points[-2])
    )
    numbers = _global_numbers(plex, vertices, classes, comm)
    closure = _closure(cones, corners, numbers)
    interior = facets[label_facets(plex, cones)[facets]]
    coordinates = plex.getCoordinatesLocal().array_r.reshape(-1, plex.getCoordinateDim())[
        vertices - cones.points[0].start
    ]
    class_sizes = np.array([_class_sizes(classes[part]) for part in cones.points])
    cell_type = PETSc.DM.PolytopeType.TRIANGLE if cones.dimension == 2 else PETSc.DM.PolytopeType.TETRAHEDRON
    del cones, corners

    with _replaced(
        dmcommon,
        validate_mesh=lambda plex: None,
        label_facets=lambda plex: None,
        complete_facet_labels=lambda plex: None,
        get_entity_classes=lambda plex: class_sizes,
        get_facet_ordering=lambda plex, numbering: facets,
        get_dm_cell_types=lambda plex: (cell_type,),
        create_section=_sparing_sections(plex.getDimension()),
        reordered_coords=lambda *_: coordinates,
    ):
        name = f"{DEFAULT_MESH_NAME}_topology"
        plex.setName(name)
        permutation = PETSc.IS().createGeneral(order, comm=plex.comm)
        topology = MeshTopology(plex, name, False, _AS_IT_IS, perm_is=permutation, comm=comm)
        topology.cell_closure = closure[order[order < len(closure)]] if comm.size > 1 else closure
        sizes = _class_sizes(classes[interior])
        topology._interior_facet_numbers_classes_set = interior, sizes, op2.Set(sizes, "IntFacets", comm=comm)
        topology.interior_facets = _InteriorFacets(topology)
        del closure, order, classes

        with _unoriented(topology):
            space = FunctionSpace(make_mesh_from_mesh_topology(topology, DEFAULT_MESH_NAME), "CG", 1)
    space.dof_dset.halo.local_to_global_numbering = numbers[vertices]
    space.dof_dset.halo.sf = _halo_graph(numbers[vertices], space.dof_dset.size, comm)
    space.cell_node_map()
    return space


def cell_space(mesh: MeshGeometry) -> FunctionSpace:
    """That of the functions with one value on each cell."""
    if "fdal_cell_space" not in vars(mesh):
        with _unoriented(mesh.topology) if KNOWN_RELEASE else nullcontext():
            mesh.fdal_cell_space = FunctionSpace(mesh, "DG", 0)
    return mesh.fdal_cell_space


@contextmanager
def _unoriented(topology: MeshTopology) -> Iterator[None]:
    """A space with one node on each vertex or cell needs no orientations. Firedrake computes them when another does."""
    if "entity_orientations" in vars(topology):
        yield
        return
    topology.entity_orientations = np.zeros(topology.cell_closure.shape, dtype=PETSc.IntType)
    try:
        yield
    finally:
        del topology.entity_orientations


def _sparing_sections(dimension: int) -> Callable[..., Any]:
    """Firedrake numbers the vertices twice, and the facets only for an ordering that is at hand."""
    create, known = dmcommon.create_section, {(0,) * (dimension - 1) + (1, 0): (None, 0)}

    def section(topology: MeshTopology, nodes_per_entity: Any, **options: Any) -> Any:
        if (key := tuple(nodes_per_entity)) not in known:
            known[key] = create(topology, nodes_per_entity, **options)
        return known[key]

    return section


class _InteriorFacets:
    """Every map of a function space asks for their set. The large rest is made when something needs it."""

    def __init__(self, topology: MeshTopology) -> None:
        self._topology, self.set = topology, topology._interior_facet_numbers_classes_set[2]

    def __getattr__(self, name: str) -> Any:
        if self._topology.interior_facets is self:
            del self._topology.interior_facets
        return getattr(self._topology.interior_facets, name)


def assembled(form: Any, space: FunctionSpace) -> PETSc.Mat:
    """The matrix of a bilinear form on a P1 or P2 space, without Firedrake's search for its pattern."""
    if not KNOWN_RELEASE:
        return assemble(form).petscmat
    lengths, fill = (_pattern_by_edges if space.ufl_element().degree() == 1 else _pattern_by_cells)(space)
    with _replaced(sparsity, build_sparsity=lambda _: lengths, fill_with_zeros=fill):
        return assemble(form).petscmat


def _pattern_by_edges(space: FunctionSpace) -> tuple[tuple[Array, Array], Callable[..., None]]:
    """The lengths of its rows, and a function that puts it into a matrix."""
    ends, fill_with_zeros = edge_nodes(space), sparsity.fill_with_zeros
    edges = op2.Map(op2.Set(len(ends), comm=space.comm), space.node_set, 2, ends)

    def fill(matrix: PETSc.Mat, blocks: Any, *_: Any, set_diag: bool) -> None:
        fill_with_zeros(matrix, blocks, [(edges, edges)], [(op2.ALL,)], set_diag=set_diag)

    return row_lengths(space, ends), fill


def _pattern_by_cells(space: FunctionSpace) -> tuple[tuple[Array, Array], Callable[..., None]]:
    """The same. It is that of CᵀC, where C has a row for each cell with that cell's nodes."""
    nodes = space.dof_dset
    cells = sparse.averaging_matrix(nodes.lgmap.indices[space.cell_node_map().values], nodes.size, space.comm)
    product = cells.transposeMatMult(cells)
    starts, columns, values = product.getValuesCSR()
    first, last = product.getOwnershipRange()
    cells.destroy()
    product.destroy()
    crossing = np.diff(np.searchsorted(np.flatnonzero((columns < first) | (columns >= last)), starts))
    lengths = (np.diff(starts) - crossing).astype(PETSc.IntType), crossing.astype(PETSc.IntType)
    values[:] = 0
    return lengths, lambda matrix, *_, **__: matrix.setValuesCSR(starts, columns, values)


def row_lengths(space: FunctionSpace, ends: Array) -> tuple[Array, Array]:
    """For each node that this rank owns: its entries in this rank's columns, and in the others'. Each edge is one."""
    plex, nodes = space.mesh().topology_dm, space.dof_dset
    lengths = np.zeros((2, nodes.total_size))  # Of all edges, and of those between two ranks' nodes.
    lengths[0] = np.bincount(ends.ravel(), minlength=nodes.total_size)
    if space.comm.size > 1:
        first, last = plex.getDepthStratum(1)
        ghosts = plex.getPointSF().getGraph()[1]
        theirs = ghosts[(ghosts >= first) & (ghosts < last)] - first
        np.subtract.at(lengths[0], ends[theirs], 1)
        near = np.setdiff1d(np.flatnonzero((ends[:, 0] >= nodes.size) | (ends[:, 1] >= nodes.size)), theirs)
        owners, _ = _owners(nodes.lgmap.indices[ends[near]], nodes.size, space.comm)
        np.add.at(lengths[1], ends[near[owners[:, 0] != owners[:, 1]]], 1)
    counts = op2.Dat(op2.DataSet(nodes.set, 2), lengths.T.copy())
    counts.local_to_global_begin(op2.INC)
    counts.local_to_global_end(op2.INC)
    edges, crossing = counts.data_ro.T.astype(PETSc.IntType)
    return 1 + edges - crossing, crossing.copy()


def _owners(numbers: Array, owned: int, comm: Comm) -> tuple[Array, Array]:
    """The rank that owns each of these global nodes, and its own number for it."""
    starts = np.cumsum([0, *comm.allgather(owned)])
    ranks = np.searchsorted(starts, numbers, side="right") - 1
    return ranks, numbers - starts[ranks]


def _halo_graph(numbers: Array, owned: int, comm: Comm) -> PETSc.SF:
    """From the nodes that a rank owns to the others' copies of them."""
    roots = np.column_stack(_owners(numbers[owned:], owned, comm)).astype(PETSc.IntType)
    graph = PETSc.SF().create(comm)
    graph.setGraph(len(numbers), np.arange(owned, len(numbers), dtype=PETSc.IntType), roots)
    return graph


@contextmanager
def _replaced(module: Any, **functions: Any) -> Iterator[None]:
    """Firedrake's constructor takes no ready tables, so while it runs these functions hand them to it."""
    originals = {name: getattr(module, name) for name in functions}
    vars(module).update(functions)
    try:
        yield
    finally:
        vars(module).update(originals)


def _class_sizes(classes: Array) -> tuple[int, ...]:
    return tuple(np.cumsum(np.bincount(classes, minlength=3)).tolist())


def _order(plex: PETSc.DMPlex, corners: Array, classes: Array) -> Array:
    """All points by class, with the vertices as the cells first meet them."""
    start, end = plex.getDepthStratum(0)
    first = np.full(end, corners.size)
    np.minimum.at(first, corners.ravel(), np.arange(corners.size))
    order = np.arange(len(classes), dtype=PETSc.IntType)
    order[start:end] = corners.ravel()[np.sort(first[start:end])]
    return order[np.argsort(classes[order], kind="stable")]


def _global_numbers(plex: PETSc.DMPlex, vertices: Array, classes: Array, comm: Comm) -> Array:
    """The global P1 node of each vertex."""
    owned = vertices[classes[vertices] != GHOST]
    numbers = np.zeros(len(classes), dtype=PETSc.IntType)
    numbers[owned] = (comm.exscan(len(owned)) or 0) + np.arange(len(owned))
    if comm.size > 1:
        unit, owners = MPI.Datatype.fromcode(numbers.dtype.char), numbers.copy()
        plex.getPointSF().bcastBegin(unit, owners, numbers, MPI.REPLACE)
        plex.getPointSF().bcastEnd(unit, owners, numbers, MPI.REPLACE)
    return numbers


def _closure(cones: Cones, corners: Array, numbers: Array) -> Array:
    """Each cell's points in FIAT's order: vertices by global number, and the others by the vertices that they miss."""
    cells, width = corners.shape
    closure = np.empty((cells, 2**width - 1), dtype=PETSc.IntType)
    closure[:, -1] = np.arange(cells)
    face_corners = cones.opposite(2) if width == 4 else None
    for chunk in chunks(cells):
        rank = np.argsort(numbers[corners[chunk]], axis=1)
        rank += width * np.arange(len(rank))[:, None]
        closure[chunk, :width] = corners[chunk].ravel()[rank]
        closure[chunk, -width - 1 : -1] = cones.of[width - 1][chunk].ravel()[rank]
        if face_corners is not None:
            _fill_in_edges(closure[chunk], cones, face_corners)
    return closure


def _fill_in_edges(closure: Array, cones: Cones, face_corners: Array) -> None:
    """An edge of a tetrahedron misses two vertices: it lies on the face opposite one, and there opposite the other."""
    edges = iter(range(4, 10))
    for i in range(3):
        faces = closure[:, 10 + i] - cones.points[2].start
        sides, opposite = cones.of[2].take(faces, axis=0), face_corners.take(faces, axis=0)
        for j in range(i + 1, 4):
            later = np.where(opposite[:, 1] == closure[:, j], sides[:, 1], sides[:, 2])
            closure[:, next(edges)] = np.where(opposite[:, 0] == closure[:, j], sides[:, 0], later)
