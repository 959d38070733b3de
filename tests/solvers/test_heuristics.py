"""Each heuristic's comment names a case here. Without the heuristic, that case fails or exceeds its limit of work."""

import functools
import re
from typing import NamedTuple

import peer
import pytest
import sweep
from conftest import CHECKOUT

import fdal


class Case(NamedTuple):
    problem: str  # A draw such as "convex 41", one of the paper's examples, or a file.
    steps: int = 0  # The most Newton steps on all meshes together,
    iterations: int = 0  # or the most linear iterations.
    refine: int = 1
    on_finest: bool = False  # Whether only the finest mesh counts.
    objective: float | None = None  # In closed form, or by Ipopt where that is too slow to run here.


CASES = {
    # Semismooth Newton.
    "accurate-model": Case("example 3", 6, refine=4, on_finest=True),
    "no-oversolving": Case("example 1", iterations=27, refine=4, on_finest=True),
    "newly-active-nodes": Case("convex 112", iterations=100),
    "loose-subproblems": Case("square 33", 30),
    "strict-after-a-cycle": Case("part 218", 70),
    "semismooth-patience": Case("infeasible 2", 45),
    "semismooth-limit": Case("convex 777", 30),
    "damped-semismooth-step": Case("plain 679", 22),
    "armijo": Case("plain 801", 50),
    "larger-rho-on-the-next-mesh": Case("example 3 1e-6", 54, refine=4, objective=0.276456145),
    # The interior method.
    "already-optimal": Case("convex 67", 1),
    "first-rho": Case("convex 56", 22),
    "cold-rho": Case("infeasible 2", 33),
    "first-stall": Case("convex 15", 34),
    "later-rho": Case("part 90", 60),
    "later-stall": Case("infeasible 22", 36),
    "violation-floor": Case("infeasible 22", 36),
    "residual-floor": Case("convex 1629", 100),
    "wait-for-residuals": Case("convex 920", 58),
    "worth-of-the-residual": Case("tests/cases/least-peak.toml", 30, refine=4, on_finest=True, objective=352.05654),
    "restart": Case("infeasible 4", 90),
    "tighter-after-a-restart": Case("convex 1486", 150),
    "convexified-hessian": Case("part 121", 33),
    "exact-hessian": Case("tests/cases/negative-curvature.toml", 18, objective=8.5),
    "damped-interior-step": Case("plain 801", 50),
    "blocked-predictor": Case("part 159", 27),
    "proximal": Case("convex 281", 100),
    "bang-bang": Case("convex 1704", 200),
    "budget-passes": Case("convex 656", 100),
    "cold-sizes": Case("convex 41", 22),
    "far-bound": Case("convex 52", 30),
    "matching-adjoint": Case("convex 1751", 100),
    # Starts and verdicts.
    "named-states": Case("convex 45", 36),
    "prefer-named-states": Case("plain 679", 20),
    "unconverged-coarser-mesh": Case("convex 15", 34),
    "certificate-share": Case("convex 15", 34),
    # Linear solvers.
    "absorbed-residual": Case("convex 168", iterations=400),
    "equilibrated-rows": Case("tests/cases/wider/river.toml", iterations=115, refine=2),
    "falling-lag": Case("materials 26", 80),
    "recycling": Case("convex 281", iterations=46),
    "larger-first-patches": Case("convex 14", iterations=50),
    "patches-along-the-flow": Case("tests/cases/wider/river.toml", iterations=100, refine=2),
    "ilu-for-flows": Case("part 77", iterations=120),
    "aggregation": Case("part 27", iterations=65),
    "slivers": Case("tests/cases/sink.toml", iterations=64, objective=-69.53512),
    "upwind-coarse-grids": Case("tests/cases/moderate-flow.toml", iterations=178, refine=4, objective=0.020233646),
}


def drawn(name, refine):
    kind, *numbers = name.split()
    if kind in sweep.KINDS:
        return sweep.KINDS[kind](int(numbers[0]), refine)
    if kind == "plain":
        return sweep.draw_part(int(numbers[0]), refine, wider=False)
    problem = fdal.example(int(numbers[0])) if kind == "example" else fdal.read_problem(CHECKOUT / name)
    problem = fdal.Problem(**vars(problem) | {"alpha": float(numbers[1])}) if numbers[1:] else problem
    return peer.Draw(problem, name, "converged", lambda: sweep.plain_cost(problem, refine, 1, 1))


@functools.cache
def work_for_the_right_answer(name, refine, objective, on_finest):
    """The Newton steps and the linear iterations."""
    draw = drawn(name, refine)
    result = sweep.outcome_of(draw, refine=refine, sampling="cells")
    if objective:
        assert result.status == "converged" and result.discrete_objective == pytest.approx(objective, rel=1e-6)
    else:
        assert sweep.judged(draw, result)[0] == sweep.RIGHT
    counted = [step for step in result.history if step["level"] == result.history[-1]["level"] or not on_finest]
    return [sum(step[count] for step in counted) for count in ("newton_iterations", "linear_iterations")]


@pytest.mark.parametrize("name", CASES)
def test_heuristic(name):
    case = CASES[name]
    steps, iterations = work_for_the_right_answer(case.problem, case.refine, case.objective, case.on_finest)
    assert steps <= case.steps if case.steps else iterations <= case.iterations


def test_the_tests_that_comments_name_exist():
    def text(folder):
        return "\n".join(path.read_text(encoding="utf-8") for path in (CHECKOUT / folder).rglob("*.py"))

    source = text("fdal")
    assert set(re.findall(r"test_heuristic\[(.*?)\]", source)) == set(CASES)
    assert set(re.findall(r"(?<!/)\btest_\w+", source)) <= set(re.findall(r"def (test_\w+)", text("tests")))
