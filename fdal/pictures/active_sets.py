"""The panel that shows where y and u are at their bounds, and y at its peak or at the ends of its spread."""

import numpy as np
from matplotlib.axes import Axes
from matplotlib.collections import LineCollection
from matplotlib.colors import to_rgba
from matplotlib.patches import Patch

from fdal.pictures.maps import frame, is_narrow, paint, remark
from fdal.pictures.raster import Raster
from fdal.pictures.scene import Scene
from fdal.pictures.style import LOWER, UPPER, as_plain_text

# Later sets are drawn over earlier ones. The state's name goes between the braces.
_SETS = {
    "control at its most": ("control_active", 1, "#f6b44b"),
    "control at its least": ("control_active", -1, "#7fcdbb"),
    "{} at upper limit": ("state_active", 1, UPPER),
    "{} at lower limit": ("state_active", -1, LOWER),
    "{} at its peak": ("extremes_active", 1, "#c51b8a"),
    "{} at its lowest": ("extremes_active", -1, "#1b7837"),
}
_STRIPE = 6  # Pixels.
_FEW = 50  # Nodes. So many get large marks.


def draw_active_sets(axes: Axes, scene: Scene, raster: Raster) -> None:
    """Where a set of y and one of u overlap, their colours alternate in stripes."""
    frame(axes, raster, scene.axis_titles, "where limits are reached")
    image = np.zeros((*raster.shape, 4))
    image[raster.inside] = to_rgba("#f4f4f4")
    stripes = np.indices(raster.shape).sum(axis=0) // _STRIPE % 2 == 0
    taken = np.zeros(raster.shape, dtype=bool)
    keys = []
    for label, (name, sign, colour) in _SETS.items():
        boundary = scene.control_boundary if name == "control_active" else None
        grid = boundary or scene.grid
        member = sign * grid.fields[name] > 0.5
        if not member.any():
            continue
        keys.append(Patch(color=colour, label=label.format(scene.state_name)))
        if boundary:
            ends = grid.points[grid.cells]
            halves = np.stack([ends, np.broadcast_to(ends.mean(axis=1, keepdims=True), ends.shape)], axis=2)
            lines = LineCollection(list(halves[member[grid.cells]]), colors=colour, linewidths=7, capstyle="round")
            axes.add_collection(lines, autolim=False)
            continue
        if name == "extremes_active" and member.sum() < _FEW:  # Rings, since the nodes may be at a bound too.
            x, y = grid.points[member].T
            axes.scatter(x, y, s=75, facecolors="none", edgecolors=colour, lw=1.5, zorder=4)
            continue
        covered = raster.sample(sign * grid.fields[name]) > 0.5
        image[covered & (stripes | ~taken)] = to_rgba(colour)
        taken |= covered
        x, y = grid.points[raster.specks(member.astype(float))].T
        axes.scatter(x, y, s=25 if len(x) < _FEW else 5, color=colour, lw=0, zorder=3)
    paint(axes, raster, image)
    if keys:
        below = 0.5, -0.16 * max(1, raster.shape[1] / raster.shape[0]) - 0.14 * is_narrow(raster)
        legend = axes.legend(
            handles=keys, ncols=2, fontsize="small", frameon=False, loc="upper center", bbox_to_anchor=below
        )
        as_plain_text(legend)
    else:
        remark(axes, "none is reached here")
