"""UFL expressions as values at the nodes. docs/method.md gives the rule for each kind of datum."""

from contextlib import suppress
from functools import partial
from typing import Any, TypeAlias

import numpy as np
import ufl
from firedrake import Constant, Function, TestFunction, assemble, interpolate, op2
from ufl.algorithms.analysis import extract_type

from fdal.data.conditions import level_sets
from fdal.data.jumps import Jumps, LevelSet, simplices_around
from fdal.data.literals import generic
from fdal.data.parts import Facets, Part
from fdal.data.places import Places
from fdal.data.pointwise import NotPointwise, Pointwise, entries_of
from fdal.data.probe import Probe, centre
from fdal.meshes.hierarchy import Level
from fdal.meshes.shortcut import cell_space
from fdal.model.tables import lookups_in
from fdal.runtime.errors import InputError
from fdal.runtime.memo import Memo
from fdal.runtime.parallel import Array, anywhere, chunks, locate_maximum, maxima
from fdal.runtime.quadrature import simplex_rule
from fdal.runtime.text import format_point

# A datum at the nodes.
Nodal: TypeAlias = Function | Constant

# Within an expression, INFINITE stands for no bound. A mean of it and a number is still above this.
_NO_BOUND = 1e200
_FAR_TAIL = 1e-3  # Nodes miss a peak if their largest value is below this share of one at a cell's centre beside it.


def values_of(nodal: Nodal) -> Any:
    """This rank's values: an array, or one number for all nodes."""
    return float(nodal) if isinstance(nodal, Constant) else nodal.dat.data_ro


class Sampler:
    """With `on_nodes`, a jump between the nodes is not looked for, as in the paper."""

    def __init__(self, level: Level, places: Places, memo: Memo, on_nodes: bool, unbiased: bool = False) -> None:
        self.level, self._places, self._on_nodes, self._unbiased = level, places, on_nodes, unbiased
        self.domain, self._memo = places.part("region", "all"), memo
        self.table_uses: dict[Any, tuple[Any, Any]] = {}  # Each expression with a table in it, and its place.

    def nodal(
        self, expression: Any, part: Part, on_nodes: bool = False, needed: Array | None = None, weight: Any = None
    ) -> Nodal:
        """The means of `expression` at the nodes of `part`, weighted by `weight` where that is not 0.

        They must be finite, on the `needed` nodes if those are given.
        """
        if _is_number(expression):
            return Constant(float(expression))
        self.note_tables(expression, part)

        def sampled() -> Function:
            values = self.means(expression, part, on_nodes)
            if weight is not None and ufl.domain.extract_domains(weight):
                weighted, weights = (self.means(datum, part, on_nodes) for datum in (weight * expression, weight))
                values = np.divide(weighted, weights, out=values, where=weights > 0)
            values = values if needed is None else np.where(needed, values, 0)
            return self._stand_in(expression, np.where(np.isinf(values), np.nan, values))

        return self._memo.get(("means", expression, part, on_nodes, weight), sampled) if needed is None else sampled()

    def bound(self, expression: Any, part: Part, sign: int, as_typed: bool = False) -> Nodal:
        """An upper (sign 1) or lower (sign −1) bound that holds everywhere: the tightest value where it jumps.

        It is infinite where there is no bound. `as_typed` decides its conditions at the nodes alone.
        """
        if _is_number(expression):
            if np.isnan(value := _as_bound(float(expression), sign)):
                raise InputError(f"is {'-' * (sign > 0)}inf, which no value can keep to")
            return Constant(float(value))
        self.note_tables(expression, part)
        return self._memo.get(
            ("bound", expression, part, sign, as_typed),
            lambda: self._stand_in(expression, _as_bound(sign * self._least(sign * expression, part, as_typed), sign)),
        )

    def mean_bound(self, expression: Any, part: Part, sign: int) -> Nodal:
        """A bound that keeps its total where it jumps, as a heater's power must."""
        if _is_number(expression):
            return self.bound(expression, part, sign)
        self.note_tables(expression, part)
        return self._memo.get(
            ("mean bound", expression, part, sign),
            lambda: self._stand_in(expression, _as_bound(self.means(expression, part), sign)),
        )

    def coefficient(self, expression: Any) -> Any:
        """For an integral over the cells: `expression` with its mean in each cell that has a jump inside.

        With a table of the place it has its mean in every cell, which keeps it between the table's values.
        """
        if not lookups_in(expression) and (self._on_nodes or not any(map(self.level_sets, entries_of(expression)))):
            return expression
        entries = [self._averaged(entry)[0] for entry in entries_of(expression)]
        return ufl.as_tensor(np.reshape(entries, expression.ufl_shape).tolist()) if expression.ufl_shape else entries[0]

    def hidden_layers(self, diffusion: Any) -> list[list[float]]:
        """For each axis along which there is one, a point in a layer that insulates and is thinner than the cells."""
        diagonal = entries_of(diffusion)[:: self.level.mesh.geometric_dimension + 1]
        return [] if self._on_nodes else [point for entry in diagonal for point in self._averaged(entry)[1]]

    def is_seen(self, expression: Any, nodal: Nodal, part: Part, nodes: Array) -> bool:
        """Whether these nodes show more of a datum than 0, or than the far tail of a peak that lies between them."""
        values = np.abs(values_of(nodal)) * nodes
        (largest,) = maxima(self.level.comm, values)
        if largest <= 0 or _is_number(expression) or self.level_sets(expression):  # Cut cells keep their totals.
            return largest > 0
        try:
            probe = Probe(expression, self.level)
        except NotPointwise:
            return True
        simplices = simplices_around(values == largest, part)
        between = np.abs(probe(simplices, centre(simplices.nodes.shape[1])))
        return largest > _FAR_TAIL * maxima(self.level.comm, between[np.isfinite(between)])[0]

    def note_tables(self, expression: Any, place: Part | Facets) -> None:
        """So that a use beyond their rows can be found."""
        if lookups_in(expression):
            self.table_uses[expression, id(place)] = expression, place

    def standing_for(self, expression: Any, stand_in: Any) -> Any:
        """Note it, so that the error of the mesh can be estimated."""
        self._places.origins[stand_in] = expression
        return stand_in

    def exact_sampler(self) -> "Sampler":
        """One that finds the totals of jumps more exactly than any that discretises."""
        return Sampler(self.level, self._places, Memo(), on_nodes=False, unbiased=True)

    def level_sets(self, expression: Any) -> list[Any]:
        return level_sets(expression)

    def inner_nodes(self, part: Part) -> Array:
        return part.inner_nodes

    def means(self, expression: Any, part: Part, on_nodes: bool = False) -> Array:
        """At the nodes of `part`, and 0 at the others."""
        _refuse_facet_quantities(expression, part)
        try:
            sampled = self.for_sampling(expression, part)
            jumps = self.jumps(expression, sampled, part, on_nodes)
        except NotPointwise:  # The points of this rule lie inside the cells, so it too finds exact totals.
            return self._mended(expression, part, part.mean(expression, accurate=True))
        try:
            (values,) = Pointwise([sampled], self.level.points)()
        except NotPointwise:
            values = part.mean(expression)
        return self._mended(expression, part, np.where(jumps.touched, jumps.means(), values) if jumps else values)

    def _least(self, expression: Any, part: Part, as_typed: bool) -> Array:
        _refuse_facet_quantities(expression, part)
        sampled = self._places.forgiving(expression) if self.level_sets(expression) else expression
        try:
            (values,) = Pointwise([sampled], self.level.points)()
        except NotPointwise:
            values = self._least_of_cells(expression, part)
        try:
            if not as_typed and (jumps := self.jumps(expression, sampled, part)):
                values = np.where(jumps.touched, np.fmin(values, jumps.least()), values)
        except NotPointwise:
            at_centres = Function(cell_space(self.level.mesh)).interpolate(generic(expression))
            values = np.fmin(values, self._least_of_cells(at_centres, part))
        return self._mended(expression, part, values)

    def _least_of_cells(self, expression: Any, part: Part) -> Array:
        """At each node, the least of the values that the cells around it give there."""
        cells = (part if part.kind == "region" else self.domain).own_simplices
        with suppress(NotPointwise):
            return self.level.collect(cells.nodes, Probe(expression, self.level).at_corners(cells), least=True)
        least = self.level.function(np.finfo(float).max)
        assemble(interpolate(generic(expression), self.level.space, subset=part.cells, access=op2.MIN), tensor=least)
        return least.dat.data_ro

    def _averaged(self, entry: Any) -> tuple[Any, list[list[float]]]:
        """An entry of a `coefficient`, and its `hidden_layers`."""
        return self._memo.get(("cell means", entry), partial(self._with_cell_means, entry))

    def _with_cell_means(self, expression: Any) -> tuple[Any, list[list[float]]]:
        try:
            jumps = self.jumps(expression, expression, self.domain)
            smooth = self._cell_means(expression) if lookups_in(expression) else expression
        except NotPointwise:
            return expression, []
        if not jumps or not anywhere(self.level.comm, jumps.split):
            return smooth, []
        space = cell_space(self.level.mesh)
        split, means = Function(space), Function(space)
        cells = space.cell_node_map().values[jumps.simplices.cells[jumps.split], 0]
        split.dat.data_wo[cells], means.dat.data_wo[cells] = 1, jumps.split_means
        return self.standing_for(expression, ufl.conditional(split > 0, means, smooth)), jumps.hidden_layer()

    def _cell_means(self, expression: Any) -> Function:
        probe, cells, means = (
            Probe(expression, self.level),
            self.domain.own_simplices,
            Function(cell_space(self.level.mesh)),
        )
        places, weights = simplex_rule(cells.nodes.shape[1], self.domain.accurate_degree)
        values, numbers = means.dat.data_wo, means.cell_node_map().values[:, 0]
        for chunk in chunks(len(cells)):
            values[numbers[chunk]] = probe(cells[chunk], places) @ weights
        return self.standing_for(expression, means)

    def for_sampling(self, expression: Any, part: Part) -> Any:
        """Safe from round-off, if whole facets may lie on a jump."""
        is_delicate = part.kind == "boundary" and self.level_sets(expression)
        return self._places.forgiving(expression) if is_delicate else expression

    def jumps(self, expression: Any, sampled: Any, part: Part, on_nodes: bool = False) -> Jumps | None:
        if not (found := self.level_sets(expression)) or part.is_empty:
            return None
        simplices, on_nodes = part.simplices(), on_nodes or self._on_nodes
        known = [
            self._memo.get(
                ("level set", level_set, part, on_nodes), partial(LevelSet, level_set, part, simplices, on_nodes)
            )
            for level_set in found
        ]
        if not anywhere(self.level.comm, [level_set.near.any() for level_set in known]):
            return None
        return Jumps(sampled, part, simplices, known, cutting=not on_nodes, unbiased=self._unbiased)

    def _mended(self, expression: Any, part: Part, values: Array) -> Array:
        """Where a value is not finite (log r at the origin), take the mean over the cells around that node."""
        values = np.where(part.mass > 0, values, 0)
        singular = ~np.isfinite(values)
        if not anywhere(self.level.comm, singular) or extract_type(expression, ufl.classes.GeometricFacetQuantity):
            return values
        cells = cell_space(self.level.mesh)
        integrand = expression / ufl.CellVolume(self.level.mesh) * TestFunction(cells)
        flat = ufl.dx(domain=self.level.mesh, degree=self.domain.accurate_degree)
        cell_means = Function(cells, val=assemble(generic(integrand * flat)).dat)
        return np.where(singular, self.domain.mean(cell_means), values)

    def _stand_in(self, expression: Any, values: Array) -> Function:
        broken, point = locate_maximum(self.level.comm, np.isnan(values), self.level.points)
        if broken > 0:
            advice = "look for a division by zero, or a root or logarithm of a negative number"
            raise InputError(f"is not finite around {format_point(point)}; {advice}")
        return self.standing_for(expression, self.level.function(values))


def _is_number(expression: Any) -> bool:
    return isinstance(expression, ufl.classes.ScalarValue | ufl.classes.Zero)


def _as_bound(values: Any, sign: int) -> Any:
    """With infinity where there is no bound, and NaN where the bound is not a number or excludes every value."""
    is_broken = ~np.isfinite(values) | (sign * values < -_NO_BOUND)
    return np.select([is_broken, sign * values > _NO_BOUND], [np.nan, sign * np.inf], values)


def _refuse_facet_quantities(expression: Any, part: Part) -> None:
    if part.kind == "region" and extract_type(expression, ufl.classes.GeometricFacetQuantity):
        raise InputError("uses a quantity of facets, such as the normal, which has no value inside the cells")
