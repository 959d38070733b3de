"""Reads a table of data: a column for each argument, and one for the value. Columns of text are left out."""

from pathlib import Path
from typing import NamedTuple

from fdal.runtime.errors import InputError
from fdal.spreadsheets.column_titles import AXES, coordinate_columns
from fdal.spreadsheets.point_files import Array, Block, count_numbers, doubtful_headings, points_of, separator_of, title
from fdal.spreadsheets.sheets import Row, is_number, read_sheet

_LEAST_COLUMNS = 2


class TableFile(NamedTuple):
    """`rows` end with the value. `titles` name their columns, and `lines` are theirs in the file."""

    rows: Array
    titles: list[str]
    lines: list[int]
    doubts: list[str]


def read_table(path: Path) -> TableFile:
    """The arguments are the columns that are named as coordinates, or else all but the last."""
    sheet = read_sheet(path)
    rows = sheet.rows(sheet.separator or separator_of(sheet, _LEAST_COLUMNS))
    fullest = max(rows, key=count_numbers, default=None)
    if fullest is None or count_numbers(fullest) < _LEAST_COLUMNS:
        raise InputError("has no line with two numbers; give an argument and its value on each")
    columns = [column for column, cell in enumerate(fullest.cells) if is_number(cell)]
    if len(columns) > len(AXES) + 1:
        raise InputError(
            f"line {fullest.line} has {len(columns)} numbers, and a table has up to {len(AXES)} arguments and one "
            "value; keep only those columns, and with decimal commas put ; between columns"
        )
    header = _header(rows[: rows.index(fullest)], columns)
    start = rows.index(header) + 1 if header else 0
    start = next(index for index in range(start, len(rows)) if any(map(is_number, rows[index].at(columns))))
    if header:
        named = [columns[index] for index in coordinate_columns(header.at(columns), len(columns) - 1)]
        columns = named + [column for column in columns if column not in named]
    block = Block(rows[:start], header, rows[start:], columns)
    doubts = [f"line {row.line} is taken for a title, and not a row" for row in doubtful_headings(block)]
    titles = [title(header, column) for column in columns]
    return TableFile(points_of(block).coordinates, titles, [row.line for row in block.rows], doubts)


def _header(above: list[Row], columns: list[int]) -> Row | None:
    """The first row with a word above each column. One of units may follow it."""
    return next((row for row in above if all(row.at(columns)) and not any(map(is_number, row.at(columns)))), None)
