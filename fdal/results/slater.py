"""The linearised Slater condition, under which the multiplier exists and its mass stays bounded."""

from dataclasses import replace
from typing import Any

import numpy as np

from fdal.data.sampling import HUGE
from fdal.model.options import Options
from fdal.runtime.parallel import maxima
from fdal.solvers.events import Listener
from fdal.solvers.newton.interior import WARM_GAP
from fdal.solvers.newton.semismooth import Newton
from fdal.solvers.outer.algorithm import augmented_lagrangian
from fdal.solvers.sequencing import Stage

_MARGINS = (1e-2, 1e-4)  # By which the bounds are moved in, as shares of the state's range.
_ACCURACY = 0.01  # Of the solve, as a share of the margin.
_KEPT = 0.1  # The share of the margin that its answer must keep.


def slater(stage: Stage) -> dict[str, Any]:
    """Look for an admissible control whose linearised state keeps a margin from its bounds, by solving for one.

    `holds` is False when none was found at a margin of 1e-4 of the state's range.
    """
    point = stage.outcome.point
    system, (d, d_y, _) = point.system, point.reaction
    lower, upper = system.state_bounds
    if maxima(system.comm, -upper, lower) == [-HUGE, -HUGE]:
        return {"holds": True, "margin": None}
    linearised = replace(system, reaction=lambda y: [d + d_y * (y - point.y), d_y, np.zeros(len(y))], linear=True)
    for share in _MARGINS:
        inset = np.minimum(share * point.measures.spread, (upper - lower) / 2)
        tightened = replace(linearised, state_bounds=(lower + inset, upper - inset))
        newton = Newton(tightened, stage.linear, Options(tol=share * _ACCURACY), Listener())
        start = replace(stage.outcome.iterate, best=np.inf, steps=0, gap=stage.outcome.iterate.gap and WARM_GAP)
        outcome = augmented_lagrangian(stage.data.level, newton, start, Listener())
        (overlap,) = maxima(system.comm, np.maximum(outcome.point.y - upper, lower - outcome.point.y))
        if outcome.status == "converged" and overlap < -share * _KEPT * point.measures.spread:
            return {"holds": True, "margin": -overlap}
    return {"holds": False, "margin": None}
