"""The numbers in a problem file's [parameters], and the problem that other values of them give."""

from collections.abc import Callable, Mapping
from dataclasses import dataclass, field, replace
from typing import TYPE_CHECKING, Any, Literal

if TYPE_CHECKING:
    from fdal.model.problem import Problem

Use = Literal["mesh", "places", "data"]
# Values for some fields of a Problem. The key is a field's name, with the number from 1 of an item if it is a list.
Entry = tuple[str, int | None]
Entries = dict[Entry, Any]


@dataclass(frozen=True, eq=False)
class Parameters:
    """`reread(name, value)` keeps the mesh unless that parameter shapes it. `as_read` holds the Problem's fields.

    `reread_data(name, value)` reads only the data that the parameter enters. `warnings` are of the tables that were
    used for a number. In a load case's problem, `set_by_case` are the names that this case sets.
    `file` and `text` are the file's name and content, and `overrides` the entries that were given other values.
    """

    values: Mapping[str, float]
    uses: Mapping[Use, frozenset[str]]
    reread: Callable[[str, float], "Problem"]
    reread_data: Callable[[str, float], Entries]
    warnings: tuple[str, ...] = ()
    as_read: dict[str, Any] = field(default_factory=dict)
    set_by_case: frozenset[str] = frozenset()
    file: str = ""
    text: str = ""
    overrides: Mapping[str, Any] = field(default_factory=dict)

    def varied(self, problem: "Problem", name: str, value: float) -> "Problem":
        """A field of `problem` that has been replaced since it was read stays as it is."""
        replaced = {key: now for key, now in vars(problem).items() if now is not self.as_read[key]}
        other = self.reread(name, value)
        return replace(other, **replaced) if replaced else other

    def entered(self, problem: "Problem", name: str, value: float) -> Entries:
        """The data that this parameter enters, for this value. It enters no field that has been replaced."""
        entries = self.reread_data(name, value).items()
        return {(key, item): datum for (key, item), datum in entries if getattr(problem, key) is self.as_read[key]}
