"""The nodes of slivers: cells with almost no volume, though none of their edges is short. CAD meshes have a few.

A sliver ties the values at its corners by one very stiff condition. A sweep moves one node at a time, and so can move
none of them, and a single sliver stalls the whole V-cycle. The smoothers therefore solve exactly for such nodes.
See test_heuristic[slivers].
"""

from collections.abc import Sequence

import numpy as np
from firedrake.petsc import PETSc
from petsctools import OptionsManager

from fdal.runtime import sparse
from fdal.runtime.parallel import Array, anywhere
from fdal.runtime.petsc_options import options_in_force
from fdal.runtime.shifted import ShiftedSolver
from fdal.solvers.linear.exact import PartlyExact

# Of a node's diagonal entry: the sum of the positive ones beside it. Acute cells give 0, and a sliver nearly 1.
_OPPOSING = 0.5


def sliver_nodes(stiffness: PETSc.Mat) -> Array:
    """Which of this rank's are."""
    rows = sparse.own_rows(stiffness)
    rows.data.clip(min=0, out=rows.data)
    return rows.sum(axis=1) > (1 + _OPPOSING) * sparse.diagonal(stiffness)


class SliverSolver(ShiftedSolver):
    """Its V-cycle solves exactly for the nodes that `slivers` marks on each grid."""

    def __init__(
        self,
        matrices: Sequence[PETSc.Mat],
        prolongations: Sequence[PETSc.Mat],
        petsc: OptionsManager,
        prefix: str,
        slivers: Sequence[Array],
    ) -> None:
        super().__init__(matrices, prolongations, petsc, prefix)
        self._slivers = slivers
        self._smoothers: list[PartlyExact] = []

    def shift(self, values: Array) -> None:
        super().shift(values)
        if self.ksp.getPC().getType() == "mg":  # The user's options may say otherwise.
            self._factorise()

    def _factorise(self) -> None:
        pc, matrices = self.ksp.getPC(), [grid.matrix for grid in self._grids[:-1]]
        if not self._smoothers:
            with options_in_force(self._petsc, self.ksp):
                pc.setUp()
            self._smoothers = [PartlyExact(own, pc.getMGSmoother(len(matrices) - k)) for k, own in enumerate(matrices)]
        for smoother, matrix, marked in zip(self._smoothers, matrices, self._slivers, strict=False):
            if anywhere(matrix.comm.tompi4py(), marked):
                own, nodes = np.arange(*matrix.getOwnershipRange()), np.flatnonzero(marked)
                smoother.solve_for(nodes, sparse.submatrix(matrix, own[nodes], own))

    def destroy(self) -> None:
        super().destroy()
        while self._smoothers:
            self._smoothers.pop().close()
