"""List a file's extent, bodies, regions and boundaries, so that you can name them. It solves nothing.

FILE is a CAD part, a mesh, or a problem file. The places that a problem file names by conditions are listed too.

examples:
  fdal inspect part.step
  fdal inspect bracket.inp --scale 0.001
  fdal inspect part.step --report part.html
"""

import argparse
import os
from pathlib import Path

import fdal
from fdal.commands.solve import given, report_as_flags
from fdal.runtime import launch
from fdal.runtime.errors import InputError
from fdal.runtime.rules import POSITIVE, broken_rules
from fdal.storage.ownership import is_ours

_OPTIONS = ("scale", "size", "timeout")


def add_arguments(parser: argparse.ArgumentParser) -> None:
    add = parser.add_argument
    add("file", type=Path, metavar="FILE")
    add("--scale", type=float, metavar="X", help="multiply the coordinates, as `scale` in a problem file does")
    add("--size", type=float, metavar="X", help="the largest cell of a CAD part (default: from the part)")
    add("--timeout", type=float, metavar="SECONDS", help="for meshing a CAD part (default: 600)")
    add("--report", type=Path, metavar="PAGE.html", help="also write a page on which each face shows its name")


def _check_page(page: Path) -> None:
    if page.suffix != ".html":
        raise InputError.about("--report", f"must be a name that ends in .html, not {str(page)!r}")
    if not os.path.isdir(page.parent):
        raise InputError.about("--report", f"there is no folder {page.parent}")
    if os.path.lexists(page) and not is_ours(page):
        raise InputError.about("--report", f"{page} is there already, and fdal did not write it; choose another name")


def _write_page(page: Path, file: Path, problem: "fdal.Problem", lines: list[str]) -> None:
    from fdal.data.coefficients import Data
    from fdal.meshes.geometry import KINDS, marks
    from fdal.meshes.hierarchy import base_level
    from fdal.report.part import write_part
    from fdal.storage.fields import gathered_mesh

    level = base_level(problem.mesh)
    places = Data(problem, level, on_nodes=True, finest=False).places
    names = [places.names(kind) for kind in KINDS]
    grid = gathered_mesh(level, [{tag for tags in own.values() for tag in tags} for own in names])
    added = [marks(level.mesh, kind) for kind in KINDS]

    def write() -> None:
        assert grid  # Rank 0 has it.
        write_part(page, file.name, grid, names, added, lines)

    launch.on_root(write)


def run(arguments: argparse.Namespace) -> int:
    options, is_problem = given(arguments, _OPTIONS), arguments.file.suffix.lower() == ".toml"
    report_as_flags(broken_rules(options, dict.fromkeys(_OPTIONS, POSITIVE)))
    if is_problem and options:
        raise InputError.about(f"--{next(iter(options))}", "a problem file gives this under [domain]")
    if page := arguments.report:
        launch.on_root(lambda: _check_page(page))
    launch.start_firedrake([])
    from fdal.problem_files.reader import read_domain
    from fdal.results.inventory import inventory

    problem = (
        read_domain(arguments.file) if is_problem else fdal.Problem(fdal.read_mesh(arguments.file, **options), alpha=1)
    )
    lines = inventory(problem)
    if launch.is_root():
        print(f"{arguments.file}: " + "\n".join(lines))
    if page:
        _write_page(page, arguments.file, problem, lines)
        if launch.is_root():
            print(f"\nthe view of the part is in {page}")
    return 0
