"""Refusing nodes and cells that no solve can use."""

from itertools import combinations

import numpy as np

from fdal.meshes.files.listing import Advice, Listing
from fdal.meshes.files.splitting import DEGENERATE, are_distinct, nodes_at, split_faces
from fdal.meshes.surfaces import determinants, edges_from_first, facet_keys
from fdal.runtime.errors import InputError
from fdal.runtime.parallel import Array, chunks
from fdal.runtime.text import format_point

_FLAT = 1e-9  # Of its extent: how far a 2D mesh may be out of its plane.
_FARTHEST = 1e50  # Squares of volumes must still be floats.


class Nodes:
    """A file's points by their numbers, without the constant z of a flat mesh."""

    def __init__(self, listing: Listing, dimension: int) -> None:
        self._numbers, rows, repeats = np.unique(listing.node_numbers, return_index=True, return_inverse=True)
        if not np.array_equal(listing.points[rows[repeats]], listing.points, equal_nan=True):
            raise InputError("is damaged: two nodes have the same number; save it again")
        self._points, self._dimension, self._advice = listing.points[rows], dimension, listing.advice

    def points(self, numbers: Array) -> Array:
        return np.ascontiguousarray(self._in_space(numbers)[..., : self._dimension])

    def points_of_mesh(self, numbers: Array) -> Array:
        """The same for all the mesh's corners, which in 2D must lie in a plane."""
        extent = np.ptp(self._in_space(numbers), axis=0)
        if self._dimension == 2 and extent[2] > _FLAT * extent.max():
            raise InputError(f"is a surface that is not parallel to the x-y plane; {self._advice.surface}")
        return self.points(numbers)

    def _in_space(self, numbers: Array) -> Array:
        rows, is_listed = places_in(self._numbers, numbers)
        if len(missing := numbers[~is_listed]):
            raise InputError(f"is damaged: a cell uses node {missing[0]}, which is not listed; save it again")
        points = self._points[rows]
        if len(broken := numbers[~(np.abs(points) < _FARTHEST).all(axis=-1)]):
            raise InputError(f"has coordinates that are not finite at node {broken[0]}; mesh it again")
        return points


def places_in(known: Array, numbers: Array) -> tuple[Array, Array]:
    """Where each number is in the sorted array `known`, and whether it is there at all."""
    if not len(known):
        return np.zeros(numbers.shape, dtype=int), np.zeros(numbers.shape, dtype=bool)
    places = np.searchsorted(known, numbers).clip(max=len(known) - 1)
    return places, known[places] == numbers


def facets_of(corners: Array) -> Array:
    """A row for each side of each simplex."""
    dimension = corners.shape[1] - 1
    return corners[:, list(combinations(range(dimension + 1), dimension))].reshape(-1, dimension)


def are_among(rows: Array, table: Array) -> Array:
    """Whether each row is one of the table's."""
    table = table[np.isin(table, rows).all(axis=1)]
    numbers = np.unique(np.vstack([rows, table]), axis=0, return_inverse=True)[1].ravel()
    return np.isin(numbers[: len(rows)], numbers[len(rows) :])


def check_diagonals(points: Array, corners: Array, quadrilaterals: list[Array], height: Array) -> None:
    """Triangles that halve a solid's face along its other diagonal would leave an insulating slit there."""
    if not quadrilaterals:
        return
    faces = np.vstack(quadrilaterals)
    faces = faces[are_distinct(faces)]
    crossing = np.sort(nodes_at(faces, (split_faces(faces, height) + 1) % 4)[:, 0])
    if len(crossed := faces[are_among(crossing, facets_of(corners))]):
        place = format_point(points[crossed[0]].mean(axis=0).tolist())
        raise InputError(
            f"has a quadrilateral face that meets two triangles at {place}; "
            "mesh it with pyramids between the two kinds of element, or with tetrahedra only"
        )


def check_cells(points: Array, corners: Array, advice: Advice) -> None:
    def near(nodes: Array) -> str:
        return format_point(points[nodes].mean(axis=0).tolist())

    for chunk in chunks(len(corners)):
        edges = edges_from_first(points, corners[chunk])
        flat = np.abs(determinants(edges)) <= DEGENERATE * np.linalg.norm(edges, axis=1).prod(axis=0)
        if flat.any():
            size = "area" if points.shape[1] == 2 else "volume"
            raise InputError(f"has a cell of zero {size} at {near(corners[chunk][flat][0])}; mesh it again")
    keys = facet_keys(corners)
    ordered = np.sort(keys, axis=None)
    if len(crowded := ordered[2:][ordered[2:] == ordered[:-2]]):
        cell, opposite = np.argwhere(np.isin(keys, crowded))[0]
        raise InputError(f"has cells that overlap at {near(np.delete(corners[cell], opposite))}; {advice.overlap}")
