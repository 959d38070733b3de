"""The limits that together leave no feasible point, in the problem's own names.

They are those that the Farkas certificate relies on. A run that stalled without a certificate has the multiplier and
the adjoint, which nearly are one.
"""

from collections import defaultdict
from collections.abc import Iterator
from typing import NamedTuple

import numpy as np

from fdal.data.coefficients import Data
from fdal.data.limits import SIDES, NodalLimit
from fdal.discretisation.pinned import PinnedSolver
from fdal.results.place_names import covering_places
from fdal.results.presentation import Presentation
from fdal.runtime.parallel import Array, anywhere, locate_maximum, maxima, totals
from fdal.runtime.text import format_point
from fdal.solvers.newton.subproblem import Point
from fdal.solvers.outer.certificate import find_certificate
from fdal.solvers.outer.feasibility import is_about_feasibility

# The barrier keeps a point off its bounds, so one counts as reached within this share: of the violation for a bound
# of the state, and of the equation's sources for one of the control.
_REACHED = 0.1
_UNBALANCED = 0.1  # Where more than this share of the limits' pulls on a control is left, only its bound holds it.
_ACCURACY = 1e-6  # Of those pulls.
_MOST_NAMED = 3  # Load cases, for one limit.
_SAME = 1e-9  # Two values of a bound that differ by less than this share are one limit.


class Conflict(NamedTuple):
    """A run's reason for ending, and each limit of the state that takes part, by its name and its side."""

    message: str
    limits: list[tuple[NodalLimit, int]]


def with_conflict(reason: str, data: Data, point: Point, shown: Presentation) -> Conflict:
    """If the reason is a lack of feasible points, it gains the limits that conflict."""
    if not is_about_feasibility(reason):
        return Conflict(reason, [])
    if certificate := find_certificate(point, 0):
        q, w = certificate.q, certificate.w
    else:
        q, w = point.p, point.system.constrained * point.mu_bar
    texts: dict[str, list[Data]] = {}  # With the load cases in which each takes part.
    involved: dict[tuple[str, int], tuple[NodalLimit, int]] = {}
    for side, (sign, word) in enumerate(SIDES):
        reached = sign * (point.system.state_bounds[side] - point.y) <= _REACHED * point.measures.violation
        weights = point.system.by_case(np.maximum(sign * w, 0) * reached)
        for case, system, own_weights in zip(data.cases, point.system.cases, weights, strict=True):
            # Those of a Dirichlet control are bounds on y to the solvers.
            is_own = (system.state_bounds[side] == case.limits.tightest[side]) & (case.limits.mass > 0)
            for limit, nodes in case.limits.with_own_nodes(side):
                found = [
                    *_by_place(
                        case, limit.in_words(word), sign, limit.on_all_nodes(side), own_weights * (nodes & is_own)
                    )
                ]
                for text in found:
                    texts.setdefault(text, []).append(case)
                involved |= {(limit.name, side): (limit, side)} if found else {}
            if data.problem.has_dirichlet_control:
                held = own_weights * (system.control.held & ~is_own)
                texts |= {
                    text: [] for text in _by_place(data, f"the control's {word} bound", sign, shown.bounds[side], held)
                }
    limits = [*(text + _in_cases(cases) for text, cases in texts.items()), *_control_limits(data, point, q, w)]
    if not limits:
        return Conflict(reason, [])
    verdict, _, evidence = reason.partition(": ")
    subject = "the limits that conflict are" if len(limits) > 1 else "the limit that is not kept is"
    return Conflict(f"{verdict}: {subject} {', and '.join(limits)}; {evidence}", list(involved.values()))


def _in_cases(cases: list[Data]) -> str:
    if len(cases) <= 1:
        return "".join(case.case.in_words for case in cases)
    names = [repr(case.case.name) for case in cases[:_MOST_NAMED]]
    names += [f"{len(cases) - _MOST_NAMED} more"] * (len(cases) > _MOST_NAMED)
    return f" (in the load cases {' and '.join(names)})"


def _control_limits(data: Data, point: Point, q: Array, w: Array) -> Iterator[str]:
    """The bounds towards which the certificate presses the control, and the budget if that ends before them."""
    control, u = point.system.control, point.u
    bt_p, (lower, upper), nearness = control.transpose(q), control.bound_arrays, _REACHED * _sizes(point)
    # Bounds that are both 0 only say that there is no control.
    exists = (control.mass > 0) & ((lower != 0) | (upper != 0))
    unbalanced = np.abs(bt_p) > _UNBALANCED * _without_cancellation(point, w)
    at_lower, at_upper = u - lower <= nearness, upper - u <= nearness
    falls, rises = (bt_p > 0) & (unbalanced | at_lower), (bt_p < 0) & (unbalanced | at_upper)
    on_budget = False
    if control.budget is not None:
        is_spent = control.unspent(u) <= _REACHED * control.total(np.abs(u))
        wanted = control.total(np.where(exists, np.select([rises, falls], [upper, lower], u), 0))
        on_budget = is_spent or wanted > control.budget
    if on_budget:  # A lower bound above 0 then uses some of it up.
        falls, rises = falls | (at_lower & (lower > 0)), rises & at_upper
    for (sign, word), bound, pressed in zip(SIDES, (lower, upper), (falls, rises), strict=True):
        used = pressed & exists & np.isfinite(bound)
        if data.problem.actuators:
            for number in np.flatnonzero(used).tolist():
                yield f"the {word} bound {bound[number]:.6g} of the actuator '{data.problem.actuators[number].name}'"
        else:
            yield from _by_place(data, f"the control's {word} bound", sign, bound, control.mass * used)
    if on_budget:
        yield f"the budget {control.budget:.6g}"


def _without_cancellation(point: Point, w: Array) -> Array:
    """What M⁻¹Bᵀq would be if the state's lower and upper bounds pulled the same way."""
    with PinnedSolver(point.tangent, point.reaction[1], ~point.system.free) as solver:
        return np.abs(point.system.control.transpose(solver.refined(np.abs(w), _ACCURACY)))


@np.errstate(all="ignore")
def _sizes(point: Point) -> Array:
    """The field, or each actuator's setting, whose forcing would be as large as the equation's sources."""
    system, control = point.system, point.system.control
    sources = sum(totals(system.comm, np.abs(control.forcing(point.u)), np.abs(system.load) * system.free))
    return np.divide(sources or point.scales.state * system.volume, control.strengths)


def _by_place(data: Data, name: str, sign: int, bound: Array | float, weights: Array) -> Iterator[str]:
    """Words for a bound on the nodes that have a weight: for each of its values, the places where it has that."""
    comm, bounds, left = data.level.comm, bound + np.zeros(len(weights)), weights > 0
    if not anywhere(comm, left):
        return

    def with_own_bound(place: Array) -> Array:
        """A node between two places has the tighter of their bounds, so a place's own is its loosest."""
        (loosest,) = maxima(comm, sign * bounds[place])
        return place & np.isclose(sign * bounds, loosest, rtol=_SAME, atol=0)

    def values(nodes: Array) -> str:
        high, low = maxima(comm, bounds[nodes], -bounds[nodes])
        return " to ".join(dict.fromkeys(f"{value + 0:.6g}" for value in (-low, high)))

    places: dict[str, list[str]] = defaultdict(list)
    for place, nodes in covering_places(data, weights, ("region", "boundary"), with_own_bound):
        places[values(nodes)].append(place)
        left &= ~nodes
    if anywhere(comm, left):
        (count,), (_, where) = totals(comm, left), locate_maximum(comm, weights * left, data.level.points)
        places[values(left)].append(f"at {f'{count:,.0f} nodes such as ' * (count > 1)}{format_point(where)}")
    yield from (f"{name} {value} {' and '.join(words)}" for value, words in places.items())
