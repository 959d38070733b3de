"""The diffusion on one mesh. a(x, y) is kept as a(x, reference), plus A(x) (k(y) − k(reference)) for each material."""

from collections.abc import Callable, Iterable
from dataclasses import dataclass
from functools import cached_property
from typing import Any

import numpy as np
import ufl
from firedrake import Function, TestFunction, assemble
from ufl.algorithms import estimate_total_polynomial_degree
from ufl.corealg.traversal import unique_pre_traversal

from fdal.data.conditions import depends_on, with_safe_powers
from fdal.data.laws import Law
from fdal.data.literals import generic, is_plainly_positive
from fdal.data.parts import Part
from fdal.data.pointwise import NotPointwise, entries_of, lowered
from fdal.data.sampling import Sampler, values_of
from fdal.data.separation import ONE, Product, separated
from fdal.data.validation import Validation
from fdal.model.data import Datum
from fdal.model.tables import lookups_in
from fdal.runtime.errors import InputError
from fdal.runtime.parallel import Array, anywhere, locate_maximum, maxima
from fdal.runtime.text import format_point

_EXACT_DEGREE = 2  # A diffusion up to this degree takes the cheapest rule that is exact for it.
_MOST_NAMED = 4


@dataclass(frozen=True, eq=False)
class Material:
    """The part factor(x) · k(y) of the diffusion. Its flux is factor ∇φ, where φ = ∫ k is taken at the nodes.

    The reference diffusion has k(reference) in place of k, so each method gives what the law adds to that.
    """

    factor: Any
    law: Law
    reference: float
    domain: Part
    cells: Any  # The measure of its integrals.

    @cached_property
    def nodes(self) -> Array:
        """Those of the cells that have this material. Its law need not hold at the others."""
        size = sum(abs(entry) for entry in entries_of(self.factor))
        return assemble(generic(size * TestFunction(self.domain.level.space) * self.cells)).dat.data_ro > 0

    @cached_property
    def at_reference(self) -> float:
        return float(self.law(np.float64(self.reference)))

    def potential(self, y: Array) -> Array:
        """The Kirchhoff transform of k − k(reference), up to a constant."""
        high, low = maxima(self.domain.level.comm, y[self.nodes], -y[self.nodes])
        return self._on_nodes(self.law.integral(y[self.nodes], -low, high) - self.at_reference * (y[self.nodes] + low))

    def change(self, y: Array) -> Array:
        """k(y) − k(reference)."""
        return self._on_nodes(self.law(y[self.nodes]) - self.at_reference)

    def outside_its_range(self, y: Array, among: Any = True) -> str | None:
        """Words for the value of y, at these nodes, that lies farthest outside the range in which the law holds."""
        level, (low, high) = self.domain.level, self.law.range
        excess = np.where(self.nodes & among, np.maximum(low - y, y - high), 0)
        most, (value, *point) = locate_maximum(level.comm, excess, np.column_stack([y, level.points]))
        if not most > 0:
            return None
        end = f"below about {low:.4g}" if value < low else f"above about {high:.4g}"
        return f"y is {value:.6g} at {format_point(point)}, but the diffusion vanishes or has no value {end}"

    def taylor_remainder(self, y: Array, trial: Array) -> Array:
        """The terms of φ(trial) − φ(y) − k(y) (trial − y), as three rows, so that its round-off can be bounded."""
        own, other = y[self.nodes], trial[self.nodes]
        high, low = maxima(self.domain.level.comm, np.r_[own, other], -np.r_[own, other])
        terms = self.law.integral(other, -low, high), -self.law.integral(own, -low, high), self.law(own) * (own - other)
        return np.array([*map(self._on_nodes, terms)])

    def slope(self, y: Array) -> Array:
        return self._on_nodes(self.law.slope(y[self.nodes]))

    def _on_nodes(self, values: Array) -> Array:
        spread = np.zeros(len(self.nodes))
        spread[self.nodes] = values
        return spread


@dataclass(frozen=True)
class Diffusion:
    """`given` is the user's expression at the reference state, and `sampled` the same for an integral over `cells`."""

    given: Any
    sampled: Any
    cells: Any
    materials: tuple[Material, ...] = ()
    states: tuple[float, ...] = ()  # The reference state, and the others that the data name.
    may_turn_indefinite: bool = False  # Even where each law is within its range.

    def at(self, y: Any) -> Any:
        return self.sampled + self.departure(y) if self.materials else self.sampled

    def defects(self, y: Function, sampler: Sampler) -> list[str]:
        """Why it does not hold at this state."""
        found = [where for material in self.materials if (where := material.outside_its_range(y.dat.data_ro))]
        if self.may_turn_indefinite and not found:
            try:
                _require_elliptic(self.at(y), sampler)
            except InputError as error:
                found.append(f"at this state the diffusion {error}")
        return found

    def departure(self, y: Any) -> Any:
        """From the reference diffusion."""
        return sum(
            (material.factor * (material.law.of(y) - material.at_reference) for material in self.materials),
            0 * self.sampled,
        )


def read_diffusion(datum: Datum, validation: Validation, states: Callable[[], Iterable[float]]) -> Diffusion:
    """The reference state is the first of `states` at which the diffusion is positive."""
    sampler, state = validation.sampler, validation.state
    with validation.checking("diffusion"):
        given = validation.translator.expression(datum, state, rank=2, may_ignore_state=True)
        validation.sampler.note_tables(given, sampler.domain)
        if not depends_on(given, state):
            _require_elliptic(given, sampler)
            sampled = sampler.coefficient(given)
            return Diffusion(given, sampled, _measure(sampled, sampler.domain))
        return _with_materials(given, state, sampler, list(dict.fromkeys(states())))
    return Diffusion(ONE, ONE, _measure(ONE, sampler.domain))


def _with_materials(given: Any, state: Function, sampler: Sampler, states: list[float]) -> Diffusion:
    if any(isinstance(node, ufl.classes.Grad) for node in unique_pre_traversal(lowered(given))):
        raise InputError("uses a derivative; it may depend on x and on y itself only")
    products = separated(given, state)
    try:
        laws = [Law(with_safe_powers(product.law, state), state) for product in products]
    except NotPointwise:
        raise InputError("uses y in a function that fdal cannot integrate; give that function as a table") from None
    reference, values = _reference(products, laws, states, sampler)
    for law, product in zip(laws, products, strict=True):
        law.confine(reference, states, product.keeps_its_sign)
    factors = [sampler.coefficient(product.factor) for product in products]
    sampled = _combined(factors, values)
    cells = _measure(sampled, sampler.domain)
    materials = tuple(
        Material(factor, law, reference, sampler.domain, cells)
        for factor, law, product in zip(factors, laws, products, strict=True)
        if depends_on(product.law, state)
    )
    at_reference = _combined([product.factor for product in products], values)
    is_plain = not given.ufl_shape and all(product.keeps_its_sign for product in products)
    return Diffusion(at_reference, sampled, cells, materials, (reference, *states), not is_plain)


@np.errstate(all="ignore")
def _reference(
    products: list[Product], laws: list[Law], states: list[float], sampler: Sampler
) -> tuple[float, list[float]]:
    """The state, and each law's value there."""
    complaints = []
    for state in map(np.float64, states):
        values = [float(law(state)) for law in laws]
        try:
            if not np.isfinite([*values, *(float(law.slope(state)) for law in laws)]).all():
                raise InputError("is not finite")
            _require_elliptic(_combined([product.factor for product in products], values), sampler)
            return float(state), values
        except InputError as error:
            complaints.append(f"for y = {state:.6g} it {error}")
    tried = ", ".join(f"{state:.6g}" for state in states[:_MOST_NAMED])
    raise InputError(f"holds at none of the states that the data name (y = {tried}): {complaints[0]}")


def _combined(factors: list[Any], values: list[float]) -> Any:
    return sum((value * factor for value, factor in zip(values, factors, strict=True)), 0 * factors[0])


def _measure(diffusion: Any, domain: Part) -> Any:
    degree = np.inf if lookups_in(diffusion) else estimate_total_polynomial_degree(diffusion) + domain.is_ring
    return domain.measure(degree=degree) if degree <= _EXACT_DEGREE else domain.accurate


def _require_elliptic(diffusion: Any, sampler: Sampler) -> None:
    """Sylvester's criterion on the symmetric part. Diffusion may vanish at single nodes, but not around one."""
    if is_plainly_positive(diffusion):
        return
    level, minors, wanted = sampler.level, [diffusion], "positive"
    if diffusion.ufl_shape:
        a, wanted = ufl.sym(diffusion), "positive definite"
        minors = [a[0, 0], a[0, 0] * a[1, 1] - a[0, 1] ** 2, ufl.det(a)][: a.ufl_shape[0]]
    for minor in minors:
        least = np.broadcast_to(values_of(sampler.bound(minor, sampler.domain, 1)), len(level.points))
        lack, point = locate_maximum(level.comm, -least, level.points)
        if lack > 0 or not anywhere(level.comm, least):
            raise InputError(f"must be {wanted}, and is not at {format_point(point)}; check its sign there")
