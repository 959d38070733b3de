"""The right face is at c u, and so the left at (a + c u)/2."""

import pytest
from pytest import approx
from slab import WALL, distance, in_python, read, report, solve

import fdal
from fdal.pictures import draw


@pytest.mark.mpi
def test_the_coolest_wall_that_keeps_a_face_warm(folder):
    result = solve(read(folder, WALL))
    assert distance(result.state, lambda x: 4 + 3 * x) < 1e-6
    assert (result.actuators["heater"], result.limits["warm"]["price"]) == approx((3.5, 1))
    flows = (
        result.flows["control"],
        result.delivered["heater"],
        result.places["right"]["flux"],
        -result.flows["boundary"],
    )
    assert flows == approx([3] * 4)
    assert [result.sensitivities[name] for name in ("c", "a", "least", "k")] == approx([-1.75, -0.5, 1, -1.5], rel=1e-5)
    assert any(line.startswith("set heater 3.5 sets the state, and delivers 3") for line in report(result))


def test_a_wall_and_a_flux_meet_a_target_from_python():
    actuators = [fdal.Actuator("wall", boundary="right", type="dirichlet"), fdal.Actuator("lamp", boundary="left")]
    air = [fdal.Robin("left", 0, coefficient=1)]
    result = solve(in_python(boundary=air, actuators=actuators, weight=1, target=lambda x: 5 - 2 * x[0]))
    assert result.actuators == approx({"wall": 3, "lamp": 7}, rel=1e-5)
    assert result.delivered == approx({"wall": -2, "lamp": 7}, rel=1e-5)


def test_a_picture_calls_the_wall_a_temperature(folder):
    solve(read(folder, WALL + '[labels]\nstate = "T (K)"\n'), output=folder / "run")
    assert "T that the actuators set (K)" in [axes.get_title() for axes in draw(folder / "run")["solution"].axes]
