"""Vertex quadrature for data that jump where a condition changes.

A node on a jump has no value of its own, so each simplex gives its corners the limit from its own inside. A simplex
with a jump inside gives each corner its integral against that corner's hat function. Totals are then exact for a datum
that is constant between planes. All other nodes keep their plain values.
"""

from collections.abc import Callable, Sequence
from functools import partial, reduce
from typing import Any

import numpy as np

from fdal.data.cutting import ON_THE_ZERO, Pieces, cut
from fdal.data.parts import Part
from fdal.data.pointwise import EXPRESSION_ROUND_OFF, NotPointwise, Pointwise
from fdal.data.probe import Probe, centre
from fdal.meshes.hierarchy import Level
from fdal.meshes.topology import SLANT, Simplices
from fdal.runtime.parallel import Array, chunks, locate_maximum, maxima

INSET = 10 * ON_THE_ZERO  # How far towards the centre a corner's limit is taken.
_SINGULAR = 0.01  # A limit that still moves by this share of its distance from the centre's value does not exist.
_BISECTIONS = 12
_JUMP = 0.01  # A change that outlasts the bisections is a jump if it is this share of the range in the simplex.
_FAR_BELOW = 0.2  # A material conducts far less than another if it has less than this share of its conductivity.
CUT_AT_ONCE = 256  # Simplices, each of which may come apart into thousands of pieces.


class LevelSet:
    """An expression at whose zeros data may jump, and the simplices of a part that those zeros may touch."""

    @np.errstate(all="ignore")
    def __init__(self, expression: Any, part: Part, simplices: Simplices, on_nodes: bool) -> None:
        """With `on_nodes`, only zeros that pass through a node count."""
        self.probe = Probe(expression, part.level)
        corners = simplices.nodes.shape[1]
        self.near = np.zeros(len(simplices), dtype=bool)
        places = np.vstack([np.eye(corners), centre(corners)])
        rows = _around_small_values(expression, part.level, simplices) if on_nodes else np.arange(len(simplices))
        for chunk in chunks(len(rows)):
            values = np.ascontiguousarray(self.probe(simplices[rows[chunk]], places).T)
            margin = np.ptp(values, axis=0) * (INSET if on_nodes else 1)
            self.near[rows[chunk]] = ~(np.abs(values[: corners if on_nodes else None]).min(axis=0) > margin)


def _around_small_values(expression: Any, level: Level, simplices: Simplices) -> Array:
    """The rows of the simplices that may have a corner on a zero. It spares a look inside all the others."""
    try:
        size = np.abs(Pointwise([expression], level.points)()[0])
    except NotPointwise:
        return np.arange(len(simplices))
    small = level.function(~(size > 2 * INSET * maxima(level.comm, size)[0])).dat.data_ro_with_halos
    return _rows_with(small > 0, simplices)


def simplices_around(nodes: Array, part: Part) -> Simplices:
    """This rank's simplices of the part that have any of these nodes, whichever rank owns those. It is collective."""
    simplices = part.simplices()
    return simplices[_rows_with(part.level.with_halos(nodes) > 0, simplices)]


def _rows_with(nodes: Array, simplices: Simplices) -> Array:
    """The rows of the simplices that have any of these nodes."""
    return np.flatnonzero(reduce(np.logical_or, (nodes[corner] for corner in simplices.nodes.T)))


class Jumps:
    """A scalar expression in the simplices around the nodes that its `level_sets` come near. Making one is collective.

    `touched` marks those nodes, and `split` those of `simplices` that have a jump inside. If `unbiased`, which
    serves for totals alone, it marks all that a level set divides.
    """

    def __init__(
        self,
        expression: Any,
        part: Part,
        simplices: Simplices,
        level_sets: Sequence[LevelSet],
        cutting: bool,
        unbiased: bool,
    ):
        self._level = level = part.level
        self._part = part
        self._probe, self._unbiased = Probe(expression, level), unbiased
        near = np.any([level_set.near for level_set in level_sets], axis=0) | self._probe.is_by_cell
        touched = level.function(level.collect(simplices.nodes[near], 1)).dat
        self.touched = touched.data_ro > 0
        around = _rows_with(touched.data_ro_with_halos > 0, simplices)

        # The corners go in an order that depends on neither the numbering nor the ranks, and so do the pieces.
        self._points = points = level.mesh.coordinates.dat.data_ro_with_halos
        ring = simplices[around]
        order = np.argsort(points[ring.nodes] @ SLANT[: points.shape[1]], axis=1)
        self.simplices = Simplices(np.take_along_axis(ring.nodes, order, axis=1), ring.cells, ring.points)
        self.masses = part.corner_masses(self.simplices.nodes)
        self._given = np.empty(ring.nodes.shape)  # What each simplex gives to each of its corners.
        with np.errstate(all="ignore"):
            for chunk in chunks(len(ring)):
                self._given[chunk] = self._limits(self.simplices[chunk])
            self._least, self._most = self._given.copy(), self._given.copy()
            self.split = np.zeros(len(ring), dtype=bool)
            masks = [level_set.near[around] for level_set in level_sets]
            rows = np.flatnonzero(np.any(masks, axis=0) & cutting)
            for start in range(0, len(rows), CUT_AT_ONCE):
                some = rows[start : start + CUT_AT_ONCE]
                self._integrate(
                    some, [(level_set.probe, mask[some]) for level_set, mask in zip(level_sets, masks, strict=True)]
                )

    def means(self) -> Array:
        """At each touched node. Round-off does not take a mean outside the values that it is a mean of."""
        (largest,) = maxima(self._level.comm, self.masses)
        nodes, weights = self.simplices.nodes, self.masses / largest
        with np.errstate(all="ignore"):
            means = self._level.collect(nodes, weights * self._given) / self._level.collect(nodes, weights)
        return np.clip(means, self.least(), -self._level.collect(nodes, -self._most, least=True))

    def least(self) -> Array:
        """At each touched node: the least of its limits, and of the values in the split simplices around it."""
        return self._level.collect(self.simplices.nodes, self._least, least=True)

    @property
    def split_means(self) -> Array:
        """Over each split simplex."""
        return self.split_moments.sum(axis=1) / self.masses[self.split].sum(axis=1)

    @property
    def split_moments(self) -> Array:
        """The integral over each split simplex of the expression times each corner's hat function."""
        return self._given[self.split] * self.masses[self.split]

    def hidden_layer(self) -> list[list[float]]:
        """The centre of a split simplex whose least value is far below those of all whole simplices near it, if any.

        A material that fills none of the simplices within two rings is thinner than they are. One ring is too few,
        since a curved interface may bulge into a simplex that has no corner behind it.
        """
        level, nodes = self._level, self.simplices.nodes

        def spread(values: Array) -> Array:
            """The least value of the simplices that share a node with each."""
            return level.with_halos(level.collect(nodes, values[:, None], least=True))[nodes].min(axis=1)

        least = self._least.min(axis=1)
        hiding = self.split & (least > 0) & (least < _FAR_BELOW * self._most.max(axis=1))
        hiding &= least < _FAR_BELOW * spread(spread(np.where(self.split, np.inf, least)))
        points = level.mesh.coordinates.dat.data_ro_with_halos[nodes[hiding]].mean(axis=1)
        depth, point = locate_maximum(level.comm, points @ SLANT[: points.shape[1]], points)
        return [point] if depth > -np.inf else []

    def _limits(self, simplices: Simplices) -> Array:
        corners = simplices.nodes.shape[1]
        near, far = (self._probe(simplices, inset(corners, share)) for share in (INSET, 2 * INSET))
        middle = self._probe(simplices, centre(corners))
        exists = np.abs(near - far) <= _SINGULAR * np.abs(near - middle) + np.sqrt(EXPRESSION_ROUND_OFF) * np.abs(near)
        return np.where(exists, near + (near - far), middle)

    def _integrate(self, rows: Array, level_sets: list[tuple[Probe, Array]]) -> None:
        """Find which of these simplices have a jump inside, and what they give to their corners."""
        simplices, corners = self.simplices[rows], self.simplices.nodes.shape[1]
        pieces = pieces_of(simplices, level_sets, self._unbiased)
        pieces = pieces[pieces.shares < 1]
        parents, places = pieces.parents, pieces.centres
        values = self._probe(simplices[parents], places[:, None])[:, 0]
        least, most = np.full(len(rows), np.inf), np.full(len(rows), -np.inf)
        np.minimum.at(least, parents, values)
        np.maximum.at(most, parents, values)

        split = least <= most if self._unbiased else self._have_jumps(rows, pieces, least, most)
        given, whole = np.zeros((2, len(rows), corners))
        moments = self._hat_moments(simplices, pieces)
        np.add.at(given, parents, values[:, None] * moments)
        np.add.at(whole, parents, moments)
        given /= whole
        self.split[rows] = split
        self._given[rows[split]] = given[split]
        self._least[rows[split]], self._most[rows[split]] = least[split, None], most[split, None]

    def _hat_moments(self, simplices: Simplices, pieces: Pieces) -> Array:
        """But for a factor, the integral over each piece of the hat function of each corner of its simplex."""
        if not self._part.is_ring:
            return pieces.shares[:, None] * pieces.centres
        density = self._part.density(pieces.corners @ self._points[simplices.nodes[pieces.parents]])
        weights = density + density.sum(axis=1, keepdims=True)
        return pieces.shares[:, None] * np.einsum("nk,nkc->nc", weights, pieces.corners)

    def _have_jumps(self, rows: Array, pieces: Pieces, least: Array, most: Array) -> Array:
        """A condition may change where the datum does not, or only bends. Such a simplex stays as it is."""
        corners, divided = self.simplices.nodes.shape[1], np.unique(pieces.parents)
        starts = np.concatenate([pieces.parents, np.repeat(divided, corners)])
        points = np.vstack([pieces.centres, np.tile(inset(corners, INSET), (len(divided), 1))])
        steps = _lasting_change(partial(self._probe, self.simplices[rows[starts]]), points, centre(corners))
        top = np.maximum(most, self._given[rows].max(axis=1))
        bottom = np.minimum(least, self._given[rows].min(axis=1))
        noise = _JUMP * (top - bottom) + EXPRESSION_ROUND_OFF * np.maximum(np.abs(top), np.abs(bottom))
        return np.bincount(starts, ~(steps <= noise[starts]), len(rows)) > 0


def pieces_of(simplices: Simplices, level_sets: Sequence[tuple[Probe, Array]], unbiased: bool = False) -> Pieces:
    """In which no level set function changes sign. Each comes with a mask of the simplices that it may cut."""

    def inside(probe: Probe, parents: Array, places: Array) -> Array:
        return probe(simplices[parents], places)

    fields = [(partial(inside, probe), near) for probe, near in level_sets]
    return cut(len(simplices), simplices.nodes.shape[1], fields, unbiased)


def inset(corners: int, share: float) -> Array:
    """The corners in barycentric coordinates, moved by this share of the way to the centre."""
    return (1 - share) * np.eye(corners) + share * centre(corners)


def _lasting_change(field: Callable[[Array], Array], start: Array, end: Array) -> Array:
    """Bisect each line, keeping the half on which `field` changes more. Only a jump keeps its size."""
    end = np.broadcast_to(end, start.shape)
    at_start, at_end = field(np.stack([start, end], axis=1)).T
    for _ in range(_BISECTIONS):
        middle = (start + end) / 2
        at_middle = field(middle[:, None])[:, 0]
        first = np.abs(at_middle - at_start) >= np.abs(at_end - at_middle)
        start, at_start = np.where(first[:, None], start, middle), np.where(first, at_start, at_middle)
        end, at_end = np.where(first[:, None], middle, end), np.where(first, at_middle, at_end)
    return np.abs(at_end - at_start)
