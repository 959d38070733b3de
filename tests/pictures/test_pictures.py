"""What `fdal plot` draws. Each rank draws for itself, since the pictures are serial code."""

import numpy as np
import pytest
from matplotlib.backends.backend_agg import FigureCanvasAgg
from matplotlib.collections import LineCollection
from matplotlib.colors import to_rgb
from matplotlib.image import imread
from synthetic_run import cube, step, write_run, write_summary

import fdal
from fdal.pictures import draw, plot
from fdal.pictures.raster import Raster
from fdal.pictures.simplices import cut
from fdal.pictures.style import LOWER, UPPER
from fdal.storage.vtk import FieldMesh

pytestmark = pytest.mark.mpi


def panels(figure):
    return {axes.get_label(): axes for axes in figure.axes}


def shown(axes, x, y):
    """The value of a panel's image at a point."""
    (image,) = axes.images
    left, right, bottom, top = image.get_extent()
    array = image.get_array().filled(np.nan)
    return array[int((y - bottom) / (top - bottom) * len(array)), int((x - left) / (right - left) * array.shape[1])]


def legend(axes):
    return [text.get_text() for text in axes.get_legend().get_texts()]


def test_a_raster_is_exact_for_a_linear_field_and_leaves_out_a_notch():
    points, cells = cube(6)
    cells = cells[(points[cells].mean(axis=1) < 0.5).any(axis=1)]
    raster = Raster(points * [2, 1], cells, 60)
    x, y = raster.centres()
    assert raster.shape == (30, 60)
    np.testing.assert_allclose(raster.sample(points @ [2, 3]), np.where((x > 1) & (y > 0.5), np.nan, x + 3 * y))


@pytest.mark.parametrize("position", [0, 0.4, 2 / 3, 1])
def test_a_cut_covers_its_plane_with_the_values_there(position):
    points, cells = cube(3, 3)
    plane = cut(FieldMesh(points, cells, {"f": points @ [1, 2, 3]}), 1, position)
    raster = Raster(plane.points, plane.cells, 20)
    x, z = raster.centres()
    np.testing.assert_allclose(raster.sample(plane.fields["f"]), x + 2 * position + 3 * z)


def test_the_pictures_of_a_solve(folder):
    result = fdal.solve(fdal.example(1), refine=1, output=folder)
    figures = draw(folder)
    solution, history = panels(figures["solution"]), panels(figures["history"])
    assert shown(solution["state"], 0.5, 0.5) == pytest.approx(1, abs=1e-5)
    assert shown(solution["control"], 0.02, 0.02) == pytest.approx(-100)
    assert shown(solution["adjoint"], 0.5, 0.5) == pytest.approx(-1e-5 * shown(solution["control"], 0.5, 0.5))
    assert np.mean(solution["multiplier"].images[0].get_array()) == pytest.approx(result.multiplier_mass, rel=0.01)
    assert shown(solution["active sets"], 0.5, 0.5)[:3] == pytest.approx(to_rgb(UPPER))
    assert legend(solution["active sets"]) == ["control at its most", "control at its least", "state at upper limit"]
    assert [np.nanmax(line.get_ydata()) for line in solution["profile"].lines] == pytest.approx([1, 1], abs=1e-5)
    for key, axes in history.items():
        assert [y for line in axes.lines for y in line.get_ydata()] == [record[key] for record in result.history]
        assert len(axes.lines) == 2


def test_a_dirac_on_a_node_smaller_than_a_pixel_is_seen(tmp_path):
    points, cells = cube(600)
    multiplier = np.zeros(len(points))
    multiplier[[100_000, 300_000]] = 3e5, -2e5
    write_run(tmp_path, points, cells, multiplier=multiplier)
    figure = draw(tmp_path)["solution"]
    canvas = FigureCanvasAgg(figure)
    canvas.draw()
    pixels = np.asarray(canvas.buffer_rgba())[::-1].astype(int)
    for name in ("multiplier", "active sets"):
        for node in np.flatnonzero(multiplier):
            column, row = panels(figure)[name].transData.transform(points[node]).astype(int)
            patch = pixels[row - 5 : row + 6, column - 5 : column + 6]
            redness = np.sign(multiplier[node]) * (patch[..., 0] - patch[..., 2])
            assert (redness > 50).sum() > 25


def test_slices_pass_through_the_largest_multiplier_at_the_hot_spot(tmp_path):
    points, cells = cube(4, 3)
    peak = np.array([0.25, 0.5, 0.75])
    state = -np.abs(points - peak).sum(axis=1)
    write_run(tmp_path, points, cells, state=state, multiplier=-7.0 * (state == 0))
    figures = draw(tmp_path)
    for axis in range(3):
        view, place = panels(figures[f"slice-x{axis + 1}"]), np.delete(peak, axis)
        assert shown(view["state"], *place) == pytest.approx(0, abs=0.01)
        assert shown(view["multiplier"], *place) == -7
        assert shown(view["active sets"], *place)[:3] == pytest.approx(to_rgb(LOWER))


def test_a_control_on_a_region_and_a_distant_bound(tmp_path):
    points, cells = cube(8)
    x, y = points.T
    activity = np.where(x > 0.5, np.nan, y > 0.5)
    write_run(tmp_path, points, cells, state=x, control=2, control_active=activity, upper_bound=500)
    view = panels(draw(tmp_path)["solution"])
    assert shown(view["control"], 0.4, 0.5) == pytest.approx(2)
    assert np.isnan(shown(view["control"], 0.6, 0.5))
    assert legend(view["active sets"]) == ["control at its most"]
    assert legend(view["profile"]) == ["state", "upper limit (out of view, at 500)"]
    assert view["multiplier"].texts[0].get_text() == "nothing here"


def test_only_nodes_at_or_past_a_bound_are_marked(tmp_path):
    """Under a barrier the multiplier is nowhere 0."""
    points, cells = cube(10)
    x = points[:, 0]
    write_run(tmp_path, points, cells, state=np.minimum(x, 0.8), multiplier=1, lower_bound=0.25, upper_bound=0.8)
    view = panels(draw(tmp_path)["solution"])
    colours = [shown(view["active sets"], place, 0.5)[:3] for place in (0.1, 0.5, 0.9)]
    np.testing.assert_allclose(colours, [to_rgb(LOWER), to_rgb("#f4f4f4"), to_rgb(UPPER)])
    assert [shown(view["multiplier"], place, 0.5) for place in (0.5, 0.9)] == pytest.approx([0, 1])


def test_a_boundary_control_is_a_coloured_line(tmp_path):
    points, cells = cube(4)
    x, y = points.T
    write_run(tmp_path, points, cells, control=x + y, control_active=np.where((x == 0) | (y == 1), 0, np.nan))
    axes = panels(draw(tmp_path)["solution"])["control"]
    (lines,) = (artist for artist in axes.collections if isinstance(artist, LineCollection))
    middles = np.mean(lines.get_segments(), axis=1)
    assert len(middles) == 8 and ((middles[:, 0] == 0) | (middles[:, 1] == 1)).all()
    np.testing.assert_allclose(lines.get_array(), middles.sum(axis=1))


def test_a_boundary_control_in_3d_is_seen_from_outside(tmp_path):
    points, cells = cube(4, 3)
    x, _, z = points.T
    write_run(
        tmp_path, points, cells, control=points @ [1, 2, 3], control_active=np.where((x == 0) | (z == 1), 0, np.nan)
    )
    views = panels(draw(tmp_path)["boundary-control"])
    assert list(views) == ["−x₁", "+x₃"]
    assert shown(views["+x₃"], 0.3, 0.6) == pytest.approx(4.5, abs=0.01)


def test_a_failed_run_without_fields_gets_its_history_only(tmp_path):
    history = [step(), step(residual=0.0), step(residual=None, mass=None, successful=False)]
    write_summary(tmp_path, status="newton_failed", objective=None, history=history, problem="$1 ^ $")
    (tmp_path / "pictures").mkdir()
    draw(tmp_path)["history"].savefig(tmp_path / "pictures/solution.png")  # From an earlier run.
    assert plot(tmp_path) == list((tmp_path / "pictures").iterdir()) == [tmp_path / "pictures/history.png"]
    figure = draw(tmp_path)["history"]
    assert "NOT CONVERGED (newton_failed)" in figure.get_suptitle()
    assert [text.get_text() for text in panels(figure)["residual"].texts] == ["0"]
    write_summary(tmp_path, history=[])
    assert panels(draw(tmp_path)["history"])["mass"].texts[0].get_text() == "no outer step was completed"


@pytest.mark.parametrize(
    ("name", "damage", "message"),
    [
        ("summary.json", None, "has no summary.json"),
        ("summary.json", lambda old: old[:30], "is not JSON"),
        ("summary.json", lambda old: b"[]", "'format_version' is missing"),
        ("summary.json", lambda old: old.replace(b'"rho"', b'"x"'), "'rho' is missing"),
        ("summary.json", lambda old: old.replace(b"25", b"26"), "is of a run on 26"),
        ("fields.pvd", lambda old: b"", "fields.pvd is damaged"),
        ("fields/fields_0.vtu", None, "cannot read .*fields_0.vtu"),
        ("fields/fields_0.vtu", lambda old: old[:99], "holds no data"),
        ("fields/fields_0.vtu", lambda old: old[:-99], "is cut short"),
        ("fields/fields_0.vtu", lambda old: old.replace(b"adjoint", b"another"), "has no adjoint"),
    ],
)
def test_a_damaged_folder(tmp_path, name, damage, message):
    write_run(tmp_path, *cube(4))
    path = tmp_path / name
    path.write_bytes(damage(path.read_bytes())) if damage else path.unlink()
    with pytest.raises(fdal.InputError, match=message):
        plot(tmp_path)


def test_the_command_speaks_once_and_needs_no_firedrake(shell):
    write_run(shell.folder / "run", *cube(4), state=np.linspace(0, 1, 25))
    (shell.folder / "firedrake.py").write_text("raise ImportError")
    drawn = shell.fdal("plot", "run", ranks=2)
    assert (drawn.returncode, drawn.stdout) == (0, "run/pictures/solution.png\nrun/pictures/history.png\n")
    assert len(np.unique(imread(shell.folder / "run/pictures/solution.png")[..., 1])) > 100
    refused = shell.fdal("plot", "nowhere", ranks=2)
    assert (refused.returncode, refused.stderr.count("nowhere is not a folder")) == (2, 1)
