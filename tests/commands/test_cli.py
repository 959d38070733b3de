"""The command line, in processes of its own."""

import re
import sys

import pytest
from conftest import CHECKOUT

from fdal.runtime.launch import split_petsc_options

SUMMARY_KEYS = {
    *("format_version", "versions", "status", "nodes", "ranks", "objective", "multiplier_mass", "max_violation", "rho"),
    *("outer_iterations", "newton_iterations", "linear_iterations", "errors", "nodal_errors", "history", "seconds"),
    "peak_memory_mb",
}


def errors(done):
    return [line for line in done.stderr.splitlines() if line.startswith("fdal: error")]


@pytest.mark.parametrize("ranks", [1, 2])
def test_a_run(shell, ranks):
    script = CHECKOUT / "scripts/run.py"
    done = shell.run(
        *shell.python(ranks), script, "--example", 3, "--refine", 1, "--plot", "--certify", "-ksp_converged_reason"
    )
    assert done.returncode == 0, done.stderr
    summary = shell.summary("results/example-3")
    assert set(summary) >= SUMMARY_KEYS
    assert (summary["status"], summary["nodes"], summary["ranks"]) == ("converged", 441, ranks)
    assert set(summary["seconds"]) >= {"total", "mesh", "setup", "solve", "output"}
    assert len(re.findall(r"^ +\d+ +\d+ +\d\.\de", done.stdout, re.MULTILINE)) == len(summary["history"])
    assert done.stdout.count("converged on 441 nodes") == 1
    assert summary["second_order"]["slater"]["holds"]
    assert done.stdout.count("pictures/solution.png") == 1
    assert "Linear solve converged" in done.stdout
    assert ("nodes a rank" in done.stderr) == (ranks > 1)
    header = next((shell.folder / "results/example-3/fields").glob("*.vtu")).read_bytes()
    for name in ("state", "control", "adjoint", "multiplier", "upper_bound"):
        assert f'Name="{name}"'.encode() in header


def test_results_are_never_overwritten_silently(shell):
    words = ["solve", "--example", 1, "--no-fields"]
    (shell.folder / "results/example-1").mkdir(parents=True)
    (shell.folder / "results/example-1/summary.json").write_text("mine")
    assert shell.fdal(*words).returncode == 0
    assert [path.name for path in (shell.folder / "results/example-1-2").iterdir()] == ["summary.json"]
    refused = shell.fdal(*words, "--output", "results/example-1")
    assert refused.returncode == 2 and "already holds results" in refused.stderr
    assert (shell.folder / "results/example-1/summary.json").read_text() == "mine"
    assert shell.fdal(*words, "--output", "results/example-1", "--overwrite").returncode == 0
    assert shell.summary("results/example-1")["status"] == "converged"


@pytest.mark.parametrize(
    ("flags", "cause", "ranks"),
    [
        ("--alpha 0 --paper", "paper: the paper's method needs a control that follows from the adjoint", 1),
        ("--alpha -1e-3", "--alpha: must be a number of at least 0", 2),
        ("--alpha nan", "--alpha", 1),
        ("--tau 1", "--tau: must be a number strictly between 0 and 1", 1),
        ("--refine -1", "--refine: must be a whole number of at least 0", 1),
        ("--refine 1.5", "--refine", 1),
        ("--newton other", "--newton", 2),
        ("--output file/below", "cannot write to file/below", 2),
        ("--resume", "needs the --output", 1),
        ("--refine 30", "GB of memory", 2),
        ("--cells 1000000", "GB of memory", 1),
    ],
)
def test_a_bad_flag(shell, flags, cause, ranks):
    (shell.folder / "file").touch()
    done = shell.fdal("solve", "--example", 1, *flags.split(), ranks=ranks)
    assert done.returncode == 2
    assert len(errors(done)) == 1 and cause in errors(done)[0]
    assert "Traceback" not in done.stderr
    assert not list(shell.folder.glob("results/*"))


@pytest.mark.parametrize(("limit", "status"), [("--max-outer", "max_iterations"), ("--max-newton", "newton_failed")])
def test_an_iteration_limit(shell, limit, status):
    done = shell.fdal("solve", "--example", 1, "--refine", 1, limit, 1, "--output", "out", ranks=2)
    assert done.returncode == 3
    assert done.stderr.count(f"fdal: {status}") == 1
    assert shell.summary("out")["status"] == status


def test_an_exception_on_one_rank_ends_all(shell):
    script = """
import sys
from mpi4py import MPI
import fdal.cli, fdal.solvers.newton.stopping
if MPI.COMM_WORLD.rank == 1:
    fdal.solvers.newton.stopping.StoppingTest.is_met = lambda *_: 1 / 0
sys.exit(fdal.cli.main(["solve", "--example", "1"]))
"""
    done = shell.run(*shell.python(2), "-c", script, timeout=120)
    assert done.returncode not in (0, 2, 3)
    assert "ZeroDivisionError" in done.stderr


def test_without_firedrake(shell):
    bare = [sys.executable, "-S", "-m", "fdal"]
    done = shell.run(*bare, "solve", "--help")
    assert done.returncode == 0 and "examples:" in done.stdout
    done = shell.run(*bare, "solve", "--example", 1)
    assert done.returncode == 2 and "make env" in done.stderr


def test_petsc_options_are_told_apart():
    words = ["-log_view", "a.toml", "--alpha", "-1", "-ksp_rtol", "1e-3", "-h", "-shift", "-2", "--paper"]
    own, petsc = split_petsc_options(words)
    assert own == ["a.toml", "--alpha=-1", "-h", "--paper"]
    assert petsc == ["-log_view", "-ksp_rtol", "1e-3", "-shift", "-2"]
