"""The final report of a run, from its summary: the answer, then how far to trust it."""

import math
from collections.abc import Callable, Iterator
from itertools import product, zip_longest
from typing import Any

from fdal.results import EXTREME_COSTS
from fdal.results.mesh_convergence import FOLLOW_CURVES, geometry_margin, near_zero, relative_error
from fdal.runtime.text import format_point

Summary = dict[str, Any]
Rows = Iterator[tuple[str, str]]

_NAME_WIDTH = 18
_ALIKE = 0.005
_NOTABLE = 0.1  # Of the error estimate.
_MOST_PLACES = 12  # The summary has them all.
_MOST_CASES = 3  # In one line.
_LIMITS = {
    "state_upper": "y at its upper bound",
    "state_lower": "y at its lower bound",
    "control_upper": "u at its upper bound",
    "control_lower": "u at its lower bound",
}
_COLUMNS = {
    "size": "size",
    "state_min": "least y",
    "state_mean": "mean y",
    "state_max": "most y",
    "control": "control",
    "inflow": "inflow",
}
_LIMIT_COLUMNS = {"margin": "margin", "price": "dJ/d bound", "must_give": "must give"}
_CASE_COLUMNS = {
    "state_min": "least y",
    "state_max": "most y",
    "peak": "peak",
    "spread": "spread",
    "miss": "miss (rms)",
    "inflow": "by control",
}
_CONTACT_COLUMNS = {"size": "size", "flow": "flow", "largest_jump": "most jump"}


def final_report(summary: Summary) -> list[str]:
    ranks = summary["ranks"]
    size = f"{summary['nodes']:,} nodes, {ranks} rank{'s' * (ranks > 1)}"
    whole = "; sizes and totals are those of the whole body of revolution" * summary.get("axisymmetric", False)
    lines = ["", f"{summary['problem']}: {summary['status']} on {size}{whole}"]
    lines += _aligned(_answer(summary))
    if summary["status"] in ("converged", "infeasible", "max_iterations"):
        places = {name: _with_inflow(place) for name, place in summary["places"].items()}
        lines += _limits(summary) + _cases(summary)
        lines += _table("place" + _in_shown_case(summary), _COLUMNS, places)
        lines += _table("contact" + _in_shown_case(summary), _CONTACT_COLUMNS, summary.get("contacts", {}))
    return [*lines, "", *_aligned(_trust(summary))]


def setting_state(summary: Summary) -> list[str]:
    """The names of the Dirichlet actuators."""
    return [name for name in summary.get("delivered", {}) if name not in summary["delivered_per_unit"]]


def settings_add_up(summary: Summary) -> bool:
    """Whether a unit of each actuator's setting delivers the same, as it does if they are all powers."""
    amounts = list(summary.get("delivered_per_unit", {}).values())
    if setting_state(summary):
        return False
    return all(math.isclose(amount, amounts[0], rel_tol=_ALIKE) for amount in amounts)


def _aligned(rows: Rows) -> list[str]:
    return [f"  {name + ' ':{_NAME_WIDTH}}{text}" for name, text in rows if text]


def _answer(summary: Summary) -> Rows:
    labels = {name: f"  {text}" for name, text in summary["labels"].items()}
    integral = "" if summary["actuators"] or "control" not in labels else f"  integral of{labels['control'][1:]}"
    if has_total := settings_add_up(summary):
        yield "control total", f"{summary['control_total']:.7g}" + (integral or labels.get("control", ""))
    else:
        why = "  (the settings differ in meaning, and have no total)" * (len(summary["actuators"]) > 1)
        yield "control delivers", f"{summary['flows']['control']:.7g}{_in_shown_case(summary)}{why}"
    walls, errors = setting_state(summary), (summary["identifiability"] or {}).get("error_per_unit", {})
    for name, setting in summary["actuators"].items():
        delivered = (
            "" if has_total else f"  {'sets y, and ' * (name in walls)}delivers {summary['delivered'][name] + 0:.7g}"
        )
        error = f"  ± {errors[name]:.2g} for an error of 1 in the readings" if name in errors else ""
        yield f"  {name}", f"{setting:.7g}{delivered}{error}"
    if peak := summary["peak"]:
        yield "peak", f"{peak['value']:.7g} at {format_point(peak['at'])}{_in_cases(peak)}"
    if spread := summary["spread"]:
        ends = (f"{spread[end]:.7g} at {format_point(spread[end + '_at'])}" for end in ("lowest", "highest"))
        yield "spread", f"{spread['value']:.7g}, from {' to '.join(ends)}{_in_cases(spread)}"
    for name, key in [("highest state", "state_max"), ("lowest state", "state_min")]:
        case = next((f" in {case!r}" for case, own in summary["cases"].items() if own[key] == summary[key]), "")
        yield name, f"{summary[key]:.7g} at {format_point(summary[key + '_at'])}{case}" + labels.get("state", "")
    if miss := summary["target_miss"]:
        sensors, where = summary["sensors"], format_point(miss["largest_at"])
        where = next((f"{name!r} {where}" for name in sensors if abs(sensors[name]) == miss["largest"]), where)
        figures = f"{miss['rms']:.4g} (root mean square), at most {miss['largest']:.4g} at {where}"
        yield "sensors missed by" if sensors else "target missed by", figures + _in_shown_case(summary)
    if summary["status"] != "converged":
        return
    yield "limits that bind", ", ".join(_binding(summary)) or "none"
    if found := summary["identifiability"]:
        yield "control is", f"{found['verdict']} by the sensors ({found['reason']})"
    if summary["budget_multiplier"]:
        yield "budget", f"one more unit would lower J by {summary['budget_multiplier']:.5g}"
    if advice := summary["alpha_advice"]:
        cause = f"the control's cost, and no limit, causes {advice['removable']:.0%} or more of the miss"
        yield "alpha", f"{cause}; try --alpha {advice['alpha']:g}"
    yield from _sensitivities(summary)
    if flows := _flows(summary["flows"]):
        yield "inflows", f"{_in_shown_case(summary)}: ".lstrip() * bool(summary["cases"]) + flows


def _sensitivities(summary: Summary) -> Rows:
    """For a parameter that load cases set, those of the cases in which it matters most."""
    cases, missing = summary["cases"], dict(summary["without_sensitivity"])
    for name in dict.fromkeys([*summary["sensitivities"], *missing]):
        slopes = {case: own["sensitivities"][name] for case, own in cases.items() if name in own["sensitivities"]}
        reasons = {case: why for case, own in cases.items() if (why := own["without_sensitivity"].get(name))}
        largest = sorted(filter(slopes.get, slopes), key=lambda case: -abs(slopes[case]))
        figures = [f"{slopes[case]:.5g} in {case!r}" for case in largest[:_MOST_CASES]]
        figures += [f"less in {len(largest) - _MOST_CASES} more"] * (len(largest) > _MOST_CASES)
        if (own := summary["sensitivities"].get(name)) or (own == 0 and not figures and not reasons):
            figures.append(f"{own:.5g}" + " in the cases that do not set it" * bool(own and (slopes or reasons)))
        if cases and len(slopes) == len(cases):
            figures = figures or ["0"]
            del missing[name]
        elif reasons:
            missing[name] = next(f"in {case!r} {why}" for case, why in reasons.items())
        yield f"dJ/d {name}", ", ".join(figures)
    yield "no dJ/d for", ", ".join(f"{name} ({why})" for name, why in missing.items())


def _in_cases(entries: dict[str, Any]) -> str:
    """The load cases in which it binds, or else the one in which it comes nearest."""
    names = entries.get("binds_in") or [entries["case"]] if "case" in entries else []
    more = [f"{len(names) - _MOST_CASES} more"] * (len(names) > _MOST_CASES)
    return f" in {' and '.join([*map(repr, names[:_MOST_CASES]), *more])}" * bool(names)


def _in_shown_case(summary: Summary) -> str:
    return f" in {summary['shown_case']!r}" * bool(summary["cases"])


def _limits(summary: Summary) -> list[str]:
    """A margin within the run's tolerance is 0."""
    tolerance, rows = summary["optimality"]["limits"]["violation"], {}
    for (name, limit), side in product(summary["limits"].items(), ("lower", "upper")):
        if row := limit.get(side):
            rows[f"{name}, {side}"] = row | {"margin": row["margin"] * (abs(row["margin"]) > tolerance)}
    rows = _first(rows, lambda row: bool(row["price"]) or row["margin"] <= 0)
    places = [f"  {format_point(row['margin_at'])}{_in_cases(row)}" for row in rows.values()][:_MOST_PLACES]
    ends = ["", "  least margin at", *places] if rows else []
    return [line + end for line, end in zip_longest(_table("limit", _LIMIT_COLUMNS, rows), ends, fillvalue="")]


def _cases(summary: Summary) -> list[str]:
    rows = {}
    for name, case in summary["cases"].items():
        costs = {cost: case[cost] for cost in EXTREME_COSTS if case[cost]}
        binds = [limit for limit, own in case["limits"].items() if own["price"]]
        rows[name] = case | {cost: own["value"] for cost, own in costs.items()}
        rows[name] |= {"miss": (case["target_miss"] or {}).get("rms"), "inflow": case["flows"]["control"]}
        rows[name]["binds"] = ", ".join([*binds, *(cost for cost, own in costs.items() if own.get("share"))])
    rows = _first(rows, lambda row: bool(row["binds"]))
    binding = [f"  {row['binds']}".rstrip() for row in rows.values()][:_MOST_PLACES]
    ends = ["", "  what binds", *binding] if any(binding) else []
    return [line + end for line, end in zip_longest(_table("load case", _CASE_COLUMNS, rows), ends, fillvalue="")]


def _first(rows: dict[str, Any], matters: Callable[[Any], bool]) -> dict[str, Any]:
    """If a table cannot hold them all, those that matter come first."""
    return rows if len(rows) <= _MOST_PLACES else dict(sorted(rows.items(), key=lambda item: not matters(item[1])))


def _binding(summary: Summary) -> Iterator[str]:
    for key, text in _LIMITS.items():
        if count := summary["optimality"]["active_nodes"][key]:
            unit = "setting" if summary["actuators"] and key.startswith("control") else "node"
            yield f"{text} ({count:,} {unit}{'s' * (count > 1)})"
    if summary["budget_multiplier"]:
        yield "the budget"


def _flows(flows: dict[str, float]) -> str:
    terms = [f"{name} {value:+.6g}" for name, value in flows.items() if value and name != "imbalance"]
    return f"{', '.join(terms)}; their sum is {flows['imbalance']:.1e}" if terms else ""


def _with_inflow(place: dict[str, Any]) -> dict[str, Any]:
    return place | {"inflow": place["flux" if place["kind"] == "boundary" else "net_source"]}


def _table(kind: str, columns: dict[str, str], places: dict[str, dict[str, Any]]) -> list[str]:
    if not places:
        return []
    shown = list(places.items())[:_MOST_PLACES]
    columns = {key: title for key, title in columns.items() if any(place.get(key) is not None for _, place in shown)}
    width = max(_NAME_WIDTH - 2, len(kind), *(len(name) for name, _ in shown))
    lines = ["", f"  {kind:{width}}" + "".join(f"{title:>13}" for title in columns.values())]
    for name, place in shown:
        figures = (" " * 13 if place.get(key) is None else f"{place[key] + 0:13.6g}" for key in columns)
        lines.append(f"  {name:{width}}" + "".join(figures))
    return lines + [f"  and {len(places) - len(shown)} more in summary.json"] * (len(places) > len(shown))


def _trust(summary: Summary) -> Rows:
    seconds, optimality = summary["seconds"], summary["optimality"]
    yield "objective", f"{summary['objective']:.9g}"
    yield "violation", f"{summary['max_violation']:.2e}"
    yield "multiplier mass", f"{summary['multiplier_mass']:.7g}"
    steps = f"{summary['outer_iterations']} outer, {summary['newton_iterations']} Newton"
    solver = "{newton}, {linear_solver}".format(**summary["settings"])
    yield "on this mesh", f"{steps} and {summary['linear_iterations']} linear steps ({solver})"
    yield "optimality check", "passed" if optimality["passed"] else "failed: " + ", ".join(optimality["failures"])
    yield "optimality gap", _gap(summary)
    yield from _minimum(summary["second_order"], summary["global_minimum"])
    if (stability := summary["stability"]) and stability["feedback"] != 0:
        yield "stability", f"{stability['verdict']} ({stability['reason']})"
    yield "mesh", _adapted(summary) if summary["error_estimate"] is not None else _mesh(summary["mesh_convergence"])
    yield "  facets", _facets(summary["mesh_convergence"])
    yield "  uncertain", summary["mesh_convergence"].get("doubt") or ""
    yield "L2 errors", _by_field(summary["errors"])
    yield "nodal errors", _by_field(summary["nodal_errors"])
    phases = ", ".join(f"{name} {value:.1f}" for name, value in seconds.items() if name != "total")
    yield "time", f"{seconds['total']:.1f} s ({phases})"
    yield "peak memory", f"{summary['peak_memory_mb']:.0f} MB"


def _gap(summary: Summary) -> str:
    if (gap := summary["optimality_gap"]) is None:
        return ""
    return f"J is within {gap:.1e} of the least on this mesh ({summary['optimality']['gap_method']})"


def _minimum(local: dict[str, Any] | None, overall: dict[str, Any] | None) -> Rows:
    """The strongest verdict, and the local one unless that says no more."""
    if not local or not overall:
        return
    if overall["range"] != [None, None]:
        yield "second order", f"{local['verdict']} ({local['reason']})"
    if overall["range"]:
        low, high = overall["range"]
        ends = [f"{relation} {end:.6g}" for relation, end in [("y >=", low), ("y <=", high)] if end is not None]
        yield "minimum", f"{overall['verdict']} {' and '.join(ends)}".strip() + f" ({overall['reason']})"
    if slater := local["slater"]:
        margin = f" with a margin of {slater['margin']:.3g}" if slater["margin"] else ""
        yield "Slater condition", f"holds{margin}" if slater["holds"] else "no strictly feasible direction was found"


def _adapted(summary: Summary) -> str:
    if "reference_cost" in (last := summary["levels"][-1]):
        return f"adapted: {near_zero(last)}"
    accuracy, reached = summary["adaptation"]["accuracy"], summary["adaptation"]["reached"]
    verdict = f"; the accuracy {accuracy:g} was {'reached' if reached else 'NOT reached'}" if accuracy else ""
    share = f" ({relative_error(summary):.1e} of J)" if summary["objective"] else ""
    if not math.isfinite(summary["error_estimate"]):
        return f"adapted, but the error of J could not be estimated{verdict}"
    return f"adapted: J is off by up to about {summary['error_estimate']:.1e}{share}{verdict}"


def _mesh(report: dict[str, Any]) -> str:
    if report["verdict"] == "asymptotic":
        return (
            f"order {report['observed_order']:.2f}: J is off by up to about {report['error_estimate']:.1e}, "
            f"and extrapolates to {report['extrapolated_objective']:.8g}"
        )
    change = report["last_change"]
    changed = "" if change is None else f" (the last refinement changed J by {change:.1e})"
    if report["error_estimate"] is not None:
        return report["verdict"] + changed
    return f"its error is unchecked{changed}; --adapt --accuracy 0.01 checks it"


def _facets(report: dict[str, Any]) -> str:
    lasting = report["geometry_error"]
    if not lasting or geometry_margin(lasting) < _NOTABLE * report["error_estimate"]:
        return ""
    return f"they stand for curves, on which J would differ by about {lasting:+.1e}; {FOLLOW_CURVES}"


def _by_field(errors: dict[str, float]) -> str:
    return ", ".join(f"{name} {error:.4e}" for name, error in errors.items())
