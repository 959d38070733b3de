"""From the last stage of a solve to its Result."""

import importlib.metadata
import resource
import sys
from pathlib import Path
from typing import Any

import numpy as np
from firedrake import Function
from firedrake.petsc import PETSc

import fdal
from fdal.data.coefficients import Data
from fdal.data.sampling import values_of
from fdal.discretisation import forms
from fdal.discretisation.advection import peclet_warnings
from fdal.discretisation.system import System
from fdal.meshes.geometry import Geometry
from fdal.model.options import Options
from fdal.results import EXTREMES, SUMMARY_FORMAT, in_case
from fdal.results.advice import alpha_advice
from fdal.results.answer import Answer
from fdal.results.cases import is_idle, state_entries
from fdal.results.check import Checked
from fdal.results.conflict import with_conflict
from fdal.results.curvature import second_order
from fdal.results.falling_laws import falling_laws
from fdal.results.field_notes import control_field, target_place
from fdal.results.global_minimum import global_minimum
from fdal.results.mesh_convergence import adaptive_convergence, adaptive_warnings, mesh_convergence
from fdal.results.presentation import Presentation
from fdal.results.relief import with_relief
from fdal.results.result import Result, result_of
from fdal.results.sensitivities import sensitivities
from fdal.results.sensors import identifiability, identifiability_warnings
from fdal.results.shape_derivative import geometry_error
from fdal.results.slater import slater
from fdal.results.stability import UNSTABLE, stability
from fdal.results.widening import widened_bounds
from fdal.runtime.parallel import Array, Comm, anywhere, locate_maximum, maxima, totals
from fdal.solvers.newton.subproblem import Point
from fdal.solvers.sequencing import Stage

_UNSTABLE = (
    "this state is unstable: the linearised PDE has a negative eigenvalue, so a plant with this control held fixed "
    "would not stay there. If y has left the range in which your laws hold, as below 0 K, bound it"
)


def objective_of(data: Data, system: System, answer: Answer) -> float:
    """With the integrals by an accurate rule."""
    each, y = zip(data.cases, answer.cases, strict=True), answer.arrays(system)[0]
    integrals = sum(forms.objective(case, own.state, own.control) for case, own in each)
    return integrals + sum(totals(system.comm, *system.cost_at_points(y)))


def level_record(stage: Stage, answer: Answer) -> dict[str, Any]:
    """One entry of the summary's `levels`."""
    level, objective = stage.data.level, objective_of(stage.data, stage.linear.system, answer)
    return {"level": level.number, "nodes": level.nodes, "status": stage.outcome.status, "objective": objective}


def build_result(
    stage: Stage,
    checked: Checked,
    shown: Presentation,
    options: Options,
    history: list[dict[str, Any]],
    levels: list[dict[str, Any]],
    adaptation: dict[str, Any] | None,
    folder: Path | None,
) -> Result:
    data, outcome, (answer, residuals, optimality) = stage.data, stage.outcome, checked
    level, point, status = data.level, outcome.point, outcome.status
    optimality["active_nodes"] = shown.active_nodes()
    parameters = data.stated.parameters
    violation, where = locate_maximum(level.comm, np.abs(point.system.overshoot(point.y)), level.points)
    converged, linear_solver = status == "converged", stage.linear.name
    stable = stability(point, stage.linear) if converged else None
    determined = identifiability(data, point, stage.linear) if converged else None
    of_state, shown_case = state_entries(data, point.system, answer, residuals, shown, converged)
    fields = _all_fields(data, point.system, answer, shown, shown_case)
    slopes: dict[str, Any] = {"sensitivities": {}, "without_sensitivity": {}}
    if converged:
        slopes, of_cases = sensitivities(data, point.system, answer, residuals, shown)
        for entries, more in zip(of_state["cases"].values(), of_cases, strict=False):
            entries |= more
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
        "message": with_relief(with_conflict(outcome.reason, data, point, shown), stage, options, of_state["limits"]),
        "control_total": shown.control_total(),
        "actuators": shown.actuator_settings(),
        "budget_multiplier": shown.budget_multiplier(options),
        "control_field": control_field(data),
        **of_state,
        "target_place": target_place(data, of_state),
        "identifiability": determined,
        "alpha_advice": alpha_advice(data, point, stage.linear, shown) if converged else None,
        **slopes,
        "axisymmetric": bool(data.problem.axisymmetric),
        "labels": dict(data.problem.labels),
        "parameters": dict(parameters.values) if parameters else {},
        "warnings": [
            *Geometry.of(level.mesh).flaws,
            *_warnings_of_cases(data, answer, shown, point, converged),
            *[_UNSTABLE] * bool(stable and stable["verdict"] == UNSTABLE),
            *identifiability_warnings(determined),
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
        "multiplier_mass": totals(
            level.comm, [data.limits.mass @ np.abs(case.multiplier.dat.data_ro) for case in shown.cases]
        )[0],
        "max_violation": violation,
        "max_violation_at": where if violation > 0 else None,
        "rho": point.subproblem.rho,
        "outer_iterations": len(finest),
        "newton_iterations": sum(step["newton_iterations"] for step in finest),
        "linear_iterations": sum(step["linear_iterations"] for step in finest),
        **_errors(data, {"y": fields["state"], "u": fields["control"], "p": fields["adjoint"]}),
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
    return result_of(fields, summary, folder)


def peak_memory_mb(comm: Comm) -> float:
    peak = resource.getrusage(resource.RUSAGE_SELF).ru_maxrss * (1 if sys.platform == "darwin" else 1024)
    return totals(comm, peak / 1e6)[0]


def _second_order(stage: Stage, options: Options) -> dict[str, Any]:
    report = second_order(stage.outcome.point, stage.linear, options)
    return {**report, "slater": slater(stage, options) if options.certify else None}


def _fields(data: Data, answer: Answer, shown: Presentation, of_extremes: Array | None) -> dict[str, Function]:
    """Of one load case, by their names in files."""
    fields = {
        "state": answer.state,
        "control": shown.control,
        "adjoint": answer.adjoint,
        "multiplier": shown.multiplier,
    }
    for name, values in zip(("lower_bound", "upper_bound"), data.limits.tightest, strict=True):
        if anywhere(data.level.comm, applies := (data.limits.mass > 0) & np.isfinite(values)):
            fields[name] = data.level.function(np.where(applies, values, np.nan), name)
    if of_extremes is not None:
        fields[EXTREMES] = data.level.function(of_extremes, EXTREMES)
    return fields


def _all_fields(data: Data, system: System, answer: Answer, shown: Presentation, number: int) -> dict[str, Function]:
    """Those of the load case with this number, and then those of each case with its own number in their names."""
    densities: list[Any] = [None] * len(data.cases)
    if extremes := system.extremes:
        densities = system.by_case(extremes.load(answer.nu) / np.where(extremes.mass > 0, extremes.mass, 1))
    each = [*map(_fields, data.cases, answer.cases, shown.cases, densities)]
    for case, own in zip(data.cases, each, strict=True):
        if is_idle(case, system, answer):
            own["adjoint"] = Function(data.level.space, name="adjoint")
    fields = dict(each[number])
    for count, own in enumerate(each if data.stated.cases else (), 1):
        for name, field in own.items():
            if field is not answer.control:
                fields[in_case(name, count)] = Function(field.function_space(), field.dat, in_case(name, count))
    return fields


def _warnings_of_cases(data: Data, answer: Answer, shown: Presentation, point: Point, converged: bool) -> list[str]:
    """One that all load cases have comes once, and any other with the name of the first case that has it."""
    each, objective = [], point.objective()
    for number, (case, own, presented) in enumerate(zip(data.cases, answer.cases, shown.cases, strict=True)):
        found = [*case.warnings(), *case.tables_outgrown(own.state), *peclet_warnings(case, own.state)]
        found += widened_bounds(case, own.state, presented.multiplier, objective)
        if converged and not point.system.is_linear:
            found += falling_laws(case, point.of_case(number))
        each.append(found)
    named: dict[str, str] = {}
    for case, found in zip(data.cases, each, strict=True):
        for warning in found:
            named.setdefault(warning, warning + case.case.in_words * (not all(warning in other for other in each)))
    return list(named.values())


def _errors(data: Data, fields: dict[str, Function]) -> dict[str, dict[str, float]]:
    """L² distances to the exact solution, and (as in the paper, by vertex quadrature) to its nodal interpolant."""
    errors, nodal_errors = {}, {}
    for name, datum in data.problem.exact.items():
        part = data.controlled if name == "u" else data.domain
        exact = data.translator.expression(datum)
        errors[name] = float(np.sqrt(part.integral((fields[name] - exact) ** 2)))
        difference = fields[name].dat.data_ro - values_of(data.sampler.nodal(exact, part, on_nodes=True))
        nodal_errors[name] = float(np.sqrt(totals(data.level.comm, part.mass * difference**2)[0]))
    return {"errors": errors, "nodal_errors": nodal_errors}
