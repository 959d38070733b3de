"""Displacements that are polynomials on each base cell, in Bernstein's form.

D = Σ c_α (q!/α!) λ^α, where λ are the base mesh's hat functions and |α| = q. A term is known by the base vertices in
it, so neighbours share the terms of their common face, and any rank can evaluate D from a point's λ alone.
"""

from collections.abc import Sequence
from dataclasses import dataclass
from functools import cache
from itertools import combinations_with_replacement
from math import factorial, prod

import numpy as np

from fdal.meshes.cells import CurvedCells
from fdal.runtime.matching import scrambled
from fdal.runtime.parallel import Array, chunks

_STRAIGHT = 1e-6  # Of a cell's size: a smaller coefficient is the rounding of the file's numbers.


@cache
def exponents(corners: int, degree: int) -> Array:
    """Every α with so many entries and |α| = degree."""
    choices = combinations_with_replacement(range(corners), degree)
    return np.array([np.bincount(choice, minlength=corners) for choice in choices], dtype=int)


def inner_points(corners: int, steps: int) -> Array:
    """The barycentric coordinates of points that each stand for a like share of a simplex."""
    return (exponents(corners, steps) + 0.5) / (steps + corners / 2) if steps else np.full((1, corners), 1 / corners)


def bernstein(alphas: Array, places: Array) -> Array:
    """A row for each of these barycentric coordinates, and a column for each α."""
    factors = [factorial(alpha.sum()) / prod(map(factorial, alpha)) for alpha in alphas]
    powers = places[:, :, None] ** np.arange(alphas.max() + 1)
    return np.array(factors) * prod(powers[:, corner, column] for corner, column in enumerate(alphas.T))


def bernstein_slopes(alphas: Array, places: Array) -> Array:
    """∂/∂λ_i of `bernstein`, with i along the first axis."""
    lowered = (np.maximum(alphas - unit, 0) for unit in np.eye(alphas.shape[1], dtype=int))
    return alphas[0].sum() * np.array([bernstein(lower, places) for lower in lowered]) * (alphas.T > 0)[:, None]


def keys_of(corners: Array, alphas: Array) -> Array:
    """For each simplex and α, a number that names the term whatever the order of the corners."""
    return scrambled(corners) @ alphas.T.astype(np.uint64)


@dataclass(frozen=True, eq=False)
class Displacement:
    """Only the terms that are not 0. `vertices` are those that occur in them."""

    degree: int
    keys: Array  # In rising order.
    coefficients: Array
    vertices: Array

    @staticmethod
    def of_simplices(points: Array, corners: Array, degree: int, coefficients: Array) -> "Displacement | None":
        """From those of all `exponents` in each simplex. Where simplices disagree on a term, the largest counts."""
        alphas, sizes = exponents(corners.shape[1], degree), np.linalg.norm(coefficients, axis=2)
        extents = np.linalg.norm(np.ptp(points[corners], axis=1), axis=1)
        rows, terms = np.nonzero(sizes > _STRAIGHT * extents[:, None])
        if not len(rows):
            return None
        order = np.argsort(-sizes[rows, terms], kind="stable")
        rows, terms = rows[order], terms[order]
        keys, first = np.unique(keys_of(corners, alphas)[rows, terms], return_index=True)
        vertices = np.unique(corners[rows][alphas[terms] > 0])
        return Displacement(degree, keys, coefficients[rows[first], terms[first]], vertices)

    @staticmethod
    def of_edges(points: Array, ends: Array, bulges: Array) -> "Displacement | None":
        """The quadratic one that moves the middle of each edge by its bulge."""
        is_middle = (exponents(2, 2) == 1).all(axis=1)
        return Displacement.of_simplices(points, ends, 2, 2 * is_middle[:, None] * bulges[:, None])

    def in_simplices(self, corners: Array) -> Array:
        """The coefficients of all `exponents` in each."""
        keys = keys_of(corners, exponents(corners.shape[1], self.degree))
        found = np.searchsorted(self.keys, keys).clip(max=len(self.keys) - 1)
        return self.coefficients[found] * (self.keys[found] == keys)[..., None]

    def at(self, corners: Array, weights: Array) -> Array:
        """At the points that have these `weights` on these base vertices, a row for each."""
        alphas, values = exponents(corners.shape[1], self.degree), np.empty((len(corners), self.coefficients.shape[1]))
        for chunk in chunks(len(corners)):
            values[chunk] = np.einsum(
                "nt,ntd->nd", bernstein(alphas, weights[chunk]), self.in_simplices(corners[chunk])
            )
        return values

    def in_places(self, corners: Array, places: Array) -> Array:
        """At the same barycentric coordinates in each simplex."""
        return bernstein(exponents(corners.shape[1], self.degree), places) @ self.in_simplices(corners)

    def tangents(self, points: Array, corners: Array, places: Array) -> Array:
        """The edges from the first of each simplex's `points`, as the map x + D stretches them at these places."""
        slopes = bernstein_slopes(exponents(corners.shape[1], self.degree), places)
        straight = points[:, 1:] - points[:, :1]
        return straight[:, None] + np.einsum(
            "ipt,ntd->npid", slopes[1:] - slopes[:1], self.in_simplices(corners), optimize=True
        )

    def touches(self, corners: Array) -> Array:
        """Which of these simplices it may bend."""
        return np.isin(corners, self.vertices).sum(axis=1) > 1


def through_nodes(points: Array, groups: Sequence[CurvedCells]) -> Displacement | None:
    """The one that takes the straight cells to those of higher order. None if they are all straight."""
    if not groups:
        return None
    degree = max(int(group.exponents[0].sum()) for group in groups)
    alphas = exponents(points.shape[1] + 1, degree)
    corners, coefficients = [], []
    for group in groups:
        places = group.exponents / group.exponents[0].sum()
        fit = np.linalg.inv(bernstein(group.exponents, places))
        raised = np.linalg.solve(bernstein(alphas, alphas / degree), bernstein(group.exponents, alphas / degree))
        for chunk in chunks(len(group.corners)):
            straight = points[group.corners[chunk]]
            offsets = group.points[chunk] - places @ straight
            is_bent = np.abs(offsets).max(axis=(1, 2)) > _STRAIGHT * np.ptp(straight, axis=1).max(axis=1)
            corners.append(group.corners[chunk][is_bent])
            coefficients.append(raised @ fit @ offsets[is_bent])
    return Displacement.of_simplices(points, np.concatenate(corners), degree, np.concatenate(coefficients))
