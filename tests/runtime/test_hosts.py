"""Runs two_hosts.py with a rank on each of two hosts, which slurm/hosts.sh makes from namespaces of this machine."""

import re
import sys
from pathlib import Path

import pytest
from conftest import CHECKOUT, written

import fdal
from fdal.runtime import kernels

PART = """
[domain]
shape = "rectangle"
cells = 4
[objective]
alpha = 1e-2
target = "3*x1"
[equation]
nonlinearity = "y"
[state]
upper = 2
"""
NO_NAMESPACES = 77
GIVE_NODE2_ANOTHER_PROCESSOR = 'fdal-host run node2 mount --bind cpuinfo /proc/cpuinfo && exec "$@"'


def test_two_hosts_with_their_own_disks_and_processors(shell):
    if sys.platform != "linux":
        pytest.skip("the hosts are Linux's namespaces")
    fdal.solve(fdal.read_problem(written(shell.folder, PART)), refine=1, output=shell.folder / "one-host")
    newer = re.sub(r"(?m)^(flags|Features|cpu|isa)\s*:.*", r"\g<0> newer", Path("/proc/cpuinfo").read_text())
    (shell.folder / "cpuinfo").write_text(newer)
    shell.environment["PYOP2_CACHE_DIR"] = str(shell.folder / "kernels")
    shell.environment["PYOP2_SPMD_STRICT"] = "0"  # Its barriers would stop all ranks where only some compile.
    hosts = [CHECKOUT / "slurm/hosts.sh", 2, "sh", "-c", GIVE_NODE2_ANOTHER_PROCESSOR, "sh"]
    ranks = ["mpiexec", "--timeout", 240, "--host", "node1,node2", sys.executable]
    done = shell.run(*hosts, *ranks, "-m", "pytest", "-qx", Path(__file__).with_name("two_hosts.py"))
    if done.returncode == NO_NAMESPACES:
        pytest.skip(done.stderr.strip())
    assert done.returncode == 0, done.stdout + done.stderr


def test_machines_share_kernels_only_if_their_processors_are_known_to_be_alike(monkeypatch):
    def digest(machine, description):
        monkeypatch.setattr(kernels.platform, "node", lambda: machine)
        monkeypatch.setattr(kernels, "_first_core", lambda: description)
        return kernels._processor.__wrapped__()

    x86, arm = {"flags": "sse2 avx2", "cpu MHz": "2445.4"}, {"Features": "fp asimd", "CPU part": "0xd0c"}
    assert digest("a", x86) == digest("b", x86 | {"cpu MHz": "3100.0", "microcode": "0x2"})
    assert digest("a", arm) == digest("b", arm)
    others = [x86, x86 | {"flags": "sse2"}, arm, arm | {"Features": "fp asimd sve"}, arm | {"CPU part": "0xd40"}]
    assert len({digest("a", description) for description in others}) == len(others)
    assert digest("a", {}) != digest("b", {})
