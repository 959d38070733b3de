"""Not making again what a nearly equal problem has made."""

from collections.abc import Callable, Hashable
from typing import Any, TypeVar

_Value = TypeVar("_Value")


class Memo:
    """Values by key. It finds those of an `earlier` one too, but hands on only the ones that it is asked for.

    Making a value may be collective, so all ranks must ask with keys that are equal alike.
    """

    def __init__(self, earlier: "Memo | None" = None) -> None:
        self._own: dict[Hashable, Any] = {}
        self._earlier: dict[Hashable, Any] = earlier._own if earlier else {}

    def get(self, key: Hashable, make: Callable[[], _Value]) -> _Value:
        if key not in self._own:
            self._own[key] = self._earlier[key] if key in self._earlier else make()
        return self._own[key]
