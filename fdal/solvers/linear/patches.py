"""Exact solves on the nodes where relaxing one node at a time would diverge.

Write the Newton matrix as [L, C; −H, Lᵀ]. Where the state is held at a bound H is huge, and where the control is free C
is. If a node has both, its 2×2 block balances them. If not, a sweep turns an error in y into one H/L times as large in
p, which a free control nearby turns into one C/L times as large again in y. The patch is where the product of these
two gains, each fading with distance, exceeds a limit. It is a thin layer between the two active sets. A
flow carries the gains without fading, y's downstream and p's upstream, so there it is the stream between the two.

See test_it_is_the_patches_that_keep_multigrid_going and test_heuristic[patches-along-the-flow].
"""

from typing import NamedTuple

import numpy as np
from firedrake.petsc import PETSc

from fdal.meshes.capacity import factors_fit
from fdal.runtime import sparse
from fdal.runtime.parallel import Array, anywhere, maxima, totals
from fdal.solvers.linear.exact import PartlyExact
from fdal.solvers.linear.flow import carried, upstream_shares
from fdal.solvers.linear.forecast import work_of_factors
from fdal.solvers.linear.matrices import GalerkinMatrix, NodalMatrix

_MOST_RINGS = 30
_THICKNESS = 5  # The LU factors of a layer in 3D are about those of a 2D mesh with this many times its nodes.


class PatchSize(NamedTuple):
    """What decides the size of the patches, and how many iterations a solve may take before the next size is tried."""

    limit: float  # Of the product of the two gains. A node whose own block balances them has exactly 1.
    fading: float  # From a node to its neighbour, a gain falls to this times the node's share in the neighbour's row.
    iterations: int


# Patches in 3D are expensive and often not needed, so there they start small. That saves time, and no steps:
# examples/hot-plate.toml at --refine 3 takes over three times as long without the first size.
PATCH_SIZES = {
    2: [PatchSize(1.001, 0.5, 40), PatchSize(1.001, 1, 100)],
    3: [PatchSize(1e3, 0.25, 25), PatchSize(1.001, 0.25, 40), PatchSize(1.001, 0.5, 60), PatchSize(1.001, 1, 100)],
}


class PatchSmoother:
    """One grid's smoother: its usual sweeps outside the patch, and then an exact solve on the patch and its rim."""

    def __init__(self, coupled: NodalMatrix | GalerkinMatrix, ksp: PETSc.KSP) -> None:
        self._coupled, self._comm = coupled, coupled.matrix.comm.tompi4py()
        rows = sparse.own_rows(coupled.grid.stiffness)
        rows.data = np.abs(rows.data) / np.repeat(coupled.stiffness_diagonal, np.diff(rows.indptr))
        self._neighbours = sparse.from_rows(rows, rows.shape[0], self._comm)  # Each one's share in a node's row of K.
        self._neighbours.setDiagonal(sparse.as_vec(np.zeros(rows.shape[0]), self._comm))

        both = coupled.grid.stiffness, coupled.grid.adjoint_stiffness
        self._flows = [] if both[0] is both[1] else [upstream_shares(*both[::-1]), upstream_shares(*both)]

        self._exact = PartlyExact(coupled.matrix, ksp)
        self.work = self.work_of_solve = 0.0

    def update(self, patch_size: PatchSize) -> None:
        """Choose the patch for the Newton matrix as it now is, and factorise it with its rim and any slivers."""
        self._exact.release()
        self.work = self.work_of_solve = 0.0
        patch, slivers = self._unstable(patch_size), self._coupled.grid.slivers
        if (size := totals(self._comm, patch)[0]) and factors_fit(self._comm, 2, int(_THICKNESS * size)):
            self._leave_out(patch)
            with_rim = patch | (sparse.multiply(self._neighbours, patch.astype(float)) > 0)
            self._factorise(with_rim if slivers is None else with_rim | slivers)
        else:
            self._leave_out(None)
            if slivers is not None and anywhere(self._comm, slivers):
                self._factorise(slivers)

    def _leave_out(self, patch: Array | None) -> None:
        """Of the sweeps."""
        self._exact.sweeps.setOperators(self._coupled.matrix if patch is None else self._coupled.without(patch))

    def _gains(self) -> list[Array]:
        """From y to p, and from p to y."""
        reaction, control, hessian = self._coupled.blocks
        pivot = np.maximum(self._coupled.stiffness_diagonal + np.abs(reaction), np.sqrt(control * np.abs(hessian)))
        return [np.abs(hessian) / pivot, control / pivot]

    def _strongest(self, largest: list[float]) -> float:
        """The most feedback that the largest gains could make."""
        return largest[0] * largest[1]

    def _beyond(self, products: Array, limit: float) -> Array:
        return products > limit

    def _rows_of(self, patch: Array) -> tuple[Array, PETSc.Mat]:
        """The patch's unknowns on this rank, and their rows."""
        return np.flatnonzero(np.repeat(patch, 2)), self._coupled.rows(np.flatnonzero(patch))

    def _unstable(self, patch_size: PatchSize) -> Array:
        (limit, fading, _), gains = patch_size, self._gains()
        largest = maxima(self._comm, *gains)
        strongest = self._strongest(largest)
        if self._flows and strongest > limit:
            gains = [carried(gains[k], self._flows[k], limit / largest[1 - k]) for k in (0, 1)]
        for _ in range(_MOST_RINGS):
            if (strongest := strongest * fading / 2) < limit:  # No share exceeds a half, but on the boundary.
                break
            gains = [np.maximum(gain, fading * sparse.multiply(self._neighbours, gain)) for gain in gains]
        return self._beyond(gains[0] * gains[1], limit)

    def _factorise(self, patch: Array) -> None:
        factors = self._exact.solve_for(*self._rows_of(patch))
        self.work, self.work_of_solve = work_of_factors(factors)

    def close(self) -> None:
        self._exact.close()
        for held in filter(None, (self._neighbours, *self._flows)):
            held.destroy()
