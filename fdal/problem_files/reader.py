"""From a problem file to a Problem. docs/problem-files.md describes the format."""

import os
import re
from collections.abc import Callable, Mapping
from dataclasses import dataclass, replace
from functools import partial
from pathlib import Path
from typing import Any

from firedrake import COMM_WORLD, MeshGeometry

from fdal.data.coefficients import Data
from fdal.data.interfaces import with_open_contacts
from fdal.meshes.geometry import NOWHERE, Geometry, Kind
from fdal.meshes.hierarchy import base_level
from fdal.model.data import Datum
from fdal.model.names import is_all
from fdal.model.options import check_values
from fdal.model.parameters import Entries, Entry, Parameters, Use
from fdal.model.problem import (
    CONTROL_TYPES,
    Problem,
    check_new_name,
)
from fdal.model.sensors import Sensors, as_sensors
from fdal.model.surfaces import Contact, Sheet
from fdal.problem_files.cases import Reading, read_cases
from fdal.problem_files.document import parse_document
from fdal.problem_files.domain import Domain
from fdal.problem_files.expressions import Scope
from fdal.problem_files.fields import PLAIN_DATA, WEIGHTS, in_the_files_words
from fdal.problem_files.functions import Functions, read_functions
from fdal.problem_files.items import read_actuator, read_condition, read_limit, read_surface
from fdal.problem_files.keys import FORMAT_VERSION, KEYS, PLACES
from fdal.problem_files.tables import Table, choice
from fdal.problem_files.values import Values, boolean, place
from fdal.runtime.errors import InputError, Mistake, Mistakes, suggestion
from fdal.runtime.machines import read_on_root
from fdal.runtime.text import decode, read_bytes

_TOP_KEYS = ("format_version", "parameters", "tables", *PLACES, *KEYS)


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
    document, text, mistakes = _document(path)
    source = _Source(document, path, cells, dict(parameters or {}), None if results is None else Path(results), text)
    problem = _Reader(source, mistakes).problem()
    if problem is not None:
        mistakes += _mistakes_on_mesh(problem, mistakes)
    mistakes.report()
    assert problem is not None
    return problem


def read_domain(path: Path) -> Problem:
    """A problem with only the file's mesh and its named places. Mistakes in the other tables are passed over."""
    document, _, mistakes = _document(path)
    tables = {
        key: value for key, value in document.items() if key.lower() in ("parameters", "tables", "domain", *PLACES)
    }
    problem = _Reader(_Source(tables | {"objective": {"alpha": 1}}, path, None, {}, None), mistakes).problem()
    mistakes.report()
    assert problem is not None
    return problem


def _document(path: Path) -> tuple[dict[str, Any], str, Mistakes]:
    unreadable = Mistakes()
    with unreadable.under(str(path)):
        content = read_on_root(COMM_WORLD, path, lambda: read_bytes(path))
    unreadable.report()
    document, mistakes = parse_document(content, str(path))
    _check_version(next((value for key, value in document.items() if key.lower() == "format_version"), None))
    return document, decode(content), mistakes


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
    return in_the_files_words(found, known, len(problem.cases))


@dataclass(frozen=True)
class _Source:
    """What a problem is read from. A `mesh` stands in for [domain], whose parameters were `in_mesh`.

    The `functions` and the `sensors` are kept from the first reading, so that each of their files is read once.
    """

    document: dict[str, Any]
    path: Path
    cells: int | None
    overrides: dict[str, Any]
    results: Path | None
    text: str = ""
    mesh: MeshGeometry | None = None
    in_mesh: frozenset[str] = frozenset()
    functions: Functions | None = None
    sensors: Sensors | None = None
    dimension: int | None = None  # Once [domain] has been read, even if it gave no mesh.

    def reread(self, name: str, value: float) -> Problem:
        mistakes, source = Mistakes(), replace(self, mesh=None, dimension=None) if name in self.in_mesh else self
        problem = _Reader(replace(source, overrides=self.overrides | {name: value}), mistakes).problem()
        mistakes.report()
        assert problem is not None
        return problem


class _Reader:
    """Notes each mistake and goes on with a harmless value, so that the mesh can still show the other mistakes."""

    def __init__(self, source: _Source, mistakes: Mistakes) -> None:
        self._mistakes, self._folder = mistakes, source.path.parent
        self._readers: dict[str, dict[Entry, Callable[[], Any]]] = {}  # Of the data that each parameter enters.
        self._shared: dict[str, str] = {}  # What else each enters that all load cases share.
        self._tables = Table("", source.document, _TOP_KEYS, mistakes).entries
        is_first, functions = source.functions is None, source.functions
        if functions is None:
            functions = read_functions(self._table("tables"), self._folder)
        self._axisymmetric = self._table("domain").read("axisymmetric", boolean, False)
        mesh: Any = source.mesh
        parameters, early = self._parameters(source.overrides), Scope(3, functions)
        domain, dimension = None, source.dimension
        if dimension is None:
            early.define(parameters)  # Their mistakes are noted below.
            domain = Domain(self._table("domain"), self._folder, source.cells, source.results, early.number)
            dimension = domain.dimension
        self._dimension = dimension
        self._scope = Scope(self._dimension, functions, self._axisymmetric)
        for mistake in self._scope.define(parameters):
            mistakes.add(f"parameters.{mistake.key}", mistake.complaint)
        self._mesh = domain.mesh(Values(self._scope, self._dimension, None, ()).number) if domain else mesh
        in_mesh = source.in_mesh | early.take_used() | self._scope.take_used()
        sensors = self._table("objective").read("points", self._sensors) if is_first else source.sensors
        self._source = replace(
            source, mesh=self._mesh, in_mesh=in_mesh, functions=functions, sensors=sensors, dimension=dimension
        )
        self._places: dict[str, Any] = {table: self._declared(table, kind) for table, kind in PLACES.items()}
        self._uses: dict[Use, frozenset[str]] = {"mesh": self._source.in_mesh, "places": self._scope.take_used()}
        self._values = Values(self._scope, self._dimension, self._mesh, self._places["regions"])

    def _parameters(self, overrides: dict[str, Any]) -> dict[str, Any]:
        entries = self._table("parameters").entries
        for name in (name for name in overrides if name not in entries):
            self._mistakes.add(
                f"parameters.{name}", f"the file has no such parameter to set; {suggestion(name, entries)}"
            )
        return {name: overrides.get(name, value) for name, value in entries.items()}

    def _sensors(self, name: Any) -> Sensors | None:
        """Without a mesh the number of coordinates is in doubt."""
        if not isinstance(name, str) or not name:
            raise InputError(f'must be the name of a CSV file, such as "sensors.csv", not {name!r}')
        path = self._folder / name.replace("\\", "/")
        return None if self._mesh is None else as_sensors(path, self._dimension, self._mesh.comm)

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
        reading, declared = self._reading(), self._table("parameters").entries
        cases = read_cases(self._listed("case"), reading, declared, self._source.overrides, self._case, self._mistakes)
        if self._mesh is None:
            return None
        fields = reading.fields | self._places
        try:
            problem = Problem(
                self._mesh, axisymmetric=self._axisymmetric, name=self._source.path.stem, cases=cases, **fields
            )
        except InputError as error:
            self._mistakes += in_the_files_words(error.mistakes, self._mistakes, len(cases))
            return None
        for one in (problem, *problem.in_each_case()):
            assert one.parameters is not None
            one.parameters.as_read.update(vars(one))
        return problem

    def _case(self, values: dict[str, Any], mistakes: Mistakes) -> Reading:
        """The file without its cases, on the same mesh and with these values."""
        document = {name: table for name, table in self._tables.items() if name != "case"}
        source = replace(self._source, document=document, overrides=self._source.overrides | values)
        return _Reader(source, mistakes)._reading()

    def _reading(self) -> Reading:
        fields, values = self._equation(), self._values
        fields["boundary"] = self._items("boundary", self._listed("boundary"), partial(read_condition, values))
        fields["contacts"] = self._items("contacts", self._listed("contact"), partial(read_surface, values, Contact))
        fields["sheets"] = self._items("sheets", self._listed("sheet"), partial(read_surface, values, Sheet))
        fields |= self._objective() | self._bounded()
        fields["actuators"] = self._items(
            "actuators", self._listed("actuator"), partial(read_actuator, values, self._shared)
        )
        fields["limits"] = self._items("limits", self._listed("limit"), partial(read_limit, values))
        self._uses["data"] = frozenset(self._readers)
        exact, solver, labels = (self._table(name) for name in ("exact", "solver", "labels"))
        fields["exact"] = {name: self._values.field(exact, name) for name in exact.entries}
        options = {name: solver.read(name, partial(self._values.option, name)) for name in solver.entries}
        self._shared |= dict.fromkeys(self._scope.take_used(), "[solver] or [exact]")
        fields["defaults"] = {name: value for name, value in options.items() if value is not None}
        fields["labels"] = {name: text for name, text in labels.entries.items() if text is not None}
        warnings = tuple(dict.fromkeys(self._scope.warnings))
        source = self._source
        fields["parameters"] = Parameters(
            self._scope.numbers,
            self._uses,
            source.reread,
            self._reread_data,
            warnings,
            file=source.path.name,
            text=source.text,
            overrides=source.overrides,
        )
        return Reading(fields, {name: [field for field, _ in own] for name, own in self._readers.items()}, self._shared)

    def _entry(self, field: str, read: Callable[..., Any], *arguments: Any, item: int | None = None) -> Any:
        """`read(*arguments)`, which is kept to be called again for other values of the parameters that it uses."""
        value = read(*arguments)
        for name in self._scope.take_used():
            self._readers.setdefault(name, {})[field, item] = partial(read, *arguments)
        return value

    def _items(self, field: str, tables: list[Table], read: Callable[[Table], Any]) -> tuple[Any, ...]:
        """A Problem keeps a tuple as it is, so `Parameters.as_read` knows it again in each case's problem."""
        return tuple(self._entry(field, read, table, item=count) for count, table in enumerate(tables, 1))

    def _reread_data(self, name: str, value: float) -> Entries:
        self._mistakes.clear()
        with self._scope.overriding(name, value):
            entries = {entry: read() for entry, read in self._readers.get(name, {}).items()}
        self._mistakes.report()
        return entries

    def _equation(self) -> dict[str, Any]:
        equation = self._table("equation")
        return {
            "diffusion": self._entry(
                "diffusion", equation.read, "diffusion", partial(self._values.datum, self._values.matrix), 1
            ),
            "velocity": self._entry(
                "velocity", equation.read, "velocity", partial(self._values.datum, self._values.vector)
            ),
            "nonlinearity": self._entry("nonlinearity", self._values.nonlinearity, equation),
            **self._plain_data(equation, "equation"),
        }

    def _objective(self) -> dict[str, Any]:
        def weight(name: str) -> Any:
            return objective.read(name, partial(self._values.number, name), WEIGHTS[name])

        objective = self._table("objective")
        objective.require("alpha", "1e-3")
        return {
            **self._plain_data(objective, "objective"),
            **{name: self._entry(name, weight, name) for name in WEIGHTS},
            "sensors": self._source.sensors,
            "observation_region": objective.read("region", place, "all"),
            "observation_boundary": objective.read("boundary", place),
        }

    def _bounded(self) -> dict[str, Any]:
        """[state] and [control]."""
        state, control = self._table("state"), self._table("control")
        fields = {
            "state_bounds": self._entry("state_bounds", self._values.bounds, state),
            "state_region": state.read("region", place, "all"),
            "state_boundary": state.read("boundary", place, NOWHERE if "boundary" in state else None),
            "control_bounds": self._entry("control_bounds", self._values.bounds, control),
            "control_region": control.read("region", place, "all"),
            "control_boundary": control.read("boundary", place, NOWHERE if "boundary" in control else None),
            "control_type": control.read("type", lambda word: choice(word, CONTROL_TYPES), "flux"),
            "budget": self._entry("budget", control.read, "budget", partial(self._values.number, "budget")),
            "gain": self._entry("gain", partial(self._values.field, state=True), control, "gain", 1),
        }
        if fields["control_boundary"] is not None and not is_all(fields["control_region"]):
            control.complain("boundary", "the control acts on a region or through the boundary; remove one of the two")
            fields["control_region"] = "all"
        return fields

    def _plain_data(self, table: Table, name: str) -> dict[str, Datum]:
        """Those that are given and sound. The others keep the Problem's defaults."""
        data = {key: self._entry(key, self._values.field, table, key, None) for key in PLAIN_DATA[name]}
        return {key: datum for key, datum in data.items() if datum is not None}

    def _listed(self, name: str) -> list[Table]:
        """The tables [[name]]."""
        given = self._tables.get(name) or []
        entries = given if isinstance(given, list) else [given]
        if not all(isinstance(entry, dict) for entry in entries):
            self._mistakes.add(name, f"must be tables; write [[{name}]] above the keys of each")
            return []
        return [Table(f"{name} {count}", entry, KEYS[name], self._mistakes) for count, entry in enumerate(entries, 1)]
