"""Reads a file of sensors: the coordinates of each, its reading, and perhaps its name."""

import re
from collections import Counter
from pathlib import Path
from typing import NamedTuple

from fdal.runtime.errors import InputError
from fdal.spreadsheets.column_titles import AXES, axis_of, is_label, is_uncertainty, words_of
from fdal.spreadsheets.point_files import (
    TOTAL,
    Array,
    Block,
    count_numbers,
    doubtful_headings,
    points_of,
    separator_of,
    title,
    with_names,
    without_names,
)
from fdal.spreadsheets.sheets import Row, is_number, read_sheet

_READING = {"reading", "readings"}  # A title with such a word settles which column holds them.
_WITH_A_UNIT = re.compile(r"[-+]?[\d.,]+ ?([°℃℉].*|deg.*|[KCF])")
_RING_AXES = ["r", "z"]


class SensorFile(NamedTuple):
    """`origin` tells the user which columns were taken."""

    points: Array
    readings: Array
    names: list[str]
    origin: str
    doubts: list[str]


def read_sensors(path: Path, dimension: int) -> SensorFile:
    """Without titles for the axes, the only numbers on a line must be the coordinates and then the reading."""
    sheet = read_sheet(path)
    separator = sheet.separator or separator_of(sheet, dimension)
    rows = sheet.rows(separator)
    block = with_names(rows, dimension, separator)
    if not any(map(count_numbers, block.rows if block else rows)):
        raise InputError(f"holds no sensors; give {dimension} coordinates and a reading on each line")
    block = block._replace(columns=[*block.columns, _reading(block)]) if block else _by_position(rows, dimension)
    doubts = [f"line {row.line} is taken for a title, and not a sensor" for row in doubtful_headings(block)]
    for row in block.rows:
        if word := next(filter(TOTAL.fullmatch, row.cells), None):
            raise InputError(f"line {row.line} has {word!r}, so it may sum up the others; remove it, or rename it")
    numbers, label = points_of(block).coordinates, _label(block)
    taken = [*zip([*(names[0] for names in AXES[:dimension]), "the reading"], block.columns, strict=True)]
    taken += [] if label is None else [("the name", label)]
    origin = ", ".join(f"{what} from {_column(block, column)}" for what, column in taken)
    return SensorFile(numbers[:, :-1], numbers[:, -1], _names(block.rows, label), origin, doubts)


def _reading(block: Block) -> int:
    """The column that is titled so, or else the only one with numbers that are no labels and no uncertainties."""
    others = _other_titles(block)
    for column in [column for column, text in others.items() if axis_of(text) == len(block.columns)]:
        if len(set(_cells(block, column))) > 1:
            raise InputError(
                f"{_column(block, column)} seems a third coordinate, but the mesh has two; remove it, or if it holds "
                'the readings, title it "reading"'
            )
        del others[column]
    others = {column: text for column, text in others.items() if not is_label(text) and not is_uncertainty(text)}
    found = [column for column, text in others.items() if _READING.intersection(words_of(text))] or [
        column
        for column in others
        if any(is_number(cell) or _WITH_A_UNIT.fullmatch(cell) for cell in _cells(block, column))
        and (others[column] or not _counts_rows(_cells(block, column)))
    ]
    if not found:
        raise InputError('has no column of readings; add one, with the title "reading"')
    if len(found) > 1:
        columns = " and ".join(_column(block, column) for column in found)
        raise InputError(f'{columns} may each hold the readings; title only the right one "reading"')
    return found[0]


def _by_position(rows: list[Row], dimension: int) -> Block:
    titles = ", ".join(names[0] for names in AXES[:dimension])
    advice = f"title the columns {titles} and reading in a first line, and with decimal commas put ; between columns"
    first = next(filter(count_numbers, rows))
    if (count := count_numbers(first)) != dimension + 1:
        raise InputError(
            f"line {first.line} has {count} numbers, and a sensor has {dimension} coordinates and a reading; {advice}"
        )
    block = without_names(rows, dimension + 1, advice)
    if block.header is None:
        return block
    heads = {"".join(words_of(title(block.header, column))[:1]): column for column in block.columns}
    if dimension == len(_RING_AXES) and len(heads) > dimension and heads.keys() > set(_RING_AXES):
        return block._replace(columns=[heads.pop(axis) for axis in _RING_AXES] + [*heads.values()])
    axes = ", ".join(_column(block, column) for column in block.columns[:-1])
    raise InputError(f"line {block.header.line} does not say that the coordinates are {axes}; {advice}")


def _label(block: Block) -> int | None:
    """The column of names: one that is titled so, with text before numbers, or else one of texts that all differ."""
    cells = {column: _cells(block, column) for column in _other_titles(block)}
    texts = [column for column, own in cells.items() if not all(map(is_number, filter(None, own)))]
    titled = [column for column, text in _other_titles(block).items() if is_label(text) and any(cells[column])]
    distinct = [column for column in texts if all(cells[column]) and len(set(cells[column])) == len(block.rows)]
    return next(iter([*(column for column in titled if column in texts), *titled, *distinct]), None)


def _names(rows: list[Row], label: int | None) -> list[str]:
    """Those that several sensors share get their lines too."""
    names = [("" if label is None else _name(*row.at([label]))) or f"line {row.line}" for row in rows]
    while len(counts := Counter(names)) < len(names):
        names = [name + f" (line {row.line})" * (counts[name] > 1) for name, row in zip(names, rows, strict=True)]
    return names


def _name(cell: str) -> str:
    """On one line. A data frame writes the number 7 as 7.0."""
    return re.sub(r"^(\d+)[.,]0$", r"\1", " ".join(cell.split()))


def _other_titles(block: Block) -> dict[int, str]:
    """Of the columns that are not yet taken. Without a header they are empty."""
    cells = block.header.cells if block.header else [""] * len(block.rows[0].cells)
    return {column: text for column, text in enumerate(cells) if column not in block.columns}


def _counts_rows(cells: list[str]) -> bool:
    """As the untitled index of a data frame does."""
    return all(map(str.isdecimal, cells)) and len(set(cells)) == len(cells)


def _cells(block: Block, column: int) -> list[str]:
    return [row.at([column])[0] for row in block.rows]


def _column(block: Block, column: int) -> str:
    return f"column {column + 1}" + (f" ({title(block.header, column)!r})" if block.header else "")
