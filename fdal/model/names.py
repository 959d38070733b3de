"""The names that users give to places and to the items of a list."""

from collections.abc import Sequence
from typing import Any

from fdal.runtime.errors import Mistakes


def is_all(where: Any) -> bool:
    return isinstance(where, str) and where.lower() == "all"


def mistakes_in_names(item: str, names: Sequence[Any]) -> Mistakes:
    mistakes = Mistakes()
    for count, name in enumerate(names, 1):
        if not isinstance(name, str) or not name.strip():
            mistakes.add(f"{item} {count}.name", f"must be some text, not {name!r}")
        elif name in names[: count - 1]:
            mistakes.add(f"{item} {count}.name", f"{name!r} is taken; give each {item} its own")
    return mistakes
