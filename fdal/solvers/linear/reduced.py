"""The Newton system of a few actuators, by eliminating y and p.

With their loads B and mobilities D, the system is

    L δy − B δq = state,      Lᵀ δp − H δy = adjoint,      δq = shift − D Bᵀ δp.

The responses S = L⁻¹B reduce it to (D⁻¹ + SᵀHS) δq = …, which is small and dense. So only L is ever solved with, and
however large H grows it cannot trouble multigrid. S is kept until L or B has changed enough to spoil it.
"""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np
from firedrake.petsc import PETSc
from scipy.sparse import csc_array

from fdal.discretisation.system import System
from fdal.model.options import Options
from fdal.runtime import sparse
from fdal.runtime.parallel import Array, anywhere, totals
from fdal.solvers.linear.base import LinearSolveError
from fdal.solvers.linear.blocks import Blocks
from fdal.solvers.linear.coupled import FACTORISE, cycle_parameters, set_up_cycle
from fdal.solvers.linear.grids import Cycle, Grid, restrict
from fdal.solvers.linear.matrices import Shifted
from fdal.solvers.linear.options import options_in_force, petsc_options, set_from_options

_ACCURACY = 1e-5  # Of a response. Each Newton step leaves about this share of what it changes.
_SPOILT = 1e-3  # The share of its load that a response may miss once L has changed, before it is solved again.
_SOLVE_SHARE = 0.05  # The tolerance of a solve with L, over that of the whole system.
_TRACE = 1e-3  # Of the lowest eigenvalue that is not 0: a reaction that makes L regular on a floating body.
_REDUNDANT = 1e-14  # Of the dense matrix's diagonal: what round-off leaves of it where two actuators have one effect.
_MOST_ITERATIONS = 200


class _SolvedFor(NamedTuple):
    loads: csc_array
    reaction: Array


class Reduced:
    """Without a `cycle` it factorises L."""

    def __init__(self, system: System, options: Options, grids: Sequence[Grid], cycle: Cycle | None) -> None:
        self.name = "direct" if cycle is None else "multigrid"
        self.iterations = 0
        self._system, self._grids = system, grids
        preconditioner = FACTORISE if cycle is None else cycle_parameters(system.comm, cycle)
        defaults = {"ksp_type": "fgmres", "ksp_atol": 0, "ksp_max_it": _MOST_ITERATIONS, **preconditioner}
        self._petsc = petsc_options(defaults, options)
        self._operators = [[Shifted(grid.stiffness) for grid in grids]]
        if system.adjoint_stiffness is not system.stiffness:
            self._operators.append([Shifted(grid.adjoint_stiffness) for grid in grids])
        self._solvers = [self._solver([shifted.matrix for shifted in operator]) for operator in self._operators]
        self._loads = system.control.matrix
        self._responses, self._solved_for = system.from_stiffness.get("responses", self._no_responses)
        self._reaction = np.full(len(system.mass), np.nan)

    def _no_responses(self) -> tuple[Array, list[_SolvedFor | None]]:
        """The rows of Sᵀ, and what each belongs to."""
        count = len(self._system.control.mass)
        return np.zeros((count, len(self._system.mass))), [None] * count

    def _solver(self, matrices: list[PETSc.Mat]) -> PETSc.KSP:
        ksp = PETSc.KSP().create(self._system.comm)
        ksp.setOptionsPrefix(self._petsc.options_prefix)
        ksp.setOperators(matrices[0])
        if self.name == "multigrid":
            set_up_cycle(ksp.getPC(), matrices, [grid.prolongation for grid in self._grids[1:]])
        with options_in_force(self._petsc, ksp):
            set_from_options(ksp)
        return ksp

    def prepare(self, blocks: Blocks, weight: float, balanced: bool) -> None:
        """`blocks.control` holds the mobilities. No norm is needed."""
        self._mobility, self._hessian = blocks.control, blocks.hessian
        self._moving = np.flatnonzero(self._mobility)
        self._free_response: tuple[Array, Array] | None = None
        self._take_reaction(self._regular(blocks.reaction))
        self._matrix: Array | None = None

    def _reduce(self) -> Array:
        for number in self._moving.tolist():
            self._refresh(number)
        everything = len(self._moving) == len(self._responses)
        self._active_responses = responses = self._responses if everything else self._responses[self._moving]
        curvatures = self._system.comm.allreduce((responses * self._hessian) @ responses.T)
        return curvatures + np.diag(1 / self._mobility[self._moving])

    def solve(self, state: Array, adjoint: Array, rtol: float) -> tuple[Array, Array]:
        return self.solve_step(state, adjoint, np.zeros(len(self._mobility)), rtol)[:2]

    def solve_step(self, state: Array, adjoint: Array, shift: Array, rtol: float) -> tuple[Array, Array, Array]:
        """(δy, δp, δq), or a LinearSolveError."""
        dy, moving, dq = self._without_control(state, rtol), self._moving, np.zeros(len(shift))
        if len(moving):
            self._matrix = self._reduce() if self._matrix is None else self._matrix
            pressures = self._system.comm.allreduce(self._active_responses @ (adjoint + self._hessian * dy))
            dq[moving] = _scaled_solve(self._matrix, shift[moving] / self._mobility[moving] - pressures)
            dy = dy + dq[moving] @ self._active_responses
        return dy, self._solve(-1, adjoint + self._hessian * dy, _SOLVE_SHARE * rtol), dq

    def _without_control(self, state: Array, rtol: float) -> Array:
        """L⁻¹ state. The predictor and the corrector of a step share it."""
        if not anywhere(self._system.comm, state):
            return state
        if self._free_response is None or anywhere(self._system.comm, self._free_response[0] != state):
            self._free_response = state, self._solve(0, state, min(_SOLVE_SHARE * rtol, _SPOILT))
        return self._free_response[1]

    def _regular(self, reaction: Array) -> Array:
        system = self._system
        if anywhere(system.comm, (reaction == 0) & system.free):
            for body in system.floating_bodies:
                if not anywhere(system.comm, reaction[body]):
                    reaction = reaction + _TRACE * system.scales.diffusion * system.mass * body
        return reaction

    def _take_reaction(self, reaction: Array) -> None:
        if not anywhere(self._system.comm, reaction != self._reaction):
            return
        self._reaction = reaction
        for level, grid in enumerate(self._grids):
            reaction = restrict(grid.prolongation, reaction) if level else reaction
            for operator in self._operators:
                operator[level].shift(reaction)

    def _refresh(self, number: int) -> None:
        """Solve for an actuator's response, unless the one at hand will do."""
        response, earlier = self._responses[number], self._solved_for[number]
        if earlier and earlier.reaction is self._reaction and earlier.loads is self._loads:
            return
        left = load = self._loads[:, [number]].toarray().ravel()
        if earlier:
            left = load - earlier.loads[:, [number]].toarray().ravel() + (earlier.reaction - self._reaction) * response
        missed, size = totals(self._system.comm, np.abs(left), np.abs(load))
        if not missed <= size:  # It is a worse guess than 0.
            response[:], left, missed = 0, load, size
            self._solved_for[number] = None
        if missed > _SPOILT * size:
            response += self._solve(0, left, min(_ACCURACY * size / missed, _SPOILT / _SOLVE_SHARE))
            self._solved_for[number] = _SolvedFor(self._loads, self._reaction)

    def _solve(self, which: int, load: Array, rtol: float) -> Array:
        """With L for 0, and with Lᵀ for −1."""
        ksp, solution = self._solvers[which], np.zeros(len(load))
        if "ksp_rtol" not in self._petsc.parameters:
            ksp.setTolerances(rtol=rtol)
        vectors = sparse.placed(ksp.getOperators()[0], solution, load * self._system.free)
        with options_in_force(self._petsc, ksp), vectors as (unknown, right_side):
            ksp.solve(right_side, unknown)
        self.iterations += ksp.getIterationNumber()
        if ksp.getConvergedReason() < 0:
            raise LinearSolveError(f"the {self.name} solver failed on the linearised state equation")
        return solution * self._system.free

    def destroy(self) -> None:
        for held in (*self._solvers, *(shifted.matrix for operator in self._operators for shifted in operator)):
            held.destroy()


def _scaled_solve(matrix: Array, right_side: Array) -> Array:
    """The settings may differ in their units, and in how near they are to a bound."""
    scales = 1 / np.sqrt(np.abs(np.diag(matrix)))
    scaled = scales[:, None] * matrix * scales + _REDUNDANT * np.eye(len(scales))
    try:
        return scales * np.linalg.solve(scaled, scales * right_side)
    except np.linalg.LinAlgError:
        raise LinearSolveError("the actuators' Newton matrix is singular") from None
