"""What a conductivity k(y) adds to K y: Σ K_m ψ_m(y), over the materials.

K has each material at one reference state. K_m is the matrix of the material's factor alone, and ψ_m is the integral
of k_m − k_m(reference), at the nodes. So nothing is assembled in a step, the slope is Σ K_m diag(ψ_m′), and the
Lagrangian's Hessian stays diagonal.
"""

from collections.abc import Sequence

import numpy as np
from firedrake.petsc import PETSc

from fdal.data.diffusion import Material
from fdal.runtime import sparse
from fdal.runtime.parallel import Array, Comm, anywhere, maxima


class Conduction:
    """`stiffness_diagonal` is that of K's transport.

    Only the nodes with `equations` have rows, and only the `unknowns` have columns in the slope.
    """

    def __init__(
        self,
        materials: Sequence[Material],
        matrices: Sequence[PETSc.Mat],
        diagonal: Array,
        equations: Array,
        unknowns: Array,
    ) -> None:
        self.materials, self.matrices, self.stiffness_diagonal = materials, matrices, diagonal
        self.equations, self.unknowns = equations, unknowns
        self._diagonals = [sparse.diagonal(matrix) for matrix in matrices]
        self._comm: Comm = matrices[0].comm.tompi4py()
        self.reference = materials[0].reference

    @np.errstate(all="ignore")
    def __call__(self, y: Array) -> Array:
        """It is NaN where the diffusion is not positive at some node."""
        if anywhere(self._comm, ~(self._diagonal_at(y) > 0)):
            return np.full(len(y), np.nan)
        return self._applied([material.potential(y) for material in self.materials])

    def slope(self, y: Array, dy: Array) -> Array:
        return self._applied([material.change(y) * dy for material in self.materials])

    def adjoint(self, y: Array, p: Array) -> Array:
        """The slope's transpose, applied to p."""
        return self.unknowns * sum(material.change(y) * weights for material, weights in self.weighted(p))

    def curvature(self, y: Array, p: Array) -> Array:
        """The diagonal Hessian of p · self(y)."""
        curvature = sum(material.slope(y) * weights for material, weights in self.weighted(p))
        return np.where(self.unknowns & np.isfinite(curvature), curvature, 0)

    def weighted(self, p: Array) -> list[tuple[Material, Array]]:
        """Each material with K_mᵀp, since p · self(y) = Σ K_mᵀp · ψ_m(y)."""
        weights = (sparse.multiply(matrix, p * self.equations, transpose=True) for matrix in self.matrices)
        return list(zip(self.materials, weights, strict=True))

    def added_to(self, stiffness: PETSc.Mat, y: Array) -> PETSc.Mat:
        """K and the slope at y. The pattern is the same for every y."""
        result, rows = stiffness.copy(), sparse.as_vec(self.equations.astype(float), self._comm)
        for material, matrix in zip(self.materials, self.matrices, strict=True):
            scaled = matrix.copy()
            scaled.diagonalScale(rows, sparse.as_vec(material.change(y) * self.unknowns, self._comm))
            result.axpy(1, scaled, PETSc.Mat.Structure.DIFFERENT)
            scaled.destroy()
        return result

    def distance(self, y: Array, other: Array) -> float:
        """The largest share by which a node's conductance differs between two states."""
        return maxima(self._comm, np.abs(self._diagonal_at(other) / self._diagonal_at(y) - 1))[0]

    def _diagonal_at(self, y: Array) -> Array:
        pairs = zip(self.materials, self._diagonals, strict=True)
        return sum((diagonal * material.change(y) for material, diagonal in pairs), self.stiffness_diagonal)

    def _applied(self, values: list[Array]) -> Array:
        return self.equations * sum(map(sparse.multiply, self.matrices, values))
