"""The kinds of value in a problem file: numbers, data, bounds and places."""

from collections.abc import Iterable
from functools import partial
from typing import Any

from firedrake import MeshGeometry

from fdal.meshes.geometry import Geometry, resolve_tags
from fdal.model.data import ByRegion, Datum
from fdal.model.options import OPTIONS, check_values
from fdal.model.problem import INFINITE
from fdal.problem_files.expressions import Scope
from fdal.problem_files.tables import Table, choice, each
from fdal.runtime.errors import InputError, Mistakes

_WHOLE_NUMBERS = ("cells", *(name for name, option in OPTIONS.items() if option.kind is int))
_COORDINATES = ("lower", "upper", "centre")


class Values:
    """Reads those that may hold expressions. `regions` are the names in [regions]. A mesh of None has a mistake."""

    def __init__(self, scope: Scope, dimension: int, mesh: MeshGeometry | None, regions: Iterable[str]) -> None:
        self.scope, self._dimension, self._mesh, self._regions = scope, dimension, mesh, regions

    def nonlinearity(self, table: Table) -> Datum:
        return self.field(table, "nonlinearity", state=True)

    def number(self, name: str, value: Any) -> float:
        number = self.scope.number(value)
        if name in _COORDINATES:
            return number
        return _checked(name, int(number) if name in _WHOLE_NUMBERS and number.is_integer() else number)

    def option(self, name: str, value: Any) -> Any:
        option = OPTIONS[name]
        if option.choices:
            return choice(value, option.choices)
        if option.kind is bool:
            return boolean(value)
        return self.number(name, value) if option.kind in (int, float) else _checked(name, value)

    def matrix(self, value: Any) -> Datum:
        entry = partial(self.scope.datum, state=True)
        if not isinstance(value, list):
            return entry(value)
        if not all(isinstance(row, list) and len(row) == len(value) for row in value) or len(value) not in (2, 3):
            size = f"{self._dimension}×{self._dimension}"
            raise InputError(f"must be a {size} matrix; write it by rows, with no decimal comma: [[1, 0], [0, 2.5]]")
        rows = ((f"row {number}", row) for number, row in enumerate(value, 1))
        return each(lambda row: each(entry, (("", item) for item in row)), rows)

    def vector(self, value: Any) -> list[Datum]:
        lengths = (2, 3) if self._mesh is None else (self._dimension,)  # Without a mesh the dimension is in doubt.
        if not isinstance(value, list) or len(value) not in lengths:
            raise InputError(f"must be a list of {self._dimension} data, one for each axis, with no decimal comma")
        return each(partial(self.datum, self.scope.datum), (("", item) for item in value))

    def bound(self, sign: int, value: Any) -> Datum:
        bound = self.scope.datum(value, bound=True)
        if not isinstance(bound, float) or abs(bound) < INFINITE:
            return bound
        if sign * bound < 0:
            raise InputError(f"is not a finite number; for no bound write {'-' * (sign < 0)}inf, or leave the key out")
        return None

    def datum(self, convert: Any, value: Any) -> Datum:
        """One value for the whole domain, or a table of them by region."""
        if not isinstance(value, dict):
            return convert(value)
        mistakes, values = Mistakes(), None
        if "default" not in value and (self._mesh is None or "Default" not in Geometry.of(self._mesh).region_names):
            value = {"default" if name == "Default" else name: entry for name, entry in value.items()}
        regions = [name for name in value if name != "default"]
        declared = dict.fromkeys(self._regions, ())
        for name in regions if self._mesh is not None else ():
            with mistakes.under():
                resolve_tags(self._mesh, "region", name, declared)
        with mistakes.under():
            values = dict(zip(value, each(convert, value.items()), strict=True))
        if mistakes or values is None:
            raise InputError(*mistakes)
        return ByRegion({name: values[name] for name in regions}, values.get("default"))

    def field(self, table: Table, key: str, default: Datum = 0, state: bool = False) -> Datum:
        """With `state` it may use y."""
        return table.read(key, partial(self.datum, partial(self.scope.datum, state=state)), default)

    def bounds(self, table: Table) -> tuple[Datum, Datum]:
        return (
            table.read("lower", partial(self.datum, partial(self.bound, -1))),
            table.read("upper", partial(self.datum, partial(self.bound, 1))),
        )


def _checked(name: str, value: Any) -> Any:
    if mistakes := check_values({name: value}):
        raise InputError(*(mistake.complaint for mistake in mistakes))
    return value


def boolean(value: Any) -> bool:
    return choice(value, ("true", "false")) == "true"


def two_places(value: Any) -> Any:
    """The Problem checks that they are two."""
    return each(place, (("", item) for item in value)) if isinstance(value, list) else value


def place(value: Any) -> Any:
    def tag(item: Any) -> int | str:
        if isinstance(item, float) and item.is_integer():
            return int(item)
        if isinstance(item, bool) or not isinstance(item, int | str):
            raise InputError(f'must be "all", a tag, a name or a list of tags and names, not {value!r}')
        return item

    if value == []:
        raise InputError('is an empty list; give "all", or some tags or names')
    return each(tag, (("", item) for item in value)) if isinstance(value, list) else tag(value)
