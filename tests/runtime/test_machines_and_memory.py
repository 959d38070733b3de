"""Kernel caches that differ between machines, memory over many solves, and the release of Firedrake."""

import importlib.metadata

import pytest
from conftest import CHECKOUT

import fdal
from fdal.runtime import launch

# Each rank stands for a machine of its own. The first has the cache of the other tests, and the second an empty one.
TWO_MACHINES = """
import os
if os.environ["OMPI_COMM_WORLD_RANK"] == "1":
    os.environ["PYOP2_CACHE_DIR"] = os.path.abspath("cold")
os.environ["PYOP2_NODE_LOCAL_COMPILATION"] = "1"
os.environ["PYOP2_SPMD_STRICT"] = "0"  # Its barriers would stop all ranks where only some compile.
import firedrake, fdal
from pyop2 import mpi

by_machine = mpi.create_split_comm
mpi.create_split_comm = lambda comm: by_machine(comm.Split(comm.rank))
print(fdal.solve(fdal.example(1), verbose=False).status)
"""

MANY_SOLVES = """

import fdal
problem = fdal.Problem(fdal.rectangle(cells=16), target=lambda x: 3 * x[0], alpha=1e-3, state_bounds=(None, 9))
for count in range(1, 46):
    result = fdal.solve(problem, refine=2, verbose=False)
    if count in (15, 45) and result.state.comm.rank == 0:
        print(result.peak_memory_mb)
"""


def test_machines_with_a_warm_and_a_cold_cache_do_not_wait_for_each_other(shell):
    fdal.solve(fdal.example(1))
    done = shell.run(*shell.python(2), "-c", TWO_MACHINES, timeout=120)
    assert done.stdout.count("converged") == 2, done.stderr


def test_repeated_solves_do_not_grow(shell):
    """Without the collections, 30 of these solves add over a third."""
    done = shell.run(*shell.python(2), "-c", MANY_SOLVES)
    early, late = map(float, done.stdout.split())
    assert late < 1.05 * early


@pytest.mark.parametrize(("version", "refused"), [("2026.4.1", True), ("0.14.dev0", True), ("2027.4.0", False)])
def test_an_old_firedrake_is_named(monkeypatch, version, refused):
    monkeypatch.setattr(importlib.metadata, "version", lambda name: version)
    if refused:
        with pytest.raises(fdal.InputError, match=f"needs Firedrake 2026.10 or later, and this Python has {version}"):
            launch.require_firedrake()
    else:
        launch.require_firedrake()


def test_the_installer_refuses_an_old_firedrake(shell):
    (shell.folder / "firedrake").mkdir()
    (shell.folder / "firedrake/__init__.py").touch()
    (shell.folder / "firedrake-2026.4.1.dist-info").mkdir()
    (shell.folder / "firedrake-2026.4.1.dist-info/METADATA").write_text("Name: firedrake\nVersion: 2026.4.1\n")
    shell.environment |= {"PYTHONPATH": str(shell.folder), "FDAL_ENV": str(shell.folder / "env")}
    done = shell.run(CHECKOUT / "scripts/install.sh")
    assert done.returncode == 1 and "needs Firedrake 2026.10 or later" in done.stderr
