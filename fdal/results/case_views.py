"""A run as one of its load cases has it. It needs no Firedrake."""

from collections.abc import Mapping
from typing import Any, TypeVar

from fdal.results import EXTREMES, in_case
from fdal.runtime.errors import InputError, suggestion

Field = TypeVar("Field")

_NOT_IN_EVERY_CASE = ("lower_bound", "upper_bound", EXTREMES)


def case_view(
    fields: Mapping[str, Field], summary: dict[str, Any], name: str, argument: str
) -> tuple[dict[str, Field], dict[str, Any]]:
    """The fields and the summary, with that case's in place of the run's own. `argument` is what gave the name."""
    names = list(summary.get("cases", {}))
    if name not in names:
        advice = suggestion(name, names) if names else "this run has none"
        raise InputError.about(argument, f"there is no load case {name!r}; {advice}")
    suffix = in_case("", names.index(name) + 1)
    own = {key.removesuffix(suffix): values for key, values in fields.items() if key.endswith(suffix)}
    kept = {key: values for key, values in fields.items() if key not in _NOT_IN_EVERY_CASE}
    return kept | own, summary | summary["cases"][name] | {"shown_case": name}
