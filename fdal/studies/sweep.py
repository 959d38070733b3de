"""One problem for several values of a parameter, on one set of meshes."""

from collections.abc import Iterator, Mapping, Sequence
from dataclasses import replace
from functools import partial
from pathlib import Path
from typing import Any

from fdal import api
from fdal.data.coefficients import Data
from fdal.data.interfaces import with_open_contacts
from fdal.discretisation.system import System
from fdal.meshes.hierarchy import Hierarchy
from fdal.model.options import Options
from fdal.model.problem import Problem
from fdal.results import EXTREME_COSTS
from fdal.results.result import Result
from fdal.runtime.errors import ConvergenceError, InputError, Mistakes, suggestion
from fdal.runtime.timing import Stopwatch
from fdal.solvers.cache import DiscretisationCache
from fdal.solvers.events import Iterate
from fdal.solvers.outer.continuation import along_a_parameter, from_another_problem
from fdal.solvers.sequencing import Restart
from fdal.storage.folder import SWEEP_FIGURES
from fdal.storage.sweep_folder import BAD_INPUT, extreme_column, run_folder

Row = dict[str, Any]


class _PoorStart(Exception):
    """The coarser meshes will give a better one."""


class _Series:
    """Solves on one set of meshes. Each takes over what the last has made, and starts from the last answers."""

    def __init__(self, problem: Problem, refine: int) -> None:
        self.hierarchy = Hierarchy(problem.mesh, refine, keep=True)
        self._cache = DiscretisationCache(keep=True)
        self._answers: list[tuple[float, Iterate]] = []  # The last two, with their values.

    def forget_places(self) -> None:
        self._cache, self._answers = DiscretisationCache(keep=True), self._answers[-1:]

    def solve(self, problem: Problem, value: float, given_options: Mapping[str, Any], job: api.Job) -> Result:
        options = Options.from_mapping({**problem.defaults, **given_options})
        if options.adapt:
            return api.run(problem, given_options, job, Stopwatch(), None, self.hierarchy)
        run = partial(api.run, problem, given_options, job, hierarchy=self.hierarchy, cache=self._cache)
        stopwatch, restore = Stopwatch(), partial(self._start, value, options)
        try:
            has_start = self._answers and options.preset.warm_starts
            result = run(stopwatch, (lambda finest, _: Restart(finest, False, restore)) if has_start else None)
        except _PoorStart:
            result = run(stopwatch)
        assert self._cache.iterate is not None
        self._answers = [*self._answers[-1:], (value, self._cache.iterate)]
        return result

    def _start(self, value: float, options: Options, _: Data, system: System) -> Iterate:
        if start := along_a_parameter(self._answers, value, system, options):
            return start
        if self.hierarchy.finest:
            raise _PoorStart
        return from_another_problem(self._answers[-1][1], system, options)


def sweep(
    problem: Problem, name: str, values: Sequence[float], given_options: Mapping[str, Any], job: api.Job
) -> Iterator[Row]:
    """A row for each of these distinct values, as it is done. Each run has a folder of its own in the job's."""
    series: _Series | None = None
    for value, varied in zip(values, _problems(problem, name, values), strict=True):
        refine = Options.from_mapping({**varied.defaults, **given_options}).refine
        if not (series and series.hierarchy.serves(varied.mesh, refine)):
            series = _Series(varied, refine)
        elif problem.parameters and name in problem.parameters.uses["places"]:
            series.forget_places()
        try:
            folder = run_folder(job.folder or Path(), name, value)
            result = series.solve(varied, value, given_options, replace(job, folder=folder))
        except ConvergenceError as error:
            result = error.result
        except InputError as error:
            message = "; ".join(error.mistakes)
            yield {name: value, "status": BAD_INPUT, **dict.fromkeys(SWEEP_FIGURES), "message": message}
            continue
        yield _row(name, value, result)
        if result.status == "interrupted":
            return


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
                problems.append(with_open_contacts(parameters.varied(problem, name, value)))
            else:
                problems.append(with_open_contacts(replace(problem, alpha=value, exact={})))
    mistakes.report()
    return problems


def _row(name: str, value: float, result: Result) -> Row:
    """A run that did not converge has no figures, since they would pass for an answer."""
    figures = {key: result.summary[key] for key in SWEEP_FIGURES} | {
        "target_miss": (result.target_miss or {}).get("rms")
    }
    figures |= {extreme_column(cost, name): own["value"] for cost in EXTREME_COSTS if (own := result.summary[cost])}
    figures |= {f"actuator {actuator}": setting for actuator, setting in result.actuators.items()}
    figures = figures if result.status == "converged" else dict.fromkeys(figures)
    message = ". ".join(filter(None, [result.message, *result.warnings]))
    return {name: value, "status": result.status, **figures, "message": message}
