"""The true surfaces beyond a base mesh's, as far as they can be guessed. They serve only to estimate the error."""

from itertools import combinations

import numpy as np

from fdal.meshes.polynomials import Displacement, bernstein, exponents
from fdal.meshes.surfaces import Surfaces, area_vectors, facet_keys, groups_of, hat_gradients, pairs_of, without_each
from fdal.runtime.parallel import Array
from fdal.runtime.quadrature import simplex_rule

_FLAT = np.radians(0.1)  # Facets that turn by less lie in one plane, but for the rounding of the file's numbers.
_CREASE = np.radians(55)  # Those that turn by more meet at a corner. Gmsh gives a circle seven sides or more.
_BUBBLE_MEAN = {2: 2 / 3, 3: 1}  # Over a facet with so many corners, if each of its edges bulges by 1.


def beyond_facets(points: Array, surfaces: Surfaces) -> Displacement | None:
    """For a mesh of first order: each edge bulges by (n₁ − n₀)·(x₁ − x₀)/8, as on a sphere with those normals."""
    corners, normals = surfaces.corners[surfaces.is_border], surfaces.normals[surfaces.is_border]
    at_corners = _smooth_normals(points, corners, normals, surfaces.sides[surfaces.is_border])
    pairs = np.array(list(combinations(range(corners.shape[1]), 2)))
    ends, at_ends = corners[:, pairs].reshape(-1, 2), at_corners[:, pairs].reshape(-1, 2, points.shape[1])
    chords, turns = points[ends[:, 1]] - points[ends[:, 0]], at_ends[:, 1] - at_ends[:, 0]
    heights = (turns * chords).sum(axis=1) / 8 * (np.linalg.norm(turns, axis=1) > _FLAT)
    return Displacement.of_edges(points, ends, heights[:, None] * _unit(at_ends.sum(axis=1)))


def beyond_polynomials(points: Array, surfaces: Surfaces, followed: Displacement) -> Displacement | None:
    """For a mesh of higher order: what is left if each facet stands for a piece of a sphere, a cylinder or the like.

    Such a surface is F = n·x + xᵀHx/2 = 0. Let X be the facet's polynomial, and I interpolate at its nodes. F∘X is 0
    there, so F∘X = F∘X − I(F∘X), in which the linear part cancels. Only the curvature H is needed.
    """
    bent = followed.touches(surfaces.corners)
    corners, normals, width = surfaces.corners[bent], surfaces.normals[bent], surfaces.corners.shape[1]
    straight = points[corners] - points[corners].mean(axis=1, keepdims=True)
    pairs = np.array(list(combinations(range(width), 2)))
    bulges = followed.in_places(corners, np.eye(width)[pairs].mean(axis=1))
    curvatures = _curvatures(straight, normals, pairs, np.einsum("ned,nd->ne", bulges, normals))

    def quadratic_part(places: Array) -> Array:
        mapped = places @ straight + followed.in_places(corners, places)
        return ((mapped @ curvatures) * mapped).sum(axis=2) / 2

    alphas, (places, weights) = exponents(width, followed.degree), simplex_rule(width, 2 * followed.degree)
    nodes = alphas / followed.degree
    nodal_weights = weights @ bernstein(alphas, places) @ np.linalg.inv(bernstein(alphas, nodes))
    gaps = quadratic_part(nodes) @ nodal_weights - quadratic_part(places) @ weights  # The mean of −F∘X.

    # Bubbles on the edges of the curved facets, with about the same means.
    is_curved = np.abs(curvatures).max(axis=(1, 2)) * np.ptp(straight, axis=1).max(axis=1) > _FLAT
    moves = np.repeat((gaps[:, None] * normals)[is_curved] / _BUBBLE_MEAN[width], len(pairs), axis=0)
    ends, edges = np.unique(np.sort(corners[is_curved][:, pairs].reshape(-1, 2)), axis=0, return_inverse=True)
    means = [np.bincount(edges.ravel(), axis) / np.bincount(edges.ravel()) for axis in moves.T]
    return Displacement.of_edges(points, ends, np.transpose(means))


def _curvatures(corners: Array, normals: Array, pairs: Array, heights: Array) -> Array:
    """H for facets whose edges bulge by these heights. Across the surface it is the greatest curvature along it."""
    gradients = hat_gradients(corners)
    half = np.einsum("ne,nei,nej->nij", -4 * heights, gradients[:, pairs[:, 0]], gradients[:, pairs[:, 1]])
    along = half + half.transpose(0, 2, 1)
    principal = np.linalg.eigvalsh(along)
    greatest = np.take_along_axis(principal, np.abs(principal).argmax(axis=1)[:, None], axis=1)
    return along + greatest[..., None] * normals[:, :, None] * normals[:, None]


def _smooth_normals(points: Array, corners: Array, normals: Array, sides: Array) -> Array:
    """At each corner of each facet: the mean over the facets there that no crease parts from it."""
    count, width = corners.shape
    ridges = pairs_of((sides[:, None] + facet_keys(corners)).ravel())
    first, second = (ridge // width for ridge in ridges)
    angles = np.arccos((normals[first] * normals[second]).sum(axis=1).clip(-1, 1))

    # The corners of the two facets that lie on each ridge, in the same order.
    on_ridges = [ridge[:, None] // width * width + without_each(width)[ridge % width] for ridge in ridges]
    links = [np.take_along_axis(rows, np.argsort(corners.ravel()[rows], axis=1), axis=1) for rows in on_ridges]

    # All vertices of a faceted curve are kinks. So a plane with a vertex inside it is a true one, and ends in creases.
    is_flat = angles < _FLAT
    flat_ridges = sum(np.bincount(rows[is_flat].ravel(), minlength=corners.size) for rows in links)
    fans = groups_of(corners.size, links[0][is_flat].ravel(), links[1][is_flat].ravel())
    is_inside = (np.bincount(fans, flat_ridges < width - 1) == 0)[fans].reshape(count, width).any(axis=1)
    planes = groups_of(count, first[is_flat], second[is_flat])
    is_plane = (np.bincount(planes, is_inside) > 0)[planes]
    is_smooth = is_flat | ((angles < _CREASE) & ~is_plane[first] & ~is_plane[second])

    fans = groups_of(corners.size, links[0][is_smooth].ravel(), links[1][is_smooth].ravel())
    weighted = (_weights(points[corners])[..., None] * normals[:, None]).reshape(corners.size, -1)
    return _unit(np.transpose([np.bincount(fans, axis) for axis in weighted.T]))[fans].reshape(count, width, -1)


def _weights(corners: Array) -> Array:
    """Max's (1999), which give a sphere's exact normals: the facet's size over the squares of the corner's edges."""
    edges = corners[:, without_each(corners.shape[1])] - corners[:, :, None]
    return np.linalg.norm(area_vectors(corners), axis=1)[:, None] / (edges**2).sum(axis=3).prod(axis=2)


def _unit(vectors: Array) -> Array:
    return vectors / np.linalg.norm(vectors, axis=1, keepdims=True).clip(min=np.finfo(float).tiny)
