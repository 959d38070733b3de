"""NumPy's functions of nodal values as CasADi's, for those that have no formula: tables, and the integral of k(y)."""

from collections.abc import Callable, Sequence
from typing import Any

import casadi
import numpy as np

from fdal.runtime.parallel import Array

_KEPT: list[casadi.Callback] = []  # CasADi does not keep the Python object of a function that it calls.


def elementwise(derivatives: Sequence[Callable[[Array], Array]], values: casadi.MX) -> casadi.MX:
    """The first of these functions, at each of the values. Each of the others is the derivative of the one before."""
    if not derivatives:
        return casadi.MX.zeros(values.shape[0])
    _KEPT.append(_Elementwise(derivatives, values.shape[0]))
    return _KEPT[-1](values)


class _Elementwise(casadi.Callback):
    def __init__(self, derivatives: Sequence[Callable[[Array], Array]], size: int) -> None:
        super().__init__()
        self._derivatives, self._size = derivatives, size
        self.construct(f"elementwise_{len(_KEPT)}", {})

    def get_sparsity_in(self, _: int) -> casadi.Sparsity:
        return casadi.Sparsity.dense(self._size)

    get_sparsity_out = get_sparsity_in

    def eval(self, arguments: list[casadi.DM]) -> list[Array]:
        return [self._derivatives[0](np.ravel(arguments[0]))]

    def has_jac_sparsity(self, *_: int) -> bool:
        return True

    def get_jac_sparsity(self, *_: Any) -> casadi.Sparsity:
        return casadi.Sparsity.diag(self._size)

    def has_jacobian(self) -> bool:
        return True

    def get_jacobian(
        self, name: str, inputs: list[str], outputs: list[str], options: dict[str, Any]
    ) -> casadi.Function:
        values, result = (casadi.MX.sym(label, self._size) for label in inputs)
        slopes = casadi.diag(elementwise(self._derivatives[1:], values))
        return casadi.Function(name, [values, result], [slopes], inputs, outputs, options)
