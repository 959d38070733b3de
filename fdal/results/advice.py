"""Whether α, and not a limit, is what keeps the state far from its target.

Let h be the control less its own target, where it is off its bounds, and z the change of state that h causes. More of
the same, t h, takes t z off the miss. If that removes much of it before any bound is met, α holds the control back.
Along h, α leaves the share α/(α + s²) of the way undone, where s² = ‖z‖²/‖h‖².
"""

from typing import Any

import numpy as np

from fdal.data.coefficients import Data
from fdal.data.sampling import values_of
from fdal.results.presentation import Presentation
from fdal.runtime.parallel import Array, maxima, totals
from fdal.solvers.linear.base import LinearSolveError
from fdal.solvers.linear.selection import LinearSolvers
from fdal.solvers.newton.subproblem import Point

_FAR = 0.1  # A miss counts as far from this share on, of what the control has achieved.
_WORTH = 0.25  # The share of the miss's square that more control must be able to remove.
_ALPHAS_PART = 0.5  # Of what holds the control back. The rest is a price, an L¹ cost, the budget or a bound.
_LIMITED = 1e-3  # A multiplier with this share of the target's pull shows a limit that binds, which leaves no room.
_LEFT_UNDONE = 1e-3  # By the α that is named.
_ACCURACY = 0.03  # Of z.
_HOLD = 1e4  # Times its own entry of K: a reaction that leaves a node little room to move.


def alpha_advice(data: Data, point: Point, linear: LinearSolvers, shown: Presentation) -> dict[str, Any] | None:
    system, comm, alpha = point.system, point.system.comm, float(data.alpha)
    weights = np.concatenate([case.tracking_weights for case in data.cases])
    miss = np.concatenate([values_of(case.target) + 0 * case.domain.mass for case in data.cases]) - point.y
    targets = [values_of(own.control_target) for own in data.controls]
    target = np.array(targets) if data.problem.actuators else targets[0]
    more = (shown.values - target) * ~(shown.sides[0] | shown.sides[1]) * (system.control.mass > 0)
    missed, pull, effort = totals(comm, weights * miss**2, weights * np.abs(miss), system.control.mass * more**2)
    if not (alpha and missed and effort) or point.measures.multiplier_mass > _LIMITED * pull:
        return None
    try:
        z = _response(data, point, linear, more)
    except LinearSolveError:
        return None
    along, moved = totals(comm, weights * miss * z, weights * z**2)
    if not (along > _FAR * moved and alpha * effort > _ALPHAS_PART * along):
        return None
    rooms = _room(point, point.y, z, system.state_bounds), _room(point, shown.values, more, shown.bounds)
    step = min(along / moved, *rooms)
    if (removable := step * (2 * along - step * moved) / missed) < _WORTH:
        return None
    left = float(np.sqrt(max(1 - removable, 0)))
    return {"alpha": float(f"{_LEFT_UNDONE * moved / effort:.0e}"), "removable": 1 - left}


def _response(data: Data, point: Point, linear: LinearSolvers, change: Array) -> Array:
    """The change of the linearised state."""
    system = point.system
    holding = _HOLD * system.stiffness_diagonal * (system.control.held & system.free)
    load, accuracy = system.control.forcing(change), _ACCURACY
    if data.problem.has_dirichlet_control:
        load, accuracy = holding * values_of(data.gain.nodal) * change, _ACCURACY / _HOLD
    return linear.state_solver(point.slopes() + holding)(load * system.free, accuracy)


def _room(point: Point, values: Array, change: Array, bounds: Any) -> float:
    """How many times `change` the values can move within their bounds."""
    room = np.abs(np.where(change > 0, bounds[1], bounds[0]) - values)
    with np.errstate(all="ignore"):
        return -maxima(point.system.comm, -(room / np.abs(change))[change != 0])[0]
