"""Grid sequencing: the answer on each mesh is the starting guess on the next."""

from collections.abc import Callable, Generator, Iterable
from dataclasses import dataclass, replace
from functools import partial
from itertools import count

from fdal.discretisation.data import Data
from fdal.discretisation.scales import response_of
from fdal.discretisation.system import System
from fdal.meshes.hierarchy import Level
from fdal.model.problem import Problem
from fdal.model.settings import Settings
from fdal.runtime.parallel import Array
from fdal.runtime.timing import Stopwatch
from fdal.solvers.events import Iterate, Listener
from fdal.solvers.linear.grids import Transfers
from fdal.solvers.linear.selection import Findings, Solvers
from fdal.solvers.newton.semismooth import Newton
from fdal.solvers.newton.snes_vi import SnesVI
from fdal.solvers.outer.algorithm import Outcome
from fdal.solvers.outer.attempts import solve_level
from fdal.solvers.outer.groundwork import Groundwork
from fdal.solvers.outer.starts import prolonged


@dataclass(frozen=True)
class Stage:
    """One level, solved. `linear` stays usable until the next stage is asked for."""

    data: Data
    linear: Solvers
    outcome: Outcome
    last: bool


@dataclass(frozen=True)
class Restart:
    """Where an earlier run stopped: the level, whether it had converged there, and how to get its iterate.

    If that run made the level by local refinement, `births` gives its nodes and their `Level.births`.
    """

    level: int
    converged: bool
    restore: Callable[[Data, System], Iterate]
    births: Callable[[], tuple[Array, Array]] | None = None


# Whether another level follows one with these data and this outcome. A level that is passed over has none.
Review = Callable[[Data, Outcome | None], bool]
# Why an outcome that the solver takes for an answer is none, if it is none.
Check = Callable[[Data, Solvers, Outcome], str | None]


def sequence(
    problem: Problem,
    levels: Iterable[Level],
    finest: int,
    settings: Settings,
    listener: Listener,
    stopwatch: Stopwatch,
    restart: Restart | None,
    review: Review | None,
    check: Check,
    groundwork: Groundwork,
) -> Generator[Stage, None, None]:
    """Solve on each level in turn: up to the `finest`, or for as long as `review` says, or until interrupted.

    Each level that may be the last must pass the `check`. The others are only starting guesses.
    """
    first = restart.level if restart else finest if settings.paper else 0
    transfers, remaining = Transfers(), iter(levels)
    findings = groundwork.findings if restart else Findings()
    known_response = groundwork.response if restart and first else None
    guess = coarser_status = response = None

    def goes_on(data: Data, outcome: Outcome | None) -> bool:
        with stopwatch.phase("mesh"):
            return review(data, outcome) if review else data.level.number < finest

    for number in count():
        with stopwatch.phase("mesh"):
            level = next(remaining)
            listener.between_jobs(level)
        with stopwatch.phase("setup"):
            is_last = number == finest and not review
            skipped = number < first and bool(response or known_response)
            data = groundwork.data(problem, level, settings.samples_nodes, is_last, skipped)
            transfers.extend(level.prolongation, data.fixed)
            system = None if skipped or data.doubts else groundwork.system(data)
            if known_response and number <= first:
                response = known_response
            elif response:
                response = response.prolonged(level.prolongation)
            elif system:  # The first mesh that has all the data sets the scales, even if it is not solved.
                response = response_of(system)
            if number < first or not system:
                if not goes_on(data, None):
                    data.doubts.report()
                if number >= first:
                    keys = ", ".join(dict.fromkeys(doubt.key for doubt in data.doubts))
                    listener.note(f"passing over the mesh of {level.nodes:,} nodes, which is too coarse for {keys}")
                guess = coarser_status = None
                continue
            system = replace(system, response=response)
            if restart and number == first:
                guess = restart.restore(data, system)
                if restart.converged and number < finest:
                    continue
            elif guess:
                guess = prolonged(guess, coarser_status in (None, "converged"), level.prolongation, system, settings)
        with stopwatch.phase("solve"):
            linear = Solvers(system, settings, transfers.matrices, listener, findings)
            listener.between_jobs(level)
            newton = (SnesVI if settings.newton == "snes-vi" else Newton)(system, linear, settings, listener)
            objection = partial(check, data, linear) if number >= finest else None
            outcome = solve_level(level, newton, guess, coarser_status, listener, objection)
            linear.rest()
        last = outcome.status == "interrupted" or not goes_on(data, outcome)
        if not last and outcome.status != "converged":
            listener.note(f"this mesh ended with {outcome.status}, but it is only a starting guess")
        guess, coarser_status = outcome.iterate if outcome.guides else None, outcome.status
        findings = linear.findings
        groundwork.note(findings, outcome.iterate, response)
        try:
            yield Stage(data, linear, outcome, last)
        finally:
            linear.destroy()
        if last:
            return
        del data, system, linear, newton, objection, outcome
