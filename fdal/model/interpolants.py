"""Interpolation between the rows of a table: along a line, on a grid, or among scattered points."""

from abc import ABC, abstractmethod
from collections.abc import Sequence

import numpy as np
import scipy  # It loads its subpackages on first use, which spares other runs a fifth of a second.

from fdal.runtime.errors import InputError
from fdal.runtime.parallel import Array

_AT_THE_END = 1e-5  # Of the rows' range. A state at a bound on the last row passes it by the solver's tolerance.
_ROUNDING = 1e-4  # Of the distance to the nearer row: how far a rounded corner reaches on each side.


class Interpolant(ABC):
    """It works in the unit box around its points, so that no result depends on their units."""

    def __init__(self, rows: Array) -> None:
        self._points, self._values, self.arguments = rows[:, :-1], rows[:, -1], rows.shape[1] - 1
        self._low, self._high = self._points.min(axis=0), self._points.max(axis=0)

    @abstractmethod
    def __call__(self, *arguments: Array) -> Array: ...

    def derivative(self, order: int, *arguments: Array) -> Array:
        """Only a table of one argument has any beyond its value."""
        return self(*arguments)

    def excess(self, *arguments: Array) -> Array:
        """Positive for the points that lie beyond the rows, and largest for the farthest."""
        return (np.abs(self._in_unit_box(arguments) - 0.5) - 0.5 - _AT_THE_END).max(axis=-1)

    @property
    def extent(self) -> str:
        return " by ".join(f"{low:.6g} to {high:.6g}" for low, high in zip(self._low, self._high, strict=True))

    def _in_unit_box(self, arguments: Sequence[Array] | Array) -> Array:
        return (np.stack(np.broadcast_arrays(*arguments), axis=-1) - self._low) / (self._high - self._low)


class Polyline(Interpolant):
    def __init__(self, rows: Array) -> None:
        super().__init__(rows)
        self.corners = rows[:, 0].copy()
        self._slopes = np.r_[0, np.diff(self._values) / np.diff(self.corners), 0]

    def __call__(self, *arguments: Array) -> Array:
        return np.interp(arguments[0], self.corners, self._values)

    def derivative(self, order: int, *arguments: Array) -> Array:
        if order != 1:
            return self(*arguments) * (not order)
        return self._slopes[np.searchsorted(self.corners, arguments[0], side="right")]


class RoundedPolyline(Polyline):
    """With a narrow parabola at each corner, so that its slope is continuous."""

    def derivative(self, order: int, *arguments: Array) -> Array:
        (argument,), gaps = arguments, np.diff(self.corners)
        nearest = np.searchsorted(self.corners[:-1] + gaps / 2, argument)
        width = _ROUNDING * np.minimum(np.r_[np.inf, gaps], np.r_[gaps, np.inf])[nearest]
        offset, curvature = argument - self.corners[nearest], np.diff(self._slopes)[nearest] / (2 * width)
        depth = np.maximum(width - np.abs(offset), 0)
        added = [depth**2 / 2, np.where(offset < 0, depth, -depth), depth > 0][order]
        return super().derivative(order, argument) + curvature * added


class _Grid(Interpolant):
    def __init__(self, rows: Array) -> None:
        super().__init__(rows)
        axes = [np.unique(axis) for axis in self._in_unit_box(self._points.T).T]
        values = self._values[np.lexsort(self._points.T[::-1])].reshape([*map(len, axes)])
        self._multilinear = scipy.interpolate.RegularGridInterpolator(axes, values, bounds_error=False)

    def __call__(self, *arguments: Array) -> Array:
        points = self._in_unit_box(arguments).clip(0, 1)
        return self._multilinear(points).reshape(points.shape[:-1])


class _Scattered(Interpolant):
    """Outside its points' hull it has the value of the nearest."""

    def __init__(self, rows: Array) -> None:
        super().__init__(rows)
        points = self._in_unit_box(self._points.T)
        self._simplices = scipy.spatial.Delaunay(points)
        self._linear = scipy.interpolate.LinearNDInterpolator(self._simplices, self._values)
        self._nearest = scipy.interpolate.NearestNDInterpolator(points, self._values)

    def __call__(self, *arguments: Array) -> Array:
        points = self._in_unit_box(arguments)
        rows = points.reshape(-1, self.arguments).clip(0, 1)
        values = self._linear(rows)
        outside = np.isnan(values) & np.isfinite(rows).all(axis=1)
        values[outside] = self._nearest(rows[outside])
        return values.reshape(points.shape[:-1])

    def excess(self, *arguments: Array) -> Array:
        points = self._in_unit_box(arguments)
        drawn_in = points + 2 * _AT_THE_END * (self._simplices.points.mean(axis=0) - points)
        outside = (self._simplices.find_simplex(drawn_in) < 0) & np.isfinite(points).all(axis=-1)
        return np.where(outside, np.maximum(super().excess(*arguments), _AT_THE_END), 0)

    @property
    def extent(self) -> str:
        return f"scattered within {super().extent}"


def interpolant(rows: Array, names: Sequence[str]) -> Interpolant:
    """For rows that end with their value. `names` say where the user finds each."""
    if len(rows) < 2:
        raise InputError("needs at least two rows; for one value, write that number in place of the table")
    points = rows[:, :-1]
    _, first, groups = np.unique(points, axis=0, return_index=True, return_inverse=True)
    for row in np.flatnonzero(first[groups.ravel()] != np.arange(len(rows)))[:1]:
        at, earlier = ", ".join(f"{value:.12g}" for value in points[row]), names[first[groups.ravel()[row]]]
        raise InputError(f"{names[row]} repeats the argument {at} of {earlier}; keep one of them")
    if points.shape[1] == 1:
        for row in np.flatnonzero(np.diff(points[:, 0]) < 0)[:1]:
            order = f"{points[row + 1, 0]:.12g} follows {points[row, 0]:.12g}"
            raise InputError(f"{names[row + 1]} is out of order, since {order}; sort the rows by a rising argument")
        return Polyline(rows)
    counts = [len(np.unique(axis)) for axis in points.T]
    try:
        if min(counts) > 1:
            return _Grid(rows) if np.prod(counts) == len(rows) else _Scattered(rows)
    except scipy.spatial.QhullError:
        pass
    raise InputError(
        f"has {rows.shape[1]} columns of numbers, so it is a map, but its points lie "
        f"{'on one line' if points.shape[1] == 2 else 'in one plane'}; leave out a column"
    )
