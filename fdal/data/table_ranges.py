"""Whether a run has used a table beyond its rows."""

from collections.abc import Iterable, Iterator
from contextlib import suppress
from typing import Any

import numpy as np
import ufl
from ufl.classes import Conditional

from fdal.data.jumps import INSET, inset
from fdal.data.parts import Facets, Part
from fdal.data.pointwise import NotPointwise
from fdal.data.probe import Probe
from fdal.model.tables import Lookup, beyond_its_rows, doubts_about, lookups_in
from fdal.runtime.parallel import chunks, locate_maximum


def table_warnings(uses: Iterable[tuple[Any, Part | Facets]]) -> list[str]:
    """For these expressions on their parts. Each table gets one, for its use farthest out."""
    farthest: dict[Any, tuple[float, list[str]]] = {}
    for expression, part in uses:
        for lookup, in_force in _guarded_lookups(expression, ufl.as_ufl(1)):
            with suppress(NotPointwise):
                excess, point = _farthest_use(lookup, in_force, part)
                found = [*doubts_about(lookup.table), *(beyond_its_rows(lookup.table, point) if excess > 0 else [])]
                which = lookup.ufl_operands[0]
                farthest[which] = max(farthest.get(which, (-np.inf, [])), (excess, found))
    return [warning for _, found in farthest.values() for warning in found]


def _guarded_lookups(node: Any, in_force: Any) -> Iterator[tuple[Lookup, Any]]:
    """Each with an expression that is 1 where the conditionals around it choose it, and 0 elsewhere."""
    if isinstance(node, Lookup):
        yield node, in_force
    guards = [in_force] * len(node.ufl_operands)
    if isinstance(node, Conditional):
        condition = node.ufl_operands[0]
        guards[1:] = ufl.conditional(condition, in_force, 0), ufl.conditional(condition, 0, in_force)
    for operand, guard in zip(node.ufl_operands, guards, strict=True):
        if lookups_in(operand):
            yield from _guarded_lookups(operand, guard)


def _farthest_use(lookup: Lookup, in_force: Any, part: Part | Facets) -> tuple[float, list[float]]:
    """The largest excess at the corners of the part's simplices, and the arguments there."""
    guard, *probes = (Probe(expression, part.level) for expression in (in_force, *lookup.arguments))
    simplices, corners = part.own_simplices, part.own_simplices.nodes.shape[1]
    excesses, points = [], []
    for chunk in chunks(len(simplices)):
        chosen = guard(simplices[chunk], inset(corners, INSET)) > 0
        arguments = np.array([probe(simplices[chunk], np.eye(corners))[chosen] for probe in probes])
        if chosen.any():
            excess = np.nan_to_num(lookup.interpolant.excess(*arguments))
            excesses.append(excess.max())
            points.append(arguments[:, excess.argmax()])
    return locate_maximum(part.level.comm, np.array(excesses), np.array(points))
