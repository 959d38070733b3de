"""Local refinement of a level: its cells go to a `Bisection`, and come back as the next level with their tags."""

import numpy as np
from firedrake.petsc import PETSc
from scipy.sparse import csr_array

from fdal.meshes import topology
from fdal.meshes.bisection import Bisection, Descendants, Nodes
from fdal.meshes.halving import inherit_tags
from fdal.meshes.hierarchy import Level, space_with
from fdal.meshes.partition import balance
from fdal.meshes.placing import follow_curves, geometry_to_refine
from fdal.meshes.plex import FACETS, join, plex_of
from fdal.meshes.seams import alike_at_twins, on_seams, position_numbers
from fdal.runtime import sparse
from fdal.runtime.parallel import Array


class LocalRefinement:
    """`start` may be called again and again, to try how many nodes a choice of cells leads to."""

    def __init__(self, level: Level) -> None:
        self.level, self._geometry = level, geometry_to_refine(level)
        self._cells = cells = topology.cells_of(level.space)
        curves = self._geometry.curves  # It is the straight base cells that are cut.
        places, shared = position_numbers(level), level.with_halos(level.is_shared | on_seams(level)) > 0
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
        used = np.flatnonzero(numbers >= 0)
        corners, numbers_used = (np.cumsum(numbers >= 0) - 1)[cells.corners], numbers[used]
        plex = plex_of(corners, bisection.points[used], comm, numbers_used)
        join(plex, numbers_used, bisection.shared[used], comm)
        self._tag(plex, cells)
        numbers_used = balance(plex, numbers_used[:, None], comm)
        space = space_with(self._geometry, plex, comm)
        wanted = topology.at_own_nodes(space, numbers_used)[:, 0]

        old = np.zeros((len(coarse.points), 2)) if coarse.births is None else coarse.births
        new = np.column_stack([np.full(len(bisection.lengths), coarse.number + 1), bisection.lengths])
        births = [sparse.at_columns(column[own], wanted, comm) for column in np.vstack([coarse.with_halos(old), new]).T]
        prolongation = self._prolongation(bisection.interpolation()[own], wanted)
        fine = Level(coarse.number + 1, space, prolongation, np.column_stack(births))
        follow_curves(fine)
        return fine

    def _tag(self, plex: PETSc.DMPlex, cells: Descendants) -> None:
        sides = FACETS[plex.getDimension()]
        supports = np.bitwise_or.reduce(cells.supports[:, sides], axis=2)
        facets, within = topology.Cones(plex).of[plex.getDimension()], self._facets[cells.roots[:, None], supports]
        inherit_tags(plex, self.level.mesh, self._cells.points[cells.roots], facets[within >= 0], within[within >= 0])

    def _prolongation(self, rows: csr_array, wanted: Array) -> PETSc.Mat:
        """From the rows of the vertices that this rank numbered to those of the nodes that it owns."""
        nodes = self.level.space.dof_dset
        shape = rows.shape[0], self.level.nodes
        rows = csr_array((rows.data, nodes.lgmap.indices[rows.indices], rows.indptr), shape=shape).sorted_indices()
        numbered = sparse.from_rows(rows, nodes.size, self.level.comm)
        prolongation = sparse.submatrix(numbered, wanted, np.arange(*numbered.getOwnershipRangeColumn()))
        numbered.destroy()
        return prolongation
