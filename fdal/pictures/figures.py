"""Which pictures a run gets, and where they go."""

import os
import sys
from collections.abc import Mapping
from dataclasses import replace
from pathlib import Path

import numpy as np
from matplotlib.figure import Figure

from fdal.pictures.adaptation import adaptation_figure
from fdal.pictures.boundary import boundary_figure
from fdal.pictures.history import history_figure
from fdal.pictures.marks import marks_of
from fdal.pictures.planes import NAMES, checked_planes, default_planes
from fdal.pictures.scene import Scene
from fdal.pictures.solution import solution_figure
from fdal.pictures.style import AXES, save
from fdal.pictures.surface import surface_figure
from fdal.pictures.titles import answer_line, run_title
from fdal.results.case_views import case_view
from fdal.results.quantities import Summary, control_field
from fdal.runtime.errors import InputError
from fdal.runtime.text import format_coordinate
from fdal.storage.folder import FIELDS, PICTURE_FOLDER, PICTURES, picture_path
from fdal.storage.ownership import make_way, remove_ours
from fdal.storage.stored_summary import read_summary
from fdal.storage.vtk import read_grid

_SURFACE = "surface"


def plot(
    folder: str | os.PathLike[str], case: str | None = None, planes: Mapping[str, float] | None = None
) -> list[Path]:
    """Write the pictures of a run to the subfolder "pictures", in place of any earlier ones. Call it on one rank.

    Args:
        folder: The run's output folder.
        case: The name of the load case to draw, in place of the summary's `shown_case`.
        planes: For a 3D part, where any of the three slices lie, as in `{"x2": 0.03}`. fdal places the others.

    Returns:
        The paths of the files.

    Raises:
        InputError: If the folder is missing, damaged or not writable, or has no such load case or plane.
    """
    figures = draw(folder, case, planes)
    paths = {name: picture_path(Path(folder), name) for name in (*PICTURES, _SURFACE)}
    try:
        make_way(paths[name] for name in figures)
        remove_ours(paths.values(), Path(folder, PICTURE_FOLDER))
        Path(folder, PICTURE_FOLDER).mkdir(exist_ok=True)
    except OSError as error:
        raise InputError(f"cannot write to {Path(folder, PICTURE_FOLDER)}: {error.strerror}") from error
    return [save(figure, paths[name]) for name, figure in figures.items()]


def draw(
    folder: str | os.PathLike[str], case: str | None = None, planes: Mapping[str, float] | None = None
) -> dict[str, Figure]:
    """The Matplotlib figures that `plot` writes, to change or to save in another format. Call it on one rank.

    Args:
        folder: The run's output folder.
        case: The name of the load case to draw, in place of the summary's `shown_case`.
        planes: For a 3D part, where any of the three slices lie, as in `{"x2": 0.03}`. fdal places the others.

    Returns:
        The figures by the names of their files. A run without fields has only its history.

    Raises:
        InputError: If the folder is missing or damaged, or has no such load case or plane.
    """
    folder = Path(folder)
    summary = read_summary(folder)
    title = of_run = run_title(summary)
    figures, scene = {}, None
    grid = read_grid(folder, summary) if (folder / FIELDS).exists() else None
    if (case := summary.get("shown_case") if case is None else case) is not None:
        fields, summary = case_view(grid.fields if grid else {}, summary, case, "case")
        grid, title = grid and replace(grid, fields=fields), f"{title}; load case {case!r}"
    is_surface = grid is not None and grid.points.shape[1] == grid.cells.shape[1]
    chosen = checked_planes({} if planes is None else planes, grid.points if grid and not is_surface else None)
    if is_surface:
        print("fdal: note: a surface in space is not drawn; open fields.pvd in ParaView", file=sys.stderr)
    elif grid:
        tolerance = summary.get("optimality", {}).get("limits", {}).get("violation") or 0
        scene = Scene.of(grid, (summary.get("labels") or {}) | {"control": control_field(summary).label}, tolerance)
        scene = replace(scene, marks=marks_of(scene.grid, summary))
        if len(scene.focus) == 2:
            figures["solution"] = solution_figure(scene, title + answer_line(summary))
        else:
            figures |= _of_a_solid(scene, summary, chosen, title)
    if summary.get("adaptation"):
        figures["adaptation"] = adaptation_figure(scene, summary, of_run)
    return figures | {"history": history_figure(summary["history"], of_run)}


def _of_a_solid(scene: Scene, summary: Summary, chosen: dict[int, float], title: str) -> dict[str, Figure]:
    positions = dict(enumerate(default_planes(scene, summary))) | chosen if len(chosen) < len(NAMES) else chosen
    slices = {}
    for axis, name in enumerate(NAMES):
        plane, position = scene.slice(axis, positions[axis]), format_coordinate(positions[axis])
        if not _has_area(plane) and axis in chosen:
            raise InputError.about("planes", f"{name} = {position} misses the part, or only touches an edge of it")
        if not _has_area(plane):  # The hot spot may be on a tip.
            corners = scene.grid.points[scene.grid.cells[len(scene.grid.cells) // 2], axis]
            plane, position = scene.slice(axis, corners.mean()), format_coordinate(corners.mean())
        slices[f"slice-{name}"] = solution_figure(
            plane, f"{title}; slice {AXES[axis]} = {position}{answer_line(summary)}"
        )
    figures = {_SURFACE: surface_figure(scene, title + answer_line(summary)), **slices}
    if scene.control_boundary:
        figures["boundary-control"] = boundary_figure(scene.control_boundary, scene, title)
    return figures


def _has_area(plane: Scene) -> bool:
    corners = plane.grid.points[plane.grid.cells]
    return bool(np.linalg.det(corners[:, 1:] - corners[:, :1]).any())
