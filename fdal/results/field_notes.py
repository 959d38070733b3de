"""What the field files do not tell a picture: where the target counts, and what the field `control` holds."""

from typing import Any

from fdal.data.coefficients import Data
from fdal.data.parts import Part

_MEASURES = {1: "length", 2: "area", 3: "volume"}


def target_place(data: Data, entries: dict[str, Any]) -> dict[str, Any] | None:
    """None unless the summary's `entries` have a target, a peak or a spread on a place."""
    if not (entries["peak"] or entries["spread"] or (entries["target_miss"] and not entries["sensors"])):
        return None
    part = data.observed
    return {"kind": part.kind, "tags": None if part.tags is None else [int(tag) for tag in part.tags]}


def control_field(data: Data) -> dict[str, str | None]:
    problem, measures = data.problem, {_measure(own.controlled) for own in data.controls}
    per, actuators = measures.pop() if len(measures) == 1 else None, problem.actuators
    if not actuators:
        holds = "density" if _is_one(problem.gain) and not problem.has_dirichlet_control else "control"
    elif per and all(actuator.normalise for actuator in actuators):
        holds = "density"
    else:
        is_plain = all(_is_one(one.profile) and not one.normalise and not one.sets_state for one in actuators)
        holds = "control" if is_plain and per else "product"
    return {"holds": holds, "per": per}


def _measure(part: Part) -> str | None:
    return _MEASURES.get(part.level.mesh.topological_dimension + part.is_ring - (part.kind == "boundary"))


def _is_one(datum: Any) -> bool:
    return isinstance(datum, int | float) and datum == 1
