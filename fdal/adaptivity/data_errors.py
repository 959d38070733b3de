"""What J owes to a discretisation that is not quite the problem: vertex quadrature, staircases and upwinding.

Each function gives every node its share of the change in the discrete answer's Lagrangian if one were put right.
"""

from typing import Any, NamedTuple

import numpy as np
import ufl
from firedrake import Constant, Function
from ufl import dot, grad, max_value, min_value

from fdal.adaptivity.quadrature import moments
from fdal.data.coefficients import Data
from fdal.data.literals import generic
from fdal.data.probe import Probe, centre
from fdal.data.sampling import Sampler
from fdal.discretisation.advection import upwind_diffusion
from fdal.discretisation.assembly import lagrangian_slope
from fdal.discretisation.forms import Term
from fdal.discretisation.nodal import shares
from fdal.discretisation.surfaces import SurfaceTerm
from fdal.discretisation.system import System
from fdal.meshes.shortcut import cell_space
from fdal.model.tables import lookups_in
from fdal.results.answer import Answer
from fdal.results.shape_derivative import by_part, constraint_terms, mesh_costs
from fdal.runtime.parallel import Array, maxima

_MOST_OVERSHOOT = 2  # Times the largest control: how far one between the nodes may go.
_SHARP = 1e-9  # Of the largest slope: a control with no curvature goes to its bound where its slope exceeds this.


class Shares(NamedTuple):
    """`signed` adds up to the change. `local` is the same without what neighbours cancel, and shows where it arises."""

    signed: Array
    local: Array


def pointwise_errors(data: Data, answer: Answer, best: Any, exact_sampler: Sampler) -> Shares:
    """The terms as given, on their places as given and with the `best` control between the nodes, less what J has."""
    level, u = data.level, answer.control
    exact_terms = by_part([*mesh_costs(data, answer, best), *constraint_terms(data, answer, best)])
    signed = np.zeros(len(level.points))
    for part, integrand in exact_terms.items():
        for whole, indicator in data.places.as_given(part):
            signed += moments(ufl.conditional(indicator, data.unsampled(integrand), 0), whole, exact_sampler)
    for part, integrand in by_part(mesh_costs(data.as_given(), answer, u)).items():
        signed -= moments(integrand, part)

    # Where a term is smooth, lumping also moves mass between neighbours, which is no error of J.
    moved = np.zeros(len(signed))
    for part, integrand in by_part(constraint_terms(data, answer, u)).items():
        lumped = shares(Term("", integrand, part))
        signed -= lumped
        moved += moments(level.function(lumped / np.where(part.mass > 0, part.mass, 1)), part) - lumped
    return Shares(signed, np.where(np.abs(signed) < np.abs(signed - moved), signed, signed - moved))


def best_control(data: Data, system: System, answer: Answer) -> Any:
    """The one that minimises the Lagrangian at each point, as an expression."""
    if data.problem.actuators or data.problem.has_dirichlet_control:
        return answer.control
    control, each = system.control, [*zip(data.cases, answer.cases, strict=True)]
    bt_p = (
        np.abs(control.transpose(answer.arrays(system)[1]))
        + np.abs(control.branches[0].slope)
        + answer.budget_multiplier
    )
    largest, steepest = maxima(control.comm, np.abs(answer.unknowns), bt_p)
    limit = Constant(_MOST_OVERSHOOT * largest)
    curvature = Constant(control.curvature or _SHARP * steepest / (largest or 1) or 1)
    lower, upper = (max_value(min_value(bound, limit), -limit) for bound in data.control_bounds)
    parts = []
    for branch in control.branches:
        slope = sum(lagrangian_slope(case, own.state, own.control, own.adjoint, branch.sign) for case, own in each)
        part = max_value(min_value(-(slope + Constant(answer.budget_multiplier)) / curvature, upper), lower)
        parts.append(part if len(control.branches) == 1 else branch.sign * max_value(branch.sign * part, 0))
    return sum(parts)


def transport_errors(data: Data, answer: Answer) -> Array:
    """From upwinding, from taking ∫ k(y) at the nodes alone, and from vertex quadrature on contacts."""
    level, (y, _, p, *_) = data.level, answer
    errors, values = np.zeros(len(level.points)), (y.dat.data_ro, p.dat.data_ro)
    if data.velocity is not None:
        upwinding = upwind_diffusion(data.velocity, data.diffusion, level.mesh)
        errors += data.domain.load(dot(upwinding * grad(y), grad(p)))
    if data.materials:
        used = sum(material.factor * grad(level.function(material.potential(values[0]))) for material in data.materials)
        errors += data.domain.load(dot(used - data.conductivity.departure(y) * grad(y), grad(p)), accurate=True)
    for contact in data.contacts:
        term = SurfaceTerm(contact, level.space)
        errors += term.energies(*values) - term.energies(*values, exactly=True)
    return errors


def material_errors(data: Data, answer: Answer, exact_sampler: Sampler) -> Array:
    """Where materials meet inside cells. Along the interface their conductivities add, and across it their inverses.

    What is the same on both sides, the gradient along the interface and the flux across it, is a mean around each node.
    """
    level, domain = data.level, data.domain
    at_reference, used = (
        ufl.tr(diffusion) / len(level.points.T) if diffusion.ufl_shape else diffusion
        for diffusion in (data.diffusion, data.conductivity.at(answer.state))
    )
    if not (exact_sampler.level_sets(given := data.unsampled(at_reference)) or lookups_in(given)):
        return np.zeros(len(level.points))
    given = data.unsampled(used)
    conductance, resistance = moments(used, domain), moments(1 / used, domain)
    nodes = domain.own_simplices.nodes
    at_centres = Function(cell_space(level.mesh)).interpolate(generic(used))
    in_cells = Probe(at_centres, level)(domain.own_simplices, centre(nodes.shape[1]))

    def gradient(field: Function, weights: Any = 1) -> Array:
        """Against each hat function."""
        slopes = np.einsum("nkd,nk->nd", domain.gradients, field.dat.data_ro_with_halos[nodes])
        return domain.mass * domain.nodal_means(weights * slopes).T

    normal = gradient(level.function(np.log(conductance / domain.mass)))
    normal /= np.linalg.norm(normal, axis=0).clip(min=np.finfo(float).tiny)
    fields = answer.state, answer.adjoint
    fluxes = [(gradient(field) * normal).sum(axis=0) / resistance for field in fields]
    slopes = [gradient(field, in_cells) / conductance for field in fields]
    along = (slopes[0] * slopes[1]).sum(axis=0) - np.prod([(slope * normal).sum(axis=0) for slope in slopes], axis=0)
    more_resistance = moments(1 / given, domain, exact_sampler) - resistance
    more_conductance = moments(given, domain, exact_sampler) - conductance
    return more_resistance * fluxes[0] * fluxes[1] - more_conductance * along
