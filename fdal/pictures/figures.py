"""Which pictures a run gets, and where they go."""

import os
import sys
from dataclasses import replace
from pathlib import Path
from typing import Any

from matplotlib.figure import Figure

from fdal.pictures.adaptation import adaptation_figure
from fdal.pictures.boundary import boundary_figure
from fdal.pictures.history import history_figure
from fdal.pictures.scene import Scene
from fdal.pictures.solution import solution_figure
from fdal.pictures.style import AXES, save
from fdal.results import EXTREME_COSTS
from fdal.results.case_views import case_view
from fdal.results.final_report import setting_state, settings_add_up
from fdal.runtime.errors import InputError
from fdal.runtime.text import format_coordinate
from fdal.storage.folder import FIELDS, PICTURE_FOLDER, PICTURES, picture_path
from fdal.storage.ownership import make_way, remove_ours
from fdal.storage.stored_summary import read_summary
from fdal.storage.vtk import read_grid

_MOST_SETTINGS = 5
_SLICES = ("slice-x1", "slice-x2", "slice-x3")


def plot(folder: str | os.PathLike[str], case: str | None = None) -> list[Path]:
    """Write the pictures of a run to the subfolder "pictures", in place of any earlier ones. Call it on one rank.

    Args:
        folder: The run's output folder.
        case: The name of the load case to draw, in place of the summary's `shown_case`.

    Returns:
        The paths of the files.

    Raises:
        InputError: If the folder is missing, damaged or not writable, or has no such load case.
    """
    figures = draw(folder, case)
    paths = {name: picture_path(Path(folder), name) for name in PICTURES}
    try:
        make_way(paths[name] for name in figures)
        remove_ours(paths.values(), Path(folder, PICTURE_FOLDER))
        Path(folder, PICTURE_FOLDER).mkdir(exist_ok=True)
    except OSError as error:
        raise InputError(f"cannot write to {Path(folder, PICTURE_FOLDER)}: {error.strerror}") from error
    return [save(figure, paths[name]) for name, figure in figures.items()]


def draw(folder: str | os.PathLike[str], case: str | None = None) -> dict[str, Figure]:
    """The Matplotlib figures that `plot` writes, to change or to save in another format. Call it on one rank.

    Args:
        folder: The run's output folder.
        case: The name of the load case to draw, in place of the summary's `shown_case`.

    Returns:
        The figures by the names of their files. A run without fields has only its history.

    Raises:
        InputError: If the folder is missing or damaged, or has no such load case.
    """
    folder = Path(folder)
    summary = read_summary(folder)
    title = of_run = _title(summary)
    figures, scene = {}, None
    grid = read_grid(folder, summary) if (folder / FIELDS).exists() else None
    if (case := summary.get("shown_case") if case is None else case) is not None:
        fields, summary = case_view(grid.fields if grid else {}, summary, case, "case")
        grid, title = grid and replace(grid, fields=fields), f"{title}; load case {case!r}"
    if grid and grid.points.shape[1] == grid.cells.shape[1]:
        print("fdal: note: a surface in space is not drawn; open fields.pvd in ParaView", file=sys.stderr)
    elif grid:
        tolerance = summary.get("optimality", {}).get("limits", {}).get("violation") or 0
        labels = summary.get("labels") or {}
        if summary.get("actuators"):
            labels = labels | {"control": _actuators_label(summary)}
        scene = Scene.of(grid, labels, tolerance)
        if len(scene.focus) == 2:
            figures["solution"] = solution_figure(scene, title + _totals(summary))
        else:
            for axis, name in enumerate(_SLICES):
                where = f"slice {AXES[axis]} = {format_coordinate(scene.focus[axis])}"
                figures[name] = solution_figure(scene.slice(axis), f"{title}; {where}{_totals(summary)}")
            if scene.control_boundary:
                figures["boundary-control"] = boundary_figure(scene.control_boundary, scene, title)
    if summary.get("adaptation"):
        figures["adaptation"] = adaptation_figure(scene, summary, of_run)
    return figures | {"history": history_figure(summary["history"], of_run)}


def _actuators_label(summary: dict[str, Any]) -> str:
    """The field has not the settings' unit. It is a density, or y itself where an actuator sets that."""
    walls = setting_state(summary)
    if len(walls) == len(summary["actuators"]):
        return f"{summary['labels'].get('state', 'y')} as the actuators set it"
    return "setting × profile" + f"\n(y itself for {', '.join(walls[:_MOST_SETTINGS])})" * bool(walls)


def _title(summary: dict[str, Any]) -> str:
    status = summary["status"] if summary["status"] == "converged" else f"NOT CONVERGED ({summary['status']})"
    objective = "" if summary["objective"] is None else f", J = {summary['objective']:.6g}"
    return f"{summary['problem']}: {status}, {summary['nodes']:,} nodes{objective}"


def _totals(summary: dict[str, Any]) -> str:
    """A second line for a title, if the summary has these figures."""
    total, low, high = (summary.get(key) for key in ("control_total", "state_min", "state_max"))
    if not all(isinstance(value, int | float) for value in (total, low, high)):
        return ""
    settings = [f"{name} {value:.4g}" for name, value in summary["actuators"].items()]
    listed = f" ({', '.join(settings)})" if 0 < len(settings) <= _MOST_SETTINGS else ""
    control = f"total {total:.5g}" if settings_add_up(summary) else "settings"
    state = f"{summary['labels'].get('state', 'y')} from {low:.5g} to {high:.5g}"
    costs = {cost: summary[cost]["value"] for cost in EXTREME_COSTS if summary.get(cost)}
    extremes = "".join(f"; {cost} {value:.5g}" for cost, value in costs.items() if value is not None)
    return f"\ncontrol {control}{listed}; {state}{extremes}"
