"""The summary's `settings.statement`: the problem as its user stated it, for a reader of the output folder."""

import ast
import inspect
import os
from collections.abc import Iterator, Mapping
from dataclasses import MISSING, fields, is_dataclass
from functools import lru_cache
from itertools import islice
from numbers import Real
from types import CodeType, FunctionType
from typing import Any

import ufl
from firedrake import Constant, Function
from ufl.corealg.traversal import pre_traversal

from fdal.model.cases import Case
from fdal.model.problem import Problem
from fdal.model.sensors import Sensors

_LONGEST = 2000  # Characters, of one entry.
_MOST_TERMS = 300  # Of a UFL expression that is written out.
_MOST_DEFINITIONS = 40
_NOT_STATED = ("name", "labels", "parameters")  # The summary has these already.


def statement(problem: Problem) -> dict[str, Any]:
    """For a problem from a file, `arguments` has only those that have been replaced since it was read."""
    source, writer = problem.parameters, _Writer()
    given = dict(_given(problem))
    if source:
        given = {key: value for key, value in vars(problem).items() if value is not source.as_read.get(key, value)}
        given = {key: value for key, value in given.items() if not _is_same(value, source.as_read[key])}
        if problem.contacts:  # The run has cut the file's own mesh open.
            given.pop("mesh", None)
    arguments = {key: _shortened(writer.text(value)) for key, value in given.items() if key not in _NOT_STATED}
    return {
        "file": source.file if source else None,
        "text": source.text if source else None,
        "set": {name: str(value) for name, value in source.overrides.items()} if source else {},
        "arguments": arguments,
        "definitions": writer.definitions,
    }


def _given(record: Any) -> Iterator[tuple[str, Any]]:
    """The fields of a dataclass that have not their defaults."""
    for field in fields(record):
        default = field.default if field.default_factory is MISSING else field.default_factory()
        if not _is_same(value := getattr(record, field.name), default):
            yield field.name, value


def _is_same(first: Any, second: Any) -> bool:
    """Without `==` on UFL or on arrays, which gives no bool."""
    if isinstance(first, tuple | list) and isinstance(second, tuple | list):
        return len(first) == len(second) and all(map(_is_same, first, second))
    plain = all(isinstance(value, Real | str) for value in (first, second))
    return first is second or (plain and bool(first == second)) or all(_is_empty(value) for value in (first, second))


def _is_empty(value: Any) -> bool:
    return isinstance(value, Mapping) and not value


def _shortened(text: str) -> str:
    return text if len(text) <= _LONGEST else text[:_LONGEST] + " …"


class _Writer:
    """Writes values much as Python has them. `definitions` gathers the numbers and functions that functions use."""

    def __init__(self) -> None:
        self.definitions: list[str] = []
        self._seen: set[tuple[str, int]] = set()

    def text(self, value: Any) -> str:
        if value is None or isinstance(value, Real | str | os.PathLike):
            return repr(value) if isinstance(value, str) else str(value)
        if isinstance(value, Sensors):
            return f"{len(value.names):,} sensors"
        if isinstance(value, tuple | list):
            return "[" + ", ".join(map(self.text, value)) + "]"
        if isinstance(value, Mapping):
            return "{" + ", ".join(f"{key!r}: {self.text(item)}" for key, item in value.items()) + "}"
        if isinstance(value, Case):
            return self._call("Case", {"name": value.name, **value.changes})
        if isinstance(value, FunctionType):
            return self._function(value)
        if isinstance(value, ufl.Mesh):
            return f"a mesh in {value.geometric_dimension}D"
        if isinstance(value, Constant):
            return self.text(value.values().tolist() if value.ufl_shape else float(value))
        if isinstance(value, Function):
            return "a field with a value at each node"
        if isinstance(value, ufl.classes.Expr):
            return "a long UFL expression" if any(True for _ in _terms_beyond_the_most(value)) else str(value)
        if is_dataclass(value) and type(value).__module__.startswith("fdal."):
            return self._call(type(value).__name__, dict(_given(value)))
        return f"a {type(value).__name__}"

    def _function(self, function: FunctionType) -> str:
        """One that has a name goes by that, and is among the definitions."""
        self._define_what_it_uses(function)
        if not (source := _source(function.__code__)).startswith("def "):
            return source
        if (source := _shortened(source)) not in self.definitions:
            self.definitions.append(source)
        return function.__code__.co_name

    def _call(self, name: str, arguments: Mapping[str, Any]) -> str:
        return f"{name}({', '.join(f'{key}={self.text(value)}' for key, value in arguments.items())})"

    def _define_what_it_uses(self, function: FunctionType) -> None:
        try:
            used = inspect.getclosurevars(function)
        except ValueError:  # A variable that has no value yet.
            return
        for name, value in sorted({**used.globals, **used.nonlocals}.items()):
            is_own = isinstance(value, FunctionType) and value.__module__ == function.__module__
            is_new = (name, id(value)) not in self._seen and len(self._seen) < _MOST_DEFINITIONS
            if is_new and (is_own or isinstance(value, Real | Constant)):
                self._seen.add((name, id(value)))
                if (text := _shortened(self.text(value))) != name:
                    self.definitions.append(f"{name} = {text}")


def _terms_beyond_the_most(expression: Any) -> Iterator[Any]:
    return islice(pre_traversal(expression), _MOST_TERMS, None)


@lru_cache(maxsize=256)
def _source(code: CodeType) -> str:
    """Code that was typed at a prompt has none. Several lambdas on a line are told apart by their columns."""
    unknown = f"a function of ({', '.join(code.co_varnames[: code.co_argcount])})"
    try:
        starting = _functions("".join(inspect.findsource(code)[0])).get(code.co_firstlineno, [])
    except (OSError, SyntaxError, ValueError):
        return unknown
    found = [node for node in starting if getattr(node, "name", "<lambda>") == code.co_name]
    if len(found) > 1:
        found = [node for node in found if _span(node.body) in set(code.co_positions())]
    return ast.unparse(found[0]) if len(found) == 1 else unknown


def _span(node: Any) -> tuple[int, ...]:
    return node.lineno, node.end_lineno, node.col_offset, node.end_col_offset


@lru_cache(maxsize=4)
def _functions(module: str) -> dict[int, list[Any]]:
    """By the line on which they start."""
    found: dict[int, list[Any]] = {}
    for node in ast.walk(ast.parse(module)):
        if isinstance(node, ast.Lambda | ast.FunctionDef):
            found.setdefault(node.lineno, []).append(node)
    return found
