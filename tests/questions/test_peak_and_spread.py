"""y falls from (2a + u)/3 on the left to (a + 2u)/3 on the right, and the heater costs u²/4."""

import numpy as np
import pytest
from conftest import CHECKOUT
from pytest import approx
from slab import PEAK, SPREAD, cases, distance, in_python, read, report, solve, state
from synthetic_run import cube

import fdal
from fdal.pictures import draw
from fdal.pictures.scene import Scene
from fdal.storage.vtk import FieldMesh


def test_the_least_peak(folder):
    result = solve(read(folder, PEAK))
    assert (result.actuators["heater"], result.objective) == approx((-2, 17))
    assert (result.peak["value"], result.peak["at"][0], result.spread) == (approx(16 / 3), 0, None)
    assert distance(result.state, lambda x: state(9, -2, x=x)) < 1e-6
    assert (result.flows["control"], result.flows["boundary"]) == approx((-2, 2))
    slopes = {name: result.sensitivities[name] for name in "wabk"}
    assert slopes == approx({"w": 16 / 3, "a": 2, "b": 1, "k": -11 / 3}, rel=1e-5)


@pytest.mark.mpi
def test_the_least_spread(folder):
    result = solve(read(folder, SPREAD))
    assert (result.actuators["heater"], result.objective) == approx((2, 8))
    assert [result.spread[key] for key in ("value", "highest", "lowest")] == approx([7 / 3, 20 / 3, 13 / 3])
    assert (result.spread["highest_at"][0], result.spread["lowest_at"][0]) == (0, 1)
    assert [result.sensitivities[name] for name in "wab"] == approx([7 / 3, 1, -1], rel=1e-5)


def test_both_from_python():
    """J = (2a + u) + 2 (a − u) + u²/4."""
    result = solve(in_python(a=9, alpha=0.5, peak=3, spread=6))
    assert (result.actuators["heater"], result.objective) == approx((2, 35))
    assert (result.peak["value"], result.spread["value"]) == approx((20 / 3, 7 / 3))


def test_a_peak_on_a_face_ignores_the_rest():
    result = solve(in_python(a=9, alpha=0.5, peak=3, observation_boundary="right"))
    assert (result.actuators["heater"], result.peak["value"], result.state_max) == approx((-4, 1 / 3, 14 / 3))


@pytest.mark.mpi
def test_the_spread_is_the_worst_cases_own_range_and_not_the_envelope(folder):
    result = solve(read(folder, SPREAD + cases(hot="a = 106, b = 100", steep="a = 9")))
    assert (result.objective, result.spread["value"], result.state_max - result.state_min) == approx(
        (8, 7 / 3, 100.3333333)
    )
    assert (result.spread["case"], result.spread["binds_in"], result.shown_case) == ("steep", ["steep"], "steep")
    assert result.case("hot").spread["value"] == approx(4 / 3)
    assert result.sensitivities["w"] == approx(7 / 3)
    assert result.cases["hot"]["sensitivities"] == {"a": 0, "b": 0}
    assert "steep 4.33333 6.66667 2.33333 2 spread" in report(result)


def test_the_least_peak_of_a_board():
    """The lumped J is Ipopt's, in an independent program."""
    result = solve(fdal.read_problem(CHECKOUT / "tests/cases/least-peak.toml", 40))
    assert (result.discrete_objective, result.state_max, result.control_total) == approx((352.08889, 352.08889, 400))


def test_pictures_mark_both_ends_of_the_spread(folder):
    solve(read(folder, SPREAD), output=folder / "run")
    figure = draw(folder / "run")["solution"]
    legend = next(axes for axes in figure.axes if axes.get_label() == "active sets").get_legend()
    assert [text.get_text() for text in legend.get_texts()] == ["state at its peak", "state at its lowest"]
    assert figure.get_suptitle().endswith("spread 2.3333")


def test_slices_pass_through_the_peak():
    """A barrier leaves a multiplier at every node, and a limit binds elsewhere."""
    points, cells = cube(4, 3)
    y = -np.linalg.norm(points - [0.25, 0.75, 0.5], axis=1)
    fields = {"state": y, "control": 0 * y, "multiplier": -1e9 * (y == y.min()), "lower_bound": 0 * y + y.min()}
    scene = Scene.of(FieldMesh(points, cells, fields | {"extremes": 1e-9 + (y == 0)}), {}, 0)
    assert (
        scene.focus.tolist() == points[scene.grid.fields["extremes_active"] != 0].ravel().tolist() == [0.25, 0.75, 0.5]
    )
