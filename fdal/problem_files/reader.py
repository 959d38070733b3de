"""From a problem file to a Problem. docs/problem-files.md describes the format."""

import os
import re
from collections.abc import Callable, Iterable, Mapping
from dataclasses import dataclass, replace
from functools import partial
from pathlib import Path
from typing import Any

from firedrake import COMM_WORLD, MeshGeometry

from fdal.data.coefficients import Data
from fdal.data.interfaces import with_open_contacts
from fdal.meshes.geometry import NOWHERE, Geometry, Kind, resolve_tags
from fdal.meshes.hierarchy import base_level
from fdal.model.data import ByRegion, Datum
from fdal.model.names import is_all
from fdal.model.options import OPTIONS, check_values
from fdal.model.parameters import Entries, Entry, Parameters, Use
from fdal.model.problem import (
    CONTROL_TYPES,
    INFINITE,
    Actuator,
    Dirichlet,
    Neumann,
    Problem,
    Robin,
    check_new_name,
)
from fdal.model.surfaces import Contact, Sheet
from fdal.problem_files.document import parse_document
from fdal.problem_files.domain import Domain
from fdal.problem_files.expressions import Scope
from fdal.problem_files.functions import Functions, read_functions
from fdal.problem_files.keys import FORMAT_VERSION, KEYS, PLACES
from fdal.problem_files.tables import Table, choice, each
from fdal.runtime.errors import InputError, Mistake, Mistakes, suggestion
from fdal.runtime.parallel import on_root
from fdal.runtime.text import read_bytes

_WHOLE_NUMBERS = ("cells", *(name for name, option in OPTIONS.items() if option.kind is int))
_TOP_KEYS = ("format_version", "parameters", "tables", *PLACES, *KEYS)
_COORDINATES = ("lower", "upper", "centre")
# The fields of a Problem that are plain data, by the table that has a key of the same name for each.
_PLAIN_DATA = {
    "equation": ("source",),
    "objective": ("target", "control_target", "weight", "price"),
    "control": ("gain",),
}
# The file's key for each field of a Problem, where they differ.
_FILE_KEYS = {
    **{name: f"equation.{name}" for name in KEYS["equation"]},
    **{name: f"{table}.{name}" for table, names in _PLAIN_DATA.items() for name in names},
    "observation_region": "objective.region",
    "observation_boundary": "objective.boundary",
    "axisymmetric": "domain.axisymmetric",
    "alpha": "objective.alpha",
    "sparsity": "objective.sparsity",
    "budget": "control.budget",
    "control_type": "control.type",
    "state_bounds": "state",
    "state_region": "state.region",
    "state_boundary": "state.boundary",
    "control_bounds": "control",
    "control_region": "control.region",
    "control_boundary": "control.boundary",
}


def read_problem(
    path: str | os.PathLike[str],
    cells: int | None = None,
    parameters: Mapping[str, float | str] | None = None,
    results: str | os.PathLike[str] | None = None,
) -> Problem:
    """The problem in a TOML file. Every rank must call this.

    Args:
        path: The file.
        cells: Overrides the file's `cells`.
        parameters: Numbers or expressions that override entries of the file's [parameters].
        results: The output folder of an earlier run. If that has the mesh of the file's CAD part, it is used.

    Raises:
        InputError: With all the mistakes in the file, those that only its mesh shows included.
    """
    path = Path(path)
    check_values({} if cells is None else {"cells": cells}).report()
    document, mistakes = _document(path)
    source = _Source(document, path, cells, dict(parameters or {}), None if results is None else Path(results))
    problem = _Reader(source, mistakes).problem()
    if problem is not None:
        mistakes += _mistakes_on_mesh(problem, mistakes)
    mistakes.report()
    assert problem is not None
    return problem


def read_domain(path: Path) -> Problem:
    """A problem with only the file's mesh and its named places. Mistakes in the other tables are passed over."""
    document, mistakes = _document(path)
    tables = {
        key: value for key, value in document.items() if key.lower() in ("parameters", "tables", "domain", *PLACES)
    }
    problem = _Reader(_Source(tables | {"objective": {"alpha": 1}}, path, None, {}, None), mistakes).problem()
    mistakes.report()
    assert problem is not None
    return problem


def _document(path: Path) -> tuple[dict[str, Any], Mistakes]:
    unreadable = Mistakes()
    with unreadable.under(str(path)):
        content = on_root(COMM_WORLD, lambda: read_bytes(path))
    unreadable.report()
    document, mistakes = parse_document(content, str(path))
    _check_version(next((value for key, value in document.items() if key.lower() == "format_version"), None))
    return document, mistakes


def _check_version(version: Any) -> None:
    """This comes alone, for the other keys of a newer file would only look like mistakes."""
    if version is None or re.fullmatch(rf"{FORMAT_VERSION}(\.0*)?", str(version)):
        return
    if re.fullmatch(r"[1-9]\d*(\.\d*)?", str(version)):
        raise InputError(
            Mistake("format_version", f"{version} is newer than this fdal reads ({FORMAT_VERSION}); upgrade fdal")
        )
    raise InputError(
        Mistake("format_version", f"must be {FORMAT_VERSION}, not {version!r}; correct it or leave it out")
    )


def _mistakes_on_mesh(problem: Problem, known: Mistakes) -> list[Mistake]:
    """What only the base mesh shows."""
    found = Mistakes()
    with found.under():
        problem = with_open_contacts(problem)
    with found.under():
        problem = problem if Geometry.of(problem.mesh).seams else replace(problem, contacts=())
        Data(problem, base_level(problem.mesh), on_nodes=True, finest=False)
    return _in_the_files_words(found, known)


def _in_the_files_words(found: Iterable[Mistake], known: Mistakes) -> list[Mistake]:
    """Without those of entries that only stand in for ones with `known` mistakes."""
    faulty = {mistake.key for mistake in known}
    renamed = (mistake.renamed(_file_key(mistake.key)) for mistake in found)
    return [mistake for mistake in renamed if mistake.key not in faulty]


def _file_key(key: str) -> str:
    """Such as state.upper for state_bounds.upper."""
    field, dot, rest = key.partition(".")
    return _FILE_KEYS.get(field, field) + dot + rest


@dataclass(frozen=True)
class _Source:
    """What a problem is read from. A `mesh` stands in for [domain], whose parameters were `in_mesh`."""

    document: dict[str, Any]
    path: Path
    cells: int | None
    overrides: dict[str, Any]
    results: Path | None
    mesh: MeshGeometry | None = None
    in_mesh: frozenset[str] = frozenset()
    functions: Functions | None = None

    def reread(self, name: str, value: float) -> Problem:
        mistakes, mesh = Mistakes(), None if name in self.in_mesh else self.mesh
        problem = _Reader(replace(self, overrides=self.overrides | {name: value}, mesh=mesh), mistakes).problem()
        mistakes.report()
        assert problem is not None
        return problem


class _Reader:
    """Notes each mistake and goes on with a harmless value, so that the mesh can still show the other mistakes."""

    def __init__(self, source: _Source, mistakes: Mistakes) -> None:
        self._mistakes = mistakes
        self._readers: dict[str, dict[Entry, Callable[[], Any]]] = {}  # Of the data that each parameter enters.
        self._tables = Table("", source.document, _TOP_KEYS, mistakes).entries
        functions = source.functions or read_functions(self._table("tables"), source.path.parent)
        self._axisymmetric = self._table("domain").read("axisymmetric", _boolean, False)
        mesh: Any = source.mesh
        parameters, early = self._parameters(source.overrides), Scope(3, functions)
        domain = None
        if mesh is None:
            early.define(parameters)  # Their mistakes are noted below.
            domain = Domain(self._table("domain"), source.path.parent, source.cells, source.results, early.number)
        self._dimension = domain.dimension if domain else mesh.geometric_dimension
        self._scope = Scope(self._dimension, functions, self._axisymmetric)
        for mistake in self._scope.define(parameters):
            mistakes.add(f"parameters.{mistake.key}", mistake.complaint)
        self._mesh = domain.mesh(self._number) if domain else mesh
        in_mesh = source.in_mesh | early.take_used() | self._scope.take_used()
        self._source = replace(source, mesh=self._mesh, in_mesh=in_mesh, functions=functions)
        self._places: dict[str, Any] = {table: self._declared(table, kind) for table, kind in PLACES.items()}
        self._uses: dict[Use, frozenset[str]] = {"mesh": self._source.in_mesh, "places": self._scope.take_used()}

    def _parameters(self, overrides: dict[str, Any]) -> dict[str, Any]:
        entries = self._table("parameters").entries
        for name in (name for name in overrides if name not in entries):
            self._mistakes.add(
                f"parameters.{name}", f"the file has no such parameter to set; {suggestion(name, entries)}"
            )
        return {name: overrides.get(name, value) for name, value in entries.items()}

    def _table(self, name: str) -> Table:
        return Table(name, self._tables.get(name, {}), KEYS.get(name), self._mistakes)

    def _declared(self, name: str, kind: Kind) -> dict[str, Any]:
        """The conditions of [regions] or [boundaries]. One that has a mistake holds nowhere."""
        table, conditions = self._table(name), {}
        for key in table.entries if self._mesh is not None else ():
            with self._mistakes.under(f"{name}.{key}"):
                check_new_name(self._mesh, kind, key)
                conditions[key] = table.read(key, self._scope.condition) or self._scope.condition("1 < 0")
        return conditions

    def problem(self) -> Problem | None:
        """None if there is no mesh, or if its tables contradict one another."""
        fields = self._equation()
        fields["boundary"] = self._items("boundary", self._listed("boundary"), self._condition)
        fields["contacts"] = self._items("contacts", self._listed("contact"), partial(self._surface, Contact))
        fields["sheets"] = self._items("sheets", self._listed("sheet"), partial(self._surface, Sheet))
        fields |= self._objective() | self._bounded()
        fields["actuators"] = self._items("actuators", self._listed("actuator"), self._actuator)
        self._uses["data"] = frozenset(self._readers)
        exact, solver, labels = (self._table(name) for name in ("exact", "solver", "labels"))
        fields["exact"] = {name: self._field(exact, name) for name in exact.entries}
        options = {name: solver.read(name, partial(self._option, name)) for name in solver.entries}
        fields["defaults"] = {name: value for name, value in options.items() if value is not None}
        fields["labels"] = {name: text for name, text in labels.entries.items() if text is not None}
        warnings = tuple(dict.fromkeys(self._scope.warnings))
        parameters = Parameters(self._scope.numbers, self._uses, self._source.reread, self._reread_data, warnings)
        fields["parameters"] = parameters
        if self._mesh is not None:
            try:
                problem = Problem(
                    self._mesh, axisymmetric=self._axisymmetric, name=self._source.path.stem, **self._places, **fields
                )
                parameters.as_read.update(vars(problem))
                return problem
            except InputError as error:
                self._mistakes += _in_the_files_words(error.mistakes, self._mistakes)
        return None

    def _entry(self, field: str, read: Callable[..., Any], *arguments: Any, item: int | None = None) -> Any:
        """`read(*arguments)`, which is kept to be called again for other values of the parameters that it uses."""
        value = read(*arguments)
        for name in self._scope.take_used():
            self._readers.setdefault(name, {})[field, item] = partial(read, *arguments)
        return value

    def _items(self, field: str, tables: list[Table], read: Callable[[Table], Any]) -> list[Any]:
        return [self._entry(field, read, table, item=count) for count, table in enumerate(tables, 1)]

    def _reread_data(self, name: str, value: float) -> Entries:
        self._mistakes.clear()
        with self._scope.overriding(name, value):
            entries = {entry: read() for entry, read in self._readers[name].items()}
        self._mistakes.report()
        return entries

    def _equation(self) -> dict[str, Any]:
        equation = self._table("equation")
        return {
            "diffusion": self._entry("diffusion", equation.read, "diffusion", partial(self._datum, self._matrix), 1),
            "velocity": self._entry("velocity", equation.read, "velocity", partial(self._datum, self._vector)),
            "nonlinearity": self._entry("nonlinearity", self._nonlinearity, equation),
            **self._plain_data(equation, "equation"),
        }

    def _objective(self) -> dict[str, Any]:
        objective = self._table("objective")
        objective.require("alpha", "1e-3")
        return {
            **self._plain_data(objective, "objective"),
            "alpha": self._entry("alpha", objective.read, "alpha", partial(self._number, "alpha"), 1),
            "sparsity": self._entry("sparsity", objective.read, "sparsity", partial(self._number, "sparsity"), 0),
            "observation_region": objective.read("region", _where, "all"),
            "observation_boundary": objective.read("boundary", _where),
        }

    def _bounded(self) -> dict[str, Any]:
        """[state] and [control]."""
        state, control = self._table("state"), self._table("control")
        fields = {
            "state_bounds": self._entry("state_bounds", self._bounds, state),
            "state_region": state.read("region", _where, "all"),
            "state_boundary": state.read("boundary", _where, NOWHERE if "boundary" in state else None),
            "control_bounds": self._entry("control_bounds", self._bounds, control),
            "control_region": control.read("region", _where, "all"),
            "control_boundary": control.read("boundary", _where, NOWHERE if "boundary" in control else None),
            "control_type": control.read("type", lambda word: choice(word, CONTROL_TYPES), "flux"),
            "budget": self._entry("budget", control.read, "budget", partial(self._number, "budget")),
            **self._plain_data(control, "control"),
        }
        if fields["control_boundary"] is not None and not is_all(fields["control_region"]):
            control.complain("boundary", "the control acts on a region or through the boundary; remove one of the two")
            fields["control_region"] = "all"
        return fields

    def _plain_data(self, table: Table, name: str) -> dict[str, Datum]:
        """Those that are given and sound. The others keep the Problem's defaults."""
        data = {key: self._entry(key, self._field, table, key, None) for key in _PLAIN_DATA[name]}
        return {key: datum for key, datum in data.items() if datum is not None}

    def _nonlinearity(self, table: Table) -> Datum:
        return table.read("nonlinearity", partial(self._datum, partial(self._scope.datum, state=True)), 0)

    def _number(self, name: str, value: Any) -> float:
        number = self._scope.number(value)
        if name in _COORDINATES:
            return number
        return _checked(name, int(number) if name in _WHOLE_NUMBERS and number.is_integer() else number)

    def _option(self, name: str, value: Any) -> Any:
        option = OPTIONS[name]
        if option.choices:
            return choice(value, option.choices)
        if option.kind is bool:
            return _boolean(value)
        return self._number(name, value) if option.kind in (int, float) else _checked(name, value)

    def _matrix(self, value: Any) -> Datum:
        entry = partial(self._scope.datum, state=True)
        if not isinstance(value, list):
            return entry(value)
        if not all(isinstance(row, list) and len(row) == len(value) for row in value) or len(value) not in (2, 3):
            size = f"{self._dimension}×{self._dimension}"
            raise InputError(f"must be a {size} matrix; write it by rows, with no decimal comma: [[1, 0], [0, 2.5]]")
        rows = ((f"row {number}", row) for number, row in enumerate(value, 1))
        return each(lambda row: each(entry, (("", item) for item in row)), rows)

    def _vector(self, value: Any) -> list[Datum]:
        lengths = (2, 3) if self._mesh is None else (self._dimension,)  # Without a mesh the dimension is in doubt.
        if not isinstance(value, list) or len(value) not in lengths:
            raise InputError(f"must be a list of {self._dimension} data, one for each axis, with no decimal comma")
        return each(partial(self._datum, self._scope.datum), (("", item) for item in value))

    def _bound(self, sign: int, value: Any) -> Datum:
        bound = self._scope.datum(value, bound=True)
        if not isinstance(bound, float) or abs(bound) < INFINITE:
            return bound
        if sign * bound < 0:
            raise InputError(f"is not a finite number; for no bound write {'-' * (sign < 0)}inf, or leave the key out")
        return None

    def _datum(self, convert: Any, value: Any) -> Datum:
        """One value for the whole domain, or a table of them by region."""
        if not isinstance(value, dict):
            return convert(value)
        mistakes, values = Mistakes(), None
        if "default" not in value and (self._mesh is None or "Default" not in Geometry.of(self._mesh).region_names):
            value = {"default" if name == "Default" else name: entry for name, entry in value.items()}
        regions = [name for name in value if name != "default"]
        declared = dict.fromkeys(self._places["regions"], ())
        for name in regions if self._mesh is not None else ():
            with mistakes.under():
                resolve_tags(self._mesh, "region", name, declared)
        with mistakes.under():
            values = dict(zip(value, each(convert, value.items()), strict=True))
        if mistakes or values is None:
            raise InputError(*mistakes)
        return ByRegion({name: values[name] for name in regions}, values.get("default"))

    def _field(self, table: Table, key: str, default: Datum = 0) -> Datum:
        return table.read(key, partial(self._datum, self._scope.datum), default)

    def _bounds(self, table: Table) -> tuple[Datum, Datum]:
        return (
            table.read("lower", partial(self._datum, partial(self._bound, -1))),
            table.read("upper", partial(self._datum, partial(self._bound, 1))),
        )

    def _listed(self, name: str) -> list[Table]:
        """The tables [[name]]."""
        given = self._tables.get(name) or []
        entries = given if isinstance(given, list) else [given]
        if not all(isinstance(entry, dict) for entry in entries):
            self._mistakes.add(name, f"must be tables; write [[{name}]] above the keys of each")
            return []
        return [Table(f"{name} {count}", entry, KEYS[name], self._mistakes) for count, entry in enumerate(entries, 1)]

    def _actuator(self, table: Table) -> Actuator:
        def limit(sign: int, value: Any) -> float | None:
            return None if self._bound(sign, value) is None else self._scope.number(value)

        table.require("name", '"left heater"')
        return Actuator(
            table.read("name", lambda name: str(name) if isinstance(name, int) else name, ""),
            region=table.read("region", _where, "all"),
            boundary=table.read("boundary", _where),
            profile=self._field(table, "profile", 1),
            normalise=table.read("normalise", _boolean, False),
            lower=table.read("lower", partial(limit, -1)),
            upper=table.read("upper", partial(limit, 1)),
            target=table.read("target", self._scope.number, 0),
        )

    def _surface(self, kind: type[Contact | Sheet], table: Table) -> Contact | Sheet:
        table.require("conductance", "2000" if kind is Contact else '"390*35e-6"')
        return kind(
            between=table.read("between", _two_places, [NOWHERE] * 2 if "between" in table else None),
            where=table.read("where", _where, NOWHERE if "where" in table else None),
            conductance=self._field(table, "conductance", 1),
        )

    def _condition(self, table: Table) -> Dirichlet | Neumann | Robin:
        table.require("type", '"dirichlet"')
        kind = table.read("type", lambda word: choice(word, ("dirichlet", "neumann", "robin")))
        where = table.read("where", _where, NOWHERE if "where" in table else "all")
        value = self._field(table, "value", None if "value" in table else 0)
        coefficient = self._field(table, "coefficient")
        if kind == "robin":
            table.require("coefficient", "10")
        elif kind and "coefficient" in table:
            table.complain("coefficient", 'applies only to type = "robin"; remove it or change the type')
        nonlinearity = self._nonlinearity(table)
        if kind == "dirichlet" and "nonlinearity" in table:
            table.complain("nonlinearity", 'applies only to "neumann" and "robin"; remove it or change the type')
        if kind is None or value is None:
            return Neumann(where)
        if kind == "robin":
            return Robin(where, value, coefficient=coefficient, nonlinearity=nonlinearity)
        return Dirichlet(where, value) if kind == "dirichlet" else Neumann(where, value, nonlinearity=nonlinearity)


def _checked(name: str, value: Any) -> Any:
    if mistakes := check_values({name: value}):
        raise InputError(*(mistake.complaint for mistake in mistakes))
    return value


def _boolean(value: Any) -> bool:
    return choice(value, ("true", "false")) == "true"


def _two_places(value: Any) -> Any:
    """The Problem checks that they are two."""
    return each(_where, (("", item) for item in value)) if isinstance(value, list) else value


def _where(value: Any) -> Any:
    def tag(item: Any) -> int | str:
        if isinstance(item, float) and item.is_integer():
            return int(item)
        if isinstance(item, bool) or not isinstance(item, int | str):
            raise InputError(f'must be "all", a tag, a name or a list of tags and names, not {value!r}')
        return item

    if value == []:
        raise InputError('is an empty list; give "all", or some tags or names')
    return each(tag, (("", item) for item in value)) if isinstance(value, list) else tag(value)
