"""The points that pictures mark: the hot spot, and where a limit is reached or broken."""

from typing import Any, NamedTuple

import numpy as np
from matplotlib.axes import Axes
from matplotlib.figure import Figure
from matplotlib.lines import Line2D

from fdal.pictures.style import INK, as_plain_text
from fdal.results.plain_words import margin
from fdal.results.quantities import Summary, extreme_names, labelled
from fdal.runtime.text import format_point
from fdal.storage.vtk import Array, FieldMesh

_HOT: dict[str, Any] = {"marker": "^", "markersize": 9, "markerfacecolor": "#ff2a1a"}
_LIMITS = [{"marker": marker, "markersize": 7, "markerfacecolor": "#ff8cf0"} for marker in "osD"]


class Mark(NamedTuple):
    point: Array
    text: str
    style: dict[str, Any]


def marks_of(grid: FieldMesh, summary: Summary) -> tuple[Mark, ...]:
    """The hot spot comes first. The summary says which of several equal nodes it is."""
    state = grid.fields["state"]
    if np.isnan(state).all():
        return ()
    hottest = np.nanargmax(state)
    point = np.array(summary.get("state_max_at") or grid.points[hottest], dtype=float)
    point = point if np.isfinite(point).all() else grid.points[hottest]
    value = labelled(summary, "state").amount(state[hottest])
    marks = [Mark(point, f"{extreme_names(summary)[0]}, {value} at {format_point(point)}", _HOT)]
    reached = [
        (name, side, own)
        for name, limit in (summary.get("limits") or {}).items()
        for side in ("lower", "upper")
        if (own := limit.get(side)) and own["margin"] is not None and margin(summary, own) <= 0
    ]
    for (name, side, own), style in zip(reached, _LIMITS, strict=False):
        what = f"{side} limit" + f" {name!r}" * (name != "state")
        how = "BROKEN most" if margin(summary, own) else "reached"
        if np.array_equal(own["margin_at"], point):
            marks[0] = marks[0]._replace(text=f"{marks[0].text}; {what} {how} there")
        else:
            marks.append(Mark(np.array(own["margin_at"]), f"{what} {how} at {format_point(own['margin_at'])}", style))
    return tuple(marks)


def draw_mark(axes: Axes, mark: Mark, place: Array, hidden: bool = False) -> Line2D:
    """One that is hidden is an empty outline."""
    style: dict[str, Any] = mark.style | {"markeredgecolor": INK}
    if hidden:
        style |= {"markerfacecolor": "none", "markeredgecolor": style["markerfacecolor"], "markeredgewidth": 1.4}
    return axes.plot(*place, linestyle="", clip_on=False, zorder=5, label=mark.text, **style)[0]


def add_key(figure: Figure, marks: tuple[Mark, ...], title: str | None = None) -> None:
    """Below all the panels."""
    if marks:
        handles = [Line2D([], [], linestyle="", markeredgecolor=INK, **mark.style) for mark in marks]
        texts = [mark.text for mark in marks]
        as_plain_text(figure.legend(handles, texts, loc="outside lower center", ncols=2, frameon=False, title=title))
