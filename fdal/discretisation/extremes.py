"""The costs `peak` and `spread`, which unknown bounds on y make smooth.

    peak · max y  =  min peak · t             subject to y ≤ t in every load case,
    spread · (the widest case's range)  =  min spread · s    subject to l_k ≤ y ≤ l_k + s in each case k.

So each `Side` is one bound, sign · (y − offset) ≤ (rows z)_k, in the scalars z = (t, s, l_1, l_2, …). Its multiplier
ν ≥ 0 is a density on the observed place. The multipliers are balanced if the scalars' own gradient vanishes:
prices = Σ rowsᵀ (the mass of ν in each case). Then Σ sign ν is a subgradient of the cost wherever ν is complementary.
"""

from dataclasses import dataclass
from functools import cached_property
from typing import NamedTuple

import numpy as np

from fdal.discretisation.nodal import Values
from fdal.runtime.parallel import Array, Comm, maxima, totals


class Side(NamedTuple):
    sign: int
    rows: Array  # One for each load case, with a column for each scalar.


@dataclass(frozen=True, eq=False)
class Extremes:
    """Arrays of ν have a row for each of the `sides`.

    With a `sign` and an `offset`, the peak is that of sign · (y − offset): the most by which y passes a bound.
    """

    comm: Comm
    cases: int
    mass: Array
    peak: float
    spread: float
    sign: int = 1
    offset: Values = 0.0

    @cached_property
    def prices(self) -> Array:
        """Of the scalars."""
        return np.array([self.peak] * bool(self.peak) + [self.spread, *[0.0] * self.cases] * bool(self.spread))

    @cached_property
    def sides(self) -> list[Side]:
        scalars = np.eye(len(self.prices))
        sides = [Side(self.sign, np.tile(scalars[0], (self.cases, 1)))] * bool(self.peak)
        if self.spread:
            width, lows = scalars[-self.cases - 1], scalars[-self.cases :]
            sides += [Side(1, lows + width), Side(-1, -lows)]
        return sides

    def ranges(self, y: Array) -> tuple[Array, Array]:
        """The least and the greatest of sign · (y − offset) on the place, in each case."""
        values, inside = self.by_case(self.sign * (y - self.offset)), self.by_case(self.mass > 0)
        own = [row[nodes] for row, nodes in zip(values, inside, strict=True)]
        lows, highs = np.reshape(maxima(self.comm, *(-row for row in own), *own), (2, -1))
        return -lows, highs

    def scalars(self, y: Array, room: float = 0) -> Array:
        """The cheapest that bound this y, with a slack on each side that costs `room`."""
        (lows, highs), scalars = self.ranges(y), []
        if self.peak:
            scalars.append(highs.max() + room / self.peak)
        if self.spread:
            width = np.max(highs - lows) + 2 * room / self.spread
            scalars += [width, *(lows + highs - width) / 2]
        return np.array(scalars)

    def cost(self, y: Array) -> float:
        return float(self.prices @ self.scalars(y))

    def excess(self, y: Array) -> float:
        """The most by which y passes the `offset`, if that is a bound."""
        return float(self.ranges(y)[1].max()) if np.ndim(self.offset) else 0.0

    def slacks(self, y: Array, scalars: Array) -> Array:
        return np.array([self.on_nodes(rows @ scalars) - sign * (y - self.offset) for sign, rows in self.sides])

    def load(self, nu: Array) -> Array:
        """What the multipliers add to the Lagrangian's gradient in y."""
        return self.mass * sum(side.sign * row for side, row in zip(self.sides, nu, strict=True))

    def complementarity(self, y: Array, nu: Array) -> float:
        """For a balanced ν: by how much the cost exceeds its lower bound load(ν) · (y − offset)."""
        return totals(self.comm, self.mass * nu * np.where(self.mass > 0, self.slacks(y, self.scalars(y)), 0))[0]

    def masses(self, nu: Array) -> Array:
        """Of each side's ν in each case."""
        own = (self.mass * nu).reshape(len(nu), self.cases, len(self.mass) // self.cases).sum(axis=2)
        return np.reshape(totals(self.comm, *own.ravel()), own.shape)

    def balanced(self, nu: Array | None) -> Array:
        """ν, scaled in each case to be balanced. A side without any gets an even one."""
        nu = np.zeros((len(self.sides), len(self.mass))) if nu is None else nu.clip(min=0) * (self.mass > 0)
        nu[self.masses(nu).sum(axis=1) == 0] = self.mass > 0
        masses = self.masses(nu)
        wanted = [self.peak * masses[0] / masses[0].sum()] * bool(self.peak)
        if self.spread:
            shares = np.minimum(*masses[-2:])
            if not shares.any():
                return self.balanced(None)
            wanted += [self.spread * shares / shares.sum()] * 2
        factors = np.divide(wanted, masses, out=np.zeros(masses.shape), where=masses > 0)
        return nu * np.array([self.on_nodes(row) for row in factors])

    def by_case(self, values: Array) -> Array:
        return values.reshape(self.cases, len(values) // self.cases)

    def on_nodes(self, of_cases: Array) -> Array:
        return np.repeat(of_cases, len(self.mass) // self.cases)
