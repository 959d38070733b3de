"""The interface of the methods that solve Algorithm 1's subproblems."""

from abc import ABC, abstractmethod
from collections.abc import Callable
from dataclasses import replace
from typing import ClassVar

import numpy as np

from fdal.discretisation.control import Control
from fdal.discretisation.system import System
from fdal.model.options import Options
from fdal.solvers.events import Iterate
from fdal.solvers.linear.blocks import Blocks
from fdal.solvers.linear.selection import LinearSolvers
from fdal.solvers.newton.stopping import stopping_test
from fdal.solvers.newton.subproblem import Point


class Stopped(Exception):
    """The subproblem was left unsolved, at `point`."""

    def __init__(self, status: str, reason: str, point: Point) -> None:
        super().__init__(reason)
        self.status, self.point = status, point


class Method(ABC):
    """Solves the subproblems of one run of Algorithm 1. `steps` counts the Newton matrices of all of them."""

    name: ClassVar[str]  # As in the option `newton`.
    equilibrates: ClassVar[bool] = False  # Whether its linear solves divide each row of the residual by its size.

    def __init__(
        self, system: System, linear: LinearSolvers, options: Options, interrupted: Callable[[], bool]
    ) -> None:
        self.system, self.linear, self.options = system, linear, options
        self.test = stopping_test(options)
        self.steps = self._step_limit = 0
        self._interrupted = interrupted

    def begin(self, start: Iterate) -> Iterate:
        """`start`, made to suit this method."""
        return start

    @np.errstate(all="ignore")  # Overflow shows as an infinite error or a failed solve.
    def solve(self, iterate: Iterate) -> Point:
        """Solve the subproblem with this iterate's μ and ρ, or raise Stopped."""
        self._step_limit = self.steps + self.options.max_newton
        return self._solve(iterate)

    @abstractmethod
    def _solve(self, iterate: Iterate) -> Point: ...

    def moved(self, iterate: Iterate, point: Point) -> Iterate:
        """The iterate at this solution, before Algorithm 1 updates μ or ρ."""
        fields = {"y": point.y, "p": point.p, "u": point.u, "budget_multiplier": point.budget_multiplier}
        return replace(iterate, **fields, nu=point.nu, rho=point.subproblem.rho)  # type: ignore[arg-type]

    def penalty_helps(self, point: Point) -> bool:
        """Whether a larger ρ would lower this point's R."""
        return True

    def prepare_step(self, point: Point, blocks: Blocks, mixed: Control | None = None) -> None:
        """Count a Newton step at `point`, and give its matrix to the linear solver."""
        if self._interrupted():
            raise Stopped("interrupted", "stopped before the end", point)
        if self.steps >= self._step_limit:
            reason = f"a subproblem was not solved within the limit of {self.options.max_newton} Newton steps"
            raise Stopped("newton_failed", reason, point)
        self.steps += 1
        self.linear.linearise(point.system, point.y)
        self.linear.prepare(blocks, point.adjoint_weight, self.equilibrates, mixed)
