"""One kind of bounded nodal unknown under a primal-dual barrier: a control, or a multiplier."""

from typing import NamedTuple

import numpy as np

from fdal.data.sampling import HUGE
from fdal.discretisation.nodal import Values
from fdal.runtime.parallel import Array, Comm, anywhere, totals

_FOCUS = 0.5  # The share of a multiplier's barrier that goes where the multiplier is, and not by volume.
_LARGEST_CORRECTION = 10  # Mehrotra's second-order term, over the product that it corrects.
_CANCELLED = 1e-2  # A value that is this share of its bound has lost two digits if it is taken from the slack.
_FAR = 1e100  # A distance to a bound that stands for none, and that can still be squared.


class Move(NamedTuple):
    """A step in a piece's unknowns."""

    value: Array
    slack: Array
    dual: Array


class Piece:
    """Nodal values v between two bounds that minimise curvature/2 v² + slope v.

    It holds only the nodes at which v can move. `slack` and `dual` have a row for each side that has a bound somewhere,
    with 1 and 0 at the nodes that lack it. On the central path their product is the barrier times `density`, which
    integrates to 1 whatever the size and the dimension of the piece's part of the mesh.
    """

    def __init__(self, comm: Comm, mass: Array, lower: Values, upper: Values) -> None:
        self._comm = comm
        lower, upper = np.broadcast_to(lower, mass.shape), np.broadcast_to(upper, mass.shape)
        self.nodes = np.flatnonzero((mass > 0) & (lower < upper))
        self.mass, self.lower, self.upper = mass[self.nodes], lower[self.nodes], upper[self.nodes]
        present = np.abs([self.lower, self.upper]) < HUGE
        sides = [side for side in (0, 1) if anywhere(comm, present[side])]
        self._bounded, self._signs = present[sides], np.array([1.0, -1.0])[sides, None]
        self.volume, bounded_volume = totals(comm, self.mass, self._bounded @ self.mass)
        self.sides = bounded_volume / (self.volume or 1)  # How many barriers make up its gap.
        self.density: Values = 1 / (self.volume or 1)

    def on_nodes(self, values: Values) -> Values:
        return values[self.nodes] if np.ndim(values) else values

    def focus(self, values: Array) -> None:
        """Raise the barrier where these values are large.

        A multiplier is a measure. Under an even barrier its few nodes would keep far less slack than all the others,
        and stop every step short.
        """
        (total,) = totals(self._comm, self.mass * np.abs(values))
        if total > 0:
            self.density = (1 - _FOCUS) / self.volume + _FOCUS * np.abs(values) / total

    def place(self, guess: Array, gradient: Array, stiffness: Values, barrier: float) -> None:
        """Start on the central path near `guess`, at which the quadratic has this gradient.

        `stiffness` is a typical gradient over a typical value. This is the smoothed projection of Chen and Harker.
        """
        product = barrier * self.density
        aim = guess - gradient / stiffness
        distances = np.minimum([aim - self.lower, self.upper - aim], _FAR)
        distance, low = distances.min(axis=0), distances[0] < distances[1]
        root = np.sqrt(distance**2 + 4 * product / stiffness) + np.abs(distance)
        slack = np.where(distance > 0, root / 2, 2 * product / stiffness / root)
        width = self.upper - self.lower
        slack = np.minimum(slack, width / 2)
        nearest = (self._signs > 0) == low
        self.slack = np.where(self._bounded, np.where(nearest, slack, width - slack), 1)
        self.dual = self._bounded * product / self.slack
        self._settle(guess)

    @property
    def gap(self) -> float:
        """This rank's share of ∫ slack · dual."""
        return self._integral(self.slack * self.dual)

    def _integral(self, values: Array) -> float:
        return float(values.sum(axis=0) @ self.mass)

    def linearise(self, curvature: Values, gradient: Array, round_off: Values = 0) -> Array:
        """Returns the mobility in δv = shift − mobility δslope. The step will not chase the gradient's `round_off`."""
        self._gradient = gradient - np.clip(gradient - (self._signs * self.dual).sum(axis=0), -round_off, round_off)
        self._mobility = 1 / (curvature + (self.dual / self.slack).sum(axis=0))
        return self._mobility

    def aim(self, barrier: float, present_barrier: float, trial: Move | None) -> Array:
        """Returns the shift that leads to this barrier, with the second-order term of a `trial` step taken off."""
        product = barrier * self.density
        if trial:
            limit = _LARGEST_CORRECTION * np.maximum(present_barrier * self.density, self.slack * self.dual)
            product = product - np.clip(trial.slack * trial.dual, -limit, limit)
        self._wanted_dual = self._bounded * product / self.slack
        self._shift = self._mobility * ((self._signs * self._wanted_dual).sum(axis=0) - self._gradient)
        return self._shift

    def move(self, slope_step: Array) -> Move:
        value = self._shift - self._mobility * slope_step
        slack = self._bounded * self._signs * value
        return Move(value, slack, self._wanted_dual - self.dual * (1 + slack / self.slack))

    def share(self, move: Move) -> float:
        """The largest share of a slack or a dual on this rank that the whole step would use up."""
        duals = np.where(self._bounded, self.dual, 1)
        return -min(np.min(move.slack / self.slack, initial=0), np.min(move.dual / duals, initial=0))

    def foresee(self, move: Move, length: float) -> tuple[float, float]:
        """This rank's share of ∫ |slack · dual| a step further, and of that on the nodes where either has crossed 0."""
        slack, dual = self.slack + length * move.slack, self.dual + length * move.dual
        products = np.abs(slack * dual)
        return self._integral(products), self._integral(products * (np.minimum(slack, dual) < 0))

    def advance(self, move: Move, length: float, barrier: float) -> None:
        """Take a step. A slack or dual that it would take too near 0, or beyond, stops at this barrier's path."""
        product = barrier * self.density
        slack, dual = self.slack + length * move.slack, self.dual + length * move.dual
        least = np.minimum(self.slack / 2, product / np.where(self._bounded, np.maximum(dual, self.dual), 1))
        stopped = self._bounded & (slack < least)
        setback = (stopped * self._signs * (least - slack)).sum(axis=0)
        slack = np.maximum(slack + self._bounded * self._signs * setback, least)
        least = np.minimum(self.dual / 2, product / np.maximum(slack, self.slack))
        self.slack, self.dual = slack, np.maximum(dual, least)
        self._settle(self.value + length * move.value + setback)

    def snapped(self, near: Array, stiffness: Array) -> Array:
        """v on each bound that is this near, and that its dual would push it to against this stiffness."""
        value = self.value
        for sign, bounded, slack, dual in zip(self._signs[:, 0], self._bounded, self.slack, self.dual, strict=True):
            binds = bounded & (slack < np.minimum(near, dual / stiffness))
            value = np.where(binds, self.lower if sign > 0 else self.upper, value)
        return value

    def _settle(self, free_value: Array) -> None:
        """Make v and its smaller slack agree, which round-off would otherwise part.

        v follows the slack, unless the bound is so far off that their sum would lose v's digits.
        """
        self.value, nearest = free_value, np.full(len(free_value), np.inf)
        for sign, bounded, slack in zip(self._signs[:, 0], self._bounded, self.slack, strict=True):
            bound, nearer = self.lower if sign > 0 else self.upper, bounded & (slack < nearest)
            value = bound + sign * slack
            self.value = np.where(
                nearer, np.where(np.abs(value) < _CANCELLED * np.abs(bound), free_value, value), self.value
            )
            nearest = np.where(nearer, slack, nearest)
        for sign, bounded, slack in zip(self._signs[:, 0], self._bounded, self.slack, strict=True):
            bound = self.lower if sign > 0 else self.upper
            np.copyto(
                slack, sign * (self.value - bound), where=bounded & (np.abs(self.value) < _CANCELLED * np.abs(bound))
            )
