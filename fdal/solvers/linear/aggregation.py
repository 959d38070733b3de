"""Algebraic coarsening of K, by smoothed aggregation along its strong connections.

PETSc's GAMG forms the aggregates. Its own threshold is relative to the diagonal, which no one value suits for both a
cube and a sliver, and it smooths across weak connections. So the filter and the smoothing are done here.
"""

import numpy as np
from firedrake.petsc import PETSc
from petsctools import OptionsManager
from scipy.sparse import csr_array

from fdal.runtime import sparse
from fdal.runtime.parallel import Array, Comm, totals

_STRONG = 0.25  # A connection's share of the strongest at its node.
_DAMPING = 2 / 3  # Of the Jacobi step that smooths the interpolation.
# With more strong connections a node, aggregates reach two nodes far. See test_aggregation_keeps_the_grids_sparse.
_CROWDED = 5


def aggregation_prolongation(stiffness: PETSc.Mat, adjoint_stiffness: PETSc.Mat) -> PETSc.Mat | None:
    """The interpolation from a coarser grid, or None if K has no connections. Its weights are not negative."""
    comm = stiffness.comm.tompi4py()
    rows = sparse.own_rows(stiffness)
    if adjoint_stiffness is not stiffness:
        rows = (rows + sparse.own_rows(adjoint_stiffness)) / 2
    count, start = rows.shape[0], stiffness.getOwnershipRange()[0]
    owners = np.repeat(np.arange(count), np.diff(rows.indptr))
    on_diagonal = rows.indices == owners + start
    pulls = np.maximum(-rows.data, 0) * ~on_diagonal
    strongest = np.maximum.reduceat(pulls, rows.indptr[:-1]) if count else np.zeros(0)

    def with_values(values: Array) -> PETSc.Mat:
        part = csr_array((values, rows.indices.copy(), rows.indptr.copy()), shape=rows.shape)
        part.eliminate_zeros()
        return sparse.from_rows(part, count, comm)

    # Aggregates follow the connections that are strong at both ends, so that none straddles a jump in the material.
    theirs = sparse.at_columns(strongest, rows.indices, comm)
    mutual = (pulls > 0) & (pulls >= _STRONG * np.sqrt(strongest[owners] * theirs))
    connections, nodes = totals(comm, mutual, count)
    if not connections:
        return None
    graph = with_values(np.where(on_diagonal, 1.0, -1.0 * mutual))
    aggregates = _aggregates(graph, connections > _CROWDED * nodes, comm)
    if not aggregates:
        return None

    strong = pulls * (pulls >= _STRONG * strongest[owners])
    leak = np.maximum(np.bincount(owners, rows.data, count), 0)  # To a Dirichlet or Robin boundary.
    pivots = np.bincount(owners, strong, count) + leak
    pivots[pivots == 0] = 1
    jacobi = with_values(np.where(on_diagonal, 1 - _DAMPING, _DAMPING * strong / pivots[owners]))
    prolongation = jacobi.matMult(aggregates)
    # A node outside all aggregates takes the whole of its value from its neighbours.
    sums = sparse.multiply(prolongation, np.ones(prolongation.getLocalSize()[1]))
    prolongation.diagonalScale(sparse.as_vec((1 - _DAMPING * leak / pivots) / np.where(sums > 0, sums, 1), comm), None)
    result = prolongation.copy()  # Without the product's hold on its factors.
    for matrix in (graph, aggregates, jacobi, prolongation):
        matrix.destroy()
    return result


def _aggregates(graph: PETSc.Mat, far: bool, comm: Comm) -> PETSc.Mat | None:
    """A matrix with a column for each aggregate, which is 1 on its nodes."""
    parameters = {
        "pc_type": "gamg",
        "pc_gamg_agg_nsmooths": 0,
        "pc_gamg_coarse_eq_limit": 1,
        "pc_gamg_aggressive_coarsening": int(far),
        "pc_gamg_parallel_coarse_grid_solver": True,
        "mg_levels_ksp_type": "preonly",
        "mg_levels_pc_type": "none",
        "mg_coarse_ksp_type": "preonly",
        "mg_coarse_pc_type": "none",
    }
    graph.setOption(PETSc.Mat.Option.SYMMETRIC, True)
    petsc = OptionsManager(parameters, "aggregation_")
    pc = PETSc.PC().create(comm)
    pc.setOperators(graph)
    petsc.set_from_options(pc)
    pc.setGAMGLevels(2)
    with petsc.inserted_options():
        pc.setUp()
    result = None
    if pc.getMGLevels() > 1:
        tentative = pc.getMGInterpolation(1)
        rows = sparse.own_rows(tentative)
        rows.data[:] = 1
        result = sparse.from_rows(rows, tentative.getLocalSize()[1], comm)
    pc.destroy()
    return result
