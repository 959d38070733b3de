"""The part of a problem's data that one parameter enters, at a cost that does not grow with the rest."""

from collections.abc import Callable
from dataclasses import replace
from typing import Any

from fdal.discretisation.data import Data
from fdal.model.parameters import Entries

_SHARED_BY_ACTUATORS = {"alpha", "sparsity", "price", "gain"}


class Variation(Data):
    """The data `base` with other values for some entries. Only those are sampled, and no checks between data are made.

    It has only the conditions and the actuators that the entries concern, so its Lagrangian lacks the others' terms.
    Two variations of the same entries lack the same terms, and differ as the whole data would.
    """

    def __init__(self, base: Data, entries: Entries) -> None:
        self._base, self._entries = base, entries
        self._fields = {field: value for (field, item), value in entries.items() if item is None}
        problem = replace(base.problem, **self._fields) if self._fields else base.problem
        super().__init__(problem, base.level, base._on_nodes, earlier=base)

    @property
    def actuator_indices(self) -> list[int]:
        """Of its `controls`, among all the actuators."""
        return [count - 1 for count in self._numbered("actuators")]

    def _sampled(self, make: Callable[[], Any], *fields: str) -> Any:
        return make() if self._fields.keys() & fields else self._base._made[fields]

    def _numbered(self, field: str) -> dict[int, Any]:
        is_shared = field == "actuators" and self._fields.keys() & _SHARED_BY_ACTUATORS
        varied = {item: value for (key, item), value in self._entries.items() if key == field and item is not None}
        return (super()._numbered(field) if is_shared else {}) | varied

    def _check(self) -> None:
        pass
