"""The Newton system of a few actuators, solved by eliminating y and p.

With L = K + reaction, the loads B, the inverse D of the settings' diagonal Hessian, and the Lagrangian's mixed
derivative N, the system is

    L δy − B δu = state,      Lᵀ δp − H δy − N δu = adjoint,      δu = shift − D (Bᵀ δp + Nᵀ δy).

The responses S = L⁻¹B reduce it to (D⁻¹ + SᵀHS + SᵀN + NᵀS) δu = …, which is small and dense. So only L is ever solved
with, and however large H grows it cannot trouble multigrid. S is kept until L or B has changed too much.
"""

from collections.abc import Sequence
from typing import Any, NamedTuple

import numpy as np
from scipy.sparse import csc_array

from fdal.discretisation.control import Control
from fdal.discretisation.system import System
from fdal.model.options import Options
from fdal.runtime.dense import scaled_solve
from fdal.runtime.parallel import Array, anywhere, totals
from fdal.runtime.petsc_options import petsc_options
from fdal.runtime.shifted import ShiftedSolver
from fdal.solvers.linear.base import LinearSolveError, regular_reaction
from fdal.solvers.linear.blocks import Blocks, Solution
from fdal.solvers.linear.coupled import cycle_parameters
from fdal.solvers.linear.direct import FACTORISE
from fdal.solvers.linear.forecast import BEATEN, QUICK_ORDERING, DirectForecast, work_of_cycle
from fdal.solvers.linear.grids import Cycle, Grid, shifted_solver

_RESPONSE_RTOL = 1e-5  # Each Newton step leaves about this share of what it changes.
_STALE = 1e-3  # A response is solved again once ‖b − L s‖₁ is above this share of ‖b‖₁.
_SOLVE_SHARE = 0.05  # The tolerance of a solve with L, over that of the whole system.
_MOST_ITERATIONS = 200
_FOR_ANY_MATRIX = ("ksp_type", "ksp_pc_side", "ksp_norm_type", "pc_")  # The user's options for FGMRES and LU.
# For a symmetric, positive definite matrix. The flexible kind also bears sweeps that are not quite so between ranks.
_CONJUGATE_GRADIENTS = {
    "ksp_type": "fcg",
    "ksp_fcg_mmax": 1,
    "ksp_fcg_truncation_type": "standard",
    "ksp_norm_type": "unpreconditioned",
}


class _SolvedFor(NamedTuple):
    loads: csc_array
    reaction: Array


class Reduced:
    """Without a `cycle` it factorises L. With one, it gives way once its `rival` would take less work."""

    rival: DirectForecast | None = None

    def __init__(self, system: System, options: Options, grids: Sequence[Grid], cycle: Cycle | None) -> None:
        self.name = "direct" if cycle is None else "multigrid"
        self.iterations = 0
        self._system = system
        self.act_through(system.control, None)
        self._options, self._grids, self._cycle = options, grids, cycle
        self._solvers: list[ShiftedSolver] = []  # For L, and then for Lᵀ if that differs.
        self._is_definite: bool | None = None
        self._work_of_iteration, self._matrices = 0.0, 0
        self._works = [0.0]  # Multigrid's, in each Newton step so far.
        self._responses, self._solved_for = system.from_stiffness.get("responses", self._no_responses)
        self._reaction = np.full(len(system.mass), np.nan)

    def _no_responses(self) -> tuple[Array, list[_SolvedFor | None]]:
        """The rows of Sᵀ, and the L and B that each belongs to."""
        count = len(self._system.control.mass)
        return np.zeros((count, len(self._system.mass))), [None] * count

    def act_through(self, control: Control, mixed: Control | None) -> None:
        self._loads, self._mixed = control.matrix, mixed

    def prepare(self, blocks: Blocks, weight: float, equilibrate: bool) -> None:
        """`blocks.control` is D. No norm is needed."""
        self._inverse_hessian, self._hessian = blocks.control, blocks.hessian
        self._moving = np.flatnonzero(self._inverse_hessian)
        self._uncontrolled: tuple[Array, Array] | None = None
        self._dense: Array | None = None
        self._works.append(0.0)
        system, reaction = self._system, regular_reaction(self._system, blocks.reaction)
        if anywhere(system.comm, reaction != self._reaction):
            self._reaction, self._matrices = reaction, self._matrices + 1
            is_definite = self._grids[0].is_symmetric and not anywhere(system.comm, reaction + system.exchange < 0)
            if is_definite != self._is_definite:
                self._build(is_definite)
            for solver in self._solvers:
                solver.shift(reaction)

    def _build(self, is_definite: bool) -> None:
        self.destroy()
        petsc = petsc_options(
            self._defaults(is_definite), self._options.solver_parameters, self._options.options_prefix
        )
        sides = [False] if self._grids[0].is_symmetric else [False, True]
        self._solvers = [shifted_solver(self._grids, petsc, adjoint) for adjoint in sides]
        self._state, self._adjoint, self._is_definite = self._solvers[0], self._solvers[-1], is_definite
        sweeps = int(petsc.parameters.get("mg_levels_pc_sor_its", 1))
        self._work_of_iteration = work_of_cycle([grid.stiffness for grid in self._grids], sweeps, unknowns=1)

    def give_way(self) -> None:
        if self.rival and self.rival.beats(self._works, matrix_changes=self._matrices > 1):
            raise LinearSolveError(BEATEN)

    def _defaults(self, is_definite: bool) -> dict[str, Any]:
        """Conjugate gradients need no restart, so more of their iterations cost less than more sweeps."""
        comm, options, cycle = self._system.comm, self._options, self._cycle
        given = petsc_options({}, options.solver_parameters, options.options_prefix).parameters
        uses_symmetry = is_definite and not any(name.startswith(_FOR_ANY_MATRIX) for name in given)
        krylov = {"ksp_type": "fgmres", "ksp_atol": 0, "ksp_max_it": _MOST_ITERATIONS}
        if cycle is None:
            ordering = {} if options.chosen_linear_solver else {"mat_mumps_icntl_7": QUICK_ORDERING}
            return krylov | FACTORISE | ordering | ({"pc_type": "cholesky"} if uses_symmetry else {})
        if not uses_symmetry:
            return krylov | cycle_parameters(comm, cycle)
        krylov |= {**_CONJUGATE_GRADIENTS, "ksp_max_it": _MOST_ITERATIONS * cycle.sweeps}
        return krylov | cycle_parameters(comm, cycle._replace(sweeps=1))

    def solve(self, state: Array, adjoint: Array, rtol: float) -> tuple[Array, Array]:
        return self.solve_with_shift(state, adjoint, np.zeros(len(self._inverse_hessian)), rtol)[:2]

    def solve_step(self, state: Array, adjoint: Array, shift: Array, rtol: float) -> Solution:
        """Its `dp` is Lᵀδp, since the other steps follow without δp itself."""
        dy, load, du = self._without_adjoint(state, adjoint, shift, rtol)
        return Solution(dy, load, dy, (shift - du) / np.where(self._inverse_hessian > 0, self._inverse_hessian, 1))

    def solve_with_shift(self, state: Array, adjoint: Array, shift: Array, rtol: float) -> tuple[Array, Array, Array]:
        """(δy, δp, δu), or a LinearSolveError."""
        dy, load, du = self._without_adjoint(state, adjoint, shift, rtol)
        return dy, self.adjoint_step(load, rtol), du

    def adjoint_step(self, load: Array, rtol: float) -> Array:
        return self._solve(self._adjoint, load, _SOLVE_SHARE * rtol)

    def _without_adjoint(self, state: Array, adjoint: Array, shift: Array, rtol: float) -> tuple[Array, Array, Array]:
        dy, moving, du = self._without_control(state, rtol), self._moving, np.zeros(len(shift))
        if len(moving):
            self._dense = self._reduce() if self._dense is None else self._dense
            gradient = self._system.comm.allreduce(self._moving_responses @ (adjoint + self._curved(dy)))
            gradient += self._mixed.transpose(dy)[moving] if self._mixed else 0
            try:
                du[moving] = scaled_solve(self._dense, shift[moving] / self._inverse_hessian[moving] - gradient)
            except np.linalg.LinAlgError:
                raise LinearSolveError("the actuators' Newton matrix is singular") from None
            dy = dy + du[moving] @ self._moving_responses
        return dy, adjoint + self._curved(dy) + (self._mixed.forcing(du) if self._mixed else 0), du

    def _curved(self, dy: Array) -> Array:
        """H δy."""
        sensors = self._system.state_cost.sensors
        return self._hessian * dy + sensors.curvature_times(dy) if sensors else self._hessian * dy

    def _reduce(self) -> Array:
        """The dense matrix, for the actuators that can move."""
        for number in self._moving.tolist():
            self._refresh(number)
        all_move = len(self._moving) == len(self._responses)
        self._moving_responses = responses = self._responses if all_move else self._responses[self._moving]
        curvatures = np.array([*map(self._curved, responses)]) @ responses.T
        if self._mixed:
            cross = responses @ self._mixed.matrix[:, self._moving]
            curvatures += cross + cross.T
        return self._system.comm.allreduce(curvatures) + np.diag(1 / self._inverse_hessian[self._moving])

    def _without_control(self, state: Array, rtol: float) -> Array:
        """L⁻¹ state. The predictor and the corrector of a step share it."""
        if not anywhere(self._system.comm, state):
            return state
        if self._uncontrolled is None or anywhere(self._system.comm, self._uncontrolled[0] != state):
            self._uncontrolled = state, self._solve(self._state, state, min(_SOLVE_SHARE * rtol, _STALE))
        return self._uncontrolled[1]

    def _refresh(self, number: int) -> None:
        """Solve for an actuator's response, unless the one at hand is still good."""
        response, earlier = self._responses[number], self._solved_for[number]
        if earlier and earlier.reaction is self._reaction and earlier.loads is self._loads:
            return
        residual = load = self._loads[:, [number]].toarray().ravel()
        if earlier:
            residual = load - earlier.loads[:, [number]].toarray().ravel()
            residual += (earlier.reaction - self._reaction) * response
        error, size = totals(self._system.comm, np.abs(residual), np.abs(load))
        if not error <= size:  # It is a worse guess than 0.
            response[:], residual, error = 0, load, size
            self._solved_for[number] = None
        if error > _STALE * size:
            response += self._solve(self._state, residual, _RESPONSE_RTOL * size / error)
            self._solved_for[number] = _SolvedFor(self._loads, self._reaction)

    def _solve(self, solver: ShiftedSolver, load: Array, rtol: float) -> Array:
        solution = solver.solve(load * self._system.free, rtol)
        self.iterations += solver.ksp.getIterationNumber()
        self._works[-1] += solver.ksp.getIterationNumber() * self._work_of_iteration
        if solver.ksp.getConvergedReason() < 0:
            raise LinearSolveError(f"the {self.name} solver failed on the linearised state equation")
        return solution * self._system.free

    def destroy(self) -> None:
        for solver in self._solvers:
            solver.destroy()
