"""What the solvers of the coupled Newton system share: the KSP, scaling, and checking the true residual."""

from abc import ABC, abstractmethod
from collections.abc import Mapping
from functools import cached_property
from typing import Any, ClassVar

import numpy as np
from firedrake.petsc import PETSc

from fdal.discretisation.system import System
from fdal.model.options import Options
from fdal.runtime import sparse
from fdal.runtime.parallel import Array, anywhere, totals
from fdal.runtime.petsc_options import options_in_force, petsc_options, set_from_options
from fdal.solvers.linear.blocks import Blocks, Solution
from fdal.solvers.linear.forecast import DirectForecast
from fdal.solvers.linear.krylov import RecyclingGCR

_LEAST_REDUCTION = 0.9  # A step that leaves more than this share of the true residual has failed.
_REASONS = {value: name for name, value in vars(PETSc.KSP.ConvergedReason).items() if name.startswith("DIVERGED")}
_EXACT_RTOL = 1e-9  # For a solver that is `exact`.
_REGULARISATION = 1e-6  # Beside the terms of the lowest mode that is not constant. Newton converges at about this rate.
_FLOATING_REACTION = 1e-3  # Of the lowest eigenvalue that is not 0.


class LinearSolveError(Exception):
    pass


class LinearSolver(ABC):
    """Solves [K + reaction, control; −hessian, Kᵀ + reaction] (δy, δp) = right-hand side on one level.

    With `recycling`, it keeps its Krylov space between solves with one matrix, and can equilibrate the residual's rows.
    See test_heuristic[recycling].
    """

    exact: ClassVar[bool] = False  # Whether a tight tolerance costs no more than a loose one.
    name: str
    rival: DirectForecast | None = None  # The factorisation that may take over.

    def __init__(self, system: System, options: Options, defaults: Mapping[str, Any], recycling: bool) -> None:
        self.system = system
        self.iterations = 0
        krylov = "python" if recycling else "fgmres"
        defaults = {"ksp_type": krylov, "ksp_atol": 0, **defaults}
        self.petsc = petsc_options(defaults, options.solver_parameters, options.options_prefix)
        self.ksp = PETSc.KSP().create(system.comm)
        self.ksp.setOptionsPrefix(self.petsc.options_prefix)
        self._recycling = RecyclingGCR() if recycling and self.petsc.parameters["ksp_type"] == krylov else None
        if self._recycling:
            self.ksp.setType(krylov)
            self.ksp.setPythonContext(self._recycling)
        self._configured = False

    @abstractmethod
    def update(self, blocks: Blocks) -> None:
        """Put new nodal blocks into the matrices."""

    def act_through(self, control: Any, mixed: Any) -> None:
        """From the next `prepare` on: the control with its present gain, and the Lagrangian's mixed derivative."""
        self._acting, self._mixed = control, mixed

    def configure(self) -> None:
        set_from_options(self.ksp)

    def give_way(self) -> None:  # noqa: B027
        """Raise a LinearSolveError if the `rival` should solve with the next matrix."""

    def try_harder(self) -> bool:
        """After a failure, strengthen the preconditioner. Returns whether that was possible."""
        return False

    def right_hand_side(self, state: Array, adjoint: Array) -> Array:
        return np.column_stack([state, adjoint])

    def prepare(self, blocks: Blocks, weight: float, equilibrate: bool) -> None:
        """Solve with these blocks from now on, in a norm that gives the adjoint equation this weight.

        With `equilibrate`, the norm also divides each row by its size. See test_heuristic[equilibrated-rows].
        """
        self._weight, blocks = weight, self._regularised(blocks)
        self._blocks = Blocks(blocks.reaction, blocks.control / weight, blocks.hessian * weight)
        self.update(self._blocks)
        if self._recycling:
            self._recycling.forget()
            self._recycling.weights = 1 / self.right_hand_side(*self._row_sizes()).ravel() if equilibrate else 1.0

    def _row_sizes(self) -> tuple[Array, Array]:
        """Of the state equation and of the weighted adjoint equation."""
        diagonal = self.system.stiffness_diagonal + np.abs(self._blocks.reaction)
        return diagonal + self._blocks.control, diagonal + np.abs(self._blocks.hessian)

    def _regularised(self, blocks: Blocks) -> Blocks:
        """With a little control or curvature on each body where nothing else fixes the level of p or of y."""
        system, scales = self.system, self.system.scales
        for body in self._bodies_that_may_be_singular:
            reaction, control, hessian, volume = totals(system.comm, *(np.abs(v[body]) for v in (*blocks, system.mass)))
            if not reaction:
                mass = _REGULARISATION * system.mass * body
                more_control = mass * scales.diffusion**2 / max(hessian / volume, scales.cost_unit) * (control == 0)
                more_hessian = mass * scales.cost_unit * (hessian == 0)
                blocks = Blocks(blocks.reaction, blocks.control + more_control, blocks.hessian + more_hessian)
        return blocks

    @cached_property
    def _bodies_that_may_be_singular(self) -> list[Array]:
        """Those with no Dirichlet or Robin condition, and either no control that can move or no cost of the state."""
        system = self.system
        controlled, observed = system.control.covered, system.state_cost.weight > 0
        if not anywhere(system.comm, ~(controlled & observed)):
            return []
        bodies = system.floating_bodies
        return [body for body in bodies if not all(totals(system.comm, controlled[body], observed[body]))]

    def solve_step(self, state: Array, adjoint: Array, shift: Array, rtol: float) -> Solution:
        """With the control moving by `shift`, besides what δp does to it.

        Where a nodal block outweighs K, it would magnify the error of an inexact solve. So each multiplier and each
        control takes its step from the equation that it stands in, and absorbs that row's residual.
        See test_heuristic[absorbed-residual].
        """
        system, weight, (reaction, control, hessian) = self.system, self._weight, self._blocks
        state = state + system.control.forcing(shift) * system.free
        dy, dp = self.solve(state, adjoint, rtol)
        state_residual = sparse.multiply(system.stiffness, dy) + reaction * dy + control * weight * dp - state
        adjoint_residual = sparse.multiply(system.adjoint_stiffness, dp) + reaction * dp - adjoint
        adjoint_residual -= hessian / weight * dy
        state_sizes, adjoint_sizes = self._row_sizes()
        dy_for_multipliers = dy + weight * adjoint_residual / adjoint_sizes
        dp_for_controls = dp - state_residual / (weight * state_sizes)
        return Solution(dy, dp, dy_for_multipliers, system.control.transpose(dp_for_controls))

    def adjoint_step(self, dp: Array, rtol: float) -> Array:
        """δp, from the `dp` of a Solution."""
        return dp

    def solve(self, state: Array, adjoint: Array, rtol: float) -> tuple[Array, Array]:
        """(δy, δp), or a LinearSolveError."""
        step = self._solved(self.right_hand_side(state, adjoint * self._weight), rtol)
        step[self.system.fixed] = 0
        return step[:, 0], step[:, 1] / self._weight

    def _solved(self, rhs: Array, rtol: float) -> Array:
        step = np.zeros_like(rhs)
        if "ksp_rtol" not in self.petsc.parameters:
            self.ksp.setTolerances(rtol=min(rtol, _EXACT_RTOL) if self.exact and not self._recycling else rtol)
        vectors = sparse.placed(self.ksp.getOperators()[0], step, rhs)
        with options_in_force(self.petsc, self.ksp), vectors as (solution, load):
            if not self._configured:
                self.configure()
                self._configured = True
            while (failure := self._attempt(load, solution, rtol)) and self.try_harder():
                pass
        if failure:
            raise LinearSolveError(f"the {self.name} solver failed ({failure})")
        return step

    def _attempt(self, rhs: PETSc.Vec, step: PETSc.Vec, rtol: float) -> str | None:
        """Solve, and say why it failed if it did."""
        was_recycled = bool(self._recycling and self._recycling.has_directions)
        self.ksp.solve(rhs, step)
        self.iterations += self.ksp.getIterationNumber()
        failure, left = _REASONS.get(self.ksp.getConvergedReason()), self._relative_residual(rhs, step)
        if self.exact and left <= rtol:  # Round-off may keep it from the tighter tolerance, which nobody asked for.
            return None
        if left <= _LEAST_REDUCTION:
            return failure
        if self._recycling:
            self._recycling.forget()
        if was_recycled and not failure:  # The old directions cancelled, and left only their round-off.
            return self._attempt(rhs, step, rtol)
        return failure or "its step does not lower the true residual"

    def _relative_residual(self, rhs: PETSc.Vec, step: PETSc.Vec) -> float:
        """‖rhs − A step‖ / ‖rhs‖. A Krylov method's own estimate is wrong if the preconditioner is unstable."""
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


def regular_reaction(system: System, reaction: Array) -> Array:
    """With a little more on each floating body that has none, so that K + reaction is regular by itself."""
    if anywhere(system.comm, (reaction == 0) & system.free):
        for body in system.floating_bodies:
            if not anywhere(system.comm, reaction[body]):
                reaction = reaction + _FLOATING_REACTION * system.scales.diffusion * system.mass * body
    return reaction


def _square(values: Array) -> float:
    return float(values @ values)
