"""What follows a solve, for each question: the error estimate, sweeps, resuming, starts and loading."""

import csv

import numpy as np
import pytest
from conftest import world
from mpi4py import MPI
from pytest import approx
from scipy.optimize import brentq, minimize_scalar
from slab import (
    CASES,
    GAIN,
    LIMITS,
    PEAK,
    READINGS,
    SENSORS,
    SPREAD,
    WALL,
    cases,
    distance,
    failed,
    in_python,
    read,
    solve,
    state,
)

import fdal
from fdal.api import Job
from fdal.runtime.parallel import maxima, on_root
from fdal.studies.sweep import sweep


def least(cost):
    return minimize_scalar(lambda u: 3 * cost(u) + u**2 / 4, (-1, 1), tol=1e-12).fun


def squares(s):
    x, _, readings = np.transpose(READINGS)
    responses = np.column_stack([state(1, 0, x=x), state(0, 1, x=x)])
    return np.linalg.lstsq(responses, readings - state(0, 0, s, x))[1][0]


# Each question's file, and its exact J for the source s.
QUESTIONS = {
    "peak": (PEAK, lambda s: least(lambda u: state(9, u, s).max())),
    "spread": (SPREAD, lambda s: least(lambda u: np.ptp(state(9, u, s)))),
    "limits": (LIMITS, lambda s: 3 * (4 - state(1, 1, s, 0))),
    "cases": (CASES, lambda s: 3 * (4 - state(0, 1, s, 0))),
    "gain": (GAIN, lambda s: brentq(lambda u: state(9, u, s, 0, (1, u)) - 7, 0.01, 50)),
    "sensors": (SENSORS, squares),
    "wall": (WALL, lambda s: 4 - state(1, 0, s, 0, (0, 1))),
}
each_question = pytest.mark.parametrize(("text", "exact"), QUESTIONS.values(), ids=QUESTIONS)


@each_question
def test_the_error_estimate_is_a_little_above_the_true_error(folder, text, exact):
    result = solve(read(folder, text, s=0.4), adapt=True, max_nodes=150)
    ratio = result.error_estimate / abs(result.objective - exact(0.4))
    assert 1 <= ratio <= 5


@pytest.mark.mpi
@pytest.mark.in_parallel_one_in(6)
@each_question
def test_stop_resume_load_and_start(folder, text, exact):
    problem, run = read(folder, text), folder / "run"
    failed(problem, "interrupted", output=run, resume=True, max_time=1e-9)
    result = solve(problem, output=run, resume=True)
    assert result.objective == approx(exact(0), rel=1e-5)
    assert solve(problem, output=run, resume=True).objective == approx(exact(0), rel=1e-5)
    from_checkpoint = fdal.load(run)
    on_root(problem.mesh.comm, (run / "checkpoint.h5").unlink)
    for loaded in (from_checkpoint, fdal.load(run)):
        assert sizes(loaded) == approx(sizes(result), rel=1e-4, abs=1e-6)
    again = solve(problem, start=loaded)
    assert again.objective == approx(exact(0), rel=1e-5) and again.newton_iterations <= result.newton_iterations


def sizes(result):
    return {field.name(): maxima(field.comm, np.nan_to_num(np.abs(field.dat.data_ro)))[0] for field in result._fields}


@pytest.mark.mpi
def test_a_run_of_one_rank_resumes_on_all(folder):
    hot = fdal.Case("hot", boundary=[fdal.Robin("left", 106, coefficient=1), fdal.Robin("right", 100, coefficient=1)])
    fields = {"a": 9, "alpha": 0.5, "spread": 3, "cases": [hot, fdal.Case("steep")]}
    options = {"output": folder, "resume": True}
    on_root(
        world(), lambda: failed(in_python(comm=MPI.COMM_SELF, **fields), "interrupted", max_time=1e-9, **options).status
    )
    result = solve(in_python(**fields), **options)
    assert result.objective == approx(8)
    on_root(world(), (folder / "checkpoint.h5").unlink)
    for each in (result, fdal.load(folder)):
        assert distance(each.case("hot").state, lambda x: state(106, 102, x=x)) < 1e-5


@pytest.mark.parametrize(
    ("text", "other", "readings", "what"),
    [
        (CASES, LIMITS, READINGS, "the load cases"),
        (CASES, LIMITS + cases(mild="a = 3", cold="a = 0.5"), READINGS, ""),
        (CASES, LIMITS + cases(cold="a = 0", mild="a = 3"), READINGS, ""),
        (PEAK, SPREAD, READINGS, "peak or spread"),
        (SENSORS, SENSORS, [*READINGS[:2], [0.8, 0.9, 4.1]], "the sensors"),
        (WALL, WALL.replace("c = 2", "c = 3"), READINGS, "the Dirichlet actuators"),
    ],
    ids=["fewer cases", "another case", "cases in another order", "peak", "sensors", "wall"],
)
def test_a_checkpoint_of_another_question_is_refused(folder, text, other, readings, what):
    failed(read(folder, text), "interrupted", output=folder / "run", resume=True, max_time=1e-9)
    with pytest.raises(fdal.InputError, match=f"from another problem: it differs in .*{what}"):
        solve(read(folder, other, readings), output=folder / "run", resume=True)


@pytest.mark.parametrize(
    ("text", "name", "costs"),
    [
        (PEAK, "w", {3: 17, 6: 32, 0: 0}),
        (CASES, "least", {3: 8, 3.5: 9.5, 4: 11}),
        (GAIN, "most", {7: 0.5, 6.5: 2.5 / 3, 6: 1.5}),
        (SENSORS, "w", {1: squares(0) / 2, 4: 2 * squares(0)}),
        (WALL, "c", {1: 7, 2: 3.5, 4: 1.75}),
    ],
    ids=["peak", "cases", "gain", "sensors", "wall"],
)
def test_a_sweep(folder, text, name, costs):
    job = Job(folder, fields=False, verbose=False, final_report=False)
    rows = list(sweep(read(folder, text), name, list(costs), {}, job))
    assert [row["objective"] for row in rows] == approx(list(costs.values()), rel=1e-5, abs=1e-9)


def test_a_sweep_lists_the_spread_though_a_parameter_has_its_name(shell):
    read(shell.folder, SPREAD.replace("w = 3", "spread = 3").replace('"w"', '"spread"'))
    done = shell.fdal("sweep", "part.toml", "--vary", "spread=3,6", "--output", "run", "--no-fields")
    assert done.returncode == 0 and done.stdout.splitlines()[0].endswith("spread of y")
    rows = csv.DictReader((shell.folder / "run/sweep.csv").read_text("utf-8-sig").splitlines())
    assert [float(row["spread of y"]) for row in rows] == approx([7 / 3, 5 / 3])


def test_a_start_from_another_question(folder):
    result = None
    for text, exact in [QUESTIONS[name] for name in ("limits", "cases", "spread", "peak", "wall", "cases", "limits")]:
        result = solve(read(folder, text), start=result)
        assert result.objective == approx(exact(0), rel=1e-5)
