"""The linearised adjoint equation Lᵀq = load by itself, with L = K + diag(reaction) and q given at some nodes.

The scales need it roughly. The proofs that a problem has no solution need it to round-off at every node.
"""

from __future__ import annotations

from typing import TYPE_CHECKING

import numpy as np
from petsctools import OptionsManager

from fdal.runtime import sparse
from fdal.runtime.parallel import Array, anywhere
from fdal.runtime.shifted import ShiftedSolver

if TYPE_CHECKING:
    from fdal.discretisation.system import System

_MOST_REFINEMENTS = 10
_REFINEMENT_RTOL = 1e-8
_ITERATIVE = {"ksp_type": "fgmres", "ksp_max_it": 200, "pc_type": "gamg", "pc_gamg_threshold": 0.02}
_DIRECT = {"ksp_type": "preonly", "pc_type": "lu", "pc_factor_mat_solver_type": "mumps"}


def adjoint_product(system: System, reaction: Array, q: Array) -> tuple[Array, Array]:
    """Lᵀq, and the sum of the sizes of the terms in each of its rows."""
    product = sparse.multiply(system.adjoint_stiffness, q) + reaction * q
    return product, sparse.absolute_product(system.adjoint_stiffness, q) + np.abs(reaction * q)


class PinnedSolver(ShiftedSolver):
    """q is given at the `pinned` nodes. Use it in a `with` block."""

    def __init__(self, system: System, reaction: Array, pinned: Array) -> None:
        self._system, self._reaction, self._pinned = system, reaction, pinned
        decoupled = sparse.decoupled(system.adjoint_stiffness, pinned, system.stiffness_diagonal)
        super().__init__([decoupled], [], OptionsManager(_DIRECT if system.is_small else _ITERATIVE, "certificate_"))
        decoupled.destroy()
        self.shift(reaction)

    def __enter__(self) -> PinnedSolver:
        return self

    def __exit__(self, *_: object) -> None:
        self.destroy()

    @np.errstate(all="ignore")
    def refined(self, load: Array, tolerance: float, pinned_values: Array | float = 0.0) -> Array:
        """By iterative refinement, until each residual is within `tolerance` of its own row's terms, if it can be."""
        comm, q = self._system.comm, np.where(self._pinned, pinned_values, 0.0)
        for _ in range(_MOST_REFINEMENTS):
            product, sizes = adjoint_product(self._system, self._reaction, q)
            residual = np.where(self._pinned, 0, load - product)
            # The round-off of the large entries would hide the errors of the small ones.
            residual[np.abs(residual) <= tolerance * sizes] = 0
            if not anywhere(comm, residual):
                break
            step = self.solve(residual, _REFINEMENT_RTOL)
            if anywhere(comm, ~np.isfinite(step)):
                break
            q += step * ~self._pinned
        return q
