"""The first-order optimality conditions, recomputed from the returned fields with the plain forms."""

from typing import Any

import numpy as np

from fdal.data.coefficients import Data
from fdal.discretisation.assembly import lagrangian_slope
from fdal.discretisation.nodal import evaluated
from fdal.discretisation.scales import STATE_ROUND_OFF, cost_round_off
from fdal.discretisation.system import System
from fdal.model.options import Options
from fdal.results.answer import Answer, Residuals
from fdal.results.gap import optimality_gap
from fdal.runtime.parallel import Array, anywhere, maxima, totals
from fdal.solvers.linear.selection import LinearSolvers
from fdal.solvers.newton.measures import control_errors, cost_error, spread_and_size
from fdal.solvers.newton.stopping import stopping_test
from fdal.solvers.newton.subproblem import NODAL_ROUND_OFF

_BALANCED = 1e-3  # The residual's own test is tighter. This one is for a state that runs off, which misses it by far.


def optimality_report(
    data: Data, system: System, answer: Answer, residuals: Residuals, options: Options, linear: LinearSolvers | None
) -> dict[str, Any]:
    """Each condition's residual, with its limit. Without `linear`, the gap can only be a duality gap."""
    (y, p, mu), residuals = answer.arrays(system), residuals.with_walls(data, system, answer)
    u, (spread, size) = answer.unknowns, spread_and_size(system, system.range_of(y))
    reaction = system.reaction(y)
    state, adjoint = _relative_residuals(system, (y, u, p, mu, answer.nu), reaction, *residuals)
    if system.control.is_explicit:
        projection, overspending = _projection_residual(data, system, answer), 0.0
    else:
        projection, overspending = control_errors(system, y, u, p, answer.budget_multiplier)
    on_fixed_nodes = np.abs([y - np.concatenate([case.fixed_values for case in data.cases]), p])[:, system.fixed]
    violation, dirichlet = maxima(system.comm, np.abs(system.overshoot(y)), np.append(on_fixed_nodes, 0))
    multiplier_mass, wrong_sign, slack = _complementarity(system, y, mu)
    if extremes := system.extremes:
        multiplier_mass += extremes.masses(answer.nu).sum()
        slack += extremes.complementarity(y, answer.nu)

    test = stopping_test(options)
    tolerance, limit = test.tolerance(spread, size), test.check_allowance * options.tol
    gap_limit = limit * totals(system.comm, system.cost_size(y, u))[0]
    gap_limit += system.scales.negligible_cost(options.tol) + cost_round_off(system, y, p, reaction[1])
    gap_limit += STATE_ROUND_OFF * size * multiplier_mass
    gap = optimality_gap(system, answer, residuals, linear, gap_limit)
    checks = {
        "state_residual": (state, limit),
        "adjoint_residual": (adjoint, limit),
        "imbalance": (_imbalance(system, y, u, reaction, residuals.state), max(limit, _BALANCED)),
        "objective_residual": (cost_error(system, y, u, p, system.free * residuals.state), test.cost_error_limit),
        "projection_residual": (projection, limit),
        "budget_residual": (overspending, limit),
        "dirichlet_residual": (dirichlet, STATE_ROUND_OFF * size),
        "violation": (violation, tolerance),
        "wrong_sign_mass": (wrong_sign, 0),
        "complementarity": (slack, test.complementarity_limit(tolerance, multiplier_mass)),
        "gap": (gap.value, gap_limit),
    }
    if system.conduction:
        checks["laws_outgrown"] = (len(outgrown_laws(data, answer)), 0)
    failures = [name for name, (value, most) in checks.items() if not value <= most]
    return {
        "passed": not failures,
        "failures": failures,
        **{name: value for name, (value, _) in checks.items()},
        "gap_method": gap.method,
        "limits": {name: most for name, (_, most) in checks.items()},
    }


def outgrown_laws(data: Data, answer: Answer) -> list[str]:
    """Where the state has left the range in which a conductivity holds."""
    each = zip(data.cases, answer.cases, strict=True)
    return [
        defect for case, own in each if case.materials for defect in case.conductivity.defects(own.state, case.sampler)
    ]


def _relative_residuals(
    system: System, values: tuple[Array, ...], reaction: list[Array], state: Array, adjoint: Array
) -> tuple[float, float]:
    """The L¹ norm of what each residual holds beyond round-off, over that of its equation's terms."""
    y, u, p, mu, nu = values

    def relative(residual: Array, floor: Array, *terms: Any) -> float:
        beyond = np.maximum(np.abs(residual) - 2 * NODAL_ROUND_OFF * floor, 0)
        size, *scales = totals(system.comm, beyond[system.free], *(np.abs(term) for term in terms))
        return size / (sum(scales) or 1)

    d, d_y, _ = reaction
    operator = 2 * system.stiffness_diagonal + np.abs(d_y)
    spread, _ = spread_and_size(system, system.range_of(y))
    state_floor = operator * np.abs(y) + system.control.forcing_from(p, system.control.minimisers(p)[1])
    adjoint_floor = operator * np.abs(p) + system.state_cost.weight * np.abs(y)
    adjoint_terms = (
        system.cost_slope(y, nu),
        system.constrained * mu,
        system.scales.adjoint_floor(spread) * system.mass,
    )
    return (
        relative(state, state_floor, d, system.supply(u), system.scales.transport(spread) * system.mass),
        relative(adjoint, adjoint_floor, *adjoint_terms),
    )


def _imbalance(system: System, y: Array, u: Array, reaction: list[Array], residual: Array) -> float:
    """The share of the flows that is left over, on a body whose level only the nonlinearity holds.

    A sink that fades as y grows leaves a residual as small as you like, but never one that is small beside the flows.
    What a slight change of y would mend does not count.
    """
    if system.is_linear:
        return 0.0
    (d, d_y, _), supply = reaction, system.supply(u) + system.load
    flows, mendable, worst = np.abs(d) + np.abs(supply), _BALANCED * system.scales.state * np.abs(d_y), 0.0
    if not anywhere(system.comm, system.free & (np.abs(residual) > _BALANCED * flows + mendable)):
        return worst
    carried = system.transported(y)
    for body in system.floating_bodies:
        net, sinks, slack, size = totals(
            system.comm, *(values[body] for values in (carried + d - supply, np.abs(d), mendable, flows))
        )
        worst = max(worst, (min(abs(net), sinks) - slack) / (size or 1))
    return worst


def _projection_residual(data: Data, system: System, answer: Answer) -> float:
    """How far u is from the control that minimises the Lagrangian, over the size of that one."""
    (y, u, p, *_), control = answer, system.control
    best = np.zeros(len(control.mass))
    for branch in control.branches:
        slope = evaluated(lagrangian_slope(data, y, u, p, branch.sign), data.level)
        best += np.clip(slope / -control.curvature, branch.lower, branch.upper)
    best *= control.mass > 0
    mismatch, largest = maxima(system.comm, np.abs(answer.unknowns - best), np.abs(best))
    return mismatch / (largest or 1)


def _complementarity(system: System, y: Array, mu: Array) -> list[float]:
    """The mass of μ, the mass that has no bound of its sign, and ∫ |μ| times the distance of y from μ's bound."""
    lower, upper = system.state_bounds
    own_bound = np.where(mu > 0, upper, np.where(mu < 0, lower, y))
    orphaned, weights = np.isinf(own_bound), np.abs(system.constrained * mu)
    distance = np.abs(np.where(orphaned, 0, own_bound - y))
    return totals(system.comm, weights, np.abs(system.mass * mu)[orphaned], weights * distance)
