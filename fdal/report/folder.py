"""The report of an output folder, which holds a run or a sweep."""

import os
from pathlib import Path

from fdal.report.answer import answer_section
from fdal.report.colourings import colourings
from fdal.report.convergence import convergence_section
from fdal.report.details import details_section
from fdal.report.markup import note, section
from fdal.report.page import Page, write_page
from fdal.report.places import names_in
from fdal.report.statement import problem_section
from fdal.report.sweep import sweep_page
from fdal.report.view import view
from fdal.runtime.errors import InputError
from fdal.storage.folder import FIELDS, REPORT, SUMMARY, SWEEP_TABLE
from fdal.storage.ownership import is_ours
from fdal.storage.stored_summary import read_summary
from fdal.storage.vtk import read_grid


def report_on(folder: Path) -> Path:
    """Writes the page and returns its path. Raises an InputError if the folder is missing, damaged or not writable."""
    try:
        page = sweep_page(folder) if _holds_a_sweep(folder) else _run_page(folder)
    except InputError:
        raise
    except (LookupError, TypeError, ValueError, AttributeError) as error:  # Reading checks only the first few keys.
        raise InputError(
            f"the results in {folder} are damaged: they are not as fdal writes them ({error!r})"
        ) from error
    write_page(folder / REPORT, page)
    return folder / REPORT


def _holds_a_sweep(folder: Path) -> bool:
    """If it holds a run too, the later of the two counts."""
    table, summary = folder / SWEEP_TABLE, folder / SUMMARY
    if not os.path.exists(table) or not os.path.exists(summary):
        return os.path.exists(table)
    return is_ours(table) and table.stat().st_mtime > summary.stat().st_mtime


def _run_page(folder: Path) -> Page:
    summary = read_summary(folder)
    shown, part = section("part", "The part", note("This run left no fields, so there is nothing to draw.")), None
    if (folder / FIELDS).exists():
        grid = read_grid(folder, summary)
        shown, part = view(grid, names_in(summary, grid), colourings(grid, summary), summary)
    sections = [answer_section(summary), shown, details_section(summary), problem_section(summary)]
    subtitle = f"{summary['status'].replace('_', ' ').capitalize()} on {summary['nodes']:,} nodes"
    return Page(summary["problem"], subtitle, [*sections, convergence_section(summary)], part)
