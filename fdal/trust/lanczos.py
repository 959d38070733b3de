"""A parallel, matrix-free Lanczos method. PETSc has no eigensolver of its own, and SLEPc is not in every Firedrake."""

from collections.abc import Callable

import numpy as np
from scipy.linalg import eigh_tridiagonal

from fdal.parallel import Array, Comm, totals

_MOST_STEPS = 100


class EigenvalueError(Exception):
    pass


def largest_eigenpair(operator: Callable[[Array], Array], start: Array, comm: Comm, rtol: float) -> tuple[float, Array]:
    """Of a symmetric positive semidefinite operator on distributed arrays, to a residual of `rtol` times the value."""
    basis = [start / np.sqrt(totals(comm, start**2)[0])]
    diagonal: list[float] = []
    beside: list[float] = []
    for _ in range(_MOST_STEPS):
        vector = operator(basis[-1])
        diagonal.append(totals(comm, vector @ basis[-1])[0])
        for _ in range(2):
            for weight, other in zip(totals(comm, *(vector @ other for other in basis)), basis, strict=True):
                vector -= weight * other
        norm = float(np.sqrt(totals(comm, vector**2)[0]))
        values, vectors = eigh_tridiagonal(diagonal, beside)
        if norm * abs(vectors[-1, -1]) <= rtol * abs(values[-1]):
            return float(values[-1]), vectors[:, -1] @ np.array(basis)
        beside.append(norm)
        basis.append(vector / norm)
    raise EigenvalueError(f"Lanczos did not converge in {_MOST_STEPS} steps")
