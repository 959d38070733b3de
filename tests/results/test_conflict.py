"""What an infeasible run says of the limits that conflict."""

from dataclasses import replace

import meshio
import numpy as np
import pytest
from conftest import CHECKOUT

import fdal
from fdal.results.final_report import final_report

TUMOUR, NEEDLE = "the state's lower bound 55 in 'tumour'", "the state's upper bound 70 in 'needle'"


def failure(problem):
    with pytest.raises(fdal.ConvergenceError) as caught:
        fdal.solve(problem, verbose=False)
    assert caught.value.result.status == "infeasible"
    return caught.value.result


def limits(problem):
    return failure(problem).message.partition("the limits that conflict are ")[2].partition(";")[0].split(", and ")


def ablation(**changes):
    """The needle passes 70 at a setting of 0.0046, and the tumour's rim is then far below 55."""
    return replace(fdal.read_problem(CHECKOUT / "tests/cases/faults/infeasible-two-limits.toml"), **changes)


def needle(**bounds):
    return [fdal.Actuator("needle", region="needle", **bounds)]


@pytest.mark.parametrize(
    ("changes", "expected"),
    [
        pytest.param({}, [TUMOUR, NEEDLE], marks=pytest.mark.mpi),
        ({"budget": 5}, [TUMOUR, NEEDLE]),
        pytest.param({"budget": 0.001}, [TUMOUR, "the budget 0.001"], marks=pytest.mark.mpi),
        ({"actuators": needle(lower=0, upper=0.001)}, [TUMOUR, "the upper bound 0.001 of the actuator 'needle'"]),
        ({"actuators": needle(lower=0.005)}, [TUMOUR, NEEDLE]),
        (
            {"actuators": needle(lower=0.1)},
            ["the state's upper bound 70", "the lower bound 0.1 of the actuator 'needle'"],
        ),
        pytest.param(
            {"actuators": (), "control_region": "needle", "control_bounds": (0, 0.001)},
            [TUMOUR, "the control's upper bound 0.001 in 'needle'"],
            marks=pytest.mark.mpi,
        ),
    ],
)
def test_each_limit_in_the_conflict_is_named_and_no_other(changes, expected):
    found = limits(ablation(**changes))
    assert len(found) == len(expected) and all(map(str.startswith, found, expected)), found


@pytest.mark.parametrize(("upper", "side"), [(1, 0), (0.001, 1)])
def test_the_fields_show_a_setting_at_a_bound_only_if_it_is_there(folder, upper, side):
    with pytest.raises(fdal.ConvergenceError):
        fdal.solve(ablation(actuators=needle(lower=0, upper=upper)), verbose=False, output=folder)
    sides = meshio.read(next(folder.glob("fields/*.vtu"))).point_data["control_active"]
    assert set(sides[~np.isnan(sides)]) == {side}


def test_two_limits_on_one_side_are_told_apart_by_their_regions():
    """−Δy + y = u ≥ 2 makes y ≥ 2."""
    halves = {"skin": lambda x: x[0] < 0.25, "organ": lambda x: x[0] > 0.25}
    bounds = {"state_bounds": (None, fdal.ByRegion({"skin": 1.5, "organ": 1.2})), "control_bounds": (2, None)}
    problem = fdal.Problem(fdal.rectangle(cells=4), alpha=1, nonlinearity=lambda x, y: y, regions=halves, **bounds)
    assert sorted(limits(problem)[:2]) == [
        f"the state's upper bound {end}" for end in ("1.2 in 'organ'", "1.5 in 'skin'")
    ]


def test_a_dirichlet_controls_bound_is_not_called_the_states():
    wall = {"control_boundary": "top", "control_type": "dirichlet", "control_bounds": (0, 2.1)}
    problem = fdal.Problem(
        fdal.rectangle(cells=4), alpha=1, nonlinearity=lambda x, y: y, state_bounds=(2, None), **wall
    )
    state, control = limits(problem)
    assert state.startswith("the state's lower bound 2 at ") and control == "the control's upper bound 2.1 on 'top'"


def test_the_final_report_show_how_each_place_fares():
    rows = {row[0]: row for row in map(str.split, final_report(failure(ablation()).summary)) if len(row) == 7}
    assert float(rows["tumour"][2]) < 55 and float(rows["needle"][4]) > 70
