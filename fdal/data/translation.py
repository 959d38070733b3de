"""A user's data, in any of their forms, as UFL expressions on one mesh."""

from functools import reduce
from numbers import Real
from typing import Any

import numpy as np
import ufl
from firedrake import Constant, Function, FunctionSpace, SpatialCoordinate, TensorFunctionSpace, assemble, interpolate
from mpi4py import MPI
from ufl import classes
from ufl.algorithms import extract_coefficients
from ufl.algorithms.analysis import extract_type
from ufl.corealg.traversal import traverse_unique_terminals

from fdal.data.parts import Part
from fdal.data.places import MeshTooCoarse, Places
from fdal.meshes.geometry import present_tags
from fdal.meshes.hierarchy import Level
from fdal.meshes.shortcut import cell_space
from fdal.model.data import ByRegion, Datum, needs_the_state
from fdal.model.problem import INFINITE
from fdal.runtime.errors import InputError
from fdal.runtime.memo import Memo
from fdal.runtime.parallel import anywhere
from fdal.runtime.rules import is_finite_number


class _IfNeeded(tuple[Any, ...]):
    """A state that only those functions are given which need a second argument."""


class Translator:
    def __init__(self, level: Level, places: Places, memo: Memo) -> None:
        self._level, self._places, self._memo = level, places, memo
        self._x = SpatialCoordinate(level.mesh)
        self.translated: list[Any] = []  # Each result of `expression` that is no plain number.

    def expression(
        self, datum: Datum, *state: Any, absent: float | None = None, rank: int = 0, may_ignore_state: bool = False
    ) -> Any:
        """`datum` as a scalar, as a vector for rank 1, or as a scalar or a matrix for rank 2.

        For a bound, None means `absent`.
        """
        result = self._translate(datum, _IfNeeded(state) if may_ignore_state else state, absent)
        dimension = len(self._x)
        if result.ufl_shape != (dimension,) * rank and (result.ufl_shape or rank == 1):
            wanted = ["a scalar", f"a list of {dimension} data", f"a scalar or a {dimension}×{dimension} matrix"][rank]
            raise InputError(f"must be {wanted}, but has the shape {result.ufl_shape}")
        if isinstance(result, classes.RealValue) and np.isfinite(float(result)):
            return result
        if (
            extract_type(result, classes.Argument)
            or extract_type(result, classes.Restricted)
            or result.ufl_free_indices
        ):
            raise InputError("must be a function of the place, without test or trial functions, sides or free indices")
        if extract_type(result, (classes.BesselI, classes.BesselK)):  # Only rank 0 would fail, as it compiles them.
            raise InputError("uses bessel_I or bessel_K, which Firedrake cannot evaluate; give the function as a Table")
        if any(domain.geometric_dimension != dimension for domain in ufl.domain.extract_domains(result)):
            raise InputError(f"is given on a mesh that is not in {dimension}D, as the problem's is")
        result = _without_infinity(result, bound=absent is not None)
        here = {g: type(g)(self._level.mesh) for g in extract_type(result, classes.GeometricQuantity)}
        here |= {function: self._move(function) for function in extract_coefficients(result)}
        moved = {old: new for old, new in here.items() if old is not new}
        self.translated.append(ufl.replace(result, moved) if moved else result)
        return self.translated[-1]

    def indicator(self, condition: Any) -> Any:
        """1 where `condition` holds, and 0 elsewhere."""
        if not isinstance(condition, classes.Expr) and callable(condition):
            condition = self._call(condition, ())
        if not isinstance(condition, classes.Condition):
            raise InputError(
                "must be a UFL condition or a function of x that returns one, such as lambda x: x[0] < 0.5; "
                "join conditions with And and Or, and test equality with eq"
            )
        return self.expression(condition)

    def _translate(self, datum: Datum, state: tuple[Any, ...], absent: float | None) -> Any:
        if isinstance(datum, ByRegion):
            return self._by_region(datum, state, absent)
        if isinstance(datum, classes.Expr):
            return ufl.conditional(datum, 1.0, 0.0) if isinstance(datum, classes.Condition) else datum
        if callable(datum) and not isinstance(datum, ufl.BaseForm):
            return self._translate(self._call(datum, state), state, absent)
        if isinstance(datum, np.ndarray) and datum.ndim == 0:
            return self._translate(datum.item(), state, absent)
        if isinstance(datum, list | tuple | np.ndarray):
            entries = [self._translate(entry, state, absent) for entry in datum]
            if len({entry.ufl_shape for entry in entries}) != 1:
                raise InputError("has rows of different lengths")
            return ufl.as_tensor(entries)
        if absent is not None and (datum is None or (isinstance(datum, Real) and datum == absent * np.inf)):
            return ufl.as_ufl(absent)
        if is_finite_number(datum):
            return ufl.as_ufl(float(datum))
        raise InputError(f"must be a finite number, a function of x, a UFL expression or ByRegion, not {datum!r}")

    def _call(self, function: Any, state: tuple[Any, ...]) -> Any:
        if isinstance(state, _IfNeeded) and not needs_the_state(function):
            state = ()
        try:
            return function(self._x, *state)
        except InputError:
            raise
        except (TypeError, ValueError, IndexError, ArithmeticError) as error:
            hint = f"it is called with ({'x, y' if state else 'x'}) in {len(self._x)}D and must use UFL's functions"
            raise InputError(f"failed with {type(error).__name__}: {error}; {hint}") from error

    def _by_region(self, datum: ByRegion, state: tuple[Any, ...], absent: float | None) -> Any:
        branches = [(self._places.part("region", where), value) for where, value in datum.values.items()]
        parts = [part for part, _ in branches]
        choice, uncovered = self._memo.get(("choice", *parts), lambda: self._numbered(parts))
        if uncovered and datum.default is None and absent is None:
            named = tuple(tag for part in parts for tag in part.tags or ())
            rest = [str(tag) for tag in present_tags(self._level.mesh, "region") if tag not in named]
            if self._places.is_declared("region", named):
                raise MeshTooCoarse("has no value on the cells outside its regions; give it a default")
            where = "region " + ", ".join(rest) if rest else "the untagged cells"
            raise InputError(f"has no value on {where}; add it to the table, or add a `default`")
        values = [self._translate(value, state, absent) for _, value in branches]
        values.insert(0, self._translate(datum.default, state, absent) if uncovered else values[0])
        if any(len(value.ufl_shape) == 2 for value in values):
            values = [value if value.ufl_shape else value * ufl.Identity(len(self._x)) for value in values]
        if len({value.ufl_shape for value in values}) != 1:
            raise InputError("has values of different shapes")
        result = values[0]
        for number, value in enumerate(values[1:], 1):
            result = ufl.conditional(ufl.eq(choice, number), value, result)
        self._note_conditions(choice, parts)
        return result

    def _numbered(self, parts: list[Part]) -> tuple[Function, bool]:
        """On each cell the number, from 1, of the last part that has it, and whether any cell is in none."""
        choice = Function(cell_space(self._level.mesh))
        choices = choice.dat.data_wo_with_halos
        for number, part in enumerate(parts, 1):
            choices[part.simplices(halo=True).cells] = number
        return choice, anywhere(self._level.comm, choice.dat.data_ro == 0)

    def _note_conditions(self, choice: Function, parts: list[Part]) -> None:
        """For the regions that conditions give."""
        for number, part in enumerate(parts, 1):
            pieces = self._places.as_given(part)
            if self._places.is_declared("region", part.tags) and all(whole.tags is None for whole, _ in pieces):
                self._places.origins[ufl.eq(choice, number)] = reduce(ufl.Or, [condition for _, condition in pieces])

    def _move(self, function: Function) -> Any:
        """`function` on this level's mesh."""
        mesh, element = self._level.mesh, function.ufl_element()
        home = ufl.domain.extract_unique_domain(function)
        if home is mesh:
            return function
        if element.family() == "Real":
            return Constant(function.dat.data_ro.reshape(function.ufl_shape))
        if MPI.Comm.Compare(home.comm, mesh.comm) not in (MPI.IDENT, MPI.CONGRUENT):
            raise InputError("is a Function on other ranks than the problem's mesh; give both meshes one communicator")
        return self._memo.get(("moved", function), lambda: self._interpolated(function))

    def _interpolated(self, function: Function) -> Function:
        outside = {"allow_missing_dofs": True, "default_missing_val": np.nan}
        try:
            return assemble(interpolate(function, self._space_like(function), **outside))
        except (NotImplementedError, ValueError) as error:
            raise InputError(f"is a Function that cannot be interpolated onto this mesh: {error}") from error

    def _space_like(self, function: Function) -> FunctionSpace:
        """The same space on this mesh or, for a Function on other shapes of cell, Lagrange elements of its degree."""
        mesh, element = self._level.mesh, function.ufl_element()
        if element.cell == mesh.ufl_cell():
            return FunctionSpace(mesh, element)
        family, degree = "CG" if element in ufl.H1 else "DG", element.embedded_superdegree
        shape = function.ufl_shape
        return TensorFunctionSpace(mesh, family, degree, shape=shape) if shape else FunctionSpace(mesh, family, degree)


def _without_infinity(expression: Any, bound: bool) -> Any:
    """In a bound, a finite number stands in for each infinite one, because generated C has no such literal."""
    finite: dict[Any, Any] = {}
    for terminal in traverse_unique_terminals(expression):
        if isinstance(terminal, Constant | classes.RealValue) and not terminal.ufl_shape:
            value = float(terminal)
            if np.isnan(value) or (np.isinf(value) and not bound):
                raise InputError(f"holds {value}, which is not a finite number")
            if np.isinf(value):
                finite[terminal] = ufl.as_ufl(float(np.sign(value)) * INFINITE)
        elif isinstance(terminal, Function) and bound and anywhere(terminal.comm, np.isinf(terminal.dat.data_ro)):
            finite[terminal] = terminal.copy(deepcopy=True)
            finite[terminal].dat.data[:] = terminal.dat.data_ro.clip(-INFINITE, INFINITE)
    return ufl.replace(expression, finite) if finite else expression
