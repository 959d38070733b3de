"""Small dense systems, of which every rank holds the whole."""

import numpy as np

from fdal.runtime.parallel import Array

_REDUNDANT = 1e-14  # Added to the unit diagonal, since the matrix is singular if two unknowns have one effect.


@np.errstate(all="ignore")
def scaled_solve(matrix: Array, right_side: Array) -> Array:
    """With the diagonal scaled to 1, since the unknowns differ in their units. It may raise a LinAlgError."""
    diagonal = np.abs(np.diag(matrix))
    scales = 1 / np.sqrt(np.where(diagonal > 0, diagonal, 1))
    scaled = scales[:, None] * matrix * scales + _REDUNDANT * np.eye(len(scales))
    return scales * np.linalg.solve(scaled, scales * right_side)
