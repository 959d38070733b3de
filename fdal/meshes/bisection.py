"""Longest-edge bisection of triangles and tetrahedra, after Rivara (1991), on the arrays of each rank's own cells.

Lengths are taken in a metric that varies from node to node, so that cells can become thin across a layer. Any order of
the edges that all cells agree on gives a conforming mesh, and one that does not depend on the ranks.
"""

from collections.abc import Callable
from dataclasses import dataclass
from itertools import combinations, product
from typing import Any

import numpy as np
from scipy.sparse import csr_array, eye_array, vstack

from fdal.meshes.topology import SLANT
from fdal.runtime.matching import largest_by_key, scrambled
from fdal.runtime.parallel import Array, Comm, anywhere, totals

_TIE_BREAK = SLANT / 30  # Of two edges of one length, this direction's is longer.


@dataclass(frozen=True)
class Descendants:
    """Simplices, each with the row of the cell that it came from, and the cuts since.

    `supports` has a bit for each corner of that root which has a share in a corner.
    """

    corners: Array
    roots: Array
    depths: Array
    supports: Array

    def __getitem__(self, rows: Any) -> "Descendants":
        rows = np.arange(len(self.roots))[rows]
        return Descendants(*(values.take(rows, axis=0) for values in vars(self).values()))

    def half(self, dropped: Array, middles: Array, supports: Array) -> "Descendants":
        """With the middle of an edge in place of one of its ends."""
        half = Descendants(self.corners.copy(), self.roots, self.depths + 1, self.supports.copy())
        rows = np.arange(len(dropped))
        half.corners[rows, dropped], half.supports[rows, dropped] = middles, supports
        return half


@dataclass(frozen=True)
class Nodes:
    """Those of the mesh to cut: their points, and their numbers on all ranks.

    Twins on a seam have one number in `places`. A node is `shared` if it has a twin, or other ranks' cells have it.
    """

    points: Array
    numbers: Array
    places: Array
    shared: Array


class Bisection:
    """A mesh as it is being cut. Its vertices are this rank's nodes, and then the new ones.

    `placed` may move the middles of edges, given their roots and supports. `lengths` holds, for each new vertex, that
    of the edge which it halves.
    """

    def __init__(
        self, corners: Array, nodes: Nodes, metrics: Array, comm: Comm, placed: Callable[[Array, Array, Array], Array]
    ) -> None:
        count, width = corners.shape
        supports = np.tile(1 << np.arange(width, dtype=np.uint8), (count, 1))
        self.cells = Descendants(corners, np.arange(count), np.zeros(count, np.int16), supports)
        self.pairs = np.array(list(combinations(range(width), 2)))  # The corners of each edge of a cell.
        self.points, self.lengths = nodes.points, np.zeros(0)
        self._metrics, self._comm, self._placed = metrics, comm, placed
        # A vertex has two keys, each the same on all ranks: its own, and one that its twins have too.
        self._keys, self.shared = scrambled(np.column_stack([nodes.numbers, nodes.places])), nodes.shared
        self._is_alone = comm.size == 1 and not nodes.shared.any()
        self._ends = np.zeros((0, 2), dtype=np.int64)  # Of the edge that each new vertex halves.
        self._cut_edges, self._middles = np.full((2, 1), np.iinfo(np.int64).max)  # In order, with a last that is none.
        self._unchecked = np.zeros(len(self.points), dtype=bool)  # The ends of the edges cut since `close` looked.
        self._unseen = 0  # The cells made since then, which come last.

    def middles(self, cells: Descendants, pairs: Array) -> Array:
        """Of one edge of each cell."""
        ends, supports = (np.take_along_axis(values, pairs, axis=1).T for values in (cells.corners, cells.supports))
        return self._placed(cells.roots, supports[0] | supports[1], (self.points[ends[0]] + self.points[ends[1]]) / 2)

    def cut(self, chosen: Array, lengths: Array | None = None) -> None:
        """Halve the marked cells, whose halves then come last. Their neighbours are left to `close`.

        `lengths` of their edges may stand in for those in the metric.
        """
        parents = self.cells[chosen]
        lengths = self._lengths(parents.corners[:, self.pairs]) if lengths is None else lengths
        pairs = self.pairs[np.argmax(lengths, axis=1)]
        ends, supports = (np.take_along_axis(values, pairs, axis=1) for values in (parents.corners, parents.supports))
        _, first = np.unique(codes := _codes(ends), return_index=True)
        new = first[self._middle_of(codes[first]) < 0]
        self._add_vertices(ends[new], self.middles(parents[new], pairs[new]), lengths[new].max(axis=1))
        self._unchecked[ends] = True
        self._unseen += 2 * len(ends) - int(chosen[len(chosen) - self._unseen :].sum())
        middles = self._middle_of(codes)
        parts = self.cells[~chosen], *(parents.half(end, middles, supports[:, 0] | supports[:, 1]) for end in pairs.T)
        self.cells = Descendants(*map(np.concatenate, zip(*(vars(part).values() for part in parts), strict=True)))

    def close(self) -> None:
        """Cut until no vertex lies on the edge of a cell, on any rank or across a seam."""
        while True:
            while (hanging := self._hanging()).any():
                self.cut(hanging)
            if self._is_alone or not anywhere(self._comm, hanging := self._cut_elsewhere()):
                return
            self.cut(hanging)

    def numbered(self) -> tuple[Array, Array]:
        """A number for each vertex of the cells, alike on all ranks, and the vertices that this rank numbers."""
        comm, used = self._comm, np.zeros(len(self.points), dtype=bool)
        used[self.cells.corners] = True
        border = np.flatnonzero(used & self.shared)
        used[border] = largest_by_key(comm, self._keys[border, 0], np.full(len(border), comm.rank)) == comm.rank
        own, numbers = np.flatnonzero(used), np.full(len(used), -1)
        numbers[own] = (comm.exscan(len(own)) or 0) + np.arange(len(own))
        numbers[border] = largest_by_key(comm, self._keys[border, 0], numbers[border])
        return numbers, own

    @property
    def nodes(self) -> int:
        """On all ranks."""
        return int(totals(self._comm, len(self.numbered()[1]))[0])

    def interpolation(self) -> csr_array:
        """The vertices' values from the nodes'."""
        new, whole = len(self._ends), len(self.points)
        means = csr_array((np.full(2 * new, 0.5), self._ends.ravel(), 2 * np.arange(new + 1)), shape=(new, whole))
        matrix = step = vstack([eye_array(whole - new, whole), means], format="csr")
        while (matrix.indices >= whole - new).any():
            matrix = matrix @ step
        return matrix[:, : whole - new]

    def _lengths(self, edges: Array) -> Array:
        """Their squares, by steps that give an edge the same bits in every cell and from either end."""
        first, second = edges[..., 0], edges[..., 1]
        along = [axis[first] - axis[second] for axis in self.points.T]
        squares = sum(
            (self._metrics[first, i, j] + self._metrics[second, i, j]) * along[i] * along[j]
            for i, j in product(range(len(along)), repeat=2)
        )
        slant = sum(a * b for a, b in zip(along, _TIE_BREAK, strict=False)) ** 2 / sum(a**2 for a in along)
        return np.multiply(squares, 1 + slant)

    def _middle_of(self, codes: Array) -> Array:
        """−1 for an edge that is whole."""
        found = np.searchsorted(self._cut_edges, codes)
        return np.where(self._cut_edges[found] == codes, self._middles[found], -1)

    def _add_vertices(self, ends: Array, points: Array, lengths: Array) -> None:
        codes, numbers = _codes(ends), len(self.points) + np.arange(len(ends))
        places = np.searchsorted(self._cut_edges, codes)
        self._cut_edges = np.insert(self._cut_edges, places, codes)
        self._middles = np.insert(self._middles, places, numbers)
        self.points, self._ends = np.vstack([self.points, points]), np.vstack([self._ends, ends])
        self.lengths = np.concatenate([self.lengths, lengths])
        self._metrics = np.concatenate([self._metrics, (self._metrics[ends[:, 0]] + self._metrics[ends[:, 1]]) / 2])
        self._keys = np.concatenate([self._keys, self._key_of(ends)])
        self.shared = np.concatenate([self.shared, self.shared[ends].all(axis=1)])
        self._unchecked = np.concatenate([self._unchecked, np.zeros(len(ends), dtype=bool)])

    def _key_of(self, ends: Array) -> Array:
        return scrambled(self._keys[ends].sum(axis=1))

    def _edges_between(self, vertices: Array, unseen: int = 0) -> tuple[Array, Array]:
        """The edges with both ends marked, and all those of the last `unseen` cells: each one's cell, and its ends."""
        corners = self.cells.corners
        marked = vertices[corners]
        marked[len(marked) - unseen :] = True
        rows = np.flatnonzero(sum(marked.view(np.int8).T) > 1)
        chosen, edges = np.nonzero(marked[rows][:, self.pairs[:, 0]] & marked[rows][:, self.pairs[:, 1]])
        return rows[chosen], corners[rows[chosen, None], self.pairs[edges]]

    def _hanging(self) -> Array:
        """The cells with an edge that has been cut."""
        rows, ends = self._edges_between(self._unchecked, self._unseen)
        self._unchecked[:], self._unseen = False, 0
        return np.bincount(rows[self._middle_of(_codes(ends)) >= 0], minlength=len(self.cells.roots)) > 0

    def _cut_elsewhere(self) -> Array:
        rows, ends = self._edges_between(self.shared)
        asked, told = self._key_of(ends)[:, 1], self._keys[self.shared, 1]
        exist = largest_by_key(self._comm, np.r_[asked, told], np.r_[np.zeros(len(asked)), np.ones(len(told))])
        return np.bincount(rows, exist[: len(asked)], len(self.cells.roots)) > 0


def _codes(ends: Array) -> Array:
    first, second = ends.astype(np.int64).T
    return np.minimum(first, second) << 32 | np.maximum(first, second)
