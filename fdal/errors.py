"""The exceptions that fdal raises on purpose. Each is raised on every rank alike."""

from __future__ import annotations

import difflib
from collections.abc import Iterable, Iterator
from contextlib import contextmanager
from typing import TYPE_CHECKING

if TYPE_CHECKING:
    from fdal.result import Result


class InputError(ValueError):
    """Bad input. Each of `mistakes` is one line, of the form "name: what is wrong" where it concerns one name."""

    def __init__(self, *mistakes: str) -> None:
        super().__init__(*mistakes)
        self.mistakes = mistakes

    def __str__(self) -> str:
        return "\n".join(self.mistakes)


class ConvergenceError(RuntimeError):
    """A solve that ended with a status other than "converged". `result` holds what it had reached."""

    def __init__(self, result: Result) -> None:
        super().__init__(f"{result.status}: {result.message}")
        self.result = result


class Mistakes(list[str]):
    """Gathers mistakes, so that the user hears of all of them at once."""

    @contextmanager
    def under(self, name: str = "") -> Iterator[None]:
        """Note the mistakes of an InputError from the block as concerning `name`, and go on after the block."""
        try:
            yield
        except InputError as error:
            self.extend(f"{name}: {mistake}" if name else mistake for mistake in error.mistakes)

    def report(self) -> None:
        if self:
            raise InputError(*dict.fromkeys(self))


def suggestion(word: object, choices: Iterable[object]) -> str:
    """The end of a message about an unknown word: the choice that it resembles, or else all of them."""
    names = [str(choice) for choice in choices]
    if close := difflib.get_close_matches(str(word), names, n=1):
        return f"did you mean '{close[0]}'?"
    return f"the choices are {', '.join(names)}" if names else "there are none"
