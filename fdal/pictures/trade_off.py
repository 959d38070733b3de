"""The figure of a sweep."""

from collections.abc import Mapping
from typing import Any

import numpy as np
from matplotlib.figure import Figure

from fdal.pictures.style import LOWER, UPPER, new_figure
from fdal.results.quantities import Quantity, labelled
from fdal.storage.sweep_folder import extreme_column

_MANY_DECADES = 100  # Values whose ratio is above this get a logarithmic axis.
_TOGETHER = 0.04  # Of each axis: about the height of a caption.
_ROOM = 0.18  # Of the axis, for a caption beside its last point.


def trade_off_figure(name: str, rows: list[dict[str, Any]], problem: str, labels: Mapping[str, str]) -> Figure:
    """J, the control's total and the state's extremes against the parameter, and the total against what it buys."""
    rows = sorted(rows, key=lambda row: row[name])
    x, cost, total, low, high = (
        np.array([row.get(key) for row in rows], dtype=float)
        for key in (name, "objective", "control_total", "state_min", "state_max")
    )
    figure = new_figure(10, 7.5, f"{problem}: a sweep of {name}")
    panels = figure.subplot_mosaic([["objective", "control"], ["state", "trade-off"]])
    state, (control, unit) = labels.get("state", "state"), labelled({"labels": labels}, "control")
    control = Quantity(f"total {control}", "" if "/" in unit else unit).label  # A density's total has another unit.
    curves = {"objective": ("objective", [cost]), "control": (control, [total]), "state": (state, [high, low])}
    for key, (label, series) in curves.items():
        axes = panels[key]
        for values, colour in zip(series, [UPPER, LOWER][-len(series) :], strict=True):
            axes.plot(x, values, "o-", color=colour)
        for row in (row for row in rows if row["status"] != "converged"):
            axes.axvline(row[name], color="dimgrey", linestyle=":")
            axes.text(row[name], 0.5, row["status"], transform=axes.get_xaxis_transform(), rotation=90, va="center")
        axes.set_xscale("log" if x[0] > 0 and x[-1] > _MANY_DECADES * x[0] else "linear")
        axes.set_xlabel(name, parse_math=False)
        axes.set_ylabel(label, parse_math=False)
    panels["state"].legend(panels["state"].lines[:2], ["highest", "lowest"])

    axes, (bought, meaning) = panels["trade-off"], _bought(name, rows, state)
    axes.plot(total, bought, "o-", color=LOWER)
    for text, point in _captions(x, np.column_stack([total, bought])):
        axes.annotate(text, point, (4, 4), textcoords="offset points", fontsize="small")
    axes.margins(x=_ROOM)
    axes.set_xlabel(control, parse_math=False)
    axes.set_ylabel(meaning, parse_math=False)
    for axes in panels.values():
        axes.grid(alpha=0.3)
    return figure


def _bought(name: str, rows: list[dict[str, Any]], state: str) -> tuple[Any, str]:
    """The first of these figures that the rows have, and its label."""
    meanings = {
        extreme_column("spread", name): f"spread of {state}",
        extreme_column("peak", name): f"peak of {state}",
        "target_miss": "miss of the target (root mean square)",
        "state_max": f"highest {state}",
    }
    key = next((key for key in meanings if any(row.get(key) is not None for row in rows)), "state_max")
    return np.array([row.get(key) for row in rows], dtype=float), meanings[key]


def _captions(values: Any, points: Any) -> list[tuple[str, tuple[float, float]]]:
    """Successive values whose points nearly coincide share one, as they do once a limit no longer binds."""
    known = np.isfinite(points).all(axis=1)
    values, points = values[known], points[known]
    groups: list[list[int]] = []
    for row, point in enumerate(points):
        if groups and (np.abs(point - points[groups[-1][0]]) <= _TOGETHER * np.ptp(points, axis=0)).all():
            groups[-1].append(row)
        else:
            groups.append([row])
    ends = [dict.fromkeys(f"{values[row]:g}" for row in (rows[0], rows[-1])) for rows in groups]
    return [(" to ".join(texts), tuple(points[rows[0]])) for texts, rows in zip(ends, groups, strict=True)]
