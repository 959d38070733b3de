"""Extra scalar unknowns z, which border the Newton matrix: the budget's multiplier, and the bounds of peak and spread.

Each enters the slopes of some blocks of bounded variables v, as E z, and has an equation in their totals:

    curvature · δz − Eᵀ M δv = residual.

Block elimination solves for them, with one more linear solve for each scalar and Newton matrix.
"""

from collections.abc import Callable, Sequence
from typing import NamedTuple

import numpy as np

from fdal.runtime.dense import scaled_solve
from fdal.runtime.parallel import Array, Comm, totals
from fdal.solvers.newton.bounded import BoundedVariables

_UNIT_FORCING = 1e-2  # The tolerance of the solve for a scalar's column, over that of the step.
# Solve again if the scalars' correction cancels most of δv: ‖correction‖ > 5 ‖δv‖. See test_heuristic[budget-passes].
_CANCELLATION = 5
_MOST_PASSES = 3


class Link(NamedTuple):
    """E for one block: a node's slope has (rows z)[group], where the group is its load case or else 0."""

    block: BoundedVariables
    rows: Array
    groups: Array


class Response(NamedTuple):
    """A solution of the Newton system, with the change of the slopes in each block."""

    dy: Array
    dp: Array
    slopes: dict[BoundedVariables, Array]

    def add(self, factor: float, other: "Response") -> None:
        for own, more in zip(self._arrays, other._arrays, strict=True):
            own += factor * more

    @property
    def _arrays(self) -> list[Array]:
        return [self.dy, self.dp, *self.slopes.values()]


Shifts = dict[BoundedVariables, Array]
# For the blocks' shifts, whether the equations' residuals count, and a tolerance.
Solve = Callable[[Shifts, bool, float], Response]


class Border:
    def __init__(self, comm: Comm, links: Sequence[Link], count: int, solve: Solve) -> None:
        self._comm, self._links, self._count, self._solve = comm, links, count, solve
        self._units: list[Response] = []  # For δz = 1 in each scalar, with the present Newton matrix.

    def forget(self) -> None:
        """The Newton matrix has changed."""
        self._units = []

    def total(self, values: Callable[[BoundedVariables], Array], signed: bool = True) -> Array:
        """Eᵀ M values."""
        own = np.zeros(self._count)
        for block, rows, groups in self._links:
            sums = np.bincount(groups, block.mass * values(block), minlength=len(rows))
            own += sums @ (rows if signed else np.abs(rows))
        return np.array(totals(self._comm, *own))

    def solve(self, shifts: Shifts, curvature: Array, residual: Array, rtol: float) -> tuple[Response, Array, Array]:
        """The response, δz, and Eᵀ M δv.

        If δz undoes most of the step without it, mostly that solve's error is left, so it is solved again.
        """
        dz = np.zeros(self._count)
        if not self._count:
            return self._solve(shifts, True, rtol), dz, dz
        if not self._units:
            self._units = [self._response({}, unit, _UNIT_FORCING * rtol) for unit in np.eye(self._count)]
            self._falls = -np.column_stack([self._change({}, unit) for unit in self._units])
        for _ in range(_MOST_PASSES):
            response = self._response(shifts, dz, rtol)
            change = self._change(shifts, response)
            correction = scaled_solve(np.diag(curvature) + self._falls, residual - curvature * dz + change)
            for factor, unit in zip(correction, self._units, strict=True):
                response.add(factor, unit)
            dz, undone = dz + correction, self._falls @ correction
            if np.all(np.abs(undone) <= _CANCELLATION * self._change(shifts, response, signed=False)):
                break
        return response, dz, change - undone

    def _response(self, shifts: Shifts, dz: Array, rtol: float) -> Response:
        """Without `shifts`, to δz alone."""
        slopes = {block: (rows @ dz)[groups] for block, rows, groups in self._links}
        moved = {block: shifts.get(block, 0) - block.inverse_hessian * slope for block, slope in slopes.items()}
        response = self._solve(shifts | moved, bool(shifts), rtol)
        for block, slope in slopes.items():
            response.slopes[block] += slope
        return response

    def _change(self, shifts: Shifts, response: Response, signed: bool = True) -> Array:
        """Eᵀ M δv, or the same of their sizes."""

        def step(block: BoundedVariables) -> Array:
            values = shifts.get(block, 0) - block.inverse_hessian * response.slopes[block]
            return values if signed else np.abs(values)

        return self.total(step, signed)
