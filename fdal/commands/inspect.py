"""List a file's extent, bodies, regions and boundaries, so that you can name them. It solves nothing.

FILE is a CAD part, a mesh, or a problem file. The places that a problem file names by conditions are listed too.

examples:
  fdal inspect part.step
  fdal inspect bracket.inp --scale 0.001
"""

import argparse
from pathlib import Path

import fdal
from fdal.commands.solve import given, report_as_flags
from fdal.runtime import launch
from fdal.runtime.errors import InputError
from fdal.runtime.rules import POSITIVE, broken_rules

_OPTIONS = ("scale", "size", "timeout")


def add_arguments(parser: argparse.ArgumentParser) -> None:
    add = parser.add_argument
    add("file", type=Path, metavar="FILE")
    add("--scale", type=float, metavar="X", help="multiply the coordinates, as `scale` in a problem file does")
    add("--size", type=float, metavar="X", help="the largest cell of a CAD part (default: from the part)")
    add("--timeout", type=float, metavar="SECONDS", help="for meshing a CAD part (default: 600)")


def run(arguments: argparse.Namespace) -> int:
    options, is_problem = given(arguments, _OPTIONS), arguments.file.suffix.lower() == ".toml"
    report_as_flags(broken_rules(options, dict.fromkeys(_OPTIONS, POSITIVE)))
    if is_problem and options:
        raise InputError.about(f"--{next(iter(options))}", "a problem file gives this under [domain]")
    launch.start_firedrake([])
    from fdal.problem_files.reader import read_domain
    from fdal.results.inventory import inventory

    problem = (
        read_domain(arguments.file) if is_problem else fdal.Problem(fdal.read_mesh(arguments.file, **options), alpha=1)
    )
    lines = inventory(problem)
    if launch.is_root():
        print(f"{arguments.file}: " + "\n".join(lines))
    return 0
