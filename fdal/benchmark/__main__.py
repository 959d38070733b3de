"""Runs one peer for `fdal benchmark`: python -m fdal.benchmark MODULE EXAMPLE|FILE REFINE FOLDER."""

import importlib
import sys
from pathlib import Path

from fdal import launch
from fdal.io.folder import write_summary
from fdal.settings import Settings

peer, source, refine, folder = sys.argv[1:]
launch.start_firedrake()

from fdal.examples import example  # noqa: E402
from fdal.io.problem_file import read_problem  # noqa: E402
from fdal.summary import peak_memory_mb  # noqa: E402

problem = example(int(source)) if source.isdecimal() else read_problem(source)
summary = importlib.import_module(f"fdal.benchmark.{peer}").solve(problem, int(refine), Settings.tol)
Path(folder).mkdir(parents=True)
write_summary(Path(folder), {**summary, "peak_memory_mb": peak_memory_mb(problem.mesh.comm)})
