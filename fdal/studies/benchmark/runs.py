"""Timing the contenders, one after the other."""

import json
import os
import subprocess
import sys
import tempfile
import time
from dataclasses import dataclass
from pathlib import Path

from fdal.storage.folder import SUMMARY

_FDAL = {
    "default": [],
    "cold": [],
    "parallel": [],
    "direct": ["--linear-solver", "direct"],
    "multigrid": ["--linear-solver", "multigrid"],
    "fieldsplit": ["--linear-solver", "fieldsplit"],
    "paper": ["--paper"],
}
ADAPTIVE = "adapt"
_PEERS = {"ipopt": "ipopt", "state-solve": "state_solve"}
CONTENDERS = (*_FDAL, *_PEERS)

Source = int | Path  # One of the paper's examples, or a problem file.


def label(source: Source) -> int | str:
    return source if isinstance(source, int) else source.stem


@dataclass(frozen=True)
class Run:
    contender: str
    example: int | str  # Its number, or a problem file's name.
    refine: int
    status: str
    process_seconds: float
    solve_seconds: float | None = None
    peak_memory_mb: float | None = None
    nodes: int | None = None
    newton_iterations: int | None = None
    linear_iterations: int | None = None
    discrete_objective: float | None = None
    objective: float | None = None
    extrapolated_objective: float | None = None
    error_estimate: float | None = None
    control_error: float | None = None  # In L², where the exact control is known.


def measure(
    contender: str,
    source: Source,
    refine: int,
    folder: Path,
    ranks: int,
    limit: float | None,
    max_nodes: int | None = None,
) -> Run:
    """Run one contender in a new process. Its summary and all that it prints stay in `folder`."""
    example, problem = label(source), str(source if isinstance(source, int) else source.absolute())
    output = folder / f"example-{example}-refine-{refine}-{contender}{f'-{max_nodes}' if max_nodes else ''}"
    command = [sys.executable, "-m"]
    if contender in _PEERS:
        command += ["fdal.studies.benchmark", _PEERS[contender], problem, str(refine), str(output)]
    else:
        command += ["fdal", "solve", f"--example={problem}" if isinstance(source, int) else problem]
        command += [f"--refine={refine}", "--no-fields", f"--output={output}"]
        command += ["--adapt", f"--max-nodes={max_nodes}"] if contender == ADAPTIVE else _FDAL[contender]
    if contender == "parallel":
        command = ["mpiexec", "-n", str(ranks), *command]

    search_path = [str(Path(__file__).resolve().parents[3]), *filter(None, [os.environ.get("PYTHONPATH")])]
    environment = {**os.environ, "OMP_NUM_THREADS": "1", "PYTHONPATH": os.pathsep.join(search_path)}
    with tempfile.TemporaryDirectory() as empty, Path(f"{output}.log").open("w") as log:
        if contender == "cold":
            caches = ("FIREDRAKE_CACHE_DIR", "PYOP2_CACHE_DIR", "FIREDRAKE_TSFC_KERNEL_CACHE_DIR", "XDG_CACHE_HOME")
            environment |= {name: str(Path(empty, name)) for name in caches}
        start = time.perf_counter()
        try:
            failure = f"exit {subprocess.call(command, env=environment, stdout=log, stderr=log, timeout=limit)}"
        except subprocess.TimeoutExpired:
            failure = "out of time"
        seconds = time.perf_counter() - start
    if not (output / SUMMARY).exists():
        return Run(contender, example, refine, failure, seconds)
    summary = json.loads((output / SUMMARY).read_text())
    counts = ("peak_memory_mb", "nodes", "newton_iterations", "linear_iterations", "discrete_objective", "objective")
    figures = {key: summary.get(key) for key in (*counts, "error_estimate")} | {
        "extrapolated_objective": summary.get("mesh_convergence", {}).get("extrapolated_objective"),
        "control_error": summary.get("errors", {}).get("u"),
    }
    return Run(contender, example, refine, summary["status"], seconds, summary["seconds"]["solve"], **figures)
