"""A lighter mesh of the same part, whose nodes are some of the real ones.

The nodes of one kind in each box of a grid merge into one of them, and the cells that this flattens are dropped. Nodes
are of one kind if they touch the same regions and faces, and those face the same way. So edges stay sharp, and the two
sides of a thin wall stay apart.
"""

from dataclasses import replace
from itertools import combinations

import numpy as np

from fdal.report.faces import Shape, normals, random_keys, row_keys
from fdal.storage.vtk import Array

_SURFACE_SHARE = 0.62  # Of the nodes that are kept, at most.
_FINEST, _COARSEST = 1 / 4096, 1 / 4  # The side of a box, over the part's extent.
_LEAST_GROWTH = 1.05  # Of a box, from one try to the next.
_DIRECTIONS = 6


def thinned(shape: Shape, most: int, pinned: Array, flagged: Array) -> tuple[Shape, Array]:
    """The shape on about `most` nodes, and those nodes. All `pinned` ones stay, and some of each `flagged` patch."""
    count = len(shape.points)
    if count <= most:
        return shape, np.arange(count)
    kinds, dimension = _kinds(shape) + random_keys(2, 4)[flagged.astype(int)], shape.cells.shape[1] - 1
    on_surface, is_pinned, target = np.zeros(count, dtype=bool), np.zeros(count, dtype=bool), np.arange(count)
    on_surface[shape.faces], is_pinned[pinned] = True, True

    def merge(nodes: Array, most: float, dimension: int) -> int:
        target[nodes] = nodes[_merged(shape.points[nodes], kinds[nodes], is_pinned[nodes], most, dimension)]
        return int(np.count_nonzero(target[nodes] == nodes))

    used = merge(np.flatnonzero(on_surface), _SURFACE_SHARE * most, dimension - 1)
    merge(np.flatnonzero(~on_surface), most - min(used, _SURFACE_SHARE * most), dimension)
    cells, cell_zones = _collapsed(shape.cells, shape.cell_zones, target, is_pinned)
    faces, face_groups = _collapsed(shape.faces, shape.face_groups, target, is_pinned & on_surface)
    is_kept = np.zeros(count, dtype=bool)
    is_kept[cells] = is_kept[faces] = True
    numbers = np.cumsum(is_kept) - 1
    light = replace(shape, points=shape.points[is_kept], cell_zones=cell_zones, face_groups=face_groups)
    return replace(light, cells=numbers[cells], faces=numbers[faces]), np.flatnonzero(is_kept)


def _kinds(shape: Shape) -> Array:
    kinds, sorts = np.zeros(len(shape.points), dtype=np.uint64), _DIRECTIONS * shape.face_groups.astype(np.int64)
    zone_keys = random_keys(len(shape.zones), 2)[shape.cell_zones]
    for column in shape.cells.T if len(shape.zones) > 1 else ():
        kinds[column] = zone_keys
    kinds[shape.faces] = 0
    if shape.faces.shape[1] == 3:
        outwards = normals(shape.points, shape.faces)
        sorts += np.hstack([outwards, -outwards]).argmax(axis=1)
    count = _DIRECTIONS * len(shape.groups)
    pairs = np.sort((count * shape.faces.astype(np.int64) + sorts[:, None]).ravel())
    nodes, sorts = np.divmod(pairs[np.diff(pairs, prepend=-1) > 0], max(count, 1))
    np.add.at(kinds, nodes, random_keys(count, 3)[sorts])
    return kinds


def _merged(points: Array, kinds: Array, is_pinned: Array, most: float, dimension: int) -> Array:
    """For each point the one that it merges into: a pinned one, or else the nearest to the middle of its box."""
    if len(points) <= most:
        return np.arange(len(points))
    scaled = (points - points.min(axis=0)) / np.ptp(points, axis=0).max()
    side, mixers = _FINEST, random_keys(points.shape[1], 5)
    while True:
        boxes = (scaled / side).astype(np.uint64)
        keys = kinds + boxes @ mixers
        count = 1 + np.count_nonzero(np.diff(np.sort(keys)))
        if count <= most or side >= _COARSEST:
            break
        side *= max(_LEAST_GROWTH, (count / most) ** (1 / dimension))
    _, clusters = np.unique(keys, return_inverse=True)
    distances = np.where(is_pinned, -1, ((scaled / side - boxes - 0.5) ** 2).sum(axis=1))
    least, chosen = np.full(count, np.inf), np.zeros(count, dtype=int)
    np.minimum.at(least, clusters, distances)
    (nearest,) = np.nonzero(distances == least[clusters])
    chosen[clusters[nearest]] = nearest
    return chosen[clusters]


def _collapsed(rows: Array, labels: Array, target: Array, is_pinned: Array) -> tuple[Array, Array]:
    """The simplices that are left, with their labels. A pinned node that is in none of them gets its own back."""
    columns, is_whole = [target.astype(np.int32)[column] for column in rows.T], np.ones(len(rows), dtype=bool)
    for first, second in combinations(columns, 2):
        is_whole &= first != second
    left, left_labels = np.column_stack([column[is_whole] for column in columns]), labels[is_whole]
    _, once = np.unique(row_keys(random_keys(len(target)), left) + left_labels.astype(np.uint64), return_index=True)
    once.sort()
    is_lost = is_pinned.copy()
    is_lost[left] = False
    around = is_lost[rows].any(axis=1) if is_lost.any() else np.zeros(len(rows), dtype=bool)
    return np.vstack([left[once], rows[around]]), np.concatenate([left_labels[once], labels[around]])
