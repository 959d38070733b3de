"""Helpers for the arrays of each rank. All ranks must call those with a communicator, and get the same answer."""

from collections.abc import Callable
from typing import Any, TypeVar

import numpy as np
from mpi4py import MPI
from numpy.typing import NDArray

Array = NDArray[Any]
Comm = MPI.Intracomm
T = TypeVar("T")

_CHUNK = 16384


def chunks(count: int, width: int = 1) -> list[slice]:
    """Of a rank's own nodes or cells, with `width` values each: few enough that intermediate values stay in cache."""
    size = _CHUNK // width
    return [slice(start, start + size) for start in range(0, count, size)]


def _reduce(comm: Comm, values: list[Any], operation: MPI.Op) -> list[float]:
    numbers = np.array(values, dtype=float)
    comm.Allreduce(MPI.IN_PLACE, numbers, operation)
    return numbers.tolist()


def totals(comm: Comm, *values: Any) -> list[float]:
    """The sum of each number or array over all ranks, in one reduction."""
    return _reduce(comm, [np.sum(value) for value in values], MPI.SUM)


def maxima(comm: Comm, *values: Any) -> list[float]:
    """The maximum of each number or array over all ranks, in one reduction. NaN counts as infinite."""
    local = [np.max(np.asarray(value, dtype=float), initial=-np.inf) for value in values]
    return _reduce(comm, [np.inf if np.isnan(value) else value for value in local], MPI.MAX)


def anywhere(comm: Comm, condition: Any) -> bool:
    return bool(_reduce(comm, [np.any(condition)], MPI.MAX)[0])


def locate_maximum(comm: Comm, values: Array, points: Array) -> tuple[float, list[float]]:
    """The largest value over all ranks, and the point that has it. The values may be those of several load cases."""
    best: tuple[float, list[float]] = (-np.inf, [])
    if len(values):
        node = int(np.argmax(values))
        best = (float(values[node]), points[node % len(points)].tolist())
    return comm.allreduce(best, MPI.MAX)


def on_root(comm: Comm, task: Callable[[], T]) -> T:
    """Run `task` on rank 0 alone. Every rank returns its value, or raises its exception."""
    outcome: tuple[Any, Exception | None] = (None, None)
    if comm.rank == 0:
        try:
            outcome = (task(), None)
        except Exception as error:
            outcome = (None, error)
    value, failure = comm.bcast(outcome)
    if failure is not None:
        raise outcome[1] or failure
    return value
