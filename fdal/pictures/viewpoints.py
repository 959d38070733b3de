"""Parallel views of a surface in space: what each shows, and which few together show most."""

from collections.abc import Sequence
from itertools import product

import numpy as np

from fdal.pictures.raster import Raster
from fdal.pictures.simplices import area_normals
from fdal.storage.vtk import Array

# Towards the viewer: from each corner, and from nearly along each axis. The usual view, from above, is first.
_DIRECTIONS = np.array(
    [
        *([0.55 * x, 0.75 * y, 0.6 * z] for z, y, x in product((1, -1), (-1, 1), (-1, 1))),
        *([0.12, -0.3, sign] for sign in (1, -1)),
        *([-0.25, sign, 0.25] for sign in (-1, 1)),
        *([sign, -0.25, 0.25] for sign in (-1, 1)),
    ]
)
_SAMPLES = 2000  # Triangles that stand for a surface.
_COARSE = 80  # Pixels across the picture that tells which of them are hidden.
_DEPTH_SLACK = 3  # Of those pixels.
_AGAIN = 0.1  # What a view earns for what another shows already, as a share.
_POINT = 0.25  # What it earns for a point, where all of the surface seen squarely earns 1.
_ROUND_OFF = 1e-6  # Of the part's size.


class View:
    """`project` gives coordinates to the right, upwards and towards the viewer. The third axis points up."""

    def __init__(self, direction: Sequence[float] | Array) -> None:
        self.direction = np.asarray(direction) / np.linalg.norm(direction)
        right = np.cross([0, 0, 1], self.direction)
        right /= np.linalg.norm(right)
        self._axes = np.array([right, np.cross(self.direction, right), self.direction])

    def project(self, points: Array) -> Array:
        return points @ self._axes.T

    def raster(self, points: Array, triangles: Array, size: int) -> Raster:
        seen = self.project(points)
        return Raster(seen[:, :2], triangles, size, depths=seen[:, 2])

    def hides(self, points: Array, triangles: Array, point: Array) -> bool:
        """Whether a triangle lies between the point and the viewer."""
        seen = self.project(points - point)
        slack = _ROUND_OFF * np.ptp(seen[:, 0])
        for column in seen.T[:2]:
            triangles = triangles[(column >= -slack)[triangles].any(axis=1) & (column <= slack)[triangles].any(axis=1)]
        corners = seen[triangles]
        one, other = corners[:, [1, 2, 0]], corners[:, [2, 0, 1]]
        areas = one[..., 0] * other[..., 1] - one[..., 1] * other[..., 0]
        total = areas.sum(axis=1, keepdims=True)
        weights = areas / np.where(np.abs(total) > slack**2, total, np.nan)
        return bool(((weights >= -_ROUND_OFF).all(axis=1) & ((weights * corners[..., 2]).sum(axis=1) > slack)).any())


class Viewpoints:
    """The views of a closed surface whose triangles face outwards."""

    def __init__(self, points: Array, triangles: Array) -> None:
        self._points, self._triangles, normals = points, triangles, area_normals(points, triangles)
        self.views = [View(direction) for direction in _DIRECTIONS]
        self._coarse = [view.raster(points, triangles[normals @ view.direction > 0], _COARSE) for view in self.views]

    def of_surface(self, triangles: Array, hidden_too: bool = False) -> Array:
        """For each view, how squarely it sees each of a sample of these triangles. A row's sum is at most 1."""
        normals = area_normals(self._points, triangles)
        areas = np.linalg.norm(normals, axis=1)
        sample = np.searchsorted(np.cumsum(areas), (np.arange(_SAMPLES) + 0.5) / _SAMPLES * areas.sum())
        centres, normals = self._points[triangles[sample]].mean(axis=1), normals[sample] / areas[sample, None]
        rows = []
        for view, raster in zip(self.views, self._coarse, strict=True):
            seen, slack = view.project(centres), _DEPTH_SLACK * raster.pitch
            is_open = hidden_too | (seen[:, 2] + slack >= raster.depth.flat[raster.pixels_at(seen[:, :2])])
            rows.append(np.sqrt(np.maximum(normals @ view.direction, 0)) * is_open / _SAMPLES)
        return np.array(rows)

    def of_point(self, point: Array) -> Array:
        return np.array([[_POINT * (not view.hides(self._points, self._triangles, point))] for view in self.views])

    def best(self, earnings: Sequence[Array], count: int) -> list[View]:
        """Each in turn is the view that adds most to the earlier ones. `earnings` are from the two methods above."""
        table, chosen = np.hstack(earnings), list[int]()
        for _ in range(count):
            gains = np.maximum(table - table[chosen].max(axis=0, initial=0), 0).sum(axis=1) + _AGAIN * table.sum(axis=1)
            gains[chosen] = -1
            chosen.append(int(gains.round(2).argmax()))
        return [self.views[number] for number in chosen]
