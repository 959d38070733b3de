"""Load cases: the conditions that one control must serve."""

from collections.abc import Sequence
from typing import Any

from fdal.model.names import mistakes_in_names
from fdal.runtime.errors import Mistake, Mistakes, suggestion

# The fields of a Problem that may differ between its cases. `parameters` is what a file's case was read with.
CHANGEABLE = (
    *("diffusion", "velocity", "nonlinearity", "source", "boundary", "contacts", "sheets"),
    *("target", "weight", "sensors", "state_bounds", "limits", "gain", "actuators", "parameters"),
)
_SHARED = "is the same in all load cases, since they share one part, one control and its cost"
# What places an item of a list, or bounds it. Only its data may differ between the cases.
_FIXED_IN_ITEMS = {
    "contacts": ("between", "where"),
    "limits": ("name", "region", "boundary"),
    "actuators": ("name", "region", "boundary", "type", "limits", "target"),
}


class Case:
    """A load case: the problem with other data, as in `Case("winter", source=0, boundary=[...])`.

    One control keeps the limits in every case. The distance to the target is the cases' mean, and `peak` and `spread`
    are the worst case's.

    Args:
        name: Its key in the summary's `cases`.
        **changes: Other values for the problem's `diffusion`, `velocity`, `nonlinearity`, `source`, `boundary`,
            `contacts`, `sheets`, `target`, `weight`, `sensors`, `state_bounds`, `limits`, `gain` or `actuators`. The
            Dirichlet conditions, contacts, limits and actuators keep their places, and the actuators their bounds.
    """

    def __init__(self, name: str, **changes: Any) -> None:
        self.name, self.changes = name, changes

    def __repr__(self) -> str:
        return f"<fdal.Case {self.name!r}, with its own {', '.join(self.changes) or 'name alone'}>"


def mistakes_in_cases(cases: Sequence[Case], problem: Any) -> Mistakes:
    """Those that show without making each case's problem."""
    mistakes = mistakes_in_names("case", [case.name for case in cases])
    for count, case in enumerate(cases, 1):
        for key in (key for key in case.changes if key not in CHANGEABLE):
            complaint = _SHARED if key in vars(problem) else f"unknown argument; {suggestion(key, CHANGEABLE[:-1])}"
            mistakes.add(f"case {count}.{key}", complaint)
    return mistakes


def mistakes_in_changes(problem: Any, changed: Any) -> Mistakes:
    """What the problem of one case has changed, though the cases must share it."""
    mistakes = Mistakes()
    for field, names in _FIXED_IN_ITEMS.items():
        old, new = getattr(problem, field), getattr(changed, field)
        if len(old) != len(new):
            mistakes.add(field, f"their number {_SHARED}")
            continue
        for count, items in enumerate(zip(old, new, strict=True), 1):
            for name in (name for name in names if getattr(items[0], name) != getattr(items[1], name)):
                mistakes.add(f"{field[:-1]} {count}.{'lower or upper' if name == 'limits' else name}", _SHARED)
    if (problem.sensors is None) != (changed.sensors is None):
        mistakes.add("sensors", "either every load case has them, or none; give the problem some too")
    return mistakes


def report_by_case(found: Sequence[Mistakes]) -> None:
    """Raise an InputError with the mistakes of each case, if there are any. One that all cases have comes once."""
    mistakes = Mistakes()
    for count, own in enumerate(found, 1):
        for mistake in own:
            is_common = all(mistake in other for other in found)
            mistakes.append(mistake if is_common else Mistake(f"case {count}", mistake))
    mistakes.report()
