"""Finding the same thing on other ranks. Each key goes to the rank that it hashes to, so all hold a like share."""

import numpy as np

from fdal.runtime.parallel import Array, Comm, maxima

_GRID = 2**28  # Points are told apart on a grid with this many cells a side.
_GRID_OFFSET = 0.1234  # So that no node of an ordinary mesh lies between two of its cells.
_FACTORS = np.array([0x9E3779B97F4A7C15, 0xBF58476D1CE4E5B9, 0x94D049BB133111EB], dtype=np.uint64)
_HALF = np.uint64(31)


def scrambled(numbers: Array) -> Array:
    """64-bit keys, after Steele, Lea and Flood's SplitMix. Sums of them are as good as random too."""
    keys = numbers.astype(np.uint64) + _FACTORS[0]
    for factor in _FACTORS[1:]:
        keys = (keys ^ (keys >> _HALF)) * factor
    return keys ^ (keys >> _HALF)


def largest_by_key(comm: Comm, keys: Array, values: Array) -> Array:
    """For each row of `values`, the maxima over the rows with its key on all ranks."""
    ranks = (keys % np.uint64(comm.size)).astype(int)
    order = np.argsort(ranks, kind="stable")
    shares = np.split(order, np.cumsum(np.bincount(ranks, minlength=comm.size))[:-1])
    parcels = comm.alltoall([(keys[share], values[share]) for share in shares])
    known, rows = (np.concatenate(parts) for parts in zip(*parcels, strict=True))
    _, first, groups = np.unique(known, return_index=True, return_inverse=True)
    largest = rows[first]
    with np.errstate(invalid="ignore"):
        np.maximum.at(largest, groups, rows)
    answers = comm.alltoall(np.split(largest[groups], np.cumsum([len(part) for part, _ in parcels])[:-1]))
    result = np.empty_like(values)
    result[order] = np.concatenate(answers)
    return result


def unit_points(points: Array, reference: Array, comm: Comm) -> Array:
    """`points` in the frame in which the bounding box of `reference` runs from 0 to 1."""
    extremes = np.array(maxima(comm, *reference.T, *-reference.T)).reshape(2, -1)
    return (points + extremes[1]) / extremes.sum(axis=0).clip(min=np.finfo(float).tiny)


def place_keys(points: Array, reference: Array, comm: Comm) -> Array:
    """Equal for points that are in one place, beside the size of the bounding box of `reference`."""
    cells = np.rint(unit_points(points, reference, comm) * _GRID + _GRID_OFFSET).astype(np.int64)
    return scrambled((cells.view(np.uint64) * _FACTORS[: cells.shape[1]]).sum(axis=1))


def moved(values: Array, source: Array, target: Array, comm: Comm) -> Array:
    """The rows of `values`, given at the points `source`, at the points `target`. One that is no source gets −∞."""
    keys = place_keys(np.vstack([source, target]), source, comm)
    rows = np.concatenate([values, np.full((len(target), *values.shape[1:]), -np.inf)])
    return largest_by_key(comm, keys, rows)[len(source) :]
