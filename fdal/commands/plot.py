"""Draw the results of a run as PNG files in DIR/pictures.

It draws the state with its bounds, the control, the adjoint, the multiplier and the active sets (in 3D, on three slices
through the peak or the largest multiplier), and R, rho and the multiplier's mass by outer step. It needs no display.

example:
  fdal solve --example 1 --refine 4 --output first && fdal plot first

exit status: 0 drawn, 2 the folder is missing, damaged or not writable, or has no such load case
"""

import argparse
from pathlib import Path

from fdal.runtime import launch


def add_arguments(parser: argparse.ArgumentParser) -> None:
    parser.add_argument("folder", type=Path, metavar="DIR", help="the output folder of a run")
    parser.add_argument("--case", metavar="NAME", help="the load case to draw (default: the one that binds most)")


def draw(folder: Path, quiet: bool = False, case: str | None = None) -> None:
    """On rank 0, for all ranks."""

    def task() -> None:
        from fdal.pictures import plot

        paths = plot(folder, case)
        if not quiet:
            print(*paths, sep="\n", flush=True)

    launch.on_root(task)


def run(arguments: argparse.Namespace) -> int:
    draw(arguments.folder, case=arguments.case)
    return 0
