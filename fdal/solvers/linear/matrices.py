"""The coupled Newton matrix of one grid, whose unknowns are (δy, δp) node by node."""

from abc import ABC, abstractmethod
from functools import cached_property
from typing import NamedTuple

import numpy as np
from firedrake.petsc import PETSc
from scipy.sparse import bsr_array, csr_array, kron

from fdal.runtime import sparse
from fdal.runtime.parallel import Array
from fdal.solvers.linear.blocks import Blocks
from fdal.solvers.linear.grids import Grid

_FROZEN = 1e100  # A diagonal entry so large that a Gauss–Seidel sweep leaves its node unchanged.


def _block_matrix(pattern: csr_array, values: Array, comm: PETSc.Comm) -> PETSc.Mat:
    """A matrix with a 2×2 block, one row of `values`, for each entry of `pattern`."""
    csr = pattern.indptr.astype(PETSc.IntType, copy=False), pattern.indices.astype(PETSc.IntType, copy=False), values
    return PETSc.Mat().createBAIJ(((2 * pattern.shape[0], None),) * 2, 2, csr=csr, comm=comm)


class NodalMatrix(ABC):
    """The Newton matrix of a grid on which the `blocks` couple no two nodes."""

    matrix: PETSc.Mat
    blocks: Blocks

    def __init__(self, grid: Grid) -> None:
        self.grid, self.stiffness_diagonal = grid, sparse.diagonal(grid.stiffness)
        self._twin: NodalMatrix | None = None

    @abstractmethod
    def update(self, blocks: Blocks) -> None: ...

    def without(self, nodes: Array) -> PETSc.Mat:
        """The matrix for sweeps that leave the marked nodes alone."""
        self._twin = self._twin or type(self)(self.grid)
        self._twin.update(self.blocks._replace(reaction=self.blocks.reaction + _FROZEN * nodes))
        return self._twin.matrix

    def rows(self, nodes: Array) -> PETSc.Mat:
        """The rows of some of each rank's nodes."""
        state, adjoint = (rows[nodes] for rows in self._stiffness_rows)
        own = np.arange(len(nodes) + 1), self.grid.stiffness.getOwnershipRange()[0] + nodes
        blocks = _nodal_values(Blocks(*(block[nodes] for block in self.blocks))).reshape(-1, 2, 2)
        rows = bsr_array((blocks, own[1], own[0]), shape=(2 * len(nodes), 2 * self.grid.nodes)).tocsr()
        rows = rows + kron(state, np.diag([1, 0]), "csr") + kron(adjoint, np.diag([0, 1]), "csr")
        rows.eliminate_zeros()
        return sparse.from_rows(rows, 2 * len(self.stiffness_diagonal), self.grid.comm)

    @cached_property
    def _stiffness_rows(self) -> tuple[csr_array, csr_array]:
        state = sparse.own_rows(self.grid.stiffness)
        return state, state if self.grid.is_symmetric else sparse.own_rows(self.grid.adjoint_stiffness)

    def destroy(self) -> None:
        self.matrix.destroy()
        if self._twin:
            self._twin.destroy()


def _nodal_values(blocks: Blocks) -> Array:
    """Each node's 2×2 block, by rows."""
    return np.column_stack([blocks.reaction, blocks.control, -blocks.hessian, blocks.reaction])


class CoupledMatrix(NodalMatrix):
    """diag(K, Kᵀ) in 2×2 blocks, built once. Only the blocks on the diagonal change afterwards.

    If it is `swapped`, each node's adjoint equation comes before its state equation, which makes it symmetric.
    """

    def __init__(self, grid: Grid, matrix_type: str = "baij", swapped: bool = False) -> None:
        super().__init__(grid)
        self._swapped = swapped
        pattern, state, adjoint = sparse.on_one_pattern(grid.stiffness, grid.adjoint_stiffness)
        values = np.zeros((len(state), 4))
        values[:, 0], values[:, 3] = state, adjoint
        self.matrix = _block_matrix(pattern, self._in_order(values), grid.comm)
        if matrix_type != "baij":
            self.matrix.convert(matrix_type)
        self.matrix.setOption(PETSc.Mat.Option.NO_OFF_PROC_ENTRIES, True)
        if swapped:
            self.matrix.setOption(PETSc.Mat.Option.SYMMETRIC, True)
            self.matrix.setOption(PETSc.Mat.Option.SYMMETRY_ETERNAL, True)
        self._nodes = np.arange(*grid.stiffness.getOwnershipRange(), dtype=PETSc.IntType)

    def update(self, blocks: Blocks) -> None:
        self.blocks = blocks
        values = _nodal_values(blocks._replace(reaction=self.stiffness_diagonal + blocks.reaction))
        starts = np.arange(len(values) + 1, dtype=PETSc.IntType)
        self.matrix.setValuesBlockedCSR(starts, self._nodes, self._in_order(values))
        self.matrix.assemble()

    def _in_order(self, blocks: Array) -> Array:
        return np.roll(blocks, 2, axis=1) if self._swapped else blocks


class Couplings(NamedTuple):
    """C and H of the Newton matrix [L, C; −H, Lᵀ] on one grid, with one pattern. It is diagonal on the finest grid."""

    control: PETSc.Mat
    hessian: PETSc.Mat

    def coarsened(self, grid: Grid) -> "Couplings":
        """The Galerkin products. Lumped ones would pin all the corners of a cell for one active node inside it."""
        return Couplings(self.control.ptap(grid.of_one_case), self.hessian.ptap(grid.prolongation))

    def refresh(self, finer: "Couplings", grid: Grid) -> None:
        finer.control.ptap(grid.of_one_case, self.control)
        finer.hessian.ptap(grid.prolongation, self.hessian)


class GalerkinMatrix:
    """The Newton matrix of a coarse grid with its `couplings`."""

    def __init__(self, grid: Grid, couplings: Couplings) -> None:
        self.grid, self.couplings = grid, couplings
        parts = [sparse.own_rows(matrix) for matrix in (grid.stiffness, grid.adjoint_stiffness, couplings.control)]
        ones = [csr_array((np.ones(part.nnz, bool), part.indices, part.indptr), shape=part.shape) for part in parts]
        self._pattern = pattern = sum(ones[1:], ones[0])
        pattern.sort_indices()
        keys = _entry_keys(pattern)
        state, adjoint, self._coupled = (np.searchsorted(keys, _entry_keys(part)) for part in parts)
        nodes = np.arange(*grid.stiffness.getOwnershipRange())
        self._diagonal = np.searchsorted(keys, np.arange(len(nodes)) * pattern.shape[1] + nodes)

        self._values = np.zeros((len(keys), 4))  # Each block by columns.
        self._values[state, 0], self._values[adjoint, 3] = parts[0].data, parts[1].data
        self.stiffness_diagonal = self._values[self._diagonal, 0]
        self.matrix = _block_matrix(pattern, self._values, grid.comm)
        self.matrix.setOption(PETSc.Mat.Option.NO_OFF_PROC_ENTRIES, True)
        self.matrix.setOption(PETSc.Mat.Option.ROW_ORIENTED, False)
        self._twin: PETSc.Mat | None = None

    def update(self, reaction: Array) -> None:
        """Take in this reaction and the couplings' present values. `blocks` has the diagonals of all three."""
        values = self._values
        values[self._diagonal, 0] = values[self._diagonal, 3] = self.stiffness_diagonal + reaction
        values[self._coupled, 1] = -self.couplings.hessian.getValuesCSR()[2]
        starts, columns, values[self._coupled, 2] = self.couplings.control.getValuesCSR()
        self.matrix.setValuesBlockedCSR(starts, columns, values[self._coupled])
        self.matrix.assemble()
        self.blocks = Blocks(reaction, values[self._diagonal, 2], -values[self._diagonal, 1])

    def without(self, nodes: Array) -> PETSc.Mat:
        """The matrix for sweeps that leave the marked nodes alone. PETSc's own duplicate could not sweep."""
        self._twin = self._twin or _block_matrix(self._pattern, self._values, self.grid.comm)
        self.matrix.copy(self._twin, PETSc.Mat.Structure.SAME)
        added = sparse.as_vec(np.repeat(_FROZEN * nodes, 2), self.grid.comm)
        self._twin.setDiagonal(added, PETSc.InsertMode.ADD_VALUES)
        return self._twin

    def rows(self, nodes: Array) -> PETSc.Mat:
        """The rows of some of each rank's nodes."""
        pattern = self._pattern
        lengths = np.diff(pattern.indptr)[nodes]
        starts = np.r_[0, np.cumsum(lengths)]
        entries = np.repeat(pattern.indptr[nodes] - starts[:-1], lengths) + np.arange(starts[-1])
        blocks = self._values[entries].reshape(-1, 2, 2).transpose(0, 2, 1)
        rows = bsr_array((blocks, pattern.indices[entries], starts), shape=(2 * len(nodes), 2 * pattern.shape[1]))
        rows = rows.tocsr()
        rows.eliminate_zeros()
        return sparse.from_rows(rows, 2 * pattern.shape[0], self.grid.comm)

    def destroy(self) -> None:
        for matrix in filter(None, (self.matrix, self._twin, *self.couplings)):
            matrix.destroy()


def _entry_keys(rows: csr_array) -> Array:
    """A number for each entry that orders them by row and then by column."""
    return np.repeat(np.arange(rows.shape[0], dtype=np.int64), np.diff(rows.indptr)) * rows.shape[1] + rows.indices
