"""Telling a J without a least value from one whose least value is far away."""

import numpy as np

from fdal.data.sampling import HUGE
from fdal.discretisation.control import Actuators, Control
from fdal.discretisation.nodal import Values
from fdal.runtime.parallel import Array, anywhere, maxima, totals
from fdal.solvers.newton.subproblem import Point

_FAR = 1e12  # Times its scale: how far y or u must have gone on a ray.
_NEXT_TO_NOTHING = 1e-9  # Of that distance.
_SOLVED = 1e-3  # The share of its terms that the state equation may be off by there.
_CANCELS = 1e-12  # A mix of actuators has no effect if this share of their loads is left, and earns nothing likewise.
_FADED = 1e6  # Times the data's size of y. Much further out, the round-off of K y outweighs a sink that fades.


def cancelling_at_a_profit(control: Control) -> Array | None:
    """A mix of actuators that has no effect on y and that lowers J for ever, if there is one.

    The steps would not show it, since its size would soon drown y in round-off.
    """
    if not isinstance(control, Actuators) or control.curvature:
        return None
    (lower, upper), loads = control.open_bounds, control.loads
    rises, falls = np.isinf(upper), np.isinf(lower)
    rising, falling = control.branches[0].slope, control.branches[-1].slope
    if not ((rises & (rising < 0)) | (falls & (falling > 0))).any():
        return None
    from scipy.optimize import linprog  # Its import would add a tenth to the start of every run.

    products = control.comm.allreduce((loads.T @ loads).toarray())
    units = 1 / np.sqrt(np.diag(products))
    sizes, mixes = np.linalg.eigh(units[:, None] * products * units)
    effects = mixes[:, sizes > _CANCELS].T
    # In the positive and the negative part of each setting, over its unit.
    costs, spending = np.r_[rising * units, -falling * units], np.r_[units, -units] * (control.budget is not None)
    found = linprog(
        costs / np.abs(costs).max(),
        A_ub=[spending / units.max()],
        b_ub=[0],
        A_eq=np.hstack([effects, -effects]),
        b_eq=np.zeros(len(effects)),
        bounds=[(0, float(is_open)) for is_open in (*rises, *falls)],
    )
    if not found.success or costs @ found.x >= -_CANCELS * np.abs(costs) @ found.x:
        return None
    mix = units * np.subtract(*found.x.reshape(2, -1))
    net, gross = totals(control.comm, np.abs(loads @ mix), abs(loads) @ np.abs(mix))
    return mix if net <= _CANCELS * gross else None


def endless_descent(point: Point) -> tuple[str, str] | None:
    """The status to end with and its reason, if the iteration has gone where nothing will stop it."""
    if point.measures.size < _FADED * point.system.scales.level and point.measures.cost < point.system.scales.cost:
        return None
    if _is_on_a_ray(point):
        return "unbounded", (
            f"J has no least value: it fell to {point.objective():.3g}, and no bound stopped it. "
            "Bound the control or the state on that side, or give a budget or a positive alpha"
        )
    if _has_run_off(point):
        return "newton_failed", (
            f"no minimum was found: the state ran off to a size of {point.measures.size:.3g}, where the nonlinearity "
            "fades as y grows, so J may have no least value. Bound the state on that side"
        )
    return None


def _is_on_a_ray(point: Point) -> bool:
    """Whether J has fallen very far, while all that heads for a bound or has a quadratic cost has hardly moved."""
    system, control, scales = point.system, point.system.control, point.system.scales
    if control.curvature:
        return False
    dy = point.y / scales.state * system.free
    du = point.u / scales.control * (control.mass > 0)
    stops = [_towards(dy, system.state_bounds), np.abs(dy[system.state_cost.pull > 0]), _towards(du, control.bounds)]
    if control.budget is not None:
        stops.append(np.array(control.total(point.u) / control.total(scales.control)))
    farthest, *stopped = maxima(system.comm, np.abs(np.r_[dy, du]), *stops)
    is_solved = point.means.state < _SOLVED * point.lasting_scales.state
    is_free = farthest > _FAR and max(stopped) < _NEXT_TO_NOTHING * farthest
    return is_solved and is_free and point.objective() < -point.measures.cost / 2


def _has_run_off(point: Point) -> bool:
    """Whether y is far beyond the data with no bound ahead, and each sink there shrinks as y goes further."""
    system, (d, d_y, _) = point.system, point.reaction
    far = (np.abs(point.y) > _FADED * system.scales.level) & (d != 0)
    if system.linear or not anywhere(system.comm, far):
        return False
    fades = np.sign(d) * d_y * np.sign(point.y) < 0
    return not anywhere(system.comm, far & ~(fades & (_towards(point.y, system.state_bounds) == 0)))


def _towards(moves: Array, bounds: tuple[Values, Values]) -> Array:
    """The size of each move that has a bound ahead of it."""
    return np.abs(moves) * (np.abs(np.where(moves > 0, bounds[1], bounds[0])) < HUGE)
