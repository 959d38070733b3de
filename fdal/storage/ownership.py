"""Which files fdal wrote. It removes and replaces no others, whatever their names."""

import itertools
import os
import re
import sys
from collections.abc import Iterable
from contextlib import suppress
from pathlib import Path

SEAL = b"fdal-crc"  # Near the end of a checkpoint.
TABLE_TITLE = "# The paper's table, computed again"
PAGE_MARK = '<meta name="generator" content="fdal">'

_HEAD = 2**14
_SOLUTION = rb'(?s)\A(?=.*Name="state")(?=.*Name="control")(?=.*Name="adjoint")(?=.*Name="multiplier")'
# What the start of each kind of file holds.
_MARKS = {
    ".json": rb'(?s)"format_version".*"fdal"',
    ".pvd": rb'file="fields/fields_0\.p?vtu"',
    ".vtu": _SOLUTION,
    ".pvtu": _SOLUTION,
    ".csv": rb"\A[^\n]*,status,objective,control_total,state_min,state_max,",
    ".npz": rb"fdal_format",
    ".png": rb"Software\x00Matplotlib",
    ".html": re.escape(PAGE_MARK.encode()),
    ".md": re.escape(TABLE_TITLE.encode()),
}


def is_ours(path: Path) -> bool:
    """For a file with one of fdal's names. An empty one is what a killed run leaves, and holds nothing to lose."""
    try:
        with path.open("rb") as file:
            head = file.read(_HEAD)
            file.seek(max(file.seek(0, os.SEEK_END) - 2 * len(SEAL), 0))
            tail = file.read()
    except OSError:
        return False
    if not head or path.suffix == ".h5":
        return not head or tail.startswith(SEAL)
    if path.suffix == ".msh":
        return tail.endswith(b"$Endfdal\n")
    if path.suffix not in _MARKS:
        return False
    if path.suffix == ".pvd":  # Anyone's series of that name has the same index, so what it lists decides.
        listed = [path.parent / name.decode() for name in re.findall(rb'file="(fields/[\w.]+)"', head)]
        if any(file.exists() and not is_ours(file) for file in listed):
            return False
    return bool(re.search(_MARKS[path.suffix], head))


def make_way(paths: Iterable[Path]) -> None:
    """Before writing to these paths, give another name to whatever is there and is not known to be fdal's."""
    for path in paths:
        if os.path.lexists(path) and not is_ours(path):
            names = (f"{path.name}.kept{f'-{number}' * (number > 1)}" for number in itertools.count(1))
            kept = next(other for other in map(path.with_name, names) if not os.path.lexists(other))
            path.rename(kept)
            print(f"fdal: warning: {path} is damaged or not fdal's, and is now {kept.name}", file=sys.stderr)


def remove_ours(paths: Iterable[Path], within: Path) -> None:
    """Also removes each folder below `within` that this leaves empty."""
    for path in filter(is_ours, paths):
        path.unlink()
        if path.parent != within:
            with suppress(OSError):
                path.parent.rmdir()
