"""The tables of the final report."""

from collections.abc import Callable
from itertools import product, zip_longest
from typing import Any

from fdal.results import EXTREME_COSTS
from fdal.results.plain_words import in_cases, in_shown_case, margin
from fdal.results.quantities import Summary, labelled
from fdal.runtime.text import format_point

NAME_WIDTH = 18
MOST_ROWS = 12  # The summary has them all.

_COLUMN_WIDTH = 13
_PLACE_COLUMNS = {
    "size": "size",
    "state_min": "lowest",
    "state_mean": "mean",
    "state_max": "highest",
    "control": "control",
    "inflow": "inflow",
}
_LIMIT_COLUMNS = {"margin": "margin", "price": "dJ/d bound", "must_give": "must give"}
_CASE_COLUMNS = {
    "state_min": "lowest",
    "state_max": "highest",
    "peak": "peak",
    "spread": "spread",
    "miss": "miss (rms)",
    "inflow": "by control",
}
_CONTACT_COLUMNS = {"size": "size", "flow": "flow", "largest_jump": "most jump"}
_OF_THE_STATE = {"state_min", "state_mean", "state_max", "peak", "spread", "largest_jump"}


def place_table(summary: Summary) -> list[str]:
    places = {name: _with_inflow(place) for name, place in summary["places"].items()}
    return _table("place" + in_shown_case(summary), _with_units(summary, _PLACE_COLUMNS), places)


def contact_table(summary: Summary) -> list[str]:
    return _table("contact" + in_shown_case(summary), _with_units(summary, _CONTACT_COLUMNS), summary["contacts"])


def limit_table(summary: Summary) -> list[str]:
    rows = {}
    for (name, limit), side in product(summary["limits"].items(), ("lower", "upper")):
        if row := limit.get(side):
            rows[f"{name}, {side}"] = row | {"margin": margin(summary, row)}
    rows = _first(rows, lambda row: bool(row["price"]) or row["margin"] <= 0)
    places = [f"  {format_point(row['margin_at'])}{in_cases(row)}" for row in rows.values()][:MOST_ROWS]
    ends = ["", "  least margin at", *places] if rows else []
    return [line + end for line, end in zip_longest(_table("limit", _LIMIT_COLUMNS, rows), ends, fillvalue="")]


def case_table(summary: Summary) -> list[str]:
    rows = {}
    for name, case in summary["cases"].items():
        costs = {cost: case[cost] for cost in EXTREME_COSTS if case[cost]}
        binds = [limit for limit, own in case["limits"].items() if own["price"]]
        rows[name] = case | {cost: own["value"] for cost, own in costs.items()}
        rows[name] |= {"miss": (case["target_miss"] or {}).get("rms"), "inflow": case["flows"]["control"]}
        rows[name]["binds"] = ", ".join([*binds, *(cost for cost, own in costs.items() if own.get("share"))])
    rows = _first(rows, lambda row: bool(row["binds"]))
    binding = [f"  {row['binds']}".rstrip() for row in rows.values()][:MOST_ROWS]
    ends = ["", "  what binds", *binding] if any(binding) else []
    lines = _table("load case", _with_units(summary, _CASE_COLUMNS), rows)
    return [line + end for line, end in zip_longest(lines, ends, fillvalue="")]


def _with_units(summary: Summary, columns: dict[str, str]) -> dict[str, str]:
    """The state's unit follows the titles of its columns, if it fits in them all."""
    unit = labelled(summary, "state").unit
    longer = {key: f"{title} {unit}" for key, title in columns.items() if key in _OF_THE_STATE}
    return columns | longer if unit and max(map(len, longer.values())) < _COLUMN_WIDTH else columns


def _first(rows: dict[str, Any], matters: Callable[[Any], bool]) -> dict[str, Any]:
    """If a table cannot hold them all, those that matter come first."""
    return rows if len(rows) <= MOST_ROWS else dict(sorted(rows.items(), key=lambda item: not matters(item[1])))


def _with_inflow(place: dict[str, Any]) -> dict[str, Any]:
    return place | {"inflow": place["flux" if place["kind"] == "boundary" else "net_source"]}


def _table(kind: str, columns: dict[str, str], places: dict[str, dict[str, Any]]) -> list[str]:
    if not places:
        return []
    shown = list(places.items())[:MOST_ROWS]
    columns = {key: title for key, title in columns.items() if any(place.get(key) is not None for _, place in shown)}
    width = max(NAME_WIDTH - 2, len(kind), *(len(name) for name, _ in shown))
    lines = ["", f"  {kind:{width}}" + "".join(f"{title:>{_COLUMN_WIDTH}}" for title in columns.values())]
    for name, place in shown:
        figures = (
            " " * _COLUMN_WIDTH if place.get(key) is None else f"{place[key] + 0:{_COLUMN_WIDTH}.6g}" for key in columns
        )
        lines.append(f"  {name:{width}}" + "".join(figures))
    return lines + [f"  and {len(places) - len(shown)} more in summary.json"] * (len(places) > len(shown))
