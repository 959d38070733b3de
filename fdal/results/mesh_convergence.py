"""Whether the mesh is fine enough, from J on the levels that grid sequencing has solved anyway."""

import math
from collections.abc import Callable, Mapping, Sequence
from itertools import pairwise
from typing import Any

_SAFETY = 1.5
_STEADY = 0.4  # The most by which two successive observed orders may differ.
_ORDERS = (0.5, 4.5)
_NOISE = 0.1  # Of `tol`: a relative change in J that the solver alone could cause.
FOLLOW_CURVES = "use a CAD file or a mesh of order 2, or if this is one, a finer base mesh"
_LIMITS = {
    "max_nodes": "max_nodes is {max_nodes:,}; raise it",
    "memory": "a larger mesh would not fit in memory; use more machines",
    "geometry": "most of that is the mesh's facets in place of curves, which no refinement removes; " + FOLLOW_CURVES,
    "cell size": "the cells at the singularity are as small as fdal makes them; round that corner off, or ask for less",
}


def geometry_margin(geometry_error: float | None) -> float:
    """What an error estimate allows for the surfaces that refinement does not reach."""
    return _SAFETY * abs(geometry_error or 0)


def mesh_convergence(
    levels: Sequence[dict[str, Any]], tol: float, geometry_error: Callable[[], float | None] = lambda: None
) -> dict[str, Any]:
    """For uniform meshes. The `geometry_error` is worked out only for an estimate."""
    report = _extrapolation(levels, tol)
    if report["error_estimate"] is None:
        return report | {"geometry_error": None}
    lasting = geometry_error()
    return report | {"error_estimate": report["error_estimate"] + geometry_margin(lasting), "geometry_error": lasting}


def _extrapolation(levels: Sequence[dict[str, Any]], tol: float) -> dict[str, Any]:
    """Richardson extrapolation of J, if the last four levels show one steady order of convergence."""
    objectives = []
    for back, level in enumerate(levels[::-1]):
        if level["status"] != "converged" or level["level"] != levels[-1]["level"] - back:
            break
        objectives.append(level["objective"])
    changes = [fine - coarse for fine, coarse in pairwise(objectives[:4])]  # The latest first.
    orders = [math.log2(old / new) if old * new > 0 else None for new, old in pairwise(changes)]
    report: dict[str, Any] = {
        "verdict": "too few levels" if len(changes) < 3 else "not yet asymptotic",
        "last_change": changes[0] if changes else None,
        "observed_order": orders[0] if orders else None,
        "extrapolated_objective": None,
        "error_estimate": None,
        "doubt": None,
    }
    noise = _NOISE * tol * abs(objectives[0]) if objectives else 0
    if len(changes) >= 2 and max(map(abs, changes[:2])) <= noise:
        settled = {"observed_order": None, "extrapolated_objective": objectives[0], "error_estimate": noise}
        return report | {"verdict": "within the solver's tolerance", **settled}
    steady = [order for order in orders if order is not None and _ORDERS[0] < order < _ORDERS[1]]
    if len(steady) == 2 and abs(steady[0] - steady[1]) <= _STEADY:
        # P1 promises no more than second order, so the estimate does not count on more.
        estimate = _SAFETY * abs(changes[0]) / (2 ** min(*steady, 2) - 1)
        extrapolated = objectives[0] + changes[0] / (2 ** steady[0] - 1)
        return report | {"verdict": "asymptotic", "extrapolated_objective": extrapolated, "error_estimate": estimate}
    return report


def adaptive_convergence(levels: Sequence[dict[str, Any]]) -> dict[str, Any]:
    """The same keys for adaptive meshes, whose estimate needs no steady order."""
    last, solved = levels[-1], [level["objective"] for level in levels[-2:] if level["status"] == "converged"]
    is_estimated = "error_estimate" in last
    return {
        "verdict": "estimated" if last.get("confirmed") else "too few levels",
        "last_change": solved[1] - solved[0] if len(solved) == 2 else None,
        "observed_order": None,
        "extrapolated_objective": last["objective"] + last["signed_error"] if is_estimated else None,
        "error_estimate": last.get("error_estimate"),
        "doubt": last.get("doubt"),
        "geometry_error": last.get("geometry_error"),
    }


def relative_error(level: Mapping[str, Any]) -> float:
    error, objective = level["error_estimate"], abs(level["objective"])
    return error / objective if objective else math.inf if error else 0.0


def near_zero(last: Mapping[str, Any]) -> str:
    """What can be said of a J that has no relative error."""
    error, reference = last["error_estimate"], last["reference_cost"]
    return (
        f"J is too near 0 to have a relative error. It is off by up to about {error:.1e}, which is "
        f"{error / reference:.1e} of a typical cost of this problem, {reference:.3g}"
    )


def adaptive_warnings(adaptation: dict[str, Any], last: dict[str, Any]) -> list[str]:
    """If the accuracy that was asked for was not reached, and if the estimate is in doubt."""
    doubts = [f"J's error estimate is uncertain: {last['doubt']}"] if last.get("doubt") else []
    if adaptation["accuracy"] is None or adaptation["reached"]:
        return doubts
    if "reference_cost" in last:
        measured = f"The accuracy {adaptation['accuracy']:g} holds only against that cost"
        advice = "if J is merely small and its digits matter, give max_nodes and no accuracy"
        return [f"{near_zero(last)}. {measured}; {advice}", *doubts]
    error, limit = relative_error(last), _LIMITS[adaptation["stopped_by"]].format(**adaptation)
    doubt = ", which too few meshes have confirmed" * (error <= adaptation["accuracy"])
    known = f"about {error:.1e}{doubt}" if math.isfinite(error) else "unknown"
    return [
        f"the accuracy {adaptation['accuracy']:g} was NOT reached: on {last['nodes']:,} nodes J's relative error is "
        f"{known}, and {limit}",
        *doubts,
    ]
