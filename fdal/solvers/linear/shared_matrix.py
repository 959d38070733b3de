"""The Newton matrix of a control field that load cases share, or whose gain uses y, on one grid.

Eliminating u would join every case to every other. So its gradient q stays an unknown at each node, with δu = −D q:

    L_k δy_k                 + b_k C q  =  …
    −H_k δy_k  +  L_kᵀ δp_k  + e_k C q  =  …         in each case k,
    q − Σ (e_k δy_k + b_k δp_k)         =  …

Here C = M D, b is the gain, and e = p b′(y) the Lagrangian's mixed derivative. H need not be diagonal, so sensors fit
too. Each rank has its (δy, δp) node by node and case by case, and then its q.
"""

from importlib import resources
from typing import NamedTuple

import numpy as np
from firedrake.petsc import PETSc
from scipy.sparse import coo_array

from fdal.runtime import sparse
from fdal.runtime.native import Integer, call, library
from fdal.runtime.parallel import Array
from fdal.runtime.shifted import restrict
from fdal.solvers.linear.grids import Grid
from fdal.solvers.linear.matrices import Couplings

_SOURCE = resources.files(__package__).joinpath("shared.c").read_text()


class NodalTerms(NamedTuple):
    """Each has a row for each load case."""

    reaction: Array
    gain: Array
    mixed: Array

    def coarsened(self, prolongation: PETSc.Mat, control: Array) -> "NodalTerms":
        """b and e take their means where the control is free."""

        def restricted(rows: Array) -> Array:
            return np.array([restrict(prolongation, row) for row in rows])

        weights = restrict(prolongation, control)
        means = (restricted(control * rows) / np.where(weights != 0, weights, 1) for rows in self[1:])
        return NodalTerms(restricted(self.reaction), *means)


class _Numbering:
    """The global numbers of the unknowns, from those of the nodes of all cases or of one."""

    def __init__(self, ranges: Array, cases: int) -> None:
        self._ranges, self._cases = ranges, cases

    def state(self, stacked: Array) -> Array:
        """Each adjoint follows its state."""
        return 2 * stacked + self._ranges[np.searchsorted(self._cases * self._ranges, stacked, side="right") - 1]

    def gradient(self, nodes: Array) -> Array:
        return nodes + 2 * self._cases * self._ranges[np.searchsorted(self._ranges, nodes, side="right")]


def _entries(matrix: PETSc.Mat) -> tuple[Array, Array]:
    """The global row and column of each entry on this rank, in the order of `_values`."""
    starts, columns, _ = matrix.getValuesCSR()
    return np.repeat(np.arange(*matrix.getOwnershipRange(), dtype=columns.dtype), np.diff(starts)), columns


def _values(matrix: PETSc.Mat) -> Array:
    return matrix.getValuesCSR()[2]


class SharedMatrix:
    """`couplings` has C on the nodes of one case, and H on those of all. Without `has_mixed`, e is 0."""

    def __init__(self, grid: Grid, couplings: Couplings, cases: int, has_mixed: bool) -> None:
        self.grid, self.couplings, self._cases, self._has_mixed = grid, couplings, cases, has_mixed
        self.stiffness_diagonal, self._library = sparse.diagonal(grid.stiffness), library(_SOURCE, grid.comm)
        self.nodes = len(self.stiffness_diagonal) // cases
        self.frozen = np.zeros(cases * self.nodes, dtype=bool)  # The sweeps leave these alone.
        numbers, first = _Numbering(couplings.control.getOwnershipRanges(), cases), couplings.control.owner_range[0]

        y = numbers.state(np.arange(*grid.stiffness.getOwnershipRange(), dtype=PETSc.IntType))
        q = numbers.gradient(np.arange(first, first + self.nodes, dtype=PETSc.IntType))
        state, adjoint, hessian = (
            [*map(numbers.state, _entries(matrix))]
            for matrix in (grid.stiffness, grid.adjoint_stiffness, couplings.hessian)
        )
        rows, columns = _entries(couplings.control)
        self._control_rows = rows - first
        forced = y.reshape(cases, self.nodes)[:, self._control_rows].ravel()
        forcing, tips = np.tile(numbers.gradient(columns), cases), np.tile(q, cases)
        pattern = [
            *(state, (y, y), (adjoint[0] + 1, adjoint[1] + 1), (y + 1, y + 1), (hessian[0] + 1, hessian[1])),
            *((q, q), (forced, forcing), (tips, y + 1)),
            *([(forced + 1, forcing), (tips, y)] if has_mixed else []),
        ]
        self.matrix = PETSc.Mat().create(grid.comm)
        self.matrix.setSizes([((2 * cases + 1) * self.nodes, None)] * 2)
        self.matrix.setType("aij")
        self.matrix.setPreallocationCOO(*(np.concatenate(side) for side in zip(*pattern, strict=True)))

    def update(self, terms: NodalTerms) -> None:
        """Take in these, and the couplings' present values."""
        control, reaction = _values(self.couplings.control), terms.reaction.ravel()
        values = [_values(self.grid.stiffness), reaction, _values(self.grid.adjoint_stiffness), reaction]
        values += [-_values(self.couplings.hessian), np.ones(self.nodes)]
        for factors in (terms.gain, terms.mixed)[: 1 + self._has_mixed]:
            values += [(factors[:, self._control_rows] * control).ravel(), -factors.ravel()]
        self.matrix.setValuesCOO(np.concatenate(values))
        self.terms, self.pivot = terms, self.stiffness_diagonal + reaction
        self.control, self.hessian = map(sparse.diagonal, self.couplings)

    def sweep(self, load: Array, solution: Array, sweeps: int) -> None:
        """From 0."""
        solution[:] = 0
        nodal = self.pivot, self.hessian, self.terms.gain, self.terms.mixed, self.control, self.frozen
        sizes = map(Integer, (self.nodes, self._cases, sweeps))
        call(self._library.sweep, self.matrix, *sizes, *map(np.ascontiguousarray, nodal), load, solution)

    def by_case(self, values: Array) -> Array:
        return values.reshape(self._cases, self.nodes)

    def prolongation(self) -> PETSc.Mat:
        """Of all its unknowns, to the next finer grid."""
        stacked, single, comm = self.grid.prolongation, self.grid.of_one_case, self.grid.comm
        numbers = _Numbering(single.getOwnershipRangesColumn(), self._cases)
        (rows, columns), (tip_rows, tip_columns) = _entries(stacked), _entries(single)
        rows, columns, pairs = 2 * (rows - stacked.owner_range[0]), numbers.state(columns), 2 * stacked.local_size[0]
        places = (
            np.r_[rows, rows + 1, pairs + tip_rows - single.owner_range[0]],
            np.r_[columns, columns + 1, numbers.gradient(tip_columns)],
        )
        shape = pairs + single.local_size[0], self.matrix.size[1]
        entries = coo_array((np.r_[np.tile(_values(stacked), 2), _values(single)], places), shape=shape)
        return sparse.from_rows(entries.tocsr(), self.matrix.local_size[1], comm)

    def destroy(self) -> None:
        for matrix in (self.matrix, *self.couplings):
            matrix.destroy()
