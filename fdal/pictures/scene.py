"""What there is to show of a run: its fields, the place of most interest, and the boundary that bears its control."""

from collections.abc import Mapping
from dataclasses import dataclass, replace

import numpy as np

from fdal.pictures.marks import Mark
from fdal.pictures.simplices import boundary_facets, cut, without_flaps
from fdal.pictures.style import AXES
from fdal.results import EXTREMES
from fdal.results.quantities import labelled
from fdal.storage.vtk import Array, FieldMesh

_IN_PLANE = 1e-9  # Of the part's extent.
_AT_BOUND = 1e-4  # Of the state's range: a node this near to a bound is at it.


@dataclass(frozen=True)
class Scene:
    """The grid also has `state_active`, `control_active` and `extremes_active`, each +1, −1 or 0 at a node.

    The control is NaN where there is none, and the multiplier 0 where y is inside its bounds. `focus` is the node at
    the peak, or at the top of the spread, that bears most of that cost. Without one it is the node at which the
    multiplier is largest in size or, if that is zero everywhere, the node nearest to the middle.
    `control_boundary` is None unless the control acts on facets. The label of the control is that of its field.
    In a slice, `whole` is the grid of the solid.
    """

    grid: FieldMesh
    focus: Array
    control_boundary: FieldMesh | None
    axes: tuple[str, ...]
    labels: Mapping[str, str]
    marks: tuple[Mark, ...] = ()
    whole: FieldMesh | None = None

    @classmethod
    def of(cls, grid: FieldMesh, labels: Mapping[str, str], tolerance: float) -> "Scene":
        """`tolerance` is the run's own on the state's bounds."""
        fields = {name: np.where(np.isfinite(values), values, np.nan) for name, values in grid.fields.items()}
        activity = fields.get("control_active", np.zeros(len(grid.points)))
        state_activity = _state_activity(fields, tolerance)
        fields["multiplier"] *= state_activity != 0
        controlled, multiplier = ~np.isnan(activity), np.nan_to_num(fields["multiplier"])
        fields["control"][~controlled] = np.nan
        fields.update(state_active=state_activity, control_active=np.nan_to_num(activity))
        extremes = np.nan_to_num(fields.get(EXTREMES, np.zeros(len(grid.points))))
        fields["extremes_active"] = _extremes_activity(fields["state"], extremes, tolerance)
        extremes = extremes * (fields["extremes_active"] != 0)
        grid, interest = replace(grid, fields=fields), extremes if extremes.any() else np.abs(multiplier)
        focus = interest.argmax() if interest.any() else _middle_node(grid.points)
        return cls(grid, grid.points[focus], _control_boundary(grid, controlled), AXES[: grid.points.shape[1]], labels)

    def slice(self, axis: int, position: float) -> "Scene":
        """The scene on a plane across `axis`, with the marks that lie in it. Its grid may be empty.

        If the focus is not in the plane, the point where the multiplier is largest, or else the state, takes its place.
        """
        grid, boundary = cut(self.grid, axis, position), self.control_boundary
        slack = _IN_PLANE * np.ptp(self.grid.points[:, axis])
        inside = [mark for mark in self.marks if abs(mark.point[axis] - position) <= slack]
        marks = tuple(mark._replace(point=np.delete(mark.point, axis)) for mark in inside)
        focus = np.delete(self.focus, axis)
        if abs(self.focus[axis] - position) > slack and len(grid.points):
            pressed, state = np.nan_to_num(np.abs(grid.fields["multiplier"])), grid.fields["state"]
            focus = grid.points[(pressed if pressed.any() else np.nan_to_num(state, nan=-np.inf)).argmax()]
        axes = self.axes[:axis] + self.axes[axis + 1 :]
        return Scene(grid, focus, boundary and cut(boundary, axis, position), axes, self.labels, marks, self.grid)

    def label(self, key: str) -> str:
        """Of the "state" or the "control", with its unit."""
        return self.labels.get(key) or key

    @property
    def state_name(self) -> str:
        """Without its unit."""
        return labelled({"labels": self.labels}, "state").name

    @property
    def axis_titles(self) -> tuple[str, ...]:
        """The label of a length may be a unit, or words with one."""
        length = self.labels.get("length", "")
        suffix = f", {length}" if "(" in length else f" ({length})" if length else ""
        return tuple(axis + suffix for axis in self.axes)


def _state_activity(fields: Mapping[str, Array], tolerance: float) -> Array:
    """The nodes past a bound, and those at one that has a multiplier.

    The multiplier alone does not tell, since a run that ends under the interior method's barrier has one everywhere.
    """
    state, activity = fields["state"], np.zeros(len(fields["state"]))
    nearness = _nearness(state, tolerance)
    for sign, name in ((-1, "lower_bound"), (1, "upper_bound")):
        excess = sign * (state - fields.get(name, state))
        activity[(excess > nearness) | ((excess >= -nearness) & (sign * fields["multiplier"] > 0))] = sign
    return activity


def _extremes_activity(state: Array, extremes: Array, tolerance: float) -> Array:
    """The nodes that have a multiplier of peak or spread, and are the highest or the lowest of those."""
    activity = np.zeros(len(state))
    for sign in (-1, 1):
        heights = np.where(sign * extremes > 0, sign * state, np.nan)
        activity[heights >= np.fmax.reduce(heights) - _nearness(state, tolerance)] = sign
    return activity


def _nearness(state: Array, tolerance: float) -> float:
    return np.fmax(tolerance, _AT_BOUND * (np.fmax.reduce(state) - np.fmin.reduce(state)))


def _middle_node(points: Array) -> np.intp:
    return np.linalg.norm(points - (points.min(axis=0) + points.max(axis=0)) / 2, axis=1).argmin()


def _control_boundary(grid: FieldMesh, controlled: Array) -> FieldMesh | None:
    """The files do not say which kind a control is. It is on the boundary if all its nodes are, and fill few cells."""
    if controlled.all():
        return None
    counts = sum(controlled.view(np.int8)[column] for column in grid.cells.T)
    if 2 * np.count_nonzero(counts == grid.cells.shape[1]) >= np.count_nonzero(counts):
        return None
    facets = boundary_facets(grid, controlled)
    if len(np.unique(facets)) < np.count_nonzero(controlled):
        return None
    return FieldMesh(grid.points, without_flaps(grid.points, facets) if facets.shape[1] == 3 else facets, grid.fields)
