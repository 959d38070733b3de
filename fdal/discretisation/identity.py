"""A few sums by which a checkpoint knows its problem. They depend neither on the ranks nor on any spelling."""

from dataclasses import replace
from typing import Any

import numpy as np
import ufl
from firedrake import Function

from fdal.data.coefficients import Data
from fdal.data.conditions import depends_on
from fdal.data.sampling import values_of
from fdal.discretisation import forms
from fdal.discretisation.forms import by_variable
from fdal.discretisation.nodal import NodalFunction
from fdal.discretisation.surfaces import SurfaceTerm
from fdal.discretisation.system import Identity, System
from fdal.meshes.hierarchy import Level
from fdal.runtime import sparse
from fdal.runtime.matching import unit_points
from fdal.runtime.parallel import Array, totals

TRIAL_SIZES = (-1, 0.1, 1, 300)  # Of the values at which a term is tried.
_AGREEMENT = 1e-10  # Round-off in the sums stays far below this.
_SCATTER = 1e-3  # By how much the stored state is disturbed, so that a term is tried on both sides of it.
_LARGEST = 1e200  # Larger values are left out, so that no sum overflows. Stored sums depend on this number.


class Sums:
    """Sums up arrays by name, on a logarithmic scale so that a large array does not hide the others."""

    def __init__(self, level: Level) -> None:
        self._comm = level.comm
        unit = unit_points(level.points, level.points, level.comm)
        # They share no symmetry with a mesh. Stored sums depend on the numbers here.
        self.weights = np.sin(1 + unit @ np.array([3.1, 7.3, 4.7])[: unit.shape[1]])
        self.identity: Identity = {}  # For each name, the sum and the count of its arrays.

    def add(self, name: str, *arrays: Any) -> None:
        total, count = self.identity.get(name, [0, 0])
        for values in arrays:
            values = np.broadcast_to(np.where(np.abs(values) < _LARGEST, values, 0), self.weights.shape)
            weighted, size = totals(self._comm, self.weights * values, np.abs(values))
            count += 1
            total += count * (weighted / size + np.log(size)) if size else 0
        self.identity[name] = [total, count]


def identity(data: Data, system: System, state: Array) -> Identity:
    """Of the operator, each term of the model, and the bounds. Terms in y are also tried around the stored `state`."""
    level, sums = data.level, Sums(data.level)
    sums.add("the mesh", system.mass)
    sums.add("the diffusion or boundary conditions", *operator_arrays(system, sums.weights))

    y, u = Function(level.space), Function(level.space)
    in_y, in_u, in_neither = by_variable([*forms.cost(data, y, u), *forms.sinks(data, y, u)], y, u)
    trials = [size * (1.5 + sums.weights) for size in TRIAL_SIZES]
    near_state = state + _SCATTER * np.abs(state) * sums.weights
    for term in [term for term in in_u if depends_on(term.integrand, y)]:
        in_u.remove(term)
        in_y.append(replace(term, integrand=ufl.replace(term.integrand, {u: ufl.as_ufl(1)})))
    for terms, variable, values in [(in_y, y, [*trials, near_state]), (in_u, u, trials), (in_neither, y, trials[:1])]:
        for term in terms:
            function = NodalFunction([term], variable, [0], level)
            for trial in values:
                sums.add(term.name, *function(trial))

    for material in data.materials:
        sums.add(
            "the diffusion's dependence on y", material.change(near_state) + material.at_reference * material.nodes
        )

    for contact in data.contacts:  # Twins have the same weight, so K's sums do not show it.
        sums.add("the contacts", SurfaceTerm(contact, level.space).diagonal())

    if data.sensors:
        sums.add("the sensors", *data.sensors.lumped())
    if system.extremes:
        sums.add("peak or spread", data.peak * data.observed.mass, data.spread * data.observed.mass)
    for own in data.controls:
        if own.sets_state:
            sums.add("the Dirichlet actuators", own.wall_shape())

    # Where a bound is finite counts too, or no bound would look like a bound of 0.
    sums.add("the state bounds", system.constrained)
    sums.add("the control", data.problem.has_dirichlet_control)
    control_bounds = [values_of(bound) for own in data.controls for bound in own.control_bounds]
    for name, bounds in [("the state bounds", system.state_bounds), ("the control bounds", control_bounds)]:
        sums.add(name, *bounds, *(np.isfinite(bound) for bound in bounds))
    sums.add("the budget", data.budget or 0, data.budget is not None)
    return sums.identity


def differences(stored: Identity, present: Identity) -> list[str]:
    """The names of what differs. A term that one of them lacks counts as 0 there."""

    def agree(a: list[float], b: list[float]) -> bool:
        return abs(a[0] - b[0]) <= _AGREEMENT * max(a[1], b[1])

    return [name for name in stored | present if not agree(stored.get(name, [0, 1]), present.get(name, [0, 1]))]


def operator_arrays(system: System, weights: Array) -> list[Array]:
    given = np.zeros(len(weights))
    given[system.fixed] = 1 + np.abs(system.fixed_values) + system.fixed_values / 2
    return [sparse.multiply(system.stiffness, np.sign(weights - 0.3217)), given]
