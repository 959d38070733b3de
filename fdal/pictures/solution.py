"""The figure of y with its bounds, u, p, μ and the active sets on a plane."""

import numpy as np
from matplotlib.axes import Axes
from matplotlib.cm import ScalarMappable
from matplotlib.collections import LineCollection
from matplotlib.colors import LinearSegmentedColormap, Normalize, SymLogNorm
from matplotlib.figure import Figure

from fdal.pictures.active_sets import draw_active_sets
from fdal.pictures.maps import colour_bar, frame, legible_ticks, paint, remark, scale
from fdal.pictures.marks import add_key, draw_mark
from fdal.pictures.raster import Raster
from fdal.pictures.scene import Scene
from fdal.pictures.simplices import cut
from fdal.pictures.style import INK, LOWER, UPPER, as_plain_text, new_figure
from fdal.runtime.text import format_coordinate, format_point
from fdal.storage.vtk import Array

_BOUNDS = {"upper_bound": UPPER, "lower_bound": LOWER}
_SIGNED = LinearSegmentedColormap.from_list(
    "signed",
    [
        (0, "#053061"),
        (0.2, LOWER),
        (0.49, "#c6dbef"),
        (0.5, "#f4f4f4"),
        (0.51, "#fdd0b8"),
        (0.8, UPPER),
        (1, "#67001f"),
    ],
    255,
)

_COST = "what the limits cost"
_GRAZING = 0.05  # Of the part's length.
_PEAKED = 30  # A multiplier whose peak is this many times its median would be blank on a linear scale.


def solution_figure(scene: Scene, title: str) -> Figure:
    """Six panels, each labelled by its key in the mosaic."""
    raster = Raster(scene.grid.points, scene.grid.cells)
    figure = new_figure(13, 4.2 + 5.0 * min(1, raster.shape[0] / raster.shape[1]), title)
    panels = figure.subplot_mosaic([["state", "control", "adjoint"], ["profile", "multiplier", "active sets"]])
    along = _profile_axis(scene, int(raster.shape[0] > raster.shape[1]))
    _draw_state(panels["state"], scene, raster, along)
    _draw_profile(panels["profile"], scene, along)
    _draw_control(panels["control"], scene, raster)
    _draw_field(panels["adjoint"], scene, raster, "adjoint", "effect of an added source on the objective\n(adjoint p)")
    _draw_multiplier(panels["multiplier"], scene, raster)
    draw_active_sets(panels["active sets"], scene, raster)
    add_key(figure, scene.marks)
    return figure


def _profile_axis(scene: Scene, longer: int) -> int:
    """The longer side, unless a line along it only grazes the part, and one across it does better."""

    def length(along: int) -> float:
        line = cut(scene.grid, 1 - along, scene.focus[1 - along])
        return np.ptp(line.points) if len(line.points) else 0

    own = length(longer)
    return 1 - longer if own < _GRAZING * np.ptp(scene.grid.points[:, longer]) and length(1 - longer) > own else longer


def _draw_field(axes: Axes, scene: Scene, raster: Raster, name: str, title: str) -> None:
    frame(axes, raster, scene.axis_titles, title)
    values = scene.grid.fields[name]
    if np.isnan(values).all():
        remark(axes, "no values here")
        return
    colours = _control_scale(scene) if name == "control" else scale(values)
    paint(axes, raster, raster.sample(values), colours)
    colour_bar(axes, colours)


def _draw_state(axes: Axes, scene: Scene, raster: Raster, along: int) -> None:
    """With the outline of each set on which y is at a bound, and the line of the profile."""
    _draw_field(axes, scene, raster, "state", scene.label("state"))
    activity = scene.grid.fields["state_active"]
    image = raster.sample(activity)
    for sign, colour in ((1, UPPER), (-1, "white")):
        if (sign * image > 0.5).any():
            axes.contour(*raster.centres(), sign * image, [0.5], colors=colour, linewidths=1)
    (axes.axvline if along else axes.axhline)(scene.focus[1 - along], color=INK, linewidth=0.7, linestyle=":")
    for mark in scene.marks:
        draw_mark(axes, mark, mark.point)


def _draw_profile(axes: Axes, scene: Scene, along: int) -> None:
    """y and its bounds on a line through the focus. A bound far from y is left out of view, so that y is not flat."""
    line = cut(scene.grid, 1 - along, scene.focus[1 - along])

    def segments(values: Array) -> Array:
        return np.column_stack([values[line.cells], np.full(len(line.cells), np.nan)]).ravel()

    x, state = segments(line.points[:, 0]), segments(line.fields["state"])
    axes.plot(x, state, color=INK, solid_capstyle="round", label=scene.state_name, zorder=3)
    low, high = axes.get_ylim()
    for name, colour in _BOUNDS.items():
        if name in line.fields and not np.isnan(line.fields[name]).all():
            bound, label = segments(line.fields[name]), name.replace("_bound", " limit")
            if not (np.abs(bound - (low + high) / 2) < 3 * (high - low)).any():
                nearest = bound[np.nanargmin(np.abs(bound - low))]
                bound, label = np.full_like(bound, np.nan), f"{label} (out of view, at {nearest:.4g})"
            axes.plot(x, bound, color=colour, linewidth=3, solid_capstyle="round", label=label)
    bottom, top = axes.get_ylim()
    axes.set_ylim(max(bottom, low - 3 * (high - low)), min(top, high + 3 * (high - low)))
    where = f"{scene.axes[1 - along]} = {format_coordinate(scene.focus[1 - along])}"
    axes.set_title(f"{scene.state_name} along {where}", parse_math=False)
    axes.set_xlabel(scene.axis_titles[along], parse_math=False)
    axes.set_ylabel(scene.labels.get("state", ""), parse_math=False)
    legible_ticks(axes.xaxis)
    as_plain_text(axes.legend(axes.lines, [str(line.get_label()) for line in axes.lines], fontsize="small"))
    axes.grid(alpha=0.3)


def _control_scale(scene: Scene) -> ScalarMappable:
    """That of the whole part, since a slice may cut one actuator only."""
    return scale((scene.whole or scene.grid).fields["control"])


def _draw_control(axes: Axes, scene: Scene, raster: Raster) -> None:
    if (boundary := scene.control_boundary) is None:
        _draw_field(axes, scene, raster, "control", scene.label("control"))
        return
    frame(axes, raster, scene.axis_titles, scene.label("control"))
    values = boundary.fields["control"][boundary.cells]
    if not len(values):
        remark(axes, "not on this plane; see surface.png")
        return
    colours = _control_scale(scene)
    lines = LineCollection(list(boundary.points[boundary.cells]), linewidths=7, capstyle="round", zorder=3)
    lines.set(array=values.mean(axis=1), norm=colours.norm, cmap=colours.cmap)
    axes.add_collection(lines, autolim=False)
    colour_bar(axes, colours)


def _draw_multiplier(axes: Axes, scene: Scene, raster: Raster) -> None:
    """A node that would be too small to see is drawn as a dot, and the largest value has a ring around it."""
    values = np.nan_to_num(scene.grid.fields["multiplier"])
    nodes = np.flatnonzero(values)
    if not len(nodes):
        frame(axes, raster, scene.axis_titles, f"{_COST}\n(multiplier μ)")
        remark(axes, "nothing here")
        return
    peak = values[node := np.abs(values).argmax()]
    place = scene.grid.points[node] if scene.grid.fields["extremes_active"].any() else scene.focus
    frame(axes, raster, scene.axis_titles, f"{_COST}\n(multiplier μ), most at {format_point(place)}")
    largest, typical = abs(peak), np.median(np.abs(values[nodes]))
    # A density beside a measure on a curve or a point needs a logarithmic scale for both to show.
    knee = 10 ** np.floor(np.log10(max(typical, 1e-4 * largest)))
    norm = (
        SymLogNorm(knee, vmin=-largest, vmax=largest) if largest > _PEAKED * typical else Normalize(-largest, largest)
    )
    colours = ScalarMappable(norm, _SIGNED)
    paint(axes, raster, raster.with_nodes(values, nodes), colours)
    specks = raster.specks(values)
    x, y = scene.grid.points[specks].T
    axes.scatter(x, y, s=25 if len(specks) < 50 else 5, c=values[specks], norm=norm, cmap=_SIGNED, lw=0, zorder=3)
    axes.plot(*place, "o", markersize=15, fillstyle="none", color=INK, clip_on=False, zorder=4)
    colour_bar(axes, colours).ax.set_ylim(-largest * (values.min() < 0), largest * (values.max() > 0))
