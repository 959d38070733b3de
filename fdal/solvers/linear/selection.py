"""Which linear solver a level gets, and what happens when it fails."""

from collections.abc import Callable, Sequence
from functools import cached_property
from typing import Any, NamedTuple

import numpy as np
from firedrake.petsc import PETSc

from fdal.discretisation.control import Actuators
from fdal.discretisation.system import System
from fdal.meshes.capacity import factors_fit
from fdal.model.options import Options
from fdal.runtime.parallel import Array, anywhere, totals
from fdal.solvers.events import Listener
from fdal.solvers.linear.base import LinearSolveError, LinearSolver
from fdal.solvers.linear.blocks import Blocks
from fdal.solvers.linear.coarsening import LARGEST_TRIAL, choose_cycle
from fdal.solvers.linear.coupled import Direct, Multigrid, PatchedMultigrid
from fdal.solvers.linear.fieldsplit import Fieldsplit
from fdal.solvers.linear.grids import TELLING_NODES, Cycle, Grid
from fdal.solvers.linear.reduced import Reduced

_TRACE = 1e-6  # Beside the terms of the lowest mode that is not constant. Newton steps converge at about this rate.


class Findings(NamedTuple):
    """What one mesh has shown about multigrid, which will hold on a finer one too."""

    cycle: Cycle | None = None
    slow: bool = False  # Whether the fast V-cycle failed.


class _Prepared(NamedTuple):
    blocks: Blocks
    weight: float
    balanced: bool


class LinearSolvers:
    """The solver that the user chose, or else the fastest that suits the mesh.

    Each has a fast and a sturdy form. Multigrid changes to the sturdy one when the fast one fails. If that
    fails too and the user made no choice, MUMPS is the last resort. `coarser` is what the mesh below found out.
    """

    def __init__(
        self,
        system: System,
        options: Options,
        transfers: Sequence[PETSc.Mat],
        listener: Listener,
        coarser: Findings = Findings(),  # noqa: B008
    ) -> None:
        self.system, self._options, self._listener = system, options, listener
        self.name = options.chosen_linear_solver or ("direct" if not transfers and system.is_small else "multigrid")
        self._transfers, self.findings = transfers, coarser
        self._sturdy = coarser.slow or not system.control.is_explicit
        if self.name != "direct":
            self._choose_cycle(coarser.cycle)
        self._built: LinearSolver | Reduced | None = None
        self._earlier_iterations = 0

    def _choose_cycle(self, coarser: Cycle | None) -> None:
        self._inherited = coarser if self.system.nodes > LARGEST_TRIAL else None
        self._grids, self._cycle = self.system.from_stiffness.get(
            ("cycle", self._inherited, self.system.control.is_explicit),
            lambda: choose_cycle(self.system, self._transfers, self._inherited),
        )
        self.findings = self.findings._replace(cycle=self._cycle if self._transfers else None)

    @property
    def _solver(self) -> LinearSolver | Reduced:
        self._built = self._built or self._build()
        return self._built

    def _build(self) -> LinearSolver | Reduced:
        system, name = self.system, self.name
        if isinstance(system.control, Actuators):
            if name == "direct":
                return Reduced(system, self._options, [Grid.of(system)], None)
            return Reduced(system, self._options, self._grids, self._cycle)
        if name == "multigrid":
            kind = PatchedMultigrid if self._sturdy else Multigrid
            return kind(self.system, self._options, self._grids, self._cycle)
        if name == "fieldsplit":
            return Fieldsplit(self.system, self._options, self._grids, self._sturdy)
        return Direct(self.system, self._options, self._sturdy)

    def rest(self) -> None:
        """Free the fast V-cycle's vectors, which the reports' own would otherwise add to. It is quick to make anew."""
        if isinstance(self._built, Multigrid):
            self.destroy()

    def strengthen(self) -> None:
        """Change to the sturdy form."""
        if not self._sturdy:
            self._sturdy = True
            self.destroy()

    @property
    def iterations(self) -> int:
        return self._earlier_iterations + (self._built.iterations if self._built else 0)

    def prepare(self, blocks: Blocks, weight: float, balanced: bool = False) -> None:
        """Solve with these blocks from now on, in a norm that gives the adjoint equation this weight."""
        blocks = self._regular(blocks)
        self._prepared = _Prepared(blocks, weight, balanced)
        self._solver.prepare(*self._prepared)

    def state_solver(self, reaction: Array) -> Callable[[Array, float], Array]:
        """Prepare for K + reaction alone. Returns what solves with it, for a load and a tolerance."""
        zero = np.zeros(len(reaction))
        self.prepare(Blocks(reaction, self.system.control.coupling(0), zero), 1)
        return lambda load, rtol: self.solve(load, zero, rtol)[0]

    def _regular(self, blocks: Blocks) -> Blocks:
        """The blocks, with a trace of control or curvature on a body where nothing else fixes the level of p or y."""
        system, scales = self.system, self.system.scales
        for body in self._loose_bodies:
            reaction, control, hessian, volume = totals(system.comm, *(np.abs(v[body]) for v in (*blocks, system.mass)))
            if not reaction:
                trace = _TRACE * system.mass * body
                controls = trace * scales.diffusion**2 / max(hessian / volume, scales.cost_unit) * (control == 0)
                pull = trace * scales.cost_unit * (hessian == 0)
                blocks = Blocks(blocks.reaction, blocks.control + controls, blocks.hessian + pull)
        return blocks

    @cached_property
    def _loose_bodies(self) -> list[Array]:
        """The floating bodies that lack a control that can move, or lack a cost of the state."""
        system = self.system
        holds = system.control.covered, system.state_cost.pull > 0
        if isinstance(system.control, Actuators) or not anywhere(system.comm, ~(holds[0] & holds[1])):
            return []
        return [body for body in system.floating_bodies if not all(totals(system.comm, *(h[body] for h in holds)))]

    def solve(self, state: Array, adjoint: Array, rtol: float) -> tuple[Array, Array]:
        """(δy, δp), or a LinearSolveError."""
        return self._persisting(lambda solver: solver.solve(state, adjoint, rtol))

    def solve_step(self, state: Array, adjoint: Array, shift: Array, rtol: float) -> tuple[Array, Array, Array]:
        """For actuators: (δy, δp) and the step in their settings, or a LinearSolveError."""
        return self._persisting(lambda solver: solver.solve_step(state, adjoint, shift, rtol))

    def _persisting(self, solve: Callable[[Any], Any]) -> Any:
        while True:
            try:
                return solve(self._solver)
            except LinearSolveError as error:
                self._fall_back(error)
                self._solver.prepare(*self._prepared)

    def _fall_back(self, error: LinearSolveError) -> None:
        system = self.system
        if self.name == "multigrid" and not self._sturdy:
            self.findings = self.findings._replace(slow=system.nodes >= TELLING_NODES)
            if self._inherited:
                self._choose_cycle(None)
            self.strengthen()
            return
        may_factorise = self._prepared.balanced and self.name == "multigrid" and not self._options.linear_solver
        if not may_factorise or not factors_fit(system.comm, system.dimension, system.nodes):
            raise error
        self._listener.note(f"{error}; going on with the direct solver on this mesh")
        self.destroy()
        self.name = "direct"

    def destroy(self) -> None:
        """Free the solver. The next system builds a new one."""
        if self._built:
            self._earlier_iterations = self.iterations
            self._built.destroy()
            self._built = None
