"""A user's data on one mesh: as UFL expressions, and as values at the nodes."""

from collections.abc import Callable
from functools import cached_property
from numbers import Real
from typing import Any, TypeAlias

import numpy as np
import ufl
from firedrake import Constant, Function, FunctionSpace, SpatialCoordinate, TestFunction, assemble, interpolate, op2
from ufl.algorithms import extract_coefficients
from ufl.algorithms.analysis import extract_type
from ufl.classes import Expr, GeometricQuantity

from fdal.discretisation.pointwise import NotPointwise, Pointwise
from fdal.errors import InputError
from fdal.meshes.geometry import Kind, Where, present_tags, resolve_tags
from fdal.meshes.hierarchy import Level
from fdal.parallel import Array, anywhere, format_point, locate_maximum
from fdal.problem import ByRegion, Datum

# A datum at the nodes.
Nodal: TypeAlias = Function | Constant

# Stands for infinity in expressions, because generated C has no such literal.
HUGE = 1e300


def values_of(nodal: Nodal) -> Any:
    """This rank's values: an array, or one number for all nodes."""
    return float(nodal) if isinstance(nodal, Constant) else nodal.dat.data_ro


class Part:
    """Some of a mesh's cells, or of its boundary facets, with vertex quadrature on them."""

    def __init__(self, level: Level, kind: Kind, tags: tuple[int, ...] | None) -> None:
        self.level, self.kind, self.tags = level, kind, tags
        self.measure = (ufl.dx if kind == "region" else ufl.ds)(tags or "everywhere", domain=level.mesh)
        self.lumped = self.measure(scheme="KMV", degree=1)
        # The rules of degree 3 and 4 on a tetrahedron depend on the order of its corners, and so on the rank count.
        self.accurate = self.measure(degree=4 if level.mesh.topological_dimension == 2 else 5)

    @cached_property
    def mass(self) -> Array:
        return self.load(1)

    @cached_property
    def cells(self) -> op2.Subset | None:
        """The part's cells, or None if it is not a tagged region."""
        if self.kind != "region" or not self.tags:
            return None
        mesh = self.level.mesh
        return op2.Subset(mesh.cell_set, np.concatenate([mesh.cell_subset(tag).indices for tag in self.tags]))

    def load(self, expression: Any) -> Array:
        return assemble(expression * TestFunction(self.level.space) * self.lumped).dat.data_ro

    def mean(self, expression: Any) -> Array:
        """At each node of the part, the mean of the values that the cells or facets around it give there."""
        return self.load(expression) / np.where(self.mass > 0, self.mass, 1)


class Sampler:
    """Puts data on one level. Tags are looked up on the base mesh, which carries their names."""

    def __init__(self, level: Level, base_mesh: Any) -> None:
        self.level = level
        self.x = SpatialCoordinate(level.mesh)
        self._base_mesh = base_mesh
        self._parts: dict[Any, Part] = {}
        self._moved: dict[Function, Function] = {}
        self.domain = self.part("region", "all")

    def part(self, kind: Kind, where: Where) -> Part:
        key = kind, resolve_tags(self._base_mesh, kind, where)
        if key not in self._parts:
            self._parts[key] = Part(self.level, *key)
        part = self._parts[key]
        if not anywhere(self.level.comm, part.mass):
            raise InputError(f"{where!r} tags nothing on the {'outer boundary' if kind == 'boundary' else 'cells'}")
        return part

    def expression(self, datum: Datum, *state: Any, absent: float | None = None, matrix: bool = False) -> Any:
        """`datum` as UFL on this mesh. It is a scalar, or with `matrix` perhaps a matrix. None means `absent`."""
        result = self._translate(datum, state, absent)
        dimension = len(self.x)
        if result.ufl_shape != () and not (matrix and result.ufl_shape == (dimension, dimension)):
            wanted = f"a scalar or a {dimension}×{dimension} matrix" if matrix else "a scalar"
            raise InputError(f"must be {wanted}, but has the shape {result.ufl_shape}")
        here = {g: type(g)(self.level.mesh) for g in extract_type(result, GeometricQuantity)}
        here |= {function: self._move(function) for function in extract_coefficients(result)}
        return ufl.replace(result, {old: new for old, new in here.items() if old is not new})

    def _translate(self, datum: Datum, state: tuple[Any, ...], absent: float | None) -> Any:
        if isinstance(datum, ByRegion):
            return self._by_region(datum, state, absent)
        if isinstance(datum, Expr):
            return datum
        if callable(datum):
            try:
                value = datum(self.x, *state)
            except (TypeError, ValueError, IndexError, ArithmeticError) as error:
                hint = f"it is called with ({'x, y' if state else 'x'}) in {len(self.x)}D and must use UFL's functions"
                raise InputError(f"failed with {type(error).__name__}: {error}; {hint}") from error
            return self._translate(value, state, absent)
        if isinstance(datum, list | tuple | np.ndarray):
            entries = [self._translate(entry, state, absent) for entry in datum]
            if len({entry.ufl_shape for entry in entries}) != 1:
                raise InputError("has rows of different lengths")
            return ufl.as_tensor(entries)
        if absent is not None and (datum is None or (isinstance(datum, Real) and datum == absent * np.inf)):
            return ufl.as_ufl(absent)
        if isinstance(datum, Real) and not isinstance(datum, bool) and np.isfinite(float(datum)):
            return ufl.as_ufl(float(datum))
        raise InputError(f"must be a finite number, a function of x, a UFL expression or ByRegion, not {datum!r}")

    def _by_region(self, datum: ByRegion, state: tuple[Any, ...], absent: float | None) -> Any:
        branches = [(self.part("region", where), value) for where, value in datum.values.items()]
        choice = Function(FunctionSpace(self.level.mesh, "DG", 0))
        choices = choice.dat.data_wo_with_halos
        for number, (part, _) in enumerate(branches, 1):
            choices[slice(None) if part.cells is None else part.cells.indices] = number
        uncovered = anywhere(self.level.comm, choice.dat.data_ro == 0)
        if uncovered and datum.default is None and absent is None:
            named = {tag for part, _ in branches for tag in part.tags or ()}
            rest = [str(tag) for tag in present_tags(self._base_mesh, "region") if tag not in named]
            raise InputError(f"has no value on {'region ' + ', '.join(rest) if rest else 'the untagged cells'}")
        values = [self._translate(value, state, absent) for _, value in branches]
        values.insert(0, self._translate(datum.default, state, absent) if uncovered else values[0])
        if any(value.ufl_shape for value in values):
            values = [value if value.ufl_shape else value * ufl.Identity(len(self.x)) for value in values]
        if len({value.ufl_shape for value in values}) != 1:
            raise InputError("has values of different shapes")
        result = values[0]
        for number, value in enumerate(values[1:], 1):
            result = ufl.conditional(ufl.eq(choice, number), value, result)
        return result

    def _move(self, function: Function) -> Function:
        """`function` on this level's mesh."""
        if ufl.domain.extract_unique_domain(function) is self.level.mesh:
            return function
        if function not in self._moved:
            space = FunctionSpace(self.level.mesh, function.ufl_element())
            if function.ufl_element().family() == "Real":
                self._moved[function] = Constant(function.dat.data_ro.reshape(function.ufl_shape))
            else:
                outside = {"allow_missing_dofs": True, "default_missing_val": np.nan}
                self._moved[function] = assemble(interpolate(function, space, **outside))
        return self._moved[function]

    def nodal(self, expression: Any, part: Part) -> Nodal:
        """The values of `expression` at the nodes of `part`, with the mean where it jumps."""
        return self._sample(expression, part, part.mean)

    def bound(self, expression: Any, part: Part, sign: int) -> Nodal:
        """The values of an upper (sign 1) or lower (sign −1) bound, with the tightest where it jumps."""

        def tightest(expression: Any) -> Array:
            result = self.level.function(HUGE)
            assemble(interpolate(sign * expression, self.level.space, subset=part.cells, access=op2.MIN), tensor=result)
            return sign * result.dat.data_ro

        return self._sample(expression, part, tightest)

    def _sample(self, expression: Any, part: Part, where_it_jumps: Callable[[Any], Array]) -> Nodal:
        if isinstance(expression, ufl.classes.ScalarValue | ufl.classes.Zero):
            return Constant(float(expression))
        try:
            (values,) = Pointwise([expression], self.level.points)()
        except NotPointwise:
            values = where_it_jumps(expression)
        values = self.mend(expression, np.where(part.mass > 0, values, 0))
        broken, point = locate_maximum(self.level.comm, ~np.isfinite(values), self.level.points)
        if broken > 0:
            raise InputError(f"is not finite around {format_point(point)}")
        return self.level.function(values)

    def mend(self, expression: Any, values: Array) -> Array:
        """Where a value is not finite (log r at the origin), take the mean over the cells around that node."""
        singular = ~np.isfinite(values)
        if not anywhere(self.level.comm, singular) or extract_type(expression, ufl.classes.GeometricFacetQuantity):
            return values
        cells = FunctionSpace(self.level.mesh, "DG", 0)
        integrand = expression / ufl.CellVolume(self.level.mesh) * TestFunction(cells)
        cell_means = Function(cells, val=assemble(integrand * self.domain.accurate).dat)
        return np.where(singular, self.domain.mean(cell_means), values)

    def at_nodes(self, expression: Any, state: Function) -> Any:
        """`expression` with each continuous part that is free of `state` replaced by its nodal values."""
        parts: dict[Any, Function] = {}
        pending = [expression]
        while pending:
            node = pending.pop()
            if node._ufl_is_terminal_ or node in parts or isinstance(node, ufl.classes.Derivative):
                continue
            scalar = not isinstance(node, ufl.classes.Condition) and not node.ufl_shape and not node.ufl_free_indices
            if scalar and state not in extract_coefficients(node) and ufl.domain.extract_domains(node):
                try:
                    parts[node] = self.level.function(self.mend(node, *Pointwise([node], self.level.points)()))
                    continue
                except NotPointwise:
                    pass
            pending.extend(node.ufl_operands)
        return ufl.replace(expression, parts)
