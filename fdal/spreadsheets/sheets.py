"""CSV files, as spreadsheets save them and as they can safely open them."""

import csv
import io
import math
import re
import sys
import unicodedata
from collections.abc import Iterable, Sequence
from pathlib import Path
from typing import Any, NamedTuple

from fdal.runtime.errors import InputError
from fdal.runtime.text import UNDECODABLE, decode, read_bytes

_FORMULA = re.compile(r"\s*[=+\-@]|[\t\r]")
_NUMBER = re.compile(r"[-+]?(\d+\.?\d*|\.\d+)([eE][-+]?\d+)?", re.ASCII)
_DOUBTFUL = re.compile(r"[-+]?[1-9]\d{0,2},\d{3}")
_SEPARATOR_LINE = re.compile(r'"?sep=(.)"?\n', re.IGNORECASE)
_QUOTED = re.compile(r'(?<![^\s,;])"((?:[^"]|"")*)"')
_FIRST_CHARACTERS = 2**15  # Enough of a file to show its separator.

# A comma follows the first two, since beside either of them it is a decimal comma.
SEPARATORS = {"\t": "tabs", ";": "semicolons", ",": "commas", " ": "spaces"}


class Row(NamedTuple):
    line: int
    cells: list[str]

    def at(self, columns: Iterable[int]) -> list[str]:
        """The cells in these columns, which are empty beyond the row's end."""
        return [self.cells[column] if column < len(self.cells) else "" for column in columns]


class Sheet(NamedTuple):
    """The text of a file, and the separator if its first line is one such as "sep=;"."""

    text: str
    separator: str | None

    def rows(self, separator: str) -> list[Row]:
        """Without the empty ones."""
        reader = csv.reader(io.StringIO(self.text), delimiter=separator, skipinitialspace=True, strict=True)
        try:
            rows = [Row(reader.line_num, [cell.strip() for cell in cells]) for cells in reader]
        except csv.Error as error:
            raise InputError(f"line {reader.line_num} is not CSV: {error}") from None
        return [row for row in rows if any(row.cells)]

    def first_lines(self, separator: str) -> list[Row]:
        """For trying a separator: every one gives the same lines, and none parts what is in quotes."""

        def inert(quoted: re.Match[str]) -> str:
            return "0" if is_number(quoted[1].strip()) else re.sub(r"[\s,;]", "_", quoted[1])

        lines = _QUOTED.sub(inert, self.text[:_FIRST_CHARACTERS]).split("\n")
        parted = (re.split(" +", line.strip(" ")) if separator == " " else line.split(separator) for line in lines)
        return [Row(number, [cell.strip() for cell in cells]) for number, cells in enumerate(parted, 1)]


def read_sheet(path: Path) -> Sheet:
    content = read_bytes(path)
    text = decode(content)
    if UNDECODABLE in text:
        print(f"fdal: warning: {path} is not UTF-8, so its text is taken for Windows-1252", file=sys.stderr)
        text = decode(content.decode("cp1252", errors="replace").encode())
    named = _SEPARATOR_LINE.match(text)
    return Sheet("\n" + text[named.end() :], named[1]) if named else Sheet(text, None)


def number_in(cell: str, decimal: str = ".") -> float | None:
    """With this decimal mark. The other one, or a space, may part the thousands."""
    text = unicodedata.normalize("NFKC", cell).replace("\N{MINUS SIGN}", "-")
    if grouped := re.match(rf"[-+]?[1-9]\d{{0,2}}([ '{',' if decimal == '.' else '.'}]\d{{3}})+(?!\d)", text):
        text = re.sub(r"[ ',.]", "", grouped[0]) + text[grouped.end() :]
    text = text.translate(str.maketrans(",.", ".,")) if decimal == "," else text
    return float(text) if _NUMBER.fullmatch(text) and math.isfinite(float(text)) else None


def is_number(cell: str) -> bool:
    return any(number_in(cell, decimal) is not None for decimal in ".,")


def decimal_mark(cells: Sequence[str]) -> str:
    """The one with which more of the cells are numbers. A point wins a tie, unless a comma leaves a doubt."""
    by_point, by_comma = (sum(number_in(cell, decimal) is not None for cell in cells) for decimal in ".,")
    if by_point == by_comma and (doubtful := [cell for cell in cells if _DOUBTFUL.fullmatch(cell)]):
        raise InputError(f"the comma in {doubtful[0]!r} may part thousands or decimals; write the number without it")
    return "," if by_comma > by_point else "."


def as_csv(rows: Iterable[Sequence[Any]]) -> str:
    """A number that is not finite leaves its cell empty. Text that would be a formula gets a ' before it."""
    text = io.StringIO()
    csv.writer(text, lineterminator="\n").writerows([_cell(value) for value in row] for row in rows)
    return text.getvalue()


def write_csv(path: Path, rows: Iterable[Sequence[Any]]) -> None:
    """In one step. Spreadsheets need a byte order mark to read more than ASCII."""
    text, partial = as_csv(rows), path.with_name(f".{path.name}.partial")
    try:
        partial.write_text(text, encoding="ascii" if text.isascii() else "utf-8-sig")
        partial.replace(path)
    except OSError as error:
        raise InputError.about(path, f"cannot be written: {error.strerror}") from None


def _cell(value: Any) -> str:
    if isinstance(value, str):
        return "'" + value if _FORMULA.match(value) and not _NUMBER.fullmatch(value) else value
    return repr(float(value)) if value is not None and math.isfinite(value) else ""
