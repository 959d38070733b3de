"""Reads a file of points: finds its separator, its header and the columns of its coordinates."""

import re
import sys
from collections import Counter
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np
from numpy.typing import NDArray

from fdal.runtime.errors import InputError, Mistakes
from fdal.spreadsheets.column_titles import AXES, Fit, candidates, coordinate_columns, is_unit
from fdal.spreadsheets.sheets import SEPARATORS, Row, Sheet, decimal_mark, is_number, number_in, read_sheet

Array = NDArray[Any]

_MOST_MISTAKES = 10
# In place of a coordinate: a spreadsheet's error, a mark of a missing value, or what starts as a number does.
_FAILED_NUMBER = re.compile(r"#[a-z/]+\d?[!?]?|#{3,}|n[/.]?a\.?|nan|null|none|[-+]?inf|--?|\?+|[-+.,]?\d.*", re.I)
TOTAL = re.compile(r"(totals?|sum|mean|average):?", re.I)
_DECIMAL_COMMA = re.compile(r"[^,]*\d,\d[^,]*")


class Points(NamedTuple):
    """The file's other columns go along as text. `origin` tells the user where in the file the coordinates were."""

    coordinates: Array
    titles: list[str]
    notes: list[list[str]]
    origin: str = ""


class Block(NamedTuple):
    """`rows` start at the first point. `above` has the rows before that, which include the header."""

    above: list[Row]
    header: Row | None
    rows: list[Row]
    columns: list[int]


def read_points(path: Path, dimension: int) -> Points:
    """The coordinates are the columns with their names, or else the only ones that hold numbers."""
    mistakes = Mistakes()
    with mistakes.under(str(path)):
        sheet = read_sheet(path)
        separator = sheet.separator or separator_of(sheet, dimension)
        rows = sheet.rows(separator)
        table = with_names(rows, dimension, separator) or without_names(rows, dimension, _advice(dimension))
        titles, points = doubtful_headings(table), points_of(table)
        doubts = [f"line {row.line} is taken for a title, and not a point" for row in titles]
        if any(map(TOTAL.fullmatch, points.notes[-1])):
            doubts.append(f"line {rows[-1].line} is taken for a point, but may sum up the others")
        for doubt in doubts:
            print(f"fdal: warning: {path}: {doubt}", file=sys.stderr)
        return points
    raise InputError(*mistakes)


def separator_of(sheet: Sheet, dimension: int) -> str:
    """The one that puts numbers under the names of the axes, or else the one that most lines call for."""
    first_lines = {separator: sheet.first_lines(separator) for separator in SEPARATORS}
    for separator, rows in first_lines.items():
        if (header := _named_header(rows, dimension)) and _has_numbers_below(header, rows, dimension):
            return separator
    by_line = [dict(zip(SEPARATORS, line, strict=True)) for line in zip(*first_lines.values(), strict=True)]
    possible = [(line[" "].line, _possible_separators(line, dimension)) for line in by_line]
    if votes := Counter(separators for _, separators in possible if len(separators) == 1):
        return votes.most_common(1)[0][0]
    for line, separators in possible:
        if separators:
            choices = " or by ".join(SEPARATORS[separator] for separator in separators)
            raise InputError(f"the columns of line {line} may be parted by {choices}; {_advice(dimension)}")
    # No line is a point, so this only decides how the error reads.
    return max(SEPARATORS, key=lambda one: sum(len(row.cells) > 1 for row in first_lines[one]))


def _possible_separators(line: dict[str, Row], dimension: int) -> str:
    """Of a line that is given as each separator parts it. Those that leave it too few numbers are out."""
    possible = "".join(separator for separator, row in line.items() if count_numbers(row) >= dimension)
    if possible != ", ":
        return possible[:1]
    if not all(_DECIMAL_COMMA.fullmatch(word) and is_number(word) for word in line[" "].cells if "," in word):
        return ","
    if not len(line[","].cells) == count_numbers(line[","]) == dimension:
        return " "
    return ", " if count_numbers(line[" "]) == dimension else ","  # As in "1 200,5", where a space may part thousands.


def _named_header(rows: list[Row], dimension: int) -> Row | None:
    """The last row that names the axes, since a title above it may too. Its other titles may be numbers."""
    end = next((index + 1 for index, row in enumerate(rows) if count_numbers(row) >= dimension), len(rows))
    header = None
    for row in rows[:end]:
        if found := candidates(row.cells, dimension):
            is_plain = all(any(named.fit < Fit.LOOSE for named in axis) for axis in found)
            if (is_plain and not (header and count_numbers(row))) or _has_numbers_below(row, rows, dimension):
                header = row
    return header


def _has_numbers_below(header: Row, rows: list[Row], dimension: int) -> bool:
    axes = [[named.column for named in axis] for axis in candidates(header.cells, dimension)]
    return any(all(any(map(is_number, row.at(axis))) for axis in axes) for row in rows if row.line > header.line)


def with_names(rows: list[Row], dimension: int, separator: str) -> Block | None:
    if not (header := _named_header(rows, dimension)):
        return None
    place = rows.index(header)
    start = _first_with_a_number(rows, place + 1)
    if separator == " " and rows[start:]:
        header = _aligned(header, rows[start:], dimension)
    columns = coordinate_columns(header.cells, dimension)
    return Block(rows[:start], header, rows[start:], columns) if columns else None


def _aligned(header: Row, rows: list[Row], dimension: int) -> Row:
    """Where spaces part the columns, a header may have more words than there are columns, as "# x (m) y (m)" has."""
    width = max(map(_count_cells, rows))
    if _count_cells(header) <= width:
        return header
    titles: list[str] = []
    for word in filter(None, header.cells):
        if titles and is_unit(word):
            titles[-1] += f" {word}"
        else:
            titles.append(word)
    if len(titles) > width and titles[0] in ("#", "%"):
        del titles[0]
    columns = coordinate_columns(titles, dimension)
    if len(titles) > width and max(columns, default=0) >= dimension and count_numbers(rows[0]) > dimension:
        raise InputError(f"line {header.line} has more words than there are columns; write each title as one word")
    return Row(header.line, titles)


def without_names(rows: list[Row], dimension: int, advice: str) -> Block:
    """The header, if there is one, is the widest row above the first number."""
    start = _first_with_a_number(rows, 0)
    above, rows = rows[:start], rows[start:]
    header = max((row for row in above if len(row.cells) >= dimension), key=_count_cells, default=None)
    if not rows:
        return Block([], None, [], list(range(dimension)))
    first, later = rows[0], rows[1:]
    columns = [column for column, cell in enumerate(first.cells) if is_number(cell)]
    if len(columns) != dimension:
        counts = f"has {len(columns)} numbers, and the mesh has {dimension} coordinates"
        raise InputError(f"line {first.line} {counts}; {advice}")
    texts = [column for column, cell in enumerate(first.cells) if cell and column not in columns]
    if later and not header and all(sum(map(is_number, row.at(texts))) >= dimension for row in later):
        raise InputError(f"line {first.line} may be a point, or a header with numbers; {advice}")
    return Block(above, header, rows, columns)


def doubtful_headings(table: Block) -> list[Row]:
    """The rows between the header and the first point that are not plainly units. A point gone wrong is an error."""
    doubtful, header = [], table.header
    for row in table.above:
        cells = row.at(table.columns)
        only_units = all(map(is_unit, cells)) or all(is_unit(cell) for cell in row.cells if cell.strip("-"))
        if header is None or row.line < header.line or only_units:
            continue
        below = row.line > header.line
        repeats = below and len(set(cells)) == 1 and len(row.cells) > min(table.columns)  # As "unknown,unknown".
        if repeats or (sum(map(bool, map(_FAILED_NUMBER.fullmatch, cells))) >= (1 if below else len(cells))):
            _refuse_cells([(row, column) for column in table.columns], header if below else None)
        doubtful += [row] * below
    return doubtful


def points_of(table: Block) -> Points:
    _, header, rows, columns = table
    if not rows:
        raise InputError(f"holds no points; give {len(columns)} coordinates on each line")
    first = header or rows[0]
    for row in rows:
        if any(row.cells[len(first.cells) :]):
            advice = "with decimal commas put ; between columns"
            raise InputError(f"line {row.line} has more cells than line {first.line}; {advice}")
    decimal = decimal_mark([cell for row in rows for cell in row.at(columns)])
    coordinates = np.array([[number_in(cell, decimal) for cell in row.at(columns)] for row in rows], dtype=float)
    _refuse_cells([(rows[index], columns[axis]) for index, axis in np.argwhere(np.isnan(coordinates))], header)
    width = max(index + 1 for row in (first, *rows) for index, cell in enumerate(row.cells) if cell)
    others = [column for column in range(width) if column not in columns]
    taken = [
        f"{names[0]} from column {column + 1}" + (f" ({header.cells[column]!r})" if header else "")
        for names, column in zip(AXES, columns, strict=False)
    ]
    return Points(
        coordinates,
        [title(header, column) for column in others],
        [row.at(others) for row in rows],
        f"{', '.join(taken)}, from line {rows[0].line} on",
    )


def _refuse_cells(wrong: list[tuple[Row, int]], header: Row | None) -> None:
    if wrong:
        cells = [(row.line, title(header, column), *row.at([column])) for row, column in wrong[:_MOST_MISTAKES]]
        raise InputError(*(f"line {line}: {title} is {cell!r}, and not a number" for line, title, cell in cells))


def title(header: Row | None, column: int) -> str:
    return header.cells[column] if header else f"column {column + 1}"


def _advice(dimension: int) -> str:
    wanted = ", ".join(names[0] for names in AXES[:dimension])
    return f"name the coordinates' columns {wanted} in a first line, and with decimal commas put ; between columns"


def _first_with_a_number(rows: list[Row], start: int) -> int:
    return next((index for index in range(start, len(rows)) if count_numbers(rows[index])), len(rows))


def count_numbers(row: Row) -> int:
    return sum(map(is_number, row.cells))


def _count_cells(row: Row) -> int:
    return sum(map(bool, row.cells))
