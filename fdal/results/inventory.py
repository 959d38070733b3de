"""The bodies, regions and boundaries of a problem's base mesh, as `fdal inspect` lists them."""

from collections.abc import Iterable, Iterator, Sequence
from typing import Any

import numpy as np
from firedrake import TestFunction, TrialFunction, assemble, dot, dx, grad

from fdal.data.coefficients import Data
from fdal.data.parts import sizes
from fdal.discretisation.bodies import floating_bodies
from fdal.meshes.geometry import Geometry, Kind, present_tags, tagged
from fdal.meshes.hierarchy import Level, base_level
from fdal.meshes.topology import Simplices, cells_of, facets_of, outer_facets
from fdal.model.problem import Problem
from fdal.runtime.parallel import Array, anywhere, maxima, totals
from fdal.runtime.quadrature import simplex_rule
from fdal.runtime.text import format_point

Row = list[str]

_MEASURES = {1: "length", 2: "area", 3: "volume"}
_DEGREE = 6  # Of the rule on a curved cell.
_ZERO = 1e-4  # Of a place's extent: a coordinate below this is shown as 0.


def inventory(problem: Problem) -> list[str]:
    level = base_level(problem.mesh)
    places = _Places(Data(problem, level, on_nodes=True, finest=False))
    dimension, cells = level.points.shape[1], cells_of(level.space)
    low, high = _box(level, level.points)
    size = f"{level.nodes:,} nodes and {totals(level.comm, len(cells))[0]:,.0f} cells"
    lines = [f"{dimension}D, {size}, from {_shown(low, high - low)} to {_shown(high, high - low)}"]
    columns = [_MEASURES[dimension], "centre", "extent"]
    lines += _table(["body", *columns, "regions"], places.bodies())
    lines += _table(["region", "name", *columns], places.of_kind("region"))
    lines += _table(["boundary", "name", _MEASURES[dimension - 1], *columns[1:], "lies"], places.of_kind("boundary"))
    return lines + [f"\nwarning: {flaw}" for flaw in Geometry.of(level.mesh).flaws]


class _Places:
    """The rows of the tables. Sizes and centres are those of the curved part."""

    def __init__(self, data: Data) -> None:
        self._level = level = data.level
        self._names, self._cells, self._outer = data.places.names, cells_of(level.space), outer_facets(level.mesh)
        self._points, curves = level.with_halos(level.points), Geometry.of(level.mesh).curves
        self._followed = curves.followed if curves else None
        self._vertices = level.with_halos(curves.base_vertices()).astype(int) if curves else None
        self._in_region = {
            tag: tagged(level.mesh, "region", (tag,))[self._cells.points] for tag in present_tags(level.mesh, "region")
        }

    def bodies(self) -> Iterator[Row]:
        space = self._level.space
        stiffness = assemble(dot(grad(TrialFunction(space)), grad(TestFunction(space))) * dx).petscmat
        bodies = [
            self._level.with_halos(body)[self._cells.nodes[:, 0]] > 0 for body in floating_bodies(stiffness, space.comm)
        ]
        rows = [[*self._measured(self._cells[inside], 1), self._regions_of(self._cells[inside])] for inside in bodies]
        for number, row in enumerate(sorted(rows, key=lambda row: (-float(row[0]), row)), 1):
            yield [str(number), *row]

    def of_kind(self, kind: Kind) -> Iterator[Row]:
        """The mesh's tags, and then the places that conditions give."""
        mesh, names = self._level.mesh, self._names(kind)
        own = present_tags(mesh, kind)
        for tag in [*own, *(tags[0] for tags in names.values() if tags and tags[0] not in own)]:
            called = [str(tag) if tag in own else "", ", ".join(name for name, tags in names.items() if tag in tags)]
            inside = tagged(mesh, kind, (tag,))
            if not anywhere(mesh.comm, inside):
                yield [*called, "0", "", ""]
            elif kind == "region":
                yield [*called, *self._measured(self._cells[inside[self._cells.points]], 1)]
            else:
                facets = facets_of(self._level.space, inside)  # An inner one comes once from each side.
                is_outer, regions = self._outer[facets.points], self._regions_of(facets)
                side = " and ".join(
                    word for word, on in [("outside", is_outer), ("inside", ~is_outer)] if anywhere(mesh.comm, on)
                )
                yield [
                    *called,
                    *self._measured(facets, np.where(is_outer, 1, 0.5)),
                    side + f", on {regions}" * bool(regions),
                ]

    def _regions_of(self, simplices: Simplices) -> str:
        found = totals(self._level.comm, *(inside[simplices.cells] for inside in self._in_region.values()))
        names = self._names("region")
        tags = [tag for tag, count in zip(self._in_region, found, strict=True) if count]
        called = (next((name for name, own in names.items() if tag in own), str(tag)) for tag in tags)
        return ", ".join(dict.fromkeys(called))

    def _measured(self, simplices: Simplices, shares: Any) -> Row:
        """The size, the centre and the extent."""
        corners = self._points[simplices.nodes]
        places, weights = simplex_rule(corners.shape[1], _DEGREE)
        measures, points = sizes(corners)[:, None] * weights, places @ corners
        if self._followed and self._vertices is not None:
            bent = self._followed.touches(vertices := self._vertices[simplices.nodes])
            points[bent] += self._followed.in_places(vertices[bent], places)
            edges = self._followed.tangents(corners[bent], vertices[bent], places)
            straight = corners[bent, 1:] - corners[bent, :1]
            measures[bent] *= np.sqrt(_gram(edges) / _gram(straight)[:, None])
        measures *= np.reshape(shares, (-1, 1))
        size, *moments = totals(self._level.comm, measures, *(measures * axis for axis in np.moveaxis(points, 2, 0)))
        low, high = _box(self._level, np.concatenate([corners, points], axis=1).reshape(-1, corners.shape[2]))
        extent = " × ".join(f"{length:.3g}" for length in _rounded(high - low, high - low))
        return [f"{size:.4g}", _shown(np.array(moments) / size, high - low), extent]


def _gram(edges: Array) -> Array:
    return np.abs(np.linalg.det(edges @ edges.swapaxes(-1, -2)))


def _box(level: Level, points: Array) -> tuple[Array, Array]:
    high, low = np.reshape(maxima(level.comm, *points.T, *-points.T), (2, -1))
    return -low, high


def _rounded(values: Array, extent: Array) -> Array:
    return np.where(np.abs(values) > _ZERO * extent.max(), values, 0)


def _shown(point: Array, extent: Array) -> str:
    return format_point(_rounded(point, extent).tolist())


def _table(titles: Sequence[str], rows: Iterable[Row]) -> list[str]:
    """Without the columns that are empty."""
    rows = [row + [""] * (len(titles) - len(row)) for row in rows]
    if not rows:
        return ["", f"  no {titles[0]} is tagged; a problem file can name one by a condition"]
    columns = [column for column in zip(titles, *rows, strict=True) if any(column[1:]) or column[0] == titles[0]]
    padded = [[text.ljust(max(map(len, column))) for text in column] for column in columns]
    return ["", *("  " + "  ".join(line).rstrip() for line in zip(*padded, strict=True))]
