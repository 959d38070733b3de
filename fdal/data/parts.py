"""Parts of one mesh, and integrals over their cells or facets.

An integral of values alone is summed in NumPy. Firedrake would compile a kernel for each expression and each place,
which takes longer than most solves.
"""

from collections.abc import Iterator
from contextlib import suppress
from functools import cached_property
from math import prod
from typing import Any, NamedTuple

import numpy as np
import ufl
from firedrake import TestFunction, assemble, op2

from fdal.data.literals import generic
from fdal.data.pointwise import NotPointwise
from fdal.data.probe import Probe
from fdal.meshes.geometry import Kind, Tags, tagged
from fdal.meshes.hierarchy import Level
from fdal.meshes.rings import axis_facets, measure_on
from fdal.meshes.surfaces import hat_gradients
from fdal.meshes.topology import Simplices, cells_of, facets_of, outer_facets
from fdal.runtime.parallel import Array, anywhere, chunks, totals
from fdal.runtime.quadrature import simplex_rule

_AT_VERTICES = {"scheme": "KMV", "degree": 1}
_WORTH_A_KERNEL = 5e6  # Quadrature points on a rank. A kernel is four times as fast, once it has been compiled.


class Part:
    """Some of a mesh's cells, or of its outer facets, with vertex quadrature on them.

    If it `is_ring`, it stands for a body of revolution, and its measures and masses have the factor 2π x1.
    """

    def __init__(self, level: Level, kind: Kind, tags: Tags | None, is_ring: bool) -> None:
        self.level, self.kind, self.tags, self.is_ring = level, kind, tags, is_ring
        self.measure = measure_on(level.mesh, kind, tags, is_ring)
        self.lumped = self.measure(**_AT_VERTICES)
        # The rules of degree 3 and 4 on a tetrahedron depend on the order of its corners, and so on the rank count.
        self.accurate_degree = 4 if level.mesh.topological_dimension == 2 else 5
        self.accurate = self.measure(degree=self.accurate_degree)

    @cached_property
    def is_empty(self) -> bool:
        return (self.kind, self.tags) != ("region", None) and not anywhere(self.level.comm, self._points)

    @cached_property
    def mass(self) -> Array:
        return self._mass_of(self.own_simplices.nodes)

    def _mass_of(self, nodes: Array) -> Array:
        """Of the simplices with these corners."""
        return self.level.collect(nodes, self.corner_masses(nodes))

    def corner_masses(self, nodes: Array) -> Array:
        """The integral of each corner's hat function over its simplex. On a ring that is not 0 on the axis."""
        shares = (self.sizes if nodes is self.own_simplices.nodes else self._sizes_of(nodes))[:, None] / nodes.shape[1]
        if not self.is_ring:
            return np.broadcast_to(shares, nodes.shape)
        density = self.density(self.level.mesh.coordinates.dat.data_ro_with_halos[nodes])
        return shares * (density + density.sum(axis=1, keepdims=True)) / (nodes.shape[1] + 1)

    def density(self, points: Array) -> Any:
        """Of its measure, at these points."""
        return 2 * np.pi * points[..., 0].clip(min=0) if self.is_ring else 1

    def common_mass(self, other: "Part") -> Array:
        """Each node's share of what both parts have."""
        if other.kind != self.kind or self.is_empty or other.is_empty:
            return np.zeros(len(self.level.points))
        if self.kind == "region" and (other is self or None in (self.tags, other.tags)):
            return (other if self.tags is None else self).mass
        if not anywhere(self.level.comm, both := self._points & other._points):
            return np.zeros(len(self.level.points))
        return self._mass_of(self.own_simplices.nodes[both[self.own_simplices.points]])

    @cached_property
    def own_simplices(self) -> Simplices:
        return self.simplices()

    @cached_property
    def sizes(self) -> Array:
        """Of `own_simplices`, in the mesh's own dimension."""
        return self._sizes_of(self.own_simplices.nodes)

    def _sizes_of(self, nodes: Array) -> Array:
        by_axis, found = self.level.mesh.coordinates.dat.data_ro_with_halos.T.copy(), np.empty(len(nodes))
        for chunk in chunks(len(nodes), nodes.shape[1]):
            found[chunk] = sizes(by_axis.take(nodes[chunk].T, axis=1).T)
        return found

    @cached_property
    def gradients(self) -> Array:
        """Of the hat functions in each of a region's `own_simplices`, as a row for each corner."""
        return hat_gradients(self.level.mesh.coordinates.dat.data_ro_with_halos[self.own_simplices.nodes])

    def nodal_means(self, values: Array) -> Array:
        """Of a number or an array on each of `own_simplices`."""
        nodes = self.own_simplices.nodes
        shares = self.corner_masses(nodes)
        columns = values.reshape(len(nodes), prod(values.shape[1:])).T
        means = [self.level.collect(nodes, shares * column[:, None]) / self.mass for column in columns]
        return np.transpose(means).reshape(-1, *values.shape[1:])

    @cached_property
    def cells(self) -> op2.Subset | None:
        """The part's cells, or None if it is not a tagged region."""
        if self.kind != "region" or not self.tags:
            return None
        return op2.Subset(self.level.mesh.cell_set, self.simplices(halo=True).cells)

    def simplices(self, halo: bool = False) -> Simplices:
        """The cells or facets that this rank owns, and with `halo` the others that it knows."""
        if self.kind == "boundary" and halo:
            return facets_of(self.level.space, self._points, halo)
        if self.kind == "boundary":
            return self.level.outer_facets[self._points[self.level.outer_facets.points]]
        cells = cells_of(self.level.space, halo)
        return cells if self.tags is None else cells[self._points[cells.points]]

    @cached_property
    def inner_nodes(self) -> Array:
        """Which nodes lie on facets that have the part's tags but are inside the domain."""
        inner = tagged(self.level.mesh, "boundary", self.tags or ()) & ~outer_facets(self.level.mesh)
        if not anywhere(self.level.comm, inner):
            return np.zeros(len(self.level.points), dtype=bool)
        return self.level.collect(facets_of(self.level.space, inner).nodes, 1) > 0

    @cached_property
    def is_on_the_axis(self) -> bool:
        """Whether its tags are of facets there, and of no others of the outer boundary."""
        if not (self.is_ring and self.kind == "boundary" and self.is_empty):
            return False
        return anywhere(self.level.comm, axis_facets(self.level) & tagged(self.level.mesh, "boundary", self.tags or ()))

    @cached_property
    def _points(self) -> Array:
        mesh = self.level.mesh
        if self.kind == "region":
            return tagged(mesh, "region", self.tags or ())
        outer = outer_facets(mesh) & ~axis_facets(self.level) if self.is_ring else outer_facets(mesh)
        return outer if self.tags is None else outer & tagged(mesh, "boundary", self.tags)

    def integral(self, expression: Any) -> float:
        """By the accurate rule."""
        comm, simplices, (_, weights) = self.level.comm, self.own_simplices, self._accurate_rule
        with suppress(NotPointwise):
            if (probe := Probe(expression, self.level)).is_constant:
                return totals(comm, probe.constant * self.mass)[0]
            if not anywhere(comm, len(simplices) * len(weights) > _WORTH_A_KERNEL):
                at_points = self._at_accurate_points(probe, simplices)
                return totals(comm, [self.sizes[chunk] @ (values @ weights) for chunk, values in at_points])[0]
        return float(assemble(generic(expression * self.accurate)))

    def load(self, expression: Any, accurate: bool = False) -> Array:
        """The integral against each node's hat function, by vertex quadrature or by the accurate rule."""
        if self.is_empty:
            return np.zeros(len(self.level.points))
        if accurate:
            return self._accurate_load(expression)
        if not self.is_ring:
            return self._flat_load(expression)
        flat_mass = self._flat_load(ufl.as_ufl(1))
        return self._flat_load(expression) * self.mass / np.where(flat_mass > 0, flat_mass, 1)

    def _flat_load(self, expression: Any) -> Array:
        """By vertex quadrature, without a ring's factor."""
        try:
            at_corners = Probe(expression, self.level).at_corners(self.own_simplices)
        except NotPointwise:
            flat = measure_on(self.level.mesh, self.kind, self.tags, is_ring=False)
            return self._assembled(expression, flat(**_AT_VERTICES))
        return self.level.collect(self.own_simplices.nodes, at_corners * (self.sizes / at_corners.shape[1])[:, None])

    def _accurate_load(self, expression: Any) -> Array:
        try:
            means = self.means_against_hats(Probe(expression, self.level), self.own_simplices)
        except NotPointwise:
            return self._assembled(expression, self.accurate)
        return self.level.collect(self.own_simplices.nodes, self.sizes[:, None] * means)

    def _assembled(self, expression: Any, measure: Any) -> Array:
        return assemble(generic(expression * TestFunction(self.level.space) * measure)).dat.data_ro

    def means_against_hats(self, probe: Probe, simplices: Simplices) -> Array:
        """In each simplex, the mean of the expression times each corner's hat function, by the accurate rule."""
        (places, weights), means = self._accurate_rule, np.empty(simplices.nodes.shape)
        for chunk, values in self._at_accurate_points(probe, simplices):
            means[chunk] = values @ (weights[:, None] * places)
        return means

    @property
    def _accurate_rule(self) -> tuple[Array, Array]:
        return simplex_rule(self.own_simplices.nodes.shape[1], self.accurate_degree)

    def _at_accurate_points(self, probe: Probe, simplices: Simplices) -> Iterator[tuple[slice, Array]]:
        """The expression times the measure's density, for a few simplices at a time."""
        points, (places, _) = self.level.mesh.coordinates.dat.data_ro_with_halos, self._accurate_rule
        for chunk in chunks(len(simplices), len(places)):
            values = probe(simplices[chunk], places)
            yield chunk, values * self.density(places @ points[simplices.nodes[chunk]]) if self.is_ring else values

    def mean(self, expression: Any, accurate: bool = False) -> Array:
        """At each node of the part, the mean of the values that the cells or facets around it give there."""
        return self.load(expression, accurate) / np.where(self.mass > 0, self.mass, 1)


class Facets(NamedTuple):
    """Some facets that need not be outer ones, in the mesh of this `domain`."""

    domain: Part
    own_simplices: Simplices

    @property
    def level(self) -> Level:
        return self.domain.level


def sizes(corners: Array) -> Array:
    """The lengths, areas or volumes of simplices, from the coordinates of their corners."""
    edges = corners[:, 1:] - corners[:, :1]
    if edges.shape[1] == 1:
        return np.linalg.norm(edges[:, 0], axis=1)
    if edges.shape[2] == 2:
        return np.abs(edges[:, 0, 0] * edges[:, 1, 1] - edges[:, 0, 1] * edges[:, 1, 0]) / 2
    normals = np.cross(edges[:, 0], edges[:, 1])
    if edges.shape[1] == 2:
        return np.linalg.norm(normals, axis=1) / 2
    return np.abs(np.einsum("nd,nd->n", normals, edges[:, 2])) / 6
