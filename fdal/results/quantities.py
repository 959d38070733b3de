"""The state, the control and J by the names and units of the problem's labels. It needs no Firedrake."""

import math
import re
from typing import Any, NamedTuple

from fdal.results import EXTREME_COSTS

Summary = dict[str, Any]

_ALIKE = 0.005  # Actuators whose unit settings deliver within this share of each other have one meaning.
_SAME = 1e-6  # J is the control's total if it is within this share of it, and has no other term.
_WITH_UNIT = re.compile(r"(.*\S)\s+(?:\(((?:[^()]|\([^()]*\))+)\)|\[([^\[\]]+)\])")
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
    """The "state" or the "control". A label's unit is what it ends with in brackets."""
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
    """The sum of settings has their unit. The integral of a field has another, which no label gives."""
    control = labelled(summary, "control")
    return Quantity(f"total {control.name}", control.unit if summary.get("actuators") else "")


def objective(summary: Summary) -> tuple[Quantity, int]:
    """The control's total if J is that or minus that, with the sign between them. Otherwise J itself."""
    cost, total = summary.get("discrete_objective"), summary.get("control_total")
    other_terms = summary.get("settings", {}).get("alpha") or any(map(summary.get, ("target_miss", *EXTREME_COSTS)))
    if cost and total and not other_terms and settings_add_up(summary):
        for sign in (1, -1):
            if math.isclose(cost, sign * total, rel_tol=_SAME):
                return control_total(summary), sign
    return Quantity("objective"), 1
