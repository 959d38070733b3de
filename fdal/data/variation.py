"""The part of a problem's data that one parameter enters, at a cost that does not grow with the rest."""

from collections.abc import Callable, Iterable
from dataclasses import replace
from functools import cached_property, partial
from typing import Any

import numpy as np

from fdal.data.coefficients import Data
from fdal.data.conditions import level_sets
from fdal.data.jumps import LevelSet
from fdal.data.pointwise import entries_of
from fdal.data.probe import Probe
from fdal.model.parameters import Entries
from fdal.runtime.memo import Memo
from fdal.runtime.parallel import maxima

_SHARED_BY_ACTUATORS = {"alpha", "sparsity", "price", "gain"}


class Variation(Data):
    """The data `base` with other values for some entries. Only those are sampled, and no checks between data are made.

    Of each list it has only the items that the entries concern, so its Lagrangian lacks the others' terms.
    Two variations of the same entries lack the same terms, and differ as the whole data would.
    """

    def __init__(self, base: Data, entries: Entries) -> None:
        self._base, self._entries, self._memo = base, entries, Memo()
        self._fields = {field: value for (field, item), value in entries.items() if item is None}
        if limits := {item: value for (field, item), value in entries.items() if field == "limits"}:
            # Only the tightest counts at each node, so all are needed.
            self._fields["limits"] = [limits.get(count, own) for count, own in enumerate(base.problem.limits, 1)]
        problem = replace(base.problem, **self._fields) if self._fields else base.problem
        super().__init__(problem, base.level, base._on_nodes, earlier=base, case=base.case)

    @property
    def actuator_indices(self) -> list[int]:
        """Of its `controls`, among all the actuators."""
        return [count - 1 for count in self._numbered("actuators")]

    def jump_shift(self, other: "Variation") -> float:
        """The farthest that a jump on the mesh has moved in the other, in widths of its cells."""
        shifts, unmoved = [], set(other._level_sets)
        are_alike = len(self._level_sets) == len(other._level_sets)
        for old, new in zip(self._level_sets, other._level_sets, strict=True) if are_alike else ():
            if old not in unmoved:
                cells = self.domain.own_simplices
                level_set = self._memo.get(old, partial(LevelSet, old, self.domain, cells, on_nodes=False))
                near, corners = cells[level_set.near], np.eye(cells.nodes.shape[1])
                before, after = level_set.probe(near, corners), Probe(new, self.level)(near, corners)
                with np.errstate(all="ignore"):
                    shift = np.abs(after - before).max(axis=1) / np.ptp(before, axis=1)
                shifts.append(shift[np.isfinite(shift)])
        return maxima(self.level.comm, np.hstack([0, *shifts]))[0]

    @cached_property
    def _level_sets(self) -> list[Any]:
        entries = (entry for expression in self.translator.translated for entry in entries_of(expression))
        return [level_set for entry in entries for level_set in level_sets(entry)]

    def _sampled(self, make: Callable[[], Any], *fields: str) -> Any:
        return make() if self._fields.keys() & fields else self._base._made[fields]

    def _numbered(self, field: str) -> dict[int, Any]:
        is_shared = field == "actuators" and self._fields.keys() & _SHARED_BY_ACTUATORS
        varied = {item: value for (key, item), value in self._entries.items() if key == field and item is not None}
        return (super()._numbered(field) if is_shared else {}) | varied

    def _reference_states(self) -> Iterable[float]:
        return self._base.conductivity.states or super()._reference_states()

    def _check(self) -> None:
        pass
