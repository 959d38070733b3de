"""The connected parts of a mesh that no boundary condition holds to any level."""

import numpy as np
from firedrake.petsc import PETSc
from scipy.sparse.csgraph import connected_components

from fdal.runtime import sparse
from fdal.runtime.parallel import Array, Comm, anywhere

_ZERO_ROW_SUM = 1e-12  # A row of K sums to 0 if the sum is below this share of its diagonal entry.


def floating_bodies(stiffness: PETSc.Mat, comm: Comm) -> list[Array]:
    """A mask of this rank's nodes for each connected part on which K annihilates a constant."""
    diagonal = sparse.diagonal(stiffness)
    held = np.abs(sparse.multiply(stiffness, np.ones(len(diagonal)))) > _ZERO_ROW_SUM * diagonal
    start, end = stiffness.getOwnershipRange()
    rows = sparse.own_rows(stiffness)
    count, parts = connected_components(rows[:, start:end], directed=False)

    # Each part takes the least label among its nodes and their neighbours on other ranks, until none changes.
    labels = np.where(held, -1.0, np.arange(start, end))
    foreign = np.flatnonzero((rows.indices < start) | (rows.indices >= end))
    touching = parts[np.searchsorted(rows.indptr, foreign, side="right") - 1]
    changed = True
    while changed:
        least = np.full(count, np.inf)
        np.minimum.at(least, parts, labels)
        np.minimum.at(least, touching, sparse.at_columns(labels, rows.indices[foreign], comm))
        changed, labels = anywhere(comm, least[parts] != labels), least[parts]
    return [labels == label for label in sorted(set(comm.allreduce(np.unique(labels[labels >= 0]).tolist())))]
