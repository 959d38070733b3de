"""The optimal control problem, as data."""

import re
from collections.abc import Mapping, Sequence
from dataclasses import KW_ONLY, dataclass, field, replace
from typing import Any, Literal

import numpy as np
import ufl
from firedrake import Function, MeshGeometry

from fdal.meshes.geometry import Geometry, Kind, Where, check_mesh
from fdal.meshes.rings import check_section
from fdal.model import LABELS
from fdal.model.cases import Case, mistakes_in_cases, mistakes_in_changes
from fdal.model.data import Datum, needs_the_state
from fdal.model.limits import Limit, mistakes_in_limits
from fdal.model.names import is_all, mistakes_in_names
from fdal.model.options import Options, check_values
from fdal.model.parameters import Parameters
from fdal.model.sensors import as_sensors
from fdal.model.surfaces import Contact, Sheet, mistakes_in_places
from fdal.runtime.errors import InputError, Mistakes, suggestion
from fdal.runtime.rules import is_finite_number

# A UFL condition, or a function of x that returns one.
Condition = Any

# Stands for inf within a bound's expression. It stays far above any real bound when a unit's factor is applied.
INFINITE = 1e250
_CONDITIONS = "fdal.Dirichlet, fdal.Neumann and fdal.Robin conditions"
_PLACE_CHOICES = {
    "control": "the control acts on a region or through the boundary",
    "observation": "the target counts on a region or on the boundary",
    "state": "the bounds hold on a region or on the boundary",
}
CONTROL_TYPES = ("flux", "dirichlet")


@dataclass(frozen=True)
class Dirichlet:
    """The boundary condition y = value.

    Args:
        where: "all", a tag, a name, or a list of tags and names. It may also tag facets inside the domain.
        value: A datum.
    """

    where: Where = "all"
    value: Datum = 0


@dataclass(frozen=True)
class Neumann:
    """The boundary condition flux + nonlinearity(x, y) = value. The flux is n · (diffusion ∇y), for the outward n.

    Args:
        where: "all", a tag, a name, or a list of tags and names.
        value: A datum. It is positive where heat enters.
        nonlinearity: A datum, or a function of (x, y), such as the heat that is radiated.
    """

    where: Where = "all"
    value: Datum = 0
    _: KW_ONLY
    nonlinearity: Datum = 0


@dataclass(frozen=True)
class Robin:
    """The boundary condition flux + coefficient y + nonlinearity(x, y) = value.

    Args:
        where: "all", a tag, a name, or a list of tags and names.
        value: A datum. For cooling by air it is the coefficient times the air's temperature.
        coefficient: A datum.
        nonlinearity: A datum, or a function of (x, y).
    """

    where: Where = "all"
    value: Datum = 0
    _: KW_ONLY
    coefficient: Datum
    nonlinearity: Datum = 0


@dataclass(frozen=True)
class Actuator:
    """A control with one setting. The setting times `profile` is a source in a region, or a flux through a boundary.

    Args:
        name: Its key in the summary's `actuators`.
        region: The place where it is a source.
        boundary: In place of `region`: the place where it is a flux.
        type: With `boundary`: "flux", or "dirichlet" for y = setting · profile there, whatever the gain.
        profile: A datum. That of a source or a flux may be a function of (x, y).
        normalise: Whether the profile is scaled on each mesh so that its integral is 1. The setting is then the power.
        lower: The least setting, or None.
        upper: The greatest setting, or None.
        target: The setting from which `alpha` charges the distance.
    """

    name: str
    _: KW_ONLY
    region: Where = "all"
    boundary: Where | None = None
    type: Literal["flux", "dirichlet"] = "flux"
    profile: Datum = 1
    normalise: bool = False
    lower: float | None = None
    upper: float | None = None
    target: float = 0

    @property
    def limits(self) -> tuple[Any, Any]:
        """Infinite where there are none."""
        lower = -np.inf if self.lower is None else number(self.lower)
        upper = np.inf if self.upper is None else number(self.upper)
        return lower, upper

    @property
    def sets_state(self) -> bool:
        return self.type == "dirichlet"

    def mistakes(self) -> Mistakes:
        (lower, upper), mistakes = self.limits, Mistakes()
        if self.type not in CONTROL_TYPES:
            mistakes.add("type", f"unknown choice {self.type!r}; {suggestion(self.type, CONTROL_TYPES)}")
        if self.sets_state and self.boundary is None:
            mistakes.add("type", "a Dirichlet actuator needs the boundary on which it sets y")
        if self.sets_state and self.normalise is True:
            mistakes.add("normalise", "does not go with a Dirichlet actuator, whose setting is no power")
        if self.sets_state and needs_the_state(self.profile):
            mistakes.add("profile", "may not use y, since a Dirichlet actuator sets y")
        elif self.normalise is True and needs_the_state(self.profile):
            mistakes.add("normalise", "does not go with a profile that uses y; put the part in y into the gain")
        if self.boundary is not None and not is_all(self.region):
            mistakes.add("boundary", "an actuator acts on a region or through the boundary, not both")
        if not isinstance(self.normalise, bool | np.bool_):
            mistakes.add("normalise", f"must be True or False, not {self.normalise!r}")
        for key, value, absent in [
            ("lower", lower, -np.inf),
            ("upper", upper, np.inf),
            ("target", number(self.target), 0),
        ]:
            if not is_finite_number(value) and not (isinstance(value, float) and value == absent):
                mistakes.add(key, f"must be a finite number, not {value!r}")
        if not mistakes and lower > upper:
            mistakes.add("lower", f"is above the upper bound by {lower - upper:.4g}; swap or widen them")
        return mistakes


@dataclass(frozen=True, eq=False)
class Problem:
    """A semilinear elliptic optimal control problem with pointwise bounds on the state and the control.

    ::

        minimise    ½ ∫ weight (y − target)² + ∫ (alpha/2 (u − control_target)² + sparsity |u| + price u)
                    + peak · max y + spread · (max y − min y)
        subject to  −div(diffusion ∇y) + velocity · ∇y + nonlinearity(x, y) = gain u + source,
                    the boundary conditions, and the bounds on y and u.

    A datum is a number, a Constant, a Function, a UFL expression, a function of x that returns one, or a `ByRegion`.
    A place is "all", a tag, a name, or a list of tags and names.

    Args:
        mesh: Straight-sided triangles or tetrahedra. `fdal.solve` can refine it.
        axisymmetric: Whether a 2D mesh is the section of a body of revolution, with the radius x[0] and the axis x[1].
            Sizes, totals and flows are then those of the whole body.
        alpha: A number or Constant of at least 0.
        target: A datum.
        diffusion: A positive datum, or a matrix of them whose symmetric part is positive definite. It may be a function
            of (x, y) that is a sum of products, each of a function of x and a function of y.
        velocity: A list with a datum for each axis, or a vector in UFL.
        nonlinearity: A datum, or a function of (x, y). Linear terms in y go here too.
        source: A datum.
        boundary: The boundary conditions. The flux is 0 where there is none.
        contacts: Joints across which y may jump. The fields of the result are then on a copy of the mesh that is cut
            open there.
        sheets: Layers too thin to mesh that conduct along themselves.
        state_bounds: The data (lower, upper), with None or an infinite value for no bound.
        limits: Further bounds on y, each with a name and a place.
        control_bounds: The same as `state_bounds`, for u.
        control_target: A datum.
        sparsity: A number of at least 0.
        weight: A datum of at least 0.
        price: A datum.
        peak: A number of at least 0: the cost of a unit of the highest y on the observed place.
        spread: The same for the highest y there less the lowest.
        sensors: In place of `target`: the path of a CSV file, or rows with a point's coordinates and its reading. The
            distance is then ½ Σ weight (y − reading)² over them.
        gain: A datum, or a function of (x, y), such as `lambda x, y: 300 - y` for a heat transfer coefficient.
        budget: The most that ∫u, or the sum of the actuators' settings, may be.
        actuators: In place of a control field. In the cost, sums over their settings replace the integrals.
        cases: Load cases, which one control must all serve.
        observation_region: The place where the distance to the target, `peak` and `spread` count.
        observation_boundary: In place of `observation_region`: a place on the boundary.
        state_region: The place where the state's bounds hold.
        state_boundary: In place of `state_region`: a place on the boundary. The bounds hold on its nodes alone.
        control_region: The place where the control acts.
        control_boundary: In place of `control_region`: a place on the boundary.
        control_type: With `control_boundary`: "flux" adds gain u to the flux there, and "dirichlet" sets y = gain u.
        regions: Further regions by name: the cells whose centres meet a UFL condition, or a function of x that
            returns one.
        boundaries: The same for the facets of the outer boundary.
        exact: Known solutions for any of "y", "u" and "p", to report errors against.
        name: For the summary.
        defaults: Options for `fdal.solve`.
        labels: Text for reports and axes, for any of "state", "control" and "length".
        parameters: What `fdal.read_problem` keeps of a file's parameters, for their sensitivities.
    """

    mesh: MeshGeometry
    _: KW_ONLY
    axisymmetric: bool = False
    alpha: float
    target: Datum = 0
    diffusion: Datum = 1
    velocity: Datum = None
    nonlinearity: Datum = 0
    source: Datum = 0
    boundary: Sequence[Dirichlet | Neumann | Robin] = ()
    contacts: Sequence[Contact] = ()
    sheets: Sequence[Sheet] = ()
    state_bounds: tuple[Datum, Datum] = (None, None)
    limits: Sequence[Limit] = ()
    control_bounds: tuple[Datum, Datum] = (None, None)
    control_target: Datum = 0
    sparsity: float = 0
    weight: Datum = 1
    price: Datum = 0
    peak: float = 0
    spread: float = 0
    sensors: Any = None
    gain: Datum = 1
    budget: float | None = None
    actuators: Sequence[Actuator] = ()
    cases: Sequence[Case] = ()
    observation_region: Where = "all"
    observation_boundary: Where | None = None
    state_region: Where = "all"
    state_boundary: Where | None = None
    control_region: Where = "all"
    control_boundary: Where | None = None
    control_type: Literal["flux", "dirichlet"] = "flux"
    regions: Mapping[str, Condition] = field(default_factory=dict)
    boundaries: Mapping[str, Condition] = field(default_factory=dict)
    exact: Mapping[str, Datum] = field(default_factory=dict)
    name: str = "problem"
    defaults: Mapping[str, Any] = field(default_factory=dict)
    labels: Mapping[str, str] = field(default_factory=dict)
    parameters: Parameters | None = field(default=None, repr=False)

    def __post_init__(self) -> None:
        mistakes = self.mistakes_in_numbers()
        with mistakes.under("mesh"):
            check_mesh(self.mesh)
        with mistakes.under("axisymmetric"):
            if not isinstance(self.axisymmetric, bool | np.bool_):
                raise InputError(f"must be True or False, not {self.axisymmetric!r}")
            if self.axisymmetric and isinstance(self.mesh, MeshGeometry):
                check_section(self.mesh)
        for name in ("regions", "boundaries", "exact", "defaults", "labels"):
            if not isinstance(value := getattr(self, name), Mapping):
                mistakes.add(name, f"must be a dict, not {type(value).__name__}")
                mistakes.report()
        for table, kind, conditions in self.declared_places():
            for name in conditions:
                with mistakes.under(f"{table}.{name}"):
                    check_new_name(self.mesh, kind, name)
        for name in ("state_bounds", "control_bounds"):
            bounds = getattr(self, name)
            if not isinstance(bounds, tuple | list) or len(bounds) != 2:
                mistakes.add(name, "must be a pair (lower, upper), with None for no bound")
        with mistakes.under("boundary"):
            object.__setattr__(self, "boundary", _listed(self.boundary, Dirichlet | Neumann | Robin, _CONDITIONS))
        for item in (Actuator, Contact, Sheet, Limit, Case):
            with mistakes.under(name := f"{item.__name__.lower()}s"):
                object.__setattr__(self, name, _listed(getattr(self, name), item, f"fdal.{item.__name__}"))
        with mistakes.under("sensors"):
            if self.sensors is not None and isinstance(self.mesh, MeshGeometry):
                sensors = as_sensors(self.sensors, self.mesh.geometric_dimension, self.mesh.comm)
                object.__setattr__(self, "sensors", sensors)
        mistakes += [] if mistakes else self._conflicts()
        for name in self.exact:
            if name not in tuple("yup"):
                mistakes.add("exact", f"unknown field '{name}'; {suggestion(name, 'yup')}")
        for name, text in self.labels.items():
            if name not in LABELS:
                mistakes.add("labels", f"unknown label '{name}'; {suggestion(name, LABELS)}")
            elif not isinstance(text, str) or re.search(r"[\x00-\x1f\x7f-\x9f]", text):
                mistakes.add(f"labels.{name}", f'must be one line of text, such as "temperature (K)", not {text!r}')
        if not isinstance(self.parameters, Parameters | None):
            mistakes.add("parameters", "is set by fdal.read_problem; leave it out")
        with mistakes.under():
            Options.from_mapping(self.defaults)
        mistakes.report()
        self.in_each_case()

    def in_each_case(self) -> list["Problem"]:
        """The problem of each load case by itself. Without any, it is its own."""
        mistakes, problems = Mistakes(), []
        for count, case in enumerate(self.cases, 1):
            with mistakes.under(f"case {count}"):
                problems.append(replace(self, cases=(), **case.changes))
                mistakes_in_changes(self, problems[-1]).report()
        mistakes.report()
        return problems or [self]

    def mistakes_in_numbers(self) -> Mistakes:
        """They are checked again at each solve, since a Constant may have changed."""
        budget = {} if self.budget is None else {"budget": number(self.budget)}
        weights = {name: number(getattr(self, name)) for name in ("alpha", "sparsity", "peak", "spread")}
        return check_values(weights | budget)

    @property
    def has_extremes(self) -> bool:
        """Whether J has a term for the highest or the lowest y."""
        return bool(number(self.peak) or number(self.spread))

    @property
    def tracks_zero_by_default(self) -> bool:
        return _is_zero(self.target) and is_finite_number(self.weight) and self.weight == 1

    @property
    def gain_uses_state(self) -> bool:
        """Or an actuator's profile does, in some load case."""
        own = any(map(needs_the_state, [self.gain, *(actuator.profile for actuator in self.actuators)]))
        return own or bool(self.cases and any(case.gain_uses_state for case in self.in_each_case()))

    @property
    def has_state_bounds(self) -> bool:
        """Of its own, beside the named limits."""
        return any(bound is not None for bound in self.state_bounds)

    @property
    def has_dirichlet_control(self) -> bool:
        return self.control_type == "dirichlet"

    def _conflicts(self) -> Mistakes:
        """Between the arguments."""
        mistakes = Mistakes()
        for name, choice in _PLACE_CHOICES.items():
            if getattr(self, f"{name}_boundary") is not None and not is_all(getattr(self, f"{name}_region")):
                mistakes.add(f"{name}_boundary", f"{choice}, not both")
        if self.control_type not in CONTROL_TYPES:
            mistakes.add(
                "control_type", f"unknown choice {self.control_type!r}; {suggestion(self.control_type, CONTROL_TYPES)}"
            )
        if self.has_dirichlet_control:
            if self.control_boundary is None:
                mistakes.add("control_type", "a Dirichlet control needs the boundary on which it acts")
            if self.budget is not None:
                mistakes.add("budget", "does not go with a Dirichlet control, which sets y and spends nothing")
            if not _is_zero(number(self.sparsity)):
                mistakes.add("sparsity", "does not go with a Dirichlet control; for a u of one sign, use a price")
            if needs_the_state(self.gain):
                mistakes.add("gain", "may not use y, since a Dirichlet control sets y")
            if len(self.cases) > 1:
                advice = 'use actuators with type "dirichlet", one for each shape that the temperature may have'
                mistakes.add("control_type", f"a Dirichlet control field does not go with load cases; {advice}")
        if self.sensors is not None:
            mistakes += self._sensor_conflicts()
        if self.cases and self.exact:
            mistakes.add("exact", "does not go with load cases, each of which has a state of its own")
        mistakes += mistakes_in_limits(self.limits, self.has_state_bounds) + mistakes_in_cases(self.cases, self)
        mistakes += mistakes_in_places("contact", self.contacts) + mistakes_in_places("sheet", self.sheets)
        return Mistakes([*mistakes, *self._actuator_conflicts()])

    def _sensor_conflicts(self) -> Mistakes:
        mistakes = Mistakes()
        if not _is_zero(self.target):
            mistakes.add("target", "does not go with sensors, whose readings are the target; leave it out")
        if self.observation_boundary is not None or not is_all(self.observation_region):
            mistakes.add("sensors", "are in place of a region or a boundary; leave out one of the two")
        if self.has_extremes:
            mistakes.add("sensors", "do not go with peak or spread, which need a region or a boundary")
        return mistakes

    def _actuator_conflicts(self) -> Mistakes:
        mistakes = mistakes_in_names("actuator", [actuator.name for actuator in self.actuators])
        for count, actuator in enumerate(self.actuators, 1):
            mistakes += [mistake.renamed(f"actuator {count}.{mistake.key}") for mistake in actuator.mistakes()]
        if self.budget is not None and any(actuator.sets_state for actuator in self.actuators):
            mistakes.add("budget", "does not go with a Dirichlet actuator, which sets y and spends nothing")
        for_a_field = {
            "control_bounds": any(bound is not None for bound in self.control_bounds),
            "control_region": not is_all(self.control_region),
            "control_boundary": self.control_boundary is not None,
            "control_target": not _is_zero(self.control_target),
        }
        for name in filter(for_a_field.get, for_a_field) if self.actuators else ():
            mistakes.add(
                name, "is for a control field, which actuators replace; each has its own place, bounds and target"
            )
        if self.actuators and not is_finite_number(number(self.price)):
            mistakes.add("price", "must be one number with actuators, since it is that of a unit of each setting")
        return mistakes

    def check_method(self, options: Options) -> None:
        """Raise an InputError if the options choose a method that cannot solve this problem."""
        features = {
            "alpha = 0": number(self.alpha) == 0,
            "a budget": self.budget is not None,
            "actuators": bool(self.actuators),
            "a Dirichlet control": self.has_dirichlet_control,
            "peak or spread": self.has_extremes,
            "load cases": len(self.cases) > 1,
            "a gain that uses y": self.gain_uses_state,
        }
        mistakes, present = Mistakes(), " and ".join(filter(features.get, features))
        reason = f"needs a control that follows from the adjoint node by node, which it does not with {present}"
        if present and options.paper:
            mistakes.add("paper", f"the paper's method {reason}; leave it out")
        if present and options.newton == "snes-vi":
            mistakes.add("newton", f"snes-vi {reason}; leave it out")
        features["sensors"] = self.sensors is not None
        coupling = " and ".join(filter(features.get, ("actuators", "load cases", "a gain that uses y", "sensors")))
        if coupling and options.linear_solver == "fieldsplit":
            mistakes.add("linear_solver", f"fieldsplit does not go with {coupling}; leave it out")
        if self.sensors is not None and options.newton == "snes-vi" and not present:
            mistakes.add("newton", "snes-vi does not go with sensors; leave it out")
        mistakes.report()

    def declared_places(self) -> list[tuple[str, Kind, Mapping[str, Condition]]]:
        return [("regions", "region", self.regions), ("boundaries", "boundary", self.boundaries)]


def number(value: Any) -> Any:
    """The present value of a Constant, or of an expression in Constants. Anything else is returned as it is."""
    if isinstance(value, np.ndarray) and value.ndim == 0:
        return value.item()
    if not isinstance(value, ufl.classes.Expr) or isinstance(value, ufl.classes.Condition) or value.ufl_shape:
        return value
    is_real = isinstance(value, Function) and value.ufl_element().family() == "Real"
    return float(value) if is_real or not ufl.domain.extract_domains(value) else value


def check_new_name(mesh: MeshGeometry, kind: Kind, name: Any) -> None:
    """Raise an InputError unless `name` can stand for a new place on `mesh`, and for nothing else."""
    if not isinstance(name, str) or not name.strip() or name.isdecimal():
        raise InputError("needs a name, since numbers are the mesh's own tags")
    if name.lower() in ("all", "default") or name in Geometry.of(mesh).names(kind):
        raise InputError(
            f"this name is taken{' by the mesh' * (name in Geometry.of(mesh).names(kind))}; choose another"
        )


def _is_zero(value: Any) -> bool:
    return is_finite_number(value) and value == 0


def _listed(items: Any, kind: Any, wanted: str) -> tuple[Any, ...]:
    listed = tuple(items) if isinstance(items, Sequence) else (items,)
    if not all(isinstance(item, kind) for item in listed):
        raise InputError(f"must be a list of {wanted}")
    return listed
