"""Flaws of a base mesh that no solver can see, and that make its answer another part's."""

from collections.abc import Iterator
from itertools import combinations

import numpy as np

from fdal.meshes.cells import Cells, MeshFile, Names
from fdal.meshes.surfaces import Surfaces, determinants, edges_from_first
from fdal.runtime.parallel import Array, chunks
from fdal.runtime.text import format_point

_OPPOSED = -0.8  # The cosine between the normals of two facets that face each other.
# Of a facet's radius: how far in front of it another may be and touch it, and how far behind it. Two meshes of one
# curved face pass through each other.
_GAP, _OVERLAP = 1e-3, 0.25
_FLAT = 1 / 8  # A cell is flat if no edges of it, at length 1, span more than this area or volume.
_MOSTLY = 0.25  # A region is too flat if more than this share of its cells are.
_MOST_NAMED = 4


def flaws(file: MeshFile, surfaces: Surfaces) -> Iterator[str]:
    cells = file.cells
    if len(touching := _touching(cells, surfaces)):
        owners = surfaces.cells[touching]
        regions = _listed(
            [tag for tag, numbers in cells.regions.items() if np.isin(owners, numbers).any()], file.region_names
        )
        bodies = len(np.unique(surfaces.bodies[owners]))
        place = format_point(cells.points[surfaces.corners[touching[0, 0]]].mean(axis=0).tolist())
        yield (
            f"{bodies} separate bodies of the mesh{f' ({regions})' * bool(regions)} touch "
            f"without sharing nodes, as near {place}, so nothing flows between them. Join them in the mesher (in Gmsh: "
            "BooleanFragments), or give fdal the CAD file"
        )
    spans = _spans(cells)
    places = cells.regions or {0: np.arange(len(spans))}
    if flat := [tag for tag, numbers in places.items() if np.mean(spans[numbers] < _FLAT) > _MOSTLY]:
        where = _listed(flat, file.region_names) if cells.regions else "the mesh"
        thinness = 1 / min(np.quantile(spans[places[tag]], _MOSTLY) for tag in flat)
        yield (
            f"many cells of {where} are too flat to trust: about {thinness:.0f} times as wide as thick, with no edge "
            "straight across. Such cells conduct too well along a layer, and refinement hardly mends that. Mesh thin "
            "layers by extrusion, or with smaller cells"
        )


def _listed(tags: list[int], names: Names) -> str:
    called = [next((repr(name) for name, own in names.items() if tag in own), f"region {tag}") for tag in tags]
    called = list(dict.fromkeys(called))
    return ", ".join(called[:_MOST_NAMED]) + f" and {len(called) - _MOST_NAMED} more" * (len(called) > _MOST_NAMED)


def _touching(cells: Cells, surfaces: Surfaces) -> Array:
    """Pairs of outer facets of different bodies, of which the second's centre lies on the first."""
    if not surfaces.bodies.any():
        return np.zeros((0, 2), dtype=int)
    from scipy.spatial import KDTree  # Its import is slow, and most meshes have one body.

    outer = np.flatnonzero(surfaces.is_outer)
    corners, normals = cells.points[surfaces.corners[outer]], surfaces.normals[outer]
    centres, bodies = corners.mean(axis=1), surfaces.bodies[surfaces.cells[outer]]
    radii = np.linalg.norm(corners - centres[:, None], axis=2).max(axis=1)
    # Firedrake's kernels make the processor flush subnormal numbers, and KDTree then recurses for ever at a 0.
    shifted = centres - centres.min(axis=0) + np.ptp(centres, axis=0).max()
    near = KDTree(shifted).query_ball_point(shifted, radii)
    pairs = np.column_stack([np.repeat(np.arange(len(near)), [len(found) for found in near]), np.concatenate(near)])
    first, second = pairs.T
    first, second = pairs[
        (bodies[first] != bodies[second]) & ((normals[first] * normals[second]).sum(axis=1) < _OPPOSED)
    ].T
    offsets = centres[second] - corners[first, 0]
    gaps = (offsets * normals[first]).sum(axis=1) / radii[first]
    along = np.einsum("nd,nde->ne", offsets, np.linalg.pinv(corners[first, 1:] - corners[first, :1]))
    is_inside = (along > -_GAP).all(axis=1) & (along.sum(axis=1) < 1 + _GAP)
    return outer[np.column_stack([first, second])[is_inside & (gaps > -_OVERLAP) & (gaps < _GAP)]]


def _spans(cells: Cells) -> Array:
    """For each cell, the largest |det| of its edges at length 1. P1's error in the gradient grows as its inverse
    (Jamet, 1976), so a thin cell does no harm as long as one of its edges runs straight across."""
    dimension = cells.points.shape[1]
    pairs = np.array(list(combinations(range(dimension + 1), 2)))
    # Edges that join all the corners have the cell's own determinant, so the shortest of them give the largest.
    trees = [tree for tree in combinations(range(len(pairs)), dimension) if len(np.unique(pairs[[*tree]])) > dimension]
    spans = np.empty(len(cells.corners))
    for chunk in chunks(len(spans)):
        edges = edges_from_first(cells.points, cells.corners[chunk])
        corners = np.concatenate([np.zeros_like(edges[:1]), edges])
        lengths = np.linalg.norm(corners[pairs[:, 0]] - corners[pairs[:, 1]], axis=1)
        spans[chunk] = np.abs(determinants(edges)) / lengths[np.array(trees)].prod(axis=1).min(axis=0)
    return spans
