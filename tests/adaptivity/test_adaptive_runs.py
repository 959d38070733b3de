"""Whole adaptive runs: when they stop, what they cost, and what they leave."""

from dataclasses import replace

import known
import numpy as np
import pytest
from firedrake import assemble

import fdal
from fdal.adaptivity import bubble_solver
from fdal.pictures import draw
from fdal.runtime.parallel import on_root
from fdal.solvers.linear.grids import Transfers

pytestmark = pytest.mark.mpi


@pytest.mark.on_one_rank
def test_example_3_beats_a_uniform_mesh_of_1_6_million_nodes():
    result = fdal.solve(fdal.example(3), adapt=True, max_nodes=8000)
    assert result.errors["u"] < 8.8e-4 / 2
    assert result.balance < 1.2
    assert result.adaptation == {"accuracy": None, "max_nodes": 8000, "reached": False, "stopped_by": "max_nodes"}
    assert not result.warnings
    steps, iterations = (sum(step[f"{kind}_iterations"] for step in result.history) for kind in ("newton", "linear"))
    assert iterations < 4 * steps and result.linear_iterations < 12 * result.newton_iterations
    assert sum(level["nodes"] for level in result.levels) < 3 * result.nodes


def test_a_run_stops_at_its_accuracy(capsys):
    problem, exact = known.plate()
    result = fdal.solve(problem, refine=0, adapt=True, accuracy=3e-3)
    assert result.adaptation["reached"] and result.adaptation["stopped_by"] == "accuracy"
    assert abs(result.objective - exact) < result.error_estimate <= 3e-3 * result.objective
    assert result.levels[-2]["error_estimate"] > 3e-3 * exact
    assert result.state.comm.rank or "the accuracy 0.003 was reached" in capsys.readouterr().out


def test_an_accuracy_that_was_not_reached_is_said_even_by_a_quiet_run(capsys):
    result = fdal.solve(fdal.example(1), adapt=True, accuracy=1e-5, max_nodes=400, verbose=False)
    assert not result.adaptation["reached"] and result.nodes <= 400
    assert "the accuracy 1e-05 was NOT reached" in result.warnings[0] and "max_nodes is 400" in result.warnings[0]
    assert capsys.readouterr().err.count("NOT reached") == (result.state.comm.rank == 0)


def test_an_estimate_whose_iterations_fail_factorises_or_else_claims_nothing(monkeypatch):
    problem = replace(fdal.example(1), velocity=[1, 0])
    usual = fdal.solve(problem, adapt=True, max_nodes=121)
    monkeypatch.setattr(bubble_solver, "_MOST_ITERATIONS", 1)
    assert fdal.solve(problem, adapt=True, max_nodes=121).error_estimate == pytest.approx(
        usual.error_estimate, rel=0.05
    )
    monkeypatch.setattr(bubble_solver, "factors_fit", lambda *_: False)
    result = fdal.solve(fdal.example(1), adapt=True, accuracy=0.5, max_nodes=400)
    assert result.error_estimate == np.inf and not result.adaptation["reached"]


def test_a_gmsh_part_keeps_its_tags_and_gains_on_uniform_meshes(folder):
    problem = fdal.read_problem(known.EXAMPLES / "hot-plate.toml")
    uniform, result = fdal.solve(problem, refine=1), fdal.solve(problem, adapt=True, max_nodes=3085, output=folder)
    for name, place in uniform.places.items():
        assert result.places[name]["size"] == pytest.approx(place["size"], rel=1e-12)
    exact = 0.0021302
    assert exact - result.objective < min(0.7 * (exact - uniform.objective), result.error_estimate)
    loaded = fdal.load(folder)
    assert assemble(loaded.control * loaded.dx("heater")) == pytest.approx(result.control_total)
    assert loaded.error_estimate == result.error_estimate

    def panels():
        return {axes.get_label(): len(axes.collections) + len(axes.lines) for axes in draw(folder)["adaptation"].axes}

    assert on_root(result.state.comm, panels) == {"mesh": 2, "estimate": 2}


def test_a_place_that_the_first_meshes_miss_is_found():
    small = {"spot": lambda x: (x[0] - 0.5) ** 2 + (x[1] - 0.5) ** 2 < 0.02**2}
    problem = replace(fdal.example(1), regions=small, control_region="spot", control_bounds=(None, None))
    result = fdal.solve(problem, adapt=True, max_nodes=2000)
    assert result.levels[0]["level"] > 0
    assert result.places["spot"]["size"] == pytest.approx(np.pi * 0.02**2, rel=0.1)
    with pytest.raises(fdal.InputError, match="regions.spot: no cell has its centre there"):
        fdal.solve(problem, adapt=True, max_nodes=130)


def test_an_infeasible_problem_ends_after_a_few_meshes():
    with pytest.raises(fdal.ConvergenceError) as failure:
        fdal.solve(replace(fdal.example(1), control_bounds=(10, 20)), adapt=True)
    result = failure.value.result
    assert (result.status, len(result.levels), result.error_estimate) == ("infeasible", 3, None)
    assert result.adaptation["stopped_by"] == "the solver"


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"accuracy": 1e-3}, "accuracy: applies only to adaptive meshes"),
        ({"adapt": True, "accuracy": 0}, "accuracy: must be a number strictly between 0 and 1"),
        ({"adapt": True, "max_nodes": 1.5}, "max_nodes: must be a whole number"),
        ({"adapt": True, "max_nodes": 300, "refine": 1}, "max_nodes: the mesh to start from has 441 nodes"),
        ({"adapt": True, "paper": True}, "adapt: the paper's method solves on one mesh"),
    ],
)
def test_bad_options(options, message):
    with pytest.raises(fdal.InputError, match=message):
        fdal.solve(fdal.example(1), **options)


def test_multigrid_leaves_out_meshes_that_grow_slowly(monkeypatch):
    made = []
    monkeypatch.setattr("fdal.solvers.sequencing.Transfers", lambda: made.append(Transfers()) or made[-1])
    monkeypatch.setattr("fdal.adaptivity.meshes._GROWTH", {2: 1.1})
    result = fdal.solve(fdal.example(3), adapt=True, max_nodes=500)
    assert len(made[0].matrices) <= 4 < len(result.levels) - 2


@pytest.mark.parametrize(("name", "ranks"), [("plate", (1, 2)), ("hot-plate", (2, 1))])
def test_a_run_goes_on_from_its_checkpoint_on_other_ranks(shell, name, ranks):
    words = "solve", known.EXAMPLES / f"{name}.toml", "--refine=0", "--output=run", "--resume"
    assert shell.fdal(*words, "--adapt", "--max-nodes=1400", ranks=ranks[0]).returncode == 0
    first = shell.summary("run")
    stopped = shell.fdal(*words, "--adapt", "--max-nodes=2500", "--max-time=1e-3", ranks=ranks[1])
    assert stopped.returncode == 75, stopped.stderr
    resumed = shell.fdal(*words, "--adapt", "--max-nodes=2500", ranks=ranks[0])
    assert resumed.returncode == 0, resumed.stderr
    second, count = shell.summary("run"), len(first["levels"])
    assert [level["nodes"] for level in second["levels"][:count]] == [level["nodes"] for level in first["levels"]]
    assert second["levels"][count - 1]["objective"] == pytest.approx(first["objective"], rel=1e-6)
    assert 2250 < second["nodes"] <= 2500 and second["error_estimate"] < first["error_estimate"]


def test_an_adaptive_checkpoint_refuses_other_meshes(folder):
    options = {"output": folder, "resume": True, "adapt": True, "max_nodes": 400}
    fdal.solve(fdal.example(3), **options)
    for problem, changes, message in [
        (fdal.example(3), {"adapt": False}, "is on an adaptive mesh"),
        (fdal.example(3), {"refine": 1, "max_nodes": 900}, "was adapted from another mesh; refine 1 less"),
        (fdal.example(3), {"max_nodes": 200}, "the checkpoint's mesh has"),
        (fdal.example(3, cells=9), {}, "differs in the mesh"),
        (replace(fdal.example(3), alpha=2), {}, "differs in alpha"),
    ]:
        with pytest.raises(fdal.InputError, match=message):
            fdal.solve(problem, **options | changes)


def test_a_problem_file_and_a_sweep_may_ask_for_it(shell):
    text = (
        known.EXAMPLES / "cubic-box.toml"
    ).read_text() + '[solver]\nadapt = true\nmax_nodes = "4e2"\naccuracy = 1e-6\n'
    (shell.folder / "box.toml").write_text(text)
    run = shell.fdal("sweep", "box.toml", "--vary", "alpha=0.001,0.002", "--output=out")
    assert run.returncode == 0 and run.stderr.count("NOT reached") == 2
    assert 360 < shell.summary("out/alpha=0.002")["nodes"] <= 400
