"""All of a Problem's data on one level, checked."""

import inspect
from collections.abc import Callable
from contextlib import suppress
from copy import copy
from functools import partial
from typing import Any

import numpy as np
import ufl
from firedrake import Constant, Function

from fdal.discretisation.advection import RESOLVED, cell_peclet
from fdal.discretisation.boundary import FixedNodes, Given, read_conditions
from fdal.discretisation.intake import Bounds, Intake
from fdal.discretisation.literals import generic, is_plainly_positive
from fdal.discretisation.parts import Part
from fdal.discretisation.sampling import HUGE, Nodal, Sampler, values_of
from fdal.discretisation.switches import substituted
from fdal.meshes.hierarchy import Level
from fdal.meshes.shortcut import cell_space
from fdal.model.problem import NO_STATE_IN_DIFFUSION, Actuator, Problem, number
from fdal.runtime.errors import InputError
from fdal.runtime.parallel import anywhere, locate_maximum, maxima, totals
from fdal.runtime.text import format_point

_ROUND_OFF = 1e-12  # Of a sum. A budget may just equal the least total.


class Data:
    """The coefficients of the forms. Raises an InputError with every mistake that this level shows.

    Unless it is the `finest`, mistakes that a finer mesh may not have go to `doubts`, and then only `fixed` is of use.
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
        known = earlier._intake if earlier else None
        self._intake: Intake = Intake(problem, level, partial(sampler, on_nodes=on_nodes), finest, known)
        intake = self._intake
        self.places, self.translator, self.sampler = intake.places, intake.translator, intake.sampler
        self.doubts = intake.doubts
        self._given: dict[str, Any] = dict(earlier._given) if earlier else {}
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
        self._gain_as_given = self._given["gain"]  # For an actuator, times its profile.

        self._typed_bounds, self.state_bounds = self._sampled(self._state_bounds, "state_bounds")
        self.control_bounds = self._sampled(self._control_bounds, "control_bounds")
        self.diffusion = self._sampled(self._diffusion, "diffusion")
        self.velocity = self._sampled(self._velocity, "velocity")
        self.nonlinearity = self._sampled(partial(self._nonlinearity, self.domain), "nonlinearity")

        self.fluxes, self.dirichlet = read_conditions(self._numbered("boundary"), intake)
        fixed = self._sampled(partial(FixedNodes, self.dirichlet, len(level.points)))
        self.fixed, self.fixed_values = fixed.mask, fixed.values(self.dirichlet)
        self._actuators: list[Data] | None = None
        if problem.actuators:
            self._actuators = [self._as_seen_by(*numbered) for numbered in self._numbered("actuators").items()]
        self._check()
        intake.mistakes.report()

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
        view.domain, view.source = region, self.sampler.nodal(self._given["source"], region)
        view.nonlinearity = self._nonlinearity(region)
        return view

    def as_given(self) -> "Data":
        """A copy in which each datum is the user's expression, and not its nodal values."""
        given = copy(self)
        vars(given).update(self._given)
        return given

    def unsampled(self, expression: Any) -> Any:
        """An expression in these data, with what the user gave in place of all that stands in for it on this mesh."""
        return substituted(ufl.as_ufl(expression), self.places.origins)

    def wall_bounds(self) -> list[Any]:
        """The bounds of a Dirichlet control, as bounds on y."""
        bounds = map(values_of, self.control_bounds)
        return [bound * np.where(np.abs(bound) < HUGE, values_of(self.gain), 1) for bound in bounds]

    def warnings(self) -> list[str]:
        """Of what this mesh cannot show."""
        found = list(self._intake.warnings)
        for point in self.sampler.hidden_layers(self.unsampled(self._given["diffusion"]))[:1]:
            found.append(
                f"diffusion: a layer that conducts far less passes between the nodes near {format_point(point)}, where "
                "this mesh cannot show how it insulates; put its sides on mesh lines, or refine"
            )
        if self.velocity is not None and (peclet := self._largest_peclet()) > RESOLVED:
            found.append(
                f"velocity: the cell Péclet number reaches {peclet:.3g}. Above {RESOLVED} the scheme is upwind, which "
                "smears thin plumes and lowers their peaks; refine until the answer settles"
            )
        return found

    def _place(self, name: str) -> Part:
        """The problem's NAME_boundary if it has one, and otherwise its NAME_region."""
        kind: Any = "region" if getattr(self.problem, f"{name}_boundary") is None else "boundary"
        return self._intake.part(f"{name}_{kind}", kind, getattr(self.problem, f"{name}_{kind}"))

    def _sampled(self, make: Callable[[], Any], *fields: str) -> Any:
        """What rests on these fields of the problem, and otherwise on its places alone."""
        self._made[fields] = make()
        return self._made[fields]

    def _numbered(self, field: str) -> dict[int, Any]:
        """The conditions or the actuators, by their numbers from 1."""
        return dict(enumerate(getattr(self.problem, field), 1))

    def _datum(self, name: str, part: Part, signed: bool = True, weighted_by: str = "") -> Nodal:
        """The problem's field of this name on `part`. Where it jumps, its mean may be weighted by an earlier datum."""

        def make() -> Nodal:
            with self._intake.checking(name):
                self._given[name] = expression = self.translator.expression(getattr(self.problem, name))
                nodal = self.sampler.nodal(expression, part, weight=self._given.get(weighted_by))
                if not signed:
                    self._intake.require_order(name, 0, values_of(nodal), part.mass > 0, "is below 0", "it must not be")
                return nodal
            self._given[name] = ufl.as_ufl(1)
            return Constant(1)

        return self._sampled(make, name, weighted_by)

    def _nonlinearity(self, part: Part) -> Callable[[Any], Any]:
        return self._intake.nonlinearity("nonlinearity", self.problem.nonlinearity, part)

    def _control_bounds(self) -> Bounds:
        """Those of a Dirichlet control are bounds on y, where no total counts."""
        sample = self.sampler.bound if self.problem.has_dirichlet_control else self.sampler.mean_bound
        return self._intake.bounds("control_bounds", self.problem.control_bounds, self.controlled, sample)

    def _state_bounds(self) -> tuple[Bounds, Bounds]:
        """As typed, and as they must be at the nodes to hold up to their jumps."""
        as_typed = partial(self.sampler.bound, as_typed=True)
        typed = self._intake.bounds("state_bounds", self.problem.state_bounds, self.constrained, as_typed)
        bounds = list(typed)
        for index, sign in enumerate((-1, 1)):
            with suppress(InputError):  # It has been noted already.
                expression = self.translator.expression(self.problem.state_bounds[index], absent=sign * HUGE)
                if self.sampler.switches(expression):
                    bounds[index] = self.sampler.bound(expression, self.constrained, sign)

        def crossing(lower: Nodal, upper: Nodal) -> str | None:
            return self._intake.disorder(values_of(lower), values_of(upper), self.constrained.mass > 0)

        if (where := crossing(bounds[0], bounds[1])) and not crossing(*typed):
            advice = "move their jumps apart, or refine the mesh"
            self.doubts.add("state_bounds", f"the lower bound is above the upper {where}, in one cell; {advice}")
        return typed, (bounds[0], bounds[1])

    def _diffusion(self) -> Any:
        with self._intake.checking("diffusion"):
            if _takes_the_state(self.problem.diffusion):
                raise InputError(NO_STATE_IN_DIFFUSION)
            self._given["diffusion"] = diffusion = self.translator.expression(self.problem.diffusion, rank=2)
            if not is_plainly_positive(diffusion):
                self._require_elliptic(diffusion)
            return self.sampler.coefficient(diffusion)
        return ufl.as_ufl(1)

    def _require_elliptic(self, diffusion: Any) -> None:
        """Sylvester's criterion on the symmetric part. Diffusion may vanish at single nodes, but not around one."""
        minors, wanted = [diffusion], "positive"
        if diffusion.ufl_shape:
            a, wanted = ufl.sym(diffusion), "positive definite"
            minors = [a[0, 0], a[0, 0] * a[1, 1] - a[0, 1] ** 2, ufl.det(a)][: a.ufl_shape[0]]
        for minor in minors:
            least = np.broadcast_to(values_of(self.sampler.bound(minor, self.domain, 1)), len(self.level.points))
            lack, point = locate_maximum(self.level.comm, -least, self.level.points)
            if lack > 0 or not anywhere(self.level.comm, least):
                raise InputError(f"must be {wanted}, and is not at {format_point(point)}; check its sign there")

    def _velocity(self) -> Any:
        """None if there is no flow."""
        with self._intake.checking("velocity"):
            if self.problem.velocity is not None:
                velocity = self.translator.expression(self.problem.velocity, rank=1)
                speeds = self.sampler.nodal(ufl.dot(velocity, velocity), self.domain, on_nodes=True)
                if anywhere(self.level.comm, values_of(speeds)):
                    return self.sampler.coefficient(velocity)
        return None

    def _largest_peclet(self) -> float:
        numbers = Function(cell_space(self.level.mesh))
        numbers.interpolate(generic(cell_peclet(self.velocity, self.diffusion, self.level.mesh)))
        return maxima(self.level.comm, numbers.dat.data_ro)[0]

    def _check(self) -> None:
        """That the data go together."""
        if self.level.mesh is self.problem.mesh:  # So that a mistake in it shows before the solve, not after.
            for name, datum in self.problem.exact.items():
                part = self.controlled if name == "u" else self.domain
                self._intake.nodal(f"exact.{name}", datum, part, on_nodes=True)
        for given in self.dirichlet:
            self._check_within_state_bounds(given)
        for count, view in enumerate(self._actuators or (), 1):
            key = f"actuator {count}"
            view._check_effect(key, key, "has no effect: its profile or the gain is about 0 at the free nodes")
        self._check_control()

    def _check_within_state_bounds(self, given: Given) -> None:
        nodes = given.nodes & (self.constrained.mass > 0)
        advice = "change the value or the bound, or keep the bound's region away from that boundary"
        for index, (sign, side) in enumerate([(-1, "below the lower"), (1, "above the upper")]):
            typed, tightest = (sign * values_of(bounds[index]) for bounds in (self._typed_bounds, self.state_bounds))
            complaint = f"the Dirichlet value is {side} state bound"
            self._intake.require_order(given.key, sign * given.values, typed, nodes, complaint, advice)
            if where := self._intake.disorder(sign * given.values, tightest, nodes):
                self._intake.warnings.append(f"{given.key}: is {side} state bound of the cells beside it {where}")

    def _as_seen_by(self, count: int, actuator: Actuator) -> "Data":
        """A copy whose control is this actuator: a field that is one number, with its cost spread over its place."""
        intake, key, view = self._intake, f"actuator {count}", copy(self)
        kind: Any = "region" if actuator.boundary is None else "boundary"
        view.controlled = intake.part(f"{key}.{kind}", kind, getattr(actuator, kind))
        view.profile = intake.nodal(f"{key}.profile", actuator.profile, view.controlled)
        with suppress(InputError):  # It has been noted already.
            gain = self._given["gain"] * self.translator.expression(actuator.profile)
            view.gain, view._gain_as_given = self.sampler.nodal(gain, view.controlled), gain
        view.control_target, view.price = Constant(number(actuator.target)), Constant(number(self.problem.price))
        view.control_bounds = Constant(max(actuator.limits[0], -HUGE)), Constant(min(actuator.limits[1], HUGE))
        view.cost_share = Constant(1 / (totals(self.level.comm, view.controlled.mass)[0] or 1))
        return view

    def _total(self, control: Nodal) -> float:
        shares = self.controlled.mass * float(self.cost_share)
        with np.errstate(over="ignore"):
            return totals(self.level.comm, shares * values_of(control))[0]

    def _check_effect(self, place_key: str, gain_key: str, no_gain: str) -> None:
        """That the control reaches a node at which y is not given. A field in a region may act on such nodes alone."""
        intake, comm, part = self._intake, self.level.comm, self.controlled
        nodes = part.mass > 0
        if part.kind == "boundary" or self.problem.actuators:
            nodes &= ~self.fixed
        if part.is_empty or self.sampler.is_seen(self._gain_as_given, self.gain, part, nodes):
            return
        if anywhere(comm, nodes):
            intake.complain_of_nodes(gain_key, no_gain, self.gain)
            return
        held = sum(part.common_mass(given.part) for given in self.dirichlet)
        if anywhere(comm, held < (1 - _ROUND_OFF) * part.mass):
            intake.doubt(place_key, "has no effect: y is given at all nodes of its place")
        else:
            intake.complain(place_key, "has no effect: a Dirichlet condition gives y throughout its place")

    def _check_control(self) -> None:
        if not self.problem.actuators:
            self._check_effect("control_boundary", "gain", "is 0 wherever the control acts")
        if not self.doubts:
            self._check_cost()
        if self.budget is not None:
            least = sum(view._total(view.control_bounds[0]) for view in self.controls)
            if least > self.budget + _ROUND_OFF * abs(self.budget):
                complaint = f"is below {least:.6g}, the total of the control's lower bound"
                self._intake.complain_of_nodes("budget", complaint, self.control_bounds[0])
        if self.problem.has_dirichlet_control:
            self._check_dirichlet_control((self.controlled.mass > 0) & ~self.fixed)

    def _check_cost(self) -> None:
        """That there is one. The weight sets the scale of J, which the far tail of a narrow one would spoil."""
        intake, comm = self._intake, self.level.comm

        def is_seen(name: str, part: Part) -> bool:
            return self.sampler.is_seen(self._given[name], getattr(self, name), part, part.mass > 0)

        if is_seen("weight", self.observed):
            return
        if anywhere(comm, values_of(self.weight)):
            intake.doubt("weight", "has its peak between the nodes, and is about 0 at them")
        elif not (float(self.alpha) or float(self.sparsity) or is_seen("price", self.controlled)):
            key = next((name for name in ("weight", "price") if isinstance(getattr(self, name), Function)), "alpha")
            others = "{}, {} and sparsity".format(*(name for name in ("alpha", "weight", "price") if name != key))
            intake.complain_of_nodes(key, f"is 0, and so are {others}: there is no cost to lower", getattr(self, key))

    def _check_dirichlet_control(self, nodes: Any) -> None:
        gain = values_of(self.gain)
        if anywhere(self.level.comm, nodes & (gain <= 0)):
            self._intake.complain("gain", "must be positive for a Dirichlet control")
            return
        (lower, upper), (least, most) = map(values_of, self.state_bounds), self.wall_bounds()
        nodes, advice = nodes & (self.constrained.mass > 0), "the control is y there, so widen one of the two"
        check = partial(self._intake.require_order, "control_bounds")
        check(least, upper, nodes, "the lower bound is above the state's upper", advice)
        check(lower, most, nodes, "the upper bound is below the state's lower", advice)


def _takes_the_state(datum: Any) -> bool:
    """Whether it is a Python function that needs a second argument."""
    if not inspect.isfunction(datum):
        return False
    parameters = inspect.signature(datum).parameters.values()
    return sum(one.default is one.empty and one.kind == one.POSITIONAL_OR_KEYWORD for one in parameters) > 1
