"""The optimality gap bounds J's error, rejects wrong answers, and decides the verdict."""

from dataclasses import replace

import pytest
from conftest import CHECKOUT
from pytest import approx
from ufl import exp

import fdal
from fdal import api
from fdal.data.coefficients import Data
from fdal.discretisation.assembly import discretise
from fdal.meshes.hierarchy import base_level
from fdal.model.options import Options
from fdal.results.answer import Residuals
from fdal.results.gap import DECREMENT, DUALITY
from fdal.results.optimality import optimality_report
from fdal.solvers.events import Listener
from fdal.solvers.linear.selection import LinearSolvers

pytestmark = pytest.mark.mpi

LEFT = {"regions": {"west": lambda x: x[0] < 0.5}}


def square(**data):
    """−Δy + y = u with no flux, so that a constant u gives y = u."""
    return fdal.Problem(fdal.rectangle(cells=8), **{"nonlinearity": lambda x, y: y, "alpha": 0, "target": 1} | data)


def report_on(problem, other, monkeypatch):
    """The check of `problem` on the answer to `other`, which solves both equations but has another control."""
    answers, build = [], api.build_result
    monkeypatch.setattr(api, "build_result", lambda *given: answers.append(given[1].answer) or build(*given))
    objective = fdal.solve(other, verbose=False, tol=1e-10).discrete_objective
    data = Data(problem, base_level(problem.mesh))
    system = discretise(data)
    linear = LinearSolvers(system, Options(), [], Listener())
    return objective, optimality_report(
        data, system, answers[0], Residuals.of(data, system, answers[0]), Options(), linear
    )


def held_at(problem, *settings):
    """With each actuator, or else the field, fixed at its setting. None leaves one free."""
    if not problem.actuators:
        return replace(problem, control_bounds=settings * 2)
    pairs = zip(problem.actuators, settings, strict=True)
    return replace(problem, actuators=[one if at is None else replace(one, lower=at, upper=at) for one, at in pairs])


WALL = {"control_boundary": "all", "control_type": "dirichlet", "nonlinearity": 0}
# Each has a constant answer: the problem's data, the best u, J there, and the method that a wrong answer needs.
KNOWN = {
    "a field": ({"alpha": 1}, 0.5, 0.25),
    "a field without a cost": ({}, 1, 0),
    "a field with a target on half of the part": (
        {"observation_region": "west", "control_bounds": (-2, 2), **LEFT},
        1,
        0,
    ),
    "a linear programme": ({"weight": 0, "price": -1, "state_bounds": (None, 2), "control_bounds": (0, None)}, 2, -2),
    "a linear programme with a far bound": (
        {"weight": 0, "price": -1, "state_bounds": (None, 2), "control_bounds": (-1e13, 1e13)},
        2,
        -2,
    ),
    "a budget": ({"budget": 0.5, "control_bounds": (0, None)}, 0.5, 0.125),
    "an L1 cost": ({"sparsity": 0.25}, 0.75, 0.21875),
    "a Dirichlet control": (WALL | {"alpha": 0.25}, 0.5, 0.25),
    "an actuator": ({"alpha": 1, "actuators": [fdal.Actuator("a")]}, 0.5, 0.25),
    "an actuator in a tiny unit": ({"actuators": [fdal.Actuator("a", profile=1e-12)], "price": 0.5e-12}, 0.5e12, 0.375),
    "a cubic sink": (
        {"nonlinearity": lambda x, y: y + y**3, "price": 0.01, "state_bounds": (None, 0.5)},
        0.625,
        0.13125,
    ),
}


@pytest.mark.parametrize("name", KNOWN)
def test_the_gap_of_an_answer_is_small_and_covers_its_error(name):
    data, _, least = KNOWN[name]
    result = fdal.solve(square(**data), refine=1, verbose=False)
    assert result.discrete_objective - least <= result.optimality_gap + 1e-14
    assert 0 <= result.optimality_gap <= 1e-6 * abs(least) + 1e-14


@pytest.mark.parametrize("share", [0, 0.99], ids=["the start", "a nearby point"])
@pytest.mark.parametrize("name", KNOWN)
def test_a_wrong_control_is_rejected(name, share, monkeypatch):
    data, best, least = KNOWN[name]
    problem = square(**data)
    objective, report = report_on(problem, replace(held_at(problem, share * best), budget=None), monkeypatch)
    assert "gap" in report["failures"]
    assert report["gap"] >= 0.99 * (objective - least) > 0


@pytest.mark.parametrize("unit", [1, 1e-9, 1e9])
def test_an_actuator_that_is_switched_off_is_rejected_in_any_unit(unit, monkeypatch):
    """Together the two reach the target exactly. The price makes J = ½ − 1 there."""
    heaters = [fdal.Actuator("west", region="west", profile=1 / unit, lower=0), fdal.Actuator("all", lower=0)]
    problem = square(actuators=heaters, source=lambda x: -1.0 * (x[0] * 0 + 1), **LEFT)
    problem = replace(problem, source=fdal.ByRegion({"west": -1}, 0))
    objective, report = report_on(problem, held_at(problem, 0, None), monkeypatch)
    assert "gap" in report["failures"] and report["gap"] == approx(objective, rel=1e-3)


@pytest.mark.parametrize(("name", "share"), [("an actuator in a tiny unit", 0), ("an L1 cost", 0.9)])
def test_the_newton_decrement_of_a_quadratic_is_its_excess(name, share, monkeypatch):
    data, best, least = KNOWN[name]
    problem = square(**data | {"price": data.get("price", 0) + data.get("sparsity", 0), "sparsity": 0})
    objective, report = report_on(problem, held_at(problem, share * best), monkeypatch)
    assert report["gap_method"] == DECREMENT and report["gap"] == approx(objective - least, rel=1e-3)


def test_flows_that_do_not_balance_are_no_answer(monkeypatch):
    """With y = 40 and no feed, the sink y exp(−y) leaves a residual of 2·10⁻¹⁶, and nothing balances it."""
    idle = square(weight=0, price=1, state_bounds=(2, None), actuators=[fdal.Actuator("feed", lower=0, upper=0)])
    at_40 = replace(idle, nonlinearity=lambda x, y: y - 40)
    _, report = report_on(replace(idle, nonlinearity=lambda x, y: y * exp(-y)), at_40, monkeypatch)
    assert "state_residual" not in report["failures"]
    assert "imbalance" in report["failures"] and report["imbalance"] == approx(1, abs=0.01)


def test_a_problem_with_curvature_everywhere_needs_no_solve(monkeypatch):
    monkeypatch.setattr(
        "fdal.results.gap._Lagrangian.threshold", lambda *_: pytest.fail("the check went on to a solve")
    )
    assert fdal.solve(fdal.example(1), refine=1).optimality["gap_method"] == DUALITY


def test_the_solver_goes_on_from_an_answer_that_the_check_rejects(monkeypatch, capsys):
    """Its own stopping test is made 10⁷ times too loose."""
    for name in ("interior._ACCURACY", "stopping._COMPLEMENTARITY_SHARE", "stopping._RESIDUAL_SHARE"):
        monkeypatch.setattr(f"fdal.solvers.newton.{name}", 1e6)
    data, _, least = KNOWN["a budget"]
    result = fdal.solve(square(**data))
    assert result.discrete_objective == approx(least, rel=1e-6)
    assert result.state.comm.allreduce(capsys.readouterr().out.count("fails its optimality check")) > 0


def test_a_solver_with_wrong_scales_does_not_call_its_start_converged(monkeypatch):
    """It takes a setting of 10⁻²⁰ of the right one for a large one, and so hardly moves."""
    step = property(lambda scales: 1e-20 * scales.control)
    monkeypatch.setattr("fdal.discretisation.scales.Scales.control_step", step)
    with pytest.raises(fdal.ConvergenceError, match="fails its optimality check: gap") as caught:
        fdal.solve(fdal.read_problem(CHECKOUT / "tests/cases/faults/tissue.toml"), max_newton=5, verbose=False)
    result = caught.value.result
    assert result.global_minimum is None and result.optimality_gap == approx(1.62, rel=1e-3)
