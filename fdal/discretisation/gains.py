"""A gain that uses y, so that the control's forcing is B(y) u.

At each point the solvers see a plain System: B is frozen at that y, and −(B(·) − B(y)) u joins the sinks. Its residuals
and its derivatives in y are the true ones. Only the Lagrangian's mixed derivative p B′(y) is left over.
"""

from collections.abc import Callable, Sequence
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np
from scipy.sparse import csc_array

from fdal.discretisation.nodal import NodalTerm
from fdal.runtime.parallel import Array

Reaction = Callable[[Array], list[Array]]


class VaryingGain(NamedTuple):
    """`loads` gives B and its two derivatives at a y, with a column for each actuator or one for a whole field."""

    loads: Callable[[Array], list[csc_array]]
    sinks: Reaction  # The System's own, without the control.


@dataclass(frozen=True, eq=False)
class GainTerms:
    """The `loads` of one load case: the gains on the `counted` nodes.

    `constant` has what each adds to B on its own nodes, as a Dirichlet actuator does.
    """

    gains: Sequence[NodalTerm]
    counted: Array
    constant: Sequence[Array]

    def __call__(self, y: Array) -> list[csc_array]:
        nodes = [np.arange(len(y))[gain.nodes] for gain in self.gains]
        rows, starts = np.concatenate(nodes), np.cumsum([0, *map(len, nodes)])
        by_order = zip(*(gain(y) for gain in self.gains), strict=True)
        entries = [np.where(self.counted[rows], np.concatenate(values), 0) for values in by_order]
        entries[0] += np.concatenate(self.constant)
        return [csc_array((values, rows, starts), shape=(len(y), len(nodes))) for values in entries]
