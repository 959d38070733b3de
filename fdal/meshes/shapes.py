"""Base meshes of simple shapes."""

import itertools
import math
from collections.abc import Callable, Sequence
from typing import Any

import numpy as np
from firedrake import COMM_WORLD, MeshGeometry

from fdal.meshes.building import distributed, tagged_plex
from fdal.meshes.capacity import check_capacity
from fdal.meshes.cells import Cells
from fdal.meshes.geometry import LABELS, Geometry
from fdal.runtime.errors import InputError, Mistake
from fdal.runtime.parallel import Array, Comm
from fdal.runtime.rules import POSITIVE, broken_rules, whole_from

_RULES = {"radius": POSITIVE, "cells": whole_from(1)}
_SIZES = (1e-50, 1e50)  # Squares of volumes must still be floats.
_FINEST_SPACING = 1e-12  # Beside the coordinates, whose round-off would otherwise decide the cells' shapes.


def rectangle(
    lower: Sequence[float] = (0, 0),
    upper: Sequence[float] = (1, 1),
    cells: int | Sequence[int] = 10,
    comm: Comm = COMM_WORLD,
) -> MeshGeometry:
    """Squares cut into two triangles each. The sides are 1 "left", 2 "right", 3 "bottom" and 4 "top".

    Args:
        lower: One corner.
        upper: The opposite one.
        cells: Along each side, or a count for each axis.
        comm: The ranks that share the mesh.
    """
    return _grid(lower, upper, cells, ("left", "right", "bottom", "top"), comm)


def box(
    lower: Sequence[float] = (0, 0, 0),
    upper: Sequence[float] = (1, 1, 1),
    cells: int | Sequence[int] = 10,
    comm: Comm = COMM_WORLD,
) -> MeshGeometry:
    """Cubes cut into six tetrahedra each. Sides 1 to 6 are "left", "right", "front", "back", "bottom" and "top".

    Args:
        lower: One corner.
        upper: The opposite one.
        cells: Along each side, or a count for each axis.
        comm: The ranks that share the mesh.
    """
    return _grid(lower, upper, cells, ("left", "right", "front", "back", "bottom", "top"), comm)


def disk(radius: float = 1, centre: Sequence[float] = (0, 0), cells: int = 10, comm: Comm = COMM_WORLD) -> MeshGeometry:
    """Rings of triangles. The boundary is 1 "rim", and refinement keeps its nodes on the circle.

    Args:
        radius: Of the circle.
        centre: Of the circle.
        cells: The number of rings.
        comm: The ranks that share the mesh.
    """
    broken_rules({"radius": radius, "cells": cells}, _RULES).report()
    middle = _point("centre", centre, 2)
    check_capacity(comm, 2, 3 * int(cells) ** 2, base=True)
    check_lengths("radius", radius / cells, np.abs(middle).max() + radius)

    def node(ring: int, place: Array) -> Array:
        return 1 + 3 * ring * (ring - 1) + place % (6 * ring) if ring else 0 * place

    def snap(points: Array) -> Array:
        return middle + radius * (points - middle) / np.linalg.norm(points - middle, axis=1, keepdims=True)

    points, triangles = [np.zeros((1, 2))], []
    for ring in range(1, cells + 1 if comm.rank == 0 else 2):
        place = np.arange(6 * ring)
        angle = np.pi * place / (3 * ring)
        points.append(radius * ring / cells * np.column_stack([np.cos(angle), np.sin(angle)]))
        inner = place - place // ring
        triangles.append(np.column_stack([node(ring, place), node(ring, place + 1), node(ring - 1, inner)]))
        inward = np.column_stack([node(ring - 1, inner), node(ring, place + 1), node(ring - 1, inner + 1)])
        triangles.append(inward[place % ring != ring - 1])
    mesh = _tagged_mesh(np.vstack(triangles), middle + np.vstack(points), lambda corners: 1, comm)
    return Geometry(boundary_names={"rim": (1,)}, snap=snap).attach(mesh)


def for_refinement(cells: Array, points: Array) -> Array:
    """The same cells, with their corners in the order that refines best.

    Refinement splits a tetrahedron along the line from the middle of edge 01 to that of edge 23. That should be the
    shortest of the three such lines.
    """
    if cells.shape[1] == 3:
        return cells
    orders = np.array([[0, 1, 2, 3], [0, 2, 3, 1], [0, 3, 1, 2]])
    lengths = [np.linalg.norm([1.0, 1, -1, -1] @ points.take(cells[:, order], axis=0), axis=1) for order in orders]
    return np.take_along_axis(cells, orders[np.argmin(lengths, axis=0)], axis=1)


def _point(name: str, value: Any, dimension: int) -> Array:
    try:
        point = np.array(value, dtype=float)
    except (TypeError, ValueError, OverflowError):
        point = np.array(np.nan)
    if point.shape != (dimension,) or not np.isfinite(point).all():
        raise InputError.about(name, f"must be {dimension} finite numbers, not {value!r}")
    return point


def check_lengths(name: str, spacing: float, farthest: float) -> None:
    if not (_SIZES[0] < spacing and farthest < _SIZES[1]):
        raise InputError.about(name, f"gives lengths outside {_SIZES[0]:g} to {_SIZES[1]:g}; choose another unit")
    if spacing < _FINEST_SPACING * farthest:
        raise InputError(
            Mistake(name, "gives cells too small for their distance from the origin; move the origin nearer")
        )


def _grid(lower: Any, upper: Any, cells: Any, sides: tuple[str, ...], comm: Comm) -> MeshGeometry:
    dimension = len(sides) // 2
    low, high = _point("lower", lower, dimension), _point("upper", upper, dimension)
    if (low >= high).any():
        raise InputError.about("upper", f"must exceed lower in every direction, but is {upper!r} against {lower!r}")
    counts = list(cells) if isinstance(cells, Sequence | np.ndarray) else [cells] * dimension
    if len(counts) != dimension:
        raise InputError.about("cells", f"must be one whole number or {dimension} of them, not {cells!r}")
    for count in counts:
        broken_rules({"cells": count}, _RULES).report()
    check_capacity(comm, dimension, math.prod(int(count) + 1 for count in counts), base=True)
    for a, b, count in zip(low.tolist(), high.tolist(), counts, strict=True):
        check_lengths("upper", (b - a) / count, max(abs(a), abs(b)))
    if comm.rank:
        counts = [1] * dimension  # Only rank 0's cells are read.

    # Weighted means put a node exactly on 0 where one belongs, so that a singular datum is seen to be singular.
    axes = [(a * np.arange(n, -1, -1) + b * np.arange(n + 1)) / n for a, b, n in zip(low, high, counts, strict=True)]
    points = np.stack(np.meshgrid(*axes, indexing="ij"), axis=-1).reshape(-1, dimension)
    numbers = np.arange(len(points)).reshape([n + 1 for n in counts])
    numbers = numbers[::-1] if dimension == 2 else numbers  # Cut squares as Firedrake and the paper do.
    origins = numbers[(slice(-1),) * dimension].reshape(-1, 1, 1)
    strides = np.array(numbers.strides) // numbers.itemsize
    # Kuhn's triangulation: one simplex for each path along edges from one corner of a cube to the opposite one.
    paths = np.array([np.cumsum([0, *order]) for order in itertools.permutations(strides)])
    if dimension == 3:
        paths = paths[:, [0, 2, 1, 3]]  # The choice of `for_refinement`, which keeps them Kuhn's.
    simplices = (origins + paths).reshape(-1, dimension + 1)

    def side(corners: Array) -> int:
        axis = int(np.argmin(np.ptp(corners, axis=0)))
        return 2 * axis + 1 + int(corners[0, axis] > (low[axis] + high[axis]) / 2)

    mesh = _tagged_mesh(simplices, points, side, comm)
    return Geometry(boundary_names={name: (tag,) for tag, name in enumerate(sides, 1)}).attach(mesh)


def _tagged_mesh(cells: Array, points: Array, tag: Callable[[Array], int], comm: Comm) -> MeshGeometry:
    """A mesh from rank 0's cells, on which each boundary facet has the `tag` of its corners."""
    dimension = points.shape[1]
    plex = tagged_plex(Cells(points, cells), dimension, comm)
    plex.markBoundaryFaces("outer")
    section, coordinates = plex.getCoordinateSection(), plex.getCoordinatesLocal()
    if plex.getStratumSize("outer", 1):
        for facet in plex.getStratumIS("outer", 1).indices:
            corners = plex.vecGetClosure(section, coordinates, facet).reshape(-1, dimension)
            plex.setLabelValue(LABELS["boundary"], facet, tag(corners))
    plex.removeLabel("outer")
    return distributed(plex, comm)
