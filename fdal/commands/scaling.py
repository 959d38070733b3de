"""Measure strong or weak scaling, through SLURM or on this machine.

A study is one job for each number of ranks. When they have ended, its folder holds scaling.txt, scaling.csv and
scaling.png.

examples:
  fdal scaling site > site.toml
  fdal scaling strong --site site.toml
  fdal scaling weak --site site.toml --ranks 4 16 64 256 --refine 5 --dry-run
  fdal scaling strong --local --ranks 1 2 4 --refine 5 --solve-flags --linear-solver fieldsplit
  fdal scaling collect results/strong-example-3

exit status: 0 submitted, or every run converged; 2 bad input; 3 some run failed, is missing or has not ended
"""

import argparse
import os
from pathlib import Path
from typing import Any

from fdal.commands import solve
from fdal.model.options import OPTIONS, check_values
from fdal.runtime import launch
from fdal.runtime.errors import InputError, Mistake, Mistakes
from fdal.storage.folder import fresh_folder
from fdal.studies.scaling import jobs, tables
from fdal.studies.scaling.results import collect
from fdal.studies.scaling.scripts import JOB_ID, LOG, study_scripts
from fdal.studies.scaling.site import load_site, read_toml, template
from fdal.studies.scaling.study import Study, strong_cases, weak_cases

INCOMPLETE = 3

_RANKS = (1, 2, 4, 8, 16, 32, 64)
_CELLS = 10
# Each kind's default gives about 25,000 nodes a rank on 64 ranks.
_KINDS = {"strong": (7, "one mesh on more and more ranks"), "weak": (4, "a mesh that grows with the ranks")}
_SET_BY_THE_STUDY = ("problem", "example", "cells", "refine", "output", "resume")


def add_arguments(parser: argparse.ArgumentParser) -> None:
    actions = parser.add_subparsers(dest="action", metavar="ACTION", required=True)
    for kind, (refine, summary) in _KINDS.items():
        study = actions.add_parser(kind, help=summary, description=f"Time {summary}.", allow_abbrev=False)
        add = study.add_argument
        add("problem", nargs="?", type=Path, metavar="PROBLEM.toml", help="a problem file")
        add("--example", type=int, choices=(1, 2, 3), help="one of the paper's examples (default 3)")
        add("--ranks", type=int, nargs="+", metavar="N", help="default: 1 2 4 … 64; with --local, up to the cores here")
        add("--cells", type=int, metavar="N", help="cells along a side of the base mesh, on the fewest ranks")
        add(
            "--refine",
            type=int,
            default=refine,
            metavar="K",
            help=f"refinements on the fewest ranks (default {refine})",
        )
        add("--site", type=Path, metavar="SITE.toml", help="the cluster's settings (see fdal scaling site)")
        add("--output", type=Path, metavar="DIR", help="the study's folder (default: a new one under results/)")
        add("--local", action="store_true", help="run the jobs here, one after another, without SLURM")
        add("--dry-run", action="store_true", help="print the batch scripts; write and run nothing")
        add("--solve-flags", nargs=argparse.REMAINDER, default=[], help="all that follows goes to fdal solve")
    collecting = actions.add_parser("collect", help="make the table, the CSV and the plots of a study as it stands")
    collecting.add_argument("folder", type=Path, metavar="DIR")
    actions.add_parser("site", help="print a site file with every key at its default")


def run(arguments: argparse.Namespace) -> int:
    if arguments.action == "site":
        print(template(), end="")
        return 0
    return _report(arguments.folder) if arguments.action == "collect" else _start(arguments)


def _check_solve_flags(flags: list[str]) -> None:
    """So that a slip shows now, and not after a night in the queue."""
    parser = argparse.ArgumentParser(add_help=False, allow_abbrev=False, exit_on_error=False)
    solve.add_arguments(parser)
    try:
        parsed, unknown = parser.parse_known_args(launch.split_petsc_options(flags)[0])
    except argparse.ArgumentError as error:
        raise InputError(str(error)) from error
    given = {name: value for name, value in vars(parsed).items() if value is not None and value is not False}
    mistakes = check_values({name: given[name] for name in given if name in ("alpha", *OPTIONS)})
    mistakes += [Mistake(name, "the study sets this itself") for name in _SET_BY_THE_STUDY if name in given]
    mistakes += [Mistake(word, "fdal solve has no such flag") for word in unknown]
    mistakes.report()


def _check(arguments: argparse.Namespace) -> None:
    sizes = {name: value for name in ("cells", "refine") if (value := getattr(arguments, name)) is not None}
    mistakes = Mistakes(mistake.renamed(f"--{mistake.key}") for mistake in check_values(sizes))
    if arguments.ranks and min(arguments.ranks) < 1:
        mistakes.add("--ranks", f"each must be at least 1, not {min(arguments.ranks)}")
    if arguments.problem and arguments.example:
        mistakes.add("", "give either a problem file or --example, not both")
    with mistakes.under("--solve-flags"):
        _check_solve_flags(arguments.solve_flags)
    mistakes.report()


def _plan(arguments: argparse.Namespace) -> Study:
    _check(arguments)
    if path := arguments.problem:
        name, flags, domain = path.stem, [str(path.absolute())], _in_lower_case(read_toml(path)).get("domain")
    else:
        example = arguments.example or 3
        name, flags, domain = f"example-{example}", ["--example", str(example)], {"shape": "rectangle"}
    ranks = arguments.ranks or [count for count in _RANKS if not arguments.local or count <= (os.cpu_count() or 1)]
    if arguments.action == "strong":
        cases = strong_cases(ranks, arguments.cells, arguments.refine)
    elif isinstance(domain, dict) and (shape := _in_lower_case(domain).get("shape")):
        dimension = 3 if str(shape).strip().lower() == "box" else 2
        cases = weak_cases(ranks, arguments.cells or _CELLS, arguments.refine, dimension)
    else:
        raise InputError.about(path, "a weak study sizes the mesh through --cells, so [domain] must give a shape")
    return Study(arguments.action, name, [*flags, *arguments.solve_flags], cases)


def _in_lower_case(table: dict[str, Any]) -> dict[str, Any]:
    return {key.lower(): value for key, value in table.items()}


def _start(arguments: argparse.Namespace) -> int:
    study, site = _plan(arguments), load_site(arguments.site)
    name = f"{study.kind}-{study.problem}"
    if arguments.dry_run:
        for path, text in study_scripts(study, site, arguments.output or Path("results", name)).items():
            print(f"==> {path} <==\n{text}")
        return 0
    if not arguments.local:
        jobs.require_slurm()
    folder = arguments.output or fresh_folder(name)
    jobs.write_study(study, study_scripts(study, site, folder), folder)
    if arguments.local:
        for case in study.cases:
            print(f"running {folder / case.name}", flush=True)
            jobs.run_here(folder / case.name)
        return _report(folder)
    *numbers, last = jobs.submit(study, folder)
    print(f"submitted jobs {', '.join(numbers)}; after them job {last} makes {folder / 'scaling.png'}")
    print(f"for the results so far: fdal scaling collect {folder}")
    return 0


def _report(folder: Path) -> int:
    from fdal.studies.scaling.plots import plot  # Matplotlib would slow the start of every command.

    study = Study.load(folder)
    rows = collect(study, folder)
    title = f"{study.kind.capitalize()} scaling of {study.problem}"
    text = f"{title}\n{tables.table(rows)}"
    print(text)
    for case, row in zip(study.cases, rows, strict=True):
        if not row.converged and (log := folder / case.name / LOG).exists():
            print(f"{row.status}: see {log}")
        elif row.status == "missing" and (folder / case.name / JOB_ID).exists():
            print(f"missing: {case.name} left no log, so it was cancelled, or its node cannot write to {folder}")
    try:
        (folder / "scaling.txt").write_text(text + "\n")
        tables.write_csv(rows, folder / "scaling.csv")
        if any(row.converged for row in rows):
            plot(rows, title, study.kind == "weak", folder / "scaling.png")
    except OSError as error:
        raise InputError(f"cannot write to {folder}: {error.strerror}") from error
    print("wrote", *sorted(folder.glob("scaling.*")))
    return 0 if all(row.converged for row in rows) else INCOMPLETE
