"""Cutting a base mesh open along some inner facets, on the arrays that rank 0 holds."""

from dataclasses import dataclass, replace
from functools import cached_property
from itertools import combinations

import numpy as np
from scipy.sparse import coo_array, csr_array, vstack
from scipy.sparse.csgraph import connected_components

from fdal.runtime.parallel import Array


@dataclass(frozen=True)
class Marked:
    """Simplices with their marks. Facet k of a cell lies opposite its corner k."""

    corners: Array  # (cells, corners) numbers of vertices.
    origins: csr_array  # Interpolates the vertices from the mesh that was given.
    in_cells: Array  # (cells, marks)
    on_facets: Array  # (cells, corners, marks)

    @cached_property
    def facets(self) -> Array:
        """(cells, corners, corners − 1): the vertices of each."""
        width = self.corners.shape[1]
        return self.corners[:, [np.delete(np.arange(width), corner) for corner in range(width)]]

    @cached_property
    def across(self) -> Array:
        """For each facet of each cell, in one row: the same facet as its other cell has it, or −1."""
        rows = np.sort(self.facets.reshape(self.corners.size, -1), axis=1)
        order = np.lexsort(rows.T)
        pairs = np.flatnonzero((rows[order[1:]] == rows[order[:-1]]).all(axis=1))
        across = np.full(len(rows), -1)
        across[order[pairs]], across[order[pairs + 1]] = order[pairs + 1], order[pairs]
        return across


def opened(mesh: Marked, points: Array, cut_marks: slice) -> Marked:
    """With a vertex of its own for each side of the facets that have any of these marks, on both their sides.

    Where the cut ends inside the mesh, its rim stays shut. An edge or a facet with all its vertices on that rim would
    stay shut too, on every refinement. So it first gets a vertex at its centre.
    """
    while True:
        cut = mesh.on_facets[..., cut_marks].any(axis=2).ravel()
        corners = _sided_corners(mesh, cut)
        if not (shut := _shut(mesh, corners, cut)):
            break
        places = mesh.origins @ points  # They give an order that does not depend on the ranks.
        for vertices in sorted(shut, key=lambda vertices: places[[*vertices]].sum(axis=0).tolist()):
            mesh = _with_centre(mesh, vertices)
    sources = np.zeros(corners.max() + 1, dtype=int)
    sources[corners] = mesh.corners
    return replace(mesh, corners=corners, origins=mesh.origins[sources])


def _sided_corners(mesh: Marked, cut: Array) -> Array:
    """Around a vertex of the cut, cells keep it in common only if they are joined through facets that are not cut."""
    width, on_cut = mesh.corners.shape[1], np.zeros(mesh.origins.shape[0], dtype=bool)
    on_cut[mesh.facets.reshape(len(cut), -1)[cut]] = True
    joined = np.flatnonzero((mesh.across >= 0) & ~cut)
    first, second = joined // width, mesh.across[joined] // width
    rows, own, other = np.nonzero(mesh.corners[first, :, None] == mesh.corners[second, None, :])
    links = width * first[rows] + own, width * second[rows] + other
    graph = coo_array((np.ones(len(rows)), links), shape=(len(cut), len(cut)))
    sides = connected_components(graph, directed=False)[1].reshape(-1, width)
    numbers = np.where(on_cut[mesh.corners], len(on_cut) + sides, mesh.corners)
    return np.unique(numbers, return_inverse=True)[1].reshape(-1, width)


def _shut(mesh: Marked, corners: Array, cut: Array) -> set[tuple[int, ...]]:
    """The edges inside the cut that both its sides would share, or else the facets."""
    width, chosen = corners.shape[1], np.flatnonzero(cut)
    old, new = (each.facets.reshape(len(cut), -1)[chosen] for each in (mesh, replace(mesh, corners=corners)))
    is_shared = (new[:, :, None] == corners[mesh.across[chosen] // width, None, :]).any(axis=2)
    pairs = [*combinations(range(width - 1), 2)] if width == 4 else []
    edges = {tuple(sorted(ends)) for pair in pairs for ends in old[is_shared[:, pair].all(axis=1)][:, pair].tolist()}
    if inside := {edge for edge in edges if _is_parted(mesh, cut, edge)}:
        return inside
    return {tuple(sorted(vertices)) for vertices in old[is_shared.all(axis=1)].tolist()}


def _is_parted(mesh: Marked, cut: Array, edge: tuple[int, ...]) -> bool:
    """Whether the cut parts the cells around an edge: they are more than the facets that still join them."""
    ends = np.isin(mesh.corners, edge)
    around = ends.sum(axis=1) == 2
    joining = (around[:, None] & ~ends).ravel() & (mesh.across >= 0) & ~cut
    return bool(around.sum() - joining.sum() // 2 > 1)


def _with_centre(mesh: Marked, vertices: tuple[int, ...]) -> Marked:
    """Each cell with all these vertices becomes several, which have their centre in place of one of them."""
    among, centre = np.isin(mesh.corners, vertices), mesh.origins.shape[0]
    around = among.sum(axis=1) == len(vertices)
    parents, replaced = np.nonzero(among & around[:, None])
    is_replaced = replaced[:, None] == np.arange(among.shape[1])
    on_facets = mesh.on_facets[parents] & (is_replaced | ~among[parents])[..., None]  # The other facets are new.
    mean = csr_array(np.full((1, len(vertices)), 1 / len(vertices))) @ mesh.origins[[*vertices]]
    return Marked(
        np.vstack([mesh.corners[~around], np.where(is_replaced, centre, mesh.corners[parents])]),
        vstack([mesh.origins, mean], format="csr"),
        np.vstack([mesh.in_cells[~around], mesh.in_cells[parents]]),
        np.concatenate([mesh.on_facets[~around], on_facets]),
    )
