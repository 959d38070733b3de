"""The linearised Slater condition, under which the multiplier exists and its mass stays bounded."""

from dataclasses import replace
from typing import Any

import numpy as np

from fdal.model.options import Options
from fdal.runtime.parallel import maxima
from fdal.solvers.events import Listener
from fdal.solvers.newton.interior import WARM_BARRIER
from fdal.solvers.outer.attempts import Attempts
from fdal.solvers.sequencing import Stage
from fdal.solvers.strategy import Coarser, solve_from

_MARGINS = (1e-2, 1e-4)  # By which the bounds are moved in, as shares of the state's range.
_ACCURACY = 0.01  # Of the solve, as a share of the margin.
_KEPT = 0.1  # The share of the margin that its answer must keep.


def slater(stage: Stage, options: Options) -> dict[str, Any]:
    """Look for an admissible control whose linearised state keeps a margin from its bounds, by solving for one.

    `holds` is False when none was found at a margin of 1e-4 of the state's range.
    """
    point = stage.outcome.point
    system, (d, d_y, _) = point.tangent, point.reaction
    lower, upper = system.state_bounds
    if maxima(system.comm, -upper, lower) == [-np.inf, -np.inf]:
        return {"holds": True, "margin": None}
    linearised = replace(
        system,
        reaction=lambda y: [d + d_y * (y - point.y), d_y, np.zeros(len(y))],
        is_linear=True,
        gain=None,
        gain_slope=None,
    )
    for share in _MARGINS:
        inset = np.minimum(share * point.measures.spread, (upper - lower) / 2)
        tightened = replace(linearised, state_bounds=(lower + inset, upper - inset))
        looser = replace(options, tol=share * _ACCURACY, paper=False, newton=None, max_outer=Options.max_outer)
        looser = replace(looser, linear_solver=options.chosen_linear_solver)
        mesh, answer = Attempts(stage.data.level, tightened, looser, stage.linear, Listener()), stage.outcome.iterate
        start = replace(answer, best=np.inf, steps=0, barrier=answer.barrier and WARM_BARRIER)
        outcome = solve_from(mesh, Coarser(), start)
        (overlap,) = maxima(system.comm, np.maximum(outcome.point.y - upper, lower - outcome.point.y))
        if outcome.status == "converged" and overlap < -share * _KEPT * point.measures.spread:
            return {"holds": True, "margin": -overlap}
    return {"holds": False, "margin": None}
