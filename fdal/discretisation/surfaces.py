"""The terms of the operator that lie on facets:

    a contact   ∫ conductance [y] [v],        with the jump [y] from its first side to the other;
    a sheet     ∫ conductance ∇ₜy · ∇ₜv,      with the gradient ∇ₜ along it.

They are summed in NumPy, since Firedrake knows no twins, and has inner facets only with a halo of cells.
"""

import numpy as np
from firedrake import Function, FunctionSpace
from firedrake.petsc import PETSc
from scipy.sparse import bsr_array, csr_array

from fdal.data.surfaces import RULE_DEGREE, Surface
from fdal.meshes.seams import facet_keys, position_numbers
from fdal.meshes.topology import Simplices, corner_pairs, facet_nodes
from fdal.runtime import sparse
from fdal.runtime.matching import largest_by_key, scrambled
from fdal.runtime.parallel import Array, anywhere
from fdal.runtime.quadrature import simplex_rule


class SurfaceTerm:
    """On a space of degree 1 or 2. On the first a contact takes vertex quadrature, as a Robin condition does."""

    def __init__(self, surface: Surface, space: FunctionSpace) -> None:
        self._surface, self._space, self._level = surface, space, surface.facets.level
        self._facets, self._degree = surface.facets.own_simplices, space.ufl_element().degree()
        self._places, self._weights = simplex_rule(self._facets.nodes.shape[1], RULE_DEGREE)
        self._columns = [space.dof_dset.lgmap.indices[facet_nodes(space, self._facets)]]
        if surface.other_side is not None:
            self._columns.append(self._twins(surface.other_side))

    def matrix(self) -> PETSc.Mat:
        """Eᵀ L E, where E takes the values or the jumps on each facet, and L has the facets' own matrices."""
        count, width = self._columns[0].shape
        signs = np.tile([1.0, -1.0][: len(self._columns)], count * width)
        starts = len(self._columns) * np.arange(count * width + 1)
        taking = csr_array((signs, np.stack(self._columns, axis=2).ravel(), starts), (count * width, self._space.dim()))
        taking.sum_duplicates()
        blocks = bsr_array((self._local(), np.arange(count), np.arange(count + 1)), shape=(count * width,) * 2)
        left, right = (
            sparse.from_rows(csr_array(rows).sorted_indices(), self._space.dof_dset.size, self._level.comm)
            for rows in (taking, blocks.tocsr() @ taking)
        )
        product = left.transposeMatMult(right)
        left.destroy()
        right.destroy()
        return product

    def applied(self, y: Array) -> Array:
        matrix = self.matrix()
        product = sparse.multiply(matrix, y)
        matrix.destroy()
        return product

    def diagonal(self) -> Array:
        matrix = self.matrix()
        diagonal = sparse.diagonal(matrix)
        matrix.destroy()
        return diagonal

    def on_facets(self, values: Array) -> Array:
        """E values, with a row for each facet."""
        sides = [sparse.at_columns(values.copy(), side.ravel(), self._level.comm) for side in self._columns]
        return (sides[0] - sum(sides[1:])).reshape(self._columns[0].shape)

    def flows(self, y: Array) -> Array:
        """Through each facet of a contact, from its first side."""
        return np.einsum("nij,nj->n", self._local(), self.on_facets(y))

    def energies(self, y: Array, p: Array, exactly: bool = False, displacement: Function | None = None) -> Array:
        """Each P1 node's share of the term at (y, p): without vertex quadrature if `exactly`, or on moved facets."""
        energies = np.einsum("ni,nij,nj->n", self.on_facets(p), self._local(exactly, displacement), self.on_facets(y))
        return self._level.collect(self._facets.nodes, energies[:, None] / self._facets.nodes.shape[1])

    def _twins(self, other_side: Simplices) -> Array:
        """For each node of the first side's facets, the number of that on the other side."""
        places = position_numbers(self._level)
        pairs, keys = corner_pairs(self._facets.nodes.shape[1], self._degree), []
        for side in (self._facets, other_side):
            ends = scrambled(places[side.nodes[:, pairs]]).sum(axis=2)
            keys.append(scrambled(facet_keys(side, places)[:, None] + ends).ravel())
        others = self._space.dof_dset.lgmap.indices[facet_nodes(self._space, other_side)].ravel()
        twins = largest_by_key(self._level.comm, np.concatenate(keys), np.r_[np.full(len(keys[0]), -1), others])
        if anywhere(self._level.comm, twins < 0):
            raise RuntimeError("the two sides of a contact have different facets")
        return twins[: len(keys[0])].reshape(self._columns[0].shape)

    def _local(self, exactly: bool = False, displacement: Function | None = None) -> Array:
        corners = self._level.mesh.coordinates.dat.data_ro_with_halos[self._facets.nodes]
        points, tangents = self._mapped(corners - corners[:, :1], 1)
        points = points + corners[:, :1]
        if displacement is not None:
            space = displacement.function_space()
            moves = displacement.dat.data_ro_with_halos[facet_nodes(space, self._facets)]
            moved, turned = self._mapped(moves, space.ufl_element().degree())
            points, tangents = points + moved, tangents + turned
        metric = tangents @ tangents.swapaxes(2, 3)
        sizes = np.sqrt(np.linalg.det(metric)) / tangents.shape[2]  # A triangle is half of its parallelogram.
        weights = self._surface.values * self._weights * sizes * self._surface.facets.domain.density(points)
        values, slopes = _basis(self._places, self._degree)
        if self._surface.other_side is None:
            weighted = weights[..., None, None] * np.linalg.inv(metric)
            return np.tensordot(weighted, np.einsum("qia,qjb->qabij", slopes, slopes), axes=3)
        if self._degree == 1 and not exactly:
            return (weights @ values)[:, None] * np.eye(values.shape[1])
        return np.einsum("nq,qi,qj->nij", weights, values, values, optimize=True)

    def _mapped(self, vectors: Array, degree: int) -> tuple[Array, Array]:
        """From vectors at each facet's nodes: their values at the quadrature points, and their slopes along it."""
        values, slopes = _basis(self._places, degree)
        slopes = slopes[:1] if degree == 1 else slopes  # They are the same at all points.
        return values @ vectors, np.einsum("qia,nid->nqad", slopes, vectors)


def _basis(places: Array, degree: int) -> tuple[Array, Array]:
    """Lagrange's functions at these barycentric coordinates, and their slopes along the edges from the first corner."""
    corners = places.shape[1]
    first, second = corner_pairs(corners, degree).T
    unit = np.eye(corners)[:, 1:] - np.eye(corners)[:, :1]  # The slopes of the coordinates.
    if degree == 1:
        return places, np.broadcast_to(unit, (len(places), *unit.shape))
    is_vertex = first == second
    factor = np.where(is_vertex, 2, 4)
    values = places[:, first] * (factor * places[:, second] - is_vertex)
    slopes = factor[:, None] * (places[:, first, None] * unit[second] + places[:, second, None] * unit[first])
    return values, slopes - is_vertex[:, None] * unit[first]
