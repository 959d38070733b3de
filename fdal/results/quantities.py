"""The state, the control and J by the names and units of the problem's labels. It needs no Firedrake."""

import math
import re
from typing import Any, NamedTuple

from fdal.results import EXTREME_COSTS

Summary = dict[str, Any]

_ALIKE = 0.005  # Actuators whose unit settings deliver within this share of each other have one meaning.
_SAME = 1e-6  # J is the control's total if it is within this share of it, and has no other term.
_WITH_UNIT = re.compile(r"(.*\S)\s+(?:\(((?:[^()]|\([^()]*\))+)\)|\[([^\[\]]+)\])")
_POWER = re.compile(r"[mkM]?W|[Ww]atts?")
_EXPONENTS = {"length": "", "area": "²", "volume": "³"}
_TEMPERATURE = re.compile(r"\btemp|°[CF]|^K$", re.IGNORECASE)


class Quantity(NamedTuple):
    name: str
    unit: str = ""

    def amount(self, value: float, digits: int = 5) -> str:
        return f"{value + 0:.{digits}g} {self.unit}".rstrip()

    @property
    def label(self) -> str:
        return f"{self.name} ({self.unit})" if self.unit else self.name


def labelled(summary: Summary, key: str) -> Quantity:
    """The "state", the "control" or the "length". A label's unit is what it ends with in brackets."""
    label = (summary.get("labels") or {}).get(key, "").strip()
    found = _WITH_UNIT.fullmatch(label)
    return Quantity(found[1], found[2] or found[3]) if found else Quantity(label or key)


def is_thermal(summary: Summary) -> bool:
    """Whether the state's label says that it is a temperature."""
    return any(map(_TEMPERATURE.search, labelled(summary, "state")))


def extreme_names(summary: Summary) -> tuple[str, str]:
    """What to call the places of the highest and the lowest state."""
    name = labelled(summary, "state").name
    return ("hot spot", "cold spot") if is_thermal(summary) else (f"highest {name}", f"lowest {name}")


def setting_state(summary: Summary) -> list[str]:
    """The names of the Dirichlet actuators."""
    return [name for name in summary.get("delivered", {}) if name not in summary["delivered_per_unit"]]


def settings_add_up(summary: Summary) -> bool:
    """Whether a unit of each actuator's setting delivers the same, as it does if they are all powers."""
    amounts = list(summary.get("delivered_per_unit", {}).values())
    if setting_state(summary):
        return False
    return all(math.isclose(amount, amounts[0], rel_tol=_ALIKE) for amount in amounts)


def control_total(summary: Summary) -> Quantity:
    """The sum of settings has their unit. The integral of a field has one only if the labels tell it."""
    control = labelled(summary, "control")
    if summary.get("actuators") or _labels_the_total(summary):
        return Quantity(f"total {control.name}", control.unit)
    per = _per_unit(summary)
    written = control.unit.replace("^", "").replace("2", "²").replace("3", "³")
    if not per or not written.endswith(per):
        return Quantity(f"total {control.name}")
    unit = control.unit.rpartition("/")[0]
    return Quantity("total power" if _POWER.fullmatch(unit) else f"total {control.name}", unit)


def control_field(summary: Summary) -> Quantity:
    """What the field `control` holds. The label is that of the settings, or may be that of a field's total."""
    control, field = labelled(summary, "control"), summary.get("control_field") or {}
    actuators, walls = summary.get("actuators") or {}, setting_state(summary)
    if actuators and len(walls) == len(actuators):
        state = labelled(summary, "state")
        return Quantity(f"{state.name} that the actuators set", state.unit)
    if field.get("holds") == "density" and (actuators or _labels_the_total(summary)):
        per = _per_unit(summary) or f" per unit {field['per']}"
        return Quantity(f"{control.name} per {field['per']}", control.unit and control.unit + per)
    if _labels_the_total(summary):
        return Quantity(f"{control.name} density")
    if not actuators or field.get("holds") == "control":
        return control
    return Quantity("setting × profile of each actuator")


def _labels_the_total(summary: Summary) -> bool:
    """Whether a field that is a source or a flux has a label in watts, which can only be the unit of its integral."""
    is_density = (summary.get("control_field") or {}).get("holds", "density") == "density"
    return not summary.get("actuators") and is_density and bool(_POWER.fullmatch(labelled(summary, "control").unit))


def _per_unit(summary: Summary) -> str:
    """Such as "/m²", for the place where the control acts. The label of a length may be a unit, or words with one."""
    per = (summary.get("control_field") or {}).get("per")
    if not per or not summary["labels"].get("length"):
        return ""
    length = labelled(summary, "length")
    return f"/{length.unit or length.name}{_EXPONENTS[per]}"


def objective(summary: Summary) -> tuple[Quantity, int]:
    """The control's total if J is that or minus that, with the sign between them. Otherwise J itself."""
    cost, total = summary.get("discrete_objective"), summary.get("control_total")
    other_terms = summary.get("settings", {}).get("alpha") or any(map(summary.get, ("target_miss", *EXTREME_COSTS)))
    if cost and total and not other_terms and settings_add_up(summary):
        for sign in (1, -1):
            if math.isclose(cost, sign * total, rel_tol=_SAME):
                return control_total(summary), sign
    return Quantity("objective"), 1
