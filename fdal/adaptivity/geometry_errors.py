"""What J owes to flat facets in place of curved surfaces."""

from functools import cached_property

import numpy as np
from firedrake import Function, VectorFunctionSpace

from fdal.adaptivity.bubbles import Edges
from fdal.data.coefficients import Data
from fdal.meshes.geometry import Geometry, present_tags, tagged
from fdal.meshes.hierarchy import Level
from fdal.meshes.placing import curves_of
from fdal.meshes.topology import cells_of, outer_facets
from fdal.results.answer import Answer
from fdal.results.shape_derivative import shape_derivatives
from fdal.runtime.parallel import Array, totals


class Bulges:
    """Quadratic displacements from a level's facets, or None where there are none.

    `followed` leads to the surfaces that refinement tends to, and `true` to the part's own, as far as they are known.
    """

    def __init__(self, level: Level, edges: Edges) -> None:
        self._level, self._edges = level, edges
        self.followed: Function | None = None
        self.true: Function | None = None
        if snap := Geometry.of(level.mesh).snap:
            points, values = self._between(level.points), np.zeros((len(edges.are_edges), level.points.shape[1]))
            on_rim = edges.on(outer_facets(level.mesh))
            values[on_rim] = snap(points[on_rim]) - points[on_rim]
            self.followed = self._function(values)
        elif curves := curves_of(level):
            at_middles = curves.interpolated(edges.interpolation())
            lag = self._bent_on_surfaces(curves.lag(), at_middles.lag())
            if curves.followed:
                self.followed = self._function(lag)
            if curves.beyond:
                beyond = self._bent_on_surfaces(curves.at_nodes(curves.beyond), at_middles.at_nodes(curves.beyond))
                self.true = self._function(lag + beyond)

    def errors(self, data: Data, answer: Answer) -> tuple[Array, float | None]:
        """Each node's share of the error that refinement removes, and the error that it cannot."""
        removable = np.zeros(len(self._level.points))
        if self.followed is not None:
            removable = shape_derivatives(data, answer, self.followed)
        if self.true is None:
            return removable, None
        return removable, totals(self._level.comm, shape_derivatives(data, answer, self.true) - removable)[0]

    def _bent_on_surfaces(self, at_vertices: Array, at_middles: Array) -> Array:
        """Bending an inner edge would change the discrete space, and not the part."""
        return np.where(self._on_surfaces[:, None], at_middles, self._between(at_vertices))

    @cached_property
    def _on_surfaces(self) -> Array:
        """Which P2 nodes lie on the outer boundary, on tagged facets, or on the boundary of a region."""
        mesh, edges, cells = self._level.mesh, self._edges, cells_of(self._level.space)
        nodes, tagged_facets = edges.of_cells[cells.cells], tagged(mesh, "boundary", (*present_tags(mesh, "boundary"),))
        found, around = edges.on(outer_facets(mesh) | tagged_facets), edges.quadratic.collect(nodes, 1)
        for tag in present_tags(mesh, "region"):
            inside = edges.quadratic.collect(nodes[tagged(mesh, "region", (tag,))[cells.points]], 1)
            found |= (inside > 0) & (inside < around)
        return found

    def _between(self, vectors: Array) -> Array:
        return np.transpose([self._edges.between(axis) for axis in vectors.T])

    def _function(self, values: Array) -> Function:
        function = Function(VectorFunctionSpace(self._level.mesh, "CG", 2))
        function.dat.data_wo[:] = values
        return function
