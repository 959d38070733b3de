"""The answer of a run, from its summary. That of an earlier version lacks many keys, and any number may be null."""

import math
from collections.abc import Iterator
from itertools import product
from typing import Any

from fdal.report.markup import UNKNOWN, Html, block, capital, figure, join, note, place, section, table, tag
from fdal.report.trust import trust
from fdal.results import EXTREME_COSTS
from fdal.results.plain_words import in_cases, in_shown_case, limit_verdicts, margin
from fdal.results.quantities import (
    Quantity,
    Summary,
    control_total,
    extreme_names,
    is_thermal,
    labelled,
    objective,
    settings_add_up,
)

_VERDICTS = {
    "infeasible": "No control was found that meets all the limits.",
    "unbounded": "There is no best answer, since the objective falls without end.",
    "interrupted": "The run was stopped before it had an answer.",
}
_FLOWS = {
    "control": "By the control",
    "source": "By the fixed sources",
    "nonlinearity": "By the nonlinearity",
    "boundary": "Through the boundaries",
    "velocity": "With the flow",
}
_MOST_CARDS = 4  # For settings. Their table has them all.
_MOST_SENTENCES = 3  # About limits. Their table has them all.
_NEGLIGIBLE = 1e-9  # Of the largest flow.
_SAME = 1e-6  # The control's flow has the unit of its total if they differ by less than this share.


def answer_section(summary: Summary) -> Html:
    title = "The answer" if summary["status"] == "converged" else "No answer"
    warnings = [tag("p", f"Warning: {text}", class_="warning") for text in summary.get("warnings") or ()]
    cards = tag("div", list(_cards(summary)), class_="cards")
    blocks = [_limits(summary), _settings(summary), _cases(summary), _balance(summary), trust(summary)]
    return section("answer", title, _verdict(summary), warnings, cards, tag("div", blocks, class_="blocks"))


def _verdict(summary: Summary) -> Html:
    if (status := summary["status"]) != "converged":
        lead = tag("strong", _VERDICTS.get(status, "The solver did not reach an answer."))
        why = f" It ended as {status}" + (f": {summary['message'].rstrip('.')}" if summary.get("message") else "")
        caution = ". The figures below show where it stopped. Do not design with them."
        return tag("p", lead, why, caution, class_="verdict failed")
    limits = [tag("li", f"{topic}: {text}") for topic, _, text in limit_verdicts(summary)[:_MOST_SENTENCES]]
    return tag(
        "div",
        tag("strong", "An answer was found that meets every limit."),
        limits and tag("ul", limits),
        class_="verdict",
    )


def _card(title: str, value: float | None, unit: str, *lines: str) -> Html:
    shown = tag("div", tag("span", figure(value, missing=UNKNOWN), class_="value"), f" {unit}" * bool(unit))
    more = [tag("div", line) for line in lines if line]
    return tag("div", tag("div", title, class_="title"), shown, more, class_="card")


def _at(point: Any) -> str:
    return f"at {place(point)}" * bool(place(point))


def _setting(summary: Summary) -> Quantity:
    """Settings that differ in meaning cannot all have the label's unit."""
    is_alike = len(summary.get("actuators") or {}) == 1 or settings_add_up(summary)
    return Quantity("Setting", labelled(summary, "control").unit * is_alike)


def _cards(summary: Summary) -> Iterator[Html]:
    settings, cases = summary.get("actuators") or {}, summary.get("cases") or {}
    state, control, total = labelled(summary, "state"), labelled(summary, "control"), control_total(summary)
    has_total = "control_total" in summary and len(settings) != 1 and settings_add_up(summary)
    if has_total:
        integral = f"the integral of {control.label}" * (not settings and not total.unit)
        yield _card(capital(total.name), summary["control_total"], total.unit, integral)
    for name, setting in settings.items() if len(settings) <= _MOST_CARDS else ():
        yield _card(f"Set {name} to", setting, _setting(summary).unit)
    if peak := summary.get("peak"):
        yield _card(f"Peak {state.name}", peak["value"], state.unit, _at(peak["at"]) + in_cases(peak))
    if spread := summary.get("spread"):
        ends = f"from {figure(spread['lowest'])} to {figure(spread['highest'])}{in_cases(spread)}"
        yield _card(f"Spread of {state.name}", spread["value"], state.unit, ends)
    for title, key in zip(extreme_names(summary), ("state_max", "state_min"), strict=True):
        if key in summary:
            case = next((f" in {name!r}" for name, own in cases.items() if own[key] == summary[key]), "")
            yield _card(capital(title), summary[key], state.unit, _at(summary.get(f"{key}_at")) + case)
    if miss := summary.get("target_miss"):
        title = "Sensors missed by" if summary.get("sensors") else "Target missed by"
        largest = f"at most {figure(miss['largest'], 4)} {_at(miss['largest_at'])}{in_shown_case(summary)}"
        yield _card(title, miss["rms"], state.unit, "root mean square", largest)
    if objective(summary)[0] != total:
        yield _card("Objective J", summary["objective"], "", "what is made least")


def _settings(summary: Summary) -> Html:
    """Nothing, if the cards have said it all."""
    settings, errors = summary.get("actuators") or {}, (summary.get("identifiability") or {}).get("error_per_unit", {})
    delivered = summary.get("delivered") or {}
    if all(figure(delivered.get(name, value)) == figure(value) for name, value in settings.items()):
        delivered = {}
    if len(settings) <= _MOST_CARDS and not delivered and not errors:
        return Html()
    rows = [
        [name, figure(setting, missing=UNKNOWN), figure(delivered.get(name)), figure(errors.get(name), 2)]
        for name, setting in settings.items()
    ]
    titles = ["Actuator", _setting(summary).label, f"Delivers{in_shown_case(summary)}"]
    return block("Settings", table([*titles, "± for an error of 1 in the readings"], rows))


def _limits(summary: Summary) -> Html:
    state, rows = labelled(summary, "state"), []
    for (name, limit), side in product((summary.get("limits") or {}).items(), ("lower", "upper")):
        if own := limit.get(side):
            room = None if own["margin"] is None else margin(summary, own)
            verdict = UNKNOWN if room is None else "BROKEN" if room < 0 else "met" if room else "reached"
            figures = figure(room), figure(own["price"]), figure(own.get("must_give"))
            title = f"{state.name if name == 'state' else name}, {side}"
            rows.append([title, verdict, *figures, place(own["margin_at"]) + in_cases(own)])
    if (price := summary.get("budget_multiplier")) is not None:
        rows.append(["budget", "reached" if price else "met", "", figure(-price), "", ""])
    (cost, sign), room_title = objective(summary), Quantity("Margin", state.unit).label
    meaning = f"{'The price is the change of the' if sign > 0 else 'A negative price is a gain of'} {cost.label}"
    return block(
        "Limits",
        table(["Limit", "Verdict", room_title, "Price", Quantity("Must give", state.unit).label, "Nearest at"], rows),
        f"{meaning} for each {state.unit or 'unit'} by which the limit is raised." * (summary["status"] == "converged"),
    )


def _cases(summary: Summary) -> Html:
    rows = []
    for name, case in (summary.get("cases") or {}).items():
        costs = {cost: case.get(cost) or {} for cost in EXTREME_COSTS}
        binds = [limit for limit, own in case["limits"].items() if own["price"]]
        binds += [cost for cost, own in costs.items() if own.get("share")]
        values = [case["state_min"], case["state_max"], *(own.get("value") for own in costs.values())]
        values += [(case.get("target_miss") or {}).get("rms"), case["flows"]["control"]]
        rows.append([name, *map(figure, values), ", ".join(binds)])
    unit = labelled(summary, "state").unit
    titles = [Quantity(name, unit).label for name in ("Lowest", "Highest", "Peak", "Spread", "Target missed by")]
    listed = table(["Load case", *titles, "Control delivers", "What binds"], rows)
    return block("Load cases", listed, "One control serves them all.")


def _balance(summary: Summary) -> Html:
    if not (flows := summary.get("flows")):
        return Html()
    least, total = _NEGLIGIBLE * max(abs(value or 0) for value in flows.values()), summary.get("control_total")
    rows = [[title, figure(flows[key])] for key, title in _FLOWS.items() if abs(flows.get(key) or 0) > least]
    rows.append(["Left over", figure(flows["imbalance"], 2, UNKNOWN)])
    has_unit = bool(total and flows["control"] and math.isclose(flows["control"], total, rel_tol=_SAME))
    whole = " Sizes and totals are those of the whole body of revolution." * bool(summary.get("axisymmetric"))
    title = ("Heat balance" if is_thermal(summary) else "Balance") + in_shown_case(summary)
    listed = table(["Flow", Quantity("Enters", control_total(summary).unit * has_unit).label], rows)
    return block(title, join(listed, note(f"What leaves is negative.{whole}")))
