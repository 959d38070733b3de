"""The values of y that a problem's data name, by which a conductivity k(y) gets its reference state."""

from __future__ import annotations

from collections.abc import Iterator
from typing import TYPE_CHECKING, Any

import numpy as np

from fdal.data.natural_states import natural_states
from fdal.data.sampling import values_of
from fdal.runtime.parallel import Array, maxima, totals

if TYPE_CHECKING:
    from fdal.data.coefficients import Data


def named_states(data: Data) -> Iterator[float]:
    """Of the target within the bounds, the readings, each bound, the Dirichlet values, the surroundings and what
    Dirichlet actuators set at their bounds: the means, and then the extremes. If there are none, the natural states.
    Last comes 0.
    """
    bounds, walls = data.limits.tightest, [own for own in data.controls if own.sets_state]
    films = [flux.part.mass * values_of(flux.coefficient) for flux in data.fluxes]
    with np.errstate(all="ignore"):
        surroundings = [np.divide(values_of(flux.value), values_of(flux.coefficient)) for flux in data.fluxes]
        on_walls = [sum(_set_by(own, side) for own in walls) for side in (0, 1)] if walls else []
    weighted: list[tuple[Any, Any]] = [
        (data.tracking_weights, np.clip(values_of(data.target), *bounds)),
        *([(data.sensors.weights, data.sensors.values)] if data.sensors else []),
        *((data.limits.mass, bound) for bound in bounds),
        (data.domain.mass * data.fixed, data.fixed_values),
        *zip(films, surroundings, strict=True),
        *((data.domain.mass * data.walls.mask, values) for values in on_walls),
    ]
    extremes: list[float] = []
    for weights, values in weighted:
        weights, values = (np.where(np.isfinite(values), each, 0) for each in (weights, values))
        weight, total = totals(data.level.comm, weights, weights * values)
        if weight:
            yield total / weight
            values = np.broadcast_to(values, weights.shape)[weights != 0]
            high, low = maxima(data.level.comm, values, -values)
            extremes += [high, -low]
    yield from (*(extremes or natural_states(data)), 0.0)


def _set_by(wall: Data, side: int) -> Array:
    """The y that a Dirichlet actuator sets at its lower (0) or upper (1) bound."""
    shape = wall.wall_shape()
    return np.where(shape != 0, float(wall.control_bounds[side]) * shape, 0)
