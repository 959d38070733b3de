"""A second try for a state that has strayed to where its sinks fall as it rises.

Radiation, y⁴, also has solutions below 0 K, and the steps from a cold start can reach them. Bounds at the turning
points of the sinks keep the state on the side that the data name. An answer that does not touch them needs no bounds.
"""

from dataclasses import replace

import numpy as np

from fdal.discretisation.system import System
from fdal.meshes.hierarchy import Level
from fdal.runtime.parallel import Array, anywhere, maxima
from fdal.solvers.events import Iterate, Listener
from fdal.solvers.newton.interior import COLD_GAP
from fdal.solvers.newton.semismooth import Newton
from fdal.solvers.newton.subproblem import Point
from fdal.solvers.outer.algorithm import Outcome, augmented_lagrangian
from fdal.solvers.outer.starts import first_rho, named_states

_BISECTIONS = 30
_NARROW_GAP = 1e-6  # Over J: with no more than this, the steps stay by the fenced answer.
_BETTER = 1e-4  # The share of J by which that answer must be lower, to be worth going back for.


def better_start(level: Level, newton: Newton, first: Outcome, listener: Listener) -> Iterate | None:
    """The answer between the fences, if `first` has strayed and that one is better."""
    system, (home, *_) = newton.system, named_states(newton.system)
    if (fenced := _fenced(system, home, first.point)) is None:
        return None
    zero = np.zeros(len(system.mass))
    quiet = Listener(interrupted=listener.interrupted)
    start = Iterate(system.constant_state(home), zero, zero, first_rho(system, newton.options), gap=COLD_GAP)
    second = augmented_lagrangian(level, Newton(fenced, newton.linear, newton.options, quiet), start, quiet)
    if second.status != "converged":
        return None
    gain = first.point.objective() - second.point.objective()
    if first.status == "converged" and gain < _BETTER * first.point.measures.cost:
        return None
    mu = second.iterate.mu * (system.constrained > 0)
    return replace(second.iterate, mu=mu, best=np.inf, steps=0, gap=_NARROW_GAP)


@np.errstate(all="ignore")
def _fenced(system: System, home: float, point: Point) -> System | None:
    """With bounds at the nearest turning points between `home` and the state, if there are any."""
    rising, falling = np.full(len(point.y), home), point.y
    strayed = (point.slopes() < 0) & (system.reaction(rising)[1] > 0)
    if not anywhere(system.comm, strayed):
        return None
    for _ in range(_BISECTIONS):
        middle = (rising + falling) / 2
        rises = system.reaction(middle)[1] >= 0
        rising, falling = np.where(rises, middle, rising), np.where(rises, falling, middle)
    turns: Array = rising[strayed]
    floor, ceiling = maxima(system.comm, turns[turns < home], -turns[turns > home])
    lower, upper = np.maximum(system.state_bounds[0], floor), np.minimum(system.state_bounds[1], -ceiling)
    bounded = replace(system, state_bounds=(lower, upper))
    if anywhere(system.comm, (lower >= upper) | (~system.free & (bounded.overshoot(system.constant_state(home)) != 0))):
        return None
    return replace(bounded, constrained=np.where(system.constrained > 0, system.constrained, system.mass * system.free))
