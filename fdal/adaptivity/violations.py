"""What keeping the bounds between the nodes too would cost: each multiplier times the most they are broken by."""

from collections.abc import Iterator
from functools import cache
from itertools import product
from typing import Any

import numpy as np
import ufl

from fdal.adaptivity.bubbles import Bubbles
from fdal.data.coefficients import Data
from fdal.data.parts import Part, Probe
from fdal.data.pointwise import NotPointwise
from fdal.discretisation.system import System
from fdal.model.problem import INFINITE
from fdal.results.answer import Answer
from fdal.runtime.parallel import Array, anywhere, chunks

_STEPS = {2: 12, 3: 8, 4: 4}  # Along an edge of a simplex with so many corners, between the points that are tried.
_INSET = 1e-5  # So that a bound which jumps on a mesh line is taken from the simplex's own side.


def violation_errors(data: Data, system: System, answer: Answer, bubbles: Bubbles) -> Array:
    """It is negative where a node is held to a tighter bound than the problem has there."""
    level, weights = data.level, system.constrained * answer.multiplier.dat.data_ro
    errors, cells = np.zeros(len(weights)), data.domain.own_simplices.nodes
    spreads = np.ptp(answer.state.dat.data_ro_with_halos[cells], axis=1)[:, None]
    most_slack = level.collect(cells, -spreads, least=True)  # Stands in where the points miss a small place.
    for side, sign in enumerate((-1, 1)):
        if not anywhere(level.comm, active := sign * weights > 0):
            continue
        worst, nearby = most_slack, level.with_halos(active) > 0
        for part, excess in _excesses(data, answer, side, sign):
            simplices = part.own_simplices[nearby[part.own_simplices.nodes].any(axis=1)]
            places, most = _lattice(simplices.nodes.shape[1]), np.empty(len(simplices))
            for chunk in chunks(len(simplices)):
                between = bubbles.in_cells(simplices.cells[chunk], places) if part.kind == "region" else 0
                most[chunk] = np.fmax.reduce(excess(simplices[chunk], places) + sign * between, axis=1)
            worst = np.fmax(worst, -level.collect(simplices.nodes, -most[:, None], least=True))
        errors[active] = np.abs(weights[active]) * worst[active]
    return errors


def _excesses(data: Data, answer: Answer, side: int, sign: int) -> Iterator[tuple[Part, Probe]]:
    """By how much y passes each bound on this side, and where that may hold."""
    bounds: list[tuple[Part, Any]] = [(data.constrained, data.state_bounds[side])]
    if data.problem.has_dirichlet_control:
        bounds.append((data.controlled, data.gain * data.control_bounds[side]))
    for part, bound in bounds:
        for whole, indicator in data.places.as_given(part):
            try:
                excess = ufl.conditional(indicator, sign * (answer.state - data.unsampled(bound)), -INFINITE)
                yield whole, Probe(excess, data.level)
            except NotPointwise:
                yield part, Probe(sign * (answer.state - bound), data.level)


@cache
def _lattice(corners: int) -> Array:
    steps = _STEPS[corners]
    places = np.array([point for point in product(range(steps + 1), repeat=corners) if sum(point) == steps]) / steps
    return (1 - _INSET) * places + _INSET / corners
