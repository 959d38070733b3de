"""The figure of an adaptive run: its mesh, and the estimate of J's error against the nodes."""

from typing import Any

import numpy as np
from matplotlib.axes import Axes
from matplotlib.collections import LineCollection
from matplotlib.figure import Figure

from fdal.pictures.maps import frame, remark
from fdal.pictures.raster import Raster
from fdal.pictures.scene import Scene
from fdal.pictures.style import AXES, INK, LOWER, UPPER, new_figure
from fdal.results.mesh_convergence import relative_error
from fdal.runtime.text import format_coordinate
from fdal.storage.vtk import Array

_MOST_EDGES = 300000  # Of more, the shortest are left out: they would be far below a pixel.
_THICKEST, _THINNEST = 0.5, 0.12  # Lines, in points.
_SPARSE = 3000  # Edges. With more, the lines get thinner.


def adaptation_figure(scene: Scene | None, summary: dict[str, Any], title: str) -> Figure:
    """A panel "estimate", beside a panel "mesh" if there are fields. A solid is cut across its middle extent."""
    figure = new_figure(13 if scene else 6.5, 6.5, title)
    panels = figure.subplot_mosaic([["mesh", "mesh", "mesh", "estimate", "estimate"] if scene else ["estimate"]])
    _draw_estimates(panels["estimate"], summary, len(scene.focus) if scene else None)
    if scene and len(scene.focus) == 3:
        axis = int(np.argsort(np.ptp(scene.grid.points, axis=0), kind="stable")[1])
        _draw_mesh(
            panels["mesh"],
            scene.slice(axis, scene.focus[axis]),
            f"mesh, cut at {AXES[axis]} = {format_coordinate(scene.focus[axis])}",
        )
    elif scene:
        _draw_mesh(panels["mesh"], scene, "mesh")
    return figure


def _draw_mesh(axes: Axes, scene: Scene, title: str) -> None:
    frame(axes, Raster(scene.grid.points, scene.grid.cells), scene.axis_titles, title)
    lines = _edges(scene.grid.points, scene.grid.cells)
    width = np.clip(_THICKEST * np.sqrt(_SPARSE / max(len(lines), 1)), _THINNEST, _THICKEST)
    axes.add_collection(LineCollection(list(lines), colors=INK, linewidths=width), autolim=False)


def _edges(points: Array, triangles: Array) -> Array:
    ends = np.sort(triangles[:, [[0, 1], [1, 2], [2, 0]]].reshape(-1, 2))
    _, first = np.unique(ends.astype(np.int64) @ [len(points), 1], return_index=True)
    lines = points[ends[first]]
    return lines[np.argsort(np.linalg.norm(lines[:, 1] - lines[:, 0], axis=1))[-_MOST_EDGES:]]


def _draw_estimates(axes: Axes, summary: dict[str, Any], dimension: int | None) -> None:
    reference = summary["levels"][-1].get("reference_cost")  # If J is near 0.
    measure = f"a typical cost, {reference:.3g}, since J is near 0" if reference else "J"
    axes.set(title="estimated error of J", xlabel="nodes", ylabel=f"share of {measure}")
    known = [level for level in summary["levels"] if level.get("error_estimate") and level["objective"]]
    if not known:
        remark(axes, "no mesh has an estimate above 0")
        return
    shares = [level["error_estimate"] / reference if reference else relative_error(level) for level in known]
    nodes, errors = np.array([level["nodes"] for level in known]), np.array(shares)
    axes.loglog(nodes, errors, "o-", color=LOWER, label="estimate")
    if dimension and len(known) > 1:
        axes.plot(nodes, errors[-1] * (nodes[-1] / nodes) ** (2 / dimension), ":", color="grey", label="second order")
    if accuracy := summary["adaptation"]["accuracy"]:
        verdict = "reached" if summary["adaptation"]["reached"] or reference else "NOT reached"
        axes.axhline(accuracy, color=UPPER, linestyle="--", label=f"accuracy {accuracy:g}: {verdict}")
    axes.grid(alpha=0.3)
    axes.legend(fontsize="small")
