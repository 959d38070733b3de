"""Local refinement of a level: its cells go to a `Bisection`, and come back as the next level with their tags."""

import ctypes

import numpy as np
from firedrake.petsc import PETSc
from scipy.sparse import csr_array

from fdal.meshes import topology
from fdal.meshes.bisection import Bisection, Descendants, Nodes
from fdal.meshes.geometry import LABELS, present_tags, tagged
from fdal.meshes.hierarchy import Level, space_with
from fdal.meshes.partition import balance
from fdal.meshes.placing import follow_curves, geometry_to_refine
from fdal.meshes.seams import alike_at_twins, on_seams, position_numbers
from fdal.runtime import sparse
from fdal.runtime.native import Integer, call, petsc
from fdal.runtime.parallel import Array


class LocalRefinement:
    """`start` may be called again and again, to try how many nodes a choice of cells leads to."""

    def __init__(self, level: Level) -> None:
        self.level, self._geometry = level, geometry_to_refine(level)
        self._cells = cells = topology.cells_of(level.space)
        holders = level.collect(np.flatnonzero(np.bincount(cells.nodes.ravel())), 1)
        curves = self._geometry.curves  # It is the straight base cells that are cut.
        places, shared = position_numbers(level), level.with_halos((holders > 1) | on_seams(level)) > 0
        points = alike_at_twins(level, level.with_halos(curves.straight if curves else level.points), places)
        self._nodes = Nodes(points, level.space.dof_dset.lgmap.indices, places, shared)
        self._outer = topology.outer_facets(level.mesh)

        # For each cell and each set of its corners, as bits: the DMPlex's facet with just these, or else −1.
        count, width = cells.nodes.shape
        facets = level.mesh.cell_closure[:count, -width - 1 : -1]
        self._facets = np.full((count, 2**width), -1, dtype=facets.dtype)
        self._facets[:, (2**width - 1) ^ (1 << np.arange(width))] = facets

    def start(self, metrics: Array) -> Bisection:
        """With a matrix for each node that this rank owns. Its roots are the level's own cells, in their order."""
        metrics = alike_at_twins(self.level, self.level.with_halos(metrics), self._nodes.places)
        return Bisection(self._cells.nodes, self._nodes, metrics, self.level.comm, self._on_curve)

    def _on_curve(self, roots: Array, supports: Array, middles: Array) -> Array:
        if snap := self._geometry.snap:
            facets = self._facets[roots, supports]
            on_rim = (facets >= 0) & self._outer[facets]
            middles[on_rim] = snap(middles[on_rim])
        return middles

    def finish(self, bisection: Bisection) -> Level:
        """The level of a closed bisection, spread evenly over the ranks."""
        coarse, comm = self.level, self.level.comm
        numbers, own = bisection.numbered()
        cells = bisection.cells[np.argsort(bisection.cells.roots, kind="stable")]
        corners = numbers[cells.corners]
        plex, vertex_numbers = self._plex(corners, bisection.points[own])

        by_point = np.zeros((plex.getChart()[1], 1), dtype=PETSc.IntType)
        by_point[slice(*plex.getDepthStratum(0)), 0] = vertex_numbers
        self._tag(plex, cells, corners, by_point[:, 0])
        by_point = balance(plex, by_point, comm)
        space = space_with(self._geometry, plex, comm)
        wanted = topology.at_own_nodes(space, by_point)[:, 0]

        old = np.zeros((len(coarse.points), 2)) if coarse.births is None else coarse.births
        new = np.column_stack([np.full(len(bisection.lengths), coarse.number + 1), bisection.lengths])
        births = [sparse.at_columns(column[own], wanted, comm) for column in np.vstack([coarse.with_halos(old), new]).T]
        prolongation = self._prolongation(bisection.interpolation()[own], wanted)
        fine = Level(coarse.number + 1, space, prolongation, np.column_stack(births))
        follow_curves(fine)
        return fine

    def _plex(self, corners: Array, own_points: Array) -> tuple[PETSc.DMPlex, Array]:
        """A DMPlex with these cells in this order, and the number of each of its vertices."""
        plex, layout = PETSc.DMPlex().create(self.level.comm), ctypes.c_void_p()
        plex.setDimension(corners.shape[1] - 1)
        sizes = map(Integer, (len(corners), len(own_points), PETSc.DECIDE, corners.shape[1]))
        rows = np.ascontiguousarray(corners, dtype=PETSc.IntType)
        call(petsc.DMPlexBuildFromCellListParallel, plex, *sizes, rows, ctypes.byref(layout), None)
        plex.interpolate()
        call(petsc.DMPlexBuildCoordinatesFromCellListParallel, plex, Integer(own_points.shape[1]), layout, own_points)
        call(petsc.PetscSFDestroy, ctypes.byref(layout))
        ordered = np.sort(rows.ravel())  # np.unique takes several times as long.
        return plex, ordered[np.diff(ordered, prepend=-1) > 0]

    def _tag(self, plex: PETSc.DMPlex, cells: Descendants, corners: Array, numbers: Array) -> None:
        mesh, cones = self.level.mesh, topology.Cones(plex)
        for label in LABELS.values():
            plex.createLabel(label)
        for tag in present_tags(mesh, "region"):
            inside = tagged(mesh, "region", (tag,))[self._cells.points[cells.roots]]
            topology.set_stratum(plex, LABELS["region"], tag, np.flatnonzero(inside))
        new, old = [], []
        for facets, opposite in zip(cones.of[cones.dimension].T, cones.opposite(cones.dimension).T, strict=True):
            supports = np.bitwise_or.reduce(cells.supports * (corners != numbers[opposite, None]), axis=1)
            within = self._facets[cells.roots, supports]
            new.append(facets[within >= 0])
            old.append(within[within >= 0])
        for tag in present_tags(mesh, "boundary"):
            inside = tagged(mesh, "boundary", (tag,))[np.concatenate(old)]
            topology.set_stratum(plex, LABELS["boundary"], tag, np.unique(np.concatenate(new)[inside]))

    def _prolongation(self, rows: csr_array, wanted: Array) -> PETSc.Mat:
        """From the rows of the vertices that this rank numbered to those of the nodes that it owns."""
        nodes = self.level.space.dof_dset
        shape = rows.shape[0], self.level.nodes
        rows = csr_array((rows.data, nodes.lgmap.indices[rows.indices], rows.indptr), shape=shape).sorted_indices()
        numbered = sparse.from_rows(rows, nodes.size, self.level.comm)
        prolongation = sparse.submatrix(numbered, wanted, np.arange(*numbered.getOwnershipRangeColumn()))
        numbered.destroy()
        return prolongation
