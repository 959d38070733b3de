"""An earlier Result as the start of a solve."""

import numpy as np

from fdal.data.coefficients import Data
from fdal.discretisation.system import System
from fdal.meshes.seams import sided_points
from fdal.model.options import Options
from fdal.results import EXTREMES
from fdal.results.result import Result
from fdal.runtime.errors import Mistakes
from fdal.runtime.matching import moved
from fdal.runtime.parallel import Array, anywhere, totals
from fdal.solvers.events import Iterate
from fdal.solvers.newton.interior import WARM_BARRIER, InteriorMethod
from fdal.solvers.outer.continuation import from_another_problem
from fdal.solvers.sequencing import Restart


def restart_from_result(start: Result, finest: int, options: Options) -> Restart:
    """On the level that the result ended on, or on the finest if that is coarser."""

    def restore(data: Data, system: System) -> Iterate:
        known = {name: start.case(name) for name in start.summary.get("cases", {})}
        each = [_on_this_mesh(known.get(case.case.name, start), case) for case in data.cases]
        y, u, p, mu, density = map(np.concatenate, zip(*each, strict=True))
        u = system.by_case(u)[0]
        nu = np.array([side.sign * density for side in system.extremes.sides]) if system.extremes else None
        if actuators := data.problem.actuators:
            u = np.array([start.summary.get("actuators", {}).get(actuator.name, 0.0) for actuator in actuators])
        u = system.control.from_stated(u)
        budget_multiplier = start.summary.get("budget_multiplier") or 0
        barrier = WARM_BARRIER if _is_from_interior_method(start, system) else None
        answer = Iterate(y, p, mu, start.rho, u=u, budget_multiplier=budget_multiplier, nu=nu, barrier=barrier)
        return from_another_problem(answer, system, options)

    return Restart(min(start.history[-1]["level"] if start.history else 0, finest), False, restore)


def _is_from_interior_method(start: Result, system: System) -> bool:
    """A result of version 0.1 does not name its method, so the problem has to tell."""
    if start.history and "method" in start.history[-1]:
        return start.settings["newton"] == InteriorMethod.name
    return system.has_partial_control or not system.control.is_explicit


def _on_this_mesh(start: Result, data: Data) -> list[Array]:
    """Beyond the result's own mesh, each field takes its mean."""
    level, fields = data.level, [start.state, start.control, start.adjoint, start.multiplier]
    fields.append(start._further.get(EXTREMES, start.multiplier))  # Any guess at ν will do.
    points = start.state.function_space().mesh().coordinates.dat.data_ro
    values = np.column_stack([field.dat.data_ro for field in fields])
    if start.nodes == level.nodes and points.shape[1] == level.points.shape[1]:
        wanted = level.points
        if data.contacts:
            points, wanted = sided_points(start.state.function_space()), sided_points(level.space)
        same = not anywhere(level.comm, not np.array_equal(points, wanted))
        here = values if same else moved(values, points, wanted, level.comm)
        if not anywhere(level.comm, np.isneginf(here)):
            return list(here.T.copy())
    mistakes, columns = Mistakes(), []
    with mistakes.under("start"):
        columns = [data.translator.expression(field).dat.data_ro for field in fields]
    mistakes.report()
    means = np.array(totals(level.comm, *values.T)) / start.nodes
    return [np.where(np.isnan(column), mean, column) for column, mean in zip(columns, means, strict=True)]
