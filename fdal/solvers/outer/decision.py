"""What an outer step of Algorithm 1 decides, and how a run of it ends."""

from dataclasses import dataclass
from enum import Enum, auto

from fdal.solvers.events import Iterate
from fdal.solvers.newton.measures import Measures
from fdal.solvers.newton.stopping import StoppingTest
from fdal.solvers.newton.subproblem import Point


class Decision(Enum):
    UPDATE_MULTIPLIER = auto()
    RAISE_PENALTY = auto()
    STOP = auto()


def decide(measures: Measures, best: float, test: StoppingTest, tau: float) -> Decision:
    """A step is successful if R ≤ τ R⁺, where `best` is R⁺, the R of the last successful step."""
    successful = test.residual(measures) <= tau * best
    if test.stops(measures, successful):
        return Decision.STOP
    return Decision.UPDATE_MULTIPLIER if successful else Decision.RAISE_PENALTY


@dataclass(frozen=True)
class Outcome:
    status: str
    point: Point  # The last solution of a subproblem, or the best attempt at one.
    iterate: Iterate  # Where a next step would start.
    method: str
    reason: str = ""
    is_good_guess: bool = False  # For a finer mesh.
