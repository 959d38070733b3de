"""The nodes at which Dirichlet actuators set y."""

from collections.abc import Sequence

import numpy as np

from fdal.data.parts import Part
from fdal.data.validation import Validation
from fdal.model.problem import Actuator
from fdal.runtime.parallel import Array


class Walls:
    """Their `mask` leaves out the nodes that a Dirichlet condition has.

    Actuators on the same facets add up. Where the facets of two meet, a node takes their mean.
    """

    def __init__(self, actuators: Sequence[Actuator], fixed: Array, validation: Validation) -> None:
        numbered = [(count, actuator) for count, actuator in enumerate(actuators, 1) if actuator.sets_state]
        self.parts = [validation.place(f"actuator {count}.", "all", actuator.boundary) for count, actuator in numbered]
        self.mask = np.zeros(len(fixed), dtype=bool)
        if self.parts:
            are_tagged = all(part.tags for part in self.parts)
            tags = tuple(sorted({tag for part in self.parts for tag in part.tags or ()})) if are_tagged else None
            whole = validation.places.tagged("boundary", tags)
            self._area = whole.common_mass(whole)
            self.mask = (self._area > 0) & ~fixed

    def share(self, part: Part) -> Array:
        """Of an actuator on this part, in the value of each node."""
        return np.divide(part.mass, self._area, out=np.zeros(len(self.mask)), where=self.mask)
