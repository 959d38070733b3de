"""A control that is a few numbers, each of which scales a load of its own."""

from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np
from firedrake.petsc import PETSc
from scipy.sparse import csc_array

from fdal.discretisation.control import Control
from fdal.discretisation.nodal import Values
from fdal.runtime.parallel import Array, totals

_CANCELLED = 1e-12  # A sum of loads, or of prices, counts as 0 below this share of its terms.


@dataclass(frozen=True, eq=False)
class Actuators(Control):
    """Every rank holds all the settings, each with its share of a mass of 1."""

    is_nodal = False

    columns: csc_array  # B, with a column for each actuator. It is 0 on the nodes at which y is given.
    cost_at_0: Array

    def cost(self, u: Array) -> Array:
        slope = np.where(u > 0, self.branches[0].slope, self.branches[-1].slope)
        return self.mass * ((self.curvature / 2 * u + slope) * u + self.cost_at_0)

    def forcing(self, u: Array) -> Array:
        return self.columns @ u

    def transpose(self, p: Array) -> Array:
        return np.array(totals(self.comm, *(self.columns.T @ p)))

    def absolute_transpose(self, p: Array) -> Array:
        return np.array(totals(self.comm, *(abs(self.columns).T @ p)))

    def coupling(self, inverse_hessian: Values) -> Array:
        """D itself. The block B D Bᵀ is dense, and is never formed."""
        return inverse_hessian + np.zeros(len(self.mass))

    def without_cost(self) -> Control:
        return replace(super().without_cost(), cost_at_0=0 * self.mass)  # type: ignore[call-arg]

    def with_loads(self, loads: csc_array, cases: int) -> "Actuators":
        return replace(self, columns=loads)

    def prolonged(self, u: Array, prolongation: PETSc.Mat) -> Array:
        return u

    def profitable_cancellation(self) -> Array | None:
        """By a small linear programme. The iterates would not reveal it, since its round-off would soon drown y."""
        lower, upper = self.bound_arrays
        may_rise, may_fall = np.isinf(upper), np.isinf(lower)
        rising, falling = self.branches[0].slope, self.branches[-1].slope
        if self.curvature or not ((may_rise & (rising < 0)) | (may_fall & (falling > 0))).any():
            return None
        from scipy.optimize import linprog  # Its import would add a tenth to the start of every run.

        # The unknowns are the positive and the negative part of each setting, in the unit of a load of norm 1.
        units, eigenvalues, eigenvectors = self.normalised_spectrum()
        effects = eigenvectors[:, eigenvalues > _CANCELLED].T
        costs = np.r_[rising * units, -falling * units]
        spending = np.r_[units, -units] * (self.budget is not None)
        found = linprog(
            costs / np.abs(costs).max(),
            A_ub=[spending / units.max()],
            b_ub=[0],
            A_eq=np.hstack([effects, -effects]),
            b_eq=np.zeros(len(effects)),
            bounds=[(0, float(is_open)) for is_open in (*may_rise, *may_fall)],
        )
        if not found.success or costs @ found.x >= -_CANCELLED * np.abs(costs) @ found.x:
            return None
        direction = units * np.subtract(*found.x.reshape(2, -1))
        net, gross = totals(self.comm, np.abs(self.columns @ direction), abs(self.columns) @ np.abs(direction))
        return direction if net <= _CANCELLED * gross else None

    def normalised_spectrum(self) -> tuple[Array, Array, Array]:
        """The settings whose loads have the norm 1, and the eigenvalues and eigenvectors of BᵀB in those units."""
        products = self.comm.allreduce((self.columns.T @ self.columns).toarray())
        norms = np.sqrt(np.diag(products))
        units = 1 / np.where(norms > 0, norms, 1)
        eigenvalues, eigenvectors = np.linalg.eigh(units[:, None] * products * units)
        return units, eigenvalues, eigenvectors

    def _cheapest(self, steps: Array) -> float:
        """The cost of the actuator that does it alone for least, leaving out those that cost nothing."""
        costs = self.size * steps * (self.steepest_slopes + self.curvature * steps)
        return float(min(costs[costs > 0], default=0))

    @property
    def matrix(self) -> csc_array:
        return self.columns

    @property
    def loads(self) -> csc_array:
        return self.columns

    @cached_property
    def acts(self) -> Array:
        return np.array(totals(self.comm, *np.diff(self.columns.indptr))) > 0

    @cached_property
    def covered(self) -> Array:
        return np.zeros(self.columns.shape[0], dtype=bool)

    @cached_property
    def strengths(self) -> Array:
        return np.array(totals(self.comm, *abs(self.columns).sum(axis=0)))
