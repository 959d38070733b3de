"""Whether the state rests where d has no second derivative, so that the Hessian says nothing of a minimum."""

import numpy as np

from fdal.data.pointwise import EXPRESSION_ROUND_OFF
from fdal.runtime.parallel import Array, maxima
from fdal.solvers.newton.subproblem import Point

_NEAR = 10  # Tolerances on y. A kink that is this near may be where the exact answer lies.
_SMOOTH = 1.5  # Over so short a step a smooth function changes by less than this many times what its slope predicts.
_SUDDEN = 0.1  # Of the largest d_yy. A change of d_yy by this much over so short a step is a jump.


def at_kinks(point: Point, tol: float) -> Array:
    """The nodes at which d or d_y jumps, or d_yy or k′ jumps to a value that makes the Hessian's weight negative."""
    system, here = point.system, point.reaction
    kinks = ~np.isfinite(here[2])
    if not system.is_linear:
        step = _NEAR * tol * max(point.measures.spread, system.scales.state)
        for near in (point.y + step, point.y - step):
            there = system.reaction(near)
            with np.errstate(all="ignore"):
                for order in (0, 1):
                    predicted = _SMOOTH * step * np.maximum(np.abs(here[order + 1]), np.abs(there[order + 1]))
                    round_off = EXPRESSION_ROUND_OFF * np.abs(here[order])
                    kinks |= ~(np.abs(there[order] - here[order]) <= predicted + round_off)
                (largest,) = maxima(system.comm, np.abs([here[2], there[2]]) / system.mass)
                sudden = np.abs(there[2] - here[2]) > _SUDDEN * largest * system.mass
                for material in system.conduction.materials if system.conduction else ():
                    slopes = np.array([material.slope(point.y), material.slope(near)])
                    sudden |= np.ptp(slopes, axis=0) > _SUDDEN * maxima(system.comm, np.abs(slopes))[0]
                kinks |= sudden & (system.curvature(near, point.p, there[2]) < 0)
    kinks[system.fixed] = False
    return kinks
