"""Stopping a step at a corner of the nonlinearity, such as a table's row.

The least J may lie where a node is on a corner. Newton's steps see no curvature on either side, and so would jump
across it for ever. Once the node is within the corner's narrow rounding, the Hessian holds it there.
See test_an_optimum_on_either_side_of_a_corner_and_on_it.
"""

import numpy as np

from fdal.runtime.parallel import Array, anywhere
from fdal.solvers.newton.subproblem import Point

_SUDDEN = 10  # A corner lies between two states if d_y changes by this many times what d_yy at them explains.
_CYCLING = 2  # A node is cycling once it has crossed a corner back the other way so many times.
_BISECTIONS = 30


class CornerWatch:
    """Follows the steps of one run of a method."""

    def __init__(self) -> None:
        self._last: tuple[Array, list[Array]] | None = None  # y, and the reaction there.
        self._heading: Array | float = 0.0  # The sign of the step in which each node last crossed a corner.
        self._returns: Array | int = 0

    def shortened(self, point: Point, dy: Array, length: float) -> float:
        """The step's length, up to where the first node that cycles is at its corner."""
        system, y, here = point.system, point.y, point.reaction
        if self._last:
            step = y - self._last[0]
            crossed = _has_a_corner(self._last[1], here, step)
            self._returns = self._returns + (crossed & (step * self._heading < 0))
            self._heading = np.where(crossed, np.sign(step), self._heading)
        self._last = y, here
        if not anywhere(system.comm, cycling := (self._returns >= _CYCLING) & (dy * self._heading < 0)):
            return length
        there = system.reaction(y + length * dy)
        if not anywhere(system.comm, cycling := cycling & _has_a_corner(here, there, length * dy)):
            return length
        before, beyond = 0.0, length
        for _ in range(_BISECTIONS):
            middle = (before + beyond) / 2
            has_turned = np.abs(system.reaction(y + middle * dy)[1] - here[1]) > np.abs(there[1] - here[1]) / 2
            before, beyond = (before, middle) if anywhere(system.comm, cycling & has_turned) else (middle, beyond)
        return beyond


def _has_a_corner(first: list[Array], second: list[Array], step: Array) -> Array:
    explained = np.maximum(np.abs(first[2]), np.abs(second[2])) * np.abs(step)
    return np.abs(second[1] - first[1]) > _SUDDEN * explained + np.spacing(np.abs(first[1])) * _SUDDEN
