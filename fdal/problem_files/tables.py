"""Reading the entries of one table of a problem file, so that a mistake in one does not hide those in the others."""

from collections.abc import Callable, Iterable
from typing import Any

from fdal.problem_files.keys import KEYS
from fdal.runtime.errors import InputError, Mistakes, suggestion


class Table:
    """One table, called `name` in messages. An entry of None stands for one whose mistake has been noted already."""

    def __init__(self, name: str, entries: Any, keys: Iterable[str] | None, mistakes: Mistakes) -> None:
        self._prefix = f"{name}." if name else ""
        self._mistakes = mistakes
        self.entries: dict[str, Any] = dict(entries) if isinstance(entries, dict) else {}
        if not isinstance(entries, dict | None):
            mistakes.add(name, f"must be a table; write [{name}] with its keys in the lines below")
        if keys is not None:
            self._refuse_unknown(list(keys))

    def _refuse_unknown(self, keys: list[str]) -> None:
        """A key may be in any case."""
        for key in [key for key in self.entries if key not in keys]:
            if key.lower() in keys:
                if key.lower() in self.entries:
                    self.complain(key, f"is given twice, also as {key.lower()}; keep one")
                self.entries.setdefault(key.lower(), self.entries.pop(key))
                continue
            homes = [f"[{table}]" for table, names in KEYS.items() if key.lower() in names]
            hint = f"it belongs under {' or '.join(homes)}" if homes else suggestion(key.lower(), keys)
            self.complain(key, f"unknown {'key' if self._prefix or homes else 'table'}; {hint}")
            del self.entries[key]
            for meant in keys:
                if hint == f"did you mean '{meant}'?":
                    self.entries.setdefault(meant, None)  # So that it is not reported as missing too.

    def __contains__(self, key: str) -> bool:
        return key in self.entries

    def complain(self, key: str, complaint: str) -> None:
        self._mistakes.add(f"{self._prefix}{key}", f"{complaint}")

    def require(self, key: str, example: str) -> None:
        if key not in self:
            self.complain(key, f"is missing; add it, as in {key} = {example}")

    def read(self, key: str, convert: Callable[[Any], Any], default: Any = None) -> Any:
        """The converted entry, or `default` if it is absent or has a mistake, which is noted."""
        if self.entries.get(key) is not None:
            with self._mistakes.under(self._prefix + key):
                return convert(self.entries[key])
        return default


def choice(value: Any, choices: Iterable[str]) -> str:
    """One of `choices`, in any case."""
    word = str(value).lower()
    if word not in choices:
        raise InputError(f"unknown choice {value!r}; {suggestion(word, choices)}")
    return word


def each(convert: Callable[[Any], Any], items: Iterable[tuple[str, Any]]) -> list[Any]:
    """The converted values of (name, value) pairs, or an InputError with the mistakes of all of them."""
    mistakes, results = Mistakes(), []
    items = list(items)
    for name, value in items:
        if value is not None:
            with mistakes.under(name):
                results.append(convert(value))
    if len(results) < len(items):
        raise InputError(*mistakes)
    return results
