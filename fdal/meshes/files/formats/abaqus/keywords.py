"""The syntax of an Abaqus or CalculiX deck: keyword lines, each with its lines of data."""

import re
from collections.abc import Iterator
from typing import NamedTuple

import numpy as np

from fdal.meshes.files.sources import Source
from fdal.runtime.errors import InputError
from fdal.runtime.parallel import Array

# *INCLUDE, or a table whose data lines are in another file.
_INPUT = re.compile(
    r"^[ \t]*(?:\*[ \t]*include[ \t]*|(?P<before>\*[ \t]*(?:node|element)[ \t]*(?:,.*?)??)),"
    r"""[ \t]*input[ \t]*=[ \t]*(?P<name>"[^"\n]*"|[^,\n]*)(?P<after>.*)""",
    re.IGNORECASE | re.MULTILINE,
)
_COMMENT = re.compile(r"^[ \t]*\*\*.*\n?", re.MULTILINE)
# A line that ends in a comma is continued if the next one gives a parameter.
_KEYWORD = re.compile(r"^[ \t]*\*((?:.*,[ \t]*\n(?=[ \t]*[a-zA-Z][\w ]*=))*.*)", re.MULTILINE)
_FIELD = re.compile(r'(?:"[^"]*"|[^,])+')


class Keyword(NamedTuple):
    """The name and the keys are in capitals, without blanks."""

    name: str
    parameters: dict[str, str]
    data: str

    def required(self, key: str) -> str:
        if not self.parameters.get(key):
            raise InputError(f"is damaged: a *{self.name} line has no {key}=; add it, or save the file again")
        return self.parameters[key]

    def rows(self) -> list[list[str]]:
        return [fields for line in self.data.splitlines() if (fields := _fields(line))]

    def reals(self, width: int) -> Array:
        """A row for each line. Numbers that are left out are 0."""
        lines = (line.split(",")[:width] for line in self.data.upper().replace("D", "E").splitlines() if line.strip())
        try:
            rows = [[float(word.strip() or 0) for word in words] + [0] * (width - len(words)) for words in lines]
        except ValueError as error:
            raise self._damaged(str(error)) from None
        return np.array(rows).reshape(-1, width)

    def integers(self, width: int) -> Array:
        """Rows that may run over several lines."""
        try:
            return np.array(self.data.replace(",", " ").split(), dtype=np.int64).reshape(-1, width)
        except (ValueError, OverflowError):
            raise self._damaged(f"each entry needs {width} whole numbers") from None

    def _damaged(self, cause: str) -> InputError:
        return InputError(f"is damaged or truncated under *{self.name}: {cause[:100]}; save it again")


def keywords(source: Source) -> Iterator[Keyword]:
    _, *parts = _KEYWORD.split(_COMMENT.sub("", source.text_with_includes(_INPUT)))
    for line, data in zip(parts[::2], parts[1::2], strict=True):
        name, *fields = _fields(line) or [""]
        parameters = {_plain(key): value.strip() for key, _, value in (field.partition("=") for field in fields)}
        yield Keyword(_plain(name), parameters, data)


def _fields(line: str) -> list[str]:
    return [field.replace('"', "").strip() for field in _FIELD.findall(line) if field.strip()]


def _plain(word: str) -> str:
    return "".join(word.upper().split())
