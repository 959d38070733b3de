"""The conditions within UFL expressions: finding them, deciding them, and making them safe from round-off."""

from collections.abc import Callable, Iterator, Mapping, Sequence
from typing import Any

import ufl
from firedrake import Function
from ufl import classes
from ufl.algorithms import extract_coefficients
from ufl.corealg.traversal import unique_post_traversal, unique_pre_traversal

from fdal.data.pointwise import is_p0, lowered
from fdal.model.tables import Lookup, rounded

_COMPARISONS = (classes.LT, classes.LE, classes.GT, classes.GE, classes.EQ, classes.NE)


def level_sets(expression: Any) -> list[Any]:
    """The expressions at whose zeros a scalar `expression` may jump inside a cell or on its sides, inner ones first.

    They include the kinks of the comparisons' own sides, so that the sides are smooth between earlier level sets.
    """
    found = []
    for comparison in unique_post_traversal(lowered(expression)):
        for node in unique_post_traversal(comparison) if isinstance(comparison, _COMPARISONS) else ():
            if isinstance(node, (*_COMPARISONS, classes.MinValue, classes.MaxValue)):
                found.append(_difference(*node.ufl_operands))
            elif isinstance(node, classes.Abs):
                found.append(node.ufl_operands[0])
    return [level_set for level_set in dict.fromkeys(found) if is_scalar(level_set) and _varies_in_cells(level_set)]


def _difference(left: Any, right: Any) -> Any:
    """With the sign of left − right. A distance is squared, since a paraboloid is easier to follow than a cone."""
    if _is_root(left):
        return left.ufl_operands[0] - right * absolute(right)
    return left * absolute(left) - right.ufl_operands[0] if _is_root(right) else left - right


def _is_root(node: Any) -> bool:
    return isinstance(node, classes.Sqrt) or (isinstance(node, classes.Power) and node.ufl_operands[1] == 0.5)


def _varies_in_cells(expression: Any) -> bool:
    places = (
        node for node in unique_pre_traversal(expression) if isinstance(node, classes.SpatialCoordinate | Function)
    )
    return not all(map(is_p0, places))


def absolute(expression: Any) -> Any:
    """UFL's own abs of an abs makes a node that is its own operand."""
    return expression if isinstance(expression, classes.Abs) else abs(expression)


def is_scalar(node: Any) -> bool:
    if isinstance(node, classes.Condition | classes.MultiIndex | classes.Label):
        return False
    return not node.ufl_shape and not node.ufl_free_indices


def depends_on(expression: Any, function: Function) -> bool:
    return function in extract_coefficients(expression)


def conditions_on_place(expression: Any, state: Function) -> Iterator[Any]:
    """The largest conditions in `expression` that depend on the place and not on `state`, outer ones first."""
    for node in unique_pre_traversal(expression):
        if isinstance(node, classes.Condition) and ufl.domain.extract_domains(node) and not depends_on(node, state):
            yield node


def assuming(expression: Any, condition: Any, holds: bool) -> Any:
    """`expression` where `condition` holds, or where it does not."""

    def decided(node: Any, operands: list[Any]) -> Any:
        if isinstance(node, classes.Condition) and node == condition:
            return holds
        known = [operand for operand in operands if isinstance(operand, bool)]
        if not known:
            return None
        if isinstance(node, classes.Conditional):
            return operands[1] if known[0] else operands[2]
        if isinstance(node, classes.NotCondition):
            return not known[0]
        deciding = isinstance(node, classes.OrCondition)
        others = [operand for operand in operands if not isinstance(operand, bool)]
        return deciding if deciding in known else others[0] if others else not deciding

    return _rewritten(expression, decided)


def forgiving(expression: Any, x: Any, round_off: Sequence[float]) -> Any:
    """`expression` with the two sides of a comparison taken as equal if moving x by its round-off could make them so.

    This matters where a whole facet lies on a jump, as with `x1 == 0.3`.
    """
    moves = [ufl.as_vector([step * (i == axis) for i in range(len(x))]) for axis, step in enumerate(round_off)]

    def widened(node: Any, operands: list[Any]) -> Any:
        if not isinstance(node, _COMPARISONS):
            return None
        plain = node.ufl_operands[0] - node.ufl_operands[1]
        if not _varies_in_cells(plain):
            return None
        slack = sum(abs(ufl.replace(plain, {x: x + move}) - plain) for move in moves)
        difference = operands[0] - operands[1]
        return type(node)(ufl.conditional(absolute(difference) <= slack, 0, difference), ufl.as_ufl(0))

    return _rewritten(lowered(expression), widened)


def with_safe_powers(expression: Any, state: Function) -> Any:
    """`expression` with the derivatives of a broken power of `state` set to 0 where its base is 0.

    The product rule would make 0·∞ of y |y|^0.25, whose slope there is 0.
    """

    def guarded(node: Any, operands: list[Any]) -> Any:
        if not isinstance(node, classes.Power | classes.Sqrt) or not depends_on(operands[0], state):
            return None
        base, exponent = operands if isinstance(node, classes.Power) else (operands[0], ufl.as_ufl(0.5))
        vanishes = ufl.eq(base, 0)
        if not isinstance(exponent, classes.RealValue):
            vanishes = ufl.And(vanishes, ufl.And(exponent > 0, ufl.ne(exponent, 1)))
        elif float(exponent) < 0 or float(exponent) > 2 or float(exponent).is_integer():
            return None
        return ufl.conditional(vanishes, 0, node._ufl_expr_reconstruct_(*operands))

    return _rewritten(expression, guarded)


def with_rounded_tables(expression: Any, state: Function) -> Any:
    """`expression` with a continuous slope in `state` at the rows of its tables."""

    def smoothed(node: Any, operands: list[Any]) -> Any:
        is_law = isinstance(node, Lookup) and depends_on(node, state)
        return rounded(node._ufl_expr_reconstruct_(*operands)) if is_law else None

    return _rewritten(expression, smoothed)


def substituted(expression: Any, origins: Mapping[Any, Any]) -> Any:
    """With the origin in place of each part that has one, conditions included, and so on within the origins."""

    def origin(node: Any, _: list[Any]) -> Any:
        return substituted(origins[node], origins) if node in origins else None

    return _rewritten(expression, origin)


def _rewritten(expression: Any, rule: Callable[[Any, list[Any]], Any]) -> Any:
    """From the leaves up. `rule` gets a node and its rewritten operands, and returns None to keep the node."""
    done: dict[Any, Any] = {}
    for node in unique_post_traversal(expression):
        operands = [done[operand] for operand in node.ufl_operands]
        result = rule(node, operands)
        if result is None and isinstance(node, classes.Abs):
            result = absolute(*operands)
        elif result is None:
            same = all(new is old for new, old in zip(operands, node.ufl_operands, strict=True))
            result = node if same else node._ufl_expr_reconstruct_(*operands)
        done[node] = result
    return done[expression]
