"""What keeping the bounds between the nodes too would cost: each multiplier times the most they are broken by."""

from collections.abc import Iterator
from functools import cache
from itertools import product
from typing import Any, NamedTuple

import numpy as np
import ufl
from firedrake import Constant

from fdal.adaptivity.bubbles import Bubbles
from fdal.data.coefficients import Data
from fdal.data.limits import SIDES
from fdal.data.parts import Part
from fdal.data.pointwise import NotPointwise
from fdal.data.probe import Probe
from fdal.discretisation.system import System
from fdal.model.problem import INFINITE
from fdal.results.answer import Answer
from fdal.runtime.parallel import Array, anywhere, chunks

_STEPS = {2: 12, 3: 8, 4: 4}  # Along an edge of a simplex with so many corners, between the points that are tried.
_INSET = 1e-5  # So that a bound which jumps on a mesh line is taken from the simplex's own side.


class Held(NamedTuple):
    """The loads of some multipliers, of one sign, and the bounds that they belong to, each with its place."""

    sign: int
    loads: Array
    bounds: list[tuple[Part, Any]]


def held_bounds(data: Data, system: System, answer: Answer) -> Iterator[list[Held]]:
    """For each load case: the limits, and the unknown bounds of peak and spread at their present values."""
    y, _, mu = answer.arrays(system)
    extremes, loads = system.extremes, system.by_case(system.constrained * mu)
    values = np.array([side.rows for side in extremes.sides]) @ extremes.scalars(y) if extremes else []
    for number, case in enumerate(data.cases):
        held = []
        for side, (sign, _) in enumerate(SIDES):
            bounds: list[tuple[Part, Any]] = [(limit.part, limit.bounds[side]) for limit in case.limits]
            if data.problem.has_dirichlet_control:
                bounds.append((data.controlled, data.gain.nodal * data.control_bounds[side]))
            held.append(Held(sign, np.maximum(sign * loads[number], 0), bounds))
        for (sign, _), nu, value in zip(extremes.sides, answer.nu, values, strict=True) if extremes else ():
            own = data.observed.mass * system.by_case(nu)[number]
            held.append(Held(sign, own, [(data.observed, Constant(sign * value[number]))]))
        yield held


def violation_errors(data: Data, answer: Answer, held: list[Held], bubbles: Bubbles) -> Array:
    """It is negative where a node is held to a tighter bound than the problem has there."""
    level, cells = data.level, data.domain.own_simplices.nodes
    errors, spreads = np.zeros(len(level.points)), np.ptp(answer.state.dat.data_ro_with_halos[cells], axis=1)[:, None]
    most_slack = level.collect(cells, -spreads, least=True)  # Stands in where the points miss a small place.
    for sign, loads, bounds in held:
        if not anywhere(level.comm, active := loads > 0):
            continue
        worst, nearby = most_slack, level.with_halos(active) > 0
        for part, excess in _excesses(data, answer, sign, bounds):
            simplices = part.own_simplices[nearby[part.own_simplices.nodes].any(axis=1)]
            places, most = _lattice(simplices.nodes.shape[1]), np.empty(len(simplices))
            for chunk in chunks(len(simplices)):
                own = simplices[chunk]
                in_cells = (
                    places if part.kind == "region" else places @ (own.nodes[:, :, None] == cells[own.cells, None])
                )
                most[chunk] = np.fmax.reduce(excess(own, places) + sign * bubbles.in_cells(own.cells, in_cells), axis=1)
            worst = np.fmax(worst, -level.collect(simplices.nodes, -most[:, None], least=True))
        errors[active] += loads[active] * worst[active]
    return errors


def _excesses(data: Data, answer: Answer, sign: int, bounds: list[tuple[Part, Any]]) -> Iterator[tuple[Part, Probe]]:
    """By how much y passes each bound, and where that may hold."""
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
