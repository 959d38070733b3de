"""Cutting simplices into pieces along the zeros of functions.

A plane cuts exactly, however thin the layer that it leaves. A curved surface is followed by halving edges until it is
nearly flat in each piece, which finds its volume to about 1% even if it lies inside one simplex.
"""

from collections.abc import Callable, Sequence
from dataclasses import dataclass
from itertools import combinations

import numpy as np

from fdal.runtime.parallel import Array

# A function in the simplices `parents`, at points with these barycentric coordinates: (n,), (n, m, corners) ↦ (n, m).
Field = Callable[[Array, Array], Array]

ON_THE_ZERO = 1e-6  # A corner this near a zero, as a share of the simplex's size, lies on it.
_FLAT = 0.03  # How far a function may be from linear in a piece, beside its range there.
_BULGE = 2  # Inside a piece it is taken to be at most this many times as far from linear as on the edges.
_MOST_HALVINGS = 60
_MOST_PIECES = {2: 64, 3: 512, 4: 8192}  # Of one simplex, by its corners. Then a curved zero is followed no further.
_TIE_BREAK = 1e-4  # So that round-off does not choose between two edges that are alike.


@dataclass(frozen=True)
class Pieces:
    """Each piece's simplex, its corners in that one's barycentric coordinates, and its share of that one's volume."""

    parents: Array
    corners: Array
    shares: Array

    def __getitem__(self, rows: Array) -> "Pieces":
        return Pieces(self.parents[rows], self.corners[rows], self.shares[rows])

    @property
    def centres(self) -> Array:
        return self.corners.mean(axis=1)

    @property
    def edges(self) -> Array:
        return np.array(list(combinations(range(self.corners.shape[1]), 2)))

    def divided(self, ends: Array, along: Array) -> "Pieces":
        """Each piece in two, at the point that is `along` the way between its two corners `ends`."""
        rows, (first, second) = np.arange(len(along)), ends.T
        point = self.corners[rows, first] + along[:, None] * (self.corners[rows, second] - self.corners[rows, first])
        near, far = self.corners.copy(), self.corners.copy()
        near[rows, second] = far[rows, first] = point
        return _joined(
            [Pieces(self.parents, near, self.shares * along), Pieces(self.parents, far, self.shares * (1 - along))]
        )


def _joined(parts: Sequence[Pieces]) -> Pieces:
    return Pieces(*(np.concatenate(arrays) for arrays in zip(*(vars(part).values() for part in parts), strict=True)))


def cut(count: int, corners: int, fields: Sequence[tuple[Field, Array]], unbiased: bool) -> Pieces:
    """Pieces of `count` simplices in which no field changes sign. Each field comes with a mask of those it may cut.

    A chord always lies inside a circle. If `unbiased`, it is moved out by as much as it falls short on average.
    """
    pieces = Pieces(np.arange(count), np.tile(np.eye(corners), (count, 1, 1)), np.ones(count))
    for field, near in fields:
        concerned = near[pieces.parents]
        if concerned.any():
            pieces = _joined([pieces[~concerned], _split(_flattened(pieces[concerned], field, count), field, unbiased)])
    return pieces


def _flattened(pieces: Pieces, field: Field, count: int) -> Pieces:
    """The same pieces, halved until `field` is nearly linear in each that its zero may cross."""
    corners, edges = pieces.corners.shape[1], pieces.edges
    totals, finished = np.bincount(pieces.parents, minlength=count), []
    for _ in range(_MOST_HALVINGS):
        values = field(pieces.parents, np.concatenate([pieces.corners, pieces.corners[:, edges].mean(axis=2)], axis=1))
        at_corners = values[:, :corners]
        bulges = values[:, corners:] - at_corners[:, edges].mean(axis=2)
        bends, low, high = np.abs(bulges), at_corners.min(axis=1), at_corners.max(axis=1)
        reaches_down = low + _BULGE * bulges.min(axis=1, initial=0) <= 0
        crossed = reaches_down & (high + _BULGE * bulges.max(axis=1, initial=0) >= 0)
        halved = crossed & (bends.max(axis=1) > _FLAT * (high - low)) & (totals[pieces.parents] < _MOST_PIECES[corners])
        if not halved.any():
            break
        finished.append(pieces[~halved])
        totals += np.bincount(pieces.parents[halved], minlength=count)
        worst = np.argmax(bends[halved] * (1 + _TIE_BREAK * np.arange(len(edges))), axis=1)
        pieces = pieces[halved].divided(edges[worst], np.full(len(worst), 0.5))
    return _joined([*finished, pieces])


def _split(pieces: Pieces, field: Field, unbiased: bool) -> Pieces:
    """The same pieces, divided on each edge along which the linear interpolant of `field` changes sign."""
    edges, finished = pieces.edges, []
    values = field(pieces.parents, pieces.corners)
    if unbiased:  # The mean of a quadratic less its interpolant, from its value at the centre.
        corners, at_centres = values.shape[1], field(pieces.parents, pieces.centres[:, None])
        values = values + (at_centres - values.mean(axis=1, keepdims=True)) * corners / (corners + 1)
    values = np.where(np.abs(values) > ON_THE_ZERO * np.ptp(values, axis=1, keepdims=True), values, 0)
    while (crossed := (crossings := np.sign(values)[:, edges].prod(axis=2) < 0).any(axis=1)).any():
        finished.append(pieces[~crossed])
        ends, values = edges[np.argmax(crossings[crossed], axis=1)], values[crossed]
        rows, (first, second) = np.arange(len(ends)), ends.T
        pieces = pieces[crossed].divided(ends, values[rows, first] / (values[rows, first] - values[rows, second]))
        near, far = values.copy(), values.copy()
        near[rows, second] = far[rows, first] = 0
        values = np.concatenate([near, far])
    return _joined([*finished, pieces])
