"""What the page calls things, from the user's labels."""

import re
from dataclasses import dataclass
from typing import Any

Summary = dict[str, Any]

_THERMAL = re.compile(r"(?i:temp|kelvin|celsius|fahrenheit)|°|℃|\b(K|degC)\b")


@dataclass(frozen=True)
class Words:
    """A state without a label is taken for a temperature."""

    state: str
    control: str
    length: str
    is_thermal: bool

    @classmethod
    def of(cls, summary: Summary) -> "Words":
        labels = summary.get("labels") or {}
        state, control = labels.get("state"), labels.get("control")
        is_thermal = not state or bool(_THERMAL.search(state))
        return cls(state or "state y", control or "control u", labels.get("length", ""), is_thermal)

    @property
    def highest(self) -> str:
        return "Hot spot" if self.is_thermal else "Highest point"

    @property
    def lowest(self) -> str:
        return "Cold spot" if self.is_thermal else "Lowest point"


def tolerance_of(summary: Summary) -> float:
    """The run's own, on the state's bounds."""
    return summary.get("optimality", {}).get("limits", {}).get("violation") or 0


def in_cases(entries: Summary) -> str:
    """The load cases in which a limit or a peak binds, or else the one in which it comes nearest."""
    return ", ".join(entries.get("binds_in") or [entries.get("case") or ""])
