"""Each limit's margin, and its price: the derivative of J as its bound rises everywhere alike."""

from collections.abc import Mapping
from typing import Any

import numpy as np
from firedrake import Function

from fdal.data.coefficients import Data
from fdal.data.limits import SIDES
from fdal.runtime.parallel import locate_maximum, totals

Limits = dict[str, dict[str, Any]]


def limits_of_case(data: Data, state: Function, multiplier: Function, converged: bool) -> Limits:
    """A node that two limits hold alike counts for the first."""
    level, y, loads = data.level, state.dat.data_ro, data.limits.mass * multiplier.dat.data_ro
    sides: Limits = {limit.name: {} for limit in data.limits}
    for side, (sign, word) in enumerate(SIDES):
        for limit, own in data.limits.with_own_nodes(side):
            excess, where = locate_maximum(level.comm, sign * (y - limit.on_all_nodes(side)), level.points)
            (load,) = totals(level.comm, loads[own & (sign * loads > 0)])
            sides[limit.name][word] = {
                "margin": 0 - excess,
                "margin_at": where,
                "price": 0 - load if converged else None,
            }
    return {name: _with_the_nearer(found) for name, found in sides.items() if found}


def limits_of_all(cases: Mapping[str, Limits]) -> Limits:
    """The margins are the least of the load cases', and the prices their sums."""
    sides: Limits = {}
    for name in dict.fromkeys(name for limits in cases.values() for name in limits):
        for _, word in SIDES:
            if each := {case: own[name][word] for case, own in cases.items() if word in own.get(name, {})}:
                nearest, prices = (
                    min(each, key=lambda case: each[case]["margin"]),
                    [own["price"] for own in each.values()],
                )
                sides.setdefault(name, {})[word] = each[nearest] | {
                    "price": None if None in prices else float(np.sum(prices)),
                    "case": nearest,
                    "binds_in": [case for case, own in each.items() if own["price"]],
                }
    return {name: _with_the_nearer(found) for name, found in sides.items()}


def _with_the_nearer(sides: Limits) -> dict[str, Any]:
    """The entries of the side that costs more, or else has less margin, and then those of each side."""
    word = min(sides, key=lambda word: (-abs(sides[word]["price"] or 0), sides[word]["margin"]))
    return {"side": word, **sides[word], **sides}
