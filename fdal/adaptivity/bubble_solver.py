"""Solves with the P2 matrix, for loads that P1 functions do not feel.

The bubbles of neighbouring edges mostly act on each other only nearby, and then a few iterations do on any mesh. Where
flat cells lock the P1 state, they act far while the residual is small. So a solve stops by its energy.
"""

import numpy as np
from firedrake.petsc import PETSc

from fdal.meshes.capacity import factors_fit
from fdal.meshes.hierarchy import Level
from fdal.runtime import sparse
from fdal.runtime.parallel import Array

_GAIN = 0.01  # A solve ends when the second half of its iterations has added no more than this share of its energy.
_LEAST_ITERATIONS, _MOST_ITERATIONS = 4, 600
_EXACT = 1e-8


class BubbleSolver:
    """It takes over the matrix. If the iterations fail it factorises, where the factors fit."""

    def __init__(self, matrix: PETSc.Mat, symmetric: bool, level: Level) -> None:
        self._matrix, self._symmetric, self._level = matrix, symmetric, level
        self._ksp = PETSc.KSP().create(level.comm)
        self._ksp.setOperators(matrix)
        self._ksp.setType("cg" if symmetric else "bcgs")
        self._ksp.getPC().setType("sor")
        self._ksp.setTolerances(max_it=_MOST_ITERATIONS)

    @property
    def converged(self) -> bool:
        return bool(self._ksp.getConvergedReason() > 0)

    def solve(self, load: Array, transposed: bool) -> Array:
        """A transposed solve must come last."""
        if transposed and not self._symmetric:
            self._matrix.transpose()
        solution = np.zeros(len(load))
        with sparse.placed(self._matrix, solution, load) as (unknown, given):
            self._ksp.setConvergenceTest(_EnergyTest(unknown, given))
            self._ksp.solve(given, unknown)
            dimension, size = self._level.mesh.topological_dimension, self._matrix.getSize()[0]
            if not self.converged and factors_fit(self._level.comm, dimension, size):
                self._ksp.setType("preonly")
                self._ksp.getPC().setType("lu")
                self._ksp.getPC().setFactorSolverType("mumps")
                self._ksp.solve(given, unknown)
        return solution

    def destroy(self) -> None:
        self._ksp.destroy()
        self._matrix.destroy()


class _EnergyTest:
    def __init__(self, solution: PETSc.Vec, load: PETSc.Vec) -> None:
        self._solution, self._load = solution, load
        self._energies: list[float] = []
        self._first_norm = 0.0

    def __call__(self, ksp: PETSc.KSP, iteration: int, norm: float) -> bool:
        self._energies.append(self._solution.dot(self._load))
        self._first_norm = self._first_norm or norm
        has_settled = np.ptp(self._energies[iteration // 2 :]) <= _GAIN * abs(self._energies[-1])
        return bool(norm <= _EXACT * self._first_norm or (iteration >= _LEAST_ITERATIONS and has_settled))
