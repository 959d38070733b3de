"""Solve a problem file for several values of one parameter, or of alpha, and draw the trade-off.

DIR gets sweep.csv, sweep.png and a folder for each run. sweep.csv is written again after each value.

example:
  fdal sweep platen.toml --vary limit=455,460,470,480 --output limits

exit status: 0 each value has a verdict, 2 bad input, 3 some have none, 75 stopped early
"""

import argparse
import math
import os
import sys
from contextlib import ExitStack
from pathlib import Path
from typing import Any

import fdal
from fdal.commands.report import write_report
from fdal.commands.solve import (
    MESH_OPTIONS,
    NOT_CONVERGED,
    STOPPED_EARLY,
    add_options,
    add_problem_arguments,
    assignments,
    given,
    report_as_flags,
)
from fdal.model.options import check_values
from fdal.results import EXTREME_COSTS
from fdal.runtime import interruption, launch
from fdal.runtime.errors import InputError
from fdal.spreadsheets.sheets import write_csv
from fdal.storage.folder import REPORT, SWEEP_FIGURES, SWEEP_PICTURE, SWEEP_TABLE, fresh_folder, lock_folder
from fdal.storage.ownership import make_way, remove_ours
from fdal.storage.sweep_folder import BAD_INPUT, extreme_column, listed_runs, remove_runs, run_folder

_OPTIONS = [*MESH_OPTIONS, "tol"]
_VERDICTS = ("converged", "infeasible", "unbounded")


def add_arguments(parser: argparse.ArgumentParser) -> None:
    add = parser.add_argument
    add("problem", type=Path, metavar="PROBLEM.toml")
    add("--vary", required=True, metavar="NAME=A,B,…", help="a number in [parameters], or alpha, and its values")
    add_problem_arguments(add)
    add_options(add, ["tol"])
    add("--output", type=Path, metavar="DIR", help="default: a new folder under results/")
    add("--overwrite", action="store_true", help="replace a sweep that DIR already holds")
    add("--no-fields", action="store_true", help="write only the summary of each run")
    add("--plot", action="store_true", help="also write DIR/report.html, as `fdal report` does")
    add("--quiet", action="store_true", help="print nothing but warnings and errors")


def _varied(text: str) -> tuple[str, list[float]]:
    name, _, listed = (part.strip() for part in text.partition("="))
    try:
        values = [float(value) for value in listed.split(",")]
    except ValueError:
        values = [math.nan]
    if not all(map(math.isfinite, values)):
        raise InputError.about("--vary", f"must be a name and finite numbers, as in limit=440,450.5, not {text!r}")
    if name in ("status", "message", "target_miss", *SWEEP_FIGURES):
        raise InputError.about("--vary", f"{name} is also a column of {SWEEP_TABLE}; give the parameter another name")
    return name, list(dict.fromkeys(values))


def _take(folder: Path, overwrite: bool, held: ExitStack) -> None:
    paths = [folder / SWEEP_TABLE, folder / SWEEP_PICTURE]
    if not overwrite and any(map(os.path.lexists, paths)):
        raise InputError.about("--output", f"{folder} already holds a sweep; choose another folder or use --overwrite")
    held.callback(os.close, lock_folder(folder))
    make_way(paths)


def _record(folder: Path, name: str, rows: list[dict[str, Any]], printed: list[str], quiet: bool) -> None:
    """Nothing is written until a value has been solved, so that a mistake does not cost an earlier sweep."""
    solved = [row for row in rows if row["status"] != BAD_INPUT]
    if solved == rows[-1:]:
        remove_runs(listed_runs(folder) - {run_folder(folder, name, rows[-1][name])})
        remove_ours([folder / SWEEP_PICTURE], folder)
    if solved:
        remove_ours([folder / REPORT], folder)
        columns = [*dict.fromkeys(key for row in rows for key in row if key != "message"), "message"]
        write_csv(folder / SWEEP_TABLE, [columns, *([row.get(key) for key in columns] for row in rows)])
    if not quiet:
        _print_row(name, rows[-1], printed, with_header=len(rows) == 1)
    *earlier, last = (row["message"] * (row["status"] == "converged") for row in rows)
    if last and last not in earlier:
        print(f"fdal: warning: at {name}={rows[-1][name]:g}, {last}", file=sys.stderr, flush=True)


def _print_row(name: str, row: dict[str, Any], printed: list[str], with_header: bool) -> None:
    if with_header:
        print(f"{name:>13}  {'status':14}" + "".join(f"{key:>15}" for key in printed))
    figures = "".join(" " * 15 if row.get(key) is None else f"{row[key]:15.7g}" for key in printed)
    figures = figures if row["status"] == "converged" else f" {row['message']}"
    print(f"{row[name]:13.7g}  {row['status']:14}{figures}", flush=True)


def _draw(folder: Path, problem: "fdal.Problem", name: str, rows: list[dict[str, Any]]) -> None:
    from fdal.pictures.style import save
    from fdal.pictures.trade_off import trade_off_figure

    save(trade_off_figure(name, rows, problem.name, problem.labels), folder / SWEEP_PICTURE)


def run(arguments: argparse.Namespace) -> int:
    name, values = _varied(arguments.vary)
    report_as_flags(check_values(given(arguments, [*_OPTIONS, "cells"])))
    with interruption.catching_signals(), ExitStack() as held:
        launch.start_firedrake([])
        from fdal.api import Job
        from fdal.storage.recorder import check_shared
        from fdal.studies.sweep import sweep

        problem = fdal.read_problem(arguments.problem, arguments.cells, assignments(arguments.set))
        folder = arguments.output or launch.on_root(lambda: fresh_folder(f"{problem.name}-sweep"))
        launch.on_root(lambda: _take(folder, arguments.overwrite, held))
        if not arguments.no_fields:
            check_shared(folder, problem.mesh.comm)
        job = Job(
            folder, fields=not arguments.no_fields, overwrite=arguments.overwrite, verbose=False, final_report=False
        )
        rows: list[dict[str, Any]] = []
        printed = [*SWEEP_FIGURES, *(extreme_column(cost, name) for cost in EXTREME_COSTS if getattr(problem, cost))]
        for row in sweep(problem, name, values, given(arguments, _OPTIONS), job):
            rows.append(row)
            launch.on_root(lambda: _record(folder, name, rows, printed, arguments.quiet))
    statuses = [row["status"] for row in rows]
    if set(statuses) == {BAD_INPUT}:
        raise InputError(*dict.fromkeys(row["message"] for row in rows))
    launch.on_root(lambda: _draw(folder, problem, name, rows))
    if arguments.plot:
        write_report(folder, arguments.quiet)
    if launch.is_root() and not arguments.quiet:
        print(f"results are in {folder}")
    if "interrupted" in statuses:
        return STOPPED_EARLY
    return 0 if set(statuses) <= set(_VERDICTS) else NOT_CONVERGED
