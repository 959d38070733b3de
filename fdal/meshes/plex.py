"""A DMPlex with all its faces and edges, from each rank's cells.

PETSc's own interpolation and refinement put every point through hash tables, which takes longer than the solve.
"""

from importlib import resources
from typing import NamedTuple

import numpy as np
from firedrake.petsc import PETSc

from fdal.meshes.topology import Cones, set_stratum
from fdal.runtime.matching import largest_by_key, scrambled
from fdal.runtime.native import Integer, call, library, petsc
from fdal.runtime.parallel import Array, Comm

_SOURCE = resources.files(__package__).joinpath("plex.c").read_text()

# The corners of each facet of a triangle and of a tetrahedron, in PETSc's order.
FACETS = {2: np.array([[0, 1], [1, 2], [2, 0]]), 3: np.array([[0, 1, 2], [0, 3, 1], [0, 2, 3], [2, 1, 3]])}
_CELL_TYPES = [getattr(PETSc.DM.PolytopeType, name) for name in ("POINT", "SEGMENT", "TRIANGLE", "TETRAHEDRON")]


class Parts(NamedTuple):
    """The `corners` of each distinct part, and for each part of each simplex its number and PETSc's orientation."""

    corners: Array
    numbers: Array
    orientations: Array


def parts_of(simplices: Array, pattern: Array, keys: Array, comm: Comm) -> Parts:
    """Each row of `pattern` takes two or three corners of a simplex. A part has them in the order of their `keys`."""
    simplices, pattern = (np.ascontiguousarray(rows, dtype=PETSc.IntType) for rows in (simplices, pattern))
    numbers, orientations, links = (np.empty((len(simplices), len(pattern)), dtype=PETSc.IntType) for _ in range(3))
    corners = np.empty((numbers.size, pattern.shape[1]), dtype=PETSc.IntType)
    heads, total = np.full(len(keys), -1, dtype=PETSc.IntType), np.zeros(1, dtype=PETSc.IntType)
    given = *map(Integer, simplices.shape), simplices, keys.astype(np.int64), *map(Integer, pattern.shape), pattern
    call(library(_SOURCE, comm).find_parts, *given, heads, links, numbers, orientations, corners, total)
    return Parts(corners[: total[0]], numbers, orientations)


def plex_of(cells: Array, points: Array, comm: Comm, keys: Array | None = None) -> PETSc.DMPlex:
    """It has these cells first, and then these vertices, in their order. The ranks' pieces are not yet joined.

    `keys` tell the vertices apart, and are alike on all ranks. So the ranks agree on the way round of what they share.
    """
    counts, cones, orientations = _layers(cells, np.arange(len(points)) if keys is None else keys, comm)
    plex, dimension = _with_cell_types(counts, comm), max(counts)
    plex.setCoordinateDim(points.shape[1])
    by_depth = np.array([counts[depth] for depth in range(dimension + 1)], dtype=PETSc.IntType)
    sizes = np.array([depth + 1 if depth else 0 for depth in counts], dtype=PETSc.IntType).repeat([*counts.values()])
    points = np.ascontiguousarray(points, dtype=float)
    call(petsc.DMPlexCreateFromDAG, plex, Integer(dimension), by_depth, sizes, cones, orientations, points)
    return plex


def _layers(cells: Array, keys: Array, comm: Comm) -> tuple[dict[int, int], Array, Array]:
    """How many points there are of each depth, in the DMPlex's order; the facets of all; and their orientations."""
    dimension, simplices = cells.shape[1] - 1, cells
    counts, cones, orientations = {dimension: len(cells), 0: len(keys)}, [], []
    for depth in range(dimension, 1, -1):
        simplices, numbers, turns = parts_of(simplices, FACETS[depth], keys, comm)
        numbers += sum(counts.values())
        cones.append(numbers.ravel())
        orientations.append(turns.ravel())
        counts[depth - 1] = len(simplices)
    cones.append(simplices.ravel() + len(cells))
    orientations.append(np.zeros(simplices.size, dtype=PETSc.IntType))
    return counts, np.concatenate(cones), np.concatenate(orientations)


def _with_cell_types(counts: dict[int, int], comm: Comm) -> PETSc.DMPlex:
    """An empty DMPlex, labelled for so many points of each depth in turn."""
    plex, start = PETSc.DMPlex().create(comm), 0
    plex.setDimension(max(counts))
    for depth, count in counts.items():
        set_stratum(plex, "celltype", _CELL_TYPES[depth], range(start, start := start + count))
    return plex


def join(plex: PETSc.DMPlex, keys: Array, may_be_shared: Array, comm: Comm) -> None:
    """Identify the points with the same vertices on different ranks. The last rank that has a point owns it."""
    if comm.size == 1:
        return
    cones, count = Cones(plex), plex.getChart()[1]
    is_candidate, point_keys = np.zeros(count, dtype=bool), np.zeros(count, dtype=np.uint64)
    is_candidate[cones.points[0]] = may_be_shared
    point_keys[is_candidate] = scrambled(keys[may_be_shared])
    for depth in range(1, cones.dimension):
        rows = np.flatnonzero(is_candidate[cones.of[depth][:, 0]])
        rows = rows[is_candidate[cones.of[depth][rows]].all(axis=1)]
        is_candidate[cones.points[depth]][rows] = True
        point_keys[cones.points[depth]][rows] = scrambled(point_keys[cones.of[depth][rows]].sum(axis=1))

    candidates, stride = np.flatnonzero(is_candidate), 2**40  # No rank has so many points.
    owners, theirs = np.divmod(largest_by_key(comm, point_keys[candidates], comm.rank * stride + candidates), stride)
    ghosts = owners != comm.rank
    roots = np.column_stack([owners, theirs])[ghosts]
    plex.getPointSF().setGraph(count, candidates[ghosts].astype(PETSc.IntType), roots.astype(PETSc.IntType))
