"""A control's gain, or an actuator's profile, on one mesh. Either may use y."""

from collections.abc import Callable
from typing import Any, NamedTuple

import ufl
from firedrake import Constant

from fdal.data.conditions import depends_on
from fdal.data.parts import Part
from fdal.data.sampling import Nodal
from fdal.data.validation import Validation
from fdal.model.data import Datum


class Gain(NamedTuple):
    """It has either `nodal` values, or a `law` in y."""

    given: Any
    nodal: Nodal | None
    law: Callable[[Any], Any] | None = None

    def __call__(self, y: Any) -> Any:
        return self.law(y) if self.law else self.nodal

    @property
    def uses_state(self) -> bool:
        return self.law is not None


NO_GAIN, UNIT_GAIN = (Gain(ufl.as_ufl(value), Constant(value)) for value in (0, 1))


def read_gain(datum: Datum, part: Part, validation: Validation) -> Gain:
    with validation.checking("gain"):
        return gain_of(
            validation.translator.expression(datum, validation.state, may_ignore_state=True), part, validation
        )
    return UNIT_GAIN


def gain_of(expression: Any, part: Part, validation: Validation, on_nodes: bool = False) -> Gain:
    if depends_on(expression, validation.state):
        return Gain(expression, None, validation.in_state(expression, part))
    return Gain(expression, validation.sampler.nodal(expression, part, on_nodes))
