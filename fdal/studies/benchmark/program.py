"""fdal's discrete problem as a nonlinear program in CasADi, with exact sparse derivatives.

It takes the load cases one by one, the gain as a product, and peak and spread by unknowns of its own. So it shares
none of the solver's ways with them.
"""

from typing import Any, NamedTuple

import casadi
import numpy as np
from scipy.sparse import block_diag, csr_array, diags_array, eye_array, hstack, vstack

from fdal.discretisation.gains import GainTerms
from fdal.discretisation.system import System
from fdal.runtime import sparse
from fdal.runtime.parallel import Array
from fdal.studies.benchmark.callbacks import elementwise
from fdal.studies.benchmark.symbols import matrix, shares, summed


class _Case(NamedTuple):
    """One load case's cost and equation with their derivatives. Those in u are for its moving unknowns."""

    cost: casadi.MX
    equation: casadi.MX
    in_y: casadi.MX
    in_u: Any
    curvature: casadi.MX  # The Lagrangian's, in y.
    mixed: Any  # The same in y and u.


def transcribe(system: System) -> tuple[dict[str, Any], dict[str, Any], dict[str, Any], float]:
    """The nonlinear program, its derivatives, its bounds, and the factor that its cost is divided by.

    The unknowns are y at every node of each load case; u where it can move, or with a kink in its cost its two signed
    parts; and the bounds of peak and spread. The rows are the cases' equations, the budget, and those bounds.
    """
    control, moving = system.control, np.flatnonzero(system.control.movable)
    resting = np.where(control.movable, 0, control.nearest_zero)  # u where it cannot move.
    scale = float(system.mass.mean()) * system.scales.cost_unit

    def at_moving(values: Any) -> Array:
        return np.broadcast_to(values, control.mass.shape)[moving]

    count, (prices, under_states, under_bounds) = len(control.branches), _epigraph(system)
    sizes = [*(case.nodes for case in system.cases), *[len(moving)] * count, len(prices)]
    unknowns = casadi.MX.sym("x", sum(sizes))
    *states, extremes = casadi.vertsplit(unknowns, np.cumsum([0, *sizes]).tolist())
    states, parts = states[:-count], states[-count:]

    # The inequalities, which are all linear.
    linear = hstack([under_states, csr_array((under_states.shape[0], count * len(moving))), under_bounds])
    most = np.zeros(linear.shape[0])
    if control.budget is not None:
        spending = np.r_[np.zeros(system.nodes), np.tile(control.mass[moving], count), 0 * prices]
        linear, most = vstack([csr_array(spending[None]), linear]), np.r_[control.budget - control.total(resting), most]

    weight, no_parameters = casadi.MX.sym("weight"), casadi.MX.sym("p", 0)
    ends = np.cumsum([0, *(case.free.sum() for case in system.cases)]).tolist()
    duals = casadi.MX.sym("duals", ends[-1] + len(most))
    cases = [
        _case(case, y, sum(parts), moving, resting, weight / scale, duals[start:end])
        for case, y, start, end in zip(system.cases, states, ends[:-1], ends[1:], strict=True)
    ]
    costs, equations, in_y, in_u, curvatures, mixed = zip(*cases, strict=True)

    # At the optimum all parts but one are zero, so their costs add up to that of u.
    cost = sum(costs) + np.sum(control.cost(resting)) + casadi.dot(casadi.DM(prices), extremes)
    for part, branch in zip(parts, control.branches, strict=True):
        cost += casadi.dot(
            casadi.DM(control.mass[moving]), (control.curvature / 2 * part + at_moving(branch.slope)) * part
        )

    inequalities = matrix(linear)
    rows = casadi.vertcat(*equations, casadi.mtimes(inequalities, unknowns))
    blocks = casadi.diagcat(*in_y), *[casadi.vertcat(*in_u)] * count, casadi.DM(ends[-1], len(prices))
    jacobian = casadi.vertcat(casadi.horzcat(*blocks), inequalities)
    of_control = casadi.diag(weight / scale * casadi.DM(np.tile(control.curvature * control.mass[moving], count)))
    upper_triangle = casadi.blockcat(
        casadi.diagcat(*curvatures),
        casadi.horzcat(*[casadi.vertcat(*mixed)] * count),
        casadi.DM(count * len(moving), system.nodes),
        of_control,
    )
    hessian = casadi.diagcat(upper_triangle, casadi.DM(len(prices), len(prices)))
    derivatives = {
        "jac_g": casadi.Function("jac_g", [unknowns, no_parameters], [rows, jacobian]),
        "hess_lag": casadi.Function("hess_lag", [unknowns, no_parameters, weight, duals], [hessian]),
    }

    bounds = {"lbg": np.r_[np.zeros(ends[-1]), most - np.inf], "ubg": np.r_[np.zeros(ends[-1]), most]}
    for index, (name, side, none) in enumerate([("lbx", "lower", -np.inf), ("ubx", "upper", np.inf)]):
        of_states = (np.where(case.free, case.state_bounds[index], case.constant_state(0)) for case in system.cases)
        of_parts = (at_moving(getattr(branch, side)) for branch in control.branches)
        bounds[name] = np.concatenate([*of_states, *of_parts, np.full(len(prices), none)])
    return {"x": unknowns, "f": cost / scale, "g": rows}, derivatives, bounds, scale


def _case(case: System, y: casadi.MX, u: Any, moving: Array, resting: Array, weight: Any, duals: casadi.MX) -> _Case:
    """u is the control's `moving` unknowns. `weight` and `duals` are the Lagrangian's factors on cost and equation."""
    free = np.flatnonzero(case.free)
    rows, stiffness = matrix(eye_array(case.nodes, format="csr")[free]), matrix(sparse.own_rows(case.stiffness)[free])
    on_nodes = casadi.mtimes(rows.T, duals)
    sinks = summed(case.reaction, y, 3)
    if case.gain:
        chosen = matrix(eye_array(len(resting), format="csc")[:, moving])
        whole, loads = casadi.mtimes(chosen, u) + resting, _loads(case, y)
        d, d_y, d_yy = (own - casadi.mtimes(load, whole) for own, load in zip(sinks, loads, strict=True))
        in_u = -casadi.mtimes([rows, loads[0], chosen])
        mixed = -casadi.mtimes([casadi.diag(on_nodes), loads[1], chosen])
        forcing, load = 0, case.load
    else:
        d, d_y, d_yy = sinks
        in_u, mixed = -matrix(case.control.matrix.tocsr()[free][:, moving]), casadi.DM(case.nodes, len(moving))
        forcing, load = -casadi.mtimes(in_u, u), case.load + case.control.forcing(resting)
    equation = casadi.mtimes(stiffness, y) + casadi.mtimes(rows, d) - forcing - load[free]
    in_y = stiffness + casadi.mtimes(rows, casadi.diag(d_y))

    (costs,), (of_cost,) = (summed(f, y, 1) for f in (case.state_cost.value, case.state_cost.curvature))
    cost, diagonal = casadi.sum1(costs), weight * of_cost + on_nodes * d_yy
    for transport, potential, slope, of_law in _materials(case, y):
        equation += casadi.mtimes(transport, potential)
        in_y += casadi.mtimes(transport, casadi.diag(slope))
        diagonal += casadi.mtimes(transport.T, duals) * of_law
    curvature = casadi.diag(diagonal)
    if sensors := case.state_cost.sensors:
        reading = sparse.own_rows(sensors.interpolation)
        cost += casadi.dot(casadi.DM(sensors.weights / 2), (casadi.mtimes(matrix(reading), y) - sensors.values) ** 2)
        curvature += weight * casadi.triu(matrix(reading.T @ diags_array(sensors.weights) @ reading))
    return _Case(cost, equation, in_y, in_u, curvature, mixed)


def _loads(case: System, y: casadi.MX) -> list[casadi.MX]:
    """B(y), and the first and second derivative of each entry in the y of its row."""
    assert case.gain
    assert isinstance(terms := case.gain.loads, GainTerms)
    columns = []
    for gain, constant in zip(terms.gains, terms.constant, strict=True):
        on_walls = np.zeros((case.nodes, 1))
        on_walls[gain.nodes, 0] = constant
        value, *derivatives = shares(gain, y, terms.counted)
        columns.append([value + matrix(csr_array(on_walls)), *derivatives])
    joined = casadi.diag if case.control.is_nodal else casadi.horzcat
    return [joined(*of_order) for of_order in zip(*columns, strict=True)]


def _materials(case: System, y: casadi.MX) -> list[tuple[Any, ...]]:
    """For each k(y): the free rows of its matrix, and its potential with two derivatives."""
    if not (conduction := case.conduction):
        return []
    found = []
    for material, own in zip(conduction.materials, conduction.matrices, strict=True):
        derivatives = [material.potential, material.change, material.slope]
        rows = matrix((diags_array(1.0 * conduction.equations) @ sparse.own_rows(own))[np.flatnonzero(case.free)])
        found.append((rows, *(elementwise(derivatives[order:], y) for order in range(3))))
    return found


def _epigraph(system: System) -> tuple[Array, csr_array, csr_array]:
    """The prices of some further unknowns z, and the matrices of the rows A y + C z ≤ 0 that make them peak and spread.

    z has each case's highest y; then the peak, which is above those; then each case's lowest y and the widest range.
    """
    if not (extremes := system.cases[0].extremes):
        return np.zeros(0), csr_array((0, system.nodes)), csr_array((0, 0))
    count, observed = len(system.cases), eye_array(len(extremes.mass), format="csr")[np.flatnonzero(extremes.mass)]
    prices = np.r_[np.zeros(count), [extremes.peak] * bool(extremes.peak)]
    prices = np.r_[prices, [*np.zeros(count), extremes.spread] * bool(extremes.spread)]
    z, values = eye_array(len(prices), format="csr"), block_diag([observed] * count, format="csr")
    cases, case_of_value = np.arange(count), np.repeat(np.arange(count), observed.shape[0])
    nothing = csr_array((count, system.nodes))
    rows = [(values, -z[case_of_value])]
    if extremes.peak:
        rows.append((nothing, z[cases] - z[[count] * count]))
    if extremes.spread:
        lowest = len(prices) - 1 - count
        rows += [(-values, z[lowest + case_of_value]), (nothing, z[cases] - z[lowest + cases] - z[[-1] * count])]
    in_states, in_bounds = (vstack(blocks, format="csr") for blocks in zip(*rows, strict=True))
    return prices, in_states, in_bounds
