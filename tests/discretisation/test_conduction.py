"""A conductivity that depends on y."""

from dataclasses import replace

import numpy as np
import pytest
import ufl
from conftest import written
from discretisation.manufacturing import assert_second_order, least_power
from firedrake import Function, FunctionSpace
from pytest import approx
from ufl import as_matrix, conditional, cos, exp, pi, sin

import fdal
from fdal.data.laws import Law

pytestmark = pytest.mark.mpi

STRAP = """
[parameters]
k0 = 2
warm = 300
[domain]
shape = "rectangle"
cells = 4
[tables]
k = [[4, 1], [100, 49], [300, 9]]
[equation]
diffusion = "k0*k(y)"
[[boundary]]
where = "left"
type = "dirichlet"
value = 4
[objective]
weight = 0
alpha = 0
price = 1
[state]
boundary = "right"
lower = "warm"
[[actuator]]
name = "heat"
boundary = "right"
"""


def state(x):
    return 1 + x[0] + sin(pi * x[0]) * cos(pi * x[1]) / 2


def adjoint(x):
    return sin(pi * x[0]) * cos(pi * x[1]) / 10


@pytest.mark.parametrize(
    "diffusion",
    [lambda x, y: (1 + x[1]) * exp(y), lambda x, y: as_matrix([[y**2, 0], [0, 1 + x[0] * y]])],
    ids=["scalar", "matrix"],
)
@pytest.mark.in_parallel_one_in(2)
def test_second_order(diffusion):
    walls = [fdal.Dirichlet(["left", "right"], state)]
    problem = fdal.Problem(fdal.rectangle(cells=4), alpha=1, diffusion=diffusion, boundary=walls)
    result = assert_second_order(problem, {"all": (state, adjoint)})
    assert result.newton_iterations <= 4 and result.global_minimum["verdict"] == "not shown"


@pytest.mark.parametrize(
    "options",
    [{}, {"newton": "snes-vi"}, {"newton": "interior"}, {"linear_solver": "fieldsplit"}, {"paper": True}],
    ids=str,
)
@pytest.mark.in_parallel_one_in(5)
def test_every_method(options):
    """With k = y, φ = y²/2 is harmonic: the target is met with u = 0, but for the bound at the middle nodes."""
    walls = [fdal.Dirichlet("left", 1), fdal.Dirichlet("right", 3)]
    problem = fdal.Problem(fdal.rectangle(cells=4), alpha=1e-3, diffusion=lambda x, y: y, boundary=walls)
    problem = replace(problem, target=lambda x: ufl.sqrt(1 + 8 * x[0]))
    result = fdal.solve(problem, refine=2, verbose=False, **options)
    assert result.discrete_objective < 1e-12 and result.flows["boundary"] == approx(0, abs=1e-4)
    assert result.places["right"]["flux"] == approx(4, rel=1e-5)


@pytest.mark.parametrize("by_region", [True, False])
def test_two_materials_in_series(by_region):
    """k = y and k = y²/100, from 4 K to 300 K. Each half carries the same heat: 2 Δφ."""
    laws = [lambda x, y: y, lambda x, y: y**2 / 100]
    diffusion = fdal.ByRegion({"cold": laws[0]}, laws[1])
    problem = least_power(
        fdal.rectangle(cells=4),
        regions={"cold": lambda x: x[0] < 0.5},
        diffusion=diffusion if by_region else lambda x, y: conditional(x[0] < 0.5, laws[0](x, y), laws[1](x, y)),
        boundary=[fdal.Dirichlet("left", 4)],
        state_bounds=(300, None),
    )
    joint = max(np.roots([1 / 300, 1 / 2, 0, -8 - 300**3 / 300]).real)
    result = fdal.solve(problem, refine=1, verbose=False)
    assert result.objective == approx(joint**2 - 16, rel=1e-6)
    assert result.places["cold"]["state_max"] == approx(joint, rel=1e-6)


def test_a_table_with_its_sensitivities(folder):
    area = 96 * 25 + 200 * 29  # Under the table.
    result = fdal.solve(fdal.read_problem(written(folder, STRAP)), refine=1, verbose=False)
    assert result.objective == approx(2 * area, rel=1e-6) and not result.warnings
    assert result.sensitivities == approx({"k0": area, "warm": 2 * 9}, rel=1e-4)
    beyond = fdal.solve(fdal.read_problem(folder / "part.toml", parameters={"warm": 350}), verbose=False)
    assert beyond.objective == approx(2 * (area + 50 * 9), rel=1e-6)
    assert len(beyond.warnings) == 1 and "the table k is used at 350, beyond its rows (4 to 300)" in beyond.warnings[0]


def test_each_material_has_the_range_of_its_own_nodes():
    """The cold half's table ends, and its square root has no value, below the warm half's states."""
    cold = fdal.Table([[0, 1], [0.6, 1]], "cold")
    diffusion = fdal.ByRegion({"cold": lambda x, y: cold(y) + 1e-9 * ufl.sqrt(0.7 - y)}, 1)
    problem = least_power(fdal.rectangle(cells=4), regions={"cold": lambda x: x[0] < 0.5}, diffusion=diffusion)
    result = fdal.solve(problem, verbose=False)
    assert result.objective == approx(1, rel=1e-6) and not result.warnings


def test_the_iterates_may_pass_the_end_of_a_law():
    """The interior method starts far inside the bound, and so beyond y = 1.1."""
    result = fdal.solve(least_power(fdal.rectangle(cells=4), diffusion=lambda x, y: 1 - y / 1.1), verbose=False)
    assert result.objective == approx(1 - 1 / 2.2, rel=1e-6)


def test_no_answer_has_a_conductivity_below_zero():
    """With k = 1 − y/0.8, φ rises no further than y = 0.8, so no heat brings the side to 1."""
    with pytest.raises(fdal.ConvergenceError, match="y is 1 at .* the diffusion vanishes .* above about 0.79"):
        fdal.solve(least_power(fdal.rectangle(cells=4), diffusion=lambda x, y: 1 - y / 0.8), verbose=False)


def test_no_answer_has_an_indefinite_matrix():
    def diffusion(x, y):
        return as_matrix([[100, 0], [0, 1 + x[0] - 3 * y]])

    with pytest.raises(fdal.ConvergenceError, match="at this state the diffusion must be positive definite"):
        fdal.solve(least_power(fdal.rectangle(cells=2), diffusion=diffusion), verbose=False, max_newton=40)


def test_an_infeasible_limit_is_a_local_verdict():
    heat = [fdal.Actuator("heat", boundary="right", lower=0, upper=1.2)]  # φ = y + y²/2 reaches 1.2 at y = 0.844.
    with pytest.raises(fdal.ConvergenceError, match=r"infeasible.*below its lower bound by 0.15[67].*is local"):
        fdal.solve(least_power(fdal.rectangle(cells=4), diffusion=lambda x, y: 1 + y, actuators=heat), verbose=False)


def test_a_checkpoint_knows_its_law(folder):
    problem = least_power(fdal.rectangle(cells=4), diffusion=lambda x, y: 1 + (y - 1) ** 2)
    fdal.solve(problem, output=folder, checkpoint=True, verbose=False)
    assert fdal.solve(problem, output=folder, resume=True, refine=1, verbose=False).objective == approx(4 / 3)
    with pytest.raises(fdal.InputError, match="differs in the diffusion's dependence on y"):
        fdal.solve(replace(problem, diffusion=lambda x, y: 1 + (y - 1) ** 4), output=folder, resume=True, refine=1)


@pytest.mark.parametrize(
    ("diffusion", "message"),
    [
        (lambda x, y: exp(x[0] * y), "only as a sum of products"),
        (lambda x, y: y - 5, r"holds at none of the states that the data name \(y = 1, 0\)"),
        (lambda x, y: y - 0.5, "does not hold at a Dirichlet value: y is 0 at"),
        (lambda x, y: 1 + ufl.grad(y)[0] ** 2, "uses a derivative"),
    ],
)
def test_a_law_that_cannot_work(diffusion, message):
    with pytest.raises(fdal.InputError, match=f"diffusion: .*{message}"):
        fdal.solve(least_power(fdal.rectangle(cells=2), diffusion=diffusion), verbose=False)


@pytest.mark.parametrize(
    ("law", "integral"),
    [
        (lambda y: 1 / y, np.log),
        (lambda y: abs(y - 7.3), lambda y: (y - 7.3) * np.abs(y - 7.3) / 2),
        (lambda y: conditional(y > 77, 5, 1), lambda y: y + 4 * np.maximum(y - 77, 0)),
        (lambda y: fdal.Table([[99, 1], [99.01, 101], [99.02, 1]])(y + 1), lambda y: y + (y > 98.02)),
    ],
)
def test_the_integral_of_a_law(law, integral):
    unknown, y = Function(FunctionSpace(fdal.rectangle(cells=1), "CG", 1)), np.geomspace(0.1, 300, 50)
    found = Law(law(unknown), unknown).integral(y, 0.1, 300)
    assert found == approx(integral(y) - integral(0.1), abs=1e-11 * found[-1])
