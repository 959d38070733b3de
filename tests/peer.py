"""Ipopt's J for a problem on one rank, solved as tightly as Ipopt can."""

from collections import deque
from collections.abc import Callable
from typing import NamedTuple

import casadi
import numpy as np
from scipy.sparse import diags_array
from scipy.sparse.linalg import factorized

import fdal
from fdal.data.coefficients import Data
from fdal.data.interfaces import with_open_contacts
from fdal.discretisation.assembly import discretise
from fdal.meshes.hierarchy import Hierarchy, Level
from fdal.runtime import sparse
from fdal.studies.benchmark.program import transcribe

OPTIONS = {
    "tol": 1e-10,
    "constr_viol_tol": 1e-11,
    "acceptable_tol": 1e-8,
    "bound_relax_factor": 0,
    "max_iter": 500,
    "print_level": 0,
    "sb": "yes",
}
TRIES = [{}, {"mu_strategy": "adaptive", "tol": 1e-9, "perturb_always_cd": "yes"}]
REFINEMENTS = 4
NEGLIGIBLE = 1e-11  # Of the volume: a J that is 0 for all purposes, in plain units.
LEAST_RANGE = 1e-3  # Of y in plain units: even a constant state counts as varying by this much.


class Cost(NamedTuple):
    value: float
    size: float  # Of its terms.
    negligible: float
    doubt: float  # The correction for Ipopt's residual, which is only of first order.


class Draw(NamedTuple):
    problem: fdal.Problem
    description: str
    status: str  # What it must end as.
    least_cost: Callable[[], Cost | None]  # By Ipopt, in the problem's unit. None if Ipopt fails.


class Finest(NamedTuple):
    base: object
    level: Level


def finest_level(mesh, refine):
    return Finest(mesh, deque(Hierarchy(mesh, refine), maxlen=1)[0])


class LinearEquation:
    """The states of a linear problem, by SciPy."""

    def __init__(self, problem, finest):
        self.data = Data(problem, finest.level)
        self.system = system = discretise(self.data)
        self.wall = (self.data.controlled.mass > 0) & problem.has_dirichlet_control
        self._solvers = []
        for case in system.cases:
            free = case.free & ~self.wall
            matrix = sparse.own_rows(case.stiffness) + diags_array(case.reaction(np.zeros(case.nodes))[1])
            self._solvers.append((case, free, factorized(matrix.tocsr()[free][:, free].tocsc())))

    def state(self, u):
        """Of one load case after the other. For a Dirichlet control, u is y on its wall."""
        states = []
        for case, free, solve in self._solvers:
            y = np.where(self.wall, u, case.constant_state(0)) if self.wall.any() else case.constant_state(0)
            for _ in range(REFINEMENTS):
                y[free] -= solve(residual_of(case, y, u)[free])
            states.append(y)
        return np.concatenate(states)


def residual_of(case, y, u):
    return case.transported(y) + case.reaction(y)[0] - case.at(y, u).control.forcing(u) - case.load


def cost_of(system, y, u):
    """J, and the size of its terms. That of the peak is the range of y, wherever y has its zero."""
    terms, observed = [system.control.cost(u)], []
    for case, own in zip(system.cases, system.by_case(y), strict=True):
        terms += case.state_cost.value(own)
        terms += [case.state_cost.sensors.cost(own)] if case.state_cost.sensors else []
        observed += [own[case.extremes.mass > 0]] if case.extremes else []
    value, size = sum(map(np.sum, terms)), sum(np.abs(term).sum() for term in terms)
    if extremes := system.cases[0].extremes:
        widest, whole = np.ptp(observed, axis=1).max(), max(np.ptp(y), LEAST_RANGE)
        value += extremes.peak * np.max(observed) + extremes.spread * widest
        size += extremes.peak * whole + extremes.spread * max(widest, LEAST_RANGE)
    return value, size


def confirms(problem, result):
    """Whether SciPy's state for the result's control keeps the limits, and gives its J. On one rank."""
    problem = with_open_contacts(problem)
    if problem.mesh.comm.size > 1 or problem.gain_uses_state:
        return False
    equation = LinearEquation(problem, finest_level(problem.mesh, result.settings["refine"]))
    system, u = (
        equation.system,
        np.array([*result.actuators.values()]) if result.actuators else result.control.dat.data_ro,
    )
    y = equation.state(result.state.dat.data_ro if equation.wall.any() else u)
    gives_its_j = abs(sum(map(np.sum, system.cost(y, u))) - result.discrete_objective) <= 1e-6 * system.cost_size(y, u)
    keeps_the_limits = np.abs(system.overshoot(y)).max() <= 1e-6 * np.abs(y - system.state_cost.target).max()
    return system.is_linear and gives_its_j and keeps_the_limits


def least_cost(problem, finest, unit, unknown_units=None):
    """Times `unit`. `unknown_units` gives the size of each of the control's unknowns, where those are not 1."""
    system = discretise(Data(problem, finest.level))
    equation = LinearEquation(problem, finest) if system.is_linear else None
    program, _, bounds, scale = transcribe(system)
    control, nodes = system.control, system.nodes
    sizes, in_u = np.ones(program["x"].shape[0]), slice(nodes, nodes + len(control.branches) * control.movable.sum())
    if unknown_units:
        sizes[in_u] = np.tile(unknown_units(system)[control.movable], len(control.branches))
    bounds |= {side: bounds[side] / sizes for side in ("lbx", "ubx")}
    unknowns, factor = casadi.MX.sym("z", len(sizes)), casadi.MX.sym("factor")
    cost, rows = casadi.Function("plain", [program["x"]], [program["f"], program["g"]])(sizes * unknowns)
    scaled = {"x": unknowns, "p": factor, "f": factor * scale * cost, "g": rows}
    solvers = [
        casadi.nlpsol(
            "peer", "ipopt", scaled, {"ipopt": OPTIONS | more, "print_time": False, "show_eval_warnings": False}
        )
        for more in TRIES
    ]

    # Ipopt's tolerance is absolute, so a second solve scales J by the size that the first found.
    first, size, found = np.zeros(len(sizes)), system.volume, None
    for _ in range(2):
        answers = ((solver(x0=first, p=nodes / size, **bounds), solver.stats()["success"]) for solver in solvers)
        if not (answer := next((answer for answer, success in answers if success), None)):
            return found
        x = sizes * np.ravel(answer["x"])
        u = sum(control.minimisers(np.zeros(nodes))[0])
        u[control.movable] = x[in_u].reshape(len(control.branches), -1).sum(axis=0)
        # On a thin part, Ipopt's tolerance for the equations and the round-off of K are worth much in J.
        y, multipliers = x[:nodes], np.ravel(answer["lam_g"])[: system.free.sum()] * size / nodes
        # An exact state that keeps the limits needs no correction. Ipopt's may lie on a limit that no u reaches.
        if equation and not system.overshoot(exact := equation.state(y if equation.wall.any() else u)).any():
            y, multipliers = exact, 0 * multipliers
        residual = np.concatenate([residual_of(*each, u) for each in zip(system.cases, system.by_case(y), strict=True)])
        earlier, (value, size), correction = size, cost_of(system, y, u), multipliers @ residual[system.free]
        value += correction
        found = Cost(*(unit * number for number in (value, size, NEGLIGIBLE * system.volume, abs(correction))))
        if 0.1 < (size := max(size, 1e-6 * system.volume)) / earlier < 10:
            break
    return found
