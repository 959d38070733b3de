"""A Krylov method that keeps its search space from one right-hand side to the next.

An interior step solves several systems with one matrix, and most iterations of the first go to a few modes that the
V-cycle gets wrong. PETSc's own methods would have to find those modes again for each.
"""

import numpy as np
from firedrake.petsc import PETSc
from scipy.linalg import solve_triangular

from fdal.runtime.parallel import Array

_MOST_DIRECTIONS = 80
_STAGNATION = 0.9  # After a step that leaves this share of the residual, the residual would give no new direction.
_CANCELLED = 1e-3  # If orthogonalising leaves less than this share of a vector, it is done a second time.


class RecyclingGCR:
    """A Python KSP that minimises ‖weights · residual‖ over all the directions that it has tried since `forget`.

    It is the adaptive simpler GMRES of Jiránek and Rozložník, preconditioned from the right.
    """

    def __init__(self) -> None:
        self._directions: list[PETSc.Vec] = []
        self._images: list[PETSc.Vec] = []  # Orthonormal, with weights · A · directions = images · triangle.
        self._triangle = np.zeros((_MOST_DIRECTIONS, _MOST_DIRECTIONS))
        self.weights: Array | float = 1.0

    @property
    def has_directions(self) -> bool:
        return bool(self._directions)

    def forget(self) -> None:
        for vectors in (self._directions, self._images):
            while vectors:
                vectors.pop().destroy()

    def solve(self, ksp: PETSc.KSP, rhs: PETSc.Vec, solution: PETSc.Vec) -> None:
        reasons = PETSc.KSP.ConvergedReason
        residual = rhs.copy()
        residual.array[:] *= self.weights
        goal = ksp.rtol * residual.norm()
        shares = list(self._orthogonalise(residual))
        solution.set(0)
        norm, previous = residual.norm(), np.inf
        for iteration in range(ksp.max_it + 1):
            ksp.monitor(iteration, norm)
            if not norm > goal or iteration == ksp.max_it:
                break
            if len(shares) == _MOST_DIRECTIONS:
                self._add_directions(solution, shares)
                self.forget()
                shares, previous = [], np.inf
            image = self._extend(ksp, self._images[-1] if norm > _STAGNATION * previous else residual)
            shares.append(image.dot(residual))
            residual.axpy(-shares[-1], image)
            norm, previous = residual.norm(), norm
        residual.destroy()
        ksp.setIterationNumber(iteration)
        if not np.isfinite(norm):
            self.forget()
            ksp.setConvergedReason(reasons.DIVERGED_NANORINF)
            return
        self._add_directions(solution, shares)
        ksp.setResidualNorm(norm)
        ksp.setConvergedReason(reasons.CONVERGED_RTOL if norm <= goal else reasons.DIVERGED_MAX_IT)

    def _orthogonalise(self, vector: PETSc.Vec) -> Array:
        """Take out the vector's shares of the images, and return them."""
        if not self._images:
            return np.zeros(0)
        shares = vector.mDot(self._images)
        vector.maxpy(-shares, self._images)
        return shares

    def _extend(self, ksp: PETSc.KSP, aim: PETSc.Vec) -> PETSc.Vec:
        """Add the direction whose image should be `aim`. Returns what is new in that image."""
        direction, image = aim.duplicate(), aim.copy()
        image.array[:] /= self.weights
        ksp.getPC().apply(image, direction)
        ksp.getOperators()[0].mult(direction, image)
        image.array[:] *= self.weights
        shares, norm = self._orthogonalise(image), image.norm()
        if norm < _CANCELLED * np.linalg.norm(shares):
            shares, norm = shares + self._orthogonalise(image), image.norm()
        image.scale(1 / norm if norm > 0 else np.nan)
        self._triangle[: len(shares) + 1, len(shares)] = *shares, norm
        self._directions.append(direction)
        self._images.append(image)
        return image

    def _add_directions(self, solution: PETSc.Vec, shares: list[float]) -> None:
        if shares:
            triangle = self._triangle[: len(shares), : len(shares)]
            solution.maxpy(solve_triangular(triangle, shares), self._directions)
