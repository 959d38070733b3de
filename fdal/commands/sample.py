"""Write the fields of a run at given points, or along a line, as CSV.

The file of points may be as a spreadsheet saves it. Its other columns, such as names, are kept.

examples:
  fdal sample heater --points sensors.csv --output readings.csv
  fdal sample heater --line 0,0.05 0.2,0.05 --count 50

exit status: 0 written, 2 bad input
"""

import argparse
import sys
from dataclasses import replace
from pathlib import Path

from fdal.runtime import launch
from fdal.runtime.errors import InputError
from fdal.runtime.text import format_point

_MOST_POINTS = 10**7


def add_arguments(parser: argparse.ArgumentParser) -> None:
    parser.add_argument("folder", type=Path, metavar="DIR", help="the output folder of a run")
    where = parser.add_mutually_exclusive_group(required=True).add_argument
    where("--points", type=Path, metavar="FILE.csv", help="a point on each line")
    where("--line", nargs=2, metavar=("FROM", "TO"), help="two points, each as x1,x2 or x1,x2,x3")
    parser.add_argument("--count", type=int, default=101, metavar="N", help="points on the line (default 101)")
    parser.add_argument("--case", metavar="NAME", help="the load case to sample (default: the one that binds most)")
    parser.add_argument("--output", type=Path, metavar="FILE.csv", help="default: the standard output")
    parser.add_argument("--overwrite", action="store_true", help="replace that file if it exists")


def _end_of_line(text: str, dimension: int) -> list[float]:
    from fdal.spreadsheets.sheets import number_in

    numbers = [number_in(part.strip()) for part in text.strip(" ()").split(",")]
    if len(numbers) != dimension or None in numbers:
        raise InputError.about("--line", f"{text.strip()!r} is not {dimension} numbers with commas between them")
    return [number or 0.0 for number in numbers]


def _sample(arguments: argparse.Namespace) -> None:
    import numpy as np

    from fdal.results.case_views import case_view
    from fdal.spreadsheets.point_files import Points, read_points
    from fdal.spreadsheets.sheets import as_csv, write_csv
    from fdal.storage.folder import FIELDS
    from fdal.storage.points import sample
    from fdal.storage.stored_summary import read_summary
    from fdal.storage.vtk import SOLUTION, read_grid

    folder, output = arguments.folder, arguments.output
    if output and output.exists() and not arguments.overwrite:
        raise InputError.about(output, "exists already; choose another name, or add --overwrite")
    if not 2 <= arguments.count <= _MOST_POINTS:
        raise InputError.about("--count", f"must be from 2 to {_MOST_POINTS:,}, not {arguments.count}")
    summary = read_summary(folder)
    if not (folder / FIELDS).exists():
        raise InputError(f"the run in {folder} left no fields; let it finish, and without --no-fields")
    grid = read_grid(folder, summary)
    if arguments.case is not None:
        grid = replace(grid, fields=case_view(grid.fields, summary, arguments.case, "--case")[0])
    elif len(summary.get("cases", {})) > 1:
        print(f"fdal: took the load case {summary['shown_case']!r}; --case chooses another", file=sys.stderr)
    dimension = grid.points.shape[1]
    if arguments.line:
        start, end = (_end_of_line(text, dimension) for text in arguments.line)
        points = Points(np.linspace(start, end, arguments.count), [], [[]] * arguments.count)
    else:
        points = read_points(arguments.points, dimension)
        print(f"fdal: {arguments.points}: took {points.origin}", file=sys.stderr)

    values = sample(grid, points.coordinates)
    titles = [*(f"x{axis + 1}" for axis in range(dimension)), *SOLUTION]
    titles += [f"{title} (given)" if title in titles else title for title in points.titles]
    rows = [
        titles,
        *([*at, *row, *notes] for at, row, notes in zip(points.coordinates, values, points.notes, strict=True)),
    ]
    if output:
        write_csv(output, rows)
    else:
        print(as_csv(rows), end="", flush=True)
    if summary["status"] != "converged":
        print(f"fdal: warning: the run in {folder} ended as {summary['status']}", file=sys.stderr)
    if len(outside := points.coordinates[np.isnan(values[:, 0])]):
        count = f"{len(outside)} of {len(values)} points, such as {format_point(outside[0])},"
        print(f"fdal: warning: {count} are outside the mesh and have no values", file=sys.stderr)


def run(arguments: argparse.Namespace) -> int:
    launch.on_root(lambda: _sample(arguments))
    return 0
