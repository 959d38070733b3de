"""The peer: Ipopt with MUMPS, through CasADi, on fdal's own discrete problem, with exact sparse derivatives."""

import gc
import time
from collections import deque
from typing import Any

import casadi
import numpy as np

from fdal.data.coefficients import Data
from fdal.data.interfaces import with_open_contacts
from fdal.discretisation.assembly import discretise
from fdal.meshes.hierarchy import Hierarchy
from fdal.model.options import Options
from fdal.model.problem import Problem
from fdal.solvers.outer.starts import cold_start
from fdal.studies.benchmark.program import transcribe


def solve(problem: Problem, refine: int, tol: float) -> dict[str, Any]:
    problem = with_open_contacts(problem)
    (level,) = deque(Hierarchy(problem.mesh, refine), maxlen=1)
    system, nodes = discretise(Data(problem, level, Options.from_mapping(problem.defaults).samples_nodes)), level.nodes
    program, derivatives, bounds, scale = transcribe(system)
    first_guess = np.zeros(program["x"].shape[0])
    if not system.is_linear:  # fdal's own, since from y = 0 a law such as radiation may lead to another branch.
        first_guess[: system.nodes] = cold_start(system, Options()).y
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
