"""A few dozen of tests/sweep.py's draws: fdal in odd units against Ipopt in plain ones."""

import pytest
import sweep

# Beside the first ones, those that need a mechanism of their own.
HARD = {
    37: "a price that earns far more on one region than on the other",
    168: "an offset of y, in a thin part of two materials",
    281: "a first step at J = 0, where nothing but the proximal term holds y",
    520: "a Newton decrement along a rough mode of a Dirichlet control",
    719: "multipliers that are nearly tied, so that the gap must wait for the residuals",
    917: "a state that Ipopt's tolerance lets drift to a limit, so that only the exact one tells J",
    965: "a far bound on a problem that nothing moves",
}


@pytest.mark.mpi
@pytest.mark.parametrize("seed", [*range(24), *HARD])
@pytest.mark.in_parallel_one_in(4)
def test_a_convex_problem(seed):
    draw = sweep.KINDS["convex"](seed, 1)
    assert sweep.judged(draw, sweep.outcome_of(draw, refine=1))[0] == sweep.RIGHT, draw.description


@pytest.mark.parametrize(("kind", "seed"), [(kind, seed) for kind in ("part", "square") for seed in range(4)])
def test_a_nonlinear_problem(kind, seed):
    draw = sweep.KINDS[kind](seed, 1)
    assert sweep.judged(draw, sweep.outcome_of(draw, refine=1))[0] == sweep.RIGHT, draw.description


@pytest.mark.mpi
@pytest.mark.parametrize("seed", [0, 9, 19, 55])
@pytest.mark.in_parallel_one_in(2)
def test_real_materials_and_joints(seed):
    draw = sweep.KINDS["materials"](seed, 1)
    assert sweep.judged(draw, sweep.outcome_of(draw, refine=1))[0] == sweep.RIGHT, draw.description


@pytest.mark.parametrize("seed", [0, 2, 4])
def test_a_thin_part(seed):
    draw = sweep.KINDS["thin"](seed, 0)
    assert sweep.judged(draw, sweep.outcome_of(draw, refine=0))[0] == sweep.RIGHT, draw.description


def test_the_comparison_tells_a_wrong_j():
    draw = sweep.KINDS["convex"](0, 1)
    result = sweep.outcome_of(draw, refine=1)
    result.summary["discrete_objective"] *= 1 + 1e-5
    assert sweep.judged(draw, result)[0] == sweep.WRONG_J
