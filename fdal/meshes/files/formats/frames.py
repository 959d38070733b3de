"""Local coordinate systems, in which Abaqus and Nastran decks may give their nodes."""

from typing import NamedTuple

import numpy as np

from fdal.runtime.errors import InputError
from fdal.runtime.parallel import Array


class Frame(NamedTuple):
    origin: Array
    axes: Array  # A row for each.

    def placed(self, points: Array) -> Array:
        return self.origin + points @ self.axes


GLOBAL = Frame(np.zeros(3), np.eye(3))


def axes_through(origin: Array, on_axis: Array, in_plane: Array) -> Array:
    """Right-handed axes. The first points at `on_axis`, and the first two span a plane through `in_plane`."""
    first = unit(on_axis - origin)
    third = unit(np.cross(first, in_plane - origin))
    return np.array([first, np.cross(third, first), third])


def rotation(axis: Array, degrees: float) -> Array:
    """The matrix that turns rows of points about the axis, by Rodrigues' formula."""
    cross, angle = np.cross(unit(axis), np.eye(3)), np.radians(degrees)
    return np.eye(3) + np.sin(angle) * cross + (1 - np.cos(angle)) * cross @ cross


def from_cylindrical(points: Array) -> Array:
    """From rows of the radius, the angle in degrees, and z."""
    radius, angle, z = points[:, 0], np.radians(points[:, 1]), points[:, 2]
    return np.column_stack([radius * np.cos(angle), radius * np.sin(angle), z])


def from_spherical(points: Array) -> Array:
    """From rows of the radius, the angle from the z axis, and the angle about it, in degrees."""
    radius, polar = points[:, 0], np.radians(points[:, 1])
    return from_cylindrical(np.column_stack([radius * np.sin(polar), points[:, 2], radius * np.cos(polar)]))


def unit(vector: Array) -> Array:
    if not (length := np.linalg.norm(vector)) > 0:
        raise InputError("has a coordinate system or a rotation whose points give no axis; correct those points")
    return vector / length
