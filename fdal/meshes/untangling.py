"""Bending the inner edges of a curved base mesh, where its surfaces alone would crush or invert a cell.

In a wall that is thinner than its facets bulge, the edges across the wall must bend with it. They take the harmonic
extension of the surfaces' displacement D: the one with the least ∫|∇D|². The surfaces keep their shapes.
"""

import numpy as np
from scipy.sparse import coo_array, csr_array
from scipy.sparse.linalg import LinearOperator, cg

from fdal.meshes.cells import Cells
from fdal.meshes.polynomials import Displacement, bernstein_slopes, exponents, inner_points, keys_of
from fdal.meshes.surfaces import Surfaces, hat_gradients
from fdal.runtime.parallel import Array, chunks

_POOR = 0.5  # A cell is poor if the map shrinks some part of it to less than this share.
_COPLANAR = 1e-6  # In radians.
_TOLERANCE = 1e-6
_MOST_ITERATIONS = 500  # Any iterate is a displacement with the same surfaces.


def untangled(displacement: Displacement, cells: Cells, surfaces: Surfaces) -> Displacement:
    points, alphas = cells.points, exponents(cells.corners.shape[1], displacement.degree)
    bent = cells.corners[displacement.touches(cells.corners)]
    poor = bent[least_stretch(displacement, points, bent) < _POOR]
    if not len(poor):
        return displacement
    loose = _around(poor, cells.corners)  # Their terms may change, and are felt in the cells around them.
    corners = _around(loose, cells.corners)
    keys, first, numbers = np.unique(keys_of(corners, alphas), return_index=True, return_inverse=True)
    numbers = numbers.reshape(len(corners), -1)
    values = displacement.in_simplices(corners).reshape(-1, points.shape[1])[first]
    is_loose = np.isin(keys, keys_of(loose, alphas[alphas.max(axis=1) < displacement.degree]))  # Vertices stay.
    freedom = _freedom(keys, displacement, points, surfaces) * is_loose[:, None, None]
    values += _least_energy(_stiffness(points[corners], alphas, numbers), values, freedom)

    all_corners = np.vstack([corners, bent])
    all_keys, coefficients = keys_of(all_corners, alphas), displacement.in_simplices(all_corners)
    changed = np.isin(all_keys, keys)
    coefficients[changed] = values[np.searchsorted(keys, all_keys[changed])]
    return Displacement.of_simplices(points, all_corners, displacement.degree, coefficients) or displacement


def least_stretch(displacement: Displacement, points: Array, corners: Array) -> Array:
    """For each cell, the least det(I + ∇D) on a lattice of points."""
    steps = displacement.degree + 1
    places, least = exponents(corners.shape[1], steps) / steps, np.empty(len(corners))
    for chunk in chunks(len(corners)):
        straight = np.linalg.det(points[corners[chunk, 1:]] - points[corners[chunk, :1]])
        mapped = np.linalg.det(displacement.tangents(points[corners[chunk]], corners[chunk], places))
        least[chunk] = (mapped / straight[:, None]).min(axis=1)
    return least


def _around(some: Array, corners: Array) -> Array:
    """The cells that have two corners among those of `some`."""
    return corners[np.isin(corners, some).sum(axis=1) > 1]


def _freedom(keys: Array, displacement: Displacement, points: Array, surfaces: Surfaces) -> Array:
    """For each term, the projection on the directions in which it may change: any inside a region, those along the
    plane inside a plane face, and none on a curved face or between two faces."""
    dimension, normals = points.shape[1], surfaces.normals
    on_facets = keys_of(surfaces.corners, exponents(dimension, displacement.degree))
    heights = np.abs(np.einsum("ntd,nd->nt", displacement.in_simplices(surfaces.corners), normals)).max(axis=1)
    is_curved = heights > _COPLANAR * np.ptp(points[surfaces.corners], axis=1).max(axis=1)
    facets, columns = np.nonzero(np.isin(on_facets, keys))
    terms = np.searchsorted(keys, on_facets[facets, columns])
    one_facet = np.zeros(len(keys), dtype=int)
    one_facet[terms] = facets
    others = one_facet[terms]
    turns = 1 - (normals[facets] * normals[others]).sum(axis=1) ** 2 > _COPLANAR**2
    freedom = np.tile(np.eye(dimension), (len(keys), 1, 1))
    freedom[terms] -= normals[others, :, None] * normals[others, None]
    freedom[terms[is_curved[facets] | turns | (surfaces.labels[facets] != surfaces.labels[others])]] = 0
    return freedom


def _stiffness(corners: Array, alphas: Array, numbers: Array) -> csr_array:
    """About ∫∇B_α · ∇B_β, for the cells with corners at these points."""
    slopes = bernstein_slopes(alphas, inner_points(alphas.shape[1], 2 * alphas[0].sum()))
    reference = np.einsum("ipa,jpb->ijab", slopes, slopes)
    size, terms = numbers.max() + 1, len(alphas)
    matrix = csr_array((size, size))
    for chunk in chunks(len(corners)):
        gradients = hat_gradients(corners[chunk])
        volumes = 1 / np.abs(np.linalg.det(gradients[:, 1:]))
        entries = np.tensordot(volumes[:, None, None] * gradients @ gradients.transpose(0, 2, 1), reference)
        places = numbers[chunk].repeat(terms, axis=1).ravel(), np.tile(numbers[chunk], terms).ravel()
        matrix += coo_array((entries.ravel(), places), shape=matrix.shape).tocsr()
    return matrix


def _least_energy(stiffness: csr_array, values: Array, freedom: Array) -> Array:
    """The change of `values` within their freedom, by conjugate gradients with Jacobi's scaling."""
    scales = stiffness.diagonal()[:, None] ** -0.5

    def projected(vectors: Array) -> Array:
        return scales * np.einsum("nij,nj->ni", freedom, vectors.reshape(values.shape))

    operator = LinearOperator((values.size,) * 2, lambda change: projected(stiffness @ projected(change)).ravel())
    change, _ = cg(operator, -projected(stiffness @ values).ravel(), rtol=_TOLERANCE, maxiter=_MOST_ITERATIONS)
    return projected(change)
