"""The figure of a solid from outside: the state on its surface, and the control where it acts."""

from typing import NamedTuple

import numpy as np
from matplotlib.axes import Axes
from matplotlib.cm import ScalarMappable
from matplotlib.figure import Figure

from fdal.pictures.maps import remark, scale
from fdal.pictures.marks import add_key, draw_mark
from fdal.pictures.raster import Raster
from fdal.pictures.scene import Scene
from fdal.pictures.simplices import boundary_facets, cells_within, unit_normals, without_flaps
from fdal.pictures.style import AXES, INK, new_figure
from fdal.pictures.viewpoints import View, Viewpoints
from fdal.storage.vtk import Array, FieldMesh

_VIEWS = 3
_PIXELS = 480
_LIGHT = np.array([-0.35, 0.6, 0.72])  # To the right, up, and towards the viewer.
_SHADE = 0.3  # The most by which a face is darker than its colour in the bar.
_BARE = 0.88  # The grey of a face without a value.
_VEIL = 0.25  # How much of that grey lies over a control that is seen through the part.
_CREASE = 0.75  # Two neighbouring pixels have a line between them if the cosine between their faces is less.
_STEP = 2  # So they have if one is this many pixels off the other's plane.
_LINE = 0.45  # The brightness of such a line, as a share.
_MOSTLY_HIDDEN = 0.3  # A boundary control is drawn through the part if the views from outside earn less than this.
_SIDES = ((0, "−x₁", "+x₁"), (1, "−x₂", "+x₂"), (2, "below", "above"))
_ASIDE = 0.4  # The least cosine with an axis for which the name of a view has that side.


class _Layer(NamedTuple):
    """Triangles as one view has them. `brightness` holds the shading and the lines."""

    raster: Raster
    brightness: Array


def surface_figure(scene: Scene, title: str) -> Figure:
    """Panels "state 1" to "state 3" over "control 1" to "control 3". Each row has the views that suit it."""
    grid = scene.grid
    outer = boundary_facets(grid, np.ones(len(grid.points), dtype=bool))
    acting, is_inside = _control_surface(scene, outer)
    nodes, numbers = np.unique(np.vstack([outer, acting]), return_inverse=True)
    outer, acting = np.split(numbers.reshape(-1, 3), [len(outer)])
    middle = grid.points[nodes].mean(axis=0)  # Map coordinates would leave few digits for depths.
    points, marked = grid.points[nodes] - middle, [mark.point - middle for mark in scene.marks]
    viewpoints = Viewpoints(points, outer)
    whole = viewpoints.of_surface(outer)
    of_control = viewpoints.of_surface(acting, is_inside) if len(acting) else whole
    through = is_inside or (len(acting) > 0 and of_control.max(axis=0).sum() < _MOSTLY_HIDDEN)
    if through and not is_inside:
        of_control = viewpoints.of_surface(acting, hidden_too=True)
    bounded = [~np.isnan(grid.fields[name][nodes]) for name in ("lower_bound", "upper_bound") if name in grid.fields]
    limited = [outer[each[outer].all(axis=1)] for each in bounded if not each.all()]
    of_state = [whole, *map(viewpoints.of_point, marked), *map(viewpoints.of_surface, filter(len, limited))]

    figure = new_figure(13, 8.6, title)
    panels = figure.subplot_mosaic([[f"{row} {n + 1}" for n in range(_VIEWS)] for row in ("state", "control")])
    layers: dict[View, _Layer] = {}
    normals = unit_normals(points, outer)
    for name, earnings in (("state", of_state), ("control", [of_control])):
        row = [panels[f"{name} {number + 1}"] for number in range(_VIEWS)]
        values, colours = grid.fields[name][nodes], scale(grid.fields[name])
        for axes, view in zip(row, viewpoints.best(earnings, _VIEWS), strict=True):
            part = layers[view] = layers.get(view) or _layer(view, points, outer[normals @ view.direction > 0])
            image, is_veiled = _painted(part, values if name == "state" else np.nan * values, colours), False
            if name == "control" and len(acting):
                own = part if np.array_equal(acting, outer) else _layer(view, points, acting)
                is_veiled = _overlay(image, part, own, _painted(own, values, colours), through)
            _show(axes, view, part.raster, image, _name_of(view) + ", seen through the part" * is_veiled)
            for mark, point in zip(scene.marks, marked, strict=True) if name == "state" else ():
                draw_mark(axes, mark, view.project(point)[:2], view.hides(points, outer, point))
        if np.isnan(grid.fields[name]).all():
            remark(row[_VIEWS // 2], "no values here")
        else:
            figure.colorbar(colours, ax=row, shrink=0.85).set_label(scene.label(name), parse_math=False, size="large")
    add_key(figure, scene.marks, "an empty mark is inside the part or behind it")
    return figure


def _control_surface(scene: Scene, outer: Array) -> tuple[Array, bool]:
    """The triangles that show the control, and whether they enclose bodies within the part."""
    grid, controlled = scene.grid, ~np.isnan(scene.grid.fields["control"])
    if scene.control_boundary:
        return scene.control_boundary.cells, False
    if controlled.all():
        return outer, False
    bodies = boundary_facets(FieldMesh(grid.points, cells_within(grid, controlled), {}), controlled)
    faces = without_flaps(grid.points, outer[controlled[outer].all(axis=1)])  # Actuators may be of both kinds.
    return np.vstack([bodies, faces]), len(bodies) > 0


def _layer(view: View, points: Array, triangles: Array) -> _Layer:
    raster = view.raster(points, triangles, _PIXELS)
    normals = view.project(unit_normals(points, triangles))[raster.triangles]
    normals *= np.sign(normals[..., 2:]) * raster.inside[..., None]
    places = np.dstack([*raster.centres(), np.where(raster.inside, raster.depth, 0)])
    lines = np.zeros(raster.shape, dtype=bool)
    for one, other in ((np.s_[1:], np.s_[:-1]), (np.s_[:, 1:], np.s_[:, :-1])):
        apart = np.abs(((places[one] - places[other]) * normals[one]).sum(axis=2)) > _STEP * raster.pitch
        edge = apart | ((normals[one] * normals[other]).sum(axis=2) < _CREASE)
        lines[one] |= edge
        lines[other] |= edge & ~raster.inside[one]
    return _Layer(raster, (1 - _SHADE * (1 - np.maximum(normals @ _LIGHT, 0))) * np.where(lines, _LINE, 1))


def _painted(layer: _Layer, values: Array, colours: ScalarMappable) -> Array:
    sampled = layer.raster.sample(values)
    image = colours.to_rgba(np.nan_to_num(sampled))
    image[np.isnan(sampled), :3] = _BARE
    image[..., :3] *= layer.brightness[..., None]
    image[..., 3] = layer.raster.inside
    return image


def _overlay(image: Array, part: _Layer, own: _Layer, painted: Array, through: bool) -> bool:
    """Put the control on the image of the part. Returns whether some of it is seen through the part."""
    behind = own.raster.inside & (own.raster.depth < part.raster.depth - part.raster.pitch / 100)
    in_front = own.raster.inside & ~behind
    image[in_front] = painted[in_front]
    if through:
        image[behind] = _VEIL * image[behind] + (1 - _VEIL) * painted[behind]
    return bool(through and behind.any())


def _name_of(view: View) -> str:
    cosines = view.direction
    return "from " + ", ".join(names[int(cosines[axis] > 0)] for axis, *names in _SIDES if abs(cosines[axis]) > _ASIDE)


def _show(axes: Axes, view: View, raster: Raster, image: Array, title: str) -> None:
    """In a square, with the directions of the axes in its corner."""
    axes.imshow(image, origin="lower", extent=raster.extent)
    left, right, bottom, top = raster.extent
    x, y, half = (left + right) / 2, (bottom + top) / 2, 0.52 * max(right - left, top - bottom)
    axes.set(xlim=(x - half, x + half), ylim=(y - 1.1 * half, y + half))
    axes.set_title(title, fontsize="medium")
    axes.set_axis_off()
    origin = np.array([0.1, 0.08])
    for name, (*arrow, _) in zip(AXES, view.project(np.eye(3)), strict=True):
        arrow, length = np.array(arrow), np.hypot(*arrow)
        axes.plot(*np.transpose([origin, origin + 0.07 * arrow]), color=INK, lw=0.8, transform=axes.transAxes)
        end = origin + (0.07 + 0.025 / length) * arrow
        axes.text(end[0], end[1], name, transform=axes.transAxes, ha="center", va="center", fontsize="small")
