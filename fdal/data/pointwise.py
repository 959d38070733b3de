"""Evaluation of UFL expressions node by node.

Assembly and interpolation visit a node once for each cell around it, and compile a kernel for each expression. An
expression in x, Constants and P1 Functions needs neither: it becomes a short list of NumPy operations.
"""

from collections.abc import Callable, Mapping, Sequence
from functools import reduce
from typing import Any

import numpy as np
import scipy.special
from firedrake import Constant, Function
from ufl import classes
from ufl.algorithms.apply_algebra_lowering import apply_algebra_lowering
from ufl.algorithms.apply_derivatives import apply_derivatives
from ufl.corealg.traversal import unique_pre_traversal

from fdal.model.tables import Lookup
from fdal.runtime.parallel import Array, chunks

EXPRESSION_ROUND_OFF = 1e-12  # The relative error of a value of a user's expression.

_OPERATIONS: dict[type, Callable[..., Any]] = {
    classes.Product: np.multiply,
    classes.Division: np.divide,
    classes.Power: np.power,
    classes.Abs: np.abs,
    classes.Sqrt: np.sqrt,
    classes.Exp: np.exp,
    classes.Ln: np.log,
    classes.Sin: np.sin,
    classes.Cos: np.cos,
    classes.Tan: np.tan,
    classes.Sinh: np.sinh,
    classes.Cosh: np.cosh,
    classes.Tanh: np.tanh,
    classes.Asin: np.arcsin,
    classes.Acos: np.arccos,
    classes.Atan: np.arctan,
    classes.Atan2: np.arctan2,
    classes.Erf: scipy.special.erf,
    classes.MinValue: np.minimum,
    classes.MaxValue: np.maximum,
    classes.LT: np.less,
    classes.LE: np.less_equal,
    classes.GT: np.greater,
    classes.GE: np.greater_equal,
    classes.EQ: np.equal,
    classes.NE: np.not_equal,
    classes.AndCondition: np.logical_and,
    classes.OrCondition: np.logical_or,
    classes.NotCondition: np.logical_not,
}
_PRODUCT_POWERS = range(1, 9)  # Those for which products are many times faster than np.power.


class NotPointwise(Exception):
    """The expression has no single value at a node, or uses an operator that is left to Firedrake."""


class Program:
    """Scalar expressions as NumPy operations on the values of `variable` and of the `inputs`.

    Each input is x or a Function, with one of its components.
    """

    def __init__(self, expressions: Sequence[Any], variable: Function | None = None) -> None:
        self._variable = variable
        self._registers: list[Any] = [None]  # Register 0 holds the variable.
        self._inputs: dict[int, tuple[Any, Any]] = {}
        self._steps: list[tuple[int, Callable[..., Any], tuple[int, ...]]] = []
        self._known: dict[Any, int] = {}
        expanded = [lowered(expression) for expression in expressions]
        self._outputs = [self._visit(expression, (), {}) for expression in expanded]
        self._known.clear()

    @property
    def inputs(self) -> list[tuple[Any, Any]]:
        return list(self._inputs.values())

    @np.errstate(all="ignore")
    def __call__(
        self, inputs: Sequence[Array], variable: Any = None, translated: Callable[[Any], Any] = lambda same: same
    ) -> list[Any]:
        registers = [variable, *self._registers[1:]]
        for register, values in zip(self._inputs, inputs, strict=True):
            registers[register] = values
        for register, operation, operands in self._steps:
            registers[register] = translated(operation)(*[registers[operand] for operand in operands])
        return [registers[register] for register in self._outputs]

    def _register(self, key: Any, value: Any = None) -> int:
        if key not in self._known:
            self._known[key] = len(self._registers)
            self._registers.append(value)
        return self._known[key]

    def _number(self, value: Any) -> int:
        return self._register(("number", float(value)), np.float64(value))

    def _input(self, terminal: Any, component: tuple[int, ...]) -> int:
        register = self._register((terminal, component))
        self._inputs[register] = terminal, component
        return register

    def _apply(self, operation: Callable[..., Any], *operands: int) -> int:
        key = (operation, operands)
        if key not in self._known:
            self._steps.append((self._register(key), operation, operands))
        return self._known[key]

    def _visit(self, node: Any, component: tuple[int, ...], indices: Mapping[int, int]) -> int:
        """The register of one component of `node`, for given values of its free indices."""
        free = () if isinstance(node, classes.Condition) else node.ufl_free_indices
        key = (id(node), component, tuple(indices[index] for index in free))
        if key not in self._known:
            translate = self._terminal if node._ufl_is_terminal_ else self._operator
            self._known[key] = translate(node, component, indices)
        return self._known[key]

    def _terminal(self, node: Any, component: tuple[int, ...], indices: Mapping[int, int]) -> int:
        if node is self._variable:
            return 0
        if isinstance(node, classes.Zero):
            return self._number(0)
        if isinstance(node, classes.RealValue):
            return self._number(node.value())
        if isinstance(node, classes.Identity):
            return self._number(component[0] == component[1])
        if isinstance(node, Constant):
            return self._number(node.values().reshape(node.ufl_shape)[component])
        if isinstance(node, classes.SpatialCoordinate | Function):
            return self._input(node, component)
        raise NotPointwise

    def _operator(self, node: Any, component: tuple[int, ...], indices: Mapping[int, int]) -> int:
        first, *rest = operands = node.ufl_operands
        if isinstance(node, classes.Variable | classes.Real | classes.Conj):
            return self._visit(first, component, indices)
        if isinstance(node, classes.Indexed):
            picked = (int(i) if isinstance(i, classes.FixedIndex) else indices[i.count()] for i in rest[0])
            return self._visit(first, tuple(picked), indices)
        if isinstance(node, classes.ComponentTensor):
            return self._visit(
                first, (), {**indices, **{i.count(): k for i, k in zip(rest[0], component, strict=True)}}
            )
        if isinstance(node, classes.ListTensor):
            return self._visit(operands[component[0]], component[1:], indices)
        if isinstance(node, classes.IndexSum):
            index = node.index().count()
            terms = [self._visit(first, component, {**indices, index: k}) for k in range(node.dimension())]
            return reduce(lambda a, b: self._apply(np.add, a, b), terms)
        if isinstance(node, classes.Sum):
            return self._apply(np.add, *[self._visit(term, component, indices) for term in operands])
        if isinstance(node, classes.Conditional):
            branches = [self._visit(branch, component, indices) for branch in rest]
            return self._apply(np.where, self._visit(first, (), indices), *branches)
        if (
            isinstance(node, classes.Power)
            and isinstance(rest[0], classes.RealValue)
            and rest[0].value() in _PRODUCT_POWERS
        ):
            factors = [self._visit(first, (), indices)] * int(rest[0].value())
            return reduce(lambda a, b: self._apply(np.multiply, a, b), factors)
        if isinstance(node, Lookup):
            return self._apply(node.values, *[self._visit(argument, (), indices) for argument in node.arguments])
        if type(node) not in _OPERATIONS:
            raise NotPointwise
        scalars = [self._visit(operand, component if operand.ufl_shape else (), indices) for operand in operands]
        return self._apply(_OPERATIONS[type(node)], *scalars)


class Pointwise:
    """Scalar expressions as a function of the values of `variable`, on some or all of the nodes that this rank owns."""

    def __init__(
        self, expressions: Sequence[Any], points: Array, variable: Function | None = None, nodes: Any = slice(None)
    ) -> None:
        self._nodes, self._outputs = len(points[nodes]), len(expressions)
        self._program = Program(expressions, variable)
        if not all(is_p1(terminal) for terminal, _ in self._program.inputs):
            raise NotPointwise
        self._inputs = [
            (terminal.dat.data_ro if isinstance(terminal, Function) else points)[(nodes, *component)]
            for terminal, component in self._program.inputs
        ]

    def __call__(self, values: Array | None = None) -> list[Array]:
        results = [np.empty(self._nodes) for _ in range(self._outputs)]
        for chunk in chunks(self._nodes):
            parts = self._program([array[chunk] for array in self._inputs], None if values is None else values[chunk])
            for result, part in zip(results, parts, strict=True):
                result[chunk] = part
        return results

    def symbolic(self, variable: Any, translated: Callable[[Any], Callable[..., Any]]) -> list[Any]:
        """The expressions in a symbolic vector such as CasADi's, with each operation `translated` for it."""
        return self._program(self._inputs, variable, translated)


def lowered(expression: Any) -> Any:
    """`expression` without derivatives and tensor algebra. UFL's passes are slow even where they do nothing."""
    kinds = {type(node) for node in unique_pre_traversal(expression)}
    if any(issubclass(kind, classes.CompoundTensorOperator | classes.CompoundDerivative) for kind in kinds):
        expression = apply_algebra_lowering(expression)
    return apply_derivatives(expression) if any(issubclass(kind, classes.Derivative) for kind in kinds) else expression


def entries_of(expression: Any) -> list[Any]:
    return [expression[index] for index in np.ndindex(expression.ufl_shape)] if expression.ufl_shape else [expression]


def is_p1(terminal: Any) -> bool:
    """Whether x or a Function is continuous, and linear on each cell."""
    if not isinstance(terminal, Function):
        return True
    element = terminal.ufl_element()
    return element.family() == "Lagrange" and element.degree() == 1


def is_p0(terminal: Any) -> bool:
    """Whether it is a Function with one value on each cell."""
    if not isinstance(terminal, Function):
        return False
    element = terminal.ufl_element()
    return element.family() == "Discontinuous Lagrange" and element.degree() == 0
