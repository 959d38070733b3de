"""More sweeps around the few nodes at which a state bound is active.

The coarser grid has their penalty on all the corners of a cell, which holds the slope of y there as well. What that
spoils lies nearby on each grid, and costs a point multiplier twice the iterations. Those nodes and some rings of their
neighbours are the focus. Its sweeps must not stop at a rank's border, so one rank does them all.

See test_sweeps_around_a_point_multiplier_save_iterations.
"""

import numpy as np
from firedrake.petsc import PETSc
from mpi4py import MPI
from scipy.sparse import coo_array

from fdal.runtime import sparse
from fdal.runtime.parallel import Array, totals
from fdal.solvers.linear.blocks import Blocks
from fdal.solvers.linear.compiled import CompiledMatrix
from fdal.solvers.linear.grids import Grid

_STIFF = 30  # Times the median of the curvatures: a node at which a state bound is active.
_SAMPLE = 1000  # Nodes, for that median.
_MOST_RINGS = 12
_REPEATS_PER_RING = 2
_RELAXATIONS_PER_REPEAT = 4  # Of a node: forward and backward, before the sweep of all nodes and after it.


class Focus:
    """Of one grid's matrix. It may add so many `relaxations` to a sweep."""

    def __init__(self, matrix: CompiledMatrix, relaxations: float) -> None:
        self._matrix, self._comm = matrix, matrix.grid.comm
        self._room = int(relaxations / (_RELAXATIONS_PER_REPEAT * _REPEATS_PER_RING))  # For nodes times rings.
        self._stiff = np.zeros(0, dtype=int)
        self._gathered: _Gathered | None = None

    def update(self) -> None:
        """For the matrix as it now is."""
        hessian = self._matrix.blocks.hessian
        sample = np.append(np.abs(hessian[:: 1 + len(hessian) // _SAMPLE]), 0)  # A rank may have no nodes.
        stiff = np.flatnonzero(hessian > _STIFF * np.median(sample))
        count, changes = totals(self._comm, len(stiff), not np.array_equal(stiff, self._stiff))
        if changes:
            self._stiff = stiff
            self._move_to(*(self._with_rings(stiff) if 0 < count < self._room else (stiff[:0], 0)))
        if self._gathered:
            self._gathered.update(self._matrix.blocks)

    def _with_rings(self, stiff: Array) -> tuple[Array, int]:
        """With as many as there is room for, and their number."""
        nodes, counts = self._matrix.rings_around(stiff, _MOST_RINGS, self._room)
        work = np.array(totals(self._comm, *counts)) * np.arange(len(counts))
        rings = int(np.sum(work[1:] < self._room))
        return np.sort(nodes[: counts[rings]]), rings

    def _move_to(self, nodes: Array, rings: int) -> None:
        self.destroy()
        if self._comm.size == 1 or not rings:
            self._matrix.focus(nodes, _REPEATS_PER_RING * rings)
            self._matrix.hand_focus_to(None, None)
        else:
            self._gathered = _Gathered(self._matrix.grid, nodes, _REPEATS_PER_RING * rings)
            self._matrix.hand_focus_to(self._gathered.matrix, self._gathered.graph)

    def destroy(self) -> None:
        if self._gathered:
            self._gathered.destroy()
            self._gathered = None


class _Gathered:
    """On rank 0, the `matrix` of a focus and its rim. `graph` leads to its nodes from their owners."""

    def __init__(self, grid: Grid, nodes: Array, repeats: int) -> None:
        starts = grid.stiffness.getOwnershipRanges()
        matrices = [grid.stiffness] if grid.is_symmetric else [grid.stiffness, grid.adjoint_stiffness]
        own = [_entries(matrix, starts[grid.comm.rank] + nodes) for matrix in matrices]
        gathered = grid.comm.gather(own)
        self.graph = PETSc.SF().create(grid.comm)
        self.matrix: CompiledMatrix | None = None
        near = np.zeros(0, dtype=int)
        if gathered:
            entries = [np.hstack(parts) for parts in zip(*gathered, strict=True)]
            near = np.unique(np.hstack(entries)[1]).astype(int)
            serial = [_matrix_on(near, *rows) for rows in entries]
            self.matrix = CompiledMatrix(Grid(MPI.COMM_SELF, serial[0], serial[-1]))
            self.matrix.focus(np.searchsorted(near, np.unique(entries[0][0])), repeats)
        owners = np.searchsorted(starts, near, side="right") - 1
        roots = np.column_stack([owners, near - starts[owners]]).astype(PETSc.IntType)
        self.graph.setGraph(grid.stiffness.getLocalSize()[0], None, roots)
        self._size = len(near)

    def update(self, blocks: Blocks) -> None:
        near = Blocks(*np.zeros((len(blocks), self._size)))
        for values, received in zip(blocks, near, strict=True):
            self.graph.bcastBegin(MPI.DOUBLE, values, received, MPI.REPLACE)
            self.graph.bcastEnd(MPI.DOUBLE, values, received, MPI.REPLACE)
        if self.matrix:
            self.matrix.update(near)

    def destroy(self) -> None:
        self.graph.destroy()
        if self.matrix:
            self.matrix.destroy()


def _entries(matrix: PETSc.Mat, rows: Array) -> Array:
    """The row, the column and the value of each entry of these rows."""
    each = [np.broadcast_arrays(row, *matrix.getRow(row)) for row in rows.tolist()]
    return np.hstack([np.zeros((3, 0)), *each])


def _matrix_on(nodes: Array, rows: Array, columns: Array, values: Array) -> PETSc.Mat:
    places = np.searchsorted(nodes, rows), np.searchsorted(nodes, columns)
    return sparse.from_rows(coo_array((values, places), shape=(len(nodes),) * 2).tocsr(), len(nodes), MPI.COMM_SELF)
