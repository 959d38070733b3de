"""The batch files under real SLURM daemons, on four nodes. `make test-slurm` runs this inside slurm/cluster.sh."""

import csv
import os
import re
import sys
import tempfile
import time
from pathlib import Path

import pytest
from firedrake import COMM_SELF

import fdal
from fdal.storage.checkpoint import read_header

CHECKOUT = Path(__file__).resolve().parents[2]
PROBLEM = ("--example", 3, "--refine", 5, "--no-fields")
LAUNCHERS = {"mpiexec": "mpiexec -n {ranks}", "srun": "srun --mpi=pmix -n {ranks}"}
NODES = ("node1", "node2", "node3", "node4")
LOCAL = Path(tempfile.gettempdir())  # Each node has a disk of its own there, and so has this host.


@pytest.fixture
def cluster(shell):
    assert Path(os.environ["SLURM_CONF"]).parent == Path(os.environ["FDAL_CLUSTER"])  # Never one that other people use.
    assert LOCAL not in shell.folder.parents, "give pytest a --basetemp that the nodes can see"
    shell.environment["PYOP2_SPMD_STRICT"] = "0"  # Its barriers would stop all ranks where only some compile.
    shell.environment["FDAL_SOLVE"] = f"{sys.executable} -m fdal solve"
    yield shell
    shell.run("scancel", "--partition=test")
    for node in NODES:
        if shell.run("fdal-host", "run", node, "true").returncode:
            shell.run("fdal-host", "boot", node)
            shell.run("fdal-host", "run", node, "slurmd")
    wait_for_empty_queue(shell)
    wait_for(lambda: shell.run("sinfo", "--noheader", "--format=%T").stdout.split() == ["idle"])


@pytest.fixture(scope="module")
def uninterrupted():
    return pytest.approx(fdal.solve(fdal.example(3), refine=5).objective, rel=1e-7)


def wait_for(condition, pause=0.1):
    deadline = time.monotonic() + 600
    while not condition():
        assert time.monotonic() < deadline, "gave up waiting"
        time.sleep(pause)


def size_of(path):
    try:
        return path.stat().st_size
    except FileNotFoundError:
        return 0


def meshes_in(log):
    """The nodes of each mesh for which an outer step has been printed."""
    return sorted(set(map(int, re.findall(r"(?m)^ +(\d+) +\d+ +\d\.\de", log.read_text() if log.exists() else ""))))


def wait_for_empty_queue(cluster):
    wait_for(lambda: not cluster.run("squeue", "--noheader").stdout, pause=0.5)


def write_site(cluster, partition="test", ranks_per_node=2, launcher="mpiexec"):
    (cluster.folder / "site.toml").write_text(
        f"""
        format_version = 1
        partition = "{partition}"
        ranks_per_node = {ranks_per_node}
        modules = ["echo modules loaded"]
        launcher = "{LAUNCHERS[launcher]}"
        """
    )


def rows_of(cluster, study):
    return list(csv.DictReader((cluster.folder / study / "scaling.csv").read_text().splitlines()))


def submit_solve(cluster, *flags, output="run"):
    """With a rank on each of two nodes."""
    batch = ["sbatch", "--parsable", "--nodes=2", "--ntasks=2", "--output=log", CHECKOUT / "slurm/solve.sbatch"]
    answer = cluster.run(*batch, *flags, "--output", output)
    assert answer.returncode == 0, answer.stderr
    return answer.stdout.strip()


def job_field(cluster, job, name):
    return re.search(rf"\b{name}=(\S+)", cluster.run("scontrol", "show", "job", job).stdout)[1]


def nodes_of(cluster, job):
    return cluster.run("scontrol", "show", "hostnames", job_field(cluster, job, "NodeList")).stdout.split()


def ending_of(cluster, job):
    wait_for_empty_queue(cluster)
    return tuple(job_field(cluster, job, name) for name in ("JobState", "ExitCode", "Restarts"))


@pytest.mark.parametrize("launcher", LAUNCHERS)
@pytest.mark.parametrize("kind", ["strong", "weak"])
def test_a_study_across_nodes(cluster, kind, launcher):
    write_site(cluster, ranks_per_node=1, launcher=launcher)
    flags = ["--site", "site.toml", "--ranks", 1, 3, "--refine", 2, "--output", "study"]
    answer = cluster.fdal("scaling", kind, *flags)
    assert answer.returncode == 0, answer.stderr
    wait_for_empty_queue(cluster)

    one, three = rows = rows_of(cluster, "study")
    assert [row["status"] for row in rows] == ["converged"] * 2
    assert int(three["nodes"]) == pytest.approx(int(one["nodes"]) * (3 if kind == "weak" else 1), rel=0.06)
    alone = fdal.solve(fdal.example(3, int(three["cells"] or 10)), refine=int(three["refine"]))
    assert float(three["objective"]) == pytest.approx(alone.objective, rel=1e-7)
    nodes = nodes_of(cluster, (cluster.folder / "study/ranks-3/job-id").read_text().strip())
    assert len(nodes) == 3
    for node in nodes:  # Each has compiled for itself, so each had a rank.
        assert cluster.run("fdal-host", "run", node, f"find {LOCAL}/fdal-kernels-0 -name '*.so'").stdout
    assert not (LOCAL / "fdal-kernels-0").exists()


def test_a_cad_part_is_adapted_stopped_resumed_and_reported(cluster):
    flags = [CHECKOUT / "examples/mould.toml", "--adapt", "--accuracy", 0.01]
    job = submit_solve(cluster, *flags)
    log = cluster.folder / "log"
    wait_for(lambda: len(meshes_in(log)) > 1)
    cluster.run("scancel", "--batch", "--signal=USR1", job)
    assert ending_of(cluster, job) == ("COMPLETED", "0:0", "1"), log.read_text()
    (resumed_on,) = re.findall(r"resuming after outer step \d+ on ([\d,]+) nodes", log.read_text())

    assert cluster.fdal("solve", *flags, "--output", "straight").returncode == 0
    run, straight = cluster.summary("run"), cluster.summary("straight")
    assert (run["status"], run["ranks"], run["checkpoint"]) == ("converged", 2, True)
    assert run["nodes"] >= int(resumed_on.replace(",", "")) > run["levels"][0]["nodes"]
    assert run["objective"] == pytest.approx(straight["objective"], rel=0.01)  # The meshes differ with the ranks.
    assert cluster.fdal("report", "run").returncode == 0
    assert f"{run['nodes']:,} nodes" in (cluster.folder / "run/report.html").read_text()


def test_a_study_is_collected_with_its_cancelled_job_shown(cluster):
    write_site(cluster)
    cluster.run("scontrol", "update", "PartitionName=test", "State=DOWN")  # Jobs wait, so one can be cancelled.
    for kind in ("strong", "weak"):
        answer = cluster.fdal("scaling", kind, "--site", "site.toml", "--ranks", 1, 2, "--refine", 3, "--output", kind)
        assert answer.returncode == 0, answer.stderr
    assert cluster.fdal("scaling", "collect", "weak").stdout.count("pending") >= 1
    cluster.run("scancel", (cluster.folder / "weak/ranks-1/job-id").read_text().strip())
    cluster.run("scontrol", "update", "PartitionName=test", "State=UP")
    wait_for_empty_queue(cluster)

    strong, weak = rows_of(cluster, "strong"), rows_of(cluster, "weak")
    assert [row["status"] for row in strong + weak] == ["converged", "converged", "missing", "converged"]
    assert float(strong[1]["objective"]) == pytest.approx(float(strong[0]["objective"]), rel=1e-7)
    assert int(weak[1]["nodes_per_rank"]) == pytest.approx(int(strong[0]["nodes"]), rel=0.05)
    assert (cluster.folder / "strong/scaling.png").read_bytes().startswith(b"\x89PNG")
    assert "modules loaded" in (cluster.folder / "strong/ranks-2/job.log").read_text()


def test_a_refused_study_says_why(cluster):
    write_site(cluster, partition="absent")
    answer = cluster.fdal("scaling", "strong", "--site", "site.toml", "--ranks", 1, 2)
    assert answer.returncode == 2
    assert "invalid partition" in answer.stderr
    assert not cluster.run("squeue", "--noheader").stdout


def test_a_signalled_job_requeues_itself_and_reaches_the_uninterrupted_answer(cluster, uninterrupted):
    job = submit_solve(cluster, *PROBLEM)
    wait_for((cluster.folder / "run/checkpoint.h5").exists)
    cluster.run("scancel", "--batch", "--signal=USR1", job)
    wait_for_empty_queue(cluster)

    log = (cluster.folder / "log").read_text()
    assert (job_field(cluster, job, "JobState"), job_field(cluster, job, "Restarts")) == ("COMPLETED", "1"), log
    assert re.search("go on with --resume.*requeueing.*resuming after outer step", log, re.DOTALL), log
    assert cluster.summary("run")["objective"] == uninterrupted


def test_a_cancelled_job_stays_cancelled(cluster):
    job = submit_solve(cluster, *PROBLEM)
    wait_for((cluster.folder / "run/checkpoint.h5").exists)
    cluster.run("scancel", job)
    wait_for_empty_queue(cluster)
    assert (job_field(cluster, job, "JobState"), job_field(cluster, job, "Restarts")) == ("CANCELLED", "0")


def test_restarts_are_limited(cluster):
    cluster.environment["FDAL_MAX_RESTARTS"] = "0"
    job = submit_solve(cluster, *PROBLEM, "--max-time", 0.001)
    wait_for_empty_queue(cluster)
    assert (job_field(cluster, job, "ExitCode"), job_field(cluster, job, "Restarts")) == ("75:0", "0")


@pytest.mark.parametrize(
    ("moment", "death", "rank", "launcher"),
    [
        ("solve", "crash", 1, "mpiexec"),  # mpiexec gives up before SLURM has noticed.
        ("solve", "unplug", 0, "srun"),  # The batch script dies too.
        ("checkpoint", "crash", 0, "mpiexec"),
        ("checkpoint", "unplug", 1, "srun"),
    ],
)
def test_a_job_that_loses_a_node_resumes_on_others(cluster, uninterrupted, moment, death, rank, launcher):
    cluster.environment["FDAL_LAUNCHER"] = LAUNCHERS[launcher].format(ranks=2)
    job, log = submit_solve(cluster, *PROBLEM), cluster.folder / "log"
    checkpoint, partial = cluster.folder / "run/checkpoint.h5", cluster.folder / "run/checkpoint.h5.partial"
    wait_for(lambda: job_field(cluster, job, "JobState") == "RUNNING")
    victim = nodes_of(cluster, job)[rank]
    wait_for(checkpoint.exists, pause=0.001)
    if moment == "checkpoint":  # One of the finest mesh, which takes long enough to be hit.
        wait_for(lambda: len(meshes_in(log)) == 6, pause=0.01)
        wait_for(lambda: size_of(partial) > 0, pause=0.001)
    else:  # One more outer step is printed. The next checkpoint is not due for a while.
        printed = size_of(log)
        wait_for(lambda: size_of(log) > printed, pause=0.001)
    assert cluster.run("fdal-host", death, victim).returncode == 0
    time.sleep(1)  # In which the other rank would finish, if it could.
    assert partial.exists() == (moment == "checkpoint")
    saved = read_header(checkpoint, COMM_SELF)

    assert ending_of(cluster, job) == ("COMPLETED", "0:0", "1"), log.read_text()
    assert victim not in nodes_of(cluster, job)
    assert f"resuming after outer step {saved['steps']} on {saved['nodes']:,} nodes" in log.read_text()
    assert cluster.summary("run")["objective"] == uninterrupted
    assert not partial.exists()


def test_a_crash_on_sound_nodes_is_not_requeued(cluster):
    cluster.environment["FDAL_SOLVE"] = "false"
    assert ending_of(cluster, submit_solve(cluster)) == ("FAILED", "1:0", "0")


@pytest.mark.parametrize("launcher", LAUNCHERS)
def test_a_folder_on_one_node_ends_the_job_with_one_error(cluster, launcher):
    cluster.environment["FDAL_LAUNCHER"] = LAUNCHERS[launcher].format(ranks=2)
    job = submit_solve(cluster, *PROBLEM, output=LOCAL / "run")
    assert ending_of(cluster, job) == ("FAILED", "2:0", "0")
    first, second = nodes_of(cluster, job)
    (error,) = re.findall("fdal: error.*", (cluster.folder / "log").read_text())
    assert f"{second} cannot see that folder of {first}" in error


def test_a_study_in_a_folder_that_the_nodes_lack_says_so(cluster):
    write_site(cluster)
    assert (
        cluster.fdal("scaling", "strong", "--site", "site.toml", "--ranks", 1, "--output", LOCAL / "study").returncode
        == 0
    )
    wait_for_empty_queue(cluster)
    answer = cluster.fdal("scaling", "collect", LOCAL / "study")
    assert answer.returncode == 3 and f"its node cannot write to {LOCAL / 'study'}" in answer.stdout
