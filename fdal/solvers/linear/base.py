"""What the solvers of the Newton system share: their KSP, scaling, and never passing off a failed solve."""

from abc import ABC, abstractmethod
from collections.abc import Mapping
from typing import Any, ClassVar

import numpy as np
from firedrake.petsc import PETSc

from fdal.discretisation.system import System
from fdal.model.options import Options
from fdal.runtime import sparse
from fdal.runtime.parallel import Array, totals
from fdal.solvers.linear.blocks import Blocks
from fdal.solvers.linear.krylov import RecyclingGCR
from fdal.solvers.linear.options import options_in_force, petsc_options, set_from_options

_USELESS = 0.9  # The share of the residual that a step may not leave.
_REASONS = {value: name for name, value in vars(PETSc.KSP.ConvergedReason).items() if name.startswith("DIVERGED")}
_EXACT = 1e-9  # The tolerance of a solver for which a tight one is free.


class LinearSolveError(Exception):
    pass


def row_sizes(system: System, blocks: Blocks, weight: float) -> tuple[Array, Array]:
    """The sizes of the rows of the state and the adjoint equation, when the latter and p are scaled by `weight`."""
    own = system.stiffness_diagonal + np.abs(blocks.reaction)
    return own + blocks.control / weight, own + np.abs(blocks.hessian) * weight


class LinearSolver(ABC):
    """Solves [K + reaction, control; −hessian, Kᵀ + reaction] (δy, δp) = right-hand side on one level.

    A `sturdy` one keeps its search space between solves with one matrix, and can balance the rows of the residual.
    """

    name: ClassVar[str]
    exact: ClassVar[bool] = False  # Whether a tight tolerance costs no more than a loose one.

    def __init__(self, system: System, options: Options, defaults: Mapping[str, Any], sturdy: bool) -> None:
        self.system = system
        self.iterations = 0
        krylov = "python" if sturdy else "fgmres"
        self.petsc = petsc_options({"ksp_type": krylov, "ksp_atol": 0, **defaults}, options)
        self.ksp = PETSc.KSP().create(system.comm)
        self.ksp.setOptionsPrefix(self.petsc.options_prefix)
        self._recycling = RecyclingGCR() if sturdy and self.petsc.parameters["ksp_type"] == krylov else None
        if self._recycling:
            self.ksp.setType(krylov)
            self.ksp.setPythonContext(self._recycling)
        self._configured = False

    @abstractmethod
    def update(self, blocks: Blocks) -> None:
        """Put new nodal blocks into the matrices."""

    def configure(self) -> None:
        set_from_options(self.ksp)

    def try_harder(self) -> bool:
        """After a failure, change to sturdier settings if there are any."""
        return False

    def right_hand_side(self, state: Array, adjoint: Array) -> Array:
        return np.column_stack([state, adjoint])

    def prepare(self, blocks: Blocks, weight: float, balanced: bool) -> None:
        """Solve with these blocks from now on, in a norm that gives the adjoint equation this weight.

        A `balanced` norm also divides each row by its size.
        """
        self._weight = weight
        self.update(Blocks(blocks.reaction, blocks.control / weight, blocks.hessian * weight))
        if self._recycling:
            self._recycling.forget()
            sizes = self.right_hand_side(*row_sizes(self.system, blocks, weight)).ravel() if balanced else 1.0
            self._recycling.weights = 1 / sizes

    def solve(self, state: Array, adjoint: Array, rtol: float) -> tuple[Array, Array]:
        """(δy, δp), or a LinearSolveError."""
        rhs = self.right_hand_side(state, adjoint * self._weight)
        step = np.zeros_like(rhs)
        if "ksp_rtol" not in self.petsc.parameters:
            self.ksp.setTolerances(rtol=min(rtol, _EXACT) if self.exact and not self._recycling else rtol)
        vectors = sparse.placed(self.ksp.getOperators()[0], step, rhs)
        with options_in_force(self.petsc, self.ksp), vectors as (solution, load):
            if not self._configured:
                self.configure()
                self._configured = True
            while (failure := self._attempt(load, solution, rtol)) and self.try_harder():
                pass
        if failure:
            raise LinearSolveError(f"the {self.name} solver failed ({failure})")
        step[self.system.fixed] = 0
        return step[:, 0], step[:, 1] / self._weight

    def _attempt(self, rhs: PETSc.Vec, step: PETSc.Vec, rtol: float) -> str | None:
        """Solve, and say why it failed if it did."""
        self.ksp.solve(rhs, step)
        self.iterations += self.ksp.getIterationNumber()
        failure, left = _REASONS.get(self.ksp.getConvergedReason()), self._share_left(rhs, step)
        if self.exact and left <= rtol:  # Round-off may keep it from the tighter tolerance, which nobody asked for.
            return None
        if left <= _USELESS:
            return failure
        if self._recycling:
            self._recycling.forget()
        return failure or "its step does not lower the true residual"

    def _share_left(self, rhs: PETSc.Vec, step: PETSc.Vec) -> float:
        """Of the true residual. A Krylov method estimates it wrongly if the preconditioner is unstable."""
        residual = rhs.duplicate()
        self.ksp.getOperators()[0].mult(step, residual)
        residual.axpy(-1, rhs)
        weights = self._recycling.weights if self._recycling else 1
        squares = (_square(v.array_r if np.isscalar(weights) else weights * v.array_r) for v in (residual, rhs))
        left, size = totals(self.system.comm, *squares)
        residual.destroy()
        return np.sqrt(left / size) if size else 0

    def destroy(self) -> None:
        """Free the memory now: PETSc defers the collection of parallel objects."""
        if self._recycling:
            self._recycling.forget()
        self.ksp.destroy()


def _square(values: Array) -> float:
    return float(values @ values)
