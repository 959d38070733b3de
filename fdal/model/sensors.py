"""Readings of y at points."""

import os
from collections.abc import Sequence
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np

from fdal.meshes.geometry import announced
from fdal.runtime.errors import InputError, Mistakes
from fdal.runtime.machines import read_on_root
from fdal.runtime.parallel import Array, Comm
from fdal.runtime.rules import is_finite_number
from fdal.spreadsheets.sensor_files import read_sensors


class Sensors(NamedTuple):
    """Every rank holds them all."""

    points: Array
    readings: Array
    names: list[str]  # One for each, and no two alike.


def as_sensors(given: Any, dimension: int, comm: Comm) -> Sensors:
    """From the path of a CSV file, or from rows that each hold a place's coordinates and its reading."""
    if isinstance(given, Sensors):
        return given
    if isinstance(given, str | os.PathLike):
        return _from_file(Path(given), dimension, comm)
    rows = _checked_rows(given, dimension)
    return Sensors(rows[:, :-1], rows[:, -1], [f"row {count}" for count in range(1, len(rows) + 1)])


def _from_file(path: Path, dimension: int, comm: Comm) -> Sensors:
    mistakes = Mistakes()
    with mistakes.under(str(path)):
        read = read_on_root(comm, path, lambda: read_sensors(path, dimension))
    mistakes.report()
    announced(comm, [f"{path}: {note}" for note in (f"took {read.origin}", *read.doubts)])
    return Sensors(read.points, read.readings, read.names)


def _checked_rows(given: Any, dimension: int) -> Array:
    wanted = f"{dimension} coordinates and a reading"
    rows = given.tolist() if isinstance(given, np.ndarray) else given
    if not isinstance(rows, Sequence):
        raise InputError(f"must be the path of a CSV file, or rows of {wanted}, not {type(given).__name__}")
    if not rows:
        raise InputError(f"has no rows; give {wanted} for each sensor")
    for count, row in enumerate(rows, 1):
        row = row.tolist() if isinstance(row, np.ndarray) else row
        if not isinstance(row, Sequence) or len(row) != dimension + 1:
            raise InputError(f"row {count} must be a list of {wanted}, but is {row!r}")
        if not all(map(is_finite_number, row)):
            raise InputError(f"row {count} must hold only finite numbers, but is {row!r}")
    return np.array(rows, dtype=float)
