"""The facets that a file's boundaries consist of."""

from collections import defaultdict

import numpy as np

from fdal.meshes.files.checks import facets_of, places_in
from fdal.meshes.files.listing import Listing
from fdal.meshes.files.splitting import are_distinct, nodes_at, split_faces
from fdal.runtime.parallel import Array


def tagged_facets(listing: Listing, used: Array, height: Array, corners: Array) -> tuple[dict[int, Array], list[str]]:
    """The facets of each tag that has any, and notes on the rest. `used` are the numbers of the cells' corners."""
    parts = defaultdict(list)
    for block in listing.blocks:
        if block.dimension == corners.shape[1] - 2 and block.tags:
            places, is_used = places_in(used, block.corners)
            faces = places[is_used.all(axis=1)]
            rows = nodes_at(faces, split_faces(faces, height)).reshape(-1, block.dimension + 1)
            for tag in block.tags:
                parts[tag].append(rows[are_distinct(rows)])
    if not parts:
        return {}, []
    listed = {tag: np.unique(np.sort(np.vstack(rows)), axis=0) for tag, rows in parts.items()}
    found = are_among(np.vstack(list(listed.values())), facets_of(corners))
    ends = np.cumsum([len(rows) for rows in listed.values()])
    boundaries, notes = {}, []
    for (tag, rows), is_facet in zip(listed.items(), np.split(found, ends[:-1]), strict=True):
        if is_facet.any():
            boundaries[tag] = rows[is_facet]
        if stray := np.count_nonzero(~is_facet):
            notes.append(f"{stray} elements of the boundary group {tag} are not sides of cells, and are left out")
    return boundaries, notes


def are_among(rows: Array, table: Array) -> Array:
    """Whether each row is one of the table's."""
    table = table[np.isin(table, rows).all(axis=1)]
    numbers = np.unique(np.vstack([rows, table]), axis=0, return_inverse=True)[1].ravel()
    return np.isin(numbers[: len(rows)], numbers[len(rows) :])
