"""The linear solvers of one mesh. The strategy lists them, and each takes over when the one before it fails."""

from collections.abc import Callable, Sequence
from enum import Enum
from typing import Any

import numpy as np
from firedrake.petsc import PETSc

from fdal.discretisation.control import Control
from fdal.discretisation.system import System
from fdal.model.options import Options
from fdal.runtime.parallel import Array
from fdal.solvers.events import Listener
from fdal.solvers.linear.base import LinearSolveError, LinearSolver
from fdal.solvers.linear.blocks import Blocks, Solution
from fdal.solvers.linear.coarsening import LARGEST_TRIAL, choose_cycle
from fdal.solvers.linear.coupled import FastMultigrid, RobustMultigrid
from fdal.solvers.linear.direct import Direct
from fdal.solvers.linear.fieldsplit import Fieldsplit
from fdal.solvers.linear.forecast import DirectForecast, Fill
from fdal.solvers.linear.grids import Cycle, Grid, regridded, shallow
from fdal.solvers.linear.reduced import Reduced
from fdal.solvers.linear.shared import SharedSolver

# With a k(y), the solvers reuse K, as the chord method does. Its lag, the largest relative change of a node's
# conductance since, is about the rate of convergence. Nearly tied multipliers move far to the end, so the lag must
# shrink with the steps. See test_heuristic[falling-lag].
_MOST_LAG, _LAG_OVER_STEP, _NO_LAG = 1e-2, 1e3, 1e-7


class Linear(Enum):
    FAST_CYCLE = "the fast V-cycle"
    ROBUST_CYCLE = "the robust V-cycle"
    FIELDSPLIT = "the fieldsplit solver"
    DIRECT = "the direct solver"


class LinearSolvers:
    """`transfers` lead from the coarser meshes to this one, and `cycle` and `fill` were found on those."""

    def __init__(
        self,
        system: System,
        options: Options,
        transfers: Sequence[PETSc.Mat],
        listener: Listener,
        cycle: Cycle | None = None,
        fill: Fill | None = None,
    ) -> None:
        self.system, self.transfers, self.cycle = system, transfers, cycle
        self._options, self._listener = options, listener
        self._inherited = cycle if system.cases[0].nodes > LARGEST_TRIAL else None
        self._queue, self._recycling = [Linear.DIRECT], False
        self._built: LinearSolver | Reduced | None = None
        self._earlier_iterations = 0
        self._control = system.control
        self._coupled_cases = len(system.cases) if system.control.is_nodal else 1
        self._is_shared = system.control.is_nodal and bool(
            system.load_cases or system.gain or system.state_cost.sensors
        )
        if system.control.is_nodal:
            unknowns = 2 * len(system.cases) + self._is_shared
            self.direct = DirectForecast(system.cases[0].stiffness, unknowns, not self._is_shared, fill)
        else:
            self.direct = DirectForecast(system.stiffness, 1, system.adjoint_stiffness is system.stiffness, fill)
        self._tangent = system  # Whose K the solvers have.
        self._states: tuple[Array, Array] | None = None  # The y of that K, and that of the last step.

    def use(self, solvers: Sequence[Linear], recycling: bool) -> None:
        """From now on, try these in turn. `recycling` suits a method that solves with each matrix several times."""
        if (solvers[0], recycling) != (self._queue[0], self._recycling):
            self.destroy()
        self._queue, self._recycling = list(solvers), recycling
        if solvers[0] is not Linear.DIRECT:
            self._choose_cycle()
        if solvers[0] is Linear.FAST_CYCLE and self._cycle.solves_slivers:  # It has no exact solves.
            del self._queue[0]

    @property
    def name(self) -> str:
        """Of the solver in use, as the option `linear_solver` has it."""
        return {Linear.DIRECT: "direct", Linear.FIELDSPLIT: "fieldsplit"}.get(self._queue[0], "multigrid")

    @property
    def has_dear_factors(self) -> bool:
        """Whether each Newton matrix is factorised, at far more work than a solve with it."""
        return self._queue[0] is Linear.DIRECT and self._control.is_nodal and self.direct.is_dear

    @property
    def iterations(self) -> int:
        return self._earlier_iterations + (self._built.iterations if self._built else 0)

    def linearise(self, system: System, y: Array) -> None:
        """From the next `prepare` on, K is the slope of this system's transport near y, and B is its control's."""
        self._control = system.control
        if not (conduction := system.conduction):
            return
        if self._states:
            lag, step = (conduction.distance(y, earlier) for earlier in self._states)
            if lag <= min(_MOST_LAG, _LAG_OVER_STEP * step + _NO_LAG):
                self._states = self._states[0], y.copy()
                return
        self.destroy()
        self._tangent, self._states = system.linearised(y), (y.copy(),) * 2

    def prepare(self, blocks: Blocks, weight: float, equilibrate: bool = False, mixed: Control | None = None) -> None:
        """Solve with these blocks from now on, in a norm that gives the adjoint equation this weight.

        `mixed` is the Lagrangian's derivative in y and u, for a gain that uses y.
        """
        self._prepared = blocks, weight, equilibrate, mixed
        self._hand_over()

    def reconsider(self) -> None:
        """Before a Newton step: go on with a factorisation, if that would have taken less work in the last one."""
        try:
            if self._built:
                self._built.give_way()
        except LinearSolveError as error:
            self._take_the_next(error)

    def _hand_over(self) -> None:
        blocks, weight, equilibrate, mixed = self._prepared
        self._solver.rival = self.direct if Linear.DIRECT in self._queue[1:] else None
        self._solver.act_through(self._control, mixed)
        self._solver.prepare(blocks, weight, equilibrate)

    def solve(self, state: Array, adjoint: Array, rtol: float) -> tuple[Array, Array]:
        """(δy, δp), or a LinearSolveError."""
        return self._in_turn(lambda solver: solver.solve(state, adjoint, rtol))

    def solve_step(self, state: Array, adjoint: Array, shift: Array, rtol: float) -> Solution:
        return self._in_turn(lambda solver: solver.solve_step(state, adjoint, shift, rtol))

    def adjoint_step(self, dp: Array, rtol: float) -> Array:
        return self._in_turn(lambda solver: solver.adjoint_step(dp, rtol))

    def solve_with_shift(self, state: Array, adjoint: Array, shift: Array, rtol: float) -> tuple[Array, Array, Array]:
        """(δy, δp, δu), for actuators."""
        return self._in_turn(lambda solver: solver.solve_with_shift(state, adjoint, shift, rtol))

    def state_solver(self, reaction: Array) -> Callable[[Array, float], Array]:
        """Prepare for K + reaction alone. Returns a function that solves with it, for a load and a tolerance."""
        zero = np.zeros(len(reaction))
        self.prepare(Blocks(reaction, self.system.control.coupling(0), zero), 1)
        return lambda load, rtol: self.solve(load, zero, rtol)[0]

    def release_memory(self) -> None:
        """Free the fast V-cycle's vectors before the reports make their own. It is quick to build again."""
        if isinstance(self._built, FastMultigrid):
            self.destroy()

    def destroy(self) -> None:
        """Free the solver. The next system builds a new one."""
        if self._built:
            self._earlier_iterations = self.iterations
            self._built.destroy()
            self._built = None

    def _choose_cycle(self) -> None:
        """The first load case's serves all."""
        first = self.system.cases[0]
        self._grids, self._cycle = first.from_stiffness.get(
            ("cycle", self._inherited),
            lambda: choose_cycle(first, self.transfers, self._inherited, self._coupled_cases),
        )
        self.cycle = self._cycle if self.transfers else None  # For the next mesh.

    @property
    def _solver(self) -> LinearSolver | Reduced:
        self._built = self._built or self._build(self._queue[0])
        return self._built

    def _build(self, kind: Linear) -> LinearSolver | Reduced:
        system, options = self._tangent, self._options
        grids, cycle = ([Grid.of(system)], None) if kind is Linear.DIRECT else (self._grids, self._cycle)
        if cycle and self._is_shared:
            grids = [*shallow(grids, system.dimension, self._coupled_cases)]
        if grids[0].stiffness is not system.stiffness:
            grids = regridded(system, grids)
        if not system.control.is_nodal:  # The control's block is dense, so y and p are eliminated instead of u.
            return Reduced(system, options, grids, cycle)
        if self._is_shared:
            return SharedSolver(system, options, grids, cycle)
        if kind is Linear.DIRECT:
            return Direct(system, options, self._recycling)
        if kind is Linear.FIELDSPLIT:
            return Fieldsplit(system, options, grids, self._recycling)
        multigrid = FastMultigrid if kind is Linear.FAST_CYCLE else RobustMultigrid
        return multigrid(system, options, grids, self._cycle)

    def _in_turn(self, solve: Callable[[Any], Any]) -> Any:
        while True:
            try:
                return solve(self._solver)
            except LinearSolveError as error:
                self._take_the_next(error)
                self._hand_over()

    def _take_the_next(self, error: LinearSolveError) -> None:
        failed, *rest = self._queue
        if not rest or (rest[0] is Linear.DIRECT and not self.direct.fits):
            raise error
        self._listener.note(f"{error}; going on with {rest[0].value} on this mesh")
        if failed is Linear.FAST_CYCLE:
            self._inherited = None  # The robust cycle gets a trial of its own.
        self.use(rest, self._recycling)
