"""The answer of a run in its owner's words and units: what to set, the extremes, the limits and the balance."""

import math

from fdal.results.plain_words import Rows, effect, in_cases, in_shown_case, limit_verdicts
from fdal.results.quantities import (
    Quantity,
    Summary,
    control_field,
    control_total,
    extreme_names,
    is_thermal,
    labelled,
    objective,
    setting_state,
    settings_add_up,
)
from fdal.results.report_tables import MOST_ROWS
from fdal.results.slopes import parameter_slopes
from fdal.runtime.text import format_point

_DIGITS = 7  # Of what is to be set, and of the state.
_STEP = 0.01  # The most, as a share of a parameter, by which it is raised to show its effect.
_NEGLIGIBLE = 1e-6  # Of the largest flow.
_FLOWS = {
    "control": "by the control",
    "source": "by the fixed sources",
    "nonlinearity": "by the nonlinearity",
    "boundary": "through the boundaries",
    "velocity": "with the flow",
}


def plain_answer(summary: Summary) -> Rows:
    yield from _settings(summary)
    yield from _extremes(summary)
    yield from _miss(summary)
    limits = limit_verdicts(summary)
    yield from ((topic, text) for topic, _, text in limits[:MOST_ROWS])
    if len(limits) > MOST_ROWS:
        yield "further limits", f"{len(limits) - MOST_ROWS} more are in summary.json"
    if summary["status"] == "converged":
        yield from _holding_back(summary)
        yield from _balance(summary)
        yield from _parameters(summary)


def _settings(summary: Summary) -> Rows:
    total, control, actuators = control_total(summary), labelled(summary, "control"), summary["actuators"]
    if has_total := settings_add_up(summary):
        integral = f"  (the integral of {control.label})" * bool(control.unit and not total.unit)
        yield total.name, total.amount(summary["control_total"], _DIGITS) + integral
    else:
        why = "  (the settings differ in meaning, and have no total)" * (len(actuators) > 1)
        yield "control delivers", f"{summary['flows']['control']:.{_DIGITS}g}{in_shown_case(summary)}{why}"
    if not actuators:
        yield "what to set", f"a map of the {control_field(summary).label}, which `fdal plot` draws"
    walls, errors = setting_state(summary), (summary["identifiability"] or {}).get("error_per_unit", {})
    state, is_alike = labelled(summary, "state"), has_total or len(actuators) == 1
    for name, setting in actuators.items():
        text = (control if is_alike else Quantity("")).amount(setting, _DIGITS)
        if not has_total:
            sets = f"sets the {state.name}, and " * (name in walls)
            text += f"  {sets}delivers {summary['delivered'][name] + 0:.{_DIGITS}g}"
        if name in errors:
            text += f"  ± {errors[name]:.2g} for an error of {state.amount(1)} in the readings"
        yield f"  set {name}", text


def _extremes(summary: Summary) -> Rows:
    state = labelled(summary, "state")

    def at(value: float, point: list[float]) -> str:
        return f"{state.amount(value, _DIGITS)} at {format_point(point)}"

    if peak := summary["peak"]:
        yield "peak", at(peak["value"], peak["at"]) + in_cases(peak)
    if spread := summary["spread"]:
        ends = " to ".join(at(spread[end], spread[end + "_at"]) for end in ("lowest", "highest"))
        yield "spread", f"{state.amount(spread['value'], _DIGITS)}, from {ends}{in_cases(spread)}"
    for name, key in zip(extreme_names(summary), ("state_max", "state_min"), strict=True):
        case = next((case for case, own in summary["cases"].items() if own[key] == summary[key]), None)
        places = summary["cases"].get(case, summary)["places"]
        regions = [place for place, own in places.items() if own["kind"] == "region" and own[key] == summary[key]]
        region = f", in {regions[0]!r}" if len(regions) == 1 else ""
        yield name, at(summary[key], summary[key + "_at"]) + region + f", in load case {case!r}" * (case is not None)


def _miss(summary: Summary) -> Rows:
    if miss := summary["target_miss"]:
        state, sensors, where = labelled(summary, "state"), summary["sensors"], format_point(miss["largest_at"])
        where = next((f"{name!r} {where}" for name in sensors if abs(sensors[name]) == miss["largest"]), where)
        rms, largest = (state.amount(miss[key], 4) for key in ("rms", "largest"))
        figures = f"{rms} (root mean square), at most {largest} at {where}"
        yield "sensors missed by" if sensors else "target missed by", figures + in_shown_case(summary)


def _holding_back(summary: Summary) -> Rows:
    """What else than the state's limits keeps the control from doing better."""
    unit = "setting" if summary["actuators"] else "node"
    counts = {side: summary["optimality"]["active_nodes"][f"control_{side}"] for side in ("upper", "lower")}
    if held := [f"{n:,} {unit}{'s' * (n > 1)} at the {side} end" for side, n in counts.items() if n]:
        yield "control's range", " and ".join(held)
    if price := summary["budget_multiplier"]:
        yield "budget", f"all spent; raising it {effect(summary, -price)} per {control_total(summary).unit or 'unit'}"
    if advice := summary["alpha_advice"]:
        cause = f"the control's cost, and no limit, causes {advice['removable']:.0%} or more of the miss"
        yield "alpha", f"{cause}; try --alpha {advice['alpha']:g}"


def _balance(summary: Summary) -> Rows:
    """Each term is a net flow. They have the unit of the control's total if the control delivers just that."""
    flows = summary["flows"]
    has_unit = summary["control_total"] and math.isclose(
        flows["control"], summary["control_total"], rel_tol=_NEGLIGIBLE
    )
    flow = control_total(summary) if has_unit else Quantity("")
    least = _NEGLIGIBLE * max(abs(flows[key]) for key in _FLOWS)
    sides = {
        word: [f"{flow.amount(sign * flows[key])} {way}" for key, way in _FLOWS.items() if sign * flows[key] > least]
        for word, sign in (("in", 1), ("out", -1))
    }
    if all(sides.values()):
        text = "; ".join(f"{word}: {', '.join(terms)}" for word, terms in sides.items())
        yield (
            "heat balance" if is_thermal(summary) else "balance",
            text + f",{in_shown_case(summary)}" * bool(summary["cases"]),
        )


def _parameters(summary: Summary) -> Rows:
    """The slope of J, as the effect of a small round step."""
    values = summary["parameters"]
    steps = {name: 10.0 ** math.floor(math.log10(_STEP * abs(value) or 1)) for name, value in values.items()}

    def words(name: str, slope: float) -> str:
        return effect(summary, slope * steps[name]) if slope else f"leaves the {objective(summary)[0].name} as it is"

    for name, text in parameter_slopes(summary, words)[0].items():
        yield "what if", f"raising {name!r} by {steps[name]:g} {text}"
