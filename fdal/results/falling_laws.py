"""Whether the state has left the range in which a law rises with y, as radiation does below 0 K.

Each nonlinearity is looked at by itself, since a Robin term or another law can make the sum rise where one law falls.
A law is meant to rise if it does so throughout the states that the data name. The first of these that tells decides:

1. the target and the Dirichlet values, within the state's bounds;
2. the state's bounds;
3. the states at which the law rises through 0.
"""

from collections.abc import Callable, Iterator
from typing import Any

import numpy as np
import ufl
from firedrake import Function

from fdal.data.coefficients import Data
from fdal.data.conditions import depends_on
from fdal.data.parts import Part
from fdal.discretisation.forms import Term
from fdal.discretisation.nodal import NodalFunction, is_affine
from fdal.model.problem import Dirichlet
from fdal.results.place_names import covering_places
from fdal.runtime.parallel import Array, anywhere, locate_maximum, maxima
from fdal.runtime.text import format_point
from fdal.solvers.newton.subproblem import Point

# Of the state's range. A law must fall this far on both sides of y, or y may just be at a turning point.
_MARGIN = 1e-3
_SAMPLES = 17  # Between the least and the greatest of the states that the data name.
_FACTORS = np.geomspace(1e-4, 1e4, 41)  # On the size of y: the states at which a law is tried beyond those.

_Law = Callable[[Array], list[Array]]  # Its value and its slope at each node, times the node's mass.


@np.errstate(all="ignore")
def falling_laws(data: Data, point: Point) -> list[str]:
    """A warning for each law that falls at the answer, though it is meant to rise."""
    if point.system.is_linear:
        return []
    y, warnings = Function(data.level.space), []
    for key, nonlinearity, part in _laws(data):
        expression = ufl.as_ufl(nonlinearity(y))
        if is_affine(expression, y):
            continue
        whole, nonlinear = (
            NodalFunction([Term(key, integrand, part)], y, [0, 1], data.level)
            for integrand in (expression, _without_linear_terms(expression, y))
        )
        unexpected = _falls_unexpectedly(point, whole)
        # Convection that is written into the law hides its radiation for a while, as a Robin term would.
        if anywhere(data.level.comm, hidden := _falls_unexpectedly(point, nonlinear) & ~unexpected):
            unexpected |= hidden & _falls_further_out(point, whole)
        if anywhere(data.level.comm, unexpected):
            descents = np.where(unexpected, -np.minimum(whole(point.y)[1], nonlinear(point.y)[1]) / part.mass, 0)
            warnings.append(_warning(key, data, part, point.y, descents))
    return warnings


def _laws(data: Data) -> Iterator[tuple[str, Callable[[Any], Any], Part]]:
    yield "nonlinearity", data.nonlinearity, data.domain
    numbers = [number for number, given in enumerate(data.problem.boundary, 1) if not isinstance(given, Dirichlet)]
    for number, flux in zip(numbers, data.fluxes, strict=True):
        yield f"boundary {number}.nonlinearity", flux.nonlinearity, flux.part


def _without_linear_terms(expression: Any, y: Function) -> Any:
    """Those of its outermost sum, which may be under a factor or a condition that does not depend on y."""
    if not depends_on(expression, y):
        return expression
    if is_affine(expression, y):
        return ufl.as_ufl(0)
    operands = expression.ufl_operands
    in_y = [depends_on(operand, y) for operand in operands]
    if isinstance(expression, ufl.classes.Conditional) and not in_y[0]:
        return ufl.conditional(operands[0], *(_without_linear_terms(branch, y) for branch in operands[1:]))
    if (
        isinstance(expression, ufl.classes.Sum)
        or (isinstance(expression, ufl.classes.Product) and not all(in_y))
        or (isinstance(expression, ufl.classes.Division) and not in_y[1])
    ):
        return type(expression)(*(_without_linear_terms(operand, y) for operand in operands))
    return expression


def _falls_unexpectedly(point: Point, law: _Law) -> Array:
    """The nodes at which the law falls, though it is meant to rise."""
    comm, y, margin = point.system.comm, point.y, _MARGIN * point.measures.spread
    undecided = point.system.free & np.all([law(y + step)[1] < 0 for step in (-margin, 0, margin)], axis=0)
    unexpected = np.zeros(len(y), dtype=bool)
    if not anywhere(comm, undecided):
        return unexpected
    for low, high in _named_ranges(point, law):
        rises, falls = np.zeros(len(y), dtype=bool), (low <= y) & (y <= high)
        for share in np.linspace(0, 1, _SAMPLES):
            slope = law(low + share * (high - low) + 0 * y)[1] * np.where(low <= high, 1, 0)
            rises, falls = rises | (slope > 0), falls | (slope < 0)
        unexpected |= undecided & rises & ~falls
        if not anywhere(comm, undecided := undecided & ~rises & ~falls):
            break
    return unexpected


def _named_ranges(point: Point, law: _Law) -> Iterator[Any]:
    """The least and the greatest state of each kind that the module's text lists. Without one, they are ∞ and −∞."""
    system, nodes = point.system, np.ones(len(point.y))

    def extremes(*values: Array) -> tuple[float, float]:
        named = np.concatenate(values)
        high, low = maxima(system.comm, named[np.isfinite(named)], -named[np.isfinite(named)])
        return -low, high

    low, high = extremes(system.state_cost.target[system.state_cost.weight > 0], system.fixed_values)
    yield np.clip([low * nodes, high * nodes], *system.state_bounds) if low <= high else (low, high)
    yield extremes(*map(np.ravel, system.state_bounds))

    lowest, highest, before = np.inf * nodes, -np.inf * nodes, np.nan * nodes
    for state in point.measures.size * np.r_[-_FACTORS[::-1], 0, _FACTORS]:
        value = law(state * nodes)[0]
        crosses, before = (before <= 0) & (value > 0), value
        lowest[crosses], highest[crosses] = np.minimum(lowest[crosses], state), state
    yield lowest, highest


def _falls_further_out(point: Point, law: _Law) -> Array:
    falls = np.zeros(len(point.y), dtype=bool)
    for step in point.measures.size * np.r_[-_FACTORS, _FACTORS]:
        falls |= law(point.y + step)[1] < 0
    return falls


def _warning(key: str, data: Data, part: Part, y: Array, descents: Array) -> str:
    """`descents` is how steeply the law falls at the nodes where it should rise, and 0 at the others."""
    steepest, where = locate_maximum(data.level.comm, descents, data.level.points)
    (value,) = maxima(data.level.comm, y[descents == steepest])
    places = " and".join(f" {place}" for place, _ in covering_places(data, descents, [part.kind]))
    return (
        f"{key}: this law falls with y{places}, where y reaches {value:.4g} at {format_point(where)}, though it rises "
        "at the states that the data name. If it does not hold there, as radiation does not below 0 K, check the "
        "signs and units of the sources, or bound y"
    )
