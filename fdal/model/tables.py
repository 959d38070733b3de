"""Functions that are given by rows of numbers, and their place in UFL."""

import hashlib
import os
import warnings
from collections.abc import Sequence
from copy import copy
from pathlib import Path
from typing import Any

import numpy as np
import ufl
from firedrake import COMM_WORLD
from ufl.algorithms.apply_derivatives import GenericDerivativeRuleset
from ufl.classes import IntValue, Operator, RealValue, Zero
from ufl.corealg.traversal import unique_pre_traversal

from fdal.meshes.geometry import announced
from fdal.model.interpolants import Interpolant, RoundedPolyline, interpolant
from fdal.runtime.errors import InputError, Mistakes
from fdal.runtime.machines import read_on_root
from fdal.runtime.parallel import Array
from fdal.runtime.rules import is_finite_number
from fdal.spreadsheets.table_files import TableFile, read_table


class Table:
    """A function that is linear between its rows, and constant beyond them. Call it on x, y or any expression in them.

    With two or three arguments it is a map: multilinear if its points fill a grid, and else linear on their Delaunay
    triangulation. A run warns if it used a table beyond its rows.

    Args:
        rows: Each with the arguments and then the value, or the path of a CSV file, which every rank must give. A
            single argument must rise from row to row.
        name: What messages call it.

    Raises:
        InputError: If a row is no row of numbers, is out of order, or repeats another.
    """

    def __init__(self, rows: Sequence[Sequence[float]] | str | os.PathLike[str], name: str = "") -> None:
        is_file, mistakes = isinstance(rows, str | os.PathLike), Mistakes()
        path: Any = rows if is_file else ""
        with mistakes.under(str(path)):
            given = read_on_root(COMM_WORLD, Path(path), lambda: read_table(Path(path))) if is_file else _inline(rows)
            self._interpolant = interpolant(given.rows, [f"{'line' if is_file else 'row'} {n}" for n in given.lines])
        mistakes.report()
        self._name, self._titles, self._rows = name or Path(path).stem or "with no name", given.titles, given.rows
        if is_file:
            *arguments, value = map(repr, given.titles)
            announced(COMM_WORLD, [f"{path}: {value} is taken as a function of {' and '.join(arguments)}"])
        self._doubts = [f"{path}: {doubt}" for doubt in given.doubts]
        self._digest = int.from_bytes(hashlib.sha256(self._name.encode() + given.rows.tobytes()).digest()[:7]) + 1

    def __call__(self, *arguments: Any) -> Any:
        """A UFL expression, or numbers for numbers and arrays."""
        if complaint := wrong_count(self, len(arguments)):
            raise InputError(complaint)
        if all(map(is_finite_number, arguments)):
            for warning in beyond_its_rows(self, arguments):
                warnings.warn(warning, stacklevel=2)
            return float(looked_up(self, 0, *arguments))
        if all(isinstance(argument, np.ndarray) or is_finite_number(argument) for argument in arguments):
            return self._interpolant(*arguments)
        if any(ufl.as_ufl(argument).ufl_shape for argument in arguments):
            raise InputError("a table takes scalars, as in table(x[0], x[1])")
        return looked_up(self, 0, *arguments)


def _inline(rows: Any) -> TableFile:
    rows = rows.tolist() if isinstance(rows, np.ndarray) else rows
    if not isinstance(rows, Sequence) or not all(isinstance(row, Sequence | np.ndarray) for row in rows):
        raise InputError('must be rows such as [[10, 0.9], [40, 4.7]], or the name of a file such as "k.csv"')
    for number, row in enumerate(rows, 1):
        if not all(map(is_finite_number, row)):
            raise InputError(f"row {number} must hold only finite numbers, without quotes, but is {row!r}")
        if len(row) != len(rows[0]) or not 2 <= len(row) <= 4:
            wanted = f"row 1 has {len(rows[0])}" if number > 1 else "a row has one to three arguments and a value"
            raise InputError(f"row {number} has {len(row)} numbers, but {wanted}; write decimals with a point")
    return TableFile(np.array(rows, dtype=float), [], list(range(1, len(rows) + 1)), [])


def wrong_count(table: Table, count: int) -> str | None:
    if count == (wanted := table._interpolant.arguments):
        return None
    *arguments, value = table._titles or [""]
    columns = f", since its file gives {value!r} by {' and '.join(map(repr, arguments))}" * bool(arguments)
    return f"the table {table._name} takes {wanted} argument{'s' * (wanted > 1)}, not {count}{columns}"


def beyond_its_rows(table: Table, point: Sequence[float]) -> list[str]:
    """The warning, if one is due, for a table that is used at these arguments."""
    if not table._interpolant.excess(*np.array(point, dtype=float)[:, None])[0] > 0:
        return []
    at = ", ".join(f"{value:.6g}" for value in point)
    return [
        f"the table {table._name} is used at {at}, beyond its rows ({table._interpolant.extent}). It is taken as "
        "constant there; add rows, or check the units"
    ]


def doubts_about(table: Table) -> list[str]:
    """About how its file was read."""
    return table._doubts


class Lookup(Operator):
    """A table's value, or its derivative of some order, as a UFL operator.

    NumPy evaluates it, in `data/pointwise.py`. Firedrake's compiler cannot, so `literals.generic` gives that a
    Function. The first two operands tell the table and the order, so that UFL compares and sorts lookups by them.
    """

    ufl_shape = ufl_free_indices = ufl_index_dimensions = ()

    def __init__(self, table: Table, order: int, *arguments: Any) -> None:
        super().__init__((IntValue(table._digest), IntValue(order + 1), *arguments))
        self.table, self.order = table, order

    @property
    def arguments(self) -> tuple[Any, ...]:
        return self.ufl_operands[2:]

    @property
    def interpolant(self) -> Interpolant:
        return self.table._interpolant

    def values(self, *arguments: Any) -> Array:
        return self.interpolant.derivative(self.order, *arguments)

    def evaluate(self, *where: Any) -> float:
        return float(self.values(*(argument.evaluate(*where) for argument in self.arguments)))

    def _ufl_expr_reconstruct_(self, *operands: Any) -> Any:
        return looked_up(self.table, self.order, *operands[2:])

    def __str__(self) -> str:
        return self.table._name + "'" * self.order + f"({', '.join(map(str, self.arguments))})"

    __repr__ = __str__


def looked_up(table: Table, order: int, *arguments: Any) -> Any:
    """As UFL. Numbers give a number."""
    lookup = Lookup(table, order, *map(ufl.as_ufl, arguments))
    if all(isinstance(argument, RealValue | Zero) for argument in lookup.arguments):
        return ufl.as_ufl(float(lookup.values(*map(float, lookup.arguments))))
    return lookup


def rounded(lookup: Lookup) -> Any:
    """The same with rounded corners, for a law in y whose slope stands in the adjoint equation."""
    if len(lookup.arguments) > 1:
        raise InputError(_not_in_y(lookup))
    table = copy(lookup.table)
    table._interpolant, table._digest = RoundedPolyline(table._rows), table._digest + 1
    return looked_up(table, lookup.order, *lookup.arguments)


def _not_in_y(lookup: Lookup) -> str:
    return f"the table {lookup.table._name} has several arguments, so it has no slope, and they may not use y"


def lookups_in(expression: Any) -> list[Lookup]:
    return [node for node in unique_pre_traversal(expression) if isinstance(node, Lookup)]


@GenericDerivativeRuleset.process.register(Lookup)
def _chain_rule(rules: GenericDerivativeRuleset, lookup: Lookup) -> Any:
    first, *others = map(rules, lookup.arguments)
    if others and not all(isinstance(slope, Zero) for slope in (first, *others)):
        raise InputError(_not_in_y(lookup))
    is_last = others or lookup.order == 1 + isinstance(lookup.interpolant, RoundedPolyline)
    return first * (0 if is_last else looked_up(lookup.table, lookup.order + 1, *lookup.arguments))
