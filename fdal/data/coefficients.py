"""All of a Problem's data on one level: the coefficients of the forms."""

from collections.abc import Callable, Iterable
from contextlib import suppress
from copy import copy
from functools import partial
from typing import Any

import numpy as np
import ufl
from firedrake import Constant, Function

from fdal.data.boundary import FixedNodes, read_conditions
from fdal.data.conditions import substituted
from fdal.data.consistency import check_consistency
from fdal.data.diffusion import Diffusion, read_diffusion
from fdal.data.named_states import named_states
from fdal.data.parts import Part
from fdal.data.profiles import listed_integrals, normalised, stray_integral
from fdal.data.sampling import Nodal, Sampler, values_of
from fdal.data.surfaces import read_contacts, read_sheets
from fdal.data.table_ranges import table_warnings
from fdal.data.validation import Bounds, Validation
from fdal.meshes.hierarchy import Level
from fdal.model.problem import INFINITE, Actuator, Problem, number
from fdal.runtime.errors import InputError
from fdal.runtime.parallel import anywhere, totals
from fdal.runtime.text import format_point


class Data:
    """Raises an InputError with every mistake that this level shows.

    A mistake that a finer mesh may not have, such as a region that contains no cell, is an error only on the `finest`
    level. On the others it is listed in `unresolved`, and then only `fixed` is valid.
    """

    def __init__(
        self,
        problem: Problem,
        level: Level,
        on_nodes: bool = False,
        finest: bool = True,
        sampler: type[Sampler] = Sampler,
        earlier: "Data | None" = None,
    ) -> None:
        problem.mistakes_in_numbers().report()
        self.problem, self.level, self._on_nodes = problem, level, on_nodes
        known = earlier.validation if earlier else None
        self.validation: Validation = Validation(problem, level, partial(sampler, on_nodes=on_nodes), finest, known)
        validation = self.validation
        self.places, self.translator, self.sampler = validation.places, validation.translator, validation.sampler
        self.unresolved = validation.unresolved
        self.given: dict[str, Any] = dict(earlier.given) if earlier else {}
        self._made: dict[tuple[str, ...], Any] = {}

        self.domain = self.sampler.domain
        self.observed = self._place("observation")
        self.constrained = self._place("state")
        self.controlled = self._place("control")

        self.alpha, self.sparsity = Constant(number(problem.alpha)), Constant(number(problem.sparsity))
        self.source = self._datum("source", self.domain)
        self.weight = self._datum("weight", self.observed, signed=False)
        self.target = self._datum("target", self.observed, weighted_by="weight")
        self.control_target = self._datum("control_target", self.controlled)
        self.price = self._datum("price", self.controlled)
        self.gain = self._datum("gain", self.controlled)
        self.budget = number(problem.budget)
        # These two differ from 1 only as an actuator sees them: its shape, and a factor on its cost.
        self.profile: Nodal = Constant(1)
        self.cost_share: Any = 1
        self.gain_as_given = self.given["gain"]  # For an actuator, times its profile.

        self.state_bounds_as_typed, self.state_bounds = self._sampled(self._state_bounds, "state_bounds")
        self.control_bounds = self._sampled(self._control_bounds, "control_bounds")
        self.velocity = self._sampled(self._velocity, "velocity")
        self.nonlinearity = self._sampled(partial(self._nonlinearity, self.domain), "nonlinearity")

        self.fluxes, self.dirichlet = read_conditions(self._numbered("boundary"), validation)
        fixed = self._sampled(partial(FixedNodes, self.dirichlet, len(level.points)))
        self.fixed, self.fixed_values = fixed.mask, fixed.values(self.dirichlet)
        self.conductivity: Diffusion = self._sampled(self._diffusion, "diffusion")
        self.diffusion, self.materials = self.conductivity.sampled, self.conductivity.materials
        self.contacts = read_contacts(self._numbered("contacts"), validation)
        self.surfaces = [*self.contacts, *read_sheets(self._numbered("sheets"), problem, validation)]
        self._actuators: list[Data] | None = None
        if problem.actuators:
            self._actuators = [self._as_seen_by(*numbered) for numbered in self._numbered("actuators").items()]
        self._check()
        validation.mistakes.report()

    @property
    def controls(self) -> list["Data"]:
        """These data for a control field, or else the data as each actuator sees them."""
        return [self] if self._actuators is None else self._actuators

    def for_problem(self, problem: Problem, finest: bool = True) -> "Data":
        """The data of a problem with the same mesh and places. They share what is equal, and have no `unsampled`."""
        return Data(problem, self.level, self._on_nodes, finest, earlier=self)

    def within(self, region: Part) -> "Data":
        """A copy whose domain is this region, so that a source that jumps at its edge counts on its own side."""
        view = copy(self)
        view.domain, view.source = region, self.sampler.nodal(self.given["source"], region)
        view.nonlinearity = self._nonlinearity(region)
        return view

    def as_given(self) -> "Data":
        """A copy in which each datum is the user's expression, and not its nodal values."""
        view = copy(self)
        vars(view).update(self.given)
        return view

    def unsampled(self, expression: Any) -> Any:
        """An expression in these data, with what the user gave in place of all that stands in for it on this mesh."""
        return substituted(ufl.as_ufl(expression), self.places.origins)

    def dirichlet_control_bounds(self) -> list[Any]:
        """The bounds of a Dirichlet control, as bounds on y."""
        bounds = map(values_of, self.control_bounds)
        return [bound * np.where(np.isfinite(bound), values_of(self.gain), 1) for bound in bounds]

    def tables_outgrown(self, y: Function) -> list[str]:
        """A warning for each table that this state, or the part, takes beyond its rows."""
        uses = [
            (ufl.replace(use, {self.validation.state: y}), place) for use, place in self.sampler.table_uses.values()
        ]
        return [*table_warnings(uses), *(self.problem.parameters.warnings if self.problem.parameters else ())]

    def warnings(self) -> list[str]:
        """Of what this mesh cannot show."""
        found = list(self.validation.warnings)
        for point in self.sampler.hidden_layers(self.unsampled(self.conductivity.given))[:1]:
            found.append(
                f"diffusion: a layer that conducts far less passes between the nodes near {format_point(point)}, where "
                "this mesh cannot show how it insulates; put its sides on mesh lines, or refine"
            )
        strays = {}
        for actuator, own in zip(self.problem.actuators, self.controls, strict=False):
            if not actuator.normalise and (total := stray_integral(actuator.profile, own.controlled, self.validation)):
                strays[actuator.name] = total
        if strays:
            found.append(
                f"profile: its integral seems meant to be 1, but on this mesh is {listed_integrals(strays)}, "
                "so a setting is not the power delivered; add normalise = true"
            )
        return found

    def _place(self, name: str) -> Part:
        """The problem's NAME_boundary if it has one, and otherwise its NAME_region."""
        kind: Any = "region" if getattr(self.problem, f"{name}_boundary") is None else "boundary"
        return self.validation.part(f"{name}_{kind}", kind, getattr(self.problem, f"{name}_{kind}"))

    def _sampled(self, make: Callable[[], Any], *fields: str) -> Any:
        """What rests on these fields of the problem, and otherwise on its places alone."""
        self._made[fields] = make()
        return self._made[fields]

    def _numbered(self, field: str) -> dict[int, Any]:
        """The items of a list, such as the actuators, by their numbers from 1."""
        return dict(enumerate(getattr(self.problem, field), 1))

    def _datum(self, name: str, part: Part, signed: bool = True, weighted_by: str = "") -> Nodal:
        """The problem's field of this name on `part`. Where it jumps, its mean may be weighted by an earlier datum."""

        def make() -> Nodal:
            with self.validation.checking(name):
                self.given[name] = expression = self.translator.expression(getattr(self.problem, name))
                nodal = self.sampler.nodal(expression, part, weight=self.given.get(weighted_by))
                if not signed:
                    self.validation.require_order(
                        name, 0, values_of(nodal), part.mass > 0, "is below 0", "it must not be"
                    )
                return nodal
            self.given[name] = ufl.as_ufl(1)
            return Constant(1)

        return self._sampled(make, name, weighted_by)

    def _nonlinearity(self, part: Part) -> Callable[[Any], Any]:
        return self.validation.nonlinearity("nonlinearity", self.problem.nonlinearity, part)

    def _control_bounds(self) -> Bounds:
        """Those of a Dirichlet control are bounds on y, where no total counts."""
        sample = self.sampler.bound if self.problem.has_dirichlet_control else self.sampler.mean_bound
        return self.validation.bounds("control_bounds", self.problem.control_bounds, self.controlled, sample)

    def _state_bounds(self) -> tuple[Bounds, Bounds]:
        """As typed, and as they must be at the nodes to hold up to their jumps."""
        as_typed = partial(self.sampler.bound, as_typed=True)
        typed = self.validation.bounds("state_bounds", self.problem.state_bounds, self.constrained, as_typed)
        bounds = list(typed)
        for index, sign in enumerate((-1, 1)):
            with suppress(InputError):  # It has been noted already.
                expression = self.translator.expression(self.problem.state_bounds[index], absent=sign * INFINITE)
                if self.sampler.level_sets(expression):
                    bounds[index] = self.sampler.bound(expression, self.constrained, sign)

        def crossing(lower: Nodal, upper: Nodal) -> str | None:
            return self.validation.disorder(values_of(lower), values_of(upper), self.constrained.mass > 0)

        if (where := crossing(bounds[0], bounds[1])) and not crossing(*typed):
            advice = "move their jumps apart, or refine the mesh"
            self.unresolved.add("state_bounds", f"the lower bound is above the upper {where}, in one cell; {advice}")
        return typed, (bounds[0], bounds[1])

    def _diffusion(self) -> Diffusion:
        return read_diffusion(self.problem.diffusion, self.validation, self._reference_states)

    def _reference_states(self) -> Iterable[float]:
        return named_states(self)

    def _velocity(self) -> Any:
        """None if there is no flow."""
        with self.validation.checking("velocity"):
            if self.problem.velocity is not None:
                velocity = self.translator.expression(self.problem.velocity, rank=1)
                speeds = self.sampler.nodal(ufl.dot(velocity, velocity), self.domain, on_nodes=True)
                if anywhere(self.level.comm, values_of(speeds)):
                    return self.sampler.coefficient(velocity)
        return None

    def _check(self) -> None:
        check_consistency(self)

    def _as_seen_by(self, count: int, actuator: Actuator) -> "Data":
        """A copy whose control is this actuator: a field that is one number, with its cost spread over its place."""
        validation, key, view = self.validation, f"actuator {count}", copy(self)
        kind: Any = "region" if actuator.boundary is None else "boundary"
        view.controlled = validation.part(f"{key}.{kind}", kind, getattr(actuator, kind))
        view.profile = Constant(0)
        with validation.checking(f"{key}.profile"):
            profile = self.translator.expression(actuator.profile)
            if actuator.normalise:
                profile = normalised(profile, view.controlled, validation, f"{key}.profile")
            view.profile, gain = self.sampler.nodal(profile, view.controlled), self.given["gain"] * profile
            with suppress(InputError):  # The gain's mistake has been noted already.
                view.gain, view.gain_as_given = self.sampler.nodal(gain, view.controlled), gain
        view.control_target, view.price = Constant(number(actuator.target)), Constant(number(self.problem.price))
        lower, upper = (limit if abs(limit) < INFINITE else np.sign(limit) * np.inf for limit in actuator.limits)
        view.control_bounds = Constant(lower), Constant(upper)
        view.cost_share = Constant(1 / (totals(self.level.comm, view.controlled.mass)[0] or 1))
        return view
