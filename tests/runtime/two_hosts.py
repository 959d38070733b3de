"""Rank 0 is on node1, and rank 1 on node2 with another processor. test_hosts.py runs this file there.

The hosts share the kernel cache and the working folder, which holds part.toml and its results in one-host/. Each has
its own disk at the path of the temporary folder.
"""

import errno
import os
import shutil
import subprocess
import tempfile
from pathlib import Path

import pytest
from conftest import CHECKOUT
from firedrake import COMM_SELF, COMM_WORLD, op2
from pyop2.configuration import configuration

import fdal
from fdal.cli import main
from fdal.model.sensors import as_sensors
from fdal.runtime.kernels import share_compilation
from fdal.runtime.native import library
from fdal.storage import fields

RANK = COMM_WORLD.rank
LOCAL = Path(tempfile.gettempdir())


def problem():
    return fdal.read_problem("part.toml")


def on_rank(rank, task):
    if rank == RANK:
        task()
    COMM_WORLD.Barrier()


def contents(folder):
    return {path: path.read_bytes() for path in folder.rglob("*") if path.is_file()}


def marks(comm, name):
    """What fdal's own C and a kernel of Firedrake's return. As with -march=native, the compiling host decides that."""
    (LOCAL / "processor.h").write_text(f"#define PROCESSOR {RANK}\n")
    header = f'#include "{LOCAL}/processor.h"\n'
    own = getattr(library(header + f"int {name}(void) {{ return PROCESSOR; }}", comm), name)()
    cells = op2.Set(1, comm=comm)
    values = op2.Dat(cells, dtype=float)
    op2.par_loop(op2.Kernel(header + f"void {name}(double *x) {{ *x = PROCESSOR; }}", name), cells, values(op2.WRITE))
    return [own, *values.data_ro]


def test_a_shared_cache_gives_no_host_the_code_of_another():
    library("int before_fdal;", COMM_SELF)  # As in a script that has used Firedrake already.
    share_compilation(COMM_SELF)
    found = []
    for rank in (0, 1):
        on_rank(rank, lambda: found.extend(marks(COMM_SELF, "in_turn")))
    assert found == [RANK, RANK]


def test_nor_does_compiling_once_for_all():
    configuration["node_local_compilation"] = False  # As PYOP2_NODE_LOCAL_COMPILATION=0 sets it.
    share_compilation(COMM_WORLD)
    assert marks(COMM_WORLD, "together") == [RANK, RANK]


@pytest.fixture(scope="module")
def answer():
    """Of a run that stops and resumes in the shared folder "run"."""
    with pytest.raises(fdal.ConvergenceError, match="interrupted"):
        fdal.solve(problem(), refine=1, output="run", resume=True, max_time=1e-9)
    return fdal.solve(problem(), refine=1, output="run", resume=True).objective


def test_the_answer_is_that_of_one_host(answer):
    assert answer == pytest.approx(fdal.load("one-host").objective, rel=1e-7)
    assert fdal.load("run").objective == answer


@pytest.mark.parametrize("options", [{}, {"fields": False, "checkpoint": True}])
def test_a_folder_that_each_host_has_for_itself_is_refused_before_the_solve(capsys, options):
    (LOCAL / "own").mkdir(exist_ok=True)
    with pytest.raises(fdal.InputError, match="^output: cannot write to .*own: node2 cannot see that folder of node1;"):
        fdal.solve(problem(), output=LOCAL / "own", **options)
    assert not capsys.readouterr().out and not os.listdir(LOCAL / "own")


@pytest.mark.parametrize("words", [["solve"], ["sweep", "--vary", "alpha=1,2"]])
def test_a_command_says_so_once(capsys, words):
    assert main([*words, "part.toml", "--output", str(LOCAL / words[0])]) == 2
    said = capsys.readouterr().err.splitlines()
    assert ["node2 cannot see that folder of node1" in line for line in said] == [True] * (RANK == 0)


def test_a_summary_needs_only_rank_0(capsys, answer):
    assert fdal.solve(problem(), refine=1, output=LOCAL / "brief", fields=False).objective == pytest.approx(answer)
    assert (LOCAL / "brief/summary.json").exists() == (RANK == 0)
    assert ("if this run is interrupted, it cannot be saved" in capsys.readouterr().err) == (RANK == 0)
    with pytest.raises(fdal.ConvergenceError, match="interrupted") as caught:
        fdal.solve(problem(), refine=1, output=LOCAL / "stopped", fields=False, max_time=1e-9)
    assert not caught.value.result.checkpoint
    assert ("checkpoint.h5: node2 cannot see" in capsys.readouterr().err) == (RANK == 0)


@pytest.mark.parametrize("holder", [0, 1])
def test_a_checkpoint_on_one_host_is_refused_and_kept(answer, holder):
    folder = LOCAL / f"held-by-{holder}"
    on_rank(holder, lambda: shutil.copytree("run", folder))
    before = contents(folder)
    with pytest.raises(fdal.InputError, match="node2 cannot see that folder of node1"):
        fdal.solve(problem(), refine=1, output=folder, resume=True)
    assert contents(folder) == before


def test_loading_a_run_that_one_host_has(answer):
    on_rank(1, lambda: shutil.copytree("run", LOCAL / "far"))
    with pytest.raises(fdal.InputError, match="far is on node2 but not on node1, where rank 0 reads it"):
        fdal.load(LOCAL / "far")
    on_rank(0, lambda: shutil.copytree("run", LOCAL / "near"))
    assert fdal.load(LOCAL / "near").state.function_space().dim() == 81  # From the VTK files, which rank 0 reads.
    on_rank(0, (LOCAL / "near/fields.pvd").unlink)
    with pytest.raises(fdal.InputError, match="node2 cannot see the checkpoint .* of node1"):
        fdal.load(LOCAL / "near")


def sensor_count(path):
    return len(as_sensors(path, 2, COMM_WORLD).readings)


@pytest.mark.parametrize(
    ("name", "text", "read", "expected"),
    [
        ("part.toml", Path("part.toml"), lambda path: fdal.read_problem(path).alpha, 1e-2),
        ("table.csv", "y,k\n0,1\n2,5\n", lambda path: float(fdal.Table(path)(1.0)), 3),
        ("sensors.csv", "x1,x2,reading\n0.2,0.3,1\n0.6,0.7,2\n", sensor_count, 2),
        ("plate.msh", CHECKOUT / "examples/hot-plate.msh", lambda path: fdal.read_mesh(path).geometric_dimension, 3),
    ],
    ids=["problem", "table", "sensors", "mesh"],
)
def test_an_input_must_be_on_the_host_of_rank_0_and_on_no_other(name, text, read, expected):
    path, text = LOCAL / name, text.read_text() if isinstance(text, Path) else text
    with pytest.raises(fdal.InputError, match="no such file"):
        read(path)
    on_rank(1, lambda: path.write_text(text))
    with pytest.raises(fdal.InputError, match=f"{name} is on node2 but not on node1, where rank 0 reads it") as caught:
        read(path)
    assert len(caught.value.mistakes) == 1
    on_rank(1, path.unlink)
    on_rank(0, lambda: path.write_text(text))
    assert read(path) == expected


def test_a_folder_that_one_host_may_only_read():
    on_rank(0, Path("guarded").mkdir)
    on_rank(1, lambda: subprocess.run(["mount", "--bind", "-o", "ro", "guarded", "guarded"], check=True))
    with pytest.raises(fdal.InputError, match="that folder is read-only on node2"):
        fdal.solve(problem(), output="guarded")


def test_a_host_that_cannot_write_its_fields_costs_no_answer(capsys, monkeypatch, answer):
    def over_quota(*_):
        raise OSError(errno.EDQUOT, "Disk quota exceeded")

    if RANK == 1:
        monkeypatch.setattr(fields, "write_tags", over_quota)
    fdal.solve(problem(), refine=1, output="quota", checkpoint=True)
    assert ("cannot write the fields to quota: Disk quota exceeded on node2" in capsys.readouterr().err) == (RANK == 0)
    assert fdal.load("quota").objective == pytest.approx(answer)
