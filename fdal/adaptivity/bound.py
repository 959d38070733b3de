"""From the signed estimates of J's error on successive meshes to the figure that is reported, and the doubts about it.

The estimate's own error is a share of the gross error, however little of that remains. Each mesh estimates the exact J,
and how far two meshes disagree on it shows that share. At a singular point the bubbles miss most of the error on every
mesh alike, so that part is extrapolated from the changes of J itself. docs/method.md has the formulas.
"""

import math
from collections.abc import Mapping, Sequence
from itertools import pairwise
from typing import Any, NamedTuple

from fdal.runtime.text import format_point

Record = Mapping[str, Any]  # An entry of the summary's `levels`.

_SAFETY = 1.25  # On the signed estimate, and on an extrapolation.
# Factors on the disagreement of the last pair of meshes, which err alike, and of the pair before it, since
# one pair may agree by chance.
_CHECKS = (2, 1)
LEAST_MESHES = len(_CHECKS) + 1
_UNCHECKED_SHARE, _LEAST_SHARE, _MOST_SHARE = 0.1, 0.015, 2
_SOLVER_NOISE = 0.1  # Of `tol`: the relative error in J that the solver alone may leave.
_FALLEN = 0.9  # An error shows its rate once it has fallen to this share. Smaller changes come from the cells' shapes.
_MOSTLY = 0.5  # If singular points have more than this share of the error, the user is told of the extrapolation.


class ErrorBound(NamedTuple):
    """`regular` is what the figure would be with no singular point, and `singular` the part that arises at those."""

    error: float
    regular: float
    singular: float
    is_confirmed: bool  # Whether the earlier meshes bear it out.
    doubt: str | None


def estimated(levels: Sequence[Record]) -> list[Record]:
    keys = "signed_error", "gross_error"
    return [level for level in levels if all(level.get(key) is not None and math.isfinite(level[key]) for key in keys)]


def error_bound(levels: Sequence[Record], tol: float, negligible: float) -> ErrorBound:
    """For the last of these records. An error that is `negligible` raises no doubt."""
    last, known = levels[-1], estimated(levels)
    if not estimated([last]):
        return ErrorBound(math.inf, math.inf, 0, False, "its residuals were not finite, or its linear solve failed")
    pairs = list(pairwise(known))[::-1]
    shares = [factor * _disagreement(*pair) for factor, pair in zip(_CHECKS, pairs, strict=False)]
    share = min(max([*shares, _LEAST_SHARE if len(known) >= LEAST_MESHES else _UNCHECKED_SHARE]), _MOST_SHARE)
    noise = _SOLVER_NOISE * tol * abs(last["objective"])
    regular = _SAFETY * abs(last["signed_error"]) + share * last["gross_error"] + noise

    weight, remainder, near = last["singular_share"], _remainder(known), f"near {format_point(last['peak_at'])}"
    singular = _SAFETY * weight * (remainder or 0)
    error, noise = max(regular, singular + (1 - weight) * regular), max(noise, negligible)
    if len(known) < LEAST_MESHES:
        count = "one mesh is" if len(known) == 1 else f"{len(known)} meshes are"
        doubt = f"{count} too few to check it, and it may be many times too low; allow nodes for {LEAST_MESHES} meshes"
    elif shares[0] > _MOST_SHARE and _drift(*pairs[0]) > max(singular, noise):
        doubt = (
            "the last two meshes disagree on J by more than their estimates explain, so they do not resolve the data"
        )
    elif remainder is None and weight * last["gross_error"] > noise:
        doubt = f"the error {near} has not fallen from mesh to mesh, so the solution may be singular there"
    elif weight > _MOSTLY and error > max(regular, noise):
        doubt = (
            f"most of the error arises at a singularity {near}, as where materials meet at a point. It falls slowly "
            "there, and is extrapolated from the changes of J"
        )
        return ErrorBound(error, regular, singular, True, doubt)
    else:
        doubt = None
    return ErrorBound(error, regular, singular, doubt is None, doubt)


def _drift(coarse: Record, fine: Record) -> float:
    """By how much two meshes disagree on the exact J."""
    first, second = (level["objective"] + level["signed_error"] for level in (coarse, fine))
    return abs(first - second)


def _disagreement(coarse: Record, fine: Record) -> float:
    return _drift(coarse, fine) / coarse["gross_error"] if coarse["gross_error"] else math.inf


def _remainder(known: Sequence[Record]) -> float | None:
    """The change of J that is still to come, if all of it is from a singular point. None if no rate was observed.

    Where y goes with r^γ, the error e and the bubbles' peak both go with h^2γ. As γ tends to 0, e tends to 1/|log h|
    and the peak to e². So if the peak has fallen by q, e has fallen by √q or more, and e ≤ |ΔJ| √q/(1 − √q).
    Along a singular edge the peak also falls as the nodes multiply, and there the gross error shows q.
    """
    *earlier, last = known
    for coarse in earlier[::-1]:
        falls = [last[key] / coarse[key] for key in ("peak_error", "gross_error") if coarse.get(key)]
        if (fall := max(falls, default=1)) < _FALLEN:
            rate = math.sqrt(fall)
            # The drift is the larger where a smooth error of the other sign hides some of the change.
            return max(abs(last["objective"] - coarse["objective"]), _drift(coarse, last)) * rate / (1 - rate)
    return None
