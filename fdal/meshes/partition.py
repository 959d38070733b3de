"""Which ranks get a mesh's cells: by recursive coordinate bisection, after Berger and Bokhari (1987).

Scotch's partition differs from run to run, which moves the error estimate and so the adaptive meshes. On many ranks it
also takes longer than the solve.
"""

import numpy as np
from firedrake.petsc import PETSc
from mpi4py import MPI

from fdal.meshes.topology import SLANT, Cones
from fdal.runtime.parallel import Array, Comm, maxima, totals

_TOLERATED_IMBALANCE = 1.03
_FEWEST_CELLS_TO_BALANCE = 32  # On each rank.
_FEW_RANKS = 2  # So many share any level.
_CELLS_PER_COARSE_RANK = 1000  # Beyond those, a coarse level leaves ranks idle rather than give each less,
_GROWTH_IN_PLACE = 8  # and takes more ranks only once the shares have grown by this factor.
_TILT = 1e-3  # Of each cut, so that it can pass through a row of cells.
_BINS, _ROUNDS = 256, 4  # A cut is placed by so many histograms, each within one bin of the last.


def suits_few_ranks(own_cells: int, comm: Comm) -> bool:
    """Whether a coarse level of which each rank has so many cells should leave some of them idle."""
    return _ranks_for_coarse(int(totals(comm, own_cells)[0]), comm) < comm.size


def _ranks_for_coarse(cells: int, comm: Comm) -> int:
    return comm.size if comm.size <= _FEW_RANKS else min(comm.size, max(1, cells // _CELLS_PER_COARSE_RANK))


def balance(plex: PETSc.DMPlex, carried: Array, comm: Comm, is_coarse: bool = False) -> Array:
    """Repartition `plex` in place if the ranks' shares are uneven. Each vertex takes its row of `carried` along."""
    cells = plex.getHeightStratum(0)[1]
    whole, holders = map(int, totals(comm, cells, cells > 0))
    ranks = _ranks_for_coarse(whole, comm) if is_coarse else comm.size
    largest_share = _TOLERATED_IMBALANCE * whole / ranks
    if ranks < comm.size:
        largest_share = _GROWTH_IN_PLACE * _CELLS_PER_COARSE_RANK
    is_even = maxima(comm, cells)[0] <= largest_share and holders <= ranks
    if is_even or (holders == ranks and whole < _FEWEST_CELLS_TO_BALANCE * ranks):
        return carried
    return spread(plex, carried, ranks, comm)


def spread(plex: PETSc.DMPlex, carried: Array, ranks: int, comm: Comm) -> Array:
    """The same, over the first so many ranks whatever their shares.

    Where two meet, the later owns the points. Dealing those out to both would slow the sweeps along the border.
    """
    if comm.size == 1:
        return carried
    plex.getPartitioner().setType("shell")
    plex.getPartitioner().setShellPartition(comm.size, *_shares_of(plex, ranks, comm))
    by_point = np.zeros((plex.getChart()[1], carried.shape[1]), dtype=carried.dtype)
    by_point[slice(*plex.getDepthStratum(0))] = carried
    migration = plex.distribute(overlap=0)
    moved = np.empty((plex.getChart()[1], carried.shape[1]), dtype=carried.dtype)
    row = MPI.Datatype.fromcode(carried.dtype.char).Create_contiguous(carried.shape[1]).Commit()
    migration.bcastBegin(row, by_point, moved, MPI.REPLACE)
    migration.bcastEnd(row, by_point, moved, MPI.REPLACE)
    migration.destroy()
    row.Free()
    return moved[slice(*plex.getDepthStratum(0))]


def _shares_of(plex: PETSc.DMPlex, ranks: int, comm: Comm) -> tuple[Array, Array]:
    """How many of this rank's cells go to each rank, and those cells in that order."""
    points, cones = plex.getCoordinatesLocal().array_r.reshape(-1, plex.getCoordinateDim()), Cones(plex)
    corners = cones.opposite(cones.dimension) - cones.points[0].start
    owners = bisected(points[corners].sum(axis=1), ranks, comm)
    counts, cells = np.bincount(owners, minlength=comm.size), np.argsort(owners, kind="stable")
    return counts.astype(PETSc.IntType), cells.astype(PETSc.IntType)


def bisected(points: Array, count: int, comm: Comm) -> Array:
    """For each point, one of `count` compact parts of like size. Each piece is cut across its longest side."""
    pieces, parts = np.zeros(len(points), dtype=int), np.array([count])  # Each piece is to become so many parts.
    while parts.max() > 1:
        halves = parts // 2
        beyond = _beyond_quantiles(_along_longest_side(points, pieces, len(parts), comm), pieces, halves / parts, comm)
        pieces, parts = 2 * pieces + beyond, np.column_stack([halves, parts - halves]).ravel()
    return (np.cumsum(parts) - parts)[pieces]


def _along_longest_side(points: Array, pieces: Array, count: int, comm: Comm) -> Array:
    """Where each point lies in the box around its piece, from 0 up to 1."""
    boxes = np.full((2, points.shape[1], count), -np.inf)
    for axis, values in enumerate(points.T):
        np.maximum.at(boxes[0, axis], pieces, -values)
        np.maximum.at(boxes[1, axis], pieces, values)
    comm.Allreduce(MPI.IN_PLACE, boxes, MPI.MAX)
    lows, sides = -boxes[0].T, boxes.sum(axis=0).T
    slant = SLANT[: points.shape[1]]
    directions = np.eye(len(slant))[np.argmax(sides * (1 + _TILT * slant), axis=1)] + _TILT * slant
    lengths = np.sum(directions * sides, axis=1)
    places = np.sum(directions[pieces] * (points - lows[pieces]), axis=1) / np.where(lengths > 0, lengths, 1)[pieces]
    return np.minimum(places, np.nextafter(1, 0))


def _beyond_quantiles(places: Array, pieces: Array, shares: Array, comm: Comm) -> Array:
    """Which points are not among the first of their piece, if that has this share of its points first."""
    beyond, undecided, wanted = np.ones(len(places), dtype=bool), np.arange(len(places)), None
    for _ in range(_ROUNDS):
        places, bins = np.modf(_BINS * places)
        counts = np.bincount(_BINS * pieces + bins.astype(int), minlength=_BINS * len(shares))
        comm.Allreduce(MPI.IN_PLACE, counts, MPI.SUM)
        up_to = np.cumsum(counts.reshape(-1, _BINS), axis=1)
        wanted = np.round(shares * up_to[:, -1]) if wanted is None else wanted
        fits = up_to <= wanted[:, None]
        wanted, cuts = wanted - np.max(up_to * fits, axis=1), fits.sum(axis=1)[pieces]
        beyond[undecided[bins < cuts]] = False
        places, pieces, undecided = (values[bins == cuts] for values in (places, pieces, undecided))
    return beyond
