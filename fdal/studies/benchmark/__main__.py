"""Runs one peer for `fdal benchmark`: python -m fdal.studies.benchmark MODULE EXAMPLE|FILE REFINE FOLDER."""

import importlib
import sys
from pathlib import Path

from fdal.model.options import Options
from fdal.runtime import launch
from fdal.storage.folder import write_summary

peer, source, refine, folder = sys.argv[1:]
launch.start_firedrake()

from fdal.model.examples import example  # noqa: E402
from fdal.problem_files.reader import read_problem  # noqa: E402
from fdal.results.summary import peak_memory_mb  # noqa: E402

problem = example(int(source)) if source.isdecimal() else read_problem(source)
summary = importlib.import_module(f"fdal.studies.benchmark.{peer}").solve(problem, int(refine), Options.tol)
Path(folder).mkdir(parents=True)
write_summary(Path(folder), {**summary, "peak_memory_mb": peak_memory_mb(problem.mesh.comm)})
