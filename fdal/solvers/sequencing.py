"""Nested iteration: the answer on each mesh is the starting guess on the next."""

from collections.abc import Callable, Generator, Iterable
from dataclasses import dataclass, replace
from functools import partial
from itertools import count

from fdal.data.coefficients import Data
from fdal.discretisation.scales import response_of
from fdal.discretisation.system import System
from fdal.meshes.hierarchy import Level
from fdal.model.options import Options
from fdal.model.problem import Problem
from fdal.runtime.parallel import Array
from fdal.runtime.timing import Stopwatch
from fdal.solvers.cache import DiscretisationCache
from fdal.solvers.events import Iterate, Listener
from fdal.solvers.few_ranks import on_first_ranks
from fdal.solvers.linear.grids import Transfers
from fdal.solvers.linear.selection import LinearSolvers
from fdal.solvers.outer.attempts import Attempts
from fdal.solvers.outer.decision import Outcome
from fdal.solvers.outer.starts import from_coarser_mesh
from fdal.solvers.strategy import Coarser, solve_mesh


@dataclass(frozen=True)
class Stage:
    """One level, solved. `linear` stays usable until the next stage is asked for."""

    data: Data
    linear: LinearSolvers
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
Check = Callable[[Data, LinearSolvers, Outcome], str | None]


def sequence(
    problem: Problem,
    levels: Iterable[Level],
    finest: int,
    options: Options,
    listener: Listener,
    stopwatch: Stopwatch,
    restart: Restart | None,
    review: Review | None,
    check: Check,
    cache: DiscretisationCache,
) -> Generator[Stage, None, None]:
    """Solve on each level in turn: up to the `finest`, or for as long as `review` says, or until interrupted.

    Each level that may be the last must pass the `check`. The others are only starting guesses.
    """
    first = restart.level if restart else 0 if options.preset.warm_starts else finest
    transfers, remaining = Transfers(), iter(levels)
    cycle = cache.cycle if restart else None
    known_response = cache.response if restart and first else None
    guess, coarser, response, fill = None, Coarser(), None, None
    holders = 0  # The first so many ranks have all the levels so far.

    def goes_on(data: Data, outcome: Outcome | None) -> bool:
        with stopwatch.phase("mesh"):
            return review(data, outcome) if review else data.level.number < finest

    for number in count():
        with stopwatch.phase("mesh"):
            level = next(remaining)
            holders = max(holders, level.holders)
            listener.between_jobs(level)
        with stopwatch.phase("setup"):
            is_last = number == finest and not review
            skipped = number < first and bool(response or known_response)
            data = cache.data(problem, level, options.samples_nodes, is_last, skipped)
            transfers.extend(level.prolongation, data.determined)
            system = None if skipped or data.unresolved else cache.system(data)
            if known_response and number <= first:
                response = known_response
            elif response:
                response = response.prolonged(level.prolongation, data.case.among)
            elif system:  # The first mesh that has all the data sets the scales, even if it is not solved.
                response = response_of(system)
            if number < first or not system:
                if not goes_on(data, None):
                    data.unresolved.report()
                if number >= first:
                    keys = ", ".join(dict.fromkeys(mistake.key for mistake in data.unresolved))
                    listener.note(f"passing over the mesh of {level.nodes:,} nodes, which is too coarse for {keys}")
                guess, coarser = None, Coarser()
                continue
            system = replace(system, response=response)
            if restart and number == first:
                guess = restart.restore(data, system)
                if restart.converged and number < finest:
                    continue
            elif guess:
                guess = from_coarser_mesh(
                    guess, coarser.status in (None, "converged"), level.prolongation, system, options
                )
        with stopwatch.phase("solve"):
            linear = LinearSolvers(system, options, transfers.matrices, listener, cycle, fill)
            checked = partial(check, data, linear) if number >= finest else None
            attempts = Attempts(level, system, options, linear, listener, checked)
            solve = partial(solve_mesh, guess=guess, coarser=coarser)
            takes_all_ranks = checked or system.needs_mesh or holders == level.comm.size
            outcome = solve(attempts) if takes_all_ranks else on_first_ranks(holders, attempts, solve)
            del attempts, solve
            linear.release_memory()
        last = outcome.status == "interrupted" or not goes_on(data, outcome)
        if not last and outcome.status != "converged":
            listener.note(f"this mesh ended with {outcome.status}, but it is only a starting guess")
        guess = outcome.iterate if outcome.is_good_guess else None
        coarser = Coarser(outcome.status, level.nodes, bool(outcome.iterate.barrier and outcome.iterate.warm))
        cycle, fill = linear.cycle, linear.direct.fill
        cache.remember(cycle, outcome.iterate, response)
        try:
            yield Stage(data, linear, outcome, last)
        finally:
            linear.destroy()
        if last:
            return
        del data, system, linear, checked, outcome
