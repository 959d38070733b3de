"""The [[case]] tables of a problem file. Each case is the file, read again with other values of some parameters."""

from collections.abc import Callable, Iterable, Mapping
from dataclasses import replace
from typing import Any, NamedTuple

from fdal.model.cases import CHANGEABLE, Case
from fdal.model.parameters import Use
from fdal.problem_files.fields import each_once, file_key
from fdal.problem_files.items import read_name
from fdal.problem_files.tables import Table
from fdal.runtime.errors import InputError, Mistake, Mistakes, suggestion

_SHAPED: dict[Use, str] = {"mesh": "the mesh", "places": "a region or a boundary"}
_SHARED_WORDS = {"control_bounds": "the control's bounds"}


class Reading(NamedTuple):
    """The arguments of a Problem, and the fields that each parameter enters.

    `shared` names what else a parameter enters that must be the same in all cases.
    """

    fields: dict[str, Any]
    entered: Mapping[str, list[str]]
    shared: Mapping[str, str]


def read_cases(
    tables: list[Table],
    base: Reading,
    declared: Iterable[str],
    overrides: Iterable[str],
    reread: Callable[[dict[str, Any], Mistakes], Reading],
    mistakes: Mistakes,
) -> list[Case]:
    """`declared` are the names in [parameters], and `overrides` those that the user has set for the whole file."""
    cases, found, declared = [], Mistakes(), list(declared)
    settings = [table.read("set", _settings, {}) for table in tables]
    for name in overrides:
        if tables and name in declared and all(name in own for own in settings):
            advice = "change it in the [[case]] tables, or write their values as expressions in another parameter"
            mistakes.add(f"parameters.{name}", f"every case sets it, so another value has no effect; {advice}")
    for count, (table, given) in enumerate(zip(tables, settings, strict=True), 1):
        refused = {name: reason for name in given if (reason := _refusal(name, base, declared))}
        for name, reason in refused.items():
            table.complain(f"set.{name}", reason)
        values, own = {name: value for name, value in given.items() if name not in refused}, Mistakes()
        fields = reread(values, own).fields
        found += [_of_case(count, mistake, values) for mistake in own]
        changed = [field for name in values for field in base.entered.get(name, ())]
        changes = {field: fields[field] for field in changed if field in fields}
        parameters = replace(fields["parameters"], set_by_case=frozenset(values))
        cases.append(Case(read_name(table, '"winter"'), parameters=parameters, **changes))
    mistakes += each_once(found, mistakes, len(cases))
    return cases


def _settings(value: Any) -> dict[str, Any]:
    if not isinstance(value, dict):
        raise InputError(f"must be a table of parameters, as in set = {{ outside = 275, wind = 14 }}, not {value!r}")
    return value


def _refusal(name: str, base: Reading, declared: list[str]) -> str | None:
    """Why a case may not set this parameter."""
    if name not in declared:
        hint = suggestion(name, declared) if declared else "add it there first"
        return f"[parameters] has no such entry; {hint}"
    advice = "leave it out here, or use another parameter there"
    for use, shaped in _SHAPED.items():
        if name in base.fields["parameters"].uses[use]:
            return f"shapes {shaped}, which all cases share; {advice}"
    fields = (_SHARED_WORDS.get(one, file_key(one)) for one in base.entered.get(name, ()) if one not in CHANGEABLE)
    shared = next(fields, base.shared.get(name))
    return f"enters {shared}, which all cases share; {advice}" if shared else None


def _of_case(count: int, mistake: Mistake, values: Mapping[str, Any]) -> Mistake:
    table, _, name = mistake.key.partition(".")
    if table == "parameters" and name in values:
        return mistake.renamed(f"case {count}.set.{name}")
    return Mistake(f"case {count}", mistake)
