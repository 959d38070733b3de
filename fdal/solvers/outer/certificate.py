"""A Farkas certificate that no admissible control keeps the linearised state within its bounds.

Let L = K + m d_y at a point (y, u) with the state residual r. For any nodal q, and w = Lᵀq, every other solution has

    w · (y' − y) = q · forcing(u' − u) − q · r.

The bounds on u' limit the right side from below, and those on y' the left from above. If the limits cross, there is no
such pair. That needs q to have the sign of a bound of the control wherever it is not 0, and w that of a state bound.
The adjoint and the multiplier of a stalled iteration nearly do. The search mends them, and the check trusts none of it.
"""

from collections.abc import Callable
from typing import NamedTuple

import numpy as np

from fdal.data.sampling import HUGE
from fdal.discretisation.control import Actuators, Control, Field
from fdal.discretisation.scalar import ScalarSolver, sizes_of_terms
from fdal.runtime import sparse
from fdal.runtime.parallel import Array, anywhere, maxima, totals
from fdal.solvers.newton.subproblem import Point

# An entry of w counts as 0 if it is this small beside the terms that make it up. So the proof is exact for a matrix
# whose entries differ from ours by no more than that share, however small q is there.
_ROUND_OFF = 1e-13
_REFINEMENTS = 3  # Of a balance, to bring it down to round-off.
_OVERLIFT = 1.01  # So that round-off leaves no entry of q with the wrong sign.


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
    weights = system.constrained * point.mu_bar * (point.mu_bar * system.overshoot(point.y) > 0)
    no_lower, no_upper = _unbounded(point)
    (violation,) = totals(comm, weights * system.overshoot(point.y))
    bt_p = system.control.transpose(point.p * ~(no_lower | no_upper))
    removable = system.control.largest_decrease(bt_p * ~_endless(system.control, bt_p), point.u)
    if not removable < (1 - share) * violation:
        return None  # The control has room left.

    pins = [no_lower & no_upper]
    if anywhere(comm, pins[0]):
        unconstrained = (np.abs(system.state_bounds[0]) >= HUGE) | (np.abs(system.state_bounds[1]) >= HUGE)
        unconstrained = unconstrained & system.free
        pins.append(pins[0] | (sizes_of_terms(system.stiffness, unconstrained.astype(float)) > 0))
    for pinned in pins:
        if anywhere(comm, (weights != 0) & ~pinned):
            found = check(point, _search(point, weights, pinned))
            if found.least > 0 and found.least >= share * found.present:
                return found
    return None


def check(point: Point, q: Array) -> Certificate:
    """What q proves."""
    system, comm = point.system, point.system.comm
    q = np.where(system.free, q, 0)
    no_lower, no_upper = _unbounded(point)
    q[(no_lower & (q > 0)) | (no_upper & (q < 0))] = 0
    reaction = point.reaction[1]
    w = sparse.multiply(system.adjoint_stiffness, q) + reaction * q
    noise = _ROUND_OFF * (sizes_of_terms(system.adjoint_stiffness, q) + np.abs(reaction * q))
    bound = np.where(w > 0, system.state_bounds[1], system.state_bounds[0])
    bounded = np.abs(bound) < HUGE
    if anywhere(comm, ~bounded & ~(np.abs(w) <= noise)):
        return Certificate(0, 0, q, w)
    broken = w * np.where(bounded, point.y - bound, 0)
    violation, residual, mass, present = totals(
        comm, broken, q * point.state_residual, np.abs(w) * bounded, np.maximum(broken, 0)
    )
    least = (violation - residual - _removable(point, q)) / (mass or np.inf)
    return Certificate(least, present / (mass or np.inf), q, w * (np.abs(w) > noise))


def _unbounded(point: Point) -> tuple[Array, Array]:
    """The nodes whose own control can lower their forcing without limit, and those whose own can raise it so."""
    control = point.system.control
    if not isinstance(control, Field):
        return control.covered, control.covered
    ones = np.ones(len(control.mass))
    rising, falling = _endless(control, -ones) & control.acts, _endless(control, ones) & control.acts
    return np.where(control.gain > 0, falling, rising), np.where(control.gain > 0, rising, falling)


def _endless(control: Control, bt_p: Array) -> Array:
    """The unknowns that this pressure drives to where neither a bound nor the budget stops them."""
    lower, upper = control.open_bounds
    on_budget = control.budget is not None and not anywhere(control.comm, np.isinf(lower) & (control.mass > 0))
    return ((bt_p > 0) & np.isinf(lower)) | ((bt_p < 0) & np.isinf(upper) & (not on_budget))


def _removable(point: Point, q: Array) -> float:
    """The most by which an admissible control can lower q · forcing."""
    return point.system.control.largest_decrease(_pressure(point.system.control, q), point.u)


def _pressure(control: Control, q: Array) -> Array:
    """An actuator's is a sum, which counts as 0 in the same way as an entry of w."""
    bt_p = control.transpose(q)
    if isinstance(control, Actuators):
        bt_p[np.abs(bt_p) <= _ROUND_OFF * control.comm.allreduce(abs(control.loads).T @ np.abs(q))] = 0
    return bt_p


def _balanced(control: Actuators, q: Array, weights: Array, solve: Callable[[Array], Array]) -> Array:
    """q with no pressure on an actuator that it would drive without limit, by a small change of the weights."""
    changes: dict[int, Array] = {}
    for _ in range(len(control.mass) + _REFINEMENTS):
        bt_p = _pressure(control, q)
        if not (endless := _endless(control, bt_p)).any():
            break
        for number in set(np.flatnonzero(endless).tolist()) - set(changes):
            changes[number] = solve(np.abs(weights) * solve(control.loads[:, [number]].toarray().ravel()))
        effects = np.column_stack([control.transpose(change)[list(changes)] for change in changes.values()])
        shares = np.linalg.lstsq(effects, -bt_p[list(changes)])[0]
        q = q + shares @ np.array(list(changes.values()))
    return q


def _search(point: Point, weights: Array, pinned: Array) -> Array:
    """q with Lᵀq = weights, but for q = 0 on the `pinned` nodes, and of the right sign for a one-sided control."""
    system, comm = point.system, point.system.comm
    pinned, values = pinned | ~system.free, np.zeros(len(weights))
    for body in system.floating_bodies:  # Without a reaction L is singular there, and p has the constant that q needs.
        if not anywhere(comm, body & (pinned | (point.reaction[1] != 0))):
            strength = np.where(body, np.abs(weights) + np.abs(point.p), -1)
            anchor = strength == maxima(comm, strength)[0]
            pinned[anchor], values[anchor] = True, point.p[anchor]

    with ScalarSolver(system, point.reaction[1], pinned) as solver:
        q = solver.solve(weights, values, _ROUND_OFF / 4)
        if isinstance(system.control, Actuators):
            return _balanced(system.control, q, weights, lambda load: solver.solve(load, 0 * values, _ROUND_OFF / 4))
        no_lower, no_upper = _unbounded(point)
        for sign, one_sided, bound in ((1, no_upper, system.state_bounds[1]), (-1, no_lower, system.state_bounds[0])):
            wrong = one_sided & (sign * q < 0)
            if anywhere(comm, wrong):
                lift = solver.solve(system.constrained * (np.abs(bound) < HUGE), 0 * values, _ROUND_OFF / 4)
                wrong &= lift > 0
                q = q + sign * _OVERLIFT * max(*maxima(comm, np.abs(q[wrong]) / lift[wrong]), 0) * lift
    return q
