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
from collections.abc import Callable
from contextlib import suppress
from dataclasses import fields, replace
from pathlib import Path
from typing import Any

import fdal
from fdal.commands.plot import draw
from fdal.model.options import (
    LINEAR_SOLVERS,
    NEWTON_METHODS,
    SAMPLINGS,
    USUAL_ACCURACY,
    USUAL_MAX_NODES,
    Options,
    check_values,
)
from fdal.runtime import interruption, launch
from fdal.runtime.errors import ConvergenceError, InputError, Mistakes
from fdal.storage.folder import check_folder, fresh_folder

NOT_CONVERGED = 3
STOPPED_EARLY = 75

_OPTIONS = [setting.name for setting in fields(Options)]


def add_problem_arguments(add: Callable[..., Any]) -> None:
    add("--cells", type=int, metavar="N", help="cells along a side of the base mesh, or a disk's rings (default 10)")
    add("--refine", type=int, metavar="K", help="uniform refinements of the base mesh (default 0)")
    add("--adapt", action="store_true", default=None, help="go on from that mesh, and refine where the error is")
    add("--accuracy", type=float, metavar="E", help=f"until J's relative error is below E (default {USUAL_ACCURACY:g})")
    add("--max-nodes", type=int, metavar="N", help=f"with at most N nodes (default {USUAL_MAX_NODES:,})")
    add("--set", action="append", default=[], metavar="NAME=VALUE", help="override an entry of [parameters]")


def assignments(words: list[str]) -> dict[str, str]:
    """Those of --set. The last for each name counts."""
    if wrong := [word for word in words if "=" not in word]:
        raise InputError.about("--set", f"must be NAME=VALUE, not {wrong[0]!r}")
    return {name.strip(): value for name, value in (word.split("=", 1) for word in words)}


def add_arguments(parser: argparse.ArgumentParser) -> None:
    switch: dict[str, Any] = {"action": "store_true", "default": None}
    add = parser.add_argument_group("problem").add_argument
    add("problem", nargs="?", type=Path, metavar="PROBLEM.toml", help="a problem file, such as `fdal init` writes")
    add("--example", type=int, choices=(1, 2, 3), help="one of the paper's examples")
    add_problem_arguments(add)
    add("--alpha", type=float, help="the cost of the control")

    add = parser.add_argument_group("method (each overrides the problem's value)").add_argument
    add("--newton", choices=NEWTON_METHODS, help="default: semismooth")
    add("--linear-solver", choices=LINEAR_SOLVERS, help="default: the fastest that suits the mesh")
    add("--paper", **switch, help="the algorithms as published: one mesh, zero start, full steps, direct solves")
    add("--sampling", choices=SAMPLINGS, help="for data that jump inside a cell (default: cells; with --paper, nodes)")
    add("--rho0", type=float, help=f"the first penalty (default {Options.rho0:g})")
    add("--tau", type=float, help=f"the fall of R that makes a step successful (default {Options.tau:g})")
    add("--theta", type=float, help=f"the growth of the penalty after any other step (default {Options.theta:g})")
    add("--tol", type=float, help=f"the tolerance on R (default {Options.tol:g})")
    add("--max-outer", type=int, metavar="N", help=f"outer steps on one mesh (default {Options.max_outer})")
    add("--max-newton", type=int, metavar="N", help=f"Newton steps in one outer step (default {Options.max_newton})")

    add = parser.add_argument_group("output").add_argument
    add("--output", type=Path, metavar="DIR", help="where results go (default: a new folder under results/)")
    add("--overwrite", action="store_true", help="replace results that DIR already holds")
    add("--no-fields", action="store_true", help="write the summary only")
    add("--plot", action="store_true", help="draw the results in DIR/pictures, as `fdal plot` does")
    add("--certify", **switch, help="find out whether the answer is a local or a global minimum")
    add("--checkpoint", action="store_true", help="save the state in DIR as the run goes")
    add("--resume", action="store_true", help="go on from the checkpoint in DIR, if there is one yet")
    add("--max-time", type=float, metavar="SECONDS", help="save and stop after this long, as on SIGUSR1 or SIGTERM")
    add("--quiet", action="store_true", help="print nothing but warnings and errors")


def given(arguments: argparse.Namespace, names: list[str]) -> dict[str, Any]:
    return {name: value for name in names if (value := getattr(arguments, name, None)) is not None}


def report_as_flags(mistakes: Mistakes) -> None:
    Mistakes(mistake.renamed("--" + mistake.key.replace("_", "-")) for mistake in mistakes).report()


def _check(arguments: argparse.Namespace) -> None:
    """All that can be refused before Firedrake has loaded."""
    mistakes = check_values(given(arguments, [*_OPTIONS, "alpha", "cells", "max_time"]))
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
        problem = fdal.read_problem(arguments.problem, arguments.cells, assignments(arguments.set))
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
            api.run(problem, given(arguments, _OPTIONS), job, stopwatch)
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
    return status
