"""The fields that a solve returns, and the residuals that the forms give for them."""

from dataclasses import replace
from typing import NamedTuple

import numpy as np
from firedrake import Constant, Function

from fdal.data.coefficients import Data
from fdal.data.conditions import depends_on
from fdal.discretisation import forms
from fdal.discretisation.forms import Term
from fdal.discretisation.nodal import derivative, summed
from fdal.discretisation.system import System
from fdal.discretisation.transport import transported, transported_back
from fdal.meshes.hierarchy import Level
from fdal.runtime.parallel import Array


class Answer(NamedTuple):
    """What is checked. `control` is u as the forms take it, and `unknowns` as the solvers do."""

    state: Function
    control: Function | list[Constant]
    adjoint: Function
    multiplier: Function
    unknowns: Array
    budget_multiplier: float = 0


class Residuals(NamedTuple):
    """At every node, the fixed ones included."""

    state: Array
    adjoint: Array

    @classmethod
    @np.errstate(all="ignore")
    def of(cls, data: Data, system: System, answer: Answer) -> "Residuals":
        """The transport is assembled anew, without K. The pointwise terms are evaluated at the nodes."""
        (y, u, p, mu, *_), level = answer, data.level
        state = transported(data, y) + summed(forms.pointwise_terms(data, y, u), level)
        adjoint = transported_back(data, y, p) - _slope(forms.lagrangian_terms(data, y, u, p), y, level)
        return cls(state, adjoint - system.constrained * mu.dat.data_ro)


def _slope(terms: list[Term], y: Function, level: Level) -> Array:
    in_y = [term for term in terms if depends_on(term.integrand, y)]
    return summed([replace(term, integrand=derivative(term.integrand, y, 1)) for term in in_y], level)
