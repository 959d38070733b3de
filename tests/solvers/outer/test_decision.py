"""Algorithm 1's decision, without a mesh."""

import pytest

from fdal.solvers.newton.measures import Measures
from fdal.solvers.newton.stopping import PaperTest, StoppingTest
from fdal.solvers.outer.decision import Decision, decide

PAPER, DEFAULT = PaperTest(1e-6), StoppingTest(1e-6)


def measures(violation, complementarity=0.0, mass=1.0, cost=1.0, spread=1.0, size=1.0):
    return Measures(violation, complementarity, mass, cost, spread, size)


@pytest.mark.parametrize(
    ("step", "best", "test", "decision"),
    [
        (measures(5), float("inf"), PAPER, Decision.UPDATE_MULTIPLIER),
        (measures(0.09), 1, PAPER, Decision.UPDATE_MULTIPLIER),
        (measures(0.09, complementarity=0.02), 1, PAPER, Decision.RAISE_PENALTY),
        (measures(0.11, complementarity=-0.05), 1, PAPER, Decision.RAISE_PENALTY),
        (measures(9e-7), 1e-5, PAPER, Decision.STOP),
        (measures(9e-7), 2e-6, PAPER, Decision.RAISE_PENALTY),
        (measures(9e-7), 2e-6, DEFAULT, Decision.STOP),
        (measures(9e-7, complementarity=-9e-7), 1, DEFAULT, Decision.UPDATE_MULTIPLIER),
        (measures(9e-7, spread=1e-3, size=1e-3), 1, DEFAULT, Decision.UPDATE_MULTIPLIER),
        (measures(0, complementarity=1e-2, mass=1e9, cost=1e12), 1, DEFAULT, Decision.STOP),
        (measures(5e-5, spread=1e9, size=1e9), 1, DEFAULT, Decision.STOP),
    ],
)
def test_decision(step, best, test, decision):
    assert decide(step, best, test, tau=0.1) is decision
