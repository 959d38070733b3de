"""The fields that a solve returns, and the residuals that the forms give for them."""

from dataclasses import replace
from typing import Any, NamedTuple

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
    """What is checked. `control` is u as the forms take it, and `unknowns` as the solvers do.

    With load cases the fields are the first one's, and `cases` has those of all.
    """

    state: Function
    control: Function | list[Constant]
    adjoint: Function
    multiplier: Function
    unknowns: Array
    budget_multiplier: float = 0
    nu: Any = None  # The multipliers of peak and spread, in all cases.
    on_walls: Any = 0  # The solvers' p at the System's `walls`, where the forms have it as 0.
    later_cases: tuple["Answer", ...] = ()

    @property
    def cases(self) -> tuple["Answer", ...]:
        return self, *self.later_cases

    def arrays(self, system: System) -> tuple[Array, Array, Array]:
        """y, p and μ of all cases, as the solvers hold them."""
        each = ([field.dat.data_ro for field in (case.state, case.adjoint, case.multiplier)] for case in self.cases)
        y, p, mu = (np.concatenate(arrays) if self.later_cases else arrays[0] for arrays in zip(*each, strict=True))
        if len(system.walls):
            p = p.copy()
            p[system.walls] = self.on_walls
        return y, p, mu


class Residuals(NamedTuple):
    """At every node of every load case, also where y is given."""

    state: Array
    adjoint: Array

    @classmethod
    @np.errstate(all="ignore")
    def of(cls, data: Data, system: System, answer: Answer) -> "Residuals":
        """The transport is assembled anew, without K. The pointwise terms are evaluated at the nodes."""
        each = map(_of_case, data.cases, answer.cases)
        state, adjoint = map(np.concatenate, zip(*each, strict=True))
        adjoint -= system.constrained * answer.arrays(system)[2]
        return cls(state, adjoint - system.extremes.load(answer.nu) if system.extremes else adjoint)

    def with_walls(self, data: Data, system: System, answer: Answer) -> "Residuals":
        """With the equation y = Σ setting · profile at the nodes of Dirichlet actuators, as the System has it."""
        if not data.walls.parts:
            return self
        state, adjoint, walls = self.state.copy(), self.adjoint.copy(), system.walls
        given = np.concatenate([case.given_values(answer.unknowns) for case in data.cases])
        state[walls] = (system.stiffness_diagonal * (answer.arrays(system)[0] - given))[walls]
        adjoint[walls] += system.stiffness_diagonal[walls] * answer.on_walls
        return Residuals(state, adjoint)


def _of_case(data: Data, answer: Answer) -> tuple[Array, Array]:
    (y, u, p, *_), level = answer, data.level
    state = transported(data, y) + summed(forms.pointwise_terms(data, y, u), level)
    adjoint = transported_back(data, y, p) - _slope(forms.lagrangian_terms(data, y, u, p), y, level)
    return state, adjoint - data.sensors.slope(y.dat.data_ro) if data.sensors else adjoint


def _slope(terms: list[Term], y: Function, level: Level) -> Array:
    in_y = [term for term in terms if depends_on(term.integrand, y)]
    return summed([replace(term, integrand=derivative(term.integrand, y, 1)) for term in in_y], level)
