"""Fluxes on both faces, from readings between the nodes. The answer is NumPy's least squares."""

import numpy as np
import pytest
from pytest import approx
from slab import READINGS, SENSORS, in_python, read, report, solve, state

import fdal

BOTH = [fdal.Actuator("lamp", boundary="left"), fdal.Actuator("heater", boundary="right")]


def responses(x):
    return np.column_stack([state(1, 0, x=x), state(0, 1, x=x)])


@pytest.mark.mpi
def test_sensors_that_determine_the_settings(folder):
    result, (x, _, readings) = solve(read(folder, SENSORS)), np.transpose(READINGS)
    settings, (squares,), *_ = np.linalg.lstsq(responses(x), readings)
    misses = responses(x) @ settings - readings
    assert [*result.actuators.values(), result.objective] == approx([*settings, squares], rel=1e-5)
    assert result.sensors == approx(dict(zip(["T1", "T2", "T3"], misses, strict=True)), rel=1e-4)
    assert result.flows["control"] == approx(settings.sum())
    assert [result.sensitivities[name] for name in "wa"] == approx([squares / 2, 0], abs=1e-5)
    assert result.identifiability["verdict"] == "determined" and not result.warnings
    errors = np.linalg.norm(np.linalg.pinv(responses(x)), axis=1)
    assert list(result.identifiability["error_per_unit"].values()) == approx(errors)
    assert any(line.startswith("sensors missed by") and "at 'T2' (0.45, 0.6)" in line for line in report(result))


@pytest.mark.parametrize(
    ("apart", "verdict", "words"), [(1e-3, "weakly determined", "hardly"), (0, "not determined", "do not")]
)
def test_sensors_at_about_one_depth(apart, verdict, words):
    x = np.array([0.4, 0.4 + apart])
    rows = np.column_stack([x, [0.2, 0.7], state(6, 3, x=x)])
    result = solve(in_python(sensors=rows, weight=1, actuators=BOTH))
    assert responses(x) @ list(result.actuators.values()) == approx(rows[:, 2], rel=1e-5)
    assert result.identifiability["verdict"] == verdict
    (warning,) = result.warnings
    assert warning.startswith(f"the sensors {words} determine") and "'lamp' and 'heater'" in warning


def test_one_sensor_cannot_determine_a_field():
    """A uniform flux of 9 explains the reading, so the cheapest that does costs no more, and is near that."""
    field = {"actuators": (), "control_boundary": "right", "alpha": 1e-6}
    result = solve(in_python(sensors=[[0, 0.5, 3]], weight=1, **field))
    assert result.control_total == approx(9, rel=1e-3) and result.objective <= 1e-6 * 81 / 2
    assert result.identifiability["verdict"] == "not determined"
    assert "only 1 reading for the 5 values" in result.warnings[0]
