"""One problem for several values of a parameter, on one set of meshes.

Each solve starts from the last, unless its own answers on the coarser meshes are the better start. They are for
full Newton steps, which move the edge of an active set by only a cell or so each.
"""

import math
from collections.abc import Iterator, Mapping, Sequence
from dataclasses import replace
from pathlib import Path
from typing import Any

from fdal import api
from fdal.meshes.hierarchy import Hierarchy
from fdal.model.problem import Problem, is_all, number
from fdal.model.settings import Settings
from fdal.results.result import Result
from fdal.runtime.errors import ConvergenceError, InputError, Mistakes, suggestion
from fdal.runtime.timing import Stopwatch
from fdal.storage.folder import SWEEP_FIGURES

BAD_INPUT = "bad_input"
Row = dict[str, Any]

_LUCK = 1.5  # A start from the last answer may take this many times the work of one from the coarser meshes.


def sweep(
    problem: Problem, name: str, values: Sequence[float], options: Mapping[str, Any], job: api.Job
) -> Iterator[Row]:
    """A row for each value, as it is done. Each run has a folder of its own in the job's."""
    hierarchy: Hierarchy | None = None
    last: Result | None = None
    from_coarse = math.inf  # The work of the last solve that had no start.
    was_slow = False
    for value, varied in zip(values, _problems(problem, name, values), strict=True):
        settings = Settings.from_options({**varied.defaults, **options})
        refine = settings.refine
        if not (hierarchy and hierarchy.serves(varied.mesh, refine)):
            hierarchy, last = Hierarchy(varied.mesh, refine, keep=True), None
        folder = Path(job.folder or "", f"{name}={value!r}")
        was_slow |= last is not None and _work(last) > _LUCK * from_coarse
        start = None if settings.adapt or (refine and (was_slow or _takes_full_steps(varied))) else last
        try:
            result = api.run(varied, options, replace(job, folder=folder), Stopwatch(), start, hierarchy)
            last, from_coarse = result, from_coarse if start else _work(result)
        except ConvergenceError as error:
            result = error.result
        except InputError as error:
            yield {
                name: value,
                "status": BAD_INPUT,
                **dict.fromkeys(SWEEP_FIGURES),
                "message": "; ".join(error.mistakes),
            }
            continue
        yield _row(name, value, result)
        if result.status == "interrupted":
            return


def _takes_full_steps(problem: Problem) -> bool:
    """Most likely: its control acts at every node, and follows from the adjoint."""
    everywhere = is_all(problem.control_region) and problem.control_boundary is None and not problem.actuators
    return everywhere and problem.budget is None and number(problem.alpha) > 0


def _work(result: Result) -> float:
    return sum(step["nodes"] * step["linear_iterations"] for step in result.history)


def _problems(problem: Problem, name: str, values: Sequence[float]) -> list[Problem]:
    """All of them first, so that a value that cannot even be read costs no solve."""
    parameters, mistakes, problems = problem.parameters, Mistakes(), []
    numbers = list(parameters.values) if parameters else []
    if name not in (*numbers, "alpha"):
        raise InputError.about(
            "--vary", f"{name!r} is no number in [parameters]; {suggestion(name, [*numbers, 'alpha'])}"
        )
    for value in values:
        with mistakes.under(f"--vary {name}={value:g}"):
            if parameters and name in numbers:
                problems.append(parameters.varied(problem, name, value))
            else:
                problems.append(replace(problem, alpha=value, exact={}))
    mistakes.report()
    return problems


def _row(name: str, value: float, result: Result) -> Row:
    """A run that did not converge has no figures, since they would pass for an answer."""
    figures = {key: result.summary[key] for key in SWEEP_FIGURES} | {
        "target_miss": (result.target_miss or {}).get("rms")
    }
    figures |= {f"actuator {actuator}": setting for actuator, setting in result.actuators.items()}
    figures = figures if result.status == "converged" else dict.fromkeys(figures)
    return {name: value, "status": result.status, **figures, "message": result.message}
