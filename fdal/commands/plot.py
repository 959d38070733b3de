"""Draw the results of a run as PNG files in DIR/pictures.

It draws the state with its limits, the control, where the limits are reached and what they cost, and the solver's
progress. A 3D part gets shaded views of its surface with the hot spot marked, and three slices through the control, the
target's place and the hot spot. It needs no display.

examples:
  fdal solve --example 1 --refine 4 --output first && fdal plot first
  fdal plot mould --plane x2=0.035 --plane x3=0.012

exit status: 0 drawn, 2 the folder is missing, damaged or not writable, or has no such load case or plane
"""

import argparse
from pathlib import Path

from fdal.runtime import launch
from fdal.runtime.errors import InputError


def add_arguments(parser: argparse.ArgumentParser) -> None:
    parser.add_argument("folder", type=Path, metavar="DIR", help="the output folder of a run")
    parser.add_argument("--case", metavar="NAME", help="the load case to draw (default: the one that binds most)")
    parser.add_argument(
        "--plane",
        action="append",
        default=[],
        metavar="AXIS=POSITION",
        help="where to slice a 3D part, such as x2=0.03, in the mesh's unit; once for each of x1, x2 and x3 at most",
    )


def draw(folder: Path, quiet: bool = False, case: str | None = None, planes: dict[str, float] | None = None) -> None:
    """On rank 0, for all ranks."""

    def task() -> None:
        from fdal.pictures import plot

        paths = plot(folder, case, planes)
        if not quiet:
            print(*paths, sep="\n", flush=True)

    launch.on_root(task)


def _planes(words: list[str]) -> dict[str, float]:
    planes = {}
    for word in words:
        axis, _, position = map(str.strip, word.partition("="))
        if axis in planes:
            raise InputError.about("--plane", f"{axis} is given twice, and each axis has one slice")
        try:
            planes[axis] = float(position)
        except ValueError:
            raise InputError.about("--plane", f"{word!r} is not an axis and a number, such as x2=0.03") from None
    return planes


def run(arguments: argparse.Namespace) -> int:
    try:
        draw(arguments.folder, case=arguments.case, planes=_planes(arguments.plane))
    except InputError as error:
        raise InputError(*(one.renamed("--plane") if one.key == "planes" else one for one in error.mistakes)) from None
    return 0
