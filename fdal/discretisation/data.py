"""All of a Problem's data on one level, checked."""

from dataclasses import dataclass
from itertools import combinations
from typing import Any

import numpy as np
import ufl
from firedrake import Constant, Function

from fdal.discretisation.sampling import HUGE, Nodal, Part, Sampler, values_of
from fdal.errors import InputError, Mistakes
from fdal.meshes.geometry import overlap
from fdal.meshes.hierarchy import Level
from fdal.parallel import Array, anywhere, format_point, locate_maximum
from fdal.problem import Datum, Dirichlet, Problem, Robin


@dataclass(frozen=True)
class Flux:
    """flux + coefficient y = value on a part of the boundary."""

    part: Part
    coefficient: Nodal
    value: Nodal


class Data:
    """The coefficients of the forms. Raises an InputError with every mistake that this level shows."""

    def __init__(self, problem: Problem, level: Level) -> None:
        self.problem, self.level = problem, level
        self.sampler = sampler = Sampler(level, problem.mesh)
        self.domain = self.observed = self.constrained = self.controlled = sampler.domain
        self.alpha, self.sparsity = Constant(problem.alpha), Constant(problem.sparsity)
        self._mistakes = mistakes = Mistakes()

        with mistakes.under("observation_region"):
            self.observed = sampler.part("region", problem.observation_region)
        with mistakes.under("state_region"):
            self.constrained = sampler.part("region", problem.state_region)
        with mistakes.under("control_region"):
            self.controlled = sampler.part("region", problem.control_region)
        if problem.control_boundary is not None:
            with mistakes.under("control_boundary"):
                self.controlled = sampler.part("boundary", problem.control_boundary)

        self.source = self._nodal("source", problem.source, self.domain)
        self.target = self._nodal("target", problem.target, self.observed)
        self.control_target = self._nodal("control_target", problem.control_target, self.controlled)
        self.state_bounds = self._bounds("state_bounds", self.constrained)
        self.control_bounds = self._bounds("control_bounds", self.controlled)
        with mistakes.under("diffusion"):
            self.diffusion = sampler.expression(problem.diffusion, matrix=True)
            self._check_ellipticity()
        self.state = Function(level.space)  # The y in `nonlinearity`.
        with mistakes.under("nonlinearity"):
            self.nonlinearity = sampler.at_nodes(sampler.expression(problem.nonlinearity, self.state), self.state)
        if level.mesh is problem.mesh:  # So that a mistake in it shows before the solve, not after.
            for name, datum in problem.exact.items():
                self._nodal(f"exact.{name}", datum, self.controlled if name == "u" else self.domain)

        self.fluxes: list[Flux] = []
        self.fixed = np.zeros(len(level.points), dtype=bool)  # The Dirichlet nodes.
        self.fixed_values = np.zeros(len(level.points))
        self._read_boundary()
        mistakes.report()

    def _nodal(self, name: str, datum: Datum, part: Part) -> Nodal:
        with self._mistakes.under(name):
            return self.sampler.nodal(self.sampler.expression(datum), part)
        return Constant(0)

    def _bounds(self, name: str, part: Part) -> tuple[Nodal, Nodal]:
        bounds = [Constant(-HUGE), Constant(HUGE)]
        for index, (side, sign) in enumerate([("lower", -1), ("upper", 1)]):
            with self._mistakes.under(f"{name}.{side}"):
                expression = self.sampler.expression(getattr(self.problem, name)[index], absent=sign * HUGE)
                bounds[index] = self.sampler.bound(expression, part, sign)
        lower, upper = bounds
        self._require_order(
            name, values_of(lower), values_of(upper), part.mass > 0, "the lower bound is above the upper"
        )
        return lower, upper

    def _require_order(self, name: str, low: Any, high: Any, nodes: Array, complaint: str) -> None:
        excess = np.where(nodes, low - high, 0)
        amount, point = locate_maximum(self.level.comm, excess, self.level.points)
        if anywhere(self.level.comm, excess > 1e-13 * np.abs(low) + 1e-15):  # sin(π) is not quite 0.
            self._mistakes.append(f"{name}: {complaint} by {amount:.4g} at {format_point(point)}")

    def _check_ellipticity(self) -> None:
        """Sylvester's criterion on the symmetric part. Diffusion may vanish at single nodes, but not around one."""
        minors = [self.diffusion]
        if self.diffusion.ufl_shape:
            a = ufl.sym(self.diffusion)
            minors = [a[0, 0], a[0, 0] * a[1, 1] - a[0, 1] ** 2, ufl.det(a)][: a.ufl_shape[0]]
        for minor in minors:
            least = np.broadcast_to(values_of(self.sampler.bound(minor, self.domain, 1)), len(self.level.points))
            lack, point = locate_maximum(self.level.comm, -least, self.level.points)
            if lack > 0 or not anywhere(self.level.comm, least):
                raise InputError(
                    f"must be positive{' definite' * (len(minors) > 1)}, and is not at {format_point(point)}"
                )

    def _read_boundary(self) -> None:
        parts: dict[str, Part] = {}
        fixed_mass = np.zeros(len(self.fixed))
        for number, condition in enumerate(self.problem.boundary, 1):
            name = f"boundary {number}"
            with self._mistakes.under(f"{name}.where"):
                parts[name] = part = self.sampler.part("boundary", condition.where)
                value = self._nodal(f"{name}.value", condition.value, part)
                if isinstance(condition, Dirichlet):
                    fixed_mass += part.mass
                    self.fixed_values += part.mass * values_of(value)
                    self._check_within_state_bounds(f"{name}.value", values_of(value), part)
                else:
                    robin = condition.coefficient if isinstance(condition, Robin) else 0
                    self.fluxes.append(Flux(part, self._nodal(f"{name}.coefficient", robin, part), value))
        self.fixed = fixed_mass > 0
        self.fixed_values[self.fixed] /= fixed_mass[self.fixed]
        for (first, a), (second, b) in combinations(parts.items(), 2):
            if overlap(self.problem.mesh, "boundary", a.tags, b.tags):
                self._mistakes.append(f"{second}.where: overlaps {first}; give each part of the boundary one condition")
        if self.controlled.kind == "boundary" and not anywhere(self.level.comm, self.controlled.mass[~self.fixed]):
            self._mistakes.append("control_boundary: has a Dirichlet condition throughout, so a flux has no effect")

    def _check_within_state_bounds(self, name: str, values: Any, part: Part) -> None:
        lower, upper = map(values_of, self.state_bounds)
        nodes = (part.mass > 0) & (self.constrained.mass > 0)
        self._require_order(name, values, upper, nodes, "the Dirichlet value is above the upper state bound")
        self._require_order(name, lower, values, nodes, "the Dirichlet value is below the lower state bound")
