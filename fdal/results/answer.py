"""The fields that a solve returns, and the residuals that the plain forms give for them."""

from typing import Any, NamedTuple

from firedrake import Constant, Function, TestFunction, assemble
from ufl import Form
from ufl.algorithms import expand_derivatives

from fdal.discretisation import forms
from fdal.discretisation.data import Data
from fdal.discretisation.literals import generic
from fdal.discretisation.system import System
from fdal.runtime.parallel import Array


class Answer(NamedTuple):
    """What is checked. `control` is u as the forms take it, and `unknowns` as the solvers do."""

    state: Function
    control: Function | list[Constant]
    adjoint: Function
    multiplier: Function
    unknowns: Array
    toll: float = 0


class Residuals(NamedTuple):
    """At every node, the fixed ones included."""

    state: Array
    adjoint: Array

    @classmethod
    def of(cls, data: Data, system: System, answer: Answer) -> "Residuals":
        state = assemble_by_place(
            forms.state_equation(data, answer.state, answer.control, TestFunction(data.level.space))
        )
        adjoint = assemble_by_place(forms.adjoint_equation(data, *answer[:4]))
        on_walls = (
            system.constrained - data.constrained.mass
        ) * answer.multiplier.dat.data_ro  # Of a Dirichlet control.
        return cls(state, adjoint - on_walls)


def assemble_by_place(form: Form) -> Any:
    """A number or nodal values. In one form, a term over the whole mesh counts twice where two other places overlap."""
    places: dict[Any, list[Any]] = {}
    for integral in expand_derivatives(form).integrals():
        places.setdefault(integral.subdomain_id(), []).append(integral)
    parts = (assemble(generic(Form(integrals))) for integrals in places.values())
    return sum(part if isinstance(part, float) else part.dat.data_ro for part in parts)
