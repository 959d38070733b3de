"""Whether a plant would stay at the state that was found, with the control held as it is.

It would if the linearised PDE, L = K + m d_y, has no negative eigenvalue. Split L = L₊ − N, where the diagonal N holds
the sources that grow with y. L is stable exactly if the largest eigenvalue of N^½ L₊⁻¹ N^½ is below 1. That is the
feedback: the share of a small rise in y that the sources which it causes can sustain. The argument needs
an L₊ that is positive, and not singular to round-off.
"""

from collections.abc import Callable
from typing import Any

import numpy as np

from fdal.discretisation.system import System
from fdal.results.arnoldi import EigenvalueError, largest_eigenpair
from fdal.runtime import sparse
from fdal.runtime.parallel import Array, Comm, anywhere, totals
from fdal.solvers.linear.base import LinearSolveError
from fdal.solvers.linear.selection import LinearSolvers
from fdal.solvers.newton.subproblem import NODAL_ROUND_OFF, Point

STABLE, UNSTABLE, UNDECIDED = "stable", "unstable", "undecided"

_ACCURACIES = (1e-2, 1e-6)  # Of the feedback. The second is tried only if the first cannot tell it from 1.
_CLEAR = 10  # Accuracies between the feedback and 1.
_HOLD = 1e8  # Times its own entry of K: a reaction that leaves a node no room to move.
_SHIFT = 1e-3  # Of N's mean, added to both N and L₊ so that L₊ is regular. L stays as it is.
_SOLVE_SHARE = 0.1  # A linear solve's tolerance, over the accuracy.
_SOLVE_ERROR = 0.1  # The most by which z · L₊z may differ from z · b, as a share of that, if z is to solve L₊z = b.

_Solve = Callable[[Array, float], Array]


def stability(point: Point, linear: LinearSolvers) -> dict[str, Any]:
    system, held = point.tangent, point.system.control.held
    slopes = np.array([point.reaction[1], system.exchange])
    slopes[:, ~system.free | held] = 0
    growth = np.maximum(-slopes, 0).sum(axis=0)
    (total,) = totals(system.comm, growth)
    if not np.isfinite(total):
        return _undecided("the slope of a nonlinearity is not finite at this state")
    if not total:
        if _has_free_level(system, (slopes[0] > 0) | held):
            return _undecided("no sink or boundary condition holds the level of y: the linearised PDE is singular")
        return {"verdict": STABLE, "reason": "no source grows with y", "feedback": 0.0}
    shift = _SHIFT * total / system.volume * system.mass
    shift[~system.free | held] = 0
    reaction = slopes[0] + growth + shift + _HOLD * system.stiffness_diagonal * held
    try:
        solve = linear.state_solver(reaction)
        if defect := _defect(system, reaction, solve, growth + shift):
            return _undecided(f"the linearised PDE without the sources that grow with y {defect}")
        for accuracy in _ACCURACIES:
            feedback = _feedback(solve, np.sqrt(growth + shift), accuracy, system.comm)
            if not feedback > 0:
                return _undecided(f"the feedback came out as {feedback:.3g}, though it must be positive")
            if abs(feedback - 1) > _CLEAR * accuracy:
                verdict = UNSTABLE if feedback > 1 else STABLE
                reason = f"the sources that grow with y sustain {feedback:.3g} times a small rise"
                return {"verdict": verdict, "reason": reason, "feedback": feedback}
    except (LinearSolveError, EigenvalueError) as error:
        return _undecided(str(error))
    return _undecided("the linearised PDE has an eigenvalue near 0", feedback)


def _undecided(reason: str, feedback: float | None = None) -> dict[str, Any]:
    return {"verdict": UNDECIDED, "reason": reason, "feedback": feedback}


def _has_free_level(system: System, holding: Array) -> bool:
    """Whether some connected part of the mesh has no Dirichlet or Robin condition, and none of the `holding` nodes."""
    if not anywhere(system.comm, ~holding):
        return False
    return not all(anywhere(system.comm, holding[body]) for body in system.floating_bodies)


def _defect(system: System, reaction: Array, solve: _Solve, load: Array) -> str | None:
    """What is wrong with L₊ = K + reaction, as the solution z of L₊z = `load` shows it.

    The load is positive, so z leans on the lowest mode. Its energy z · L₊z must be positive, and far above the
    round-off of its terms.
    """
    z = solve(load, _ACCURACIES[0] * _SOLVE_SHARE)
    image = sparse.multiply(system.stiffness, z) + reaction * z
    energy, work, terms = totals(system.comm, z * image, z * load, system.stiffness_diagonal * z**2)
    if abs(energy) * _ACCURACIES[0] < NODAL_ROUND_OFF * terms:
        return "is singular to round-off"
    if not abs(energy - work) < _SOLVE_ERROR * abs(work):
        return "could not be solved"
    return None if energy > 0 else "is not positive"


def _feedback(solve: _Solve, root: Array, accuracy: float, comm: Comm) -> float:
    """The eigenvector is positive, so `root` is a start that cannot miss it."""

    def response(vector: Array) -> Array:
        return root * solve(root * vector, accuracy * _SOLVE_SHARE)

    return largest_eigenpair(response, root, comm, accuracy)[0]
