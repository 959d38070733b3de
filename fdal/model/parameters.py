"""The numbers in a problem file's [parameters], and the problem that other values of them give."""

from collections.abc import Callable, Mapping
from dataclasses import dataclass, field, replace
from typing import TYPE_CHECKING, Any, Literal

if TYPE_CHECKING:
    from fdal.model.problem import Problem

Use = Literal["mesh", "places", "data"]


@dataclass(frozen=True, eq=False)
class Parameters:
    """`reread(name, value)` keeps the mesh unless that parameter shapes it. `as_read` holds the Problem's fields."""

    values: Mapping[str, float]
    uses: Mapping[Use, frozenset[str]]
    reread: Callable[[str, float], "Problem"]
    as_read: dict[str, Any] = field(default_factory=dict)

    def varied(self, problem: "Problem", name: str, value: float) -> "Problem":
        """A field of `problem` that has been replaced since it was read stays as it is."""
        replaced = {key: now for key, now in vars(problem).items() if now is not self.as_read[key]}
        other = self.reread(name, value)
        return replace(other, **replaced) if replaced else other
