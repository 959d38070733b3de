"""Algorithm 1's decision, without a mesh."""

import pytest

from fdal.model.options import Options
from fdal.solvers.newton.measures import Measures
from fdal.solvers.outer.decision import Decision, decide

PAPER, DEFAULT = Options(paper=True), Options()


def measures(violation, gap=0.0, mass=1.0, cost=1.0, spread=1.0, size=1.0):
    return Measures(violation, gap, mass, cost, spread, size)


@pytest.mark.parametrize(
    ("step", "best", "settings", "decision"),
    [
        (measures(5), float("inf"), PAPER, Decision.UPDATE_MULTIPLIER),
        (measures(0.09), 1, PAPER, Decision.UPDATE_MULTIPLIER),
        (measures(0.09, gap=0.02), 1, PAPER, Decision.RAISE_PENALTY),
        (measures(0.11, gap=-0.05), 1, PAPER, Decision.RAISE_PENALTY),
        (measures(9e-7), 1e-5, PAPER, Decision.STOP),
        (measures(9e-7), 2e-6, PAPER, Decision.RAISE_PENALTY),
        (measures(9e-7), 2e-6, DEFAULT, Decision.STOP),
        (measures(9e-7, gap=-9e-7), 1, DEFAULT, Decision.UPDATE_MULTIPLIER),
        (measures(9e-7, spread=1e-3, size=1e-3), 1, DEFAULT, Decision.UPDATE_MULTIPLIER),
        (measures(0, gap=1e-2, mass=1e9, cost=1e12), 1, DEFAULT, Decision.STOP),
        (measures(5e-5, spread=1e9, size=1e9), 1, DEFAULT, Decision.STOP),
    ],
)
def test_decision(step, best, settings, decision):
    assert decide(step, best, settings) is decision
