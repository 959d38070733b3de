"""What J gains if the mesh is deformed, to first order: the change of the Lagrangian with y, u and p carried along."""

from collections.abc import Iterable
from functools import partial
from typing import Any

import numpy as np
import ufl
from firedrake import Constant, FacetNormal, Function, VectorFunctionSpace
from ufl import div, dot, grad

from fdal.data.coefficients import Data
from fdal.data.conditions import depends_on
from fdal.data.parts import Part
from fdal.discretisation import forms
from fdal.discretisation.forms import Term
from fdal.discretisation.nodal import shares
from fdal.discretisation.surfaces import SurfaceTerm
from fdal.meshes.placing import curves_of
from fdal.results.answer import Answer
from fdal.runtime.parallel import Array, totals


def shape_derivatives(data: Data, answer: Answer, displacement: Function) -> Array:
    """The sum over the load cases."""
    return np.sum([_shape_derivative(*own, displacement) for own in zip(data.cases, answer.cases, strict=True)], axis=0)


def _shape_derivative(data: Data, answer: Answer, displacement: Function) -> Array:
    """Each node's share, for the map x + V. A volume grows by div V, and a gradient g by −g ∇V.

    A facet's growth is taken in full, since that of a chord which bends is of second order in V.
    """
    level, (y, u, p, *_), slope = data.level, answer, grad(displacement)
    normal = ufl.cofac(ufl.Identity(len(displacement)) + slope) * FacetNormal(level.mesh)
    growth = {"region": div(displacement), "boundary": ufl.sqrt(dot(normal, normal)) - 1}
    if data.domain.is_ring:  # A ring also grows with its radius.
        radius = ufl.SpatialCoordinate(level.mesh)[0]
        widening = ufl.conditional(radius > 0, displacement[0] / radius, 0)
        growth = {kind: share + widening for kind, share in growth.items()}

    grown_y, turned_p = growth["region"] * grad(y) - dot(grad(y), slope), dot(grad(p), slope)
    diffusion = data.conductivity.at(y)
    transport = dot(diffusion * grown_y, grad(p)) - dot(diffusion * grad(y), turned_p)
    if data.velocity is not None:
        transport += p * dot(data.velocity, grown_y)
    result = -data.domain.load(transport, accurate=True)
    for part, integrand in by_part([*mesh_costs(data, answer, u), *constraint_terms(data, answer, u)]).items():
        density = level.function(shares(Term("", integrand, part)) / np.where(part.mass > 0, part.mass, 1))
        result += part.load(density * growth[part.kind], accurate=True)
    for surface in data.surfaces:
        energies = partial(SurfaceTerm(surface, level.space).energies, y.dat.data_ro, p.dat.data_ro)
        result -= energies(displacement=displacement) - energies()
    return result


def geometry_error(data: Data, answer: Answer) -> float | None:
    """J on the true part less J on the one that uniform refinement tends to. None if the two are the same.

    This takes the surfaces at the nodes alone, so it needs a mesh that is refined at least twice.
    """
    if not (curves := curves_of(data.level)):
        return None
    displacement = Function(VectorFunctionSpace(data.level.mesh, "CG", 1))
    displacement.dat.data_wo[:] = curves.lag() + curves.at_nodes(curves.beyond)
    return totals(data.level.comm, shape_derivatives(data, answer, displacement))[0]


def mesh_costs(data: Data, answer: Answer, u: Any) -> list[Term]:
    """The terms of J that depend on the mesh. Those of actuators' settings do not."""
    terms = forms.cost(data, answer.state, u)
    return [term for term in terms if not data.problem.actuators or depends_on(term.integrand, answer.state)]


def constraint_terms(data: Data, answer: Answer, u: Any) -> list[Term]:
    """The Lagrangian's pointwise terms that have a multiplier."""
    terms = forms.weighted_terms(data, answer.state, u, answer.adjoint)
    if answer.budget_multiplier and data.case.is_first and not data.problem.actuators:
        terms.append(Term("the budget", Constant(answer.budget_multiplier) * u, data.controlled))
    for index, (actuator, own) in enumerate(zip(data.problem.actuators, data.controls, strict=False)):
        if actuator.normalise:  # The constraint ∫ profile = 1 has the multiplier u ∫ p gain profile.
            loads = shares(Term("", own.gain(answer.state), own.controlled))
            (weighted,) = totals(data.level.comm, loads * answer.adjoint.dat.data_ro)
            terms.append(
                Term("the profile's integral", Constant(-weighted) * u[index] * own.profile.nodal, own.controlled)
            )
    return terms


def by_part(terms: Iterable[Term]) -> dict[Part, Any]:
    sums: dict[Part, Any] = {}
    for term in terms:
        sums[term.part] = sums.get(term.part, 0) + term.integrand
    return sums
