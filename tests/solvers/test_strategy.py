"""Each rule of the strategy, on a problem that needs it. The answer is right, and `history` explains the path."""

from dataclasses import replace

import pytest
import sweep
from pytest import approx

import fdal

pytestmark = pytest.mark.mpi


def constant_problem(**changes):
    """−Δy + y = u with constant data, so y = u. The target 3 pulls y to its bound 1, where J = 2 + α/2."""
    data = {"alpha": 0.1, "nonlinearity": lambda x, y: y, "target": 3, "state_bounds": (None, 1)}
    return fdal.Problem(fdal.rectangle(cells=6), **data | changes)


def attempts(result):
    """The level, method and reason of each run of Algorithm 1."""
    return [(step["level"], step["method"], step["why"]) for step in result.history if step["why"]]


def steps(result):
    return sum(step["newton_iterations"] for step in result.history)


def compared_with_ipopt(draw, refine=1):
    result = sweep.outcome_of(draw, refine=refine)
    assert sweep.judged(draw, result)[0] == sweep.RIGHT
    return result


@pytest.mark.parametrize("newton", [None, "semismooth", "snes-vi", "interior"])
def test_the_chosen_method_takes_every_step(newton):
    result = fdal.solve(constant_problem(), refine=1, newton=newton)
    method = newton or "semismooth"
    why = "the options chose this method" if newton else "the projection formula gives u from p"
    assert result.discrete_objective == approx(2.05, rel=1e-6)
    assert attempts(result) == [(0, method, why), (1, method, why)]
    assert {step["method"] for step in result.history} == {method} == {result.settings["newton"]}


@pytest.mark.parametrize("changes", [{"alpha": 0}, {"budget": 5}, {"actuators": [fdal.Actuator("a")]}], ids="".join)
def test_without_a_formula_for_u_the_interior_method_starts(changes):
    problem = constant_problem(**changes)
    result = fdal.solve(problem, newton="semismooth")
    ((_, method, why),) = attempts(result)
    assert result.discrete_objective == approx(2 + problem.alpha / 2, rel=1e-6)
    assert method == result.settings["newton"] == "interior" and "no formula gives u from p" in why


def test_the_papers_method_is_not_the_interior_one():
    with pytest.raises(fdal.InputError, match="newton: the paper's method takes semismooth Newton steps"):
        fdal.solve(constant_problem(), paper=True, newton="interior")


def test_an_active_bound_away_from_the_control_goes_to_the_interior_method():
    result = compared_with_ipopt(sweep.draw_part(876, 1))
    assert attempts(result)[-1] == (1, "interior", "a state bound is active, and part of the domain has no control")
    assert steps(result) < 45


def test_the_interior_method_takes_over_and_both_attempts_are_recorded():
    result = compared_with_ipopt(sweep.KINDS["square"](11, 1))
    (_, first, _), (_, second, why) = [attempt for attempt in attempts(result) if attempt[0] == 1]
    assert (first, second) == ("semismooth", "interior")
    assert "semismooth Newton steps did not solve a subproblem" in why


def test_a_large_mesh_that_needed_the_interior_method_passes_that_on(monkeypatch):
    monkeypatch.setattr("fdal.solvers.strategy._REPRESENTATIVE_NODES", 400)
    result = compared_with_ipopt(sweep.KINDS["square"](11, 2), refine=2)
    assert attempts(result)[-1] == (2, "interior", "the mesh below needed it")


def test_a_guess_that_fails_is_given_up():
    """The guess is so far off that the steps from it run out."""
    problem = constant_problem(nonlinearity=lambda x, y: y + y**3)
    far = fdal.solve(replace(problem, target=1e6, state_bounds=(None, None), alpha=1e-40))
    result = fdal.solve(problem, start=far, max_newton=12)
    assert result.discrete_objective == approx(2 + 0.1 * 2**2 / 2, rel=1e-6)
    assert "starting again without the earlier guess" in attempts(result)[-1][2]


def test_the_other_starts_are_tried_on_the_first_infeasible_mesh_alone():
    """y + y³ = u ≥ 2 makes y ≥ 1."""
    problem = constant_problem(nonlinearity=lambda x, y: y + y**3, control_bounds=(2, 3), state_bounds=(None, 0.75))
    with pytest.raises(fdal.ConvergenceError) as caught:
        fdal.solve(problem, refine=1)
    result = caught.value.result
    assert result.status == "infeasible" and result.max_violation == approx(0.25, rel=0.01)
    assert [level for level, _, why in attempts(result) if "trying a constant state" in why] == [0, 0, 0]
