"""The facets that a file's boundaries consist of."""

from collections import Counter, defaultdict

import numpy as np

from fdal.meshes.files.checks import are_among, facets_of, places_in
from fdal.meshes.files.listing import Listing
from fdal.meshes.files.splitting import are_distinct, nodes_at, split_faces
from fdal.runtime.parallel import Array

_MOST_NOTES = 3  # More groups than this with stray elements share one note.


def tagged_facets(listing: Listing, used: Array, height: Array, corners: Array) -> tuple[dict[int, Array], list[str]]:
    """The facets of each tag that has any, and notes on the rest. `used` are the numbers of the cells' corners."""
    parts = defaultdict(list)
    stray: Counter[int] = Counter()
    for block in listing.blocks:
        if block.dimension == corners.shape[1] - 2:
            places, is_used = places_in(used, block.corners)
            for tag, members in block.tags.items():
                faces = places[members][is_used[members].all(axis=1)]
                stray[tag] += len(members) - len(faces)
                rows = nodes_at(faces, split_faces(faces, height)).reshape(-1, block.dimension + 1)
                parts[tag].append(rows[are_distinct(rows)])
    if not parts:
        return {}, []
    listed = {tag: np.unique(np.sort(np.vstack(rows)), axis=0) for tag, rows in parts.items()}
    found = are_among(np.vstack(list(listed.values())), facets_of(corners))
    ends = np.cumsum([len(rows) for rows in listed.values()])
    boundaries = {}
    for (tag, rows), is_facet in zip(listed.items(), np.split(found, ends[:-1]), strict=True):
        stray[tag] += int(np.count_nonzero(~is_facet))
        if is_facet.any():
            boundaries[tag] = rows[is_facet]
    names = {tag: f" ({name})" for dimension, tag, name in listing.names if dimension == corners.shape[1] - 2}
    counts = {f"the boundary group {tag}{names.get(tag, '')}": count for tag, count in stray.items() if count}
    if len(counts) > _MOST_NOTES:
        counts = {f"{len(counts)} boundary groups": stray.total()}
    return boundaries, [
        f"{count} elements of {group} are not sides of cells, and are left out" for group, count in counts.items()
    ]
