"""The fields by which the view colours a part, for each load case."""

from collections.abc import Mapping
from typing import NamedTuple

import numpy as np

from fdal.pictures.scene import Scene
from fdal.results.case_views import case_view
from fdal.results.quantities import Summary
from fdal.storage.vtk import Array, FieldMesh

# What may bind at a node, by its number from 1. Where several do, the first counts.
BINDING = {
    "At an upper limit": ("state_active", 1),
    "At a lower limit": ("state_active", -1),
    "Decides the peak or the top of the spread": ("extremes_active", 1),
    "Decides the bottom of the spread": ("extremes_active", -1),
    "Control at its most": ("control_active", 1),
    "Control at its least": ("control_active", -1),
}
OF_THE_STATE = 4  # So many of them.


class Colouring(NamedTuple):
    """The control is NaN where there is none. `focus` is the node at which the limits cost most, if any binds."""

    case: str
    state: Array
    control: Array
    binding: Array
    focus: int | None


def colourings(grid: FieldMesh, summary: Summary) -> list[Colouring]:
    each = {name: case_view(grid.fields, summary, name, "case")[0] for name in summary.get("cases") or {}}
    return [_colouring(name, grid, fields, summary) for name, fields in (each or {"": grid.fields}).items()]


def _colouring(case: str, grid: FieldMesh, fields: Mapping[str, Array], summary: Summary) -> Colouring:
    own = {name: values for name, values in fields.items() if not name[-1].isdigit()}  # Without the other cases'.
    tolerance = summary.get("optimality", {}).get("limits", {}).get("violation") or 0
    shown = Scene.of(FieldMesh(grid.points, grid.cells[:0], own), {}, tolerance).grid.fields
    binding = np.select([shown[name] == sign for name, sign in BINDING.values()], list(range(1, len(BINDING) + 1)))
    (held,) = np.nonzero((binding > 0) & (binding <= OF_THE_STATE))
    focus = int(held[np.abs(np.nan_to_num(shown["multiplier"][held])).argmax()]) if len(held) else None
    return Colouring(case, shown["state"], shown["control"], binding.astype(np.uint8), focus)
