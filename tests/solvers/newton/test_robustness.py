"""Convergence with default settings, and honest failure."""

from dataclasses import replace

import numpy as np
import pytest
import random_parts
from conftest import CHECKOUT
from firedrake import Constant, FacetNormal, Function, FunctionSpace, TrialFunction, UnitSquareMesh
from ufl import exp, ln, pi, sin, sqrt

import fdal
from fdal.problem_files.expressions import Scope
from fdal.runtime.parallel import maxima

pytestmark = pytest.mark.mpi


def hill(x):
    return sin(pi * x[0]) * sin(pi * x[1])


@pytest.mark.parametrize("seed", [*range(24), 70])
@pytest.mark.in_parallel_one_in(4)
def test_a_random_feasible_problem_converges(seed):
    problem, _ = random_parts.draw(seed)
    assert fdal.solve(problem, refine=1).optimality["passed"]


@pytest.mark.parametrize("units", ["small", "large", "kelvin", "millimetres", "tiny part"])
@pytest.mark.in_parallel_one_in(5)
def test_the_answer_does_not_depend_on_the_units(units):
    plain, scaled = (fdal.solve(random_parts.draw(9, units=name)[0], refine=1) for name in ("plain", units))
    unit, _, length = random_parts.UNITS[units]
    assert plain.multiplier_mass > 0
    assert scaled.objective == pytest.approx(plain.objective * (unit * length) ** 2, rel=1e-6)


def test_example_1_with_a_tiny_alpha():
    problem = fdal.Problem(**vars(fdal.example(1)) | {"alpha": 1e-8})
    results = [fdal.solve(problem, refine=2, newton=newton) for newton in ("semismooth", "snes-vi")]
    assert results[0].objective == pytest.approx(results[1].objective, rel=1e-7)


def test_an_expensive_control_is_not_taken_for_infeasibility():
    problem = fdal.Problem(
        fdal.rectangle(),
        alpha=1e8,
        nonlinearity=lambda x, y: y,
        source=2,
        state_bounds=(None, 1),
        control_bounds=(-2, 2),
    )
    assert fdal.solve(problem, refine=1).objective == pytest.approx(0.5 + 0.5e8, rel=1e-6)


@pytest.mark.parametrize(
    ("data", "shortfall", "words"),
    [
        # y + y³ = u ≥ 2 makes y ≥ 1.
        (
            {"nonlinearity": lambda x, y: y + y**3, "control_bounds": (2, 3), "state_bounds": (None, 0.75)},
            0.25,
            "upper",
        ),
        # −Δy = u ≤ 1 with cold walls reaches 0.0737 at the centre.
        (
            {
                "boundary": [fdal.Dirichlet()],
                "control_bounds": (None, 1),
                "state_bounds": (lambda x: hill(x) / 2, None),
            },
            0.5 - 0.0737,
            r"lower bound by 0.42\d* at \(0.5, 0.5\)",
        ),
        # No flux through the boundary evens out a hot spot inside.
        (
            {"nonlinearity": lambda x, y: y, "source": lambda x: 400 * hill(x) ** 8, "control_boundary": "all"}
            | {"state_bounds": (0, 0.1)},
            None,
            "upper",
        ),
    ],
)
def test_an_infeasible_problem(data, shortfall, words):
    with pytest.raises(fdal.ConvergenceError, match=words) as caught:
        fdal.solve(fdal.Problem(fdal.rectangle(), alpha=1e-3, **data), refine=2)
    result = caught.value.result
    assert result.status == "infeasible"
    assert result.outer_iterations <= 12 and result.rho < 1e18
    assert result.max_violation == pytest.approx(shortfall, rel=0.01) if shortfall else result.max_violation > 0.2


def test_infeasibility_on_a_coarse_mesh_alone():
    """A narrow source on a node counts for too much until the mesh resolves it."""
    problem = fdal.Problem(
        fdal.rectangle(cells=4),
        alpha=1e-2,
        nonlinearity=lambda x, y: y,
        source=lambda x: 100 * exp(-400 * ((x[0] - 0.5) ** 2 + (x[1] - 0.5) ** 2)),
        target=3,
        control_bounds=(0, 5),
        state_bounds=(None, 1.5),
    )
    result = fdal.solve(problem, refine=3)
    assert result.levels[0]["status"] == "infeasible"
    assert result.multiplier_mass > 0


def test_overflow_shortens_the_step():
    problem = fdal.Problem(
        fdal.rectangle(),
        alpha=1e-2,
        nonlinearity=lambda x, y: exp(y) - 1,
        source=1e5,
        target=1e4,
        state_bounds=(None, 1e5),
    )
    state = fdal.solve(problem, refine=1).state.dat.data_ro
    # The optimum is constant: (y − 10⁴) + α u exp(y) = 0, with u = exp(y) − 1 − 10⁵.
    assert maxima(problem.mesh.comm, np.abs(state - np.log(100011)))[0] < 1e-6
    with pytest.raises(fdal.ConvergenceError, match="overflow"):
        fdal.solve(problem, paper=True)


def test_a_nonlinearity_that_is_singular_at_zero():
    problem = fdal.Problem(
        fdal.rectangle(),
        alpha=1e-4,
        nonlinearity=lambda x, y: ln(y),
        target=lambda x: 1 + hill(x),
        state_bounds=(0.5, 1.8),
    )
    assert fdal.solve(problem, refine=1).optimality["active_nodes"]["state_upper"] > 0


def test_controls_at_their_bounds_on_a_singular_start():
    problem = fdal.Problem(
        fdal.rectangle(), alpha=1e-3, source=-2, target=hill, control_bounds=(1, 3), state_bounds=(None, 0.4)
    )
    result = fdal.solve(problem, refine=1)
    assert result.optimality["active_nodes"]["control_upper"] > 0 and result.multiplier_mass > 0


def test_a_problem_whose_answer_is_zero():
    assert fdal.solve(fdal.Problem(fdal.rectangle(), alpha=1, state_bounds=(None, 0)), refine=1).objective == 0


def test_all_mistakes_are_reported_together():
    problem = fdal.Problem(
        fdal.rectangle(),
        alpha=1,
        diffusion=[[1, 3], [3, 1]],
        source=lambda x: sqrt(x[0] - 0.5),
        target=lambda x: x,
        nonlinearity=lambda y: y,
        boundary=[fdal.Dirichlet("left", 2), fdal.Neumann("rigth"), fdal.Neumann([1, 3], float("nan"))],
        state_bounds=(None, 1),
        control_bounds=(lambda x: x[0], 0.5),
        control_region=7,
    )
    with pytest.raises(fdal.InputError) as caught:
        fdal.solve(problem)
    expected = [
        "control_region: the mesh has no region 7",
        "source: is not finite around",
        "target: must be a scalar",
        "control_bounds: the lower bound is above the upper by 0.5",
        "nonlinearity: failed with TypeError",
        "boundary 2.where: the mesh has no boundary 'rigth'; did you mean 'right'?",
        "boundary 3.value: must be a finite number",
        "boundary 3.where: overlaps boundary 1",
        "diffusion: must be positive definite",
        "boundary 1.value: the Dirichlet value is above the upper state bound by 1",
    ]
    assert [mistake[: len(start)] for mistake, start in zip(caught.value.mistakes, expected, strict=True)] == expected


def test_factors_that_cannot_fit_are_refused(monkeypatch):
    problem = fdal.example(1)
    monkeypatch.setattr("fdal.meshes.capacity._host_memory", lambda: 2e7)
    assert fdal.solve(problem, refine=3).nodes == 6561
    with pytest.raises(fdal.InputError, match="GB of memory"):
        fdal.solve(problem, refine=3, paper=True)


def test_a_misspelt_option():
    with pytest.raises(fdal.InputError, match="did you mean 'refine'"):
        fdal.solve(fdal.example(1), refin=1)


@pytest.mark.parametrize(
    "text", ["y*abs(y)^0.25", "sign(y)*abs(y)^1.25", "y*sqrt(sqrt(abs(y)))", "max(y, 0)^1.25 - max(-y, 0)^1.25"]
)
@pytest.mark.in_parallel_one_in(4)
def test_free_convection_in_any_spelling(text):
    problem = fdal.read_problem(CHECKOUT / "tests/cases/convection-refused.toml")
    problem = replace(problem, target=lambda x: 4 * x[0] - 1)
    smoothed = fdal.solve(replace(problem, nonlinearity=lambda x, y: y * (y**2 + 1e-16) ** 0.125), refine=2)
    result = fdal.solve(replace(problem, nonlinearity=Scope(2).datum(text, state=True)), refine=2)
    assert result.objective == pytest.approx(smoothed.objective, rel=1e-7)


def test_a_constant_alpha_is_read_at_each_solve():
    alpha = Constant(1)
    problem = fdal.Problem(fdal.rectangle(cells=2), alpha=2 * alpha, target=3, nonlinearity=lambda x, y: y)
    assert fdal.solve(problem).control_total == pytest.approx(1)
    alpha.assign(0.25)
    assert fdal.solve(problem).control_total == pytest.approx(2)
    alpha.assign(-1)
    with pytest.raises(fdal.InputError, match="alpha: must be .*at least 0"):
        fdal.solve(problem)


def test_a_function_on_quadrilaterals():
    grid = UnitSquareMesh(3, 3, quadrilateral=True)
    target = Function(FunctionSpace(grid, "CG", 1)).interpolate(1 + grid.coordinates[0])
    results = [
        fdal.solve(fdal.Problem(fdal.rectangle(cells=4), alpha=1, target=t)) for t in (target, lambda x: 1 + x[0])
    ]
    assert results[0].objective == pytest.approx(results[1].objective, rel=1e-9)


def test_data_that_are_no_functions_of_the_place():
    mesh, solid = fdal.rectangle(cells=2), fdal.box(cells=1)
    for data, cause in [
        ({"nonlinearity": lambda x, y: y + y.dx(0)}, "nonlinearity: uses a derivative of y"),
        ({"source": solid.coordinates[2]}, "source: is given on a mesh that is not in 2D"),
        ({"source": FacetNormal(mesh)[0]}, "source: uses a quantity of facets"),
        ({"target": TrialFunction(FunctionSpace(mesh, "CG", 1))}, "target: must be a function of the place"),
        ({"target": 10**400}, "target: must be a finite number"),
    ]:
        with pytest.raises(fdal.InputError, match=cause):
            fdal.solve(fdal.Problem(mesh, alpha=1, **data))
