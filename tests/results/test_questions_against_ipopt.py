"""Some draws of `tests/sweep.py --kind questions`, and the derivatives that the benchmark gives Ipopt for them."""

import casadi
import numpy as np
import peer
import pytest
import sweep
from firedrake import COMM_SELF
from random_convex import Units
from random_questions import FEATURES, Recipe

from fdal.data.coefficients import Data
from fdal.discretisation.assembly import discretise
from fdal.studies.benchmark.program import transcribe

QUICK = [5, 8, 10, 11, 12, 14, 17, 148]
HARD = {
    3: "a gain that overflows at y = 0, in a problem that names no state",
    20: "a peak with no limit, and a k(y) that is far off at y = 0",
    52: "a wall in kelvin, whose setting must not enlarge the other settings' scales",
    149: "a gain that vanishes at the answer, which leaves the equation only round-off",
    163: "a k(y), and a wall whose setting is not in the unit of y",
}


@pytest.mark.mpi
@pytest.mark.parametrize("seed", [*QUICK, *HARD])
@pytest.mark.in_parallel_one_in(4)
def test_a_question(seed):
    draw = sweep.KINDS["questions"](seed, 1)
    assert sweep.judged(draw, sweep.outcome_of(draw, refine=1))[0] == sweep.RIGHT, draw.description


def test_the_draws_have_every_feature():
    assert set().union(*(Recipe(seed, 0).features for seed in QUICK)) == set(FEATURES)


@pytest.mark.parametrize("seed", [2, 4, 7, 13, 148])
def test_the_benchmarks_derivatives_are_those_of_its_program(seed):
    problem = Recipe(seed, 0).problem(Units(), COMM_SELF)
    program, derivatives, _, _ = transcribe(discretise(Data(problem, peer.finest_level(problem.mesh, 0).level)))
    (x, cost, rows), rng = program.values(), np.random.default_rng(seed)
    point, duals, weight = rng.random(x.shape[0]), rng.normal(size=rows.shape[0]), 0.7
    hessian, _ = casadi.hessian(weight * cost + casadi.dot(casadi.DM(duals), rows), x)
    automatic = casadi.Function("automatic", [x], [casadi.jacobian(rows, x), casadi.triu(hessian)])(point)
    given = derivatives["jac_g"](point, [])[1], derivatives["hess_lag"](point, [], weight, duals)
    for own, wanted in zip(given, automatic, strict=True):
        assert np.allclose(own.full(), wanted.full(), rtol=1e-9, atol=1e-12)
