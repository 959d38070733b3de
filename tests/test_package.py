"""fdal as pip installs it, away from the checkout and never into the environment that runs the tests."""

import shutil
import sys
from pathlib import Path

import pytest

CHECKOUT = Path(__file__).resolve().parents[1]
OFFLINE = ("--quiet", "--no-index", "--no-deps", "--no-build-isolation", "--no-cache-dir")


def succeed(shell, *words):
    answer = shell.run(*words)
    assert answer.returncode == 0, answer.stdout + answer.stderr
    return answer.stdout


@pytest.fixture
def source(shell):
    """A copy, because pip builds in the source folder."""
    folder = shell.folder / "source"
    shutil.copytree(CHECKOUT / "fdal", folder / "fdal", ignore=shutil.ignore_patterns("__pycache__"))
    for name in ("setup.cfg", "pyproject.toml", "README.md"):
        shutil.copy(CHECKOUT / name, folder)
    return folder


def install(shell, source, requirement):
    """Returns the installed command."""
    succeed(shell, sys.executable, "-m", "pip", "install", *OFFLINE, "--target", "installed", requirement)
    shutil.rmtree(source)
    shell.environment["PYTHONPATH"] = str(shell.folder / "installed")
    return shell.folder / "installed/bin/fdal"


def assert_solves(shell, command):
    assert str(shell.folder) in succeed(shell, sys.executable, "-c", "import fdal; print(fdal.__file__)")
    succeed(shell, command, "solve", "--example", 1)
    assert shell.summary("results/example-1")["status"] == "converged"
    assert (shell.folder / "results/example-1/fields.pvd").exists()


def test_the_wheel_solves_and_without_firedrake_says_how_to_get_it(shell, source):
    succeed(shell, sys.executable, "-m", "pip", "wheel", *OFFLINE, source)
    (wheel,) = shell.folder.glob("fdal-*.whl")
    command = install(shell, source, wheel)
    assert_solves(shell, command)

    succeed(shell, sys.executable, "-m", "venv", "--without-pip", "bare")
    bare = [shell.folder / "bare/bin/python", command]
    assert "solve" in succeed(shell, *bare, "--help")
    assert "#SBATCH --ntasks=64" in succeed(shell, *bare, "scaling", "strong", "--dry-run")
    answer = shell.run(*bare, "solve", "--example", 1)
    assert answer.returncode == 2
    assert "make env" in answer.stderr and "firedrakeproject.org/install" in answer.stderr


def test_an_install_from_a_git_url_solves(shell, source):
    # Git's variables, as a hook sets them, would point these commands at another repository.
    shell.environment = {name: value for name, value in shell.environment.items() if not name.startswith("GIT_")}
    git = ["git", "-C", source, "-c", "user.name=test", "-c", "user.email=test@localhost", "-c", "commit.gpgsign=false"]
    for words in (["init"], ["add", "."], ["commit", "-m", "Add fdal"]):
        succeed(shell, *git, *words)
    assert_solves(shell, install(shell, source, f"git+{source.as_uri()}"))
