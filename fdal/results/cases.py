"""What the summary says of the state: for each load case, and for all together."""

from typing import Any

import numpy as np

from fdal.data.coefficients import Data
from fdal.discretisation.system import System
from fdal.results.answer import Answer, Residuals
from fdal.results.contacts import contact_flows
from fdal.results.margins import limits_of_all, limits_of_case
from fdal.results.presentation import Presentation
from fdal.results.sensors import miss_at_sensors, sensor_misses
from fdal.results.statistics import PlaceStatistics, extremes, observed_extremes, target_miss
from fdal.runtime.parallel import anywhere, totals

Entries = dict[str, Any]


def state_entries(
    data: Data, system: System, answer: Answer, residuals: Residuals, shown: Presentation, converged: bool
) -> tuple[Entries, int]:
    """With the number of the case that the result shows: the one whose multipliers are largest."""
    each = zip(data.cases, answer.cases, shown.cases, system.by_case(residuals.state), strict=True)
    cases = [_of_case(*own, converged) for own in each]
    if system.extremes and converged:
        for case, *masses in zip(cases, *system.extremes.masses(answer.nu), strict=True):
            for cost, mass in zip([cost for cost in ("peak", "spread") if case[cost]], masses, strict=False):
                case[cost]["share"] = float(mass / getattr(system.extremes, cost))
    if not data.stated.cases:
        return cases[0] | {"cases": {}, "shown_case": None}, 0

    named = {case.name: entries for case, entries in zip(data.stated.cases, cases, strict=True)}
    loads = np.abs(system.constrained * answer.arrays(system)[2])
    loads += system.extremes.mass * answer.nu.sum(axis=0) if system.extremes else 0
    masses = totals(system.comm, *system.by_case(loads))
    number = max(range(len(cases)), key=lambda index: (masses[index], cases[index]["state_max"]))
    coldest, hottest = min(cases, key=lambda case: case["state_min"]), max(cases, key=lambda case: case["state_max"])
    whole = {
        key: case[key]
        for case, end in [(coldest, "min"), (hottest, "max")]
        for key in (f"state_{end}", f"state_{end}_at")
    }
    for cost in ("peak", "spread"):
        if cases[0][cost]:
            worst = max(named, key=lambda name: named[name][cost]["value"])
            binding = [name for name, case in named.items() if case[cost].get("share")]
            whole[cost] = named[worst][cost] | {"share": 1.0, "case": worst, "binds_in": binding}
    whole["limits"] = limits_of_all({name: case["limits"] for name, case in named.items()})
    return cases[number] | whole | {"cases": named, "shown_case": list(named)[number]}, number


def is_idle(case: Data, system: System, answer: Answer) -> bool:
    """Whether this is one of several load cases, and its state neither costs nor binds.

    Its adjoint is then 0, but for what the barrier has left.
    """
    number, weights = case.case.number, case.sensors.weights if case.sensors else case.tracking_weights
    loads = [answer.cases[number].multiplier.dat.data_ro, weights]
    if system.extremes:
        loads.append(system.by_case(answer.nu.sum(axis=0))[number])
    return len(answer.cases) > 1 and not anywhere(system.comm, np.concatenate(loads) != 0)


def _of_case(data: Data, answer: Answer, shown: Presentation, state_residual: Any, converged: bool) -> Entries:
    y, statistics = answer.state.dat.data_ro, PlaceStatistics(data, answer, shown, state_residual)
    return {
        **extremes(data, y),
        **observed_extremes(data, y),
        "target_miss": miss_at_sensors(data, y) if data.sensors else target_miss(data, y),
        "sensors": sensor_misses(data, y) if data.sensors else {},
        "limits": limits_of_case(data, answer.state, shown.multiplier, converged),
        "delivered_per_unit": shown.delivered_per_unit(),
        "delivered": statistics.delivered(),
        "flows": statistics.flows(),
        "places": statistics.places(),
        "contacts": contact_flows(data, y),
    }
