"""The benchmark's contenders solve one problem, and a disagreement shows."""

import json

from conftest import CHECKOUT

from fdal.studies.benchmark.runs import Run
from fdal.studies.benchmark.table import faults, row


def test_the_contenders_agree(shell):
    done = shell.fdal(
        "benchmark", "--example", 1, "--refine", 1, "--against", "ipopt", "state-solve", "--output", "out"
    )
    assert done.returncode == 0, done.stdout + done.stderr
    runs = {run["contender"]: run for run in json.loads((shell.folder / "out/benchmark.json").read_text())["runs"]}
    assert {name: run["nodes"] for name, run in runs.items()} == {"default": 441, "ipopt": 441, "state-solve": 441}
    assert abs(runs["ipopt"]["discrete_objective"] - runs["default"]["discrete_objective"]) < 1e-5
    assert done.stdout.count("| converged |") == 3


def test_problem_files(shell):
    files = [CHECKOUT / f"examples/{name}.toml" for name in ("hot-plate", "two-strips")]
    done = shell.fdal("benchmark", *files, "--refine", 1, "--against", "ipopt", "direct", "--output", "out")
    assert done.returncode == 0, done.stdout + done.stderr
    runs = json.loads((shell.folder / "out/benchmark.json").read_text())["runs"]
    assert [(run["example"], run["nodes"]) for run in runs] == [("hot-plate", 3085)] * 3 + [("two-strips", 441)] * 3
    assert done.stdout.count("| converged |") == 6


def test_the_peer_with_an_l1_cost_and_a_control_that_rests_somewhere(shell):
    text = (CHECKOUT / "examples/two-strips.toml").read_text().replace("[state]", "sparsity = 1e-3\n[state]")
    text = text.replace('"-300*strips"', '"1 - 300*strips"').replace('"300*strips"', '"1 + 300*strips"')
    (shell.folder / "sparse.toml").write_text(text)
    done = shell.fdal("benchmark", "sparse.toml", "--refine", 1, "--against", "ipopt", "--output", "out")
    assert done.returncode == 0 and done.stdout.count("| converged |") == 2, done.stdout + done.stderr


def test_time_to_accuracy(shell):
    done = shell.fdal("benchmark", "--refine", 2, "--max-nodes", 1000, "--against", "--output", "out")
    assert done.returncode == 0, done.stdout + done.stderr
    uniform, adaptive = json.loads((shell.folder / "out/benchmark.json").read_text())["runs"]
    assert adaptive["nodes"] <= 1000 < uniform["nodes"] and adaptive["control_error"] < uniform["control_error"]
    assert "| 3 | refine 2 | 1,681 |" in done.stdout and "| 3 | adaptive |" in done.stdout


def test_a_disagreement_or_a_failure_is_a_fault():
    runs = [
        Run("default", 3, 5, "converged", 2, discrete_objective=1),
        Run("paper", 3, 5, "converged", 30, discrete_objective=1.001),
        Run("fieldsplit", 3, 5, "newton_failed", 9),
        Run("ipopt", 3, 5, "out of time", 60),
    ]
    assert [fault.split()[0] for fault in faults(runs)] == ["paper", "fieldsplit"]
    assert "| > 60.0 | > 30.00 |" in row(runs[3], runs)
