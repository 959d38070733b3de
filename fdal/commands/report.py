"""Write DIR/report.html: one page with the answer, the part to turn and cut, the problem and the convergence.

The page needs no network or server, so it can be sent by mail. That of a sweep's folder shows the trade-off.

example:
  fdal solve --example 1 --refine 4 --output first && fdal report first

exit status: 0 written, 2 the folder is missing, damaged or not writable
"""

import argparse
from pathlib import Path

from fdal.runtime import launch


def add_arguments(parser: argparse.ArgumentParser) -> None:
    parser.add_argument("folder", type=Path, metavar="DIR", help="the output folder of a run or a sweep")


def write_report(folder: Path, quiet: bool = False) -> None:
    """On rank 0, for all ranks."""

    def task() -> None:
        from fdal.report.folder import report_on

        path = report_on(folder)
        if not quiet:
            print(path, flush=True)

    launch.on_root(task)


def run(arguments: argparse.Namespace) -> int:
    write_report(arguments.folder)
    return 0
