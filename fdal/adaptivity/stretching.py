"""The metric in which cells are cut on their longest edges, so that they become thin where y and p bend one way only.

The first mesh's own shapes set the scale, so a part that was meshed in thin layers is refined through them too.
"""

from collections.abc import Iterable

import numpy as np

from fdal.data.parts import Part
from fdal.meshes.hierarchy import Level
from fdal.runtime import sparse
from fdal.runtime.parallel import Array

_MOST_STRETCH = 4  # How thin a cell may become, unless the first mesh's are thinner. Multigrid pays for more.
_MILD = 3  # A metric whose eigenvalues differ by less is taken as round, which keeps the cells' right angles.
_FLAT = 1e-12  # Of a shape's largest extent, squared: stands in for that of a surface across itself.


def cell_shapes(domain: Part) -> Array:
    """At each node, the mean covariance of the corners of its cells, with a trace of 1."""
    corners = domain.level.mesh.coordinates.dat.data_ro_with_halos[domain.own_simplices.nodes]
    offsets = corners - corners.mean(axis=1, keepdims=True)
    return _with_unit_trace(domain.nodal_means(offsets.transpose(0, 2, 1) @ offsets)) + _FLAT * np.eye(corners.shape[2])


def prolonged(shapes: Array, level: Level) -> Array:
    entries = [sparse.multiply(level.prolongation, shapes[:, i, j]) for i, j in np.ndindex(shapes.shape[1:])]
    return np.transpose(entries).reshape(-1, *shapes.shape[1:])


def metrics(shapes: Array, curvatures: Iterable[Array] = ()) -> Array:
    """At each node, with a determinant of 1. Without curvatures, cells of these shapes have edges of one length."""
    factors = np.linalg.cholesky(shapes)
    bends = np.zeros_like(shapes)
    for hessians in curvatures:
        in_shapes = factors.transpose(0, 2, 1) @ np.nan_to_num(hessians, posinf=0, neginf=0) @ factors
        bends += _with_unit_trace(in_shapes @ in_shapes)  # A gradient's error goes with the Hessian times the edge.
    sizes, axes = np.linalg.eigh(bends)
    sizes = np.maximum(sizes, np.where(sizes[:, -1:] > 0, sizes[:, -1:] / _MOST_STRETCH**2, 1))
    axes = np.linalg.solve(factors.transpose(0, 2, 1), axes)
    sizes, axes = np.linalg.eigh(_composed(sizes, axes))
    extents = np.linalg.eigvalsh(shapes)
    ratios = np.minimum(sizes[:, -1:] / np.abs(sizes), np.maximum(extents[:, -1:] / extents[:, :1], _MOST_STRETCH**2))
    sizes = 1 / np.clip((ratios / _MILD) ** 2, 1, ratios)
    return _composed(sizes / sizes.prod(axis=1, keepdims=True) ** (1 / shapes.shape[1]), axes)


def _composed(sizes: Array, axes: Array) -> Array:
    return (axes * sizes[:, None]) @ axes.transpose(0, 2, 1)


def _with_unit_trace(matrices: Array) -> Array:
    """Or 0."""
    return matrices / np.trace(matrices, axis1=1, axis2=2)[:, None, None].clip(min=np.finfo(float).tiny)
