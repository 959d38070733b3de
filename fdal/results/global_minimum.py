"""Whether no other admissible control does better.

By weak duality none does if the Lagrangian is least at ȳ. Beyond its tangent there, each node adds to it

    cost(y) − p sinks(y)  less their own tangents at ȳ.

A conductivity adds −K_mᵀp ψ_m(y) in the same way. That is never negative for a linear PDE. Otherwise it is tried at
many values of y, as far as the state's bounds.
"""

from typing import Any

import numpy as np

from fdal.model.options import Options
from fdal.runtime.parallel import Array, anywhere, maxima
from fdal.solvers.newton.subproblem import NODAL_ROUND_OFF, Point

GLOBAL = "global minimum of the discrete problem"
IN_RANGE = "least J of all states within the range"
NOT_SHOWN = "not shown"

# Distances from ȳ, in units of its spread: close together near 1, and then far enough for any polynomial to show.
_DISTANCES = np.r_[np.logspace(-4, -2, 8, False), np.logspace(-2, 2, 160, False), np.logspace(2, 12, 21)]


def global_minimum(point: Point, options: Options) -> dict[str, Any]:
    """`range` holds the least and the greatest y for which the verdict holds, with None for no end."""
    system = point.system
    if system.is_linear and not anywhere(system.comm, point.hessian() < 0):
        return {"verdict": GLOBAL, "reason": "the PDE is linear, so the problem is convex", "range": [None, None]}
    if system.gain:  # The Lagrangian is then no sum of a function of y and one of u.
        return {
            "verdict": NOT_SHOWN,
            "reason": "the control multiplies the state, so the problem may not be convex",
            "range": None,
        }
    if not options.certify:
        return {"verdict": NOT_SHOWN, "reason": "the PDE is not linear; --certify tries a certificate", "range": None}
    low, high = (sign * _end_of_range(point, sign) for sign in (-1, 1))
    top, bottom = maxima(system.comm, point.y[system.free], -point.y[system.free])
    if not (low <= -bottom and top <= high and low < high):
        return {"verdict": NOT_SHOWN, "reason": "the Lagrangian falls within the state's own range", "range": None}
    reason = f"by weak duality, tried at {len(_DISTANCES)} values of y on each side at every node"
    ends = [end if np.isfinite(end) else None for end in (low, high)]
    return {"verdict": GLOBAL if ends == [None, None] else IN_RANGE, "reason": reason, "range": ends}


@np.errstate(all="ignore")
def _end_of_range(point: Point, sign: int) -> float:
    """The greatest sign · y up to which the certificate holds at all nodes."""
    system, y = point.system, point.y
    (cost,), (slope,) = system.state_cost.value(y), system.state_cost.slope(y)
    (d, d_y, _), end, passed = point.reaction, np.inf, y
    weighted = system.conduction.weighted(point.p) if system.conduction else []

    def fails(trial: Array) -> Array:
        (new_cost,), new_d, change = system.state_cost.value(trial), system.reaction(trial)[0], trial - y
        terms = np.array([new_cost, -cost, -slope * change, *(-point.p * [new_d, -d, -d_y * change])])
        terms[3:, point.p == 0] = 0
        for material, weights in weighted:
            terms = np.vstack([terms, -weights * material.taylor_remainder(y, trial)])
        rise = terms.sum(axis=0)
        return system.free & (
            np.isnan(rise) | (rise == -np.inf) | (rise < -NODAL_ROUND_OFF * np.abs(terms).sum(axis=0))
        )

    for distance in _DISTANCES * (point.measures.spread or 1):
        trial = np.clip(y + sign * distance, *system.state_bounds)
        nearest, behind = maxima(system.comm, -sign * passed[fails(trial)], -sign * trial[trial != passed])
        end, passed = min(end, -nearest), trial
        if -behind >= end:
            break
    return end
