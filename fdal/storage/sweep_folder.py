"""The runs in a sweep's folder, each in a folder of its own. Only rank 0 touches them through these functions."""

import os
from collections.abc import Iterable
from contextlib import suppress
from pathlib import Path

from fdal.spreadsheets.sheets import number_in, read_sheet
from fdal.storage.folder import SWEEP_TABLE, lock_folder, remove_results
from fdal.storage.ownership import is_ours

BAD_INPUT = "bad_input"  # In the table, the status of a value that has no run.


def run_folder(folder: Path, name: str, value: float) -> Path:
    return folder / f"{name}={value!r}"


def listed_runs(folder: Path) -> set[Path]:
    """The folders of the values in the table there. Any other, or a link, is the user's own, even if fdal filled it."""
    if not is_ours(folder / SWEEP_TABLE):
        return set()
    name, *cells = [row.cells[0] for row in read_sheet(folder / SWEEP_TABLE).rows(",")] or [""]
    listed = {run_folder(folder, name, value) for value in map(number_in, cells) if value is not None}
    return {path for path in folder.iterdir() if path in listed and path.is_dir() and not path.is_symlink()}


def remove_runs(runs: Iterable[Path]) -> None:
    """A folder stays if it holds a file of the user's."""
    for run in runs:
        descriptor = lock_folder(run)
        try:
            remove_results(run, keep_checkpoint=False)
            with suppress(OSError):
                run.rmdir()
        finally:
            os.close(descriptor)


def extreme_column(cost: str, varied: str) -> str:
    """The title for the value of "peak" or "spread". The parameter that is varied may have that name."""
    return cost + " of y" * (cost == varied)
