"""A conductivity k(y), and its integral φ."""

from collections.abc import Sequence
from functools import cache
from typing import Any

import numpy as np
import scipy
import ufl
from firedrake import Function
from numpy.polynomial import Chebyshev, Polynomial, chebyshev

from fdal.data.conditions import depends_on
from fdal.data.pointwise import Program
from fdal.model.interpolants import Polyline
from fdal.model.tables import lookups_in
from fdal.runtime.parallel import Array

_DEGREE = 8  # Of the polynomial that stands for k on each panel.
_FIRST_PANELS = 32
_ACCURACY = 1e-14  # Of φ on a panel, over its whole range.
_DISTANCES = np.geomspace(1e-4, 1e6, 400)  # From the reference state, over the states' size: where a law is tried.
_TOWARDS_THE_END = 0.99  # Of the way from the last state that the data name to where the law ends.
_MOST_HALVINGS, _MOST_PANELS = 50, 100000  # Beyond these k has no integral, as 1/y has none around 0.


class Law:
    """An expression in y and numbers alone. It is constant outside the `range` in which it holds."""

    def __init__(self, expression: Any, state: Function) -> None:
        self.expression, self._state, self.range = expression, state, (-np.inf, np.inf)
        marked = ufl.variable(state)
        self._value = Program([expression], state)
        self._slope = Program([ufl.diff(ufl.replace(expression, {state: marked}), marked)], state)
        tables = [lookup for lookup in lookups_in(expression) if depends_on(lookup, state)]
        self._tables = [(lookup.interpolant, Program(lookup.arguments, state)) for lookup in tables]

    def of(self, y: Any) -> Any:
        """As UFL."""
        return ufl.replace(self.expression, {self._state: y})

    def __call__(self, y: Any) -> Array:
        return self._value([], np.clip(y, *self.range))[0] + 0 * y

    def slope(self, y: Any) -> Array:
        return np.where((self.range[0] <= y) & (y <= self.range[1]), self._slope([], y)[0], 0)

    @np.errstate(all="ignore")
    def confine(self, reference: float, named: Sequence[float], keeps_its_sign: bool) -> None:
        """End the range shortly before k vanishes or is not finite, on each side of the reference state.

        A fit such as 54 − 0.03 y then leaves the PDE a solution for any control, so that the iterates may stray far.
        See test_the_iterates_may_pass_the_end_of_a_law.
        """

        def holds(y: Any) -> Any:
            return np.isfinite(k := self(y)) & ((k * self(np.float64(reference)) > 0) | (not keeps_its_sign))

        size, ends = max(np.ptp(named), abs(reference)) or 1, []
        for sign in (-1, 1):
            states = reference + sign * size * np.r_[0, _DISTANCES]
            if (sound := holds(states)).all():
                ends.append(sign * np.inf)
                continue
            inside, outside = states[np.argmin(sound) - 1], states[np.argmin(sound)]
            for _ in range(_MOST_HALVINGS):
                middle = (inside + outside) / 2
                inside, outside = (middle, outside) if holds(middle) else (inside, middle)
            last = sign * max(sign * state for state in (reference, *named) if sign * state <= sign * inside)
            ends.append(last + _TOWARDS_THE_END * (inside - last))
        self.range = ends[0], ends[1]

    @np.errstate(all="ignore")
    def integral(self, y: Array, low: float, high: float) -> Array:
        """∫ k from `low` to each y, to round-off, for low ≤ y ≤ high. It is NaN if k is not finite on that range.

        Panels are halved until a polynomial fits k on each. They depend on the range alone, and so not on the ranks.
        """
        if not low < high or not np.isfinite(high - low):
            return np.full(len(y), 0 if low == high else np.nan)
        places, to_chebyshev, to_powers = _fitting()
        ends = self._first_ends(low, high)
        starts, widths, fitted, allowed = ends[:-1], np.diff(ends), [], None
        for _ in range(_MOST_HALVINGS):
            coefficients = to_chebyshev @ self(low + (high - low) * (starts + widths * places[:, None]))
            if len(starts) > _MOST_PANELS or not np.isfinite(coefficients).all():
                break
            allowed = _ACCURACY * (np.abs(coefficients[0]) @ widths) if allowed is None else allowed
            fits = np.abs(coefficients[-2:]).sum(axis=0) * widths <= allowed
            powers = to_powers @ coefficients[:, fits] / widths[fits] ** np.arange(_DEGREE + 1)[:, None]
            fitted.append(np.vstack([starts[fits], powers[::-1]]))
            if fits.all():
                panels = np.hstack(fitted)
                panels = panels[:, np.argsort(panels[0])]
                polynomials = scipy.interpolate.PPoly(panels[1:], np.r_[panels[0], 1])
                return (high - low) * polynomials.antiderivative()((y - low) / (high - low))
            starts, widths = starts[~fits], widths[~fits] / 2
            starts, widths = np.r_[starts, starts + widths], np.r_[widths, widths]
        return np.full(len(y), np.nan)

    def _first_ends(self, low: float, high: float) -> Array:
        """As shares of the range. Among them are the tables' rows, so that no narrow peak is missed."""
        ends = [even := np.linspace(0, 1, _FIRST_PANELS + 1), ((np.array(self.range) - low) / (high - low)).clip(0, 1)]
        for table, argument in self._tables:
            assert isinstance(table, Polyline)
            values = argument([], low + (high - low) * even)[0]
            order = np.argsort(values)
            ends.append(np.interp(table.corners, values[order], even[order]))
        return np.unique(np.nan_to_num(np.concatenate(ends)).round(15))


@cache
def _fitting() -> tuple[Array, Array, Array]:
    """Chebyshev points on [0, 1], and the matrices from values there to Chebyshev coefficients, and on to powers."""
    points, size = chebyshev.chebpts2(_DEGREE + 1), _DEGREE + 1
    powers = [Chebyshev.basis(degree, [0, 1]).convert(kind=Polynomial).coef for degree in range(size)]
    to_powers = np.transpose([np.pad(column, (0, size - len(column))) for column in powers])
    return (points + 1) / 2, np.linalg.inv(chebyshev.chebvander(points, _DEGREE)), to_powers
