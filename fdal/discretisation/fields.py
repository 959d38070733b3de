"""The controls that have one unknown for each node."""

from collections.abc import Callable
from dataclasses import dataclass, fields, replace
from functools import cached_property
from typing import Any

import numpy as np
from firedrake.petsc import PETSc
from scipy.sparse import csc_array, diags_array, vstack

from fdal.discretisation.control import Control
from fdal.discretisation.nodal import Values
from fdal.runtime import sparse
from fdal.runtime.parallel import Array, totals


@dataclass(frozen=True, eq=False)
class Field(Control):
    """A source or a flux, with B = M diag(gain). `mass` is 0 on the nodes without a control."""

    is_nodal = True

    gain: Values
    nodal_cost: Callable[[Array], list[Array]]
    fixed: Array  # The indices of the nodes at which y is given, where it has no effect.

    def cost(self, u: Array) -> Array:
        return self.nodal_cost(u)[0]

    def forcing(self, u: Array) -> Array:
        return self._diagonal * u

    def transpose(self, p: Array) -> Array:
        return p if self._has_unit_gain else self.gain * p

    def absolute_transpose(self, p: Array) -> Array:
        return np.abs(self.gain) * p * (self.mass > 0)

    def coupling(self, inverse_hessian: Values) -> Array:
        block = self._diagonal * self.gain * inverse_hessian
        block[self.fixed] = 0
        return block

    def without_cost(self) -> Control:
        return replace(super().without_cost(), nodal_cost=lambda u: [0 * u])  # type: ignore[call-arg]

    def with_loads(self, loads: csc_array, cases: int) -> "Field":
        by_case = loads.toarray().reshape(cases, len(self.mass))
        gains = np.divide(by_case, self.mass, out=np.zeros(by_case.shape), where=self.mass > 0)
        gains[:, self.fixed] = 0
        return SharedField(**self._entries | {"gain": gains})

    @property
    def _entries(self) -> dict[str, Any]:
        return {entry.name: getattr(self, entry.name) for entry in fields(Field)}

    def prolonged(self, u: Array, prolongation: PETSc.Mat) -> Array:
        return sparse.multiply(prolongation, u)

    def unlimited_nodes(self) -> tuple[Array, Array]:
        ones = np.ones(len(self.mass))
        rising, falling = self.unlimited(-ones) & self.acts, self.unlimited(ones) & self.acts
        return np.where(self.gain > 0, falling, rising), np.where(self.gain > 0, rising, falling)

    def _cheapest(self, steps: Array) -> float:
        """The cost of one step for all the nodes. The harmonic mean of the `steps` moves y as far as they do."""
        step = self.size / self.total(1 / steps)
        return step * (self.total(self.steepest_slopes) + self.size * self.curvature * step)

    @property
    def matrix(self) -> csc_array:
        return diags_array(self._diagonal * self.acts, format="csc")

    @property
    def loads(self) -> csc_array:
        return csc_array(self._diagonal.reshape(-1, 1))

    @property
    def gains(self) -> Array:
        """A row for each load case."""
        return np.atleast_2d(self.gain * self.acts)

    def without_gains(self, coupling: Array) -> Array:
        """M D."""
        return np.divide(coupling, np.square(self.gain), out=np.zeros(len(coupling)), where=self.acts)

    @cached_property
    def acts(self) -> Array:
        acts = self._diagonal != 0
        acts[self.fixed] = False
        return acts

    @cached_property
    def covered(self) -> Array:
        return self.acts & (self.bounds[0] < self.bounds[1])

    @cached_property
    def strengths(self) -> float:
        return totals(self.comm, np.abs(self._diagonal))[0]

    @cached_property
    def _has_unit_gain(self) -> bool:
        """Then no copy of an array is needed."""
        return np.ndim(self.gain) == 0 and self.gain == 1

    @cached_property
    def _diagonal(self) -> Array:
        """Of B."""
        return self.mass if self._has_unit_gain else self.mass * self.gain


class ExplicitField(Field):
    """A field with α > 0 and no budget, as in the paper. On each branch, u = P(−(gain p + slope)/α)."""

    is_explicit = True

    def minimisers(self, p: Array) -> tuple[list[Array], Array]:
        bt_p, parts, inactive = self.transpose(p), [], np.zeros(len(self.mass), dtype=bool)
        for slope, lower, upper, _ in self.branches:
            unconstrained = (bt_p + slope) / -self.curvature
            parts.append(np.clip(unconstrained, lower, upper))
            inactive |= (parts[-1] == unconstrained) & (lower < upper)
        return parts, inactive

    def without_cost(self) -> Control:
        return Field(**self._entries).without_cost()

    def forcing_from(self, p: Array, inactive: Array) -> Array:
        return self.coupling(inactive / self.curvature) * np.abs(p)

    @property
    def movable(self) -> Array:  # type: ignore[override]
        """The projection formula places those without an effect."""
        return self.covered


class SharedField(Field):
    """A field for several load cases, or one whose gain changes with y. `gain` has a row for each case."""

    def forcing(self, u: Array) -> Array:
        return (self._diagonal * u).ravel()

    def transpose(self, p: Array) -> Array:
        return (self.gain * p.reshape(self.gain.shape)).sum(axis=0)

    def absolute_transpose(self, p: Array) -> Array:
        return (np.abs(self.gain) * p.reshape(self.gain.shape)).sum(axis=0)

    def coupling(self, inverse_hessian: Values) -> Array:
        """M D, without the gains."""
        return self.mass * inverse_hessian

    def without_gains(self, coupling: Array) -> Array:
        return coupling

    @property
    def matrix(self) -> csc_array:
        return vstack([diags_array(row) for row in self._diagonal], format="csc")

    @cached_property
    def acts(self) -> Array:
        """Or would at another y."""
        acts = self.mass > 0
        acts[self.fixed] = False
        return acts

    @cached_property
    def covered(self) -> Array:
        return np.tile(self.acts & (self.bounds[0] < self.bounds[1]), len(self.gain))

    def unlimited_nodes(self) -> tuple[Array, Array]:
        lowers, raises = super().unlimited_nodes()
        return (lowers & (self.gain != 0)).ravel(), (raises & (self.gain != 0)).ravel()


@dataclass(frozen=True, eq=False)
class DirichletControl(Field):
    """y = gain · (the user's control) on a part of the boundary.

    To the solvers, y is free there, and has the control's cost and bounds as its own. Their unknown is the flux that
    holds y there, which costs nothing and has no bounds.
    """

    value_bounds: tuple[Values, Values]

    def stated(self, y: Array, u: Array) -> Array:
        values = np.divide(y, self.gain, out=np.zeros(len(y)), where=self.held)
        return np.where(self.acts, np.clip(values, *self.value_bounds), values)

    def from_stated(self, values: Array) -> Array:
        """The values say nothing about the flux."""
        return np.zeros(len(values))

    @property
    def stated_bounds(self) -> tuple[Values, Values]:
        return self.value_bounds

    @property
    def held(self) -> Array:
        return self.mass > 0
