"""What was written against a release still works.

tests/released holds the manual's code and the files of b4ac321, whose checkpoints tests/storage resumes, and four runs
of 093ca0c. The objectives here are what those releases computed.
"""

import json
import re
import shlex
import shutil

import pytest
from conftest import CHECKOUT
from firedrake import COMM_WORLD, assemble, dx

import fdal
from fdal import cli
from fdal.pictures import draw
from fdal.problem_files.document import parse_document
from fdal.runtime import launch
from fdal.runtime.parallel import on_root

RELEASED = CHECKOUT / "tests/released"
NAMES = "ByRegion ConvergenceError Dirichlet InputError Neumann Problem Result Robin box disk example load read_gmsh"
NAMES += " read_problem rectangle solve"


def blocks(page):
    text = (RELEASED / f"manual/{page}.txt").read_text(encoding="utf-8")
    return re.findall(r"^```(\w+)\n(.*?)^```", text, re.MULTILINE | re.DOTALL)


def commands(text):
    return [words[1:] for line in text.splitlines() if (words := shlex.split(line, comments=True))[0] == "fdal"]


@pytest.mark.parametrize(
    ("page", "statuses"),
    [
        ("readme", []),
        ("python", []),
        ("trust", []),
        ("solvers", [0, 0, 0]),
        ("output", [0, 0]),
        ("pictures", [0, 0]),
        ("tutorial", [0, 0, 2]),
    ],
)
def test_the_manuals_code_runs(page, statuses, folder, monkeypatch, capsys):
    monkeypatch.chdir(folder)
    (folder / "examples").symlink_to(CHECKOUT / "examples")
    names, found = {}, []
    for language, text in blocks(page):
        if language == "toml":
            (folder / text.split()[1]).write_text(text)
        elif language == "sh":
            found += map(cli.main, commands(text))
        else:
            exec(text, names)
    assert found == statuses
    assert "result" not in names or names["result"].status == "converged"
    assert page != "tutorial" or "power: 39.6 W\nhottest point: 440.0 K" in capsys.readouterr().out


def test_the_long_commands_and_the_fragments_are_still_read(folder):
    for page in ("performance", "reproduction"):
        for words in commands("".join(text for _, text in blocks(page))):
            assert cli.parser().parse_args(words).run
    whole, *fragments = (text for _, text in blocks("problem-files"))
    (folder / "whole.toml").write_text(whole + fragments[0])
    assert fdal.read_problem(folder / "whole.toml").state_bounds == (None, 0.185)
    assert not parse_document(fragments[1].encode(), "fragment")[1]
    assert launch.split_petsc_options(["--refine", "2", "-snes_monitor"]) == (["--refine", "2"], ["-snes_monitor"])


@pytest.mark.mpi
@pytest.mark.parametrize(
    ("name", "options", "objective"),
    [
        ("unreachable-target", {}, 0.54002),
        ("smooth-multiplier", {}, 330.8899),
        ("dirac-multiplier", {"paper": True}, 0.34629),
        ("cubic-box", {"refine": 2}, 0.066754),
        ("two-sided", {"refine": 2}, 0.004838),
        ("plate", {"refine": 2}, 0.01981),
        ("dirichlet-free", {}, 9.784658e-5),
        ("cube", {}, 0.2766893),
        ("hot-plate", {}, 0.001962495),
    ],
)
@pytest.mark.in_parallel_one_in(4)
def test_an_example_file(name, options, objective):
    result = fdal.solve(fdal.read_problem(RELEASED / f"examples/{name}.toml"), **options)
    assert result.objective == pytest.approx(objective, rel=3e-4)


def copy_of(name, folder, checkpoint=True):
    """The copy of a released run, and its summary."""
    ignored = None if checkpoint else shutil.ignore_patterns("*.h5")
    on_root(COMM_WORLD, lambda: shutil.copytree(RELEASED / name, folder / name, ignore=ignored))
    return folder / name, json.loads((RELEASED / name / "summary.json").read_text())


@pytest.mark.mpi
@pytest.mark.parametrize("checkpoint", [True, False])
@pytest.mark.parametrize("name", ["heater", "adaptive", "actuators"])
def test_an_output_folder_opens_whole(folder, name, checkpoint):
    run, summary = copy_of(name, folder, checkpoint)
    result = fdal.load(run)
    assert all(getattr(result, key) == value for key, value in summary.items())
    assert result.state.function_space().dim() == summary["nodes"]
    assert assemble(result.multiplier * dx(scheme="KMV", degree=1)) == pytest.approx(result.multiplier_mass)
    if name != "heater":
        (heater,) = summary["tags"]["regions"]["heater"]
        assert assemble(result.state * dx(heater)) == pytest.approx(summary["places"]["heater"]["state_mean"] / 2)
    assert list(draw(run)) == ["solution", *["adaptation"] * (name == "adaptive"), "history"]


@pytest.mark.mpi
def test_a_stopped_run_is_drawn_and_says_how_to_go_on(folder):
    run, _ = copy_of("stopped", folder)
    assert list(draw(run)) == ["history"]
    with pytest.raises(fdal.InputError, match="did not finish; go on with it by --resume"):
        fdal.load(run)


@pytest.mark.mpi
@pytest.mark.parametrize(
    ("name", "options", "objective"),
    [
        ("stopped", {}, 0.04312417746),
        ("adaptive", {}, 0.3316530251),
        ("actuators", {}, 0.03334235216),
        ("actuators", {"refine": 1}, 0.03434108982),
    ],
)
def test_a_checkpoint_of_format_2_resumes(folder, name, options, objective):
    run, summary = copy_of(name, folder)
    result = fdal.solve(fdal.read_problem(RELEASED / f"{name}.toml"), output=run, resume=True, **options)
    assert result.objective == pytest.approx(objective, rel=1e-6)
    assert result.history[: len(summary["history"])] == summary["history"]
    assert set(summary) <= set(result.summary)


def test_the_first_releases_names_and_keys_are_kept():
    summary = json.loads((RELEASED / "heater/summary.json").read_text())
    assert set(summary) <= set(fdal.solve(fdal.example(1, 3)).summary)
    assert set(NAMES.split()) <= set(fdal.__all__)
