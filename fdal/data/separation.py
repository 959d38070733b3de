"""A diffusion a(x, y) as a sum of products Σ A_m(x) k_m(y)."""

from typing import Any, NamedTuple

import numpy as np
import ufl
from firedrake import Function
from ufl import classes
from ufl.algorithms import expand_indices
from ufl.corealg.traversal import traverse_unique_terminals

from fdal.data.conditions import depends_on
from fdal.data.pointwise import lowered
from fdal.runtime.errors import InputError

ONE = ufl.as_ufl(1)

_NOT_SEPARABLE = (
    "may depend on y only as a sum of products, each of a function of the place and a function of y, such as "
    "(1 + x1)*k(y), and may differ from region to region; multiply it out, or give each region its own"
)


class Product(NamedTuple):
    """factor(x) · law(y). It `keeps_its_sign` if no term is added to it, so that the diffusion vanishes with it."""

    factor: Any
    law: Any
    keeps_its_sign: bool = True


def separated(diffusion: Any, state: Function) -> list[Product]:
    """One product for each law. The part without y has the law `ONE`."""
    diffusion, shape = lowered(diffusion), diffusion.ufl_shape
    factors: dict[Any, Any] = {}
    alone = set()
    for index in np.ndindex(shape):
        for factor, law, keeps_its_sign in _products(expand_indices(diffusion[index] if shape else diffusion), state):
            entries = factors.setdefault(law, np.zeros(shape, dtype=object))
            entries[index] = entries[index] + factor
            alone |= {law} if keeps_its_sign and len(set(index)) <= 1 else set()
    return [
        Product(ufl.as_tensor(entries.tolist()) if shape else entries.item(), law, law in alone)
        for law, entries in factors.items()
    ]


def _products(node: Any, state: Function) -> list[Product]:
    if isinstance(node, classes.Zero):
        return []
    if not depends_on(node, state):
        return [Product(node, ONE)]
    operands = node.ufl_operands
    has_a_factor = isinstance(node, classes.Product | classes.Division) and not all(
        depends_on(operand, state) for operand in operands
    )
    if not has_a_factor and not _varies_with_the_place(node, state):
        return [Product(ONE, node)]
    if isinstance(node, classes.Sum):
        return [product._replace(keeps_its_sign=False) for term in operands for product in _products(term, state)]
    if isinstance(node, classes.Product):
        return _multiplied(*(_products(operand, state) for operand in operands))
    if isinstance(node, classes.Division) and len(divisors := _products(operands[1], state)) == 1:
        factor, law, _ = divisors[0]
        return _multiplied(_products(operands[0], state), [Product(1 / factor, law if law is ONE else 1 / law)])
    if isinstance(node, classes.Conditional) and not depends_on(operands[0], state):
        first, second = (_products(branch, state) for branch in operands[1:])
        return [
            *(product._replace(factor=ufl.conditional(operands[0], product.factor, 0)) for product in first),
            *(product._replace(factor=ufl.conditional(operands[0], 0, product.factor)) for product in second),
        ]
    raise InputError(_NOT_SEPARABLE)


def _multiplied(left: list[Product], right: list[Product]) -> list[Product]:
    return [
        Product(a.factor * b.factor, a.law * b.law, a.keeps_its_sign and b.keeps_its_sign) for a in left for b in right
    ]


def _varies_with_the_place(node: Any, state: Function) -> bool:
    others = (terminal for terminal in traverse_unique_terminals(node) if terminal is not state)
    return any(isinstance(terminal, Function | classes.GeometricQuantity) for terminal in others)
