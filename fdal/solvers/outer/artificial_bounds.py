"""A second attempt for a state that has reached values at which the nonlinearity decreases with y.

Radiation, y⁴, also has solutions below 0 K, and the steps from a cold start can reach them. Bounds at the turning
points of d keep the state on the side of the target. An answer that does not touch them needs no bounds.
"""

from dataclasses import replace

import numpy as np

from fdal.discretisation.system import System
from fdal.runtime.parallel import anywhere, maxima
from fdal.solvers.newton.subproblem import Point

_BISECTIONS = 30


@np.errstate(all="ignore")
def with_artificial_bounds(point: Point, expected: float) -> tuple[System, str] | None:
    """The problem with bounds at the turning points of d between the `expected` y and the point's, if there are any.

    The text states those bounds, as in "y >= 0".
    """
    system = point.system
    increasing, decreasing = np.full(len(point.y), expected), point.y
    has_turned = (point.slopes() < 0) & (system.reaction(increasing)[1] > 0)
    if not anywhere(system.comm, has_turned):
        return None
    for _ in range(_BISECTIONS):
        middle = (increasing + decreasing) / 2
        increases = system.reaction(middle)[1] >= 0
        increasing, decreasing = np.where(increases, middle, increasing), np.where(increases, decreasing, middle)
    turns = increasing[has_turned]
    floor, ceiling = maxima(system.comm, turns[turns < expected], -turns[turns > expected])
    lower = np.maximum(system.state_bounds[0], np.where(system.free, floor, -np.inf))
    upper = np.minimum(system.state_bounds[1], np.where(system.free, -ceiling, np.inf))
    breaks_a_dirichlet_value = ((system.fixed_values < floor) | (system.fixed_values > -ceiling)).any()
    if anywhere(system.comm, breaks_a_dirichlet_value or (lower >= upper).any()):
        return None
    constrained = np.where(system.constrained > 0, system.constrained, system.mass * system.free)
    words = [f"y {relation} {end:.3g}" for relation, end in [(">=", floor), ("<=", -ceiling)] if np.isfinite(end)]
    return replace(system, state_bounds=(lower, upper), constrained=constrained), " and ".join(words)
