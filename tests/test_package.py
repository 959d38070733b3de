"""fdal as pip installs it, away from the checkout and never into the environment that runs the tests."""

import re
import shutil
import sys
import venv
from pathlib import Path

import pytest

import fdal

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


def bare_python(shell, **installed):
    """A new environment with nothing but stand-ins for these releases, each of which prints its arguments if run."""
    venv.create(shell.folder / "bare")
    (site,) = shell.folder.glob("bare/lib/*/site-packages")
    for name, version in installed.items():
        record = f"{name}-{version}.dist-info"
        files = {
            f"{name}/__init__.py": f"__version__ = {version!r}",
            f"{name}/__main__.py": "import sys; print(*sys.argv[1:])",
            f"{record}/METADATA": f"Metadata-Version: 2.1\nName: {name}\nVersion: {version}\n",
        }
        files[f"{record}/RECORD"] = "".join(f"{path},,\n" for path in [*files, f"{record}/RECORD"])
        for path, text in files.items():
            (site / path).parent.mkdir(exist_ok=True)
            (site / path).write_text(text)
    del shell.environment["PYTHONPATH"]
    return shell.folder / "bare/bin/python"


def test_the_wheel_solves_replaces_an_earlier_release_and_without_firedrake_says_how_to_get_it(shell, source):
    succeed(shell, sys.executable, "-m", "pip", "wheel", *OFFLINE, source)
    (wheel,) = shell.folder.glob("fdal-*.whl")
    command = install(shell, source, wheel)
    assert_solves(shell, command)

    python = bare_python(shell, fdal="0.1.0")
    succeed(shell, sys.executable, "-m", "pip", "--python", python, "install", "--upgrade", *OFFLINE, wheel)
    bare = [python, "-m", "fdal"]
    assert succeed(shell, *bare, "--version") == f"fdal {fdal.__version__}\n"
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


@pytest.mark.parametrize("mpi4py", ["4.0.0", "3.1.6"])
def test_the_installer_adds_what_is_missing_or_too_old_but_never_replaces_mpi4py(shell, mpi4py):
    versions = {"firedrake": "2026.10.0", "mpi4py": mpi4py, "numpy": "2.10.0", "scipy": "1.9.3", "ruff": "0.1"}
    python = bare_python(shell, pip="1", **versions)
    shell.environment |= {"PATH": f"{python.parent}:{shell.environment['PATH']}", "FDAL_ENV": str(shell.folder / "env")}
    done = shell.run(CHECKOUT / "scripts/install.sh")
    if mpi4py == "3.1.6":
        assert done.returncode == 1 and "fdal needs mpi4py>=4.0" in done.stderr
        assert not (shell.folder / "env.log").exists()
    else:
        assert done.returncode == 0, done.stderr
        asked = {re.split("[>=]", word)[0] for word in (shell.folder / "env.log").read_text().split()}
        assert {"install", "scipy", "vtk", "meshio"} <= asked and asked.isdisjoint({"numpy", "mpi4py", "ruff"})
