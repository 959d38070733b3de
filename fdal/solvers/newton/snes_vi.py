"""PETSc's reduced-space VI Newton method on (y, p, u), which takes the steps of Algorithm 2.

The unknowns of a node are y, p and u, or with an L¹ cost the two signed parts of u. PETSc decides which controls are
at their bounds; each of its linear systems then goes to fdal's solvers with the other controls eliminated.
"""

from typing import Any

import numpy as np
from firedrake.petsc import PETSc
from scipy.sparse import coo_array

from fdal.runtime import sparse
from fdal.runtime.petsc_options import options_in_force, petsc_options
from fdal.solvers.newton.method import Stopped
from fdal.solvers.newton.semismooth import SemismoothNewton
from fdal.solvers.newton.subproblem import Point

_FORCING = 1e-6  # Tight, because u here follows p only through the linear solve.
_DEFAULTS = {
    "snes_type": "vinewtonrsls",
    "snes_linesearch_type": "none",
    "snes_vi_zero_tolerance": 0,
    "snes_max_it": 10**6,
    "vi_ksp_type": "preonly",
}


class SnesVI(SemismoothNewton):
    name = "snes-vi"

    def newton_steps(self, point: Point) -> Point:
        if self.step_control.error_over_tolerance(point, self.test) <= 1:
            return point
        return _SnesSolve(self, point).solve()


class _SnesSolve:
    """One SNES solve: its callbacks, and the preconditioner that eliminates u.

    An exception must not cross PETSc's frames, so the callbacks keep it in `_stopped` until the solve has returned.
    """

    def __init__(self, method: SemismoothNewton, start: Point) -> None:
        self._method, self._system = method, method.system
        self._point = self._accepted = start  # The last one evaluated, and the last one that SNES stepped to.
        self._width = 2 + len(self._system.control.branches)
        self._stopped: Stopped | None = None
        self._solved = False

    def solve(self) -> Point:
        system, start = self._system, self._point
        values = np.column_stack([start.y, start.p, *system.control.minimisers(start.p)[0]])
        lower, upper = np.full_like(values, PETSc.NINFINITY), np.full_like(values, PETSc.INFINITY)
        for column, branch in enumerate(system.control.branches, 2):
            lower[:, column], upper[:, column] = np.clip(
                np.broadcast_arrays(branch.lower, branch.upper), PETSc.NINFINITY, PETSc.INFINITY
            )
        unknowns, *bounds = (sparse.as_vec(array, system.comm) for array in (values, lower, upper))

        petsc = petsc_options(_DEFAULTS, self._method.options.solver_parameters, self._method.options.options_prefix)
        self._snes = snes = PETSc.SNES().create(system.comm)
        snes.setOptionsPrefix(petsc.options_prefix)
        snes.getKSP().setOptionsPrefix(petsc.options_prefix + "vi_")
        snes.getKSP().getPC().setType("python")
        snes.getKSP().getPC().setPythonContext(self)
        jacobian = self._assemble()
        snes.setFunction(self._residual, unknowns.duplicate())
        snes.setJacobian(self._jacobian, jacobian)
        try:
            with options_in_force(petsc, snes):
                snes.setFromOptions()
                snes.setVariableBounds(*bounds)
                snes.setConvergenceTest(self._test)
                snes.solve(None, unknowns)
            reason = snes.getConvergedReason()
        finally:
            snes.destroy()
            jacobian.destroy()
        if not self._solved:
            raise self._stopped or Stopped("newton_failed", f"SNES stopped with reason {reason}", self._accepted)
        return self._accepted

    def _residual(self, snes: PETSc.SNES, unknowns: PETSc.Vec, residual: PETSc.Vec) -> None:
        system = self._system
        y, p, *controls = unknowns.array_r.reshape(-1, self._width).T.copy()
        self._point = point = Point(self._point.subproblem, y, p)
        control = system.control
        state = point.state_residual + control.forcing(point.u - sum(controls))
        state[system.fixed] = 0
        gradients = [
            control.curvature * u + branch.slope + control.transpose(p)
            for u, branch in zip(controls, control.branches, strict=True)
        ]
        residual.array_w[:] = np.column_stack([state, point.adjoint_residual, *gradients]).ravel()

    def _assemble(self) -> PETSc.Mat:
        system, width, blocks = self._point.tangent, self._width, self._point.blocks()
        own = np.arange(len(system.mass))
        nodes = own + system.stiffness.getOwnershipRange()[0]
        ones = np.ones(len(own))
        forcing, bt_p = system.control.forcing(ones) * system.free, system.control.transpose(ones)
        nodal = [(0, 0, blocks.reaction), (1, 1, blocks.reaction), (1, 0, -blocks.hessian)]
        for k in range(2, width):
            nodal += [(0, k, -forcing), (k, 1, bt_p), (k, k, system.control.curvature * ones)]
        entries = [(width * own + i, width * nodes + j, values) for i, j, values in nodal]
        for i, matrix in enumerate([system.stiffness, system.adjoint_stiffness]):
            part = sparse.own_rows(matrix).tocoo()
            entries.append((width * part.row + i, width * part.col + i, part.data))
        rows, columns, values = map(np.concatenate, zip(*entries, strict=True))
        shape = width * len(own), width * system.stiffness.getSize()[1]
        return sparse.from_rows(coo_array((values, (rows, columns)), shape=shape).tocsr(), shape[0], system.comm)

    def _jacobian(self, snes: PETSc.SNES, unknowns: PETSc.Vec, jacobian: PETSc.Mat, _: PETSc.Mat) -> None:
        current = self._assemble()
        current.copy(jacobian, PETSc.Mat.Structure.SAME)
        current.destroy()

    def apply(self, pc: PETSc.PC, residual: PETSc.Vec, correction: PETSc.Vec) -> None:
        """Solve the Jacobian's system on the inactive unknowns. SNES subtracts the result."""
        system, method, point = self._system, self._method, self._accepted
        kept = self._snes.getVIInactiveSet().indices - self._width * system.stiffness.getOwnershipRange()[0]
        rhs, free = np.zeros((2, len(system.mass), self._width))
        rhs.flat[kept], free.flat[kept] = residual.array_r, 1
        control = system.control
        inverse_hessians = free[:, 2:] / control.curvature
        blocks = point.blocks()._replace(control=control.coupling(inverse_hessians.sum(axis=1)))
        state = rhs[:, 0] + control.forcing((inverse_hessians * rhs[:, 2:]).sum(axis=1)) * system.free
        try:
            dy, dp = method.direction(point, blocks, state, rhs[:, 1], _FORCING)
        except Stopped as stop:
            self._stopped = stop
            correction.set(0)
            return
        _, length = method.step_control.step(point, -dy, -dp)
        du = (rhs[:, 2:] - control.transpose(dp)[:, None]) / control.curvature
        correction.array_w[:] = length * np.column_stack([dy, dp, du]).flat[kept]

    def _test(self, snes: PETSc.SNES, iteration: int, norms: Any) -> int:
        """fdal's own stopping test, on (y, p) with the projected control."""
        reasons = PETSc.SNES.ConvergedReason
        step_control = self._method.step_control
        if self._stopped:
            return reasons.DIVERGED_INNER
        try:
            if iteration:
                step_control.record(self._accepted, self._point)
            self._accepted = self._point
            self._solved = step_control.error_over_tolerance(self._point, self._method.test) <= 1
            if not self._solved:
                step_control.check_progress(self._point)
        except Stopped as stop:
            self._stopped = stop
            return reasons.DIVERGED_INNER
        return reasons.CONVERGED_FNORM_RELATIVE if self._solved else reasons.ITERATING
