"""The limits of a run and how far to trust it, for a reader who does not know the method.

These are functions of the summary alone, as a run holds it or as summary.json does. They need no Firedrake, and return
plain text with the user's own names in it. A key that an earlier version did not write leaves its row out.
"""

import math
from collections.abc import Iterator
from typing import Any, NamedTuple

from fdal.results.quantities import Summary, labelled, objective
from fdal.runtime.text import format_point

Rows = Iterator[tuple[str, str]]

MOST_CASES = 3  # In one line.
_NEAR = 1e-4  # Of the state's range. The price of a limit that is further away is only what the barrier has left.
_CHECK_MESH = "--adapt --accuracy 0.01 checks it"
_ENDINGS = {
    "infeasible": "no control was found that meets all the limits",
    "unbounded": "the objective falls without end, so a bound or a cost is missing",
    "max_iterations": "the solver ran out of steps",
    "newton_failed": "the solver could get no further",
    "interrupted": "the run was stopped early",
}
_SENSORS = {
    "determined": (True, "the readings determine the settings"),
    "weakly determined": (False, "the readings hardly determine the control: a small error in them changes it much"),
    "not determined": (False, "the readings do NOT determine the control: others fit them as well"),
    "undecided": (None, "it is not known whether the readings determine the control"),
}


class Verdict(NamedTuple):
    """`good` is True if a check was passed, False if one was failed, and None if the matter is open."""

    topic: str
    good: bool | None
    text: str


def limit_verdicts(summary: Summary) -> list[Verdict]:
    """Each side of each limit on the state, with its margin and its price. Those that are reached come first."""
    sides = [
        (name, side, limit[side])
        for name, limit in (summary.get("limits") or {}).items()
        for side in ("lower", "upper")
        if limit.get(side) and limit[side]["margin"] is not None and math.isfinite(limit[side]["margin"])
    ]
    sides.sort(key=lambda row: margin(summary, row[2]) > 0)
    return [
        Verdict(
            f"{side} limit" if name == "state" else f"{name}, {side}",
            margin(summary, own) >= 0,
            limit_in_words(summary, side, own),
        )
        for name, side, own in sides
    ]


def margin(summary: Summary, entries: dict[str, Any]) -> float:
    """That of one side of a limit. Within the run's tolerance it is 0."""
    tolerance = summary.get("optimality", {}).get("limits", {}).get("violation") or 0
    return 0 if abs(entries["margin"]) <= tolerance else entries["margin"]


def limit_in_words(summary: Summary, side: str, entries: dict[str, Any]) -> str:
    """`entries` are those that the summary's limit has under `side`."""
    state, room = labelled(summary, "state"), margin(summary, entries)
    where = f"at {format_point(entries['margin_at'])}{in_cases(entries)}"
    if room > 0:
        text = f"met with {state.amount(room, 4)} to spare, least {where}"
    else:
        text = f"BROKEN by {state.amount(-room, 4)} {where}" if room else f"reached {where}"
    easing, sign = ("raising", 1) if side == "upper" else ("lowering", -1)
    if entries.get("price") and room <= _NEAR * (summary["state_max"] - summary["state_min"]):
        text += f"; {easing} it {effect(summary, sign * entries['price'])} per {state.unit or 'unit'}"
    if entries.get("must_give"):
        text += f"; {easing} it by {state.amount(entries['must_give'], 4)} would be enough"
    return text


def effect(summary: Summary, change: float) -> str:
    """A change of J, as in "lowers the total power by 4.972 W"."""
    cost, sign = objective(summary)
    return f"{'raises' if sign * change > 0 else 'lowers'} the {cost.name} by {cost.amount(abs(change), 4)}"


def in_cases(entries: dict[str, Any]) -> str:
    """The load cases in which a limit or a peak binds, or else the one in which it comes nearest."""
    names = entries.get("binds_in") or [entries["case"]] if "case" in entries else []
    more = [f"{len(names) - MOST_CASES} more"] * (len(names) > MOST_CASES)
    return f" in {' and '.join([*map(repr, names[:MOST_CASES]), *more])}" * bool(names)


def in_shown_case(summary: Summary) -> str:
    return f" in {summary['shown_case']!r}" if summary.get("cases") else ""


def trust_verdicts(summary: Summary) -> list[Verdict]:
    """What was checked, and what was not. Of a run that did not converge, only that is said."""
    if (status := summary["status"]) != "converged":
        ending = _ENDINGS.get(status, status)
        return [Verdict("solved", False, f"NO: {ending}. These figures are where it stopped, and are not an answer")]
    found = [_solved(summary), _best(summary), _mesh(summary), _stability(summary), _sensors(summary)]
    if count := len(summary.get("warnings") or ()):
        found.append(Verdict("warnings", False, f"{count}, to read before you use this answer"))
    return [verdict for verdict in found if verdict]


def _solved(summary: Summary) -> Verdict:
    if not summary.get("optimality", {}).get("passed"):
        return Verdict("solved", None, "the solver finished, but no separate check has confirmed it")
    return Verdict(
        "solved", True, "yes: a separate check found the equation and the limits met, to the solver's tolerance"
    )


def _best(summary: Summary) -> Verdict | None:
    local, overall = summary.get("second_order") or {}, summary.get("global_minimum") or {}
    if not local:
        return None
    if local["verdict"] == "not a minimum":
        return Verdict("best possible", False, "NO: some small change of the control does better")
    if ends := overall.get("range"):
        state = labelled(summary, "state")
        each = zip(("at or above", "at or below"), ends, strict=True)
        kept = " and ".join(f"{relation} {state.amount(end)}" for relation, end in each if end is not None)
        rivals = f"no control that keeps the {state.name} {kept}" if kept else "no other control"
        sampled = f", by a test at sample values of the {state.name}" * ("tried at" in overall["reason"])
        alike = ", though another may do as well" * ("perhaps not the only one" in local["verdict"])
        lead = "within a range" if kept else "yes"
        return Verdict(
            "best possible",
            None if kept else True,
            f"{lead}: {rivals} does measurably better on this mesh{sampled}{alike}",
        )
    further = "; --certify looks further" * ("--certify" in local["reason"] + overall.get("reason", ""))
    if local["verdict"] == "undecided":
        return Verdict("best possible", None, f"not shown: a better control may exist{further}")
    text = f"locally: no small change of the control does better on this mesh, but a large one might{further}"
    return Verdict("best possible", None, text)


def _mesh(summary: Summary) -> Verdict | None:
    """All estimates are of J alone."""
    if not (report := summary.get("mesh_convergence")):
        return None
    (cost, _), error, adaptation = objective(summary), report.get("error_estimate"), summary.get("adaptation")
    if error is None or not math.isfinite(error):
        if adaptation:
            return Verdict("mesh error", False, "NOT known: the mesh was adapted, but its error could not be estimated")
        change = report.get("last_change")
        last = f"the last refinement moved the {cost.name} by {_with_share(summary, change)}; " if change else ""
        return Verdict("mesh error", None, f"NOT checked, so a finer mesh may give other figures; {last}{_CHECK_MESH}")
    text, good = f"estimated at up to {_with_share(summary, error)} in the {cost.name}", True
    if adaptation and adaptation.get("accuracy"):
        good = bool(adaptation["reached"])
        text += f"; the accuracy that you asked for was {'reached' if good else 'NOT reached'}"
    is_doubtful = bool(report.get("doubt")) or report["verdict"] == "too few levels"
    text += "; that estimate is itself uncertain" * is_doubtful + "; values at single points may be further off"
    return Verdict("mesh error", None if good and is_doubtful else good, text)


def _with_share(summary: Summary, error: float) -> str:
    """A share is left out if J is near 0, or holds a peak, whose size depends on the zero of the state's scale."""
    amount, whole = objective(summary)[0].amount(float(f"{abs(error):.2g}")), abs(summary["objective"] or 0)
    if not whole or summary.get("peak") or "reference_cost" in (summary.get("levels") or [{}])[-1]:
        return amount
    return f"{amount} ({float(f'{100 * abs(error) / whole:.2g}'):g}%)"


def _stability(summary: Summary) -> Verdict | None:
    """Nothing is said where no source grows with the state."""
    if not (found := summary.get("stability")) or found["feedback"] == 0:
        return None
    name = labelled(summary, "state").name
    if found["verdict"] == "stable":
        return Verdict("stable", True, f"yes: with the control held, a small upset of the {name} dies away")
    if found["verdict"] == "unstable":
        return Verdict("stable", False, f"NO: with the control held, a small upset of the {name} would grow")
    return Verdict("stable", None, f"not shown: with the control held, the {name} may drift away")


def _sensors(summary: Summary) -> Verdict | None:
    found = summary.get("identifiability")
    return Verdict("sensors", *_SENSORS[found["verdict"]]) if found else None
