"""State bounds on a boundary, and the warning of bounds that were widened to whole cells."""

from dataclasses import replace

import numpy as np
import pytest
from conftest import CHECKOUT, written
from pytest import approx

import fdal
from fdal.problem_files.expressions import Scope
from fdal.runtime.parallel import totals

pytestmark = pytest.mark.mpi

FACE = CHECKOUT / "tests/cases/faults/limit-on-a-face.toml"


def solved(problem):
    """The result, even of a failure, and its warnings."""
    try:
        result = fdal.solve(problem)
    except fdal.ConvergenceError as error:
        result = error.result
    return result, result.warnings


def slab(dimension=2, **given):
    """A flux u from below leaves through the top, so y = u (2 − height). The target asks for u = 2."""
    plain = {"actuators": [fdal.Actuator("heater", boundary="bottom")], "alpha": 0, "target": 2}
    mesh = fdal.rectangle(cells=4) if dimension == 2 else fdal.box(cells=(1, 1, 4))
    return fdal.Problem(mesh, boundary=[fdal.Robin("top", coefficient=1)], observation_boundary="top", **plain | given)


def test_an_infeasible_run_tells_of_the_widening_and_a_boundary_is_the_remedy(folder):
    result, (warning,) = solved(fdal.read_problem(FACE))
    assert (
        result.status == "infeasible"
        and "upper bound was widened to whole cells, by a distance of up to 0.0999" in warning
    )
    text = FACE.read_text().replace('"99 if x2 > 0.9999 else -inf"', "99")
    text = text.replace('"101 if x2 > 0.9999 else inf"', '101\nboundary = "top"')
    result, warnings = solved(fdal.read_problem(written(folder, text)))
    assert result.actuators["heater"] == approx(100) and not warnings
    with pytest.raises(fdal.InputError, match="^state.boundary: the bounds hold on a region or on the boundary, not"):
        fdal.read_problem(written(folder, text.replace("[state]", "[regions]\nr = 'x1 < 1'\n[state]\nregion = 'r'")))


@pytest.mark.parametrize(
    ("dimension", "upper", "edge"),
    [
        (2, "1 if x2 > 0.9999 else inf", 0.9999),
        (3, "1 if x3 > 0.9999 else inf", 0.9999),
        (2, "1 if x2 > 0.6 else 7", 0.6),
        (2, "1 if abs(x2 - 0.7) < 1e-3 else inf", 0.699),
    ],
)
def test_a_converged_run_tells_by_how_much(dimension, upper, edge):
    result, (warning,) = solved(slab(dimension, state_bounds=(None, Scope(dimension).datum(upper, bound=True))))
    distance = edge % 0.25
    setting = 1 / (2 - edge + distance)
    assert result.actuators["heater"] == approx(setting)
    assert f"a distance of up to {distance:.3g}." in warning and f"up to {setting * distance:.3g} stricter" in warning


def test_a_lower_bound_and_a_thin_region_are_told_too():
    scope = Scope(2)
    _, (warning,) = solved(slab(state_bounds=(scope.datum("5 if x2 < 0.01 else -inf", bound=True), None)))
    assert "lower bound was widened" in warning
    _, (warning,) = solved(slab(state_bounds=(None, 1), state_region="skin", regions={"skin": lambda x: x[1] > 0.9}))
    assert "upper bound was widened to whole cells, by a distance of up to 0.15." in warning


@pytest.mark.parametrize(
    "upper", ["1 if x2 > 0.5 else 7", "1 if x2 >= 1 else inf", "3 if x2 > 0.9999 else inf", "1 if x2 < 0.3 else 7"]
)
def test_no_warning_unless_the_widening_matters(upper):
    """On a mesh line; on the face's nodes alone; not binding; binding far from the jump."""
    assert solved(slab(state_bounds=(None, Scope(2).datum(upper, bound=True))))[1] == []


@pytest.mark.parametrize(
    "control",
    [
        {},
        {"actuators": [], "control_boundary": "bottom", "alpha": 1e-6},
        {"actuators": [], "control_boundary": "bottom", "control_type": "dirichlet", "alpha": 1e-6},
        {"actuators": [], "alpha": 1e-6},
        {"actuators": [], "control_bounds": (0, 9), "budget": 5},
        {"dimension": 3},
    ],
    ids=["actuator", "flux", "wall", "field", "budget", "3D"],
)
def test_the_bounds_hold_on_the_boundary_alone(control):
    """The face rests at its limit of 1, so J = ½ (2 − 1)², and J falls by 1 for each unit that the limit rises."""
    result = fdal.solve(slab(state_bounds=(None, 1), state_boundary="top", **control), refine=1)
    assert (result.discrete_objective, result.multiplier_mass) == approx((0.5, 1), rel=1e-4)
    assert result.state_max > 1.1
    on_top = result.state.function_space().mesh().coordinates.dat.data_ro[:, -1] == 1
    assert totals(result.state.comm, np.isfinite(result.state_bounds[1].dat.data_ro) != on_top) == [0]


def test_a_boundary_by_condition_on_adapted_meshes_and_in_a_checkpoint(folder):
    problem = slab(state_bounds=(None, 1), state_boundary="lid", boundaries={"lid": lambda x: x[1] > 0.99})
    options = {"adapt": True, "max_nodes": 60, "output": folder, "resume": True}
    assert fdal.solve(problem, **options).actuators["heater"] == approx(1)
    assert fdal.solve(problem, **options).actuators["heater"] == approx(1)
    with pytest.raises(fdal.InputError, match="the state bounds"):
        fdal.solve(replace(problem, state_boundary="bottom"), **options)
