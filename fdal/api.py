"""`fdal.solve`: the solvers, with the display, the history and the files listening."""

import inspect
import os
from collections.abc import Callable, Iterator, Mapping
from contextlib import closing, nullcontext
from dataclasses import dataclass, replace
from functools import partial, wraps
from pathlib import Path
from typing import Any, Literal, ParamSpec

from firedrake import Function

from fdal.adaptivity.meshes import AdaptiveMeshes
from fdal.data.interfaces import with_open_contacts
from fdal.meshes.capacity import check_refinement
from fdal.meshes.hierarchy import Hierarchy
from fdal.model.options import OPTIONS, Options, check_values
from fdal.model.problem import Problem
from fdal.results.check import OptimalityCheck, answer_of
from fdal.results.presentation import Presentation
from fdal.results.progress import Display
from fdal.results.result import Result
from fdal.results.summary import build_result, level_record, peak_memory_mb
from fdal.runtime import interruption
from fdal.runtime.errors import ConvergenceError, InputError, Mistake, suggestion
from fdal.runtime.memory import release_memory
from fdal.runtime.parallel import Comm, anywhere
from fdal.runtime.timing import Stopwatch
from fdal.solvers.cache import DiscretisationCache
from fdal.solvers.events import Listener, Snapshot
from fdal.solvers.sequencing import Restart, Stage, sequence
from fdal.storage.recorder import Recorder
from fdal.storage.statement import statement
from fdal.storage.warm import restart_from_result

_FEW_NODES_PER_RANK = 20000  # Below this, messages outweigh work.

Start = Callable[[int, Options], Restart]  # For a solve whose finest level has this number.

_Arguments = ParamSpec("_Arguments")


@dataclass(frozen=True)
class Job:
    """What a run writes, and when it stops. The arguments of `solve` explain most."""

    folder: Path | None = None
    fields: bool = True
    overwrite: bool = False
    checkpoint: bool = False
    resume: bool = False
    max_time: float | None = None
    verbose: bool = True
    final_report: bool = True  # Whether it ends by printing its answer and its warnings.


def _suggesting_names(function: Callable[_Arguments, Result]) -> Callable[_Arguments, Result]:
    """Make a misspelt keyword an InputError with a suggestion, as it is in a problem file."""
    known = inspect.signature(function).parameters

    @wraps(function)
    def checked(*arguments: _Arguments.args, **keywords: _Arguments.kwargs) -> Result:
        if unknown := [name for name in keywords if name not in known]:
            raise InputError(*(Mistake(name, f"unknown option; {suggestion(name, known)}") for name in unknown))
        return function(*arguments, **keywords)

    return checked


def _describing_options(function: Callable[_Arguments, Result]) -> Callable[_Arguments, Result]:
    """Put a line for each solver option in the docstring."""
    lines = [f"{name}: {option.meaning} (default: {option.default})." for name, option in OPTIONS.items()]
    function.__doc__ = inspect.cleandoc(function.__doc__ or "").format(options="\n    ".join(lines))
    return function


@_suggesting_names
@_describing_options
def solve(
    problem: Problem,
    *,
    refine: int | None = None,
    adapt: bool | None = None,
    accuracy: float | None = None,
    max_nodes: int | None = None,
    output: str | os.PathLike[str] | None = None,
    fields: bool = True,
    overwrite: bool = False,
    checkpoint: bool = False,
    resume: bool = False,
    max_time: float | None = None,
    verbose: bool = True,
    start: Result | None = None,
    certify: bool | None = None,
    tol: float | None = None,
    sampling: Literal["cells", "nodes"] | None = None,
    paper: bool | None = None,
    newton: Literal["semismooth", "snes-vi", "interior"] | None = None,
    linear_solver: Literal["multigrid", "fieldsplit", "direct"] | None = None,
    rho0: float | None = None,
    tau: float | None = None,
    theta: float | None = None,
    max_outer: int | None = None,
    max_newton: int | None = None,
    solver_parameters: Mapping[str, Any] | None = None,
    options_prefix: str | None = None,
) -> Result:
    """Solve a problem. Every rank of its mesh must call this.

    A solver option that is None takes the value in `problem.defaults`, or else fdal's own default.

    Args:
        problem: What to solve.
        output: A folder for the summary, the fields and checkpoints.
        fields: Whether the fields are written there.
        overwrite: Whether results that are there already may be replaced.
        checkpoint: Whether to save the state there as the run goes. SIGUSR1 and SIGTERM then stop the run in order.
        resume: Whether to go on from the checkpoint there, if there is one yet. It implies `checkpoint`.
        max_time: Seconds after which the run stops as `interrupted`.
        verbose: Whether progress is printed.
        start: An earlier result to start from, on its own mesh if this solve has that too.
        {options}

    Returns:
        The fields on the finest mesh, and the summary.

    Raises:
        InputError: For bad input.
        ConvergenceError: For any other failure. It carries the partial result.
    """
    given_options = {name: value for name, value in locals().items() if name in OPTIONS and value is not None}
    if not isinstance(problem, Problem):
        raise InputError.about("problem", f"must be an fdal.Problem, not {type(problem).__name__}")
    if not isinstance(start, Result | None):
        raise InputError.about("start", f"must be an fdal.Result, not {type(start).__name__}")
    job = Job(None if output is None else Path(output), fields, overwrite, checkpoint, resume, max_time, verbose)
    return run(problem, given_options, job, Stopwatch(), partial(restart_from_result, start) if start else None)


def run(
    problem: Problem,
    given_options: Mapping[str, Any],
    job: Job,
    stopwatch: Stopwatch,
    start: Start | None = None,
    hierarchy: Hierarchy | None = None,
    cache: DiscretisationCache | None = None,
) -> Result:
    """`solve`, with a stopwatch that may be running, and with meshes and a discretisation that may exist already."""
    options, comm = Options.from_mapping({**problem.defaults, **given_options}), problem.mesh.comm
    check_values({} if job.max_time is None else {"max_time": job.max_time}).report()
    job = replace(job, checkpoint=job.checkpoint or job.resume)
    if job.checkpoint and job.folder is None:
        raise InputError.about("output", "checkpoints need a folder")
    problem.check_method(options)
    check_refinement(problem.mesh, options.refine, options.chosen_linear_solver == "direct", job.checkpoint)
    if start is not None and not options.preset.warm_starts:
        raise InputError.about("start", "the paper's method starts from zero; leave one of the two out")
    display = Display(comm, job.verbose)
    with stopwatch.phase("mesh"):
        problem = problem if hierarchy else with_open_contacts(problem)
        hierarchy = hierarchy or Hierarchy(problem.mesh, options.refine)

    with (
        interruption.catching_signals() if job.checkpoint else nullcontext(),
        Recorder(job.folder, job.checkpoint, comm, display, stopwatch) as recorder,
    ):
        restart = recorder.open(job.overwrite, job.resume, job.fields, hierarchy, options.adapt)
        if restart is None and start is not None:
            restart = start(hierarchy.finest, options)
        listener, check = _listener(comm, job, recorder, display, stopwatch), OptimalityCheck(options, stopwatch)
        adaptive = AdaptiveMeshes(hierarchy, options, restart, recorder) if options.adapt else None
        levels, review = (adaptive, adaptive.review) if adaptive else (hierarchy, None)
        cache = cache or DiscretisationCache()
        stages = sequence(
            problem,
            levels,
            hierarchy.finest,
            options,
            listener,
            stopwatch,
            restart,
            review,
            check.objection,
            cache,
        )
        with closing(stages), stopwatch.phase("report"):
            result, snapshot, shown = _reported(stages, check, options, job, recorder, adaptive)
            result.summary["settings"]["statement"] = comm.bcast(statement(problem))
        result.summary.update(seconds=comm.bcast(stopwatch.seconds()), peak_memory_mb=peak_memory_mb(comm))
        with stopwatch.phase("output"):
            recorder.write_fields(result, snapshot, shown)
        result.summary.update(seconds=comm.bcast(stopwatch.seconds()), peak_memory_mb=peak_memory_mb(comm))
        result.summary.update(checkpoint=recorder.saved)
        recorder.write_summary(result.summary)

    if job.final_report:
        display.close(result.summary)
    share = result.nodes // comm.size
    if job.verbose and comm.size > 1 and result.status != "interrupted" and share < _FEW_NODES_PER_RANK:
        display.warn(f"only {share:,} nodes a rank; below about {_FEW_NODES_PER_RANK:,} more ranks gain little")
    if job.folder:
        display.say(f"results are in {job.folder}")
    if result.status != "converged":
        raise ConvergenceError(result)
    return result


def _listener(comm: Comm, job: Job, recorder: Recorder, display: Display, stopwatch: Stopwatch) -> Listener:
    earlier_steps = len(recorder.history)

    def interrupted() -> bool:
        # A time limit allows one outer step, so that a chain of runs always gets somewhere.
        late = job.max_time is not None and stopwatch.elapsed > job.max_time and len(recorder.history) > earlier_steps
        return anywhere(comm, late or interruption.received)

    return Listener(recorder.step, display.note, interrupted, lambda level: release_memory(level.comm, level.nodes))


def _reported(
    stages: Iterator[Stage],
    check: OptimalityCheck,
    options: Options,
    job: Job,
    recorder: Recorder,
    adaptive: AdaptiveMeshes | None,
) -> tuple[Result, Snapshot, list[Function]]:
    """The result, where the run stands, and the fields to write for ParaView."""
    while True:
        stage = next(stages)
        checked = check.take(stage.data, stage.outcome) if stage.last else None
        answer = checked.answer if checked else answer_of(stage.data, stage.outcome)
        record = level_record(stage, answer) | (adaptive.take_record() if adaptive else {})
        recorder.level(record, None if stage.last else _snapshot(stage))
        if checked:
            break
        check.forget()
        del stage, answer  # Or they would outlive the making of the next mesh.
    shown = Presentation(stage.data, stage.outcome.point.system, answer, stage.outcome.status == "converged")
    adaptation = adaptive.report(record) if adaptive else None
    result = build_result(stage, checked, shown, options, recorder.history, recorder.levels, adaptation, job.folder)
    return result, _snapshot(stage), [*result._fields, shown.active_controls()] if job.folder and job.fields else []


def _snapshot(stage: Stage) -> Snapshot:
    return Snapshot(stage.data.level, stage.linear.system, stage.outcome.iterate, stage.outcome.status)
