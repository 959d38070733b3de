"""The peer: Ipopt with MUMPS, through CasADi, on fdal's own discrete problem, with exact sparse derivatives."""

import gc
import time
from collections import deque
from typing import Any

import casadi
import numpy as np

from fdal import sparse
from fdal.discretisation import forms
from fdal.discretisation.data import Data
from fdal.discretisation.pointwise import Pointwise
from fdal.discretisation.sampling import HUGE
from fdal.discretisation.system import discretise
from fdal.meshes.hierarchy import levels
from fdal.problem import Problem


def _transcribe(problem: Problem, refine: int) -> tuple[dict[str, Any], dict[str, Any], dict[str, Any], float]:
    """The nonlinear program in (y, u), its derivatives, its bounds, and the factor that its cost is divided by.

    It covers what the examples have: a control on the whole domain, no Dirichlet nodes and no L¹ cost.
    """
    (level,) = deque(levels(problem.mesh, refine), maxlen=1)
    data = Data(problem, level)
    system, nodes = discretise(data), level.nodes
    columns = sparse.own_rows(system.stiffness).tocsc()
    pattern = casadi.Sparsity(nodes, nodes, columns.indptr.tolist(), columns.indices.tolist())
    stiffness, mass, scale = casadi.DM(pattern, columns.data), casadi.DM(system.mass), float(system.mass.mean())

    unknowns, duals, weight = casadi.MX.sym("x", 2 * nodes), casadi.MX.sym("duals", nodes), casadi.MX.sym("weight")
    y, u = casadi.vertsplit(unknowns, nodes)
    terms = Pointwise(forms.nonlinearity_derivatives(data), level.points, data.state).symbolic(y)
    d, d_y, d_yy = (mass * term for term in terms)
    cost = casadi.dot(mass, (y - system.target) ** 2 + system.alpha * (u - system.control_target) ** 2) / (2 * scale)
    equation = casadi.mtimes(stiffness, y) + d - mass * u - system.load
    jacobian = casadi.horzcat(stiffness + casadi.diag(d_y), -casadi.diag(mass))
    hessian = casadi.diag(casadi.vertcat(weight * mass / scale + duals * d_yy, weight * system.alpha * mass / scale))
    no_parameters = casadi.MX.sym("p", 0)
    derivatives = {
        "jac_g": casadi.Function("jac_g", [unknowns, no_parameters], [equation, jacobian]),
        "hess_lag": casadi.Function("hess_lag", [unknowns, no_parameters, weight, duals], [hessian]),
    }
    bounds = {}
    for side, name in enumerate(["lbx", "ubx"]):
        both = np.concatenate([np.broadcast_to(b[side], nodes) for b in (system.state_bounds, system.control_bounds)])
        bounds[name] = np.where(np.abs(both) < HUGE, both, np.copysign(np.inf, both))
    return {"x": unknowns, "f": cost, "g": equation}, derivatives, bounds, scale


def solve(problem: Problem, refine: int, tol: float) -> dict[str, Any]:
    program, derivatives, bounds, scale = _transcribe(problem, refine)
    gc.collect()  # The meshes are no longer needed.
    options = {
        "tol": tol,
        "mu_strategy": "adaptive",
        "mumps_mem_percent": 30,  # The default of 1000 fails at 1.6 million nodes.
        "print_level": 5,
    }
    solver = casadi.nlpsol("peer", "ipopt", program, {"ipopt": options, **derivatives})
    start = time.perf_counter()
    answer = solver(x0=0, lbg=0, ubg=0, **bounds)
    seconds, statistics = time.perf_counter() - start, solver.stats()
    return {
        "status": "converged" if statistics["success"] else statistics["return_status"],
        "nodes": program["g"].numel(),
        "discrete_objective": float(answer["f"]) * scale,
        "newton_iterations": statistics["iter_count"],
        "seconds": {"solve": seconds},
    }
