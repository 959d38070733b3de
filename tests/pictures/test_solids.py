"""The surface and the slices of a 3D part, and the labels of a control."""

import json
from dataclasses import replace

import numpy as np
import pytest
from matplotlib.text import Text
from synthetic_run import cube, write_run

import fdal
from fdal import cli
from fdal.pictures import draw
from fdal.pictures.marks import marks_of
from fdal.pictures.planes import default_planes
from fdal.pictures.raster import Raster
from fdal.pictures.scene import Scene
from fdal.pictures.simplices import area_normals, boundary_facets
from fdal.pictures.viewpoints import View, Viewpoints
from fdal.storage.vtk import FieldMesh


def surface_of(points, cells):
    return boundary_facets(FieldMesh(points, cells, {}), np.ones(len(points), dtype=bool))


def within(points, low, high):
    return ((points > np.subtract(low, 1e-9)) & (points < np.add(high, 1e-9))).all(axis=-1)


def test_the_surface_of_a_hollow_cube_encloses_its_volume():
    points, cells = cube(3, 3)
    triangles = surface_of(points, cells[~within(points[cells].mean(axis=1), 1 / 3, 2 / 3)])
    assert len(triangles) == 6 * 18 + 6 * 2
    assert (area_normals(points, triangles) * points[triangles[:, 0]]).sum() / 6 == pytest.approx(26 / 27)


@pytest.mark.parametrize("order", [1, -1])
def test_triangles_that_cross_hide_each_other_pixel_by_pixel(order):
    points = np.tile([[0.0, 0], [1, 0], [0, 1]], (2, 1))
    depths = np.array([0, 1, 0, 0.4, 0.4, 0.4])
    raster = Raster(points, np.array([[0, 1, 2], [3, 4, 5]])[::order], 20, depths)
    x, _ = raster.centres()
    np.testing.assert_allclose(raster.sample(depths)[raster.inside], np.maximum(x, 0.4)[raster.inside])


def test_a_point_inside_or_behind_is_hidden():
    points, cells = cube(2, 3)
    view, triangles = View([1, 0.2, 0.3]), surface_of(points, cells)
    places = [(1, 0.5, 0.5), (1, 1, 1), (0.9, 0.5, 0.5), (0, 0.5, 0.5)]
    assert [view.hides(points, triangles, np.array(place)) for place in places] == [False, False, True, True]


def test_the_first_view_looks_into_a_pocket_from_below():
    points, cells = cube(6, 3)
    triangles = surface_of(points, cells[~within(points[cells].mean(axis=1), [1 / 6, 1 / 6, 0], [5 / 6, 5 / 6, 0.5])])
    roof = triangles[within(points[triangles], [0.1, 0.1, 0.5], [0.9, 0.9, 0.5]).all(axis=1)]
    viewpoints = Viewpoints(points, triangles)
    assert viewpoints.best([viewpoints.of_surface(roof)], 1)[0].direction[2] < -0.9


def test_default_slices_cut_both_heaters_the_target_and_the_hot_spot():
    points, cells = cube(10, 3)
    boxes = {
        1: ([0.1, 0.1, 0.1], [0.3, 0.3, 0.3]),
        2: ([0.7, 0.7, 0.1], [0.9, 0.9, 0.3]),
        3: ([0.4, 0.8, 0.7], [0.6, 1, 0.9]),
    }
    regions = {tag: np.flatnonzero(within(points[cells], *box).all(axis=1)) for tag, box in boxes.items()}
    heated, hot = within(points, *boxes[1]) | within(points, *boxes[2]), np.array([0, 0.5, 1])
    fields = {"state": -np.linalg.norm(points - hot, axis=1), "control": 1.0 * heated, "multiplier": 0.0 * heated}
    scene = Scene.of(FieldMesh(points, cells, fields | {"control_active": np.where(heated, 0, np.nan)}, regions), {}, 0)
    scene = replace(scene, marks=marks_of(scene.grid, {}))
    planes = default_planes(scene, {"target_place": {"kind": "region", "tags": [3]}})
    assert (planes == hot).any()
    assert all(((low < planes) & (planes < high)).any() for low, high in boxes.values())


def test_a_heater_inside_a_part_with_a_chosen_plane(tmp_path):
    points, cells = cube(4, 3)
    heated = within(points, 0.25, 0.75)
    activity = np.where(heated, 0, np.nan)
    write_run(tmp_path, points, cells, state=points @ [1, 2, 3], control=8 * heated, control_active=activity)
    summary = json.loads((tmp_path / "summary.json").read_text()) | {
        "labels": {"state": "$T$ (°C)", "control": "power (W)", "length": "mm"},
        "actuators": {"heater": 1},
        "control_field": {"holds": "density", "per": "volume"},
    }
    (tmp_path / "summary.json").write_text(json.dumps(summary))
    figures = draw(tmp_path, planes={"x2": 0.1})
    assert list(figures) == ["surface", "slice-x1", "slice-x2", "slice-x3", "history"]
    assert figures["slice-x2"].get_suptitle().endswith("slice x₂ = 0.1")
    cut = figures["slice-x2"].axes[0].images[0].get_array()
    assert (cut.min(), cut.max()) == pytest.approx((0.2, 4.2), abs=0.01)

    surface = figures["surface"]
    panels, texts = {axes.get_label(): axes for axes in surface.axes}, surface.findobj(Text)
    assert {"hot spot, 6 °C at (1, 1, 1)", "power per volume (W/mm³)"} <= {text.get_text() for text in texts}
    assert not any(
        "$" in text.get_text() and text.get_parse_math() for one in figures.values() for text in one.findobj(Text)
    )
    assert panels["control 1"].get_title().endswith("seen through the part")
    image = panels["control 1"].images[0].get_array()
    colourful = np.ptp(image[..., :3], axis=2) > 0.1
    assert colourful.sum() / image[..., 3].sum() == pytest.approx(1 / 4, abs=0.02)
    (mark,) = (line for line in panels["state 1"].lines if line.get_marker() == "^")
    assert mark.get_markerfacecolor() != "none"


@pytest.mark.parametrize(
    ("dimension", "planes", "message"),
    [
        (3, ["x2=1.5"], "x2 = 1.5 misses the part, which reaches from x2 = 0 to 1"),
        (3, ["x1=0.5"], "x1 = 0.5 misses the part, or only touches an edge"),
        (3, ["z=0.5"], "there is no axis 'z'"),
        (3, ["x2"], "'x2' is not an axis and a number"),
        (3, ["x2=nan"], "x2 must be a finite number"),
        (3, ["x2=0", "x2=1"], "x2 is given twice"),
        (2, ["x2=0.5"], "only a 3D run with fields has slices"),
    ],
)
def test_a_bad_plane(tmp_path, capsys, dimension, planes, message):
    points, cells = cube(3, dimension)
    write_run(tmp_path, points, cells[np.abs(points[cells, 0].mean(axis=1) - 0.5) > 1 / 6])
    assert cli.main(["plot", str(tmp_path), *(f"--plane={plane}" for plane in planes)]) == 2
    assert f"--plane: {message}" in capsys.readouterr().err and not (tmp_path / "pictures").exists()


def test_planes_are_a_dictionary(tmp_path):
    write_run(tmp_path, *cube(1, 3))
    with pytest.raises(fdal.InputError, match="planes: must be a dictionary"):
        draw(tmp_path, planes="x2=0.5")
