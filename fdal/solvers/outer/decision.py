"""Steps 2 to 4 of Algorithm 1, as a pure function of a few reduced numbers."""

from enum import Enum, auto

from fdal.model.options import Options
from fdal.solvers.newton.measures import Measures


class Decision(Enum):
    UPDATE_MULTIPLIER = auto()
    RAISE_PENALTY = auto()
    STOP = auto()


def decide(measures: Measures, best: float, options: Options) -> Decision:
    """`best` is R⁺, the R of the last successful step."""
    successful = measures.residual(options) <= options.tau * best
    if measures.suffice(options) and (successful or not options.paper):
        return Decision.STOP
    return Decision.UPDATE_MULTIPLIER if successful else Decision.RAISE_PENALTY
