"""The constant states that a problem's equation has by itself, wherever y has its zero.

They take the place of y = 0 as the state of last resort. That is far off in kelvin, and a problem with a peak or a
spread may name no other.
"""

from __future__ import annotations

from collections.abc import Callable, Sequence
from typing import TYPE_CHECKING, Any

import numpy as np
import ufl

from fdal.data.parts import Part
from fdal.data.pointwise import NotPointwise, Pointwise, lowered
from fdal.runtime.parallel import totals

if TYPE_CHECKING:
    from fdal.data.coefficients import Data

_SIZES = np.logspace(-12, 12, 49)
_STATES = np.r_[-_SIZES[::-1], 0, _SIZES]  # Between which a root is looked for, in order.
_BISECTIONS = 54  # They take it to round-off.


def natural_states(data: Data) -> list[float]:
    """The mean Dirichlet value. Or else those of these that exist: where sources and sinks balance without control,
    what the Dirichlet actuators set at their targets, and where a gain turns from heating to cooling.

    There are none for a problem whose path has always started from 0.
    """
    stated, comm, y = data.stated, data.level.comm, data.validation.state
    if not (stated.has_extremes or stated.gain_uses_state or len(stated.cases) > 1 or data.walls.parts):
        return []
    given, count = totals(comm, data.fixed_values * data.fixed, data.fixed)
    if count:
        return [given / count]
    sinks = [(data.nonlinearity(y) - data.source, data.domain)]
    sinks += [(flux.coefficient * y + flux.nonlinearity(y) - flux.value, flux.part) for flux in data.fluxes]
    cooling = [(-own.gain(y), own.controlled) for own in data.controls if own.gain.uses_state]
    found = [_balance(sinks, data), _on_walls(data), _balance(cooling, data)]
    return [state for state in found if state is not None]


def _on_walls(data: Data) -> float | None:
    walls = [own for own in data.controls if own.sets_state]
    values = []
    for own in walls:
        lower, upper = map(float, own.control_bounds)
        values.append(min(max(float(own.control_target), lower), upper) * own.wall_shape())
    total, count = totals(data.level.comm, sum(values), data.walls.mask)
    return total / count if walls and count else None


@np.errstate(all="ignore")
def _balance(sinks: Sequence[tuple[Any, Part]], data: Data) -> float | None:
    """The least constant y at which the total of these sinks rises through 0."""
    try:
        terms = [_total(*sink, data) for sink in sinks]
    except NotPointwise:
        return None

    def net(state: float) -> float:
        return totals(data.level.comm, [term(state) for term in terms])[0]

    values = np.array([*map(net, _STATES)])
    if not len(rises := np.flatnonzero((values[:-1] <= 0) & (values[1:] > 0))):
        return None
    low, high = _STATES[rises[0] : rises[0] + 2]
    for _ in range(_BISECTIONS if values[rises[0]] else 0):
        middle = (low + high) / 2
        low, high = (middle, high) if net(middle) <= 0 else (low, middle)
    return float(low)


def _total(integrand: Any, part: Part, data: Data) -> Callable[[float], float]:
    """This rank's share of the integral, as a function of a constant y."""
    nodes = np.flatnonzero(part.mass)
    mass = part.mass[nodes]
    pointwise = Pointwise([lowered(ufl.as_ufl(integrand))], data.level.points, data.validation.state, nodes)
    return lambda state: float(mass @ pointwise(np.full(len(nodes), state))[0])
