"""Readings of y at points."""

from typing import Any, NamedTuple

import numpy as np

from fdal.runtime.errors import InputError
from fdal.runtime.parallel import Array, Comm


class Sensors(NamedTuple):
    """Every rank holds them all."""

    points: Array
    readings: Array
    names: list[str]  # One for each, and no two alike.


def as_sensors(given: Any, dimension: int, comm: Comm) -> Sensors:
    """From the path of a CSV file, or from rows that each hold a place's coordinates and its reading."""
    if isinstance(given, Sensors):
        return given
    rows = np.array(given, dtype=float)
    if rows.ndim != 2 or rows.shape[1] != dimension + 1:
        raise InputError(f"must be rows of {dimension} coordinates and a reading")
    return Sensors(rows[:, :-1], rows[:, -1], [f"row {count}" for count in range(1, len(rows) + 1)])
