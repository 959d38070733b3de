"""The peer: Ipopt with MUMPS, through CasADi, on fdal's own discrete problem, with exact sparse derivatives."""

import gc
import time
from collections import deque
from functools import partial
from typing import Any

import casadi
import numpy as np
from scipy.sparse import csr_array, eye_array

from fdal.data.coefficients import Data
from fdal.data.interfaces import with_open_contacts
from fdal.discretisation.assembly import discretise
from fdal.discretisation.system import System
from fdal.meshes.hierarchy import Hierarchy
from fdal.model.options import Options
from fdal.model.problem import Problem
from fdal.model.tables import Lookup
from fdal.runtime import sparse
from fdal.runtime.errors import InputError
from fdal.runtime.parallel import Array
from fdal.solvers.outer.starts import cold_start
from fdal.studies.benchmark.callbacks import elementwise

# Where NumPy's own do not pass on to CasADi's.
_OPERATIONS = {
    np.where: casadi.if_else,
    np.abs: casadi.fabs,
    np.minimum: casadi.fmin,
    np.maximum: casadi.fmax,
    np.logical_and: casadi.logic_and,
    np.logical_or: casadi.logic_or,
    np.logical_not: casadi.logic_not,
}


def transcribe(system: System) -> tuple[dict[str, Any], dict[str, Any], dict[str, Any], float]:
    """The nonlinear program, its derivatives, its bounds, and the factor that its cost is divided by.

    The unknowns are y at every node, and u where it can move, or with a kink in its cost its two signed parts.
    """
    control, nodes = system.control, system.nodes
    free, moving = np.flatnonzero(system.free), np.flatnonzero(control.movable)
    resting = np.where(control.movable, 0, control.nearest_zero)  # u where it cannot move.
    scale = float(system.mass.mean()) * system.scales.cost_unit

    def at_moving(values: Any) -> Array:
        return np.broadcast_to(values, control.mass.shape)[moving]

    count = len(control.branches)
    unknowns = casadi.MX.sym("x", nodes + count * len(moving))
    y, *parts = casadi.vertsplit(unknowns, np.r_[0, nodes + len(moving) * np.arange(count + 1)].tolist())
    d, d_y, d_yy = _symbolic(system.reaction, y, 3)
    (state_cost,), (state_curvature,) = (
        _symbolic(f, y, 1) for f in (system.state_cost.value, system.state_cost.curvature)
    )

    # At the optimum all parts but one are zero, so their costs add up to that of u.
    cost = casadi.sum1(state_cost) + np.sum(control.cost(resting))
    for part, branch in zip(parts, control.branches, strict=True):
        cost += casadi.dot(
            casadi.DM(control.mass[moving]), (control.curvature / 2 * part + at_moving(branch.slope)) * part
        )

    rows = _matrix(eye_array(nodes, format="csr")[free])
    stiffness = _matrix(sparse.own_rows(system.stiffness)[free])
    forcing = _matrix(control.matrix.tocsr()[free][:, moving])
    load = (system.load + control.forcing(resting))[free]
    equation = casadi.mtimes(stiffness, y) + casadi.mtimes(rows, d) - casadi.mtimes(forcing, sum(parts)) - load

    weight, no_parameters = casadi.MX.sym("weight"), casadi.MX.sym("p", 0)
    in_state = stiffness + casadi.mtimes(rows, casadi.diag(d_y))
    materials = _materials(system, y)
    for matrix, potential, slope, _ in materials:
        equation += casadi.mtimes(matrix, potential)
        in_state += casadi.mtimes(matrix, casadi.diag(slope))
    jacobian = casadi.horzcat(in_state, *[-forcing] * count)
    bounds: dict[str, Any] = {"lbg": np.zeros(len(free)), "ubg": np.zeros(len(free))}
    if control.budget is not None:
        spending = casadi.horzcat(casadi.DM(1, nodes), *[casadi.DM(control.mass[moving]).T] * count)
        equation = casadi.vertcat(equation, casadi.mtimes(spending, unknowns) + control.total(resting))
        jacobian = casadi.vertcat(jacobian, spending)
        bounds = {"lbg": np.append(bounds["lbg"], -np.inf), "ubg": np.append(bounds["ubg"], control.budget)}
    duals = casadi.MX.sym("duals", equation.shape[0])
    in_y = weight / scale * state_curvature + casadi.mtimes(rows.T, duals[: len(free)]) * d_yy
    for matrix, _, _, curvature in materials:
        in_y += casadi.mtimes(matrix.T, duals[: len(free)]) * curvature
    in_u = weight / scale * casadi.DM(control.curvature * control.mass[moving])
    hessian = casadi.diag(casadi.vertcat(in_y, *[in_u] * count))
    derivatives = {
        "jac_g": casadi.Function("jac_g", [unknowns, no_parameters], [equation, jacobian]),
        "hess_lag": casadi.Function("hess_lag", [unknowns, no_parameters, weight, duals], [hessian]),
    }
    for name, state, side in zip(["lbx", "ubx"], system.state_bounds, ["lower", "upper"], strict=True):
        state = state + np.zeros(nodes)
        state[system.fixed] = system.fixed_values
        bounds[name] = np.concatenate([state, *(at_moving(getattr(branch, side)) for branch in control.branches)])
    return {"x": unknowns, "f": cost / scale, "g": equation}, derivatives, bounds, scale


def _materials(system: System, y: casadi.MX) -> list[tuple[Any, ...]]:
    """For each k(y): the free rows of its matrix, and its potential with two derivatives."""
    if not (conduction := system.conduction):
        return []
    found = []
    for material, matrix in zip(conduction.materials, conduction.matrices, strict=True):
        derivatives = [material.potential, material.change, material.slope]
        rows = _matrix(sparse.own_rows(matrix)[np.flatnonzero(system.free)])
        found.append((rows, *(elementwise(derivatives[order:], y) for order in range(3))))
    return found


def _translated(operation: Any) -> Any:
    lookup = getattr(operation, "__self__", None)
    return partial(_looked_up, lookup) if isinstance(lookup, Lookup) else _OPERATIONS.get(operation, operation)


def _looked_up(lookup: Lookup, *arguments: Any) -> Any:
    if not isinstance(arguments[0], casadi.MX):
        return lookup.values(*arguments)
    return elementwise([partial(lookup.interpolant.derivative, order) for order in range(lookup.order, 3)], *arguments)


def _symbolic(function: Any, y: casadi.MX, count: int) -> list[casadi.MX]:
    """The `count` arrays of a NodalFunction."""
    nodes = y.shape[0]
    totals = [casadi.MX.zeros(nodes)] * count
    for term in function.terms:
        if not term.pointwise:
            raise InputError("the Ipopt peer cannot follow a term that only Firedrake can evaluate")
        own = np.arange(nodes)[term.nodes]
        spread = _matrix(csr_array((term.mass, (own, np.arange(len(own)))), shape=(nodes, len(own))))
        values = term.pointwise.symbolic(y if term.is_everywhere else y[own.tolist()], _translated)
        for order, value in enumerate(values):
            totals[order] = totals[order] + casadi.mtimes(spread, value + casadi.DM.zeros(len(own)))
    return totals


def _matrix(rows: csr_array) -> casadi.DM:
    columns = rows.tocsc()
    columns.sort_indices()
    return casadi.DM(casadi.Sparsity(*rows.shape, columns.indptr.tolist(), columns.indices.tolist()), columns.data)


def solve(problem: Problem, refine: int, tol: float) -> dict[str, Any]:
    problem = with_open_contacts(problem)
    (level,) = deque(Hierarchy(problem.mesh, refine), maxlen=1)
    system, nodes = discretise(Data(problem, level, Options.from_mapping(problem.defaults).samples_nodes)), level.nodes
    program, derivatives, bounds, scale = transcribe(system)
    first_guess = np.zeros(program["x"].shape[0])
    if not system.is_linear:  # fdal's own, since from y = 0 a law such as radiation may lead to another branch.
        first_guess[:nodes] = cold_start(system, Options()).y
    del level, system
    gc.collect()  # The meshes are no longer needed.
    options = {
        "tol": tol,
        "mu_strategy": "adaptive",
        "mumps_mem_percent": 30,  # The default of 1000 fails at 1.6 million nodes.
        "print_level": 5,
    }
    solver = casadi.nlpsol("peer", "ipopt", program, {"ipopt": options, **derivatives})
    start = time.perf_counter()
    answer = solver(x0=first_guess, **bounds)
    seconds, statistics = time.perf_counter() - start, solver.stats()
    return {
        "status": "converged" if statistics["success"] else statistics["return_status"],
        "nodes": nodes,
        "discrete_objective": float(answer["f"]) * scale,
        "newton_iterations": statistics["iter_count"],
        "seconds": {"solve": seconds},
    }
