"""The first-order optimality conditions, recomputed from the returned fields with the plain forms."""

from typing import Any, NamedTuple

import numpy as np
from firedrake import Constant, Function, TestFunction, assemble
from ufl import Form
from ufl.algorithms import expand_derivatives

from fdal.discretisation import forms
from fdal.discretisation.assembly import control_terms, on_branch, slope_at_0
from fdal.discretisation.data import Data
from fdal.discretisation.literals import generic
from fdal.discretisation.sampling import HUGE
from fdal.discretisation.system import System
from fdal.model.settings import STATE_ROUND_OFF, Settings
from fdal.runtime.parallel import Array, maxima, totals
from fdal.solvers.newton.subproblem import (
    ROUND_OFF,
    control_errors,
    control_round_off,
    cost_error,
    state_tolerance_scales,
)

_PAPER_ALLOWANCE = 100  # The paper's tests are absolute, so they meet relative limits only up to the size of the data.
_SLACK_ALLOWANCE = 3  # R bounds the violation and the net gap. The gap without its signs may be three times that.


class Answer(NamedTuple):
    """What is checked. `control` is u as the forms take it, and `unknowns` as the solvers do."""

    state: Function
    control: Function | list[Constant]
    adjoint: Function
    multiplier: Function
    unknowns: Array
    toll: float = 0


class Residuals(NamedTuple):
    """At every node, the fixed ones included."""

    state: Array
    adjoint: Array

    @classmethod
    def of(cls, data: Data, system: System, answer: Answer) -> "Residuals":
        state = assemble_by_place(
            forms.state_equation(data, answer.state, answer.control, TestFunction(data.level.space))
        )
        adjoint = assemble_by_place(forms.adjoint_equation(data, *answer[:4]))
        on_walls = (
            system.constrained - data.constrained.mass
        ) * answer.multiplier.dat.data_ro  # Of a Dirichlet control.
        return cls(state, adjoint - on_walls)


def optimality_report(
    data: Data, system: System, answer: Answer, residuals: Residuals, settings: Settings
) -> dict[str, Any]:
    """Each condition's residual, with its limit. `system` lends the bounds, and sizes to measure against."""
    y, p, mu = (field.dat.data_ro for field in (answer.state, answer.adjoint, answer.multiplier))
    u, (spread, size) = answer.unknowns, state_tolerance_scales(system, y)
    state, adjoint = _relative_residuals(system, (y, u, p, mu), *residuals)
    if system.control.follows_p:
        projection, overspending = _projection_residual(data, system, answer), 0.0
    else:
        projection, overspending = control_errors(system, y, u, p, answer.toll)
    on_fixed_nodes = np.abs([y - data.fixed_values, p])[:, data.fixed]
    violation, dirichlet = maxima(system.comm, np.abs(system.overshoot(y)), np.append(on_fixed_nodes, 0))
    multiplier_mass, wrong_sign, slack = _complementarity(system, y, mu)

    tolerance = settings.state_tolerance(spread, size)
    limit = settings.tol * (_PAPER_ALLOWANCE if settings.paper else 1)
    checks = {
        "state_residual": (state, limit),
        "adjoint_residual": (adjoint, limit),
        "objective_residual": (cost_error(system, y, u, p, system.free * residuals.state), settings.cost_tolerance),
        "projection_residual": (projection, limit),
        "budget_residual": (overspending, limit),
        "dirichlet_residual": (dirichlet, STATE_ROUND_OFF * size),
        "violation": (violation, tolerance),
        "wrong_sign_mass": (wrong_sign, 0),
        "complementarity": (slack, tolerance * (_SLACK_ALLOWANCE * multiplier_mass + settings.paper)),
    }
    failures = [name for name, (value, most) in checks.items() if not value <= most]
    return {
        "passed": not failures,
        "failures": failures,
        **{name: value for name, (value, _) in checks.items()},
        "limits": {name: most for name, (_, most) in checks.items()},
    }


def _relative_residuals(system: System, values: tuple[Array, ...], state: Array, adjoint: Array) -> tuple[float, float]:
    """The L¹ norm of what each residual holds beyond round-off, over that of its equation's terms."""
    y, u, p, mu = values

    def relative(residual: Array, floor: Array, *terms: Any) -> float:
        beyond = np.maximum(np.abs(residual) - 2 * ROUND_OFF * floor, 0)
        size, *scales = totals(system.comm, beyond[system.free], *(np.abs(term) for term in terms))
        return size / (sum(scales) or 1)

    d, d_y, _ = system.reaction(y)
    operator = 2 * system.stiffness_diagonal + np.abs(d_y)
    spread, _ = state_tolerance_scales(system, y)
    state_floor = operator * np.abs(y) + control_round_off(system, p, system.control.minimisers(p)[1])
    adjoint_floor = operator * np.abs(p) + system.state_cost.pull * np.abs(y)
    adjoint_terms = *system.state_cost.slope(y), system.constrained * mu, system.idle_slope(spread) * system.mass
    return (
        relative(state, state_floor, d, system.control.forcing(u), system.stiffness_scale * spread * system.mass),
        relative(adjoint, adjoint_floor, *adjoint_terms),
    )


def _projection_residual(data: Data, system: System, answer: Answer) -> float:
    """How far u is from the control that minimises the Lagrangian, over the size of that one."""
    (y, u, p, *_), control = answer, system.control
    costs, sinks = control_terms(data, y, u)
    lagrangian = sum(term.integrand for term in costs) - p * sum(term.integrand for term in sinks)
    best = np.zeros(len(control.mass))
    for branch in control.branches:
        slope = slope_at_0(on_branch(lagrangian, u, branch.sign), u, data.level)
        best += np.clip(slope / -control.curvature, branch.lower, branch.upper)
    best *= control.mass > 0
    mismatch, largest = maxima(system.comm, np.abs(answer.unknowns - best), np.abs(best))
    return mismatch / (largest or 1)


def _complementarity(system: System, y: Array, mu: Array) -> list[float]:
    """The mass of μ, the mass that has no bound of its sign, and ∫ |μ| times the distance of y from μ's bound."""
    lower, upper = system.state_bounds
    own_bound = np.where(mu > 0, upper, np.where(mu < 0, lower, y))
    orphaned, weights = np.abs(own_bound) >= HUGE, np.abs(system.constrained * mu)
    distance = np.abs(np.where(orphaned, 0, own_bound - y))
    return totals(system.comm, weights, np.abs(system.mass * mu)[orphaned], weights * distance)


def assemble_by_place(form: Form) -> Any:
    """A number or nodal values. In one form, a term over the whole mesh counts twice where two other places overlap."""
    places: dict[Any, list[Any]] = {}
    for integral in expand_derivatives(form).integrals():
        places.setdefault(integral.subdomain_id(), []).append(integral)
    parts = (assemble(generic(Form(integrals))) for integrals in places.values())
    return sum(part if isinstance(part, float) else part.dat.data_ro for part in parts)
