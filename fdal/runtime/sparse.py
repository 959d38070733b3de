"""Distributed sparse matrices, built from and applied to each rank's own rows as NumPy arrays."""

from collections.abc import Iterator, Sequence
from contextlib import contextmanager

import numpy as np
from firedrake.petsc import PETSc
from scipy.sparse import csr_array, vstack

from fdal.runtime.native import call, petsc
from fdal.runtime.parallel import Array, Comm, anywhere, chunks

_VECTORS = "fdal vectors"
_NEGLIGIBLE_ENTRY = 1e-14  # Of the largest in its row: the round-off of a sum of a few dozen products.


def as_vec(values: Array, comm: Comm) -> PETSc.Vec:
    """A vector on the memory of a contiguous array."""
    return PETSc.Vec().createWithArray(values.reshape(-1), size=(values.size, None), comm=comm)


def multiply(matrix: PETSc.Mat, values: Array, transpose: bool = False) -> Array:
    result = np.empty(matrix.getLocalSize()[transpose])
    with placed(matrix, *(values, result)[:: -1 if transpose else 1]) as (right, left):
        if transpose:
            matrix.multTranspose(left, right)
        else:
            matrix.mult(right, left)
    return result


def multiply_columns(matrix: PETSc.Mat, columns: Array) -> Array:
    return np.column_stack([multiply(matrix, column) for column in columns.T])


def absolute_product(matrix: PETSc.Mat, values: Array) -> Array:
    """|matrix| |values|."""
    absolute = from_rows(abs(own_rows(matrix)), matrix.getLocalSize()[1], matrix.comm.tompi4py())
    product = multiply(absolute, np.abs(values))
    absolute.destroy()
    return product


@contextmanager
def placed(matrix: PETSc.Mat, right: Array, left: Array) -> Iterator[tuple[PETSc.Vec, PETSc.Vec]]:
    """Vectors on these arrays, for the matrix's two sides. It keeps them, since making one is collective."""
    if (vectors := matrix.getAttr(_VECTORS)) is None:
        matrix.setAttr(_VECTORS, vectors := matrix.createVecs())
        for vector in vectors:
            call(petsc.VecReplaceArray, vector, None)
    arrays = [np.ascontiguousarray(values, dtype=float) for values in (right, left)]
    for vector, values in zip(vectors, arrays, strict=True):
        if values.size != vector.getLocalSize():
            raise ValueError(f"{values.size} values for a vector of {vector.getLocalSize()}")
        call(petsc.VecPlaceArray, vector, values)
    try:
        yield vectors
    finally:
        for vector in vectors:
            call(petsc.VecResetArray, vector)


def submatrix(matrix: PETSc.Mat, rows: Array, columns: Array) -> PETSc.Mat:
    """Each rank names the rows and the columns that it is to own, by their global numbers."""
    sets = [PETSc.IS().createGeneral(indices.astype(PETSc.IntType), matrix.comm) for indices in (rows, columns)]
    result = matrix.createSubMatrix(*sets)
    for indices in sets:
        indices.destroy()
    return result


def at_columns(values: Array, columns: Array, comm: Comm) -> Array:
    """The entries with these global numbers of a vector of which each rank has its own `values`."""
    vector = as_vec(values, comm)
    start, end = vector.getOwnershipRange()
    foreign = (columns < start) | (columns >= end)
    wanted = PETSc.IS().createGeneral(columns[foreign].astype(PETSc.IntType), PETSc.COMM_SELF)
    received = PETSc.Vec().createSeq(wanted.getSize(), comm=PETSc.COMM_SELF)
    scatter = PETSc.Scatter().create(vector, wanted, received, None)
    scatter.scatter(vector, received)
    result = np.empty(len(columns))
    result[foreign], result[~foreign] = received.array_r, values[columns[~foreign] - start]
    for held in (scatter, received, wanted, vector):
        held.destroy()
    return result


def diagonal(matrix: PETSc.Mat) -> Array:
    vector = matrix.getDiagonal()
    result = vector.array_r.copy()
    vector.destroy()
    return result


def own_rows(matrix: PETSc.Mat) -> csr_array:
    """This rank's rows, with global column numbers."""
    starts, columns, values = matrix.getValuesCSR()
    return csr_array((values, columns, starts), shape=(len(starts) - 1, matrix.getSize()[1]))


def from_rows(rows: csr_array, own_columns: int, comm: Comm) -> PETSc.Mat:
    """The inverse of `own_rows`."""
    csr = rows.indptr.astype(PETSc.IntType, copy=False), rows.indices.astype(PETSc.IntType, copy=False), rows.data
    return PETSc.Mat().createAIJ(((rows.shape[0], None), (own_columns, None)), csr=csr, comm=comm)


def moved(matrix: PETSc.Mat, comm: Comm) -> PETSc.Mat:
    """A copy on a communicator of the ranks that have all its rows and columns."""
    return from_rows(own_rows(matrix), matrix.getLocalSize()[1], comm)


def averaging_matrix(columns: Array, own_columns: int, comm: Comm) -> PETSc.Mat:
    """The matrix whose i-th row takes the mean of the entries `columns[i]`."""
    width = columns.shape[1]
    csr = np.full(columns.size, 1 / width), columns.ravel(), np.arange(0, columns.size + 1, width)
    rows = csr_array(csr, shape=(len(columns), comm.allreduce(own_columns)))
    rows.sum_duplicates()
    return from_rows(rows, own_columns, comm)


def without_zeros(matrix: PETSc.Mat) -> PETSc.Mat:
    """A copy without the entries that are zero up to round-off, beside the largest of their row.

    Right angles make two of the seven entries in a row of a structured mesh zero in 2D, and eight of 15 in 3D.
    """
    rows = own_rows(matrix)
    for chunk in chunks(rows.shape[0]):
        starts = rows.indptr[chunk.start : chunk.stop + 1]
        starts = starts[np.diff(starts, prepend=-1) > 0]  # Of the rows that are not empty, and their end.
        values = rows.data[starts[0] : starts[-1]]
        size = np.abs(values)
        largest = np.maximum.reduceat(size, starts[:-1] - starts[0])
        values[size <= _NEGLIGIBLE_ENTRY * np.repeat(largest, np.diff(starts))] = 0
    rows.eliminate_zeros()
    return from_rows(rows, matrix.getLocalSize()[1], matrix.comm.tompi4py())


def on_one_pattern(first: PETSc.Mat, second: PETSc.Mat) -> tuple[csr_array, Array, Array]:
    """This rank's rows with every entry that either matrix has, and the values of each on them."""
    both = own_rows(first) + 1j * own_rows(second)
    return csr_array((both.data.real, both.indices, both.indptr), shape=both.shape), both.data.real, both.data.imag


def decoupled(matrix: PETSc.Mat, nodes: Array, new_diagonal: Array) -> PETSc.Mat:
    """A copy with this diagonal, in which the rows and columns marked in `nodes` hold nothing else."""
    result, kept = matrix.copy(), as_vec(np.where(nodes, 0.0, 1.0), matrix.comm)
    result.diagonalScale(kept, kept)
    result.setOption(PETSc.Mat.Option.NEW_NONZERO_ALLOCATION_ERR, False)
    result.setDiagonal(as_vec(new_diagonal, matrix.comm))
    return without_zeros(result) if anywhere(matrix.comm.tompi4py(), nodes) else result


def identity(own: int, comm: Comm) -> PETSc.Mat:
    start = comm.exscan(own) or 0
    csr = np.ones(own), np.arange(start, start + own), np.arange(own + 1)
    return from_rows(csr_array(csr, shape=(own, comm.allreduce(own))), own, comm)


def block_diagonal(matrices: Sequence[PETSc.Mat]) -> PETSc.Mat:
    """Each rank has its rows of the first matrix, then those of the second, and so on. The columns go alike."""
    ranges = np.array([matrix.getOwnershipRangesColumn() for matrix in matrices], dtype=np.int64)
    widths = np.diff(ranges)
    shifts = ranges.sum(axis=0)[:-1] + np.cumsum(widths, axis=0) - widths - ranges[:, :-1]
    blocks = []
    for matrix, starts, shift in zip(matrices, ranges, shifts, strict=True):
        rows = own_rows(matrix)
        columns = rows.indices + shift[np.searchsorted(starts, rows.indices, side="right") - 1]
        blocks.append(csr_array((rows.data, columns, rows.indptr), shape=(rows.shape[0], ranges[:, -1].sum())))
    comm = matrices[0].comm.tompi4py()
    return from_rows(vstack(blocks, format="csr"), int(widths[:, comm.rank].sum()), comm)


def multiply_each(matrix: PETSc.Mat, values: Array, count: int) -> Array:
    """For `count` vectors, one after the other."""
    return np.concatenate([multiply(matrix, own) for own in np.split(values, count)])


def with_diagonal_rows(matrix: PETSc.Mat, nodes: Array) -> PETSc.Mat:
    """A copy in which the rows marked in `nodes` hold only their diagonal entry."""
    result = matrix.copy()
    result.diagonalScale(as_vec(np.where(nodes, 0.0, 1.0), matrix.comm))
    result.setDiagonal(as_vec(diagonal(matrix), matrix.comm))
    return without_zeros(result)
