"""Which cells to cut how often, so that the next mesh has a given number of nodes and its cells like errors."""

import numpy as np

from fdal.meshes.bisection import Bisection
from fdal.meshes.hierarchy import Level
from fdal.meshes.local import LocalRefinement
from fdal.meshes.topology import cells_of
from fdal.runtime.matching import moved, unit_points
from fdal.runtime.parallel import Array, anywhere, maxima, totals

_MOST_HALVINGS = 2  # Of a cell's edges from one mesh to the next. Multigrid and the start would suffer from more.
_SMALLEST = 2.0**-20  # Of the mesh's extent: a cell this small is left alone, since checkpoints tell nodes by place.
_SMALLEST_HELD = 2.0**-16  # So is one this small at a state bound, or ρ would magnify round-off too much.
_SMALLEST_BY_COORDINATES = 1e-9  # So is one this small beside its coordinates.
_RANGE = 60  # In cuts, below the largest indicator. Any that is smaller counts as 0.
_SEARCH_STEPS = 20
_TRIALS = 6
_CLOSURE = {2: 1.3, 3: 2.2}  # A first guess at the cells that are made, over those that were asked for.


def planned(
    refinement: LocalRefinement, indicators: Array, metrics: Array, least: float, most: float
) -> Bisection | None:
    """A bisection with at most `most` nodes, and with `least` if a few trials find that. None if there is none.

    A cell whose indicator is 0 is cut only to fit its neighbours.
    """
    level = refinement.level
    dimension = level.mesh.topological_dimension
    with np.errstate(divide="ignore"):
        demands = np.log2(indicators / (maxima(level.comm, indicators)[0] or 1)).clip(min=-_RANGE) / (1 + 2 / dimension)
    allowed = _MOST_HALVINGS * dimension * (indicators > 0)
    cells_per_node = totals(level.comm, len(demands))[0] / level.nodes
    goal = (least + most) / 2 - level.nodes
    added, best, most_found = goal * cells_per_node / _CLOSURE[dimension], None, level.nodes
    for _ in range(_TRIALS):
        bisection = _bisected(refinement.start(metrics), _cuts(level, demands, allowed, added))
        if most_found < (nodes := bisection.nodes) <= most:
            best, most_found = bisection, nodes
        if most_found >= least or nodes == level.nodes:
            break
        added *= goal / (nodes - level.nodes)
    return best


def _cuts(level: Level, demands: Array, allowed: Array, added: float) -> Array:
    """Those that bring all indicators below one threshold, and add about so many cells. At least one cell is cut."""

    def below(threshold: float) -> Array:
        return np.clip(np.ceil(demands - threshold), 0, allowed)

    low, high = -float(_RANGE), 0.0
    for _ in range(_SEARCH_STEPS):
        middle = (low + high) / 2
        low, high = (middle, high) if totals(level.comm, 2 ** below(middle) - 1)[0] > added else (low, middle)
    return below(high) if anywhere(level.comm, below(high)) else below(low)


def _bisected(bisection: Bisection, cuts: Array) -> Bisection:
    while (chosen := cuts[bisection.cells.roots] > bisection.cells.depths).any():
        bisection.cut(chosen)
    bisection.close()
    return bisection


def may_be_cut(level: Level, held: Array) -> Array:
    """For each cell. At the `held` nodes y is at a bound."""
    points, nodes = level.mesh.coordinates.dat.data_ro_with_halos, cells_of(level.space).nodes
    shares = np.ptp(unit_points(points, level.points, level.comm)[nodes], axis=1)
    resolved = np.ptp(points[nodes], axis=1) > _SMALLEST_BY_COORDINATES * np.abs(points[nodes[:, 0]])
    smallest = np.where(level.with_halos(held)[nodes].any(axis=1), _SMALLEST_HELD, _SMALLEST)
    return (shares.max(axis=1) > smallest) & resolved.any(axis=1)


def replayed(refinement: LocalRefinement, metrics: Array, points: Array, births: Array) -> Bisection:
    """The bisection that an earlier run made of this level. `points` are that run's nodes, with their `births`."""
    level, bisection = refinement.level, refinement.start(metrics)
    new = np.where(births[:, 0] == level.number + 1, births[:, 1], -np.inf)
    unseen = len(bisection.cells.roots)
    while anywhere(level.comm, unseen):
        seen = len(bisection.cells.roots) - unseen
        cells = bisection.cells[seen:]
        middles = np.vstack([bisection.middles(cells, pair[None]) for pair in bisection.pairs])
        lengths = moved(new, points, middles, level.comm).reshape(len(bisection.pairs), -1).T
        chosen = (lengths > 0).any(axis=1)
        bisection.cut(np.r_[np.zeros(seen, dtype=bool), chosen], lengths[chosen])
        unseen = 2 * int(chosen.sum())
    return bisection
