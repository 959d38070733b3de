"""Every test runs on any number of ranks, but for those that start processes of their own, which need one."""

import json
import os
import subprocess
import sys
from collections import Counter
from pathlib import Path

import forked
import pytest

from fdal.runtime.launch import start_firedrake

os.environ.setdefault("OMP_NUM_THREADS", "1")
os.environ.setdefault("PYOP2_SPMD_STRICT", str(int("OMPI_COMM_WORLD_SIZE" in os.environ)))
os.environ.setdefault("LOOPY_NO_CACHE", "1")  # PyOP2 keeps the compiled kernels anyway.
os.environ.setdefault("FIREDRAKE_DISABLE_OPTIONS_LEFT", "1")
ENVIRONMENT = {
    "OMPI_ALLOW_RUN_AS_ROOT": "1",
    "OMPI_ALLOW_RUN_AS_ROOT_CONFIRM": "1",
    "OMPI_MCA_rmaps_base_oversubscribe": "1",
    "OMPI_MCA_mpi_yield_when_idle": "1",  # The other worker needs a core too.
    "OMPI_MCA_hwloc_base_binding_policy": "none",
    "PRTE_MCA_rmaps_default_mapping_policy": ":oversubscribe",
    "OMPI_MCA_pml": "ob1",  # These two spare each process the search for a network.
    "OMPI_MCA_ess_singleton_isolated": "1",
    **os.environ,
    "PYOP2_SPMD_STRICT": "1",
}
TIMEOUT = 300  # Seconds, for a command.
CHECKOUT = Path(__file__).resolve().parents[1]


def world():
    """MPI starts on first use. The process that hands tests to pytest-xdist's workers must not start it before them."""
    from mpi4py import MPI

    return MPI.COMM_WORLD


def pytest_configure(config):
    if hasattr(config, "workerinput") or not config.getoption("numprocesses", None):
        start_firedrake()  # Without pytest's own arguments, which PETSc would take for options.


def pytest_collection_modifyitems(config, items):
    if world().size == 1:
        return
    cases_so_far, kept, dropped = Counter(), [], []
    for item in items:
        sample = item.get_closest_marker("in_parallel_one_in")
        # Two ranks and three start at different cases.
        is_left_out = sample and (cases_so_far[item.function] + 2 - world().size) % sample.args[0]
        cases_so_far[item.function] += 1
        needs_no_ranks = "shell" in item.fixturenames or item.get_closest_marker("on_one_rank")
        (dropped if is_left_out or needs_no_ranks else kept).append(item)
    config.hook.pytest_deselected(items=dropped)
    items[:] = kept


def pytest_sessionfinish(session):
    session.config.failed = session.testsfailed


def pytest_unconfigure(config):
    """After a failure the other ranks may be waiting in a collective call."""
    if world().size > 1 and getattr(config, "failed", False):
        sys.stdout.flush()
        world().Abort(1)


def written(folder, text):
    """The path of a problem file with this text."""
    if world().rank == 0:
        (folder / "part.toml").write_text(text, encoding="utf-8")
    return folder / "part.toml"


class Shell:
    """Runs commands in a folder of the test's own, on the checkout's fdal."""

    def __init__(self, folder):
        self.folder = folder
        self.environment = {**ENVIRONMENT, "PYTHONPATH": str(CHECKOUT)}

    def _options(self):
        return {"cwd": self.folder, "env": self.environment, "text": True, "stdin": subprocess.DEVNULL}

    def run(self, *words, timeout=TIMEOUT):
        return subprocess.run(list(map(str, words)), capture_output=True, timeout=timeout, **self._options())

    def start(self, *words):
        pipes = {"stdout": subprocess.PIPE, "stderr": subprocess.STDOUT}
        return subprocess.Popen(list(map(str, words)), start_new_session=True, **pipes, **self._options())

    @staticmethod
    def python(ranks=1):
        return ["mpiexec", "-n", ranks, sys.executable] if ranks > 1 else [sys.executable]

    def fdal(self, *words, ranks=1):
        if ranks == 1 and self.environment.get("PYTHONPATH") == str(CHECKOUT):
            return forked.run_fdal(list(map(str, words)), self.folder, self.environment, TIMEOUT)
        return self.run(*self.python(ranks), "-m", "fdal", *words)

    def summary(self, output):
        return json.loads((self.folder / output / "summary.json").read_text(), parse_constant=pytest.fail)


@pytest.fixture
def shell(tmp_path):
    return Shell(tmp_path)


@pytest.fixture
def folder(tmp_path):
    """A temporary folder that all ranks share."""
    return world().bcast(tmp_path)


@pytest.fixture(scope="session")
def drawings(tmp_path_factory):
    """The folder of the parts in drawings.py."""
    folder = world().bcast(tmp_path_factory.mktemp("drawings"))
    if world().rank == 0:
        subprocess.run([sys.executable, CHECKOUT / "tests/drawings.py", folder], check=True, capture_output=True)
    world().barrier()
    return folder
