"""A nonlinearity d(x, y) as an expression in y and nodal values.

Where d jumps from place to place, a node takes the mean of its branches, each weighted by its share of the cells around
the node and with its own coefficients there.
"""

from contextlib import suppress
from typing import Any

import numpy as np
import ufl
from firedrake import Function
from ufl import classes
from ufl.algorithms.analysis import extract_type
from ufl.corealg.traversal import unique_pre_traversal

from fdal.data.conditions import (
    assuming,
    conditions_on_place,
    depends_on,
    is_scalar,
    with_rounded_tables,
    with_safe_powers,
)
from fdal.data.parts import Part
from fdal.data.pointwise import is_p1, lowered
from fdal.data.sampling import Sampler
from fdal.runtime.errors import InputError
from fdal.runtime.parallel import Array, anywhere


def nodal_nonlinearity(expression: Any, state: Function, sampler: Sampler, part: Part) -> Any:
    expression = lowered(expression)
    if any(isinstance(n, classes.Derivative) and depends_on(n, state) for n in unique_pre_traversal(expression)):
        raise InputError("uses a derivative of y; it may depend on x and on y itself only")
    expression = with_rounded_tables(expression, state)
    return with_safe_powers(_Averager(state, sampler, part).mean(expression, None), state)


def _branch_of(expression: Any, condition: Any, holds: bool) -> Any:
    """UFL works out the numbers that deciding the condition leaves."""
    with suppress(ValueError, ArithmeticError):
        branch = assuming(expression, condition, holds)
        if not extract_type(branch, classes.ComplexValue):
            return branch
    raise InputError("has no finite real value in one branch of a conditional; check the signs and divisors in it")


class _Averager:
    def __init__(self, state: Function, sampler: Sampler, part: Part) -> None:
        self._state, self._sampler, self._part = state, sampler, part

    def mean(self, expression: Any, within: Any) -> Any:
        """The nodal mean of `expression` where the condition `within` holds, and of 0 elsewhere. None is everywhere."""
        condition = self._condition(expression)
        if condition is None or not depends_on(expression, self._state):
            return self._branch(expression, within)
        first, *rest = expression.ufl_operands
        if isinstance(expression, classes.Sum):
            return self.mean(first, within) + self.mean(rest[0], within)
        if isinstance(expression, classes.Product) and within is None and self._separates(first, rest[0]):
            return self.mean(first, None) * self.mean(rest[0], None)
        total = ufl.as_ufl(0)
        for holds, side in ((True, condition), (False, ufl.Not(condition))):
            side = side if within is None else ufl.And(within, side)
            if anywhere(self._sampler.level.comm, self._means(1, side)):
                total += self.mean(_branch_of(expression, condition, holds), side)
        return total

    def _condition(self, expression: Any) -> Any:
        return next(conditions_on_place(expression, self._state), None)

    def _separates(self, *factors: Any) -> bool:
        """Whether the mean of the product is the product of the means."""
        return all(map(is_scalar, factors)) and any(self._condition(factor) is None for factor in factors)

    def _branch(self, expression: Any, within: Any) -> Any:
        """For an expression in which no condition on the place decides how it depends on y."""
        if isinstance(expression, classes.Zero):
            return expression
        parts = self._parts_without_state(expression)
        if within is None:
            return ufl.replace(expression, {part: self._nodal(part, self._means(part, None)) for part in parts})
        share = self._means(1, within)
        with np.errstate(all="ignore"):
            own = {part: self._nodal(part, np.where(share > 0, self._means(part, within) / share, 1)) for part in parts}
        weight = self._nodal(ufl.as_ufl(1), share)
        return ufl.conditional(self._sampler.standing_for(within, weight > 0), weight * ufl.replace(expression, own), 0)

    def _nodal(self, expression: Any, values: Array) -> Function:
        return self._sampler.standing_for(expression, self._sampler.level.function(values))

    def _means(self, expression: Any, within: Any) -> Array:
        restricted = expression if within is None else ufl.conditional(within, expression, 0)
        return self._sampler.means(restricted, self._part)

    def _parts_without_state(self, expression: Any) -> list[Any]:
        """The largest scalar parts that depend on the place and not on y, but for P1 Functions, which are nodal."""
        parts, pending, seen = [], [expression], set()
        while pending:
            node = pending.pop()
            if node in seen or (isinstance(node, Function) and is_p1(node)):
                continue
            seen.add(node)
            if is_scalar(node) and ufl.domain.extract_domains(node) and not depends_on(node, self._state):
                parts.append(node)
            else:
                pending.extend(node.ufl_operands)
        return parts
