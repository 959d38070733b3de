"""Recognising iterates that diverge because J has no least value, and not because its least value is far away."""

import numpy as np

from fdal.discretisation.nodal import Values
from fdal.runtime.parallel import Array, anywhere, maxima
from fdal.solvers.newton.subproblem import Point

_FAR = 1e12  # Times its scale: how far y or u must have gone on a ray.
_HARDLY_MOVED = 1e-9  # Of that distance.
_SOLVED = 1e-3  # The share of its terms that the state equation may be off by there.
_FADED = 1e6  # Times the data's size of y. Much further out, the round-off of K y outweighs a sink that fades.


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
    stops = [_towards(dy, system.state_bounds), np.abs(dy[system.state_cost.weight > 0]), _towards(du, control.bounds)]
    if control.budget is not None:
        stops.append(np.array(control.total(point.u) / control.total(scales.control)))
    farthest, *stopped = maxima(system.comm, np.abs(np.r_[dy, du]), *stops)
    is_solved = point.means.state < _SOLVED * point.floored_scales.state
    is_free = farthest > _FAR and max(stopped) < _HARDLY_MOVED * farthest
    return is_solved and is_free and point.objective() < -point.measures.cost / 2


def _has_run_off(point: Point) -> bool:
    """Whether y is far beyond the data with no bound ahead, and each sink there shrinks as y goes further."""
    system, (d, d_y, _) = point.system, point.reaction
    far = (np.abs(point.y) > _FADED * system.scales.level) & (d != 0)
    if system.is_linear or not anywhere(system.comm, far):
        return False
    fades = np.sign(d) * d_y * np.sign(point.y) < 0
    return not anywhere(system.comm, far & ~(fades & (_towards(point.y, system.state_bounds) == 0)))


def _towards(moves: Array, bounds: tuple[Values, Values]) -> Array:
    """The size of each move that has a bound ahead of it."""
    return np.abs(moves) * np.isfinite(np.where(moves > 0, bounds[1], bounds[0]))
