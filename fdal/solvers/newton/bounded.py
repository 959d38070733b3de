"""A block of bounded variables under a primal-dual barrier: a control, or the multiplier of some bound or budget."""

from typing import NamedTuple

import numpy as np

from fdal.discretisation.nodal import Values
from fdal.runtime.parallel import Array, Comm, anywhere, totals

_CONCENTRATED = 0.5  # The share of a multiplier's barrier that is spread in proportion to it. The rest goes by volume.
# Mehrotra's second-order term, over the product that it corrects. See test_the_work_hardly_grows_with_the_mesh.
_LARGEST_CORRECTION = 10
# A value below this share of its bound loses two digits if it is taken from the slack. See test_heuristic[far-bound].
_CANCELLED = 1e-2
_NEIGHBOURHOOD = 10  # A product slack · dual within this factor of the path's needs no centrality correction.
_FARTHEST = 1e100  # Distances to bounds are capped at this, so that they can be squared.


class Step(NamedTuple):
    value: Array
    slack: Array
    dual: Array


class BoundedVariables:
    """Nodal values v between two bounds, each of which minimises a quadratic curvature/2 v² + slope v.

    Only the `nodes` at which v can move are held. `slack` and `dual` have a row for each side that has a bound
    somewhere, with 1 and 0 at the nodes that lack it. On the central path, slack · dual is the barrier parameter
    times `density`, which integrates to 1.
    """

    def __init__(self, comm: Comm, mass: Array, lower: Values, upper: Values) -> None:
        self._comm = comm
        lower, upper = np.broadcast_to(lower, mass.shape), np.broadcast_to(upper, mass.shape)
        self.nodes = np.flatnonzero((mass > 0) & (lower < upper))
        self.mass, self.lower, self.upper = mass[self.nodes], lower[self.nodes], upper[self.nodes]
        has_bound = np.isfinite([self.lower, self.upper])
        sides = [side for side in (0, 1) if anywhere(comm, has_bound[side])]
        self._has_bound = has_bound[sides]
        self._signs = np.array([1.0, -1.0])[sides, None]  # slack = sign · (v − bound)
        self.volume, bounded_volume = totals(comm, self.mass, self._has_bound @ self.mass)
        self.sides = bounded_volume / (self.volume or 1)  # The mean number of bounds of a value.
        self.density: Values = 1 / (self.volume or 1)

    def on_nodes(self, values: Values) -> Values:
        return values[self.nodes] if np.ndim(values) else values

    def concentrate(self, values: Array) -> None:
        """Raise the barrier where these values are large.

        A multiplier is a measure. Under a uniform barrier its few nodes would keep far less slack than all the others,
        and cut every step short. See test_the_work_hardly_grows_with_the_mesh.
        """
        (total,) = totals(self._comm, self.mass * np.abs(values))
        if total > 0:
            self.density = (1 - _CONCENTRATED) / self.volume + _CONCENTRATED * np.abs(values) / total

    def start(self, guess: Array, gradient: Array, stiffness: Values, parameter: float) -> None:
        """Start on the central path near `guess`, at which the quadratic has this gradient.

        This is the smoothed projection of Chen and Harker: with the distance t of guess − gradient/stiffness from the
        nearer bound, the slack is (t + √(t² + 4 slack · dual/stiffness))/2.
        """
        product = parameter * self.density
        aim = guess - gradient / stiffness
        distances = np.minimum([aim - self.lower, self.upper - aim], _FARTHEST)
        distance, lower_is_nearer = distances.min(axis=0), aim - self.lower < self.upper - aim
        root = np.sqrt(distance**2 + 4 * product / stiffness) + np.abs(distance)
        width = self.upper - self.lower
        slack = np.minimum(np.where(distance > 0, root / 2, 2 * product / stiffness / root), width / 2)
        is_nearer = (self._signs > 0) == lower_is_nearer
        self.slack = np.where(self._has_bound, np.where(is_nearer, slack, width - slack), 1)
        self.dual = self._has_bound * product / self.slack
        self._set_value(guess)

    @property
    def complementarity(self) -> float:
        """This rank's share of ∫ slack · dual."""
        return self._integral(self.slack * self.dual)

    def linearise(self, curvature: Values, gradient: Array) -> Array:
        """Returns D = 1/(curvature + Σ dual/slack), with which the Newton step is δv = shift − D δslope."""
        self._gradient = gradient
        self.inverse_hessian = 1 / (curvature + (self.dual / self.slack).sum(axis=0))
        return self.inverse_hessian

    def shift(self, parameter: float, present_parameter: float, predictor: Step | None) -> Array:
        """For a step towards this barrier parameter, with Mehrotra's second-order correction from a `predictor`."""
        product = parameter * self.density
        if predictor:
            limit = _LARGEST_CORRECTION * np.maximum(present_parameter * self.density, self.slack * self.dual)
            product = product - np.clip(predictor.slack * predictor.dual, -limit, limit)
        return self._aim_at(product)

    def recentred_shift(self, step: Step, length: float, parameter: float) -> Array:
        """The last `shift` with Gondzio's correction, which draws the products after this step towards the path."""
        central = parameter * self.density
        reached = (self.slack + length * step.slack) * (self.dual + length * step.dual)
        correction = np.clip(reached, central / _NEIGHBOURHOOD, central * _NEIGHBOURHOOD) - reached
        return self._aim_at(self._product + np.maximum(correction, -central * _NEIGHBOURHOOD))

    def _aim_at(self, product: Values) -> Array:
        self._product, self._central_dual = product, self._has_bound * product / self.slack
        self._shift = self.inverse_hessian * ((self._signs * self._central_dual).sum(axis=0) - self._gradient)
        return self._shift

    def step(self, slope_change: Array) -> Step:
        value = self._shift - self.inverse_hessian * slope_change
        slack = self._has_bound * self._signs * value
        return Step(value, slack, self._central_dual - self.dual * (1 + slack / self.slack))

    def largest_share(self, step: Step) -> float:
        """The largest share of a slack or a dual on this rank that the whole step would use up."""
        duals = np.where(self._has_bound, self.dual, 1)
        return -min(np.min(step.slack / self.slack, initial=0), np.min(step.dual / duals, initial=0))

    def complementarity_after(self, step: Step, length: float) -> tuple[float, float]:
        """This rank's share of ∫ |slack · dual| after a step, and of that on the nodes where either has crossed 0."""
        slack, dual = self.slack + length * step.slack, self.dual + length * step.dual
        products = np.abs(slack * dual)
        return self._integral(products), self._integral(products * (np.minimum(slack, dual) < 0))

    def advance(self, step: Step, length: float, parameter: float) -> None:
        """Take a step. A slack or dual that it would take too near 0, or beyond, stops on this parameter's path."""
        product = parameter * self.density
        slack, dual = self.slack + length * step.slack, self.dual + length * step.dual
        least_slack = np.minimum(self.slack / 2, product / np.where(self._has_bound, np.maximum(dual, self.dual), 1))
        is_stopped = self._has_bound & (slack < least_slack)
        correction = (is_stopped * self._signs * (least_slack - slack)).sum(axis=0)
        slack = np.maximum(slack + self._has_bound * self._signs * correction, least_slack)
        least_dual = np.minimum(self.dual / 2, product / np.maximum(slack, self.slack))
        self.slack, self.dual = slack, np.maximum(dual, least_dual)
        self._set_value(self.value + length * step.value + correction)

    def on_active_bounds(self, near: Array, stiffness: Array) -> Array:
        """v, moved onto each bound with slack < min(near, dual/stiffness)."""
        value = self.value
        for sign, has_bound, slack, dual in zip(self._signs[:, 0], self._has_bound, self.slack, self.dual, strict=True):
            is_active = has_bound & (slack < np.minimum(near, dual / stiffness))
            value = np.where(is_active, self.lower if sign > 0 else self.upper, value)
        return value

    def _set_value(self, stepped: Array) -> None:
        """Make v and its slacks agree, which round-off would otherwise part.

        v is the nearer bound plus its slack. If that sum would cancel, v is `stepped`, and the slack follows from it.
        """
        self.value, least_slack = stepped, np.full(len(stepped), np.inf)
        bounds = [self.lower if sign > 0 else self.upper for sign in self._signs[:, 0]]
        sides = list(zip(self._signs[:, 0], bounds, self._has_bound, self.slack, strict=True))
        for sign, bound, has_bound, slack in sides:
            value, is_nearer = bound + sign * slack, has_bound & (slack < least_slack)
            value = np.where(np.abs(value) < _CANCELLED * np.abs(bound), stepped, value)
            self.value, least_slack = np.where(is_nearer, value, self.value), np.where(is_nearer, slack, least_slack)
        for sign, bound, has_bound, slack in sides:
            is_far = has_bound & (np.abs(self.value) < _CANCELLED * np.abs(bound))
            np.copyto(slack, sign * (self.value - bound), where=is_far)

    def _integral(self, values: Array) -> float:
        return float(values.sum(axis=0) @ self.mass)
