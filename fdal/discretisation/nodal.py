"""The model's pointwise terms as functions of nodal values, which need no assembly."""

from collections.abc import Sequence
from typing import Any

import numpy as np
import ufl
from firedrake import Function
from ufl.corealg.traversal import unique_pre_traversal

from fdal.data.conditions import depends_on
from fdal.data.pointwise import NotPointwise, Pointwise, Program, lowered
from fdal.discretisation.forms import Term
from fdal.meshes.hierarchy import Level
from fdal.runtime.parallel import Array

# This rank's nodal values, or one number for all nodes.
Values = Any


def derivative(integrand: Any, variable: Function, order: int) -> Any:
    if not order:
        return lowered(integrand)
    marked = ufl.variable(variable)
    result = ufl.replace(integrand, {variable: marked})
    for _ in range(order):
        result = ufl.diff(result, marked)
    return lowered(result)


def is_affine(integrand: Any, variable: Function) -> bool:
    """As it is written. A step has a constant derivative too, but is not affine."""
    conditions = [node for node in unique_pre_traversal(integrand) if isinstance(node, ufl.classes.Condition)]
    return not any(depends_on(node, variable) for node in [derivative(integrand, variable, 1), *conditions])


def evaluated(expression: Any, level: Level) -> Values:
    """An expression in Constants and P1 Functions."""
    program = Program([expression])
    return Pointwise([expression], level.points)()[0] if program.inputs else float(program([])[0])


def shares(term: Term) -> Array:
    """Each node's share of the integral of a term in Constants and P1 Functions."""
    mass = term.part.mass
    try:
        with np.errstate(all="ignore"):
            return np.where(mass > 0, mass * evaluated(term.integrand, term.part.level), 0)
    except NotPointwise:
        return term.part.load(term.integrand)


def summed(terms: Sequence[Term], level: Level) -> Array:
    return sum(map(shares, terms), np.zeros(len(level.points)))


class NodalFunction:
    """Some derivatives of a sum of terms in one variable. Each term is weighted by its part's mass at the node.

    They are 0 at the nodes whose indices are `left_out`.
    """

    def __init__(
        self, terms: Sequence[Term], variable: Function, orders: Sequence[int], level: Level, left_out: Any = slice(0)
    ) -> None:
        self._size, self._count, self.left_out = len(level.points), len(orders), left_out
        self.terms = [NodalTerm(term, variable, orders) for term in terms]

    def __call__(self, values: Array) -> list[Array]:
        totals = None
        for term in self.terms:
            shares = term(values)
            if totals is None and term.is_everywhere:
                totals = shares
                continue
            totals = totals or self._zeros()
            for total, share in zip(totals, shares, strict=True):
                total[term.nodes] += share
        for total in totals or ():
            total[self.left_out] = 0
        return totals or self._zeros()

    def _zeros(self) -> list[Array]:
        return [np.zeros(self._size) for _ in range(self._count)]


class NodalTerm:
    """One term on the nodes of its part."""

    def __init__(self, term: Term, variable: Function, orders: Sequence[int]) -> None:
        self._part, self._variable = term.part, variable
        self.is_everywhere = (term.part.kind, term.part.tags) == ("region", None)
        self.nodes: Any = slice(None) if self.is_everywhere else np.flatnonzero(term.part.mass)
        self.mass = term.part.mass[self.nodes]
        self._expressions = [derivative(term.integrand, variable, order) for order in orders]
        self.pointwise: Pointwise | None
        try:
            self.pointwise = Pointwise(self._expressions, term.part.level.points, variable, self.nodes)
        except NotPointwise:
            self.pointwise = None

    def __call__(self, values: Array) -> list[Array]:
        if self.pointwise:
            return [np.multiply(share, self.mass, out=share) for share in self.pointwise(values[self.nodes])]
        # An operator that only Firedrake knows, such as a Bessel function of y.
        self._variable.dat.data_wo[:] = values
        return [self._part.load(expression)[self.nodes].copy() for expression in self._expressions]
