"""The mathematician's rows of the final report, in the method's own terms."""

import math
from collections.abc import Iterator
from typing import Any

from fdal.results.mesh_convergence import FOLLOW_CURVES, geometry_margin, near_zero, relative_error
from fdal.results.plain_words import Rows, in_shown_case
from fdal.results.quantities import Summary
from fdal.results.slopes import parameter_slopes

_NOTABLE = 0.1  # Of the error estimate.
_LIMITS = {
    "state_upper": "y at its upper bound",
    "state_lower": "y at its lower bound",
    "control_upper": "u at its upper bound",
    "control_lower": "u at its lower bound",
}


def numerical_details(summary: Summary) -> Rows:
    seconds, optimality = summary["seconds"], summary["optimality"]
    yield "objective", f"{summary['objective']:.9g}"
    if summary["status"] == "converged":
        yield from _at_the_optimum(summary)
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


def _at_the_optimum(summary: Summary) -> Rows:
    yield "limits that bind", ", ".join(_binding(summary)) or "none"
    if found := summary["identifiability"]:
        yield "control is", f"{found['verdict']} by the sensors ({found['reason']})"
    if summary["budget_multiplier"]:
        yield "budget", f"one more unit would lower J by {summary['budget_multiplier']:.5g}"
    slopes, missing = parameter_slopes(summary, lambda _, slope: f"{slope:.5g}")
    yield from ((f"dJ/d {name}", text) for name, text in slopes.items())
    yield "no dJ/d for", ", ".join(f"{name} ({why})" for name, why in missing.items())
    if flows := _flows(summary["flows"]):
        yield "inflows", f"{in_shown_case(summary)}: ".lstrip() * bool(summary["cases"]) + flows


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
