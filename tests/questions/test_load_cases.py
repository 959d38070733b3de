"""The cold case (a = 0) needs u = 3 least − b. The right face of the mild one (a = 3) is then at 2 least + 1."""

import csv
import io
from dataclasses import replace

import peer
import pytest
from conftest import CHECKOUT
from pytest import approx
from slab import CASES, LIMITS, cases, distance, failed, in_python, read, report, solve, state

import fdal
from fdal.pictures import draw
from fdal.runtime.parallel import on_root


@pytest.mark.mpi
def test_which_case_binds(folder):
    result = solve(read(folder, CASES))
    warm, safe = result.limits.values()
    assert (result.objective, warm["price"], safe["margin"]) == approx((11, 3, 1))
    assert (warm["binds_in"], safe["binds_in"], safe["case"], result.shown_case) == (["cold"], [], "mild", "cold")
    assert (result.state_min, result.state_max, result.case("mild").limits["warm"]["margin"]) == approx((4, 9, 2))
    assert [case["places"]["left"]["flux"] for case in result.cases.values()] == approx([-3, -4])
    assert [case["sensitivities"] for case in result.cases.values()] == [{"a": 0}, {"a": approx(-2)}]
    assert [result.sensitivities[name] for name in ("b", "least")] == approx(
        [-1, 3]
    ) and "a" not in result.sensitivities
    lines = report(result)
    assert {"dJ/d a -2 in 'cold'", "cold 4 8 11 warm", "mild 6 9 11"} <= set(lines)
    assert not any(line.startswith("no dJ/d") for line in lines)
    with pytest.raises(fdal.InputError, match="no load case 'mold'; did you mean"):
        result.case("mold")


def test_a_parameter_that_only_some_cases_set(folder):
    result = solve(read(folder, LIMITS + cases(usual="b = 1", mild="a = 3")))
    assert (result.objective, result.sensitivities["a"], result.sensitivities["b"]) == approx((9, -2, 0))
    assert {"dJ/d a -2 in the cases that do not set it", "dJ/d b -1 in 'usual'"} <= set(report(result))


def test_the_distance_to_the_target_is_the_cases_mean_from_python():
    """The left face is at u/3."""
    loads = [fdal.Case("low", target=1), fdal.Case("high", target=5)]
    result = solve(in_python(weight=1, observation_boundary="left", cases=loads))
    assert (result.actuators["heater"], result.objective) == approx((9, 2))
    assert [case["target_miss"]["mean"] for case in result.cases.values()] == approx([2, -2])


def test_cases_that_conflict(folder):
    result = failed(read(folder, CASES, most=8.5), "infeasible")
    assert [limit["must_give"] for limit in result.limits.values()] == approx([0.25, 0.5], rel=1e-4)
    assert "lower bound 4 on 'left' (in the load case 'cold')" in result.message
    assert "upper bound 8.5 on 'right' (in the load case 'mild')" in result.message


def test_a_control_field_in_two_seasons():
    """The lumped J is Ipopt's, in an independent program. All temperatures may rise alike at no cost."""
    result = solve(fdal.read_problem(CHECKOUT / "tests/cases/seasons.toml", 40))
    assert result.discrete_objective == approx(415.51377, rel=1e-7)
    for side, case in [("lower", "winter gale"), ("upper", "mild and still")]:
        limit = result.limits["state"][side]
        assert limit["binds_in"] == [case]
        assert limit["price"] == approx(-result.cases[case]["sensitivities"]["outside"], rel=1e-4)


def test_twenty_cases_are_stored_and_loaded(folder):
    right = fdal.Robin("right", 1, coefficient=1)
    air = {count: fdal.Robin("left", (20 - count) / 10, coefficient=1) for count in range(1, 21)}
    loads = [fdal.Case(f"<{count}> é", boundary=[left, right]) for count, left in air.items()]
    limits = [fdal.Limit("warm", boundary="left", lower=4, upper=10)]
    result = solve(in_python(price=1, limits=limits, cases=loads), output=folder / "run", checkpoint=True)
    assert (result.objective, result.shown_case) == (approx(11), "<20> é")
    assert "<20> é 4 8 11 warm" in report(result)
    from_checkpoint = fdal.load(folder / "run")
    on_root(result.state.comm, (folder / "run/checkpoint.h5").unlink)
    for each in (result, from_checkpoint, fdal.load(folder / "run")):
        assert distance(each.state, lambda x: state(0, 12, x=x)) < 1e-6
        for name, a in [("<1> é", 1.9), ("<11> é", 0.9)]:
            each = each.case(name)
            assert distance(each.state, lambda x, a=a: state(a, 12, x=x)) < 1e-6
            assert distance(each.multiplier, lambda x: 0) == distance(each.adjoint, lambda x: 0) == 0 and all(
                each.state_bounds
            )


def test_commands_show_the_case_that_is_asked_for(shell):
    solve(read(shell.folder, CASES), output=shell.folder / "run")
    for flags, ends, note in [([], [4, 8], "took the load case 'cold'"), (["--case", "mild"], [6, 9], "")]:
        done = shell.fdal("sample", "run", "--line", "0,0.3", "1,0.3", "--count", 2, *flags)
        assert [float(row["state"]) for row in csv.DictReader(io.StringIO(done.stdout))] == approx(ends)
        assert note in done.stderr
    for case, words in [
        (None, "load case 'cold'"),
        ("mild", "load case 'mild'\ntotal control 11 (heater 11); state from 6 to 9"),
    ]:
        assert words in draw(shell.folder / "run", case)["solution"].get_suptitle()
    done = shell.fdal("plot", "run", "--case", "mold")
    assert done.returncode == 2 and "no load case 'mold'" in done.stderr


@pytest.mark.on_one_rank
def test_two_cases_that_one_field_cannot_serve():
    """Whatever the field, the mild case is far warmer than the gale, and the limits leave less room than that."""
    problem = fdal.read_problem(CHECKOUT / "tests/cases/seasons.toml", cells=20)
    with pytest.raises(fdal.ConvergenceError, match="a checked certificate") as caught:
        fdal.solve(replace(problem, state_bounds=(285, 305)), verbose=False)
    room = caught.value.result.limits["state"]["upper"]["must_give"]
    for share, has_a_solution in [(0.98, False), (1.02, True)]:
        eased = replace(problem, state_bounds=(285, 305 + share * room))
        assert (peer.least_cost(eased, peer.finest_level(eased.mesh, 0), 1) is not None) == has_a_solution
