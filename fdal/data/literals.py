"""The numbers in UFL expressions: keeping them out of compiled kernels, and comparing expressions by them."""

from collections.abc import Hashable
from typing import Any

import numpy as np
import ufl
from firedrake import Constant, Function, FunctionSpace
from ufl import classes
from ufl.algorithms import expand_derivatives
from ufl.corealg.traversal import unique_post_traversal

from fdal.data.pointwise import NotPointwise, Program, entries_of, is_p0
from fdal.meshes.shortcut import cell_space
from fdal.model.tables import Lookup, lookups_in


def generic(form: Any) -> Any:
    """A form or an expression with a Constant for its numbers, so that other numbers need no other kernel.

    Exponents and the orders of Bessel functions stay, since the compiler chooses its code by them.
    A table becomes a quadratic Function, and a choice of numbers by region one with a value on each cell.
    """
    if any(map(lookups_in, _roots(form))):
        form = expand_derivatives(form)
        form = ufl.replace(
            form, {lookup: _interpolated(lookup) for root in _roots(form) for lookup in lookups_in(root)}
        )
    if choices := _choices_by_cell(_roots(form)):
        form = ufl.replace(form, choices)
    nodes = [node for root in _roots(form) for node in unique_post_traversal(root)]
    staying = {node.ufl_operands[1] for node in nodes if isinstance(node, classes.Power)}
    staying |= {node.ufl_operands[0] for node in nodes if isinstance(node, classes.BesselFunction)}
    numbers = list(dict.fromkeys(n for n in nodes if isinstance(n, classes.FloatValue) and n not in staying))
    if not numbers:
        return form
    constant = Constant([float(number) for number in numbers])
    return ufl.replace(form, {number: constant[index] for index, number in enumerate(numbers)})


def _roots(form: Any) -> list[Any]:
    return [integral.integrand() for integral in form.integrals()] if isinstance(form, ufl.Form) else [form]


def _choices_by_cell(roots: list[Any]) -> dict[Any, Any]:
    """The outermost conditionals that are constant in each cell, with their values."""
    found, seen, pending = {}, set(), list(roots)
    while pending:
        if (node := pending.pop()) in seen:
            continue
        seen.add(node)
        if (
            isinstance(node, classes.Conditional)
            and not node.ufl_free_indices
            and (values := _on_cells(node)) is not None
        ):
            found[node] = values
        else:
            pending += node.ufl_operands
    return found


def _on_cells(expression: Any) -> Any:
    """A Function for each entry. None unless it is made of numbers and P0 Functions, and has one of those."""
    shape = expression.ufl_shape
    try:
        program = Program(entries_of(expression))
    except NotPointwise:
        return None
    if not (program.inputs and all(is_p0(terminal) for terminal, _ in program.inputs)):
        return None
    space, entries = cell_space(ufl.domain.extract_unique_domain(expression)), np.empty(shape, dtype=object)
    inputs = [function.dat.data_ro_with_halos[(slice(None), *component)] for function, component in program.inputs]
    for index, values in zip(np.ndindex(shape), program(inputs), strict=True):
        entries[index] = entry = Function(space)
        entry.dat.data_wo_with_halos[:] = values
    return ufl.as_tensor(entries.tolist())


def _interpolated(lookup: Lookup) -> Function | Constant:
    if not (meshes := ufl.domain.extract_domains(lookup)):
        return Constant(float(lookup))
    nodes = unique_post_traversal(lookup)
    may_jump = any(
        isinstance(node, classes.Condition) or (isinstance(node, Function) and node.ufl_element() not in ufl.H1)
        for node in nodes
    )
    space = FunctionSpace(meshes[0], "DG" if may_jump else "CG", 2)
    arguments = [Function(space).interpolate(generic(argument)) for argument in lookup.arguments]
    arguments[0].dat.data[:] = lookup.values(*(argument.dat.data_ro for argument in arguments))
    return arguments[0]


def signature(expression: Any) -> Hashable:
    """Equal for expressions that are built alike, from the same Functions and from Constants of equal values."""
    places: dict[Any, int] = {}
    indices: dict[Any, int] = {}
    steps: list[Any] = []
    for node in unique_post_traversal(expression):
        places[node] = len(steps)
        if isinstance(node, Constant):
            steps.append((Constant, *node.values().tolist()))
        elif isinstance(node, classes.MultiIndex):
            steps.append(tuple(indices.setdefault(i, len(indices)) if isinstance(i, ufl.Index) else i for i in node))
        else:
            steps.append((type(node), *map(places.get, node.ufl_operands)) if node.ufl_operands else node)
    return tuple(steps)


def is_plainly_positive(expression: Any) -> bool:
    """Whether it is a positive number, or a choice among such."""
    if isinstance(expression, classes.Conditional):
        return all(map(is_plainly_positive, expression.ufl_operands[1:]))
    return isinstance(expression, classes.RealValue) and float(expression) > 0
