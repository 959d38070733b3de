"""Firedrake's rules on a simplex, for sums in NumPy."""

from functools import cache

import numpy as np
from FIAT import create_quadrature, ufc_simplex

from fdal.runtime.parallel import Array


@cache
def simplex_rule(corners: int, degree: int) -> tuple[Array, Array]:
    """Barycentric coordinates, and weights that add up to 1."""
    rule = create_quadrature(ufc_simplex(corners - 1), degree)
    points, weights = rule.get_points(), rule.get_weights()
    return np.column_stack([1 - points.sum(axis=1), points]), weights / weights.sum()
