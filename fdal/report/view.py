"""The view of a part: its controls, and the data that part.js reads."""

import base64
import zlib
from collections.abc import Iterable, Sequence
from typing import Any

import numpy as np

from fdal.report.colourings import BINDING, OF_THE_STATE, Colouring
from fdal.report.faces import Shape, shape_of
from fdal.report.markup import Html, note, section, tag
from fdal.report.places import Names
from fdal.report.thinning import thinned
from fdal.results.quantities import Summary, control_field, is_thermal, labelled
from fdal.storage.vtk import Array, FieldMesh

MOST_NODES = 100_000
_MOST_VALUES = 1_000_000  # Nodes times load cases.
_COMPRESSION = 3  # zlib's level. Higher ones take several times as long for a few percent.


def view(grid: FieldMesh, names: Names, cases: Sequence[Colouring], summary: Summary) -> tuple[Html, dict[str, Any]]:
    whole = shape_of(grid, names)
    flagged = np.zeros(len(grid.points), dtype=bool)
    for case in cases:
        flagged |= (case.binding > 0) & (case.binding <= OF_THE_STATE)
    most = min(MOST_NODES, _MOST_VALUES // max(len(cases), 1))
    shape, nodes = thinned(whole, most, _extremes(grid, cases) if len(grid.points) > most else flagged[:0], flagged)
    is_ring = bool(summary.get("axisymmetric"))
    state, control = labelled(summary, "state").label, control_field(summary).label
    length = (summary.get("labels") or {}).get("length")
    # Plotly draws this, so it cannot have the user's words in it.
    highest = "Hot spot" if is_thermal(summary) else "Highest"
    part = _geometry(shape, names) | {
        "axisymmetric": is_ring,
        "cases": [_case(case, grid.points, nodes) for case in cases],
        "titles": {"state": state, "control": control, "highest": highest},
        "binding": list(BINDING),
        "ofTheState": OF_THE_STATE,
    }
    options = {"state": state, "control": control, "binding": "limits that bind"} if cases else {}
    options |= {"faces": "boundaries", "regions": "regions"}
    hint = "Drag to turn, and scroll to zoom." if grid.points.shape[1] == 3 else "Scroll to zoom, and drag to move."
    hint += " Point at the part, or tap it, for its values and names."
    hint += " x1 is the radius, and x2 the axis." * is_ring + f" Lengths: {length}." * bool(length)
    if len(nodes) < len(grid.points):
        hint += f" The view has {len(nodes):,} of the {len(grid.points):,} nodes, with the highest and lowest values."
    stage = tag("div", tag("div", id="drawing"), tag("div", id="readout", role="status"), id="stage")
    controls = _controls(grid, options, [case.case for case in cases], summary)
    boxes = [tag("label", tag("input", type="checkbox", checked=""), name) for name in names.regions.values()]
    regions = tag("fieldset", tag("legend", "Regions shown"), boxes, id="regions") if len(shape.zones) > 1 else None
    return section("part", "The part", controls, stage, tag("div", id="legend"), regions, note(hint)), part


def _controls(grid: FieldMesh, options: dict[str, str], cases: list[str], summary: Summary) -> Html:
    def choice(name: str, title: str, options: Iterable[tuple[Any, str]], chosen: str | None = None) -> Html:
        listed = [
            tag("option", text, value=str(key), **({"selected": ""} if text == chosen else {})) for key, text in options
        ]
        return tag("label", title, tag("select", listed, id=name))

    def box(name: str, title: str) -> Html:
        return tag("label", tag("input", type="checkbox", id=name), title, class_="box")

    controls = [choice("colour", "Colour by", options.items())]
    if any(cases):
        controls.append(choice("case", "Load case", enumerate(cases), summary.get("shown_case")))
    if summary.get("axisymmetric"):
        controls.append(choice("form", "Show", [("flat", "the section"), ("solid", "the whole body, opened")]))
    if grid.points.shape[1] == 3:
        slider = tag("input", type="range", id="position", min="0", max="1", step="any", value="0.5")
        cutting = [tag("label", tag("span", id="plane"), slider), box("flip", "Other side")]
        cutting += [tag("button", "Through the mark", id="to-mark", type="button")] * bool(cases)
        controls.append(choice("cut", "Cut", [("", "none"), *((axis, f"across x{axis + 1}") for axis in range(3))]))
        controls += [tag("div", cutting, id="cutting", hidden=""), box("glass", "See through")]
    return tag("div", controls, tag("button", "Reset view", id="reset", type="button"), class_="controls")


def _extremes(grid: FieldMesh, cases: Sequence[Colouring]) -> Array:
    """The nodes with the least and the greatest of each field, and of the state in each region and on each boundary."""
    places = [rows.ravel() for rows in grid.boundaries.values()]
    for cells in grid.regions.values():
        inside = np.zeros(len(grid.points), dtype=bool)
        inside[grid.cells[cells]] = True
        places.append(np.flatnonzero(inside))
    nodes = [case.focus for case in cases if case.focus is not None]
    for case in cases:
        nodes += [*_ends(case.state), *_ends(case.control)]
        nodes += [place[end] for place in places for end in _ends(case.state[place])]
    return np.array(nodes, dtype=int)


def _ends(values: Array) -> list[int]:
    return [] if np.isnan(values).all() else [int(np.nanargmin(values)), int(np.nanargmax(values))]


def _geometry(shape: Shape, names: Names) -> dict[str, Any]:
    regions, faces = ({tag: number for number, tag in enumerate(own)} for own in names)
    return {
        "coordinates": [_floats(column) for column in shape.points.T],
        "cells": [_integers(column) for column in shape.cells.T],
        "cellZones": _integers(shape.cell_zones),
        "faces": [_integers(column) for column in shape.faces.T],
        "faceGroups": _integers(shape.face_groups),
        "regionNames": list(names.regions.values()),
        "faceNames": list(names.faces.values()),
        "zones": [[regions[tag] for tag in tags] for tags in shape.zones],
        "groups": [
            {"zone": group.zone, "beyond": group.beyond, "faces": [faces[tag] for tag in group.tags]}
            for group in shape.groups
        ],
    }


def _case(case: Colouring, points: Array, nodes: Array) -> dict[str, Any]:
    """The marks are from the whole mesh, in full precision."""

    def field(values: Array) -> dict[str, Any]:
        ends = [{"value": values[node], "at": points[node].tolist()} for node in _ends(values)]
        return {"values": _floats(values[nodes]), "ends": ends}

    focus = None if case.focus is None else {"value": case.state[case.focus], "at": points[case.focus].tolist()}
    binding = {"values": _integers(case.binding[nodes]), "focus": focus}
    return {"state": field(case.state), "control": field(case.control), "binding": binding}


def _floats(values: Array) -> dict[str, Any]:
    """Single precision is enough for each value's share of their range, whatever their unit and origin.

    That origin is 0 if the range has it, so that small values keep their digits.
    """
    low, high = (values[node] for node in _ends(values)) if _ends(values) else (0.0, 0.0)
    origin, scale = float(np.clip(0, low, high)), float(high / 2 - low / 2) or 1.0
    return {"floats": _packed(((values - origin) / scale).astype("<f4")), "origin": origin, "scale": scale}


def _integers(values: Array) -> dict[str, Any]:
    """As the differences from each to the next, which compress better."""
    return {"steps": _packed(np.diff(values.astype(np.int64), prepend=0).astype("<i4"))}


def _packed(values: Array) -> str:
    """All the first bytes, then all the second ones, and so on."""
    planes = np.ascontiguousarray(values).view(np.uint8).reshape(-1, values.itemsize).T
    return base64.b64encode(zlib.compress(planes.tobytes(), _COMPRESSION)).decode()
