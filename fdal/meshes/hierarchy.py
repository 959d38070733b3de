"""Uniform refinement, one level at a time.

Firedrake's MeshHierarchy builds every level at once, with halos and cell maps that P1 transfers do not need, and it
keeps the base mesh's partition however poor. Here a level is a plain mesh and one prolongation matrix.
"""

from collections.abc import Iterator
from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np
from firedrake import Function, FunctionSpace, MeshGeometry, op2
from firedrake.petsc import PETSc
from scipy.sparse import csr_array

from fdal.meshes import topology
from fdal.meshes.geometry import Geometry
from fdal.meshes.halving import copied, halved
from fdal.meshes.partition import balance, suits_few_ranks
from fdal.meshes.placing import follow_curves, geometry_to_refine
from fdal.meshes.shortcut import p1_space_on
from fdal.runtime import sparse
from fdal.runtime.kernels import share_compilation
from fdal.runtime.parallel import Array, Comm, anywhere, chunks, maxima

_MOST_OUTSIDE = 0.25  # Of a coarse cell's height: how far a fine node may lie outside it, as on a curved boundary.
_SAME_PLACE = 1e-9  # Points coincide if they are within this share of the size of a cell.


@dataclass(frozen=True, eq=False)
class Level:
    """A mesh's P1 space, and the interpolation into it from the level below, if there is one.

    After local refinement, `births` has a row for each node: the level that made it, or else 0, and the length by
    which its edge was chosen. The refinements of a level that `stays_straight` do not follow its curves.
    """

    number: int
    space: FunctionSpace
    prolongation: PETSc.Mat | None = None
    births: Array | None = None
    stays_straight: bool = False
    stands_for: MeshGeometry | None = None  # The user's mesh, if this is a copy of it on fewer ranks.

    @property
    def mesh(self) -> MeshGeometry:
        return self.space.mesh()

    @property
    def comm(self) -> Comm:
        return self.mesh.comm

    @cached_property
    def nodes(self) -> int:
        return int(self.space.dim())

    def is_on(self, mesh: MeshGeometry) -> bool:
        return mesh is self.mesh or mesh is self.stands_for

    @property
    def holders(self) -> int:
        """The first so many ranks have all the cells."""
        return int(maxima(self.comm, (self.comm.rank + 1) * (self.mesh.cell_set.total_size > 0))[0])

    @cached_property
    def points(self) -> Array:
        """The coordinates of the nodes that this rank owns."""
        return self.mesh.coordinates.dat.data_ro

    @cached_property
    def outer_facets(self) -> topology.Simplices:
        """Those of the cells that this rank owns."""
        return topology.facets_of(self.space, topology.outer_facets(self.mesh))

    @property
    def on_boundary(self) -> Array:
        """Which of this rank's nodes are."""
        return self.collect(self.outer_facets.nodes, 1) > 0

    @property
    def is_shared(self) -> Array:
        """Which of this rank's nodes belong to the cells of several ranks."""
        return self.collect(np.flatnonzero(np.bincount(topology.cells_of(self.space).nodes.ravel())), 1) > 1

    def function(self, values: Array | float, name: str | None = None) -> Function:
        function = Function(self.space, name=name)
        function.dat.data_wo[:] = values
        return function

    def with_halos(self, values: Array) -> Array:
        """From rows for the nodes that this rank owns, those for all that it knows."""
        dat = op2.Dat(op2.DataSet(self.space.node_set, values.shape[1:] or 1))
        dat.data_wo[:] = values
        return dat.data_ro_with_halos

    def collect(self, nodes: Array, values: Array | float, least: bool = False) -> Array:
        """For each node that this rank owns, the sum or the least of the values that all ranks give it."""
        dat = Function(self.space).dat
        local = dat.data_wo_with_halos
        local[:] = np.inf if least else 0
        spread = np.broadcast_to(np.asarray(values, dtype=float), nodes.shape)  # Any other type is ten times slower.
        for chunk in chunks(len(nodes)):
            (np.minimum if least else np.add).at(local, nodes[chunk].ravel(), spread[chunk].ravel())
        dat.local_to_global_begin(op2.MIN if least else op2.INC)
        dat.local_to_global_end(op2.MIN if least else op2.INC)
        return dat.data_ro


class Hierarchy:
    """The levels from the coarsest mesh of `mesh`'s own hierarchy, through `mesh`, to its `refine`-th refinement.

    Each is made when it is asked for, and is let go afterwards unless it is to `keep` them for another solve.
    """

    def __init__(self, mesh: MeshGeometry, refine: int = 0, keep: bool = False) -> None:
        share_compilation(mesh.comm)
        self._levels = [Level(number, *given) for number, given in enumerate(_given_levels(mesh))]
        if refine and len(self._levels) == 1 and suits_few_ranks(mesh.cell_set.size, mesh.comm):
            self._levels = [_gathered(self._levels[0])]
        self._mesh, self._refine, self._keep = mesh, refine, keep
        self.finest = len(self._levels) - 1 + refine  # Its number.

    def serves(self, mesh: MeshGeometry, refine: int) -> bool:
        return mesh is self._mesh and refine == self._refine

    @property
    def is_curved(self) -> bool:
        """Whether refinement follows the surfaces of a file."""
        curves = Geometry.of(self._mesh).curves
        return bool(curves and curves.followed)

    def keep_straight(self) -> None:
        """Refine as fdal did before version 0.4, for the sake of a checkpoint that was written then."""
        self._levels = [replace(level, stays_straight=True) for level in self._levels[: self.finest - self._refine + 1]]

    def __iter__(self) -> Iterator[Level]:
        *_, level = known = list(self._levels)
        yield from known
        while level.number < self.finest:
            level = _refined(level, is_coarse=level.number + 1 < self.finest)
            if self._keep:
                self._levels.append(level)
            yield level


def base_level(mesh: MeshGeometry) -> Level:
    """`mesh` on its own."""
    share_compilation(mesh.comm)
    return Level(0, FunctionSpace(mesh, "CG", 1))


def _given_levels(mesh: MeshGeometry) -> list[tuple[FunctionSpace, PETSc.Mat | None]]:
    """The meshes of a Firedrake hierarchy up to `mesh`, but for those below one that was moved on its own."""
    given = []
    space = FunctionSpace(mesh, "CG", 1)
    for coarser in reversed(topology.coarser_meshes(mesh)):
        coarse = FunctionSpace(coarser, "CG", 1)
        if not (prolongation := _interpolation(coarse, space)):
            break
        given.append((space, prolongation))
        space = coarse
    return [(space, None), *reversed(given)]


def _interpolation(coarse: FunctionSpace, fine: FunctionSpace) -> PETSc.Mat | None:
    """None if the fine nodes are not in the cells that they came from. Firedrake's own would then abort Python."""
    parents = topology.parent_corners(coarse, fine)
    corners = coarse.mesh().coordinates.dat.data_ro_with_halos[parents]
    edges = corners[:, 1:] - corners[:, :1]
    offsets = fine.mesh().coordinates.dat.data_ro - corners[:, 0]
    along = np.einsum("nd,nde->ne", offsets, np.linalg.pinv(edges))
    weights = np.column_stack([1 - along.sum(axis=1), along])
    if anywhere(fine.comm, ~(weights >= -_MOST_OUTSIDE)):
        return None
    weights[np.abs(weights) < _SAME_PLACE] = 0
    columns = coarse.dof_dset.lgmap.indices[parents]
    starts = np.arange(0, weights.size + 1, weights.shape[1])
    rows = csr_array((weights.ravel(), columns.ravel(), starts), shape=(len(weights), coarse.dim()))
    rows.eliminate_zeros()
    return sparse.from_rows(rows.sorted_indices(), coarse.dof_dset.size, fine.comm)


def _refined(coarse: Level, is_coarse: bool) -> Level:
    return _level_on(*halved(coarse), coarse, is_coarse)


def _gathered(base: Level) -> Level:
    """A copy on fewer ranks. The user's own mesh stays on all of them."""
    return Level(0, _level_on(*copied(base), base, is_coarse=True).space, stands_for=base.mesh)


def _level_on(plex: PETSc.DMPlex, parents: Array, coarse: Level, is_coarse: bool) -> Level:
    """Each vertex lies midway between its two `parents`, which are nodes of the `coarse` level."""
    comm = coarse.comm
    parents = balance(plex, parents, comm, is_coarse)
    space = space_with(geometry_to_refine(coarse), plex, comm)
    prolongation = sparse.averaging_matrix(topology.at_own_nodes(space, parents), coarse.space.dof_dset.size, comm)
    fine = Level(coarse.number + 1, space, prolongation)
    if snap := Geometry.of(fine.mesh).snap:
        on_boundary = fine.on_boundary
        fine.mesh.coordinates.dat.data[on_boundary] = snap(fine.points[on_boundary])
    follow_curves(fine)
    return fine


def space_with(geometry: Geometry, plex: PETSc.DMPlex, comm: Comm) -> FunctionSpace:
    """The P1 space of a refined DMPlex."""
    space = p1_space_on(plex, comm)
    geometry.attach(space.mesh())
    topology.refuse_interior_facets(space.mesh())
    return space
