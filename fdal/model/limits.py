"""Bounds on the state that have a name and a place of their own."""

from collections.abc import Sequence
from dataclasses import KW_ONLY, dataclass
from typing import Any

from fdal.meshes.geometry import Where
from fdal.model.names import is_all, mistakes_in_names
from fdal.runtime.errors import Mistakes

UNNAMED = "state"  # What reports call the problem's own `state_bounds`.


@dataclass(frozen=True)
class Limit:
    """Bounds on y in one place. The summary's `limits` gives its margin and its price.

    Args:
        name: Its key there.
        region: The place where it holds.
        boundary: In place of `region`: a place on the boundary. It holds on those nodes alone.
        lower: A datum, or None.
        upper: A datum, or None.
    """

    name: str
    _: KW_ONLY
    region: Where = "all"
    boundary: Where | None = None
    lower: Any = None
    upper: Any = None


def mistakes_in_limits(limits: Sequence[Limit], has_state_bounds: bool) -> Mistakes:
    mistakes = mistakes_in_names("limit", [limit.name for limit in limits])
    for count, limit in enumerate(limits, 1):
        if limit.boundary is not None and not is_all(limit.region):
            mistakes.add(f"limit {count}.boundary", "a limit holds on a region or on the boundary, not both")
        if has_state_bounds and limit.name == UNNAMED:
            mistakes.add(f"limit {count}.name", f"{UNNAMED!r} is the name of the state's own bounds; choose another")
    return mistakes
