"""Runs one peer for `fdal benchmark`: python -m fdal.benchmark MODULE EXAMPLE REFINE FOLDER."""

import importlib
import sys
from pathlib import Path

from fdal import launch
from fdal.io.folder import write_summary
from fdal.settings import Settings

peer, number, refine, folder = sys.argv[1:]
launch.start_firedrake()

from fdal.examples import example  # noqa: E402
from fdal.summary import peak_memory_mb  # noqa: E402

problem = example(int(number))
summary = importlib.import_module(f"fdal.benchmark.{peer}").solve(problem, int(refine), Settings.tol)
Path(folder).mkdir(parents=True)
write_summary(Path(folder), {**summary, "peak_memory_mb": peak_memory_mb(problem.mesh.comm)})
