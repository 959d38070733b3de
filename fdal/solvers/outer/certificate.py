"""A Farkas certificate that no admissible control keeps the linearised state within its bounds.

Let L = K + m d_y at a point (y, u) with the state residual r. For any nodal q, and w = Lᵀq, every other solution has

    w · (y' − y) = q · forcing(u' − u) − q · r.

The bounds on u' limit the right side from below, and those on y' the left from above. If the limits cross, there is no
such pair. That needs q to have the sign of a bound of the control wherever it is not 0, and w that of a state bound.
The adjoint and the multiplier of a stalled iteration nearly do. `_search` corrects their signs, and `check` then
verifies the result from q alone.
"""

from collections.abc import Callable
from functools import partial
from itertools import product
from typing import NamedTuple

import numpy as np

from fdal.discretisation.control import Control
from fdal.discretisation.pinned import PinnedSolver, adjoint_product
from fdal.discretisation.system import System
from fdal.runtime import sparse
from fdal.runtime.parallel import Array, anywhere, maxima, totals
from fdal.solvers.newton.subproblem import Point

# An entry of w counts as 0 if it is this small beside the terms that make it up. So the proof is exact for a matrix
# whose entries differ from ours by no more than that share, however small q is there.
_CANCELLED = 1e-13
_REFINEMENTS = 3  # Of a balance, to bring it down to round-off.
_SIGN_MARGIN = 1.01  # So that round-off leaves no entry of q with the wrong sign.


class Certificate(NamedTuple):
    """`least` is the violation that q proves for every control, if it is positive, and `present` that of the point.

    Both are means by |w|. w is positive where the proof uses an upper bound of the state, and negative where a lower.
    """

    least: float
    present: float
    q: Array
    w: Array


def find_certificate(point: Point, share: float) -> Certificate | None:
    """A proof that every admissible control breaks a state bound, if one was found.

    A proof counts only if it explains `share` of the present violation, as weighted by w.
    """
    system, comm = point.system, point.system.comm
    loads = system.constrained * point.mu_bar
    weights = loads * (point.mu_bar * system.overshoot(point.y) > 0)
    no_lower, no_upper = system.control.unlimited_nodes()
    (violation,) = totals(comm, weights * system.overshoot(point.y))
    bt_p = system.control.transpose(point.p * ~(no_lower | no_upper))
    removable = system.control.largest_decrease(bt_p * ~system.control.unlimited(bt_p), point.u)
    if not removable < (1 - share) * violation:
        return None  # The control has room left.

    pins = [no_lower & no_upper]
    if anywhere(comm, pins[0]):
        unconstrained = (np.isinf(system.state_bounds[0]) | np.isinf(system.state_bounds[1])) & system.free
        pins.append(pins[0] | (sparse.absolute_product(system.stiffness, unconstrained.astype(float)) > 0))
    # The broken bounds give the shortest proof. But under a barrier, one that takes part may still have a slack.
    # See test_two_cases_that_one_field_cannot_serve.
    choices = [weights, loads] if point.measures.under_barrier else [weights]
    for weights, pinned in product(choices, pins):
        if anywhere(comm, (weights != 0) & ~pinned):
            found = check(point, _search(point, weights, pinned))
            if found.least > 0 and found.least >= share * found.present:
                return found
    return None


def check(point: Point, q: Array) -> Certificate:
    """What q proves."""
    system, comm = point.system, point.system.comm
    q = np.where(system.free, q, 0)
    no_lower, no_upper = system.control.unlimited_nodes()
    q[(no_lower & (q > 0)) | (no_upper & (q < 0))] = 0
    w, sizes = adjoint_product(point.tangent, point.reaction[1], q)
    noise = _CANCELLED * sizes
    bound = np.where(w > 0, system.state_bounds[1], system.state_bounds[0])
    bounded = np.isfinite(bound)
    if anywhere(comm, ~bounded & ~(np.abs(w) <= noise)):
        return Certificate(0, 0, q, w)
    broken = w * np.where(bounded, point.y - bound, 0)
    violation, residual, mass, present = totals(
        comm, broken, q * point.state_residual, np.abs(w) * bounded, np.maximum(broken, 0)
    )
    removable = system.control.largest_decrease(_rounded_transpose(system.control, q), point.u)
    least = (violation - residual - removable) / (mass or np.inf)
    return Certificate(least, present / (mass or np.inf), q, w * (np.abs(w) > noise))


def _rounded_transpose(control: Control, q: Array) -> Array:
    """M⁻¹Bᵀq. An actuator's entry is a sum, which counts as 0 in the same way as an entry of w."""
    bt_q = control.transpose(q)
    return np.where(np.abs(bt_q) <= _CANCELLED * control.absolute_transpose(np.abs(q)), 0, bt_q)


def _search(point: Point, weights: Array, pinned: Array) -> Array:
    """q with Lᵀq = weights, but with q = 0 on the `pinned` nodes, and corrected for the controls that lack a bound."""
    system, comm = point.system, point.system.comm
    pinned, values = pinned | ~system.free, np.zeros(len(weights))
    for body in system.floating_bodies:  # Without a reaction L is singular there, and p has the constant that q needs.
        if not anywhere(comm, body & (pinned | (point.reaction[1] != 0))):
            strength = np.where(body, np.abs(weights) + np.abs(point.p), -1)
            anchor = strength == maxima(comm, strength)[0]
            pinned[anchor], values[anchor] = True, point.p[anchor]

    with PinnedSolver(point.tangent, point.reaction[1], pinned) as solver:
        solve = partial(solver.refined, tolerance=_CANCELLED / 4)
        correct = _with_right_signs if system.control.is_nodal else _orthogonal_to_loads
        return correct(system, solve(weights, pinned_values=values), weights, solve)


def _with_right_signs(system: System, q: Array, weights: Array, solve: Callable[[Array], Array]) -> Array:
    """Where a nodal control lacks one bound, q must have the sign of the other. So add a q of that sign to it."""
    no_lower, no_upper = system.control.unlimited_nodes()
    for sign, one_sided, bound in ((1, no_upper, system.state_bounds[1]), (-1, no_lower, system.state_bounds[0])):
        wrong = one_sided & (sign * q < 0)
        if anywhere(system.comm, wrong):
            positive = solve(system.constrained * np.isfinite(bound))
            wrong &= positive > 0
            q = q + sign * _SIGN_MARGIN * max(*maxima(system.comm, np.abs(q[wrong]) / positive[wrong]), 0) * positive
    return q


def _orthogonal_to_loads(system: System, q: Array, weights: Array, solve: Callable[[Array], Array]) -> Array:
    """Make Bᵀq = 0 for each actuator that q would drive without limit, by a small change of the weights."""
    control, changes = system.control, {}
    for _ in range(len(control.mass) + _REFINEMENTS):
        bt_q = _rounded_transpose(control, q)
        if not (unlimited := control.unlimited(bt_q)).any():
            break
        for number in np.flatnonzero(unlimited).tolist():
            if number not in changes:
                changes[number] = solve(np.abs(weights) * solve(control.matrix[:, [number]].toarray().ravel()))
        effects = np.column_stack([control.transpose(change)[list(changes)] for change in changes.values()])
        shares = np.linalg.lstsq(effects, -bt_q[list(changes)])[0]
        q = q + shares @ np.array(list(changes.values()))
    return q
