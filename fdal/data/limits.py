"""The state's bounds and the named limits on one mesh. To the solvers they are one pair: the tightest at each node."""

from collections.abc import Iterator
from contextlib import suppress
from copy import copy
from functools import cached_property, partial, reduce
from typing import Any, NamedTuple

import numpy as np
from firedrake import Constant

from fdal.data.parts import Part
from fdal.data.sampling import Nodal, values_of
from fdal.data.validation import Bounds, Validation
from fdal.model.data import Datum
from fdal.model.limits import UNNAMED
from fdal.model.problem import INFINITE, Problem
from fdal.runtime.errors import InputError
from fdal.runtime.parallel import Array, anywhere

SIDES = ((-1, "lower"), (1, "upper"))


class NodalLimit(NamedTuple):
    """`bounds` are as they must be at the nodes to hold up to their jumps. `as_typed` are the nodes' own values."""

    name: str
    key: str  # In messages about mistakes.
    part: Part
    given: tuple[Datum, Datum]
    as_typed: Bounds
    bounds: Bounds

    @property
    def is_named(self) -> bool:
        return self.key != "state_bounds"

    def in_words(self, side: str) -> str:
        return f"the limit {self.name!r} with its {side} bound" if self.is_named else f"the state's {side} bound"

    def on_all_nodes(self, side: int) -> Array:
        """Infinite outside its place."""
        return np.where(self.part.mass > 0, values_of(self.bounds[side]), SIDES[side][0] * np.inf)


class Limits:
    """The named limits, and then the state's own bounds unless those are absent beside them."""

    def __init__(self, problem: Problem, validation: Validation) -> None:
        self._domain, self._each = validation.sampler.domain, []
        for count, limit in enumerate(problem.limits, 1):
            part = validation.place(f"limit {count}.", limit.region, limit.boundary)
            self._each.append(_read(limit.name, f"limit {count}", part, (limit.lower, limit.upper), validation))
        if problem.has_state_bounds or not problem.limits:
            part = validation.place("state_", problem.state_region, problem.state_boundary)
            self._each.append(_read(UNNAMED, "state_bounds", part, problem.state_bounds, validation))

    def __iter__(self) -> Iterator[NodalLimit]:
        return iter(self._each)

    @property
    def place(self) -> Part:
        """That of a single limit, or else the whole domain."""
        return self._each[0].part if len(self._each) == 1 else self._domain

    @cached_property
    def mass(self) -> Array:
        """What μ is a density by: the volume or area of a single limit's place, and the volume if there are several."""
        if len(self._each) == 1:
            return self._each[0].part.mass
        return self._domain.mass * np.any([limit.part.mass > 0 for limit in self], axis=0)

    @cached_property
    def tightest(self) -> list[Any]:
        """The lower and the upper bound, where there is a `mass`."""
        if len(self._each) == 1:
            return [values_of(bound) for bound in self._each[0].bounds]
        tighter = np.maximum, np.minimum
        return [reduce(tighter[side], (limit.on_all_nodes(side) for limit in self)) for side in (0, 1)]

    def without(self, name: str, side: int) -> "Limits":
        """A copy in which the limit with this name has no bound on this side."""
        absent, others = Constant(SIDES[side][0] * np.inf), copy(self)
        vars(others).pop("tightest", None)
        others._each = [
            limit._replace(bounds=(limit.bounds[0], absent) if side else (absent, limit.bounds[1]))
            if limit.name == name
            else limit
            for limit in self
        ]
        return others

    def with_own_nodes(self, side: int) -> Iterator[tuple[NodalLimit, Array]]:
        """Each limit that has a bound on this side, with the nodes where it is the first of the tightest."""
        left = np.isfinite(self.tightest[side]) & (self.mass > 0)
        for limit in self:
            bound = limit.on_all_nodes(side)
            if anywhere(self._domain.level.comm, np.isfinite(bound)):
                own = left & (bound == self.tightest[side])
                left = left & ~own
                yield limit, own


def _read(name: str, key: str, part: Part, given: tuple[Datum, Datum], validation: Validation) -> NodalLimit:
    sampler = validation.sampler
    typed = validation.bounds(key, given, part, partial(sampler.bound, as_typed=True))
    bounds = list(typed)
    for side, (sign, _) in enumerate(SIDES):
        with suppress(InputError):  # It has been noted already.
            expression = validation.translator.expression(given[side], absent=sign * INFINITE)
            if sampler.level_sets(expression):
                bounds[side] = sampler.bound(expression, part, sign)

    def crossing(lower: Nodal, upper: Nodal) -> str | None:
        return validation.disorder(values_of(lower), values_of(upper), part.mass > 0)

    if (where := crossing(bounds[0], bounds[1])) and not crossing(*typed):
        advice = "move their jumps apart, or refine the mesh"
        validation.unresolved.add(key, f"the lower bound is above the upper {where}, in one cell; {advice}")
    return NodalLimit(name, key, part, given, typed, (bounds[0], bounds[1]))
