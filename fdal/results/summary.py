"""From the last stage of a solve to its Result."""

import importlib.metadata
import resource
import sys
from typing import Any

import numpy as np
from firedrake import Function, assemble
from firedrake.petsc import PETSc

import fdal
from fdal.data.coefficients import Data
from fdal.data.literals import generic
from fdal.data.sampling import values_of
from fdal.discretisation import forms
from fdal.discretisation.advection import peclet_warnings
from fdal.discretisation.transport import assemble_by_place
from fdal.meshes.geometry import Geometry
from fdal.model.options import Options
from fdal.results import SUMMARY_FORMAT
from fdal.results.advice import alpha_advice
from fdal.results.answer import Answer
from fdal.results.check import Checked
from fdal.results.conflict import with_conflict
from fdal.results.contacts import contact_flows
from fdal.results.curvature import second_order
from fdal.results.falling_laws import falling_laws
from fdal.results.global_minimum import global_minimum
from fdal.results.mesh_convergence import adaptive_convergence, adaptive_warnings, mesh_convergence
from fdal.results.presentation import Presentation
from fdal.results.result import Result
from fdal.results.sensitivities import sensitivities
from fdal.results.shape_derivative import geometry_error
from fdal.results.slater import slater
from fdal.results.stability import UNSTABLE, stability
from fdal.results.statistics import PlaceStatistics, extremes, target_miss
from fdal.results.widening import widened_bounds
from fdal.runtime.parallel import Comm, anywhere, locate_maximum, maxima, totals
from fdal.solvers.sequencing import Stage

_UNSTABLE = (
    "this state is unstable: the linearised PDE has a negative eigenvalue, so a plant with this control held fixed "
    "would not stay there. If y has left the range in which your laws hold, as below 0 K, bound it"
)


def objective_of(data: Data, answer: Answer) -> float:
    return float(assemble_by_place(forms.objective(data, answer.state, answer.control)))


def level_record(stage: Stage, answer: Answer) -> dict[str, Any]:
    """One entry of the summary's `levels`."""
    level, objective = stage.data.level, objective_of(stage.data, answer)
    return {"level": level.number, "nodes": level.nodes, "status": stage.outcome.status, "objective": objective}


def build_result(
    stage: Stage,
    checked: Checked,
    shown: Presentation,
    options: Options,
    history: list[dict[str, Any]],
    levels: list[dict[str, Any]],
    adaptation: dict[str, Any] | None,
) -> Result:
    data, outcome, (answer, residuals, optimality) = stage.data, stage.outcome, checked
    level, point, status = data.level, outcome.point, outcome.status
    fields = [answer.state, shown.control, answer.adjoint, shown.multiplier]
    optimality["active_nodes"] = shown.active_nodes()
    statistics, parameters = PlaceStatistics(data, answer, shown, residuals.state), data.problem.parameters
    violation, where = locate_maximum(level.comm, np.abs(point.system.overshoot(point.y)), level.points)
    converged, linear_solver = status == "converged", stage.linear.name
    stable = stability(point, stage.linear) if converged else None
    finest = [step for step in history if step["level"] == level.number]
    summary = {
        "format_version": SUMMARY_FORMAT,
        "versions": {
            "fdal": fdal.__version__,
            "firedrake": importlib.metadata.version("firedrake"),
            "petsc": ".".join(map(str, PETSc.Sys.getVersion())),
        },
        "problem": data.problem.name,
        "status": status,
        "message": with_conflict(outcome.reason, data, point, shown),
        "control_total": shown.control_total(),
        "actuators": shown.actuator_settings(),
        "delivered_per_unit": shown.delivered_per_unit(),
        "budget_multiplier": shown.budget_multiplier(options),
        **extremes(data, point.y),
        "target_miss": target_miss(data, point.y),
        "alpha_advice": alpha_advice(data, point, stage.linear, shown) if converged else None,
        **(
            sensitivities(data, point.system, answer, residuals, shown)
            if converged
            else {"sensitivities": {}, "without_sensitivity": {}}
        ),
        "flows": statistics.flows(),
        "places": statistics.places(),
        "contacts": contact_flows(data, point.y),
        "axisymmetric": bool(data.problem.axisymmetric),
        "labels": dict(data.problem.labels),
        "parameters": dict(parameters.values) if parameters else {},
        "warnings": [
            *Geometry.of(level.mesh).flaws,
            *data.warnings(),
            *data.tables_outgrown(answer.state),
            *peclet_warnings(data, answer.state),
            *widened_bounds(data, answer.state, shown.multiplier, point.objective()),
            *[_UNSTABLE] * bool(stable and stable["verdict"] == UNSTABLE),
            *(falling_laws(data, point) if converged else []),
            *(adaptive_warnings(adaptation, levels[-1]) if adaptation and converged else []),
        ],
        "mesh_notes": list(Geometry.of(level.mesh).notes),
        "nodes": level.nodes,
        "ranks": level.comm.size,
        "balance": maxima(level.comm, len(level.points))[0] * level.comm.size / level.nodes,
        "settings": {
            "alpha": float(data.alpha),
            **vars(options),
            "solver_parameters": {name: str(value) for name, value in options.solver_parameters.items()},
            "newton": outcome.method,
            "linear_solver": linear_solver,
        },
        "objective": levels[-1]["objective"],
        "error_estimate": levels[-1].get("error_estimate"),
        "adaptation": adaptation,
        "discrete_objective": point.objective(),
        "optimality_gap": optimality["gap"] if converged or optimality["failures"] == ["gap"] else None,
        "multiplier_mass": totals(level.comm, data.constrained.mass * np.abs(fields[3].dat.data_ro))[0],
        "max_violation": violation,
        "max_violation_at": where if violation > 0 else None,
        "rho": point.subproblem.rho,
        "outer_iterations": len(finest),
        "newton_iterations": sum(step["newton_iterations"] for step in finest),
        "linear_iterations": sum(step["linear_iterations"] for step in finest),
        **_errors(data, dict(zip("yup", fields, strict=False))),
        "optimality": optimality,
        "second_order": _second_order(stage, options) if converged else None,
        "global_minimum": global_minimum(point, options) if converged else None,
        "stability": stable,
        "mesh_convergence": (
            adaptive_convergence(levels)
            if adaptation
            else mesh_convergence(levels, options.tol, lambda: geometry_error(data, answer))
        ),
        "tags": {
            table: {name: list(tags) for name, tags in data.places.names(kind).items()}
            for table, kind, _ in data.problem.declared_places()
        },
        "levels": levels,
        "history": history,
    }
    bounds = _bound(data, 0, "lower_bound"), _bound(data, 1, "upper_bound")
    return Result(fields[0], fields[1], fields[2], fields[3], bounds, summary)


def peak_memory_mb(comm: Comm) -> float:
    peak = resource.getrusage(resource.RUSAGE_SELF).ru_maxrss * (1 if sys.platform == "darwin" else 1024)
    return totals(comm, peak / 1e6)[0]


def _second_order(stage: Stage, options: Options) -> dict[str, Any]:
    report = second_order(stage.outcome.point, stage.linear, options)
    return {**report, "slater": slater(stage, options) if options.certify else None}


def _bound(data: Data, side: int, name: str) -> Function | None:
    values = values_of(data.state_bounds[side])
    applies = (data.constrained.mass > 0) & (np.isfinite(values))
    return data.level.function(np.where(applies, values, np.nan), name) if anywhere(data.level.comm, applies) else None


def _errors(data: Data, fields: dict[str, Function]) -> dict[str, dict[str, float]]:
    """L² distances to the exact solution, and (as in the paper, by vertex quadrature) to its nodal interpolant."""
    errors, nodal_errors = {}, {}
    for name, datum in data.problem.exact.items():
        part = data.controlled if name == "u" else data.domain
        exact = data.translator.expression(datum)
        errors[name] = float(np.sqrt(assemble(generic((fields[name] - exact) ** 2 * part.accurate))))
        difference = fields[name].dat.data_ro - values_of(data.sampler.nodal(exact, part, on_nodes=True))
        nodal_errors[name] = float(np.sqrt(totals(data.level.comm, part.mass * difference**2)[0]))
    return {"errors": errors, "nodal_errors": nodal_errors}
