"""From the signed estimate of J's error to a figure that can be trusted where errors of opposite sign cancel.

The estimate's own error is a share of the gross error, however little of that remains. Each mesh estimates the exact J,
and how far two meshes disagree on it shows that share.
"""

import math
from collections.abc import Mapping, Sequence
from itertools import pairwise
from typing import Any

_SAFETY = 1.25  # On the signed estimate.
# Factors on the disagreement of the last pair of meshes, which err alike, and of the pair before it, since
# one pair may agree by chance.
_CHECKS = (2, 1)
_UNCHECKED_SHARE, _LEAST_SHARE, _MOST_SHARE = 0.1, 0.015, 2
_SOLVER_NOISE = 0.1  # Of `tol`: the relative error in J that the solver alone may leave.


def error_bound(levels: Sequence[Mapping[str, Any]], tol: float) -> tuple[float, bool]:
    """For the last of these records, and whether enough earlier meshes have checked it."""
    last, known = levels[-1], [level for level in levels if _is_estimated(level)]
    if not _is_estimated(last):
        return math.inf, False
    pairs = list(pairwise(known))[::-1]
    shares = [factor * _disagreement(*pair) for factor, pair in zip(_CHECKS, pairs, strict=False)]
    is_checked = len(shares) == len(_CHECKS)
    share = min(max([*shares, _LEAST_SHARE if is_checked else _UNCHECKED_SHARE]), _MOST_SHARE)
    noise = _SOLVER_NOISE * tol * abs(last["objective"])
    return _SAFETY * abs(last["signed_error"]) + share * last["gross_error"] + noise, is_checked


def _is_estimated(level: Mapping[str, Any]) -> bool:
    return all(level.get(key) is not None and math.isfinite(level[key]) for key in ("signed_error", "gross_error"))


def _disagreement(coarse: Mapping[str, Any], fine: Mapping[str, Any]) -> float:
    first, second = (level["objective"] + level["signed_error"] for level in (coarse, fine))
    return abs(first - second) / coarse["gross_error"] if coarse["gross_error"] else math.inf
