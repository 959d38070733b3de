"""Parts of one mesh, and evaluating expressions inside their cells or facets."""

from functools import cached_property
from math import prod
from typing import Any

import numpy as np
import ufl
from firedrake import Function, TestFunction, assemble, op2

from fdal.data.literals import generic
from fdal.data.pointwise import NotPointwise, Program, is_p0, is_p1
from fdal.meshes.geometry import Kind, Tags, tagged
from fdal.meshes.hierarchy import Level
from fdal.meshes.surfaces import hat_gradients
from fdal.meshes.topology import Simplices, cells_of, facets_of, outer_facets
from fdal.runtime.parallel import Array, anywhere, chunks


class Part:
    """Some of a mesh's cells, or of its outer facets, with vertex quadrature on them."""

    def __init__(self, level: Level, kind: Kind, tags: Tags | None) -> None:
        self.level, self.kind, self.tags = level, kind, tags
        self.measure = (ufl.dx if kind == "region" else ufl.ds)(tags or "everywhere", domain=level.mesh)
        self.lumped = self.measure(scheme="KMV", degree=1)
        # The rules of degree 3 and 4 on a tetrahedron depend on the order of its corners, and so on the rank count.
        self.accurate_degree = 4 if level.mesh.topological_dimension == 2 else 5
        self.accurate = self.measure(degree=self.accurate_degree)

    @cached_property
    def is_empty(self) -> bool:
        return (self.kind, self.tags) != ("region", None) and not anywhere(self.level.comm, self._points)

    @cached_property
    def mass(self) -> Array:
        """Firedrake is slow to find the cells of a tag, which many a region needs for nothing else."""
        return self._mass_of(self.simplices().nodes) if self.kind == "region" and self.tags else self.load(1)

    def _mass_of(self, nodes: Array) -> Array:
        """Of the simplices with these corners."""
        return self.level.collect(nodes, self._sizes_of(nodes)[:, None] / nodes.shape[1])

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
        """Of `own_simplices`."""
        return self._sizes_of(self.own_simplices.nodes)

    def _sizes_of(self, nodes: Array) -> Array:
        points, found = self.level.mesh.coordinates.dat.data_ro_with_halos, np.empty(len(nodes))
        for chunk in chunks(len(nodes)):
            found[chunk] = sizes(points.take(nodes[chunk], axis=0))
        return found

    @cached_property
    def gradients(self) -> Array:
        """Of the hat functions in each of a region's `own_simplices`, as a row for each corner."""
        return hat_gradients(self.level.mesh.coordinates.dat.data_ro_with_halos[self.own_simplices.nodes])

    def nodal_means(self, values: Array) -> Array:
        """Of a number or an array on each of `own_simplices`."""
        nodes, shares = self.own_simplices.nodes, self.sizes / self.own_simplices.nodes.shape[1]
        columns = values.reshape(len(nodes), prod(values.shape[1:])).T
        means = [self.level.collect(nodes, (shares * column)[:, None]) / self.mass for column in columns]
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
        inner = tagged(self.level.mesh, "boundary", self.tags or ()) & ~self._points
        if not anywhere(self.level.comm, inner):
            return np.zeros(len(self.level.points), dtype=bool)
        return self.level.collect(facets_of(self.level.space, inner).nodes, 1) > 0

    @cached_property
    def _points(self) -> Array:
        mesh = self.level.mesh
        if self.kind == "region":
            return tagged(mesh, "region", self.tags or ())
        outer = outer_facets(mesh)
        return outer if self.tags is None else outer & tagged(mesh, "boundary", self.tags)

    def load(self, expression: Any, accurate: bool = False) -> Array:
        if self.is_empty:
            return np.zeros(len(self.level.points))
        measure = self.accurate if accurate else self.lumped
        return assemble(generic(expression * TestFunction(self.level.space) * measure)).dat.data_ro

    def mean(self, expression: Any, accurate: bool = False) -> Array:
        """At each node of the part, the mean of the values that the cells or facets around it give there."""
        return self.load(expression, accurate) / np.where(self.mass > 0, self.mass, 1)


class Probe:
    """A scalar expression in x, Constants, and P1 and P0 Functions, inside simplices. Making one is collective."""

    def __init__(self, expression: Any, level: Level) -> None:
        self._program = Program([expression])
        if not all(is_p1(terminal) or is_p0(terminal) for terminal, _ in self._program.inputs):
            raise NotPointwise
        self._sources = []
        for terminal, component in self._program.inputs:
            function = terminal if isinstance(terminal, Function) else level.mesh.coordinates
            cells = function.cell_node_map().values_with_halo[:, 0] if is_p0(terminal) else None
            self._sources.append((function.dat.data_ro_with_halos[(slice(None), *component)], cells))

    @property
    def is_by_cell(self) -> bool:
        """Whether it has a P0 Function in it."""
        return any(cells is not None for _, cells in self._sources)

    def __call__(self, simplices: Simplices, places: Array) -> Array:
        """The values at these barycentric coordinates: (m, corners) in all simplices, or (n, m, corners) in each."""
        inputs = []
        for values, cells in self._sources:
            if cells is not None:
                inputs.append(values[cells[simplices.cells], None])
                continue
            # By differences, so that a coordinate that is the same at all corners is exactly that between them.
            corners = values[simplices.nodes]
            rises = corners - corners[:, :1]
            inputs.append(
                corners[:, :1] + (rises @ places.T if places.ndim == 2 else np.einsum("nk,nmk->nm", rises, places))
            )
        return np.broadcast_to(self._program(inputs)[0], (len(simplices), places.shape[-2]))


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


def centre(corners: int) -> Array:
    return np.full((1, corners), 1 / corners)
