"""fdal's matrices and nodal functions as CasADi's."""

from functools import partial
from typing import Any

import casadi
import numpy as np
from scipy.sparse import csr_array

from fdal.discretisation.nodal import NodalTerm
from fdal.model.tables import Lookup
from fdal.runtime.errors import InputError
from fdal.runtime.parallel import Array
from fdal.studies.benchmark.callbacks import elementwise

# Where NumPy's own do not pass on to CasADi's.
_OPERATIONS = {
    np.where: casadi.if_else,
    np.abs: casadi.fabs,
    np.minimum: casadi.fmin,
    np.maximum: casadi.fmax,
    np.logical_and: casadi.logic_and,
    np.logical_or: casadi.logic_or,
    np.logical_not: casadi.logic_not,
}


def matrix(rows: csr_array) -> casadi.DM:
    columns = rows.tocsc()
    columns.sort_indices()
    return casadi.DM(casadi.Sparsity(*rows.shape, columns.indptr.tolist(), columns.indices.tolist()), columns.data)


def summed(function: Any, y: casadi.MX, count: int) -> list[casadi.MX]:
    """The `count` arrays of a NodalFunction."""
    counted = np.ones(y.shape[0], dtype=bool)
    counted[function.left_out] = False
    totals = [casadi.MX.zeros(y.shape[0])] * count
    for term in function.terms:
        totals = [total + share for total, share in zip(totals, shares(term, y, counted), strict=True)]
    return totals


def shares(term: NodalTerm, y: casadi.MX, counted: Array) -> list[casadi.MX]:
    """The term's arrays, with entries only at those of its nodes that are `counted`."""
    if not term.pointwise:
        raise InputError("the Ipopt peer cannot follow a term that only Firedrake can evaluate")
    own = np.arange(y.shape[0])[term.nodes]
    kept = np.flatnonzero(counted[own])
    spread = matrix(csr_array((term.mass[kept], (own[kept], kept)), shape=(y.shape[0], len(own))))
    values = term.pointwise.symbolic(y if term.is_everywhere else y[own.tolist()], _translated)
    return [casadi.mtimes(spread, value + casadi.DM.zeros(len(own))) for value in values]


def _translated(operation: Any) -> Any:
    lookup = getattr(operation, "__self__", None)
    return partial(_looked_up, lookup) if isinstance(lookup, Lookup) else _OPERATIONS.get(operation, operation)


def _looked_up(lookup: Lookup, *arguments: Any) -> Any:
    if not isinstance(arguments[0], casadi.MX):
        return lookup.values(*arguments)
    return elementwise([partial(lookup.interpolant.derivative, order) for order in range(lookup.order, 3)], *arguments)
