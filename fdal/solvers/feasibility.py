"""Telling a problem without a feasible point from one whose penalty is still too small."""

import numpy as np

from fdal.parallel import Array, maxima, totals
from fdal.settings import Settings
from fdal.solvers.linear import LinearSolveError
from fdal.solvers.selection import Solvers
from fdal.solvers.subproblem import Point

_STALLED = 0.7  # The share of the violation that a step must leave for this test to be worth making.
_NEGLIGIBLE = 0.01  # The share of the violation that no control can remove from an infeasible problem.


def is_infeasible(point: Point, previous_violation: float, linear: Solvers, settings: Settings) -> bool:
    """Whether the violation has stalled at a point from which no admissible control lowers it.

    A stall alone proves nothing, since an expensive control hardly moves until ρ is large. The test is Farkas' lemma
    for the linearised problem, so it is a proof where d is linear, and local otherwise.
    """
    system, measures = point.system, point.measures
    stalled = measures.violation > max(_STALLED * previous_violation, measures.tolerance(settings))

    # The largest change of u that a change of y by 1 can call for, at the scale of one cell.
    with np.errstate(all="ignore"):
        gains = (2 * system.stiffness_diagonal + np.abs(point.reaction[1])) / system.mass
    (gain,) = maxima(system.comm, gains)
    if point.subproblem.rho > 1e10 * (1 + system.alpha * gain**2):
        return measures.violation > measures.tolerance(settings)
    reach = 10 * gain * measures.violation
    if not stalled or not _cannot_improve(point, point.mu_bar, point.p, reach):
        return False

    # p also carries the tracking term, which may be all that holds the control back. Take that out and test again.
    blocks = point.blocks()._replace(hessian=point.penalty_mass)
    tracking = system.observed * (point.y - system.target)
    tracking[system.fixed] = 0
    try:
        linear.prepare(blocks, point.scales.state / point.scales.adjoint)
        dy, dp = linear.solve(np.zeros(len(tracking)), -tracking, 1e-6)
    except LinearSolveError:
        return False
    weights = point.mu_bar + point.subproblem.rho * (point.mu_bar != 0) * dy
    wrong_sign = system.constrained * np.abs(weights) * (weights * point.mu_bar < 0)
    (flipped,) = totals(system.comm, wrong_sign)
    return flipped <= _NEGLIGIBLE * measures.mass and _cannot_improve(point, weights, point.p + dp, reach)


def _cannot_improve(point: Point, weights: Array, gradient: Array, reach: float) -> bool:
    """Whether the weighted violation, whose derivative in u is `gradient`, is all but at its minimum."""
    system = point.system
    lower, upper = system.control_bounds
    room = np.minimum(np.where(gradient > 0, point.u - lower, upper - point.u), reach)
    violation, removable = totals(
        system.comm, system.constrained * weights * system.excess(point.y), system.controlled * np.abs(gradient) * room
    )
    return removable < _NEGLIGIBLE * violation
