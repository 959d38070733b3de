"""Solve an optimal control problem with bounds on the state.

Options with a single dash, such as -log_view or -ksp_monitor, go to PETSc.

examples:
  fdal solve --example 1 --refine 4
  fdal solve --example 3 --cells 100 --paper
  fdal solve heater.toml --refine 2 --output heater
  fdal solve heater.toml --adapt --accuracy 1e-3
  mpiexec -n 64 fdal solve --example 3 --refine 7 --checkpoint --output big

exit status: 0 converged, 2 bad input, 3 did not converge or infeasible, 75 stopped early with a checkpoint
"""

import argparse
import sys
import time
from collections.abc import Callable, Iterable
from contextlib import suppress
from dataclasses import replace
from pathlib import Path
from typing import Any

import fdal
from fdal.commands.plot import draw
from fdal.commands.report import write_report
from fdal.model.options import OPTIONS, check_values
from fdal.runtime import interruption, launch
from fdal.runtime.errors import ConvergenceError, InputError, Mistakes
from fdal.storage.folder import check_folder, fresh_folder

NOT_CONVERGED = 3
STOPPED_EARLY = 75

MESH_OPTIONS = ("refine", "adapt", "accuracy", "max_nodes")


def add_options(add: Callable[..., Any], names: Iterable[str]) -> None:
    """The flags of these solver options. One that is not given is None, which leaves the problem's own value."""
    for name in names:
        option, flag = OPTIONS[name], "--" + name.replace("_", "-")
        meaning = option.meaning[0].lower() + option.meaning[1:]
        if option.kind is bool:
            add(flag, action="store_true", default=None, help=meaning)
        elif option.choices:
            add(flag, choices=option.choices, help=f"{meaning} (default: {option.default})")
        elif option.has_flag:
            metavar = "N" if option.kind is int else "X"
            add(flag, type=option.kind, metavar=metavar, help=f"{meaning} (default: {option.default})")


def add_problem_arguments(add: Callable[..., Any]) -> None:
    add("--cells", type=int, metavar="N", help="cells along a side of the base mesh, or a disk's rings (default: 10)")
    add_options(add, MESH_OPTIONS)
    add("--set", action="append", default=[], metavar="NAME=VALUE", help="override an entry of [parameters]")


def assignments(words: list[str]) -> dict[str, str]:
    """Those of --set. The last for each name counts."""
    if wrong := [word for word in words if "=" not in word]:
        raise InputError.about("--set", f"must be NAME=VALUE, not {wrong[0]!r}")
    return {name.strip(): value for name, value in (word.split("=", 1) for word in words)}


def add_arguments(parser: argparse.ArgumentParser) -> None:
    add = parser.add_argument_group("problem").add_argument
    add("problem", nargs="?", type=Path, metavar="PROBLEM.toml", help="a problem file, such as `fdal init` writes")
    add("--example", type=int, choices=(1, 2, 3), help="one of the paper's examples")
    add_problem_arguments(add)
    add("--alpha", type=float, help="the cost of the control")

    add = parser.add_argument_group("method (each overrides the problem's value)").add_argument
    add_options(add, [name for name in OPTIONS if name not in MESH_OPTIONS])

    add = parser.add_argument_group("output").add_argument
    add("--output", type=Path, metavar="DIR", help="where results go (default: a new folder under results/)")
    add("--overwrite", action="store_true", help="replace results that DIR already holds")
    add("--no-fields", action="store_true", help="write the summary only")
    add(
        "--plot",
        action="store_true",
        help="write DIR/pictures and DIR/report.html, as `fdal plot` and `fdal report` do",
    )
    add("--checkpoint", action="store_true", help="save the state in DIR as the run goes")
    add("--resume", action="store_true", help="go on from the checkpoint in DIR, if there is one yet")
    add("--max-time", type=float, metavar="SECONDS", help="save and stop after this long, as on SIGUSR1 or SIGTERM")
    add("--quiet", action="store_true", help="print nothing but warnings and errors")


def given(arguments: argparse.Namespace, names: Iterable[str]) -> dict[str, Any]:
    return {name: value for name in names if (value := getattr(arguments, name, None)) is not None}


def report_as_flags(mistakes: Mistakes) -> None:
    Mistakes(mistake.renamed("--" + mistake.key.replace("_", "-")) for mistake in mistakes).report()


def _check(arguments: argparse.Namespace) -> None:
    """All that can be refused before Firedrake has loaded."""
    mistakes = check_values(given(arguments, [*OPTIONS, "alpha", "cells", "max_time"]))
    if (arguments.problem is None) == (arguments.example is None):
        raise InputError("give either a problem file or --example 1, 2 or 3 (see --help)")
    if arguments.set and arguments.example:
        mistakes.add("set", "needs a problem file, since the examples have no parameters")
    if arguments.output:
        with mistakes.under():
            launch.on_root(lambda: check_folder(arguments.output, arguments.overwrite, arguments.resume))
    elif arguments.resume:
        mistakes.add("resume", "needs the --output folder that holds the checkpoint")
    report_as_flags(mistakes)


def _problem(arguments: argparse.Namespace) -> "fdal.Problem":
    if arguments.problem:
        results = arguments.output if arguments.resume else None
        problem = fdal.read_problem(arguments.problem, arguments.cells, assignments(arguments.set), results)
    else:
        problem = fdal.example(arguments.example, **given(arguments, ["cells"]))
    if arguments.alpha not in (None, problem.alpha):
        problem = replace(problem, alpha=arguments.alpha, exact={})  # The known solution is for the old alpha.
    return problem


def run(arguments: argparse.Namespace) -> int:
    start = time.perf_counter()
    with interruption.catching_signals():
        _check(arguments)
        launch.start_firedrake(arguments.petsc_options)
        from fdal import api
        from fdal.runtime.timing import Stopwatch

        stopwatch = Stopwatch(start)
        with stopwatch.phase("mesh"):
            problem = _problem(arguments)
        output = arguments.output or launch.on_root(lambda: fresh_folder(problem.name))
        flags = given(arguments, ["overwrite", "checkpoint", "resume", "max_time"])
        job = api.Job(output, fields=not arguments.no_fields, verbose=not arguments.quiet, **flags)
        status = 0
        try:
            api.run(problem, given(arguments, OPTIONS), job, stopwatch)
        except ConvergenceError as error:
            resumable = error.result.status == "interrupted" and error.result.checkpoint
            if launch.is_root():
                print(f"fdal: {error}" + f"; go on with --resume --output {output}" * resumable, file=sys.stderr)
            launch.barrier()
            status = STOPPED_EARLY if resumable else NOT_CONVERGED
        except InputError:
            if not arguments.output:
                with suppress(OSError):
                    launch.on_root(output.rmdir)
            raise
    if arguments.plot and status != STOPPED_EARLY:
        draw(output, arguments.quiet)
        write_report(output, arguments.quiet)
    return status
