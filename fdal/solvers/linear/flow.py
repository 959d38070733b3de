"""Multigrid for advection: upwind coarse grids, and the direction of the flow, both from the skew part of K."""

import numpy as np
from firedrake.petsc import PETSc
from scipy.sparse import csr_array, diags_array

from fdal.runtime import sparse
from fdal.runtime.parallel import Array, anywhere, totals

_FAST = 0.4  # The flow's part of a row of K, over its diagonal entry, at a cell Péclet number of about 1.
_MANY = 0.05  # The share of the nodes that must have such a flow for the smoother to change.
_GROWTH = 2  # A value that grows by less in one step along the flow has settled.


def upwind(matrix: PETSc.Mat) -> PETSc.Mat:
    """With the least diffusion on each edge that keeps the skew part from making an entry positive.

    A Galerkin product doubles the cell Péclet number, and sweeps diverge on a matrix that is not upwind enough.
    See test_heuristic[upwind-coarse-grids].
    """
    transpose = matrix.transpose(PETSc.Mat())
    added, own, opposite = sparse.on_one_pattern(matrix, transpose)
    transpose.destroy()
    added.data = np.maximum(np.abs(own - opposite) + np.minimum(own + opposite, 0), 0) / 2
    start, end = matrix.getOwnershipRange()
    rows = sparse.own_rows(matrix) - added + diags_array(added.sum(axis=1), offsets=start, shape=added.shape)
    return sparse.from_rows(csr_array(rows), end - start, matrix.comm.tompi4py())


def upstream_shares(matrix: PETSc.Mat, transpose: PETSc.Mat) -> PETSc.Mat:
    """For each node, the share of its value that the flow brings from each neighbour. A fast one brings it all."""
    rows = (sparse.own_rows(transpose) - sparse.own_rows(matrix)).maximum(0)
    rows.eliminate_zeros()
    rows.data /= np.repeat(np.maximum(_FAST * sparse.diagonal(matrix), rows.sum(axis=1)), np.diff(rows.indptr))
    return sparse.from_rows(rows, rows.shape[0], matrix.comm.tompi4py())


def is_fast(matrix: PETSc.Mat, transpose: PETSc.Mat, walls: Array) -> bool:
    """Whether the flow outweighs diffusion at more than a few nodes. The rows of the `walls` only look like a flow."""
    if transpose is matrix:
        return False
    shares = upstream_shares(matrix, transpose)
    upstream = np.ones(matrix.getLocalSize()[0])
    upstream[walls] = 0
    brought = sparse.multiply(shares, upstream)
    shares.destroy()
    fast, nodes = totals(matrix.comm.tompi4py(), np.isclose(brought, 1), len(brought))
    return fast > _MANY * nodes


def carried(values: Array, shares: PETSc.Mat, least: float) -> Array:
    """The values, raised to what the flow brings from upstream, as far as that exceeds `least`."""
    while True:
        earlier, values = values, np.maximum(values, sparse.multiply(shares, values))
        if not anywhere(shares.comm.tompi4py(), values > np.maximum(_GROWTH * earlier, least)):
            return values
