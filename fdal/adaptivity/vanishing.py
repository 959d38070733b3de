"""Telling that J tends to 0, where it has no relative error and refining for one would never end."""

from collections.abc import Sequence

from fdal.adaptivity.bound import LEAST_MESHES, Record, estimated
from fdal.runtime.parallel import totals
from fdal.solvers.newton.subproblem import Point

_SETTLED = 0.1  # A cost that changes by less than this share from one mesh to the next does not tend to 0.


def may_vanish(levels: Sequence[Record]) -> bool:
    """Whether none of the last meshes could tell J from 0. One whose estimate is not confirmed cannot.

    A control whose cost has settled above 0 shows that J is merely small, since the state's cost is not negative.
    """
    known = estimated(levels)[-LEAST_MESHES:]
    tells = [level.get("confirmed") and abs(level["objective"]) > level["error_estimate"] for level in known]
    if len(known) < LEAST_MESHES or any(tells):
        return False
    coarse, fine = (level.get("control_cost", 0) for level in known[-2:])
    return not abs(fine - coarse) < _SETTLED * fine


def reference_cost(point: Point) -> float:
    """A cost that does not vanish with J: the size of J's terms, plus that of flattening the state to its mean.

    The latter is what no control costs if y then rests at one level. It does not depend on where y's scale has its 0.
    """
    system, y = point.system, point.y
    mean = totals(system.comm, system.mass * y)[0] / system.volume
    pull, spread, terms = totals(
        system.comm, system.state_cost.weight, system.mass * (y - mean) ** 2, system.cost_size(y, point.u)
    )
    return terms + pull / 2 * spread / system.volume
