"""The solver for a control field with load cases, sensors or a gain that uses y: the robust V-cycle, or MUMPS.

A case joins a patch only near its own active bounds, so the work grows in proportion to the number of cases.
"""

from collections.abc import Sequence
from typing import Any

import numpy as np
from firedrake.petsc import PETSc

from fdal.discretisation.system import System
from fdal.model.options import Options
from fdal.runtime import sparse
from fdal.runtime.parallel import Array, maxima
from fdal.solvers.linear.base import regular_reaction
from fdal.solvers.linear.blocks import Blocks, Solution
from fdal.solvers.linear.coupled import PatchedMultigrid, cycle_parameters
from fdal.solvers.linear.direct import FACTORISE
from fdal.solvers.linear.forecast import work_of_cycle
from fdal.solvers.linear.grids import Cycle, Grid
from fdal.solvers.linear.matrices import Couplings
from fdal.solvers.linear.patches import PatchSmoother
from fdal.solvers.linear.shared_matrix import NodalTerms, SharedMatrix

_LEAST_WEIGHT = 1e-12  # In the residual's norm, of the equation of q where the control cannot move.
_GENERAL = 2  # Its cycle reads whole rows, and so is this many times as much work as one that reads K alone.


class _Sweeps:
    """A Python PC."""

    def __init__(self, matrix: SharedMatrix, count: int) -> None:
        self._matrix, self._count = matrix, count

    def apply(self, pc: PETSc.PC, residual: PETSc.Vec, correction: PETSc.Vec) -> None:
        self._matrix.sweep(residual.array_r, correction.array, self._count)


class _SharedSmoother(PatchSmoother):
    """Its nodes are those of all cases. The patch also has q wherever it has some case."""

    _coupled: SharedMatrix  # type: ignore[assignment]

    def _gains(self) -> list[Array]:
        own = self._coupled
        hessian, control = own.by_case(np.abs(own.hessian)), own.control * own.terms.gain**2
        pivot = own.by_case(own.stiffness_diagonal) + np.abs(own.terms.reaction)
        pivot = np.maximum(pivot, np.sqrt((control * hessian).sum(axis=0)))
        return [(hessian / pivot).ravel(), (control / pivot).ravel()]

    def _strongest(self, largest: list[float]) -> float:
        return super()._strongest(largest) * len(self._coupled.terms.gain)

    def _beyond(self, products: Array, limit: float) -> Array:
        """The cases' feedbacks add up. Those with less than an even share of the limit stay out."""
        by_case = self._coupled.by_case(products)
        return ((by_case.sum(axis=0) > limit) & (by_case > limit / len(by_case))).ravel()

    def _leave_out(self, patch: Array | None) -> None:
        self._coupled.frozen[:] = False if patch is None else patch

    def _rows_of(self, patch: Array) -> tuple[Array, PETSc.Mat]:
        matrix = self._coupled.matrix
        unknowns = np.flatnonzero(np.r_[np.repeat(patch, 2), self._coupled.by_case(patch).any(axis=0)])
        return unknowns, sparse.submatrix(matrix, matrix.owner_range[0] + unknowns, np.arange(*matrix.owner_range))


class SharedSolver(PatchedMultigrid):
    """Without a `cycle` it factorises the matrix of its one grid."""

    def __init__(self, system: System, options: Options, grids: Sequence[Grid], cycle: Cycle | None) -> None:
        self.name, self._sweeps = ("multigrid", cycle.sweeps) if cycle else ("direct", 0)
        parameters = (
            cycle_parameters(system.comm, Cycle(damped=cycle.damped), coarsest=FACTORISE) if cycle else FACTORISE
        )
        work = _GENERAL * work_of_cycle([grid.stiffness for grid in grids], self._sweeps)
        super().__init__(
            system, options, {name: value for name, value in parameters.items() if "levels_pc" not in name}, work
        )
        self._sensors = system.state_cost.sensors.curvature() if system.state_cost.sensors else None
        control, hessian = (sparse.identity(len(mass), system.comm) for mass in (system.control.mass, system.mass))
        if self._sensors:
            hessian.axpy(1, self._sensors, PETSc.Mat.Structure.DIFFERENT)
        couplings, self._coupled = Couplings(control, hessian), []
        for grid in grids:
            couplings = couplings.coarsened(grid) if self._coupled else couplings
            self._coupled.append(SharedMatrix(grid, couplings, len(system.cases), bool(system.gain)))
        self._use_cycle([coarse.prolongation() for coarse in self._coupled[1:]] if cycle else None)

    def _smoother(self, coupled: Any, ksp: PETSc.KSP) -> PatchSmoother:
        ksp.getPC().setType("python")
        ksp.getPC().setPythonContext(_Sweeps(coupled, self._sweeps))
        return _SharedSmoother(coupled, ksp)

    def prepare(self, blocks: Blocks, weight: float, equilibrate: bool) -> None:
        """p is scaled by the weight, and q by the weight over the largest gain."""
        control, mixed, finest = self._acting, self._mixed, self._coupled[0]
        unit = maxima(self.system.comm, np.abs(control.gains))[0] or 1
        self._weight, self._gradient_unit = weight, weight / unit
        self._mobility = control.without_gains(blocks.control)  # M D
        self._blocks = Blocks(blocks.reaction, self._mobility * unit**2 / weight, blocks.hessian * weight)
        reaction = finest.by_case(regular_reaction(self.system, blocks.reaction))
        self._terms = NodalTerms(reaction, control.gains / unit, mixed.gains * weight / unit if mixed else 0 * reaction)
        self.update(self._blocks)

        diagonal = self.system.stiffness_diagonal + np.abs(blocks.reaction)
        own, free = finest.by_case(diagonal).mean(axis=0), finest.control * (self._terms.gain**2).max(axis=0)
        self._sizes = diagonal, diagonal + np.abs(finest.hessian)
        rows = 1 / np.column_stack(self._sizes).ravel() if equilibrate else np.ones(2 * len(diagonal))
        if self._recycling:
            self._recycling.forget()
            self._recycling.weights = np.r_[rows, (free / (own + free) + _LEAST_WEIGHT) * (1 if equilibrate else own)]

    def update(self, blocks: Blocks) -> None:
        finer, terms = self._coupled[0], self._terms
        finer.couplings.hessian.zeroEntries()
        for matrix, values in zip(finer.couplings, (blocks.control, blocks.hessian), strict=True):
            matrix.setDiagonal(sparse.as_vec(values, self.system.comm))
        if self._sensors:
            finer.couplings.hessian.axpy(self._weight, self._sensors, PETSc.Mat.Structure.SUBSET)
            free = sparse.as_vec(self.system.free.astype(float), self.system.comm)
            finer.couplings.hessian.diagonalScale(free, free)
        finer.update(terms)
        for coarse in self._coupled[1:]:
            coarse.couplings.refresh(finer.couplings, coarse.grid)
            finer, terms = coarse, terms.coarsened(coarse.grid.of_one_case, finer.control)
            coarse.update(terms)
        self._new_matrix()

    def solve(self, state: Array, adjoint: Array, rtol: float) -> tuple[Array, Array]:
        return self.solve_step(state, adjoint, np.zeros(len(self._mobility)), rtol)[:2]

    def solve_step(self, state: Array, adjoint: Array, shift: Array, rtol: float) -> Solution:
        """The shift goes into the equation of q, where a large D does not magnify it."""
        moved = self._acting.mass * shift
        offset = -np.divide(moved, self._mobility, out=np.zeros(len(shift)), where=self._mobility > 0)
        load = np.r_[np.column_stack([state, adjoint * self._weight]).ravel(), offset * self._gradient_unit]
        step, pairs = self._solved(load, rtol), 2 * len(state)
        adjoint_residual = (sparse.multiply(self._coupled[0].matrix, step) - load)[1:pairs:2]
        dy, dp = step[:pairs].reshape(-1, 2).T * self.system.free
        dy_for_multipliers = dy + self.system.free * adjoint_residual / self._sizes[1]
        return Solution(dy, dp / self._weight, dy_for_multipliers, step[pairs:] / self._gradient_unit - offset)

    def destroy(self) -> None:
        super().destroy()
        if self._sensors:
            self._sensors.destroy()
