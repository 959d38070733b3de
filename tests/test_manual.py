"""The code in the manual runs, and its tables name all that there is."""

import re
import shlex
from dataclasses import fields

import pytest
from conftest import CHECKOUT

import fdal
from fdal.model.options import OPTIONS


def page(name):
    return (CHECKOUT / name).read_text(encoding="utf-8")


def blocks(name, language):
    return re.findall(rf"^```{language}\n(.*?)^```", page(name), re.MULTILINE | re.DOTALL)


@pytest.mark.mpi
@pytest.mark.parametrize(
    "name", ["README.md", "docs/python.md", "docs/materials.md", "docs/questions.md", "docs/trust.md"]
)
def test_python_blocks(name, folder, monkeypatch):
    monkeypatch.chdir(folder)
    names = {}
    exec("\n".join(blocks(name, "python")), names)
    assert names["result"].status == "converged"


@pytest.mark.parametrize("name", ["docs/solvers.md", "docs/output.md", "docs/answers.md", "docs/adaptive.md"])
def test_shell_blocks(name, shell):
    (shell.folder / "examples").symlink_to(CHECKOUT / "examples")
    for line in "".join(blocks(name, "sh")).splitlines():
        done = shell.fdal(*shlex.split(line)[1:])
        assert done.returncode == 0 and ("converged" in done.stdout or "sample" in line), done.stderr


@pytest.mark.mpi
def test_every_name_is_documented():
    def missing(names, text):
        return [name for name in names if not re.search(rf"`{name}\b", text)]

    assert missing(fdal.__all__, page("docs/python.md")) == []
    both = page("docs/python.md") + page("docs/problem-files.md")
    assert missing([field.name for field in fields(fdal.Problem)[1:]], both) == []
    assert missing(fdal.solve(fdal.example(1)).summary, page("docs/output.md")) == []


def test_the_table_of_options_is_the_one_that_they_declare():
    table = "".join(f"| `{name}` | {option.default} | {option.meaning} |\n" for name, option in OPTIONS.items())
    assert table in page("docs/solvers.md"), f"the rows should be:\n{table}"
