"""The answer of a run, from its summary. That of an earlier version lacks many keys, and any number may be null."""

from collections.abc import Iterator
from itertools import product
from typing import Any

from fdal.report.markup import UNKNOWN, Html, block, facts, figure, join, place, section, table, tag
from fdal.report.trust import trust
from fdal.report.words import Summary, Words, in_cases, tolerance_of
from fdal.results import EXTREME_COSTS
from fdal.results.final_report import settings_add_up

_VERDICTS = {
    "infeasible": "The limits cannot all be kept.",
    "unbounded": "There is no best answer, since the cost falls without end.",
    "interrupted": "The run was stopped before it had an answer.",
}
_FLOWS = {
    "control": "From the control",
    "source": "From fixed sources",
    "nonlinearity": "From terms that depend on the state",
    "boundary": "Through the boundary",
    "velocity": "Carried by the flow",
    "imbalance": "Left over",
}
_MOST_CARDS = 4  # For settings. Their table has them all.
_ROUND_OFF = 1e-12  # Of the largest flow.


def answer_section(summary: Summary) -> Html:
    words = Words.of(summary)
    title = "The answer" if summary["status"] == "converged" else "No answer"
    blocks = [_limits(summary, words), _settings(summary, words), _cases(summary, words), _balance(summary, words)]
    cards = tag("div", list(_cards(summary, words)), class_="cards")
    warnings = [tag("p", f"Warning: {text}", class_="warning") for text in summary.get("warnings") or ()]
    return section(
        "answer", title, _verdict(summary), warnings, cards, tag("div", blocks, trust(summary), class_="blocks")
    )


def details_section(summary: Summary) -> Html:
    words, case = Words.of(summary), _in_shown_case(summary)
    columns = ("size", "state_min", "state_mean", "state_max", "control")
    places = [
        [name, own["kind"], *(figure(own.get(key)) for key in columns), figure(own.get("flux", own.get("net_source")))]
        for name, own in (summary.get("places") or {}).items()
    ]
    contacts = [
        [name, *(figure(own[key]) for key in ("size", "flow", "largest_jump"))]
        for name, own in (summary.get("contacts") or {}).items()
    ]
    sensors = [[name, figure(miss)] for name, miss in (summary.get("sensors") or {}).items()]
    blocks = join(
        block(
            f"Named places{case}",
            table(["Place", "Kind", "Size", "Lowest", "Mean", "Highest", "Control", "Flows in"], places),
            f"Lowest, mean and highest are of {words.state}.",
        ),
        block(f"Contacts{case}", table(["Contact", "Size", "Flows across", "Largest jump"], contacts)),
        block(f"Sensors{case}", table(["Sensor", "Computed less measured"], sensors)),
        _sensitivities(summary),
    )
    return blocks and section("details", "More figures", blocks)


def _in_shown_case(summary: Summary) -> str:
    return f", in the load case “{summary['shown_case']}”" if summary.get("cases") else ""


def _sides(summary: Summary) -> Iterator[tuple[str, str, Summary]]:
    for (name, limit), side in product((summary.get("limits") or {}).items(), ("lower", "upper")):
        if limit.get(side):
            yield name, side, limit[side]


def _verdict(summary: Summary) -> Html:
    if (status := summary["status"]) != "converged":
        lead = _VERDICTS.get(status, "The solver did not reach an answer.")
        why = f" It ended as “{status}”" + (f": {summary['message'].rstrip('.')}" if summary.get("message") else "")
        caution = ". The figures below show where it stopped. Do not design with them."
        return tag("p", tag("strong", lead), why, caution, class_="verdict failed")
    binding = [
        f"the {side} limit" + f" “{name}”" * (name != "state") for name, side, own in _sides(summary) if own["price"]
    ]
    binding += ["the budget"] * bool(summary.get("budget_multiplier"))
    held = f" It is held back by {' and '.join(binding)}." if binding else ""
    return tag("p", tag("strong", "An answer was found that keeps every limit."), held, class_="verdict")


def _card(title: str, value: float | None, *lines: str) -> Html:
    shown = tag("div", figure(value, missing=UNKNOWN), class_="value")
    return tag(
        "div", tag("div", title, class_="title"), shown, [tag("div", line) for line in lines if line], class_="card"
    )


def _at(point: Any, case: str = "") -> str:
    return f"at {place(point)}" * bool(place(point)) + f" in “{case}”" * bool(case)


def _cards(summary: Summary, words: Words) -> Iterator[Html]:
    settings, cases = summary.get("actuators") or {}, summary.get("cases") or {}
    if "control_total" in summary and not settings:
        yield _card("Control in all", summary["control_total"], f"the integral of {words.control}")
    elif len(settings) > 1 and settings_add_up(summary):
        yield _card("All settings together", summary["control_total"], words.control)
    for name, setting in settings.items() if len(settings) <= _MOST_CARDS else ():
        yield _card(f"Setting of {name}", setting, words.control)
    if peak := summary.get("peak"):
        yield _card("Peak where it counts", peak["value"], words.state, _at(peak["at"], in_cases(peak)))
    if spread := summary.get("spread"):
        ends = f"from {figure(spread['lowest'])} to {figure(spread['highest'])}"
        yield _card("Spread where it counts", spread["value"], words.state, ends + _at(None, in_cases(spread)))
    for title, key in [(words.highest, "state_max"), (words.lowest, "state_min")]:
        if key in summary:
            case = next((name for name, own in cases.items() if own[key] == summary[key]), "")
            yield _card(title, summary[key], words.state, _at(summary.get(f"{key}_at"), case))
    if miss := summary.get("target_miss"):
        title = "Sensors missed by" if summary.get("sensors") else "Target missed by"
        largest = f"at most {figure(miss['largest'], 4)} {_at(miss['largest_at'], summary.get('shown_case') or '')}"
        yield _card(title, miss["rms"], "root mean square", largest)
    yield _card("Cost J", summary["objective"], "what is made least")


def _settings(summary: Summary, words: Words) -> Html:
    delivered, errors = (
        summary.get("delivered") or {},
        (summary.get("identifiability") or {}).get("error_per_unit") or {},
    )
    rows = [
        [name, figure(setting, missing=UNKNOWN), figure(delivered.get(name)), figure(errors.get(name), 2)]
        for name, setting in (summary.get("actuators") or {}).items()
    ]
    titles = ["Actuator", f"Setting: {words.control}", "Delivers", "± for an error of 1 in the readings"]
    return block(
        "Settings",
        table(titles, rows),
        f"What they deliver is given{_in_shown_case(summary)[1:]}." * bool(summary.get("cases")),
    )


def _limits(summary: Summary, words: Words) -> Html:
    tolerance, rows = tolerance_of(summary), []
    for name, side, own in _sides(summary):
        margin = own["margin"] and own["margin"] * (abs(own["margin"]) > tolerance)
        verdict = UNKNOWN if margin is None else "broken" if margin < 0 else "binds" if own["price"] else "kept"
        figures = figure(margin), figure(own["price"]), figure(own.get("must_give"))
        rows.append([f"{name}, {side}", verdict, *figures, place(own["margin_at"]), in_cases(own)])
    if (price := summary.get("budget_multiplier")) is not None:
        rows.append(["budget", "binds" if price else "kept", "", figure(-price), "", "", ""])
    return block(
        "Limits",
        table(["Limit", "Verdict", "Margin", "Price", "Must give", "Nearest at", "Load case"], rows),
        f"The margin is how far {words.state} stays inside the limit. "
        "The price is what the cost J gains for each unit by which the limit is raised.",
    )


def _cases(summary: Summary, words: Words) -> Html:
    rows = []
    for name, case in (summary.get("cases") or {}).items():
        costs = {cost: case.get(cost) or {} for cost in EXTREME_COSTS}
        binds = [limit for limit, own in case["limits"].items() if own["price"]]
        binds += [cost for cost, own in costs.items() if own.get("share")]
        values = [case["state_min"], case["state_max"], *(own.get("value") for own in costs.values())]
        values += [(case.get("target_miss") or {}).get("rms"), case["flows"]["control"]]
        rows.append([name, *map(figure, values), ", ".join(binds)])
    titles = ["Load case", "Lowest", "Highest", "Peak", "Spread", "Target missed by", "From the control", "What binds"]
    return block(
        "Load cases", table(titles, rows), f"One control serves them all. Lowest and highest are of {words.state}."
    )


def _balance(summary: Summary, words: Words) -> Html:
    flows = summary.get("flows") or {}
    least = _ROUND_OFF * max((abs(value or 0) for value in flows.values()), default=0)
    rows = [
        [title, figure(flows[key], 2 if key == "imbalance" else 6, UNKNOWN)]
        for key, title in _FLOWS.items()
        if key in flows and (key == "imbalance" or flows[key] is None or abs(flows[key]) > least)
    ]
    whole = " The figures are those of the whole body of revolution." * bool(summary.get("axisymmetric"))
    title = ("Heat balance" if words.is_thermal else "Balance of flows") + _in_shown_case(summary)
    return block(title, table(["Flow", "Enters"], rows), f"What leaves is negative.{whole}")


def _sensitivities(summary: Summary) -> Html:
    values, cases = summary.get("parameters") or {}, summary.get("cases") or {}
    rows = [
        [name, "", figure(values.get(name)), figure(slope), ""]
        for name, slope in summary.get("sensitivities", {}).items()
    ]
    rows += [
        [name, case, "", figure(slope), ""]
        for case, own in cases.items()
        for name, slope in own.get("sensitivities", {}).items()
    ]
    rows += [
        [name, "", figure(values.get(name)), "", why] for name, why in summary.get("without_sensitivity", {}).items()
    ]
    advice = summary.get("alpha_advice")
    hint = (
        advice
        and f"The control's own cost, and no limit, causes much of the miss. Try --alpha {figure(advice['alpha'])}."
    )
    return block(
        "What a change would cost",
        join(
            table(["Parameter", "Load case", "Value", "J gains for each unit more", "Why there is no figure"], rows),
            facts([("Advice", hint)]),
        ),
        "These slopes hold while the same limits bind." * bool(rows),
    )
