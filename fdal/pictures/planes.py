"""Where the three slices of a solid lie: where the user asks, or else where together they show most.

A plane shows a body by the share of its largest cross-section that it cuts, and a point if it passes through it. Of
many planes across each axis, the three are taken that score most. Being on some slice counts more than being on all.
"""

import math
from collections.abc import Iterator, Mapping
from numbers import Real
from typing import NamedTuple

import numpy as np

from fdal.pictures.scene import Scene
from fdal.pictures.simplices import boundary_facets, cells_within
from fdal.results.quantities import Summary
from fdal.runtime.errors import InputError, suggestion
from fdal.runtime.text import format_coordinate
from fdal.storage.vtk import Array, FieldMesh

NAMES = ("x1", "x2", "x3")

# What it is worth to show each. A kind that has several bodies shares its worth among them.
_HOT_SPOT, _FOCUS, _CONTROL, _TARGET, _LIMITED, _CURVED_FACES, _PART = 20, 2, 3, 3, 0.5, 2, 0.3
_ON_EACH = 0.3  # What a further slice through a body adds, as a share of its worth.
_POINT_ON_EACH = 0.05  # What a further slice through a point adds.
_GRAZING = 0.2  # Of a body's extent, from either end.
_EVEN_PLANES = 24  # That are tried across each axis.
_ACROSS_A_BODY = (0.2, 0.5, 0.8)  # So are these, as shares of each body's extent.
_MOST_BODIES = 6  # Of one kind.
_MOST_SIMPLICES = 100_000  # Of one body. Of more, a sample stands for all.
_ROUND_OFF = 1e-9  # Of an extent.


class _Body(NamedTuple):
    """The corners of the box around each of its simplices, and how much each counts."""

    low: Array
    high: Array
    weights: Array
    worth: float


def checked_planes(planes: Mapping[str, float], points: Array | None) -> dict[int, float]:
    """The user's positions by axis. One that rounding has put just outside the part is moved onto it."""
    if not isinstance(planes, Mapping):
        raise InputError.about("planes", f"must be a dictionary such as {{'x2': 0.03}}, not {planes!r}")
    found: dict[int, float] = {}
    for name, position in planes.items():
        if name not in NAMES:
            raise InputError.about("planes", f"there is no axis {name!r}; {suggestion(str(name), NAMES)}")
        if isinstance(position, bool) or not isinstance(position, Real) or not math.isfinite(position):
            raise InputError.about("planes", f"{name} must be a finite number, not {position!r}")
        if points is None or points.shape[1] < len(NAMES):
            raise InputError.about("planes", "only a 3D run with fields has slices")
        along = points[:, NAMES.index(name)]
        low, high = along.min(), along.max()
        if not low - _ROUND_OFF * (high - low) <= position <= high + _ROUND_OFF * (high - low):
            extent = f"{name} = {format_coordinate(low)} to {format_coordinate(high)}"
            raise InputError.about("planes", f"{name} = {position:g} misses the part, which reaches from {extent}")
        found[NAMES.index(name)] = float(np.clip(position, low, high))
    return found


def default_planes(scene: Scene, summary: Summary) -> Array:
    """A position on each axis."""
    points = [(mark.point, _HOT_SPOT) for mark in scene.marks[:1]]
    if scene.grid.fields["state_active"].any() or scene.grid.fields["extremes_active"].any() or not points:
        points.append((scene.focus, _FOCUS))
    if "target_place" not in summary and (place := (summary.get("target_miss") or {}).get("largest_at")):
        points.append((np.array(place), _FOCUS))  # All that an earlier version tells of the target's place.
    bodies = list(_bodies(scene, summary))
    tried = [_positions(axis, [point for point, _ in points], bodies) for axis in range(3)]
    scores = np.zeros([len(positions) for positions in tried])
    for point, worth in points:
        on = np.ix_(*(1.0 * (tried[axis] == point[axis]) for axis in range(3)))
        scores += worth * np.maximum(np.maximum(*on[:2]), on[2]) + _POINT_ON_EACH * sum(on)
    for body in bodies:
        shares = np.ix_(*(_shown_share(body, axis, tried[axis]) for axis in range(3)))
        scores += body.worth * (np.maximum(np.maximum(*shares[:2]), shares[2]) + _ON_EACH * sum(shares))
    best = np.unravel_index(scores.round(9).argmax(), scores.shape)
    return np.array([positions[index] for positions, index in zip(tried, best, strict=True)])


def _positions(axis: int, points: list[Array], bodies: list[_Body]) -> Array:
    """Those nearest to the middle come first, and so win a tie."""
    extents = [(body.low[:, axis].min(), body.high[:, axis].max()) for body in bodies]
    across = [low + share * (high - low) for low, high in extents for share in _ACROSS_A_BODY]
    even = np.linspace(*extents[0], _EVEN_PLANES + 1)[1:-1]
    positions = np.unique([*(point[axis] for point in points), *across, *even])
    return positions[np.argsort(np.abs(positions - np.mean(extents[0])), kind="stable")]


def _shown_share(body: _Body, axis: int, positions: Array) -> Array:
    """The root of the share of its largest cross-section. Near its ends, where a plane only grazes it, that is less."""
    low, high = body.low[:, axis], body.high[:, axis]
    sizes = body.weights * np.linalg.norm(np.delete(body.high - body.low, axis, axis=1), axis=1)
    slack = _ROUND_OFF * (high.max() - low.min())

    def cut_at(places: Array) -> Array:
        return np.array([sizes @ ((low < place) & (place < high)) for place in places])

    sections = np.minimum(cut_at(positions - slack), cut_at(positions + slack))
    depths = np.minimum(positions - low.min(), high.max() - positions) / (high.max() - low.min() or 1)
    return np.sqrt(sections / (sections.max() or 1)) * np.clip(depths / _GRAZING, 0, 1)


def _bodies(scene: Scene, summary: Summary) -> Iterator[_Body]:
    """The whole part comes first."""
    grid, control = scene.grid, scene.grid.fields["control"]
    yield _body(grid, grid.cells, _PART)
    controlled = ~np.isnan(control)
    whole = scene.control_boundary.cells if scene.control_boundary else _simplices_of(grid, controlled)
    if len(whole):
        yield _body(grid, whole, _CONTROL / 2, np.abs(control))
    regions = [] if controlled.all() else [grid.cells[cells] for cells in grid.regions.values()]
    yield from _sharing(grid, [cells for cells in regions if controlled[cells].all()] or [whole], _CONTROL / 2)
    if (place := summary.get("target_place")) and place["tags"]:
        tags = [tag for tag in place["tags"] if tag in (grid.regions if place["kind"] == "region" else grid.boundaries)]
        parts = [grid.cells[grid.regions[tag]] if place["kind"] == "region" else grid.boundaries[tag] for tag in tags]
        yield from _sharing(grid, parts, _TARGET)
    bounded = [~np.isnan(grid.fields[name]) for name in ("lower_bound", "upper_bound") if name in grid.fields]
    yield from _sharing(grid, [_simplices_of(grid, nodes) for nodes in bounded if not nodes.all()], _LIMITED)
    curved = [facets for facets in grid.boundaries.values() if len(facets) and not _is_flat(grid.points[facets])]
    yield from _sharing(grid, curved, _CURVED_FACES)


def _simplices_of(grid: FieldMesh, nodes: Array) -> Array:
    """The cells or the outer facets, whichever hold more of these nodes."""
    if nodes.all():
        return grid.cells
    cells, held = cells_within(grid, nodes), np.zeros(len(nodes), dtype=bool)
    held[cells] = True
    return cells if 2 * held.sum() > nodes.sum() else boundary_facets(grid, nodes)


def _is_flat(corners: Array) -> bool:
    """Whether a face lies across an axis, as the walls of a hole or a channel do not."""
    extents = np.ptp(corners.reshape(-1, 3), axis=0)
    return bool(extents.min() <= _ROUND_OFF * extents.max())


def _sharing(grid: FieldMesh, parts: list[Array], worth: float) -> list[_Body]:
    parts = sorted(filter(len, parts), key=len, reverse=True)[:_MOST_BODIES]
    return [_body(grid, simplices, worth / len(parts)) for simplices in parts]


def _body(grid: FieldMesh, simplices: Array, worth: float, strengths: Array | None = None) -> _Body:
    """With `strengths` at the nodes, its stronger parts count more."""
    if len(simplices) > _MOST_SIMPLICES:
        simplices = simplices[np.random.default_rng(0).integers(len(simplices), size=_MOST_SIMPLICES)]
    corners = grid.points[simplices.T]
    weights = np.ones(len(simplices)) if strengths is None else np.nan_to_num(strengths[simplices].mean(axis=1))
    return _Body(corners.min(axis=0), corners.max(axis=0), weights if weights.any() else weights + 1, worth)
