"""The expressions of problem files, from Python's syntax tree to UFL. Nothing is ever evaluated as Python."""

import ast
import math
import operator
import re
import unicodedata
import warnings
from collections.abc import Callable, Iterable, Iterator, Mapping
from contextlib import contextmanager
from dataclasses import dataclass, replace
from functools import reduce
from graphlib import CycleError, TopologicalSorter
from typing import Any

import ufl
from firedrake import Constant
from ufl.classes import Condition, ScalarValue, Zero

from fdal.data.conditions import absolute
from fdal.model.data import Datum
from fdal.model.problem import INFINITE
from fdal.model.tables import Table, beyond_its_rows, looked_up, wrong_count
from fdal.problem_files.document import DECIMAL_COMMA, comma_hint
from fdal.runtime.errors import InputError, Mistake, Mistakes, suggestion

MAX_LENGTH = 2000
# Both with the parameters written out.
MAX_DEPTH = 100
MAX_TERMS = 10000

# Each operation on numbers, and on UFL. Numbers never reach UFL's own folding, which goes complex or infinite quietly.
Operation = tuple[Callable[..., Any], Callable[..., Any]]
_OPERATORS: dict[type, Operation] = {
    ast.Add: (operator.add, operator.add),
    ast.Sub: (operator.sub, operator.sub),
    ast.Mult: (operator.mul, operator.mul),
    ast.Div: (operator.truediv, operator.truediv),
    ast.Pow: (math.pow, operator.pow),
    ast.USub: (operator.neg, operator.neg),
    ast.UAdd: (operator.pos, lambda value: value),
    ast.Lt: (operator.lt, ufl.lt),
    ast.LtE: (operator.le, ufl.le),
    ast.Gt: (operator.gt, ufl.gt),
    ast.GtE: (operator.ge, ufl.ge),
    ast.Eq: (operator.eq, ufl.eq),
    ast.NotEq: (operator.ne, ufl.ne),
}
_SAME_IN_BOTH = ("sqrt", "exp", "sin", "cos", "tan", "asin", "acos", "atan", "sinh", "cosh", "tanh", "erf", "atan2")
_FUNCTIONS: dict[str, Operation] = {
    **{name: (getattr(math, name), getattr(ufl, name)) for name in _SAME_IN_BOTH},
    "log": (math.log, ufl.ln),
    "ln": (math.log, ufl.ln),
    "log10": (math.log10, lambda value: ufl.ln(value) / math.log(10)),
    "abs": (abs, absolute),
    "sign": (lambda value: float((value > 0) - (value < 0)), ufl.sign),
    "pow": _OPERATORS[ast.Pow],
    "min": (min, lambda *values: reduce(ufl.min_value, values)),
    "max": (max, lambda *values: reduce(ufl.max_value, values)),
}
_CONDITIONALS = ("conditional", "where")
_ARGUMENTS = {**dict.fromkeys(_FUNCTIONS, 1), "atan2": 2, "pow": 2, "min": 2, "max": 2, "conditional": 3, "where": 3}
_STRUCTURE = (ast.BinOp, ast.UnaryOp, ast.BoolOp, ast.Compare, ast.IfExp)
_INFINITIES = ("inf", "Inf", "INF", "infinity", "Infinity")
_RESERVED = ("x1", "x2", "x3", "r", "y", "pi", *_ARGUMENTS)

_TYPOGRAPHY = str.maketrans(
    {"^": "**", "−": "-", "–": "-", "×": "*", "·": "*", "⋅": "*", "≤": "<=", "≥": ">=", "≠": "!=", "∞": "inf"}
)


@dataclass(frozen=True)
class _Term:
    """`value` is a float, a bool, or UFL in the scope's stand-ins for x and y."""

    value: Any
    depth: int = 1
    size: int = 1
    uses_state: bool = False
    uses_infinity: bool = False
    parameters: frozenset[str] = frozenset()  # All that it rests on, by their keys.


class Scope:
    """The names that the expressions of one file may use.

    An expression that uses a faulty parameter raises an InputError with no mistakes, as the parameter has its own.
    """

    def __init__(self, dimension: int, tables: Mapping[str, Table | None] | None = None, is_ring: bool = False) -> None:
        """A table of None has its mistake already. If the part `is_ring`, r is the radius."""
        self.numbers: dict[str, float] = {}  # The parameters that are numbers.
        self.warnings: list[str] = []
        self._tables = {_plain(name): table for name, table in (tables or {}).items()}
        self._used: set[str] = set()
        # For each parameter, the keys and the trees of itself and then of all that rest on it, in a sound order.
        self._dependants: dict[str, dict[str, ast.expr]] = {}
        # Components of one vector, since UFL would take the erf of a scalar Constant at once.
        self._stand_in = Constant([0] * (dimension + 1))
        *self._x, self._y = (self._stand_in[i] for i in range(dimension + 1))
        self._names: dict[str, _Term | None] = {
            **{f"x{axis}": _Term(x) for axis, x in enumerate(self._x, 1)},
            "r": _Term(self._x[0] if is_ring else ufl.sqrt(sum(x * x for x in self._x))),
            "y": _Term(self._y, uses_state=True),
            "pi": _Term(math.pi),
            "e": _Term(math.e),
            **dict.fromkeys(_INFINITIES, _Term(INFINITE, uses_infinity=True)),
        }

    def define(self, parameters: Mapping[str, Any]) -> Mistakes:
        """Add parameters, which may use one another in any order. Returns the mistakes, each under its name."""
        mistakes = Mistakes()
        trees: dict[str, ast.expr] = {}
        keys: dict[str, str] = {}
        for key, value in parameters.items():
            with mistakes.under(key):
                name = new_name(key, [*keys, *self._tables])
                self._names[name], keys[name] = None, key
                if value is not None:  # Or it could not be read, and has its mistake already.
                    trees[name] = _parse(value)
        needs = {
            name: [node.id for node in ast.walk(tree) if isinstance(node, ast.Name) and node.id in trees]
            for name, tree in trees.items()
        }
        while True:
            try:
                order = list(TopologicalSorter(needs).static_order())
                break
            except CycleError as error:
                cycle = error.args[1][::-1]
                chain = " → ".join(keys[name] for name in cycle)
                mistakes.add(keys[cycle[0]], f"depends on itself ({chain}); give one of these a value of its own")
                del needs[cycle[0]]
        for name in filter(needs.__contains__, order):
            with mistakes.under(keys[name]):
                for key in self._assign(keys[name], trees[name]).parameters:
                    self._dependants.setdefault(key, {})[keys[name]] = trees[name]
        for name, key in keys.items():
            if (known := self._names[name]) and isinstance(known.value, float) and not known.uses_infinity:
                self.numbers[key] = known.value
        return mistakes

    @contextmanager
    def overriding(self, key: str, value: float) -> Iterator[None]:
        """Within the block, this parameter has another value. Only those that rest on it are worked out again."""
        trees = self._dependants[key] | {key: ast.Constant(value)}
        before = {name: self._names[name] for name in map(_plain, trees)}
        try:
            for dependant, tree in trees.items():
                self._assign(dependant, tree)
            yield
        finally:
            self._names.update(before)

    def _assign(self, key: str, tree: ast.expr) -> _Term:
        term = self._term(tree)
        self._names[_plain(key)] = term = replace(term, parameters=term.parameters | {key})
        return term

    @property
    def used(self) -> frozenset[str]:
        """What `take_used` would give."""
        return frozenset(self._used)

    def take_used(self) -> frozenset[str]:
        """The parameters that expressions have used since this was last asked."""
        used, self._used = frozenset(self._used), set()
        return used

    def number(self, value: Any) -> float:
        result = _as_number(self._read(value, state=True))
        if not isinstance(result, float):
            raise InputError(f"must be a single number, but {value!r} varies; leave x and y out of it")
        return result

    def datum(self, value: Any, state: bool = False, bound: bool = False) -> Datum:
        """A number, or a function of x, or with `state` a function of x and y. Only a `bound` may use inf."""
        result = _as_number(self._read(value, state, bound))
        if isinstance(result, float):
            return result
        function = self._function(result)
        return (lambda x, y: function(x, y)) if state and self._term(_parse(value)).uses_state else function

    def condition(self, value: Any) -> Callable[..., Any]:
        """A function of x that returns a UFL condition."""
        result = self._read(value)
        if not isinstance(result, bool | Condition):
            raise InputError(f'must be a condition in quotes, such as "x1 < 0.5 and x2 > 0", not {value!r}')
        return self._function(ufl.gt(float(result), 0.5) if isinstance(result, bool) else result)

    def _read(self, value: Any, state: bool = False, bound: bool = False) -> Any:
        term = self._term(_parse(value))
        if term.uses_state and not state:
            raise InputError(
                "uses y, the state, which only a nonlinearity, the diffusion, the gain or a profile may; "
                "the second coordinate is x2"
            )
        if term.uses_infinity and not bound:
            raise InputError("uses inf, which is not a finite number; only a bound may")
        self._used |= term.parameters
        return term.value

    def _function(self, result: Any) -> Callable[..., Any]:
        return lambda x, y=0: ufl.replace(
            result, {self._stand_in: ufl.as_vector([*(x[i] for i in range(len(self._x))), y])}
        )

    def _term(self, tree: ast.expr) -> _Term:
        mistakes = Mistakes()
        used: list[_Term | None] = []
        depth = self._inspect(tree, 1, used, mistakes)
        mistakes.report()
        terms = [term for term in used if term is not None]
        if len(terms) < len(used):
            raise InputError
        size = sum(term.size for term in terms)
        if size > MAX_TERMS:
            raise InputError(f"has more than {MAX_TERMS} terms once its parameters are written out; simplify it")
        value, infinity = self._value(tree), any(term.uses_infinity for term in terms)
        parameters = frozenset(name for term in terms for name in term.parameters)
        if isinstance(value, float | bool):
            return _Term(value, uses_infinity=infinity and abs(value) > math.sqrt(INFINITE), parameters=parameters)
        return _Term(value, depth, size, any(term.uses_state for term in terms), infinity, parameters)

    def _inspect(self, node: ast.expr, level: int, used: list[_Term | None], mistakes: Mistakes) -> int:
        """Note what is not allowed in `node`, and the term that each leaf stands for. Returns the depth reached."""
        children = [child for child in ast.iter_child_nodes(node) if isinstance(child, ast.expr)]
        leaf: _Term | None = _Term(0.0)
        if isinstance(node, ast.Name):
            leaf = self._names.get(node.id)
            if node.id not in self._names:
                mistakes.add("", self._unknown(node.id))
        elif isinstance(node, ast.Call) and isinstance(node.func, ast.Name) and not node.keywords:
            children = node.args
            leaf = leaf if self._tables.get(node.func.id, True) else None
            mistakes += [Mistake("", line) for line in self._call_mistakes(node.func.id, len(children))]
        elif not _is_allowed(node):
            raise InputError("may hold only numbers, names, + - * / ^, comparisons, conditionals and function calls")
        used.append(leaf)
        # Each further operand of max(a, b, c) or a < b < c nests the earlier ones once more.
        depth = level + max(len(children) - 2, 0) + (leaf.depth - 1 if leaf else 0)
        if depth > MAX_DEPTH:
            raise InputError(f"is nested more than {MAX_DEPTH} deep; simplify it, or bracket a long sum in groups")
        return max([depth, *(self._inspect(child, depth + 1, used, mistakes) for child in children)])

    def _unknown(self, name: str) -> str:
        if name in _ARGUMENTS or name in self._tables:
            return f"{name} is a function; write {name}(...)"
        if name in ("x", "z", "x0", "x3"):
            return f"unknown name '{name}'; the coordinates are {', '.join(['x1', 'x2', 'x3'][: len(self._x)])}"
        if name.lower() == "nan":
            return f"'{name}' is not a finite number; give one"
        lower = name.lower() if name.lower() in self._names else name
        return (
            f"unknown name '{name}'; {suggestion(lower, [known for known in self._names if known not in _INFINITIES])}"
        )

    def _call_mistakes(self, name: str, count: int) -> list[str]:
        if name in self._tables:
            table = self._tables[name]
            return [complaint] if table and (complaint := wrong_count(table, count)) else []
        if name in self._names:
            return [f"{name} is not a function; for a product write {name}*(...)"]
        if name not in _ARGUMENTS:
            return [f"unknown function '{name}'; {suggestion(name.lower(), [*self._tables, *_ARGUMENTS])}"]
        wanted = _ARGUMENTS[name]
        if count == wanted or (count > wanted and name in ("min", "max")):
            return []
        return [f"{name} takes {wanted} argument{'s' * (wanted > 1)}, not {count}; check its commas and brackets"]

    def _value(self, node: Any) -> Any:
        if isinstance(node, ast.Constant):
            return _apply(node, (float, float), node.value)
        if isinstance(node, ast.Name):
            term = self._names[node.id]
            assert term is not None
            return term.value
        if isinstance(node, ast.IfExp):
            return self._choice(node.test, node.body, node.orelse)
        if isinstance(node, ast.BoolOp):
            return _join(isinstance(node.op, ast.And), map(self._condition, node.values))
        if isinstance(node, ast.UnaryOp) and isinstance(node.op, ast.Not):
            condition = self._condition(node.operand)
            return not condition if isinstance(condition, bool) else ufl.Not(condition)
        if isinstance(node, ast.Compare):
            sides = [self._number(side) for side in (node.left, *node.comparators)]
            return _join(True, (_apply(node, _OPERATORS[type(op)], *sides[i : i + 2]) for i, op in enumerate(node.ops)))
        if isinstance(node, ast.Call) and isinstance(node.func, ast.Name):
            if node.func.id in _CONDITIONALS:
                return self._choice(*node.args)
            if table := self._tables.get(node.func.id):
                return self._looked_up(table, [*map(self._number, node.args)])
            return _apply(node, _FUNCTIONS[node.func.id], *map(self._number, node.args))
        operands = (node.left, node.right) if isinstance(node, ast.BinOp) else (node.operand,)
        return _apply(node, _OPERATORS[type(node.op)], *map(self._number, operands))

    def _looked_up(self, table: Table, arguments: list[Any]) -> Any:
        if all(isinstance(argument, float) for argument in arguments):
            self.warnings += beyond_its_rows(table, arguments)
        return _folded(looked_up(table, 0, *arguments))

    def _number(self, node: ast.expr) -> Any:
        return _as_number(self._value(node))

    def _condition(self, node: ast.expr) -> Any:
        value = self._value(node)
        if not isinstance(value, bool | Condition):
            raise InputError(f"{_quote(node)} is not a condition; compare it with something, as in 'x1 > 0'")
        return value

    def _choice(self, test: ast.expr, then: ast.expr, otherwise: ast.expr) -> Any:
        condition = self._condition(test)
        if isinstance(condition, bool):
            return self._value(then if condition else otherwise)
        return _folded(ufl.conditional(condition, self._number(then), self._number(otherwise)))


def new_name(key: str, taken: Iterable[str]) -> str:
    """As expressions spell it. Raises an InputError unless it can name a parameter or a table."""
    name = _plain(key)
    if name in _RESERVED or name in taken:
        raise InputError("this name is taken; choose another")
    if not name.isidentifier() or name in ("if", "else", "and", "or", "not"):
        raise InputError("is not a name; use letters, digits and _, with a letter first")
    return name


def _plain(text: str) -> str:
    """`text` in Python's spelling. Superscripts go first, or normalising would make x² into x2."""
    text = re.sub("⁻?[⁰¹²³⁴⁵⁶⁷⁸⁹]+", r"^\g<0>", text)
    text = unicodedata.normalize("NFKC", text).translate(_TYPOGRAPHY)
    return " ".join(re.sub(r"\blambda\b", "λ", re.sub(r"\bπ\b", "pi", text)).split())


def _parse(value: Any) -> ast.expr:
    value = float(value) if isinstance(value, float) else value  # NumPy's would be written as a call.
    if isinstance(value, bool) or not isinstance(value, int | float | str):
        raise InputError(f"must be a number or an expression in quotes, not {value!r}")
    if not isinstance(value, str):
        if abs(value) == math.inf:
            return _parse(str(value))
        if not abs(value) <= 1e308:
            raise InputError("is not a finite number; give one")
        return ast.Constant(value)
    if len(value) > MAX_LENGTH:
        raise InputError(f"is longer than {MAX_LENGTH} characters; move parts of it to [parameters]")
    text = _plain(value)
    if not text:
        raise InputError("is empty; give a number or an expression, or leave the key out")
    if "#" in text:
        raise InputError("has a # inside its quotes; put the comment after them")
    try:
        with warnings.catch_warnings(action="ignore"):
            tree = ast.parse(text, mode="eval").body
    except (RecursionError, MemoryError):
        raise InputError(f"is nested more than {MAX_DEPTH} deep; simplify it") from None
    except (SyntaxError, ValueError) as error:
        raise InputError(f"cannot read {_shortened(value)}; {_syntax_hint(text, error)}") from None
    for node in ast.walk(tree):
        commas = [*node.elts] if isinstance(node, ast.Tuple) else []
        if isinstance(node, ast.Call) and len(node.args) > _ARGUMENTS.get(getattr(node.func, "id", ""), len(text)):
            commas = node.args
        for before, after in zip(commas, commas[1:], strict=False):
            if DECIMAL_COMMA.fullmatch(text.encode()[(before.end_col_offset or 0) - 1 : after.col_offset + 1].decode()):
                raise InputError(f"{comma_hint(text)}, or put a space after a comma that separates")
    return tree


def _syntax_hint(text: str, error: Exception) -> str:
    if "too many nested" in str(error):
        return f"it is nested more than {MAX_DEPTH} deep"
    if text.count("(") != text.count(")"):
        return "its brackets do not pair up"
    if re.search(r"(?<![\w.])[\d.]+(?![\d.]|[eE][-+]?\d) ?(?!if\b|else\b|and\b|or\b)[A-Za-z(]", text):
        return "write products with *, as in 2*x1, and leave units out"
    if DECIMAL_COMMA.search(text):
        return comma_hint(text)
    if re.search(r"&|\||\?|(?<![<>=!])=(?!=)", text):
        return "write conditions as in 'a if x1 == 0 or r < 1 else b'"
    return "look for a missing operator or operand"


def _is_allowed(node: ast.expr) -> bool:
    if isinstance(node, ast.Constant):
        return type(node.value) in (int, float)
    operators = [child for child in ast.iter_child_nodes(node) if not isinstance(child, ast.expr)]
    return isinstance(node, _STRUCTURE) and all(type(op) in (*_OPERATORS, ast.And, ast.Or, ast.Not) for op in operators)


def _apply(node: ast.expr, operation: Operation, *operands: Any) -> Any:
    on_numbers, on_ufl = operation
    try:
        if operation is _OPERATORS[ast.Div] and isinstance(operands[1], float) and operands[1] == 0:
            raise ZeroDivisionError
        if not all(isinstance(operand, int | float) for operand in operands):
            return _folded(on_ufl(*operands))
        result = on_numbers(*operands)
        if not math.isfinite(result):
            raise OverflowError
    except ZeroDivisionError:
        raise InputError(f"{_quote(node)} divides by zero; change the divisor") from None
    except OverflowError:
        raise InputError(f"{_quote(node)} is too large; numbers must stay below 1e308") from None
    except ValueError:
        raise InputError(f"{_quote(node)} has no finite real value; check the signs in it") from None
    return result


def _folded(value: Any) -> Any:
    """UFL makes numbers of the likes of 0*x1."""
    return float(value) if isinstance(value, ScalarValue | Zero) else value


def _as_number(value: Any) -> Any:
    """A condition counts as 1 where it holds and as 0 elsewhere."""
    if isinstance(value, Condition):
        return ufl.conditional(value, 1.0, 0.0)
    return float(value) if isinstance(value, bool) else value


def _join(conjunction: bool, conditions: Any) -> Any:
    varying = []
    for condition in conditions:
        if not isinstance(condition, bool):
            varying.append(condition)
        elif condition != conjunction:
            return condition
    return reduce(ufl.And if conjunction else ufl.Or, varying) if varying else conjunction


def _quote(node: ast.expr) -> str:
    return _shortened(ast.unparse(node))


def _shortened(text: str) -> str:
    return repr(text if len(text) <= 60 else text[:57] + "...")
