"""The walk-through, run as it is printed, and the reference page against the code."""

import re
import shlex
import sys

import pytest
from conftest import CHECKOUT

import fdal
from fdal.problem_files import expressions
from fdal.problem_files.keys import KEYS

BLOCK = re.compile(r"^```(\w+)\n(.*?)^```", re.MULTILINE | re.DOTALL)
NUMBER = re.compile(r"(\d+(?:\.\d+)?(?:e-\d+)?)")
REFERENCE = (CHECKOUT / "docs/problem-files.md").read_text(encoding="utf-8")


def is_printed(line, printed):
    """Figures may differ by 0.5%, since another Gmsh gives another mesh."""
    parts = NUMBER.split(" ".join(line.removesuffix("…").split()))
    pattern = NUMBER.pattern.join(map(re.escape, parts[::2]))
    figures = pytest.approx([*map(float, parts[1::2])], rel=0.005)
    return any([*map(float, found.groups())] == figures for found in re.finditer(pattern, " ".join(printed.split())))


def test_the_walk_through(shell):
    """A toml block is saved under the name in its first line, and each line of a text block was just printed."""
    (shell.folder / "examples").symlink_to(CHECKOUT / "examples")
    printed, statuses = "", []
    for language, text in BLOCK.findall((CHECKOUT / "docs/tutorial.md").read_text(encoding="utf-8")):
        if language == "toml":
            (shell.folder / text.split()[1]).write_text(text)
        elif language == "text":
            for line in text.splitlines():
                assert is_printed(line, printed), printed
        else:
            commands = (
                [["-m", *shlex.split(line)] for line in text.splitlines()] if language == "sh" else [["-c", text]]
            )
            runs = [shell.run(sys.executable, *command) for command in commands]
            printed = "".join(done.stdout + done.stderr for done in runs)
            statuses += [done.returncode for done in runs]
    assert statuses == [0, 0, 0, 0, 2, 0]
    assert shell.summary("first")["status"] == "converged"


def test_init_keeps_an_existing_file(shell):
    (shell.folder / "problem.toml").write_text("mine")
    done = shell.fdal("init")
    assert done.returncode == 2 and "--overwrite" in done.stderr
    assert (shell.folder / "problem.toml").read_text() == "mine"
    assert shell.fdal("init", "--overwrite").returncode == 0
    assert "format_version = 1" in (shell.folder / "problem.toml").read_text()


def test_flags_override_the_file(shell):
    flags = ["--cells", 40, "--alpha", 1e-5, "--no-fields"]
    done = shell.fdal("solve", CHECKOUT / "examples/cubic-box.toml", *flags)
    assert done.returncode == 0, done.stderr
    summary = shell.summary("results/cubic-box")
    assert (summary["nodes"], summary["objective"]) == (41**2, pytest.approx(0.061122, abs=5e-7))


@pytest.mark.mpi
def test_the_reference_names_every_key_and_function():
    pages = REFERENCE + (CHECKOUT / "docs/materials.md").read_text(encoding="utf-8")
    sections = {section.partition("\n")[0].strip("`[]"): section for section in pages.split("\n## ")}
    sections["solver"] = (CHECKOUT / "docs/solvers.md").read_text(encoding="utf-8")
    for table, keys in KEYS.items():
        assert [key for key in keys if f"`{key}`" not in sections[table]] == []
    assert [name for name in expressions._RESERVED if not re.search(rf"`{name}[`(]", sections["Expressions"])] == []
    for limit in (expressions.MAX_LENGTH, expressions.MAX_DEPTH, expressions.MAX_TERMS):
        assert f" {limit:,} " in sections["Expressions"]


@pytest.mark.mpi
def test_the_reference_opens_with_a_valid_file(tmp_path, folder):
    (tmp_path / "first.toml").write_text(BLOCK.findall(REFERENCE)[0][1])  # Rank 0's copy is the one that is read.
    assert fdal.read_problem(folder / "first.toml").state_bounds == (None, 0.185)
