"""Load cases as one System: copies of the mesh that no matrix joins, under one control.

Each rank's arrays hold its nodes once for each case, one case after the other.
"""

from collections.abc import Callable, Sequence
from dataclasses import replace
from functools import partial
from itertools import zip_longest
from typing import Any

import numpy as np
from scipy.sparse import csc_array, vstack

from fdal.data.diffusion import Material
from fdal.data.sensors import Readings
from fdal.discretisation.conduction import Conduction
from fdal.discretisation.gains import VaryingGain
from fdal.discretisation.nodal import Values
from fdal.discretisation.system import Identity, StateCost, System
from fdal.runtime import sparse
from fdal.runtime.memo import Memo
from fdal.runtime.parallel import Array


def stacked(cases: Sequence[System]) -> System:
    """The first case has the control's cost."""
    first, size = cases[0], len(cases[0].mass)
    if len(cases) == 1:
        return first

    def joined(read: Callable[[System], Values]) -> Array:
        return np.concatenate([np.broadcast_to(read(case), size) for case in cases])

    stiffness = sparse.block_diagonal([case.stiffness for case in cases])
    are_symmetric = all(case.adjoint_stiffness is case.stiffness for case in cases)
    reaction = _side_by_side([case.reaction for case in cases])
    return System(
        comm=first.comm,
        dimension=first.dimension,
        stiffness=stiffness,
        adjoint_stiffness=stiffness if are_symmetric else sparse.block_diagonal([c.adjoint_stiffness for c in cases]),
        stiffness_diagonal=joined(lambda case: case.stiffness_diagonal),
        exchange=joined(lambda case: case.exchange),
        row_sums=joined(lambda case: case.row_sums),
        diffusion=min(case.diffusion for case in cases),
        conduction=_conduction(cases),
        from_stiffness=Memo(),
        reaction=reaction,
        is_linear=all(case.is_linear for case in cases),
        load=joined(lambda case: case.load),
        fixed=np.flatnonzero(joined(lambda case: ~case.free)),
        fixed_values=np.concatenate([case.fixed_values for case in cases]),
        walls=np.concatenate([number * size + case.walls for number, case in enumerate(cases)]),
        mass=joined(lambda case: case.mass),
        constrained=joined(lambda case: case.constrained),
        state_bounds=(joined(lambda case: case.state_bounds[0]), joined(lambda case: case.state_bounds[1])),
        state_cost=_state_cost([case.state_cost for case in cases]),
        extremes=first.extremes
        and replace(first.extremes, cases=len(cases), mass=np.tile(first.extremes.mass, len(cases))),
        control=first.control.with_loads(vstack([case.control.loads for case in cases], format="csc"), len(cases)),
        gain=VaryingGain(partial(_loads, cases), reaction) if any(case.gain for case in cases) else None,
        identify=_identity,
        natural_states=first.natural_states,
        needs_mesh=any(case.needs_mesh for case in cases),
        load_cases=tuple(cases),
    )


def _side_by_side(functions: Sequence[Callable[[Array], list[Array]]]) -> Callable[[Array], list[Array]]:
    def evaluated(y: Array) -> list[Array]:
        results = (function(own) for function, own in zip(functions, np.split(y, len(functions)), strict=True))
        return [np.concatenate(arrays) for arrays in zip(*results, strict=True)]

    return evaluated


def _state_cost(costs: Sequence[StateCost]) -> StateCost:
    functions = (_side_by_side([getattr(cost, name) for cost in costs]) for name in ("value", "slope", "curvature"))
    weight, target = (np.concatenate([getattr(cost, name) for cost in costs]) for name in ("weight", "target"))
    sensors = None
    if each := [cost.sensors for cost in costs if cost.sensors]:
        matrices, values, weights = zip(*each, strict=True)
        sensors = Readings(sparse.block_diagonal(matrices), np.concatenate(values), np.concatenate(weights))
    value, slope, curvature = functions
    mean_weight = float(np.mean([cost.mean_weight for cost in costs]))
    return StateCost(value, slope, curvature, weight, target, mean_weight, sensors)


def _loads(cases: Sequence[System], y: Array) -> list[csc_array]:
    each = [
        case.gain.loads(own) if case.gain else [case.control.loads, *[0 * case.control.loads] * 2]
        for case, own in zip(cases, np.split(y, len(cases)), strict=True)
    ]
    return [vstack(loads, format="csc") for loads in zip(*each, strict=True)]


def _identity(system: System, y: Array) -> Identity:
    identity: Identity = {"the load cases": [len(system.cases), 1]}
    for count, (case, own) in enumerate(zip(system.cases, system.by_case(y), strict=True), 1):
        sums = case.identify(case, own)
        identity |= {name if name == "the mesh" else f"{name} of case {count}": sums[name] for name in sums}
    return identity


class _Materials:
    """One material of each case, or None where a case has fewer. It has the methods of a Material that solvers call."""

    def __init__(self, each: Sequence[Material | None]) -> None:
        self._each = each
        self.reference = next(material.reference for material in each if material)

    def _joined(self, method: str, *states: Array) -> Array:
        split = zip(self._each, *(np.split(y, len(self._each)) for y in states), strict=True)
        return np.concatenate([getattr(own, method)(y, *more) if own else 0 * y for own, y, *more in split])

    def potential(self, y: Array) -> Array:
        return self._joined("potential", y)

    def change(self, y: Array) -> Array:
        return self._joined("change", y)

    def slope(self, y: Array) -> Array:
        return self._joined("slope", y)

    def taylor_remainder(self, y: Array, other: Array) -> Array:
        return self._joined("taylor_remainder", y, other)


def _conduction(cases: Sequence[System]) -> Conduction | None:
    if not (known := next((case.conduction for case in cases if case.conduction), None)):
        return None
    nothing = sparse.without_zeros(0 * known.matrices[0])
    each = [case.conduction for case in cases]
    materials: list[Any] = [_Materials(row) for row in zip_longest(*(own.materials if own else () for own in each))]
    rows = zip_longest(*(own.matrices if own else () for own in each), fillvalue=nothing)
    diagonal = np.concatenate([(case.conduction or case).stiffness_diagonal for case in cases])
    masks = (np.tile(mask, len(cases)) for mask in (known.equations, known.unknowns))
    return Conduction(materials, [sparse.block_diagonal(row) for row in rows], diagonal, *masks)
