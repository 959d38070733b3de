"""Which linear solver a level gets, and what happens when it fails."""

from collections.abc import Sequence

from firedrake.petsc import PETSc

from fdal.discretisation.system import System
from fdal.meshes.capacity import factors_fit
from fdal.parallel import Array
from fdal.settings import Settings
from fdal.solvers.coupled import Direct, Multigrid
from fdal.solvers.events import Listener
from fdal.solvers.fieldsplit import Fieldsplit
from fdal.solvers.grids import is_small
from fdal.solvers.linear import LinearSolveError, LinearSolver
from fdal.solvers.subproblem import Blocks

_SOLVERS: dict[str, type[Multigrid | Fieldsplit | Direct]] = {
    kind.name: kind for kind in (Multigrid, Fieldsplit, Direct)
}


class Solvers:
    """The solver that the user chose. Without a choice, the fastest that suits the mesh, and MUMPS if that fails.

    Multigrid can fail at large ρ where the state is at its bound on many nodes that have no free control of their own.
    """

    def __init__(self, system: System, settings: Settings, transfers: Sequence[PETSc.Mat], listener: Listener) -> None:
        self.system, self._settings, self._listener = system, settings, listener
        automatic = "direct" if settings.paper or (not transfers and is_small(system)) else "multigrid"
        self._solver: LinearSolver = _SOLVERS[settings.linear_solver or automatic](system, settings, transfers)
        self._earlier_iterations = 0

    @property
    def name(self) -> str:
        return self._solver.name

    @property
    def iterations(self) -> int:
        return self._earlier_iterations + self._solver.iterations

    def prepare(self, blocks: Blocks, weight: float) -> None:
        """Solve with these blocks from now on, in a norm that gives the adjoint equation this weight."""
        self._prepared = blocks, weight
        self._solver.prepare(blocks, weight)

    def solve(self, state: Array, adjoint: Array, rtol: float) -> tuple[Array, Array]:
        """(δy, δp), or a LinearSolveError."""
        try:
            return self._solver.solve(state, adjoint, rtol)
        except LinearSolveError as error:
            system = self.system
            fixed_choice = self._settings.linear_solver or self.name == "direct"
            if fixed_choice or not factors_fit(system.comm, system.dimension, system.stiffness.getSize()[0]):
                raise
            self._listener.note(f"{error}; going on with the direct solver on this mesh")
        self._earlier_iterations = self.iterations
        self._solver.destroy()
        self._solver = Direct(self.system, self._settings, ())
        self._solver.prepare(*self._prepared)
        return self._solver.solve(state, adjoint, rtol)

    def destroy(self) -> None:
        self._solver.destroy()
