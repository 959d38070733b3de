"""All of a Problem's data on one level: the coefficients of the forms."""

from collections.abc import Callable, Iterable
from contextlib import suppress
from copy import copy
from functools import partial
from typing import Any, NamedTuple

import numpy as np
import ufl
from firedrake import Constant, Function

from fdal.data.boundary import FixedNodes, read_conditions
from fdal.data.conditions import substituted
from fdal.data.consistency import check_consistency
from fdal.data.diffusion import Diffusion, read_diffusion
from fdal.data.gains import NO_GAIN, UNIT_GAIN, Gain, gain_of, read_gain
from fdal.data.limits import Limits
from fdal.data.named_states import named_states
from fdal.data.parts import Part
from fdal.data.profiles import listed_integrals, normalised, stray_integral
from fdal.data.sampling import Nodal, Sampler, values_of
from fdal.data.sensors import Readings, read_sensors
from fdal.data.surfaces import read_contacts, read_sheets
from fdal.data.table_ranges import table_warnings
from fdal.data.validation import Bounds, Validation
from fdal.data.walls import Walls
from fdal.meshes.hierarchy import Level
from fdal.model.cases import report_by_case
from fdal.model.problem import INFINITE, Actuator, Problem, number
from fdal.runtime.errors import InputError, Mistakes
from fdal.runtime.parallel import Array, anywhere, totals
from fdal.runtime.text import format_point


class CaseRole(NamedTuple):
    """Which of how many load cases. J is the sum of their costs, and the control's cost counts with the first."""

    name: str | None = None
    number: int = 0
    among: int = 1

    @property
    def is_first(self) -> bool:
        return not self.number

    @property
    def in_words(self) -> str:
        """For the end of a message."""
        return "" if self.name is None else f" (in the load case {self.name!r})"


class Data:
    """Raises an InputError with every mistake that this level shows.

    A mistake that a finer mesh may not have, such as a region that contains no cell, is an error only on the `finest`
    level. On the others it is listed in `unresolved`, and then only `fixed` and `walls` are valid.

    For a problem with load cases these are the first one's data, and `cases` has those of all. `stated` is then the
    whole problem, and `problem` is the case's own.
    """

    def __init__(
        self,
        problem: Problem,
        level: Level,
        on_nodes: bool = False,
        finest: bool = True,
        sampler: type[Sampler] = Sampler,
        earlier: "Data | None" = None,
        case: CaseRole | None = None,
    ) -> None:
        problem.mistakes_in_numbers().report()
        self.stated, problems = problem, problem.in_each_case()
        self.case = case or CaseRole(problem.cases[0].name if problem.cases else None, 0, len(problems))
        self.problem = problem = problems[0]
        self.level, self._on_nodes, self._later_cases = level, on_nodes, list[Data]()
        known = earlier.validation if earlier else None
        self.validation: Validation = Validation(problem, level, partial(sampler, on_nodes=on_nodes), finest, known)
        validation = self.validation
        self.places, self.translator, self.sampler = validation.places, validation.translator, validation.sampler
        self.unresolved = validation.unresolved
        self.given: dict[str, Any] = dict(earlier.given) if earlier else {}
        self._made: dict[tuple[str, ...], Any] = {}

        self.domain = self.sampler.domain
        self.observed = validation.place("observation_", problem.observation_region, problem.observation_boundary)
        self.controlled = validation.place("control_", problem.control_region, problem.control_boundary)

        self.alpha, self.sparsity = Constant(number(problem.alpha)), Constant(number(problem.sparsity))
        self.source = self._datum("source", self.domain)
        self.weight = self._datum("weight", self.observed, signed=False)
        self.target = self._datum("target", self.observed, weighted_by="weight")
        self.control_target = self._datum("control_target", self.controlled)
        self.price = self._datum("price", self.controlled)
        self.gain: Gain = self._sampled(partial(read_gain, problem.gain, self.controlled, validation), "gain")
        self.budget, self.peak, self.spread = map(number, (problem.budget, problem.peak, problem.spread))
        self.sensor_places, self.sensors = self._sampled(self._sensors, "weight")
        # The factors on this case's distance to the target, and on the control's cost.
        self.target_share = Constant(0) if self.sensors else 1 / self.case.among
        self.cost_share: Any = 1 if self.case.is_first else Constant(0)
        # These two, and the gain, are an actuator's own as it sees the data.
        self.profile, self.sets_state = UNIT_GAIN, False

        self.limits: Limits = self._sampled(partial(Limits, problem, validation), "state_bounds", "limits")
        self.control_bounds = self._sampled(self._control_bounds, "control_bounds")
        self.velocity = self._sampled(self._velocity, "velocity")
        self.nonlinearity = self._sampled(partial(self._nonlinearity, self.domain), "nonlinearity")

        self.fluxes, self.dirichlet = read_conditions(self._numbered("boundary"), validation)
        fixed = self._sampled(partial(FixedNodes, self.dirichlet, len(level.points)))
        self.fixed, self.fixed_values = fixed.mask, fixed.values(self.dirichlet)
        self.walls: Walls = self._sampled(partial(Walls, problem.actuators, self.fixed, validation), "actuators")
        self._actuators: list[Data] | None = None
        self.conductivity: Diffusion = self._sampled(self._diffusion, "diffusion")
        self.diffusion, self.materials = self.conductivity.sampled, self.conductivity.materials
        self.contacts = read_contacts(self._numbered("contacts"), validation)
        self.surfaces = [*self.contacts, *read_sheets(self._numbered("sheets"), problem, validation)]
        self._actuators = self._each_actuator()
        self._check()
        if not self.stated.cases:
            validation.mistakes.report()
        elif validation.mistakes or not self.unresolved:
            self._add_cases(problems, partial(Data, level=level, on_nodes=on_nodes, finest=finest), earlier)

    @property
    def cases(self) -> list["Data"]:
        return [self, *self._later_cases]

    @property
    def tracking_weights(self) -> Array:
        """Each node's share of the weight of the distance to the target. It is 0 with sensors."""
        return self.observed.mass * values_of(self.weight) * (not self.sensors)

    @property
    def determined(self) -> Array:
        """The nodes at which a Dirichlet condition or actuator takes the place of the state equation."""
        return self.fixed | self.walls.mask

    def wall_shape(self) -> Array:
        """As a Dirichlet actuator sees the data: the y that a setting of 1 gives."""
        return self.walls.share(self.controlled) * values_of(self.profile.nodal)

    def given_values(self, settings: Any) -> Array:
        """Of y at the `determined` nodes. The `settings` are those of the `controls`, if these are actuators."""
        each = zip(self.controls, settings, strict=True) if self.problem.actuators else ()
        return sum((float(setting) * own.wall_shape() for own, setting in each if own.sets_state), self.fixed_values)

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
        return [bound * np.where(np.isfinite(bound), values_of(self.gain.nodal), 1) for bound in bounds]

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
            may_be_a_power = not (actuator.normalise or actuator.sets_state or own.profile.uses_state)
            if may_be_a_power and (total := stray_integral(actuator.profile, own.controlled, self.validation)):
                strays[actuator.name] = total
        if strays:
            found.append(
                f"profile: its integral seems meant to be 1, but on this mesh is {listed_integrals(strays)}, "
                "so a setting is not the power delivered; add normalise = true"
            )
        if (self.peak or self.spread) and self.problem.tracks_zero_by_default:
            found.append(
                "weight: beside peak or spread, J also charges the distance of y from 0, since the weight is 1 and "
                "the target 0 by default; if that is not meant, add weight = 0"
            )
        return found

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

    def _sensors(self) -> tuple[Any, Readings | None]:
        if self.problem.sensors is None:
            return None, None
        weight = np.zeros(len(self.level.points)) + values_of(self.weight) / self.case.among
        return read_sensors(self.problem, weight, self.validation)

    def _diffusion(self) -> Diffusion:
        return read_diffusion(self.problem.diffusion, self.validation, self._reference_states)

    def _reference_states(self) -> Iterable[float]:
        """The actuators' own data are made after the diffusion, so a copy has them ahead of that."""
        view = copy(self)
        view._actuators = self._each_actuator()
        return named_states(view)

    def _each_actuator(self) -> list["Data"] | None:
        if not self.problem.actuators:
            return None
        return [self._as_seen_by(*numbered) for numbered in self._numbered("actuators").items()]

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
        view.controlled = validation.place(f"{key}.", actuator.region, actuator.boundary)
        view.sets_state, view.profile = actuator.sets_state, NO_GAIN
        with validation.checking(f"{key}.profile"):
            profile = self.translator.expression(actuator.profile, validation.state, may_ignore_state=True)
            if actuator.normalise:
                profile = normalised(profile, view.controlled, validation, f"{key}.profile")
            view.profile = gain_of(profile, view.controlled, validation, on_nodes=actuator.sets_state)
            with suppress(InputError):  # The gain's mistake has been noted already.
                view.gain = gain_of(self.gain.given * profile, view.controlled, validation)
        if actuator.sets_state:
            view.gain = NO_GAIN
        view.control_target, view.price = Constant(number(actuator.target)), Constant(number(self.problem.price))
        lower, upper = (limit if abs(limit) < INFINITE else np.sign(limit) * np.inf for limit in actuator.limits)
        view.control_bounds = Constant(lower), Constant(upper)
        view.cost_share = Constant(self.case.is_first / (totals(self.level.comm, view.controlled.mass)[0] or 1))
        return view

    def _add_cases(self, problems: list[Problem], make: Callable[..., "Data"], earlier: "Data | None") -> None:
        """The load cases after the first. They share what is equal with it, or with the same case of `earlier` data."""
        found = [self.validation.mistakes]
        for index, problem in enumerate(problems[1:], 1):
            case, mistakes = CaseRole(self.stated.cases[index].name, index, len(problems)), Mistakes()
            with mistakes.under():
                other = make(problem, earlier=earlier.cases[index] if earlier else self, case=case)
                if not (found[0] or other.unresolved) and anywhere(self.level.comm, other.fixed != self.fixed):
                    mistakes.add("boundary", "must have its Dirichlet conditions in the same places in all load cases")
                self._adopt(other)
            found.append(mistakes)
        report_by_case(found)

    def _adopt(self, case: "Data") -> None:
        self.places.origins |= case.places.origins
        case.places.origins = self.places.origins
        self.unresolved += case.unresolved
        self._later_cases.append(case)
