"""Stopping, resuming, and refusing what cannot be resumed."""

import errno
import json
import os
import shutil
import signal
import time
from dataclasses import replace

import pytest
from conftest import CHECKOUT
from firedrake import COMM_WORLD
from ufl import max_value

import fdal
from fdal.runtime.parallel import on_root

RELEASED = CHECKOUT / "tests/released"
FIXTURE = RELEASED / "example-1-stopped.h5"  # Format 1: Example 1, --cells 4 --refine 1, stopped on 81 nodes.


def stop_early(problem, folder, **options):
    with pytest.raises(fdal.ConvergenceError, match="interrupted") as caught:
        fdal.solve(problem, output=folder, resume=True, max_time=1e-9, **options)
    return caught.value.result


@pytest.fixture
def stopped(folder):
    stop_early(fdal.example(1, cells=4), folder, refine=1)
    return folder


@pytest.mark.mpi
@pytest.mark.parametrize("number", [1, 2])
@pytest.mark.in_parallel_one_in(2)
def test_a_chain_of_short_runs_reaches_the_answer(folder, number):
    problem = fdal.example(number, cells=3)
    for _ in range(60):
        try:
            result = fdal.solve(problem, refine=1, output=folder, resume=True, max_time=1e-9, fields=False)
            break
        except fdal.ConvergenceError as error:
            assert error.result.status == "interrupted"
    whole = fdal.solve(problem, refine=1)
    assert result.objective == pytest.approx(whole.objective, rel=1e-7)
    assert [level["status"] for level in result.levels] == ["converged"] * 2
    assert result.settings["linear_solver"] == "multigrid"


@pytest.mark.mpi
def test_resuming_in_3d_with_a_finer_mesh_and_a_tighter_tolerance(folder):
    problem = fdal.Problem(
        fdal.box(cells=2), alpha=1e-4, target=2, boundary=[fdal.Dirichlet("left")], state_bounds=(None, 1)
    )
    first = fdal.solve(problem, refine=1, tol=1e-3, output=folder, checkpoint=True)
    result = fdal.solve(problem, refine=2, tol=1e-8, output=folder, resume=True)
    assert result.history[: len(first.history)] == first.history
    assert {step["nodes"] for step in result.history[len(first.history) :]} == {729}
    assert result.objective == pytest.approx(fdal.solve(problem, refine=2, tol=1e-8).objective, rel=1e-9)
    with pytest.raises(fdal.InputError, match="on a finer mesh"):
        fdal.solve(problem, refine=1, output=folder, resume=True)


@pytest.mark.mpi
def test_version_1_still_opens(folder):
    on_root(COMM_WORLD, lambda: shutil.copy(FIXTURE, folder / "checkpoint.h5"))
    result = fdal.solve(fdal.example(1, cells=4), refine=1, output=folder, resume=True)
    assert result.objective == pytest.approx(fdal.solve(fdal.example(1, cells=8)).objective, rel=1e-7)
    assert result.history[0]["seconds"] == 0.0  # The stored history, not a new start.


@pytest.mark.mpi
@pytest.mark.parametrize("refine", [0, 1])
@pytest.mark.in_parallel_one_in(2)
def test_version_1_with_data_that_jump_resumes_to_the_right_answer(folder, refine):
    on_root(COMM_WORLD, lambda: shutil.copytree(RELEASED / "heater", folder / "run"))
    problem = fdal.read_problem(RELEASED / "heater.toml")
    assert fdal.load(folder / "run").objective == pytest.approx(0.0160893034)
    for change, cause in [("control_bounds", "the control bounds"), ("state_bounds", "the state bounds")]:
        with pytest.raises(fdal.InputError, match=f"differs in {cause}$"):
            other = replace(problem, **{change: (0, getattr(problem, change)[1])})
            fdal.solve(other, output=folder / "run", resume=True)
    result = fdal.solve(problem, refine=refine, output=folder / "run", resume=True)
    assert result.objective == pytest.approx(fdal.solve(problem, refine=refine).objective, rel=1e-6)
    assert result.history[0] == json.loads((RELEASED / "heater/summary.json").read_text())["history"][0]


@pytest.mark.mpi
@pytest.mark.parametrize(
    "change",
    [
        {"control_bounds": (0, None)},
        {"control_bounds": (None, 0)},
        {"state_bounds": (0, None)},
        {"nonlinearity": lambda x, y: y + max_value(y - 1000, 0)},
    ],
    ids=["u above 0", "u below 0", "y above 0", "d at high y"],
)
def test_problems_that_are_easy_to_take_for_one_another(folder, change):
    data = {"alpha": 1e-2, "nonlinearity": lambda x, y: y, "target": lambda x: 4000 * x[0] - 1000}
    mesh = fdal.rectangle(cells=4)
    fdal.solve(fdal.Problem(mesh, **data), output=folder, checkpoint=True)
    with pytest.raises(fdal.InputError, match=f"differs in the {next(iter(change)).replace('_', ' ')}$"):
        fdal.solve(fdal.Problem(mesh, **data | change), output=folder, resume=True)


@pytest.mark.mpi
@pytest.mark.parametrize(
    ("change", "cause"),
    [
        ({"alpha": 1.001e-5}, "alpha or the control's target"),
        ({"target": lambda x: x[0]}, "the target"),
        ({"nonlinearity": lambda x, y: y}, "the nonlinearity"),
        ({"state_bounds": (None, 1.001)}, "the state bounds"),
        ({"control_bounds": (None, 200)}, "the control bounds"),
        ({"diffusion": 2}, "the diffusion or boundary conditions"),
        ({"source": 1e-3}, "the source"),
    ],
)
@pytest.mark.in_parallel_one_in(3)
def test_a_checkpoint_of_another_problem(stopped, change, cause):
    before = (stopped / "checkpoint.h5").read_bytes()
    with pytest.raises(fdal.InputError, match=f"another problem: it differs in {cause}$"):
        fdal.solve(replace(fdal.example(1, cells=4), **change), refine=1, output=stopped, resume=True)
    assert (stopped / "checkpoint.h5").read_bytes() == before


@pytest.mark.mpi
@pytest.mark.parametrize("other", [(1, 5), (3, 4)])
def test_a_checkpoint_of_another_mesh(stopped, other):
    with pytest.raises(fdal.InputError, match="differs in the mesh"):
        fdal.solve(fdal.example(*other), refine=1, output=stopped, resume=True)


@pytest.mark.mpi
@pytest.mark.parametrize(
    "damage",
    [lambda data: data[:-100], lambda data: b"", lambda data: data[:9000] + bytes([data[9000] ^ 1]) + data[9001:]],
)
def test_a_damaged_checkpoint(stopped, damage):
    path = stopped / "checkpoint.h5"
    on_root(COMM_WORLD, lambda: path.write_bytes(damage(path.read_bytes())))
    with pytest.raises(fdal.InputError, match="damaged"):
        fdal.solve(fdal.example(1, cells=4), refine=1, output=stopped, resume=True)


@pytest.mark.mpi
@pytest.mark.parametrize("call", ["posix_fallocate", "fsync"])
def test_a_full_disk_keeps_the_previous_checkpoint(stopped, monkeypatch, call):
    def full(*_):
        raise OSError(errno.ENOSPC, os.strerror(errno.ENOSPC))

    before = (stopped / "checkpoint.h5").read_bytes()
    monkeypatch.setattr(os, call, full)
    assert fdal.solve(fdal.example(1, cells=4), refine=1, output=stopped, resume=True).status == "converged"
    assert (stopped / "checkpoint.h5").read_bytes() == before
    assert not list(stopped.glob("*.partial"))


WORDS = ["-m", "fdal", "solve", "--example", 3, "--refine", 4, "--no-fields", "--output", "out"]


@pytest.fixture(scope="module")
def answer():
    return pytest.approx(fdal.solve(fdal.example(3), refine=4).objective, rel=1e-7)


@pytest.mark.parametrize(("number", "saved_on", "resumed_on"), [(signal.SIGUSR1, 2, 3), (signal.SIGTERM, 1, 2)])
def test_a_signal_saves_and_the_run_resumes_on_other_ranks(shell, answer, number, saved_on, resumed_on):
    with shell.start(*shell.python(saved_on), *WORDS) as process:
        next(line for line in process.stdout if line.split()[:1] == ["441"])
        process.send_signal(number)
        said = process.stdout.read()
    assert process.returncode == 75, said
    assert shell.summary("out")["status"] == "interrupted"
    assert shell.run(*shell.python(resumed_on), *WORDS, "--resume").returncode == 0
    assert shell.summary("out")["objective"] == answer


def test_a_kill_while_a_checkpoint_is_written(shell, answer):
    out = shell.folder / "out"
    with shell.start(*shell.python(), *WORDS, "--checkpoint") as process:
        while process.poll() is None and not all((out / f"checkpoint.h5{end}").exists() for end in ("", ".partial")):
            time.sleep(0.001)
        process.kill()
    assert process.returncode == -signal.SIGKILL
    done = shell.run(*shell.python(), *WORDS, "--resume")
    assert "resuming after" in done.stdout
    assert shell.summary("out")["objective"] == answer
