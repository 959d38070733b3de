"""The model, stated once. The solvers' System, the checks of an answer and a checkpoint's identity all follow from it.

Everything is P1. The operator is integrated over the cells. Every other term is pointwise, and takes vertex quadrature
with its data at the nodes. docs/contributing.md shows how to add one. Contacts and sheets are in `surfaces.py`.
"""

from collections.abc import Hashable
from dataclasses import dataclass, replace
from typing import Any

import ufl
from firedrake import Function, TestFunction, TrialFunction
from ufl import Form, dot, grad, inner

from fdal.data.coefficients import Data
from fdal.data.conditions import absolute, depends_on
from fdal.data.diffusion import Material
from fdal.data.literals import signature
from fdal.data.parts import Part
from fdal.discretisation.advection import upwind_diffusion

CONTROL, SOURCE = "the control", "the source"


@dataclass(frozen=True)
class Term:
    """A pointwise term and where it acts. Messages call it by its name."""

    name: str
    integrand: Any
    part: Part

    def __post_init__(self) -> None:
        object.__setattr__(self, "integrand", ufl.as_ufl(self.integrand))

    @property
    def signature(self) -> Hashable:
        return self.part, signature(self.integrand)


def cost(data: Data, y: Any, u: Any) -> list[Term]:
    """This load case's part of J. For actuators, u is a list of their settings.

    Each term here is any smooth function of y. Sensors, `peak` and `spread` are no integrals, and are not among them.
    """
    terms = [
        Term("the target", data.target_share * data.weight / 2 * (y - data.target) ** 2, data.observed),
    ]
    for own, value in _each_control(data, u):
        # A Dirichlet control is y itself. What the solvers then call u is the flux that holds y there, at no cost.
        paid = y / own.gain(y) if data.problem.has_dirichlet_control else value
        terms += [replace(term, integrand=own.cost_share * term.integrand) for term in control_cost(own, paid)]
    return terms


def control_cost(data: Data, u: Any) -> list[Term]:
    """Each term is a quadratic in u and |u|."""
    return [
        Term("alpha or the control's target", data.alpha / 2 * (u - data.control_target) ** 2, data.controlled),
        Term("the L1 cost", data.sparsity * absolute(u), data.controlled),
        Term("the price", data.price * u, data.controlled),
    ]


def sinks(data: Data, y: Any, u: Any) -> list[Term]:
    """The state equation is: transport + exchanges y + sinks = 0.

    Each sink is any smooth function of y, or such a function times u.
    """
    return [
        Term("the nonlinearity", data.nonlinearity(y), data.domain),
        Term(SOURCE, -data.source, data.domain),
        *(Term(CONTROL, -own.gain(y) * value, own.controlled) for own, value in _each_control(data, u)),
        *(Term("the boundary conditions", -flux.value, flux.part) for flux in data.fluxes),
        *(Term("the boundary's nonlinearity", flux.nonlinearity(y), flux.part) for flux in data.fluxes),
    ]


def exchanges(data: Data) -> list[Term]:
    """The factors of y that belong to the operator, since they hold the level of y as a Dirichlet condition does."""
    return [Term("the boundary conditions", flux.coefficient, flux.part) for flux in data.fluxes]


def pointwise_terms(data: Data, y: Any, u: Any) -> list[Term]:
    """All of the state equation but its transport."""
    return [*sinks(data, y, u), *(replace(term, integrand=term.integrand * y) for term in exchanges(data))]


def transport(data: Data, y: Any, v: Any) -> Form:
    """The part of the operator that moves y from place to place, with each k(y) at its reference state."""
    form = inner(data.diffusion * grad(y), grad(v)) * data.conductivity.cells
    if data.velocity is not None:
        upwinding = upwind_diffusion(data.velocity, data.diffusion, data.level.mesh)
        at_centres = data.domain.measure(degree=1)
        form += (dot(data.velocity, grad(y)) * v + inner(upwinding * grad(y), grad(v))) * at_centres
    return form


def conduction(material: Material, potential: Any, v: Any) -> Form:
    """What a k(y) adds to the transport, for a `potential` whose gradient is (k(y) − k(reference)) ∇y."""
    return inner(material.factor * grad(potential), grad(v)) * material.cells


def exact_conduction(data: Data, y: Any, v: Any) -> Form:
    """The same for all materials, with k taken between the nodes too. The error estimate needs it."""
    return (
        inner(data.conductivity.departure(y) * grad(y), grad(v)) * data.domain.accurate if data.materials else Form([])
    )


def transport_signature(data: Data) -> Hashable:
    """Equal for data with the same `transport`, materials and surfaces."""
    form = transport(data, TrialFunction(data.level.space), TestFunction(data.level.space))
    parts = [integral.integrand() for integral in form.integrals()]
    parts += [part for material in data.materials for part in (material.factor, material.law.expression)]
    return tuple(map(signature, [*parts, *(surface.conductance for surface in data.surfaces)]))


def is_symmetric(data: Data) -> bool:
    """Whether `transport` surely is."""
    return not data.diffusion.ufl_shape and data.velocity is None


def state_equation(data: Data, y: Any, u: Any, v: Any) -> Form:
    """Without contacts and sheets."""
    return transport(data, y, v) + exact_conduction(data, y, v) + _lumped(pointwise_terms(data, y, u), v)


def weighted_terms(data: Data, y: Any, u: Any, p: Any) -> list[Term]:
    """−p times the pointwise terms of the state equation."""
    return [replace(term, integrand=-p * term.integrand) for term in pointwise_terms(data, y, u)]


def lagrangian_terms(data: Data, y: Any, u: Any, p: Any) -> list[Term]:
    """The pointwise terms of the Lagrangian L = J − p · (state equation)."""
    return [*cost(data, y, u), *weighted_terms(data, y, u, p)]


def lagrangian(data: Data, y: Any, u: Any, p: Any) -> Form:
    """Without the terms of the bounds, the budget, contacts and sheets."""
    return _lumped(lagrangian_terms(data, y, u, p), 1) - transport(data, y, p) - exact_conduction(data, y, p)


def objective(data: Data, y: Any, u: Any) -> float:
    """J by an accurate rule with the data as given, which is closer to the continuous J than the lumped sum."""
    return sum(term.part.integral(term.integrand) for term in cost(data.as_given(), y, u))


def by_variable(terms: list[Term], y: Function, u: Function) -> tuple[list[Term], list[Term], list[Term]]:
    """The terms in y alone, those in u, and those in neither."""
    groups: tuple[list[Term], list[Term], list[Term]] = [], [], []
    for term in terms:
        groups[1 if depends_on(term.integrand, u) else 0 if depends_on(term.integrand, y) else 2].append(term)
    return groups


def _each_control(data: Data, u: Any) -> list[tuple[Data, Any]]:
    """One u stands for all the actuators' settings."""
    return list(zip(data.controls, u if isinstance(u, list) else [u] * len(data.controls), strict=True))


def _lumped(terms: list[Term], factor: Any) -> Form:
    return sum((term.integrand * factor * term.part.lumped for term in terms), Form([]))
