"""What the state does between the nodes: a quadratic bubble on each edge, from the residual of its equation.

The adjoint equation's residual at those bubbles is what they change J by. This is the dual-weighted residual of Becker
and Rannacher (2001), with Bank and Smith's (1993) hierarchical weights.
"""

from typing import Any

import numpy as np
import ufl
from firedrake import (
    Function,
    FunctionSpace,
    SpatialCoordinate,
    TestFunction,
    TrialFunction,
    assemble,
)
from firedrake.petsc import PETSc

from fdal.adaptivity.bubble_solver import BubbleSolver
from fdal.data.coefficients import Data
from fdal.data.literals import generic
from fdal.data.parts import Part
from fdal.discretisation import forms
from fdal.discretisation.surfaces import SurfaceTerm
from fdal.discretisation.transport import assemble_by_place
from fdal.meshes.geometry import tagged
from fdal.meshes.hierarchy import Level
from fdal.meshes.rings import axis_facets
from fdal.meshes.shortcut import assembled
from fdal.meshes.topology import cell_node_corners, facet_nodes, facets_of, outer_facets
from fdal.results.answer import Answer
from fdal.runtime import sparse
from fdal.runtime.parallel import Array


class Edges:
    """The P2 space of a level. An array has an entry for each node of it that this rank owns, and 0 at a vertex."""

    def __init__(self, level: Level) -> None:
        self._level, self.quadratic = level, Level(0, FunctionSpace(level.mesh, "CG", 2))
        space = self.quadratic.space
        self.of_cells = space.cell_node_map().values_with_halo
        self.corners = cell_node_corners(space)  # The ends of each node of a cell.
        self._ends = np.empty((space.dof_dset.total_size, 2), dtype=self.of_cells.dtype)
        self._ends[self.of_cells] = level.space.cell_node_map().values_with_halo[:, self.corners]
        self._own_ends = self._ends[: space.dof_dset.size]
        self.are_edges = self._own_ends[:, 0] != self._own_ends[:, 1]

    def on(self, facets: Array) -> Array:
        """Which P2 nodes lie on the marked facets of the DMPlex."""
        return self.quadratic.collect(facet_nodes(self.quadratic.space, facets_of(self._level.space, facets)), 1) > 0

    def between(self, values: Array) -> Array:
        """A P1 function at the P2 nodes."""
        return self._level.with_halos(values)[self._own_ends].mean(axis=1)

    def interpolation(self) -> PETSc.Mat:
        """`between`, as a matrix."""
        nodes = self._level.space.dof_dset
        return sparse.averaging_matrix(nodes.lgmap.indices[self._own_ends], nodes.size, self._level.comm)

    def to_ends(self, values: Array) -> Array:
        """Half of each edge's value for each of its ends."""
        return self._level.collect(self._own_ends, (values * self.are_edges)[:, None] / 2)

    def at_vertices(self, values: Array) -> Array:
        return self.between(values) * ~self.are_edges

    def hessians(self, heights: Array, domain: Part) -> Array:
        """Of these bubbles, in each cell that this rank owns."""
        in_cells = self.quadratic.with_halos(heights)[self.of_cells[domain.own_simplices.cells]]
        weights = np.zeros((len(in_cells), *2 * domain.gradients.shape[1:2]))
        weights[:, *self.corners.T] = weights[:, *self.corners.T[::-1]] = 4 * in_cells
        return domain.gradients.transpose(0, 2, 1) @ weights @ domain.gradients

    def bubbles_of(self, values: Array) -> Array:
        """A P2 function less its P1 interpolant."""
        return values - self.between(self._level.collect(self._own_ends[:, 0], values * ~self.are_edges))


class Bubbles:
    """`state` and `adjoint` are the heights on each edge. `changes` is what the former do to J, at the nodes.

    They are of little use unless `converged`.
    """

    def __init__(self, data: Data, edges: Edges, answer: Answer, load: Array, bulge: Function | None) -> None:
        """`load` is what the multipliers put on the adjoint equation at the nodes."""
        (y, u, p, *_), space, self._edges = answer, edges.quadratic.space, edges
        v, degree = TestFunction(space), data.domain.accurate_degree
        equation = forms.state_equation(data, y, u, v)
        residual = assemble_by_place(_with_degree(equation, degree))
        slopes = assemble_by_place(_with_degree(ufl.derivative(forms.lagrangian(data, y, u, p), y, v), degree))
        matrix = assembled(generic(_with_degree(ufl.derivative(equation, y, TrialFunction(space)), 2)), space)
        for surface in data.surfaces:
            on_surface = SurfaceTerm(surface, space).matrix()
            residual = residual + sparse.multiply(on_surface, edges.between(y.dat.data_ro))
            slopes = slopes - sparse.multiply(on_surface, edges.between(p.dat.data_ro))
            matrix.axpy(1, on_surface, PETSc.Mat.Structure.DIFFERENT)
            on_surface.destroy()
        held, given = _given_bubbles(data, edges, answer, bulge)
        residual = residual + sparse.multiply(matrix, given)
        matrix.zeroRowsColumns((matrix.getOwnershipRange()[0] + np.flatnonzero(held)).astype(PETSc.IntType))
        solver = BubbleSolver(matrix, forms.is_symmetric(data) and not data.materials, data.level)

        def heights(residual: Array, transposed: bool) -> Array:
            """The P1 part of a residual is left out: the other equation's discrete solution answers for it."""
            load = -residual * edges.are_edges * ~held
            return edges.bubbles_of(solver.solve((load - edges.at_vertices(edges.to_ends(load))) * ~held, transposed))

        self.state = given + heights(residual, transposed=False)
        self.converged = solver.converged
        load = load + data.sensors.slope(y.dat.data_ro) if data.sensors else load
        place = data.domain if data.sensors or data.peak or data.spread else data.limits.place
        density = data.level.function(load / np.where(place.mass > 0, place.mass, 1))
        spread = assemble(density * v * place.accurate).dat.data_ro
        self.adjoint = heights(-slopes - spread, transposed=True)
        solver.destroy()
        self.changes = edges.to_ends(self.state * slopes)
        self._with_halos = edges.quadratic.with_halos(self.state)
        if sensors := data.sensors:
            between = self.in_cells(data.sensor_places.cells, data.sensor_places.places[:, None])[:, 0]
            self.changes = self.changes + sensors.on_nodes(
                sensors.weights * between * (sensors.misses(y.dat.data_ro) + between / 2)
            )

    def in_cells(self, cells: Array, places: Array) -> Array:
        """The state's, at these barycentric coordinates: (m, corners) in all cells, or (n, m, corners) in each."""
        heights, shapes = (
            self._with_halos[self._edges.of_cells[cells]],
            4 * places[..., self._edges.corners].prod(axis=-1),
        )
        return heights @ shapes.T if places.ndim == 2 else np.einsum("nk,nmk->nm", heights, shapes)


def _with_degree(form: ufl.Form, degree: int) -> ufl.Form:
    return ufl.Form([integral.reconstruct(metadata={"quadrature_degree": degree}) for integral in form.integrals()])


def _given_bubbles(data: Data, edges: Edges, answer: Answer, bulge: Function | None) -> tuple[Array, Array]:
    """The P2 nodes at which y is given or is the control, and the bubbles that the Dirichlet values ask for."""
    mesh, space = data.level.mesh, edges.quadratic.space

    def on(tags: Any) -> Array:
        facets = tagged(mesh, "boundary", tags) if tags else outer_facets(mesh)
        return edges.on(facets & ~axis_facets(data.level) if data.domain.is_ring else facets)

    def interpolated(nodal: Function) -> Array:
        value, x = data.unsampled(nodal), SpatialCoordinate(mesh)
        return (
            Function(space)
            .interpolate(generic(value if bulge is None else ufl.replace(value, {x: x + bulge})))
            .dat.data_ro
        )

    given = np.zeros(len(edges.are_edges))
    held = on(data.controlled.tags) if data.problem.has_dirichlet_control else given > 0
    for own, setting in zip(data.controls, answer.unknowns, strict=False):
        if own.sets_state:
            held |= (nodes := on(own.controlled.tags))
            if isinstance(own.profile.nodal, Function):
                misses = interpolated(own.profile.nodal) - edges.between(own.profile.nodal.dat.data_ro)
                given += np.where(nodes & edges.are_edges & np.isfinite(misses), setting * misses, 0)
    for condition in data.dirichlet:
        held |= (nodes := on(condition.part.tags))
        if isinstance(condition.nodal, Function):
            misses = interpolated(condition.nodal) - edges.between(answer.state.dat.data_ro)
            given = np.where(nodes & edges.are_edges & np.isfinite(misses), misses, given)
    return held, given
