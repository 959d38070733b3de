"""The page of a sweep, from its table and the summaries of its runs."""

from contextlib import suppress
from pathlib import Path
from typing import Any

from fdal.report.charts import chart
from fdal.report.markup import Html, capital, figure, note, section, table, tag
from fdal.report.page import Page
from fdal.report.statement import problem_section
from fdal.results.quantities import Summary, control_total, labelled, objective, settings_add_up
from fdal.runtime.errors import InputError
from fdal.spreadsheets.sheets import number_in, read_sheet
from fdal.storage.folder import SWEEP_TABLE
from fdal.storage.stored_summary import read_summary
from fdal.storage.sweep_folder import extreme_column, run_folder

Row = dict[str, Any]

_WORDS = ("status", "message")
_SETTING = "actuator "  # Starts the title of a setting's column.
_MOST_SETTINGS = 6  # That get a chart each.


def sweep_page(folder: Path) -> Page:
    name, rows = _read_table(folder / SWEEP_TABLE)
    summary = _some_summary(folder, name, rows)
    titles = _titles(name, rows, summary)
    values, solved = [row[name] for row in rows], sum(row["status"] == "converged" for row in rows)
    columns = {key: [row[key] for row in rows] for key in titles}
    settings = [key for key in titles if key.startswith(_SETTING)]
    charts = [chart(titles[key], name, values, columns[key]) for key in titles if key not in settings[_MOST_SETTINGS:]]
    spent = "control_total" if "control_total" in titles else "objective"
    bought = [extreme_column("spread", name), extreme_column("peak", name), "target_miss", "state_max"]
    trade_off = Html()
    if key := next((key for key in bought if key in titles), None):
        along = f"{titles[spent]}; each point is marked with its {name}"
        trade_off = chart(titles[key], along, columns[spent], columns[key], captions=values)
    cells = [
        [figure(row[name], 9), row["status"], *(figure(row[key]) for key in titles), row["message"]] for row in rows
    ]
    verdict = f"{solved} of the {len(rows)} values of {name} gave an answer that meets every limit."
    answer = section(
        "answer",
        "The trade-off",
        tag("p", tag("strong", verdict), class_="verdict" if solved else "verdict failed"),
        trade_off,
        table([name, "Status", *titles.values(), "Remarks"], cells),
        tag("div", charts, class_="charts"),
        note(f"To see the part, run fdal report on one folder, such as {run_folder(Path(), name, values[0])}."),
    )
    problem = problem_section(summary, name) if summary else Html()
    return Page(summary.get("problem", folder.absolute().name), f"A sweep of {name}", [answer, problem])


def _read_table(path: Path) -> tuple[str, list[Row]]:
    """The parameter's name, and the rows in the order of its values."""
    try:
        titles, *lines = (row.cells for row in read_sheet(path).rows(","))
        rows: list[Row] = []
        for cells in lines:
            row = dict(zip(titles, cells, strict=True))
            rows.append({key: text if key in _WORDS else _number(text) for key, text in row.items()})
        if not rows or any(row[titles[0]] is None for row in rows) or not set(_WORDS) <= set(titles):
            raise ValueError
    except InputError as error:
        raise InputError(f"{path} is damaged: {error}") from error
    except ValueError as error:
        raise InputError(f"{path} is damaged: it is not a table as fdal sweep writes them") from error
    return titles[0], sorted(rows, key=lambda row: row[titles[0]])


def _number(text: str) -> float | None:
    if (number := number_in(text)) is None and text:
        raise ValueError
    return number


def _some_summary(folder: Path, name: str, rows: list[Row]) -> Summary:
    """The runs share their labels and their statement. The table is enough if their folders are gone."""
    for row in rows:
        with suppress(InputError):
            return read_summary(run_folder(folder, name, row[name]))
    return {}


def _titles(name: str, rows: list[Row], summary: Summary) -> dict[str, str]:
    """Of the columns that have figures."""
    state, total = labelled(summary, "state").label, control_total(summary)
    titles = {
        "objective": "Objective J",
        "control_total": capital(total.label),
        extreme_column("peak", name): f"Peak of {state}",
        extreme_column("spread", name): f"Spread of {state}",
        "target_miss": "Target missed by (root mean square)",
        "state_max": f"Highest {state}",
        "state_min": f"Lowest {state}",
    }
    if not settings_add_up(summary):
        del titles["control_total"]
    elif objective(summary)[0] == total:
        del titles["objective"]
    titles |= {key: f"Setting of {key.removeprefix(_SETTING)}" for key in rows[0] if key.startswith(_SETTING)}
    return {key: title for key, title in titles.items() if any(row.get(key) is not None for row in rows)}
