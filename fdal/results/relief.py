"""How far a limit must give, if it alone does, for a problem without a feasible point to have one.

That is the least peak of the excess of y over the limit, with every other limit kept and no other cost.
"""

from copy import copy
from dataclasses import replace
from typing import Any

import numpy as np

from fdal.data.coefficients import Data
from fdal.data.limits import SIDES
from fdal.discretisation.assembly import bounds_on_state
from fdal.discretisation.extremes import Extremes
from fdal.discretisation.system import StateCost, System
from fdal.model.options import Options
from fdal.results.conflict import Conflict
from fdal.runtime.parallel import Array
from fdal.solvers.events import Listener
from fdal.solvers.linear.selection import LinearSolvers
from fdal.solvers.outer.attempts import Attempts
from fdal.solvers.outer.starts import constant_start
from fdal.solvers.sequencing import Stage
from fdal.solvers.strategy import Coarser, solve_from

_ACCURACY = 1e-5  # Of the solve.


def relief(stage: Stage, names: list[str], side: int, options: Options) -> float | None:
    """For one side of these limits, all alike. It is infinite if no amount is enough, and None if the solve failed."""
    system = _with_unknown_bound(stage.data, stage.linear.system, names, side)
    options = Options(tol=_ACCURACY, linear_solver=options.chosen_linear_solver)
    linear = LinearSolvers(system, options, stage.linear.transfers, Listener(), stage.linear.cycle)
    attempts = Attempts(stage.data.level, system, options, linear, Listener())
    outcome = solve_from(attempts, Coarser(), constant_start(system, stage.outcome.point.y, options))
    linear.destroy()
    return {"converged": outcome.point.objective(), "infeasible": np.inf}.get(outcome.status)


def with_relief(conflict: Conflict, stage: Stage, options: Options, limits: dict[str, Any]) -> str:
    """The conflict's message, with how far each of its limits must give. The summary's `limits` get `must_give`."""
    offers, amounts = [], []
    for limit, side in conflict.limits if stage.outcome.status == "infeasible" else ():
        amount, word, entries = relief(stage, [limit.name], side, options), SIDES[side][1], limits[limit.name]
        amounts.append(amount)
        if amount is not None and 0 < amount < np.inf:
            entries[word]["must_give"] = amount
            entries["must_give"] = min(amount, entries.get("must_give", np.inf))
            offers.append(f"{limit.in_words(word)} {'rises' if side else 'falls'} by {amount:.5g}")
    if len(amounts) > 1 and set(amounts) == {np.inf}:
        return f"{conflict.message}. No one limit of the state can give enough{_together(conflict, stage, options)}"
    return conflict.message + f". It has a feasible point if {', or if '.join(offers)}" * bool(offers)


def _together(conflict: Conflict, stage: Stage, options: Options) -> str:
    """The first side on which it is enough that all of the conflict's limits give alike."""
    for side, (_, word) in enumerate(SIDES):
        names = [limit.name for limit, own in conflict.limits if own == side]
        amount = relief(stage, names, side, options) if len(names) > 1 else None
        if amount is not None and 0 < amount < np.inf:
            bounds = f"the {word} bounds of {' and '.join(map(repr, names))}"
            return f", but it has a feasible point if {bounds} all {'rise' if side else 'fall'} by {amount:.5g}"
    return ""


def _with_unknown_bound(data: Data, system: System, names: list[str], side: int) -> System:
    others, own = [], []
    for case in map(copy, data.cases):
        bounds = [limit.on_all_nodes(side) for limit in case.limits if limit.name in names]
        own.append((np.min if side else np.max)(bounds, axis=0))
        for name in names:
            case.limits = case.limits.without(name, side)
        others.append([bound + 0 * case.domain.mass for bound in bounds_on_state(case)[1]])
    (lower, upper), bound, zero = np.concatenate(others, axis=1), np.concatenate(own), 0 * system.mass
    applies = np.isfinite(bound)

    def nothing(y: Array) -> list[Array]:
        return [0 * y]

    return replace(
        system,
        state_bounds=(lower, upper),
        state_cost=StateCost(nothing, nothing, nothing, zero, zero, 0),
        extremes=Extremes(
            system.comm, len(own), system.mass * applies, 1, 0, SIDES[side][0], np.where(applies, bound, 0)
        ),
        control=system.control.without_cost(),
    )
