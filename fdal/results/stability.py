"""Whether a plant would stay at the state that was found, with the control held as it is.

It would if the linearised PDE, L = K + m d_y, has no negative eigenvalue. Split L = L₊ − N, where the diagonal N holds
the sources that grow with y. L is stable exactly if the largest eigenvalue of N^½ L₊⁻¹ N^½ is below 1. That is the
feedback: the share of a small rise in y that the sources which it causes can sustain.
"""

from collections.abc import Callable
from typing import Any

import numpy as np

from fdal.results.arnoldi import EigenvalueError, largest_eigenpair
from fdal.runtime.parallel import Array, Comm, totals
from fdal.solvers.linear.base import LinearSolveError
from fdal.solvers.linear.selection import Solvers
from fdal.solvers.newton.subproblem import Point

STABLE, UNSTABLE, UNDECIDED = "stable", "unstable", "undecided"

_ACCURACIES = (1e-2, 1e-6)  # Of the feedback. The second is tried only if the first cannot tell it from 1.
_CLEAR = 10  # Accuracies between the feedback and 1.
_HOLD = 1e8  # Times its own entry of K: a reaction that leaves a node no room to move.
_SHIFT = 1e-3  # Of N's mean, added to both N and L₊ so that L₊ is regular. L stays as it is.
_SOLVE_SHARE = 0.1  # A linear solve's tolerance, over the accuracy.


def stability(point: Point, linear: Solvers, held: Array) -> dict[str, Any]:
    """At the `held` nodes the control sets y."""
    system = point.system
    slopes = np.array([point.reaction[1], system.exchange])
    slopes[:, ~system.free | held] = 0
    growth = np.maximum(-slopes, 0).sum(axis=0)
    (total,) = totals(system.comm, growth)
    if not total:
        return {"verdict": STABLE, "reason": "no source grows with y", "feedback": 0.0}
    shift = _SHIFT * total / system.volume * system.mass
    shift[~system.free | held] = 0
    reaction = slopes[0] + growth + shift + _HOLD * system.stiffness_diagonal * held
    try:
        solve = linear.state_solver(reaction)
        for accuracy in _ACCURACIES:
            feedback = _feedback(solve, np.sqrt(growth + shift), accuracy, system.comm)
            if abs(feedback - 1) > _CLEAR * accuracy:
                verdict = UNSTABLE if feedback > 1 else STABLE
                reason = f"the sources that grow with y sustain {feedback:.3g} times a small rise"
                return {"verdict": verdict, "reason": reason, "feedback": feedback}
    except (LinearSolveError, EigenvalueError) as error:
        return {"verdict": UNDECIDED, "reason": str(error), "feedback": None}
    return {"verdict": UNDECIDED, "reason": "the linearised PDE has an eigenvalue near 0", "feedback": feedback}


def _feedback(solve: Callable[[Array, float], Array], root: Array, accuracy: float, comm: Comm) -> float:
    """The eigenvector is positive, so `root` is a start that cannot miss it."""

    def response(vector: Array) -> Array:
        return root * solve(root * vector, accuracy * _SOLVE_SHARE)

    return largest_eigenpair(response, root, comm, accuracy)[0]
