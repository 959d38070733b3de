"""What an answer owes to a state bound that holds on more of the mesh than the problem asks.

A bound holds at all corners of a cell that has any of its place in it. Let e be the excess of y over the bound at such
a node, and e* the largest excess over the bound as given, in the cells around. The node is held too tightly by e − e*,
and to first order that raises J by Σ mass |μ| (e − e*).
"""

from collections.abc import Iterator
from typing import Any

import numpy as np
import ufl
from firedrake import Function

from fdal.data.coefficients import Data
from fdal.data.conditions import level_sets
from fdal.data.jumps import CUT_AT_ONCE, INSET, LevelSet, inset, pieces_of, simplices_around
from fdal.data.limits import SIDES, NodalLimit
from fdal.data.parts import Part
from fdal.data.pointwise import EXPRESSION_ROUND_OFF, NotPointwise
from fdal.data.probe import Probe
from fdal.data.sampling import values_of
from fdal.meshes.hierarchy import Level
from fdal.model.problem import INFINITE
from fdal.runtime.parallel import Array, anywhere, locate_maximum, maxima, totals
from fdal.runtime.text import format_point

_MATTERS = 0.01  # The share of J from which a run warns.
_NOISE = 10 * INSET  # Of the range of y, and of e: what the inset of the points adds to e − e*, with a margin.
_INSETS = (0, INSET, 0.1, 1)  # From a piece's corners to its centre. A corner may lie beyond a curved jump.


def widened_bounds(data: Data, state: Function, multiplier: Function, objective: float) -> Iterator[str]:
    """The warnings for this answer. The multiplier of an infeasible run is so large that any widening counts."""
    level, loads = data.level, multiplier.dat.data_ro * data.limits.mass
    for side, (sign, word) in enumerate(SIDES):
        for limit, own in data.limits.with_own_nodes(side):
            weights = np.maximum(sign * loads, 0) * own
            try:
                slack, distance = _slack(data, limit, side, state, weights > 0)
            except NotPointwise:
                continue
            if totals(level.comm, weights * slack)[0] > _MATTERS * abs(objective):
                _, point = locate_maximum(level.comm, weights * slack, level.points)
                most, farthest = maxima(level.comm, slack, distance[slack > 0])
                where = "under [[limit]]" if limit.is_named else "under [state] (in Python, state_boundary)"
                yield (
                    f"{limit.in_words(word)} was widened to whole cells, by a distance of up to {farthest:.3g}. It "
                    f"binds there, as at {format_point(point)}, and so is up to {most:.3g} stricter than given. For a "
                    f"limit on a face, use boundary {where}; otherwise put its edge on mesh lines, or refine"
                )


def _slack(data: Data, limit: NodalLimit, side: int, state: Function, binding: Array) -> tuple[Array, Array]:
    """e − e* at the `binding` nodes, and the distance from each to the nearest point that has the excess e*."""
    level, y, (sign, _) = data.level, state.dat.data_ro, SIDES[side]
    bound = data.unsampled(data.translator.expression(limit.given[side], absent=sign * INFINITE))
    excesses = [
        (whole, ufl.conditional(condition, sign * (state - bound), -INFINITE))
        for whole, condition in data.places.as_given(limit.part)
    ]
    beside = binding & np.any([_beside_jumps(excess, whole, binding) for whole, excess in excesses], axis=0)
    if not anywhere(level.comm, beside):
        return np.zeros(len(y)), np.zeros(len(y))
    samples = [sample for whole, excess in excesses for sample in _samples(data, excess, whole, beside)]
    given = -_least(level, [(nodes, -excess.max(axis=1, keepdims=True)) for nodes, _, excess in samples])
    held = np.where(beside, sign * (y - values_of(limit.bounds[side])), 0)
    top, bottom = maxima(level.comm, y, -y)
    noise = _NOISE * (top + bottom + np.abs(held)) + EXPRESSION_ROUND_OFF * np.abs(y)
    # The range of y stands in where the points miss a small place.
    slack = np.where(beside & (held - given > noise), np.minimum(held - given, top + bottom), 0)

    enough, corners = level.with_halos(given - noise), level.mesh.coordinates.dat.data_ro_with_halos
    distances = []
    for nodes, points, excess in samples:
        lengths = np.linalg.norm(corners[nodes][:, :, None] - points[:, None], axis=3)
        distances.append(
            (nodes, lengths.min(axis=2, where=excess[:, None] >= enough[nodes][..., None], initial=INFINITE))
        )
    return slack, _least(level, distances)


def _beside_jumps(excess: Any, part: Part, nodes: Array) -> Array:
    """The corners of the simplices around these nodes that a jump may touch."""
    if not (found := level_sets(excess)):
        return np.zeros(len(nodes), dtype=bool)
    around = simplices_around(nodes, part)
    near = np.any([LevelSet(level_set, part, around, on_nodes=False).near for level_set in found], axis=0)
    return part.level.collect(around.nodes[near], 1) > 0


def _samples(data: Data, excess: Any, part: Part, nodes: Array) -> Iterator[tuple[Array, Array, Array]]:
    """For each piece of a simplex around these nodes: the simplex's nodes, points in the piece, and their excess."""
    around, coordinates = simplices_around(nodes, part), data.level.mesh.coordinates.dat.data_ro_with_halos
    probe = Probe(data.places.forgiving(excess), data.level)
    found = [LevelSet(level_set, part, around, on_nodes=False) for level_set in level_sets(excess)]
    insets = np.vstack([inset(around.nodes.shape[1], share) for share in _INSETS])
    for start in range(0, max(len(around), 1), CUT_AT_ONCE):
        rows = slice(start, start + CUT_AT_ONCE)
        pieces = pieces_of(around[rows], [(level_set.probe, level_set.near[rows]) for level_set in found])
        parents, places = around[rows][pieces.parents], insets @ pieces.corners
        yield parents.nodes, places @ coordinates[parents.nodes], np.fmax(probe(parents, places), -INFINITE)


def _least(level: Level, given: list[tuple[Array, Array]]) -> Array:
    """At each node, of the values that these simplices give to their corners."""
    nodes, values = (np.concatenate(arrays) for arrays in zip(*given, strict=True))
    return level.collect(nodes, values, least=True)
