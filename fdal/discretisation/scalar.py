"""Solves with Lᵀ = Kᵀ + reaction alone: roughly for the scales, and to round-off at every node for the proofs that a
problem has no solution.
"""

from __future__ import annotations

from typing import TYPE_CHECKING

import numpy as np
from firedrake.petsc import PETSc
from petsctools import OptionsManager

from fdal.runtime import sparse
from fdal.runtime.parallel import Array, anywhere

if TYPE_CHECKING:
    from fdal.discretisation.system import System

_MOST_REFINEMENTS = 10
_REFINEMENT_ACCURACY = 1e-8
_ITERATIVE = {"ksp_type": "fgmres", "ksp_max_it": 200, "pc_type": "gamg", "pc_gamg_threshold": 0.02}
_DIRECT = {"ksp_type": "preonly", "pc_type": "lu", "pc_factor_mat_solver_type": "mumps"}


def sizes_of_terms(matrix: PETSc.Mat, values: Array) -> Array:
    """|matrix| |values|."""
    rows = abs(sparse.own_rows(matrix))
    absolute = sparse.from_rows(rows, matrix.getLocalSize()[1], matrix.comm.tompi4py())
    sizes = sparse.multiply(absolute, np.abs(values))
    absolute.destroy()
    return sizes


class ScalarSolver:
    """Solves (Kᵀ + reaction) q = load off the `pinned` nodes. Use it in a `with` block."""

    def __init__(self, system: System, reaction: Array, pinned: Array) -> None:
        self._pinned = pinned
        self._matrix = system.adjoint_stiffness.copy()
        self._matrix.setDiagonal(sparse.as_vec(system.stiffness_diagonal + reaction, system.comm))
        self._options = OptionsManager(_DIRECT if system.is_small else _ITERATIVE, "certificate_")
        self._free = sparse.decoupled(self._matrix, pinned, sparse.diagonal(self._matrix))
        self._ksp = PETSc.KSP().create(system.comm)
        self._ksp.setOperators(self._free)
        self._options.set_from_options(self._ksp)

    def __enter__(self) -> ScalarSolver:
        return self

    def __exit__(self, *_: object) -> None:
        for held in (self._ksp, self._free, self._matrix):
            held.destroy()

    def approximate(self, load: Array, rtol: float) -> Array:
        """One solve, for a load that is 0 on the pinned nodes. Its result is not checked."""
        comm, q = self._matrix.comm.tompi4py(), np.zeros(len(load))
        self._ksp.setTolerances(rtol=rtol)
        with self._options.inserted_options():
            self._ksp.solve(sparse.as_vec(load, comm), sparse.as_vec(q, comm))
        return q

    @np.errstate(all="ignore")
    def solve(self, load: Array, pinned_values: Array, tolerance: float) -> Array:
        """Refines q until each residual is within `tolerance` of its own row's terms, if it can."""
        comm = self._matrix.comm.tompi4py()
        q = np.where(self._pinned, pinned_values, 0.0)
        for _ in range(_MOST_REFINEMENTS):
            residual = np.where(self._pinned, 0, load - sparse.multiply(self._matrix, q))
            # The round-off of the large entries would hide the errors of the small ones.
            residual[np.abs(residual) <= tolerance * sizes_of_terms(self._matrix, q)] = 0
            if not anywhere(comm, residual):
                break
            step = self.approximate(residual, _REFINEMENT_ACCURACY)
            if anywhere(comm, ~np.isfinite(step)):
                break
            q += step * ~self._pinned
        return q
