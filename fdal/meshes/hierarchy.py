"""Uniform refinement, one level at a time.

Firedrake's MeshHierarchy builds every level at once, with halos and cell maps that P1 transfers do not need, and it
keeps the base mesh's partition however poor. Here a level is a plain mesh and one prolongation matrix.
"""

from collections.abc import Iterator
from dataclasses import dataclass
from functools import cached_property

import numpy as np
from firedrake import Function, FunctionSpace, MeshGeometry, TestFunction, assemble, ds
from firedrake.mg.interface import assemble_prolongation_aij
from firedrake.petsc import PETSc
from mpi4py import MPI

from fdal import sparse
from fdal.meshes import topology
from fdal.meshes.capacity import check_capacity
from fdal.meshes.geometry import Geometry
from fdal.meshes.shortcut import p1_space_on
from fdal.parallel import Array, Comm, anywhere, maxima, totals

_TOLERATED_IMBALANCE = 1.03
_FEWEST_CELLS_TO_BALANCE = 32  # On each rank.


@dataclass(frozen=True, eq=False)
class Level:
    """A mesh's P1 space, and the interpolation into it from the level below, if there is one."""

    number: int
    space: FunctionSpace
    prolongation: PETSc.Mat | None = None

    @property
    def mesh(self) -> MeshGeometry:
        return self.space.mesh()

    @property
    def comm(self) -> Comm:
        return self.mesh.comm

    @cached_property
    def nodes(self) -> int:
        return int(self.space.dim())

    @cached_property
    def points(self) -> Array:
        """The coordinates of the nodes that this rank owns."""
        return self.mesh.coordinates.dat.data_ro

    def function(self, values: Array | float, name: str | None = None) -> Function:
        function = Function(self.space, name=name)
        function.dat.data_wo[:] = values
        return function


def count_levels(mesh: MeshGeometry, refine: int, factorised: bool = False) -> int:
    """How many levels `levels` yields. Raises an InputError if the finest cannot fit in memory."""
    dimension = mesh.topological_dimension
    (cells,) = totals(mesh.comm, mesh.cell_set.size)
    nodes = cells / {2: 2, 3: 6}[dimension] * 2.0 ** min(dimension * refine, 900)
    check_capacity(mesh.comm, dimension, nodes, factorised=factorised)
    return len(topology.coarser_meshes(mesh)) + 1 + refine


def levels(mesh: MeshGeometry, refine: int) -> Iterator[Level]:
    """From the coarsest mesh of `mesh`'s own hierarchy, through `mesh`, to its `refine`-th refinement."""
    coarsest, *given = [*topology.coarser_meshes(mesh), mesh]
    level = Level(0, FunctionSpace(coarsest, "CG", 1))
    yield level
    for finer in given:
        space = FunctionSpace(finer, "CG", 1)
        prolongation = assemble_prolongation_aij(level.space, space).petscmat
        level = Level(level.number + 1, space, sparse.without_zeros(prolongation))
        yield level
    for _ in range(refine):
        level = _refined(level)
        yield level


def _refined(coarse: Level) -> Level:
    comm = coarse.comm
    plex, points = topology.bare_plex(coarse.mesh)
    plex.setRefinementUniform(True)
    fine_plex = plex.refine()

    # The new vertices are the old vertices and then the edges' midpoints, each in their old order.
    sources = points[np.r_[slice(*plex.getDepthStratum(0)), slice(*plex.getDepthStratum(1))]]
    ends = topology.end_nodes(coarse.space)[sources]
    _check_numbering(plex, fine_plex, topology.vertex_nodes(coarse.space)[sources], ends, comm)
    plex.destroy()
    parents = np.zeros((fine_plex.getChart()[1], 2), dtype=PETSc.IntType)
    parents[slice(*fine_plex.getDepthStratum(0))] = coarse.space.dof_dset.lgmap.indices[ends]
    parents = _balance(fine_plex, parents, comm)

    space = p1_space_on(fine_plex, comm)
    Geometry.of(coarse.mesh).attach(space.mesh())
    vertices = slice(*fine_plex.getDepthStratum(0))
    columns = np.empty_like(parents[vertices])
    columns[topology.vertex_nodes(space)[vertices]] = parents[vertices]
    prolongation = sparse.averaging_matrix(columns[: space.dof_dset.size], coarse.space.dof_dset.size, comm)
    _place_nodes(space, prolongation, coarse)
    return Level(coarse.number + 1, space, prolongation)


def _check_numbering(plex: PETSc.DMPlex, fine_plex: PETSc.DMPlex, nodes: Array, ends: Array, comm: Comm) -> None:
    """PETSc does not promise the order of refined vertices, and another order would give wrong meshes silently."""
    old, new = (dm.getCoordinatesLocal().array_r.reshape(-1, dm.getCoordinateDim()) for dm in (plex, fine_plex))
    by_node = np.zeros((nodes.max(initial=0) + 1, old.shape[1]))
    by_node[nodes[: len(old)]] = old
    error = by_node[ends[:, 0]] + by_node[ends[:, 1]] - 2 * new
    if anywhere(comm, np.abs(error) > 1e-12 * np.abs(old).max(initial=0)):
        raise RuntimeError("this version of PETSc numbers refined meshes in a way that fdal does not know")


def _balance(plex: PETSc.DMPlex, parents: Array, comm: Comm) -> Array:
    """Repartition `plex` in place if the ranks' shares of it are uneven. Returns `parents` for its new points."""
    cells = plex.getHeightStratum(0)[1]
    mean = totals(comm, cells)[0] / comm.size
    if maxima(comm, cells)[0] <= _TOLERATED_IMBALANCE * mean or mean < _FEWEST_CELLS_TO_BALANCE:
        return parents
    parallel = [name for name in ("ptscotch", "parmetis") if PETSc.Sys.hasExternalPackage(name)]
    plex.getPartitioner().setType(parallel[0] if parallel else "simple")
    migration = topology.share_points_evenly(plex).distribute(overlap=0)
    moved = np.empty((plex.getChart()[1], 2), dtype=parents.dtype)
    pair = MPI.Datatype.fromcode(parents.dtype.char).Create_contiguous(2).Commit()
    migration.bcastBegin(pair, parents, moved, MPI.REPLACE)
    migration.bcastEnd(pair, parents, moved, MPI.REPLACE)
    migration.destroy()
    pair.Free()
    return moved


def _place_nodes(space: FunctionSpace, prolongation: PETSc.Mat, coarse: Level) -> None:
    """Take the coordinates from the coarse mesh, not its DMPlex, which knows nothing of moved nodes or curves."""
    mesh = space.mesh()
    points = np.column_stack([sparse.multiply(prolongation, axis) for axis in coarse.points.T])
    if snap := Geometry.of(mesh).snap:
        on_boundary = assemble(TestFunction(space) * ds(scheme="KMV", degree=1)).dat.data_ro > 0
        points[on_boundary] = snap(points[on_boundary])
    mesh.coordinates.dat.data_wo[:] = points
