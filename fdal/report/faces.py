"""The facets that a view can show: those of the outside, those between regions, and those that have a tag.

Facets are matched by sums of random 64-bit keys of their nodes, which is far faster than sorting their rows. Among
10⁸ facets, the chance that two different ones have the same sum is below 10⁻³, and it would cost one triangle.
"""

from collections.abc import Iterable, Mapping
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from fdal.report.places import Names
from fdal.storage.vtk import Array, FieldMesh

OUTSIDE = -1

_SIEVE_BITS = 24


class Group(NamedTuple):
    """Facets that bound the same zone, with the same zone beyond them, and that have the same tags."""

    zone: int
    beyond: int
    tags: tuple[int, ...]


@dataclass(frozen=True)
class Shape:
    """A zone is the cells in the same regions, whose tags `zones` lists. In 3D, faces point out of their zone."""

    points: Array
    cells: Array
    cell_zones: Array
    faces: Array
    face_groups: Array
    zones: list[tuple[int, ...]]
    groups: list[Group]


def random_keys(count: int, seed: int = 0) -> Array:
    return np.random.default_rng(seed).integers(0, 2**64, count, dtype=np.uint64)


def row_keys(keys: Array, rows: Array) -> Array:
    """The same for rows with the same nodes in any order."""
    total = np.zeros(len(rows), dtype=np.uint64)
    for column in rows.T:
        total += keys[column]
    return total


def shape_of(grid: FieldMesh, names: Names) -> Shape:
    cell_zones, zones = _classes(len(grid.cells), ((tag, grid.regions[tag]) for tag in names.regions))
    keys = random_keys(len(grid.points))
    tagged = {tag: row_keys(keys, grid.boundaries[tag]) for tag in names.faces}
    cells, opposite, face_keys = _shown_facets(grid.cells, keys, random_keys(len(zones), 1)[cell_zones], tagged)
    face_tags, tag_sets = _classes(len(cells), ((tag, _positions(face_keys, own)) for tag, own in tagged.items()))
    own_zones, beyond = cell_zones[cells], np.full(len(cells), OUTSIDE)
    twins = np.flatnonzero(face_keys[1:] == face_keys[:-1])
    beyond[twins], beyond[twins + 1] = own_zones[twins + 1], own_zones[twins]
    sizes = len(zones), len(zones) + 1, len(tag_sets)
    kinds, face_groups = np.unique(np.ravel_multi_index((own_zones, beyond + 1, face_tags), sizes), return_inverse=True)
    listed = np.transpose(np.unravel_index(kinds, sizes)).tolist()
    groups = [Group(zone, other - 1, tag_sets[tags]) for zone, other, tags in listed]
    faces = _facing_out(grid.points, grid.cells[cells], opposite)
    return Shape(grid.points, grid.cells, cell_zones, faces, face_groups, zones, groups)


def normals(points: Array, triangles: Array) -> Array:
    first = points[triangles[:, 0]]
    return np.cross(points[triangles[:, 1]] - first, points[triangles[:, 2]] - first)


def _classes(count: int, members: Iterable[tuple[int, Array]]) -> tuple[Array, list[tuple[int, ...]]]:
    """For each of so many items, the number of the set of tags that it has; and those sets."""
    classes = np.zeros(count, dtype=np.int32)
    sets: list[tuple[int, ...]] = [()]
    for tag, items in members:
        before, renumbered = classes[items], np.zeros(len(sets), dtype=np.int32)
        for old in np.flatnonzero(np.bincount(before)):
            renumbered[old] = len(sets)
            sets.append((*sets[old], tag))
        classes[items] = renumbered[before]
    used = np.bincount(classes, minlength=len(sets)) > 0
    return (np.cumsum(used, dtype=np.int32) - 1)[classes], [tags for tags, kept in zip(sets, used, strict=True) if kept]


def _shown_facets(
    cells: Array, keys: Array, zone_keys: Array, tagged: Mapping[int, Array]
) -> tuple[Array, Array, Array]:
    """Each one's cell, the corner of that which it lacks, and its key. They come in the order of their keys."""
    whole = row_keys(keys, cells)
    in_zones = np.concatenate([whole + zone_keys - keys[column] for column in cells.T])
    in_zones.sort()
    differs = np.concatenate([[True], in_zones[1:] != in_zones[:-1], [True]])
    unmatched, with_tags = in_zones[differs[1:] & differs[:-1]], np.concatenate([keys[:0], *tagged.values()])
    del in_zones
    found = []
    for corner, column in enumerate(cells.T):
        own = whole - keys[column]
        (rows,) = np.nonzero(_among(own + zone_keys, unmatched) | _among(own, with_tags))
        found.append((rows, np.full(len(rows), corner), own[rows]))
    rows, corners, face_keys = map(np.concatenate, zip(*found, strict=True))
    order = np.argsort(face_keys)
    return rows[order], corners[order], face_keys[order]


def _among(keys: Array, wanted: Array) -> Array:
    """`np.isin`, after a sieve on the first bits has turned most keys away."""
    sieve, shift = np.zeros(2**_SIEVE_BITS, dtype=bool), np.uint64(64 - _SIEVE_BITS)
    sieve[(wanted >> shift).view(np.int64)] = True
    found = sieve[(keys >> shift).view(np.int64)]
    candidates, wanted = keys[found], np.sort(wanted)
    found[found] = wanted[np.searchsorted(wanted, candidates) % max(len(wanted), 1)] == candidates
    return found


def _positions(sorted_keys: Array, wanted: Array) -> Array:
    """Each key is there at most twice."""
    first, end = (np.searchsorted(sorted_keys, wanted, side) for side in ("left", "right"))  # type: ignore[call-overload]
    return np.concatenate([first[end > first], end[end > first] - 1])


def _facing_out(points: Array, cells: Array, opposite: Array) -> Array:
    corners = cells.shape[1]
    rolled = np.take_along_axis(cells, (opposite[:, None] + np.arange(corners)) % corners, axis=1)
    faces = rolled[:, 1:]
    if corners == 3:
        return faces
    inwards = np.einsum("ij,ij->i", normals(points, faces), points[rolled[:, 0]] - points[faces[:, 0]]) > 0
    return np.where(inwards[:, None], faces[:, ::-1], faces)
