"""Problems without a feasible point, PDEs without a solution, and those that only look like either."""

from dataclasses import replace

import numpy as np
import pytest
import random_parts
from conftest import CHECKOUT
from firedrake import COMM_WORLD, Mesh
from firedrake.mesh import plex_from_cell_list
from pytest import approx
from ufl import conditional, exp, tanh

import fdal
from fdal.data.coefficients import Data
from fdal.discretisation.assembly import discretise
from fdal.meshes.hierarchy import base_level
from fdal.solvers.newton.subproblem import Point, Subproblem
from fdal.solvers.outer.certificate import check

pytestmark = pytest.mark.mpi


def case(name):
    return fdal.read_problem(CHECKOUT / f"tests/cases/{name}.toml")


def failure(problem, **options):
    with pytest.raises(fdal.ConvergenceError) as caught:
        fdal.solve(problem, verbose=False, **options)
    return caught.value.result


def system_of(problem):
    return discretise(Data(problem, base_level(problem.mesh)))


@pytest.mark.parametrize(("name", "refine"), [("far-channel", 2), ("far-decay", 1), ("far-region", 3)])
@pytest.mark.in_parallel_one_in(2)
def test_a_control_that_is_far_away_is_not_taken_for_infeasibility(name, refine):
    result = fdal.solve(case(name), refine=refine, verbose=False)
    assert {level["status"] for level in result.levels} == {"converged"}


def test_the_unit_of_length_changes_no_verdict(folder):
    text = (CHECKOUT / "tests/cases/far-channel.toml").read_text()
    objectives = []
    for length in (1e-3, 1, 1e3):
        path = folder / f"channel-{length}.toml"
        if COMM_WORLD.rank == 0:
            path.write_text(text.replace("L = 1000", f"L = {length}"))
        objectives.append(fdal.solve(fdal.read_problem(path), refine=1, verbose=False).objective / length**2)
    assert objectives == approx([objectives[0]] * 3, rel=1e-6)


def test_what_cannot_be_solved_or_disproved_is_not_called_infeasible():
    """Feasible, with a flux of about e⁶⁰."""
    result = failure(replace(case("far-decay"), mesh=fdal.rectangle(cells=30), nonlinearity=lambda x, y: 3600 * y))
    assert result.status != "infeasible"
    assert result.message.startswith("no feasible point was found, nor a proof that there is none")


def test_a_linear_problem_is_infeasible_by_a_certificate():
    """−Δy + y = u ≥ 2 makes y ≥ 2."""
    problem = fdal.Problem(
        fdal.rectangle(), alpha=1, nonlinearity=lambda x, y: y, control_bounds=(2, None), state_bounds=(None, 1.5)
    )
    result = failure(problem, refine=1)
    assert result.status == "infeasible"
    assert "certificate shows that every one breaks a bound by at least 0.5." in result.message
    assert result.limits["state"]["must_give"] == pytest.approx(0.5, rel=1e-4)


@pytest.mark.parametrize(
    ("control_bounds", "state_bounds", "proven"),
    [((2, 3), (None, 1.5), 0.5), ((1, 3), (None, 1.5), -0.5), ((None, 3), (None, 1.5), 0), ((2, 3), (1.5, None), 0)],
)
def test_the_check_accepts_only_a_true_certificate(control_bounds, state_bounds, proven):
    bounds = {"control_bounds": control_bounds, "state_bounds": state_bounds}
    system = system_of(fdal.Problem(fdal.rectangle(), alpha=1, nonlinearity=lambda x, y: y, **bounds))
    zero = np.zeros(len(system.mass))
    anywhere = Point(Subproblem(system, zero, 1), np.linspace(0, 7, len(zero)), zero - 2.5)
    assert check(anywhere, zero + 1)[0] == approx(proven, abs=1e-9)


@pytest.mark.parametrize("refine", [2, 5])  # On the finer mesh, the certificate too must do without a factorisation.
@pytest.mark.in_parallel_one_in(2)
def test_a_heater_between_two_limits(refine):
    """It must warm the far side above 1, and cannot without passing 1.1 nearby. Its power has no upper bound."""
    problem = fdal.Problem(
        fdal.rectangle(cells=6),
        alpha=1e-4,
        nonlinearity=lambda x, y: 4 * y,
        state_bounds=(1, 1.1),
        control_bounds=(0, lambda x: conditional(x[0] < 0.25, 1e300, 0)),
    )
    result = failure(problem, refine=refine)
    assert result.status == "infeasible" and "certificate" in result.message


@pytest.mark.parametrize("seed", [100, 101, 102, 103, 107, 118])
@pytest.mark.in_parallel_one_in(3)
def test_a_random_infeasible_part_says_so(seed):
    problem, _ = random_parts.draw_part(seed, feasible=False)
    result = failure(problem, refine=2)
    assert result.status == "infeasible"
    assert ("certificate" if system_of(problem).is_linear else "verdict is local") in result.message


@pytest.mark.parametrize("seed", [76, 186, 199])
@pytest.mark.in_parallel_one_in(3)
def test_another_start_finds_the_feasible_branch(seed):
    assert fdal.solve(random_parts.draw(seed)[0], refine=2, verbose=False).status == "converged"


@pytest.mark.parametrize(
    ("nonlinearity", "linear"),
    [
        (lambda x, y: conditional(x[0] < 0.5, 2 * y, y - x[1]), True),
        (lambda x, y: abs(y), False),
        (lambda x, y: y + conditional(y > 1, 1, 0), False),
    ],
)
def test_only_an_affine_equation_counts_as_linear(nonlinearity, linear):
    assert system_of(fdal.Problem(fdal.rectangle(cells=2), alpha=1, nonlinearity=nonlinearity)).is_linear == linear


@pytest.mark.parametrize(
    ("name", "cause"),
    [
        ("singular-neumann", "the sources exceed the sinks by at least 0.001"),
        ("vanishing-sink", "the sinks exceed the sources however far y goes"),
    ],
)
def test_sources_and_sinks_that_cannot_balance(name, cause):
    result = failure(case(name), refine=1)
    assert result.status == "infeasible"
    assert result.message.startswith("the PDE has no solution") and result.message.endswith(cause)


def test_the_papers_absolute_tests_do_not_pass_a_solution_at_infinity():
    assert "the PDE has no solution" in failure(case("vanishing-sink"), paper=True).message


def test_a_sink_that_saturates():
    data = {"alpha": 1, "nonlinearity": lambda x, y: tanh(y), "control_bounds": (0, 1)}
    assert "by at least 0.5" in failure(fdal.Problem(fdal.rectangle(cells=4), source=1.5, **data)).message
    assert fdal.solve(fdal.Problem(fdal.rectangle(cells=4), source=0.9, **data)).status == "converged"


def test_a_source_that_runs_away():
    """Bratu's equation has no solution beyond λ = 6.81."""

    def bratu(strength):
        data = {"alpha": 1, "boundary": [fdal.Dirichlet()], "control_bounds": (0, 1)}
        return fdal.Problem(fdal.rectangle(), nonlinearity=lambda x, y: -strength * exp(y), **data)

    assert "the PDE has no solution" in failure(bratu(10), max_newton=60).message
    assert fdal.solve(bratu(6)).status == "converged"


def test_a_part_that_touches_nothing():
    square = np.array([[0, 0], [1, 0], [1, 1], [0, 1]], dtype=float)
    cells = np.array([[0, 1, 2], [0, 2, 3], [4, 5, 6], [4, 6, 7]])
    mesh = Mesh(plex_from_cell_list(2, cells, np.vstack([square, square + [2, 0]]), COMM_WORLD))
    cooled = [fdal.Robin("all", coefficient=lambda x: conditional(x[0] < 1.5, 1, 0))]
    problem = fdal.Problem(mesh, alpha=1, source=1, boundary=cooled, control_bounds=(0, 1))
    message = failure(problem, refine=3).message
    assert "no solution" in message and "which touches no other" in message
    assert float(message.partition("around (")[2].partition(",")[0]) >= 2


@pytest.mark.parametrize("refine", [0, 2])
def test_a_singular_equation_with_a_fixed_control(refine):
    """Any constant solves the PDE, and the limit of 0.3 is the one nearest to the target."""
    result = fdal.solve(case("neumann-fixed-control"), refine=refine)
    assert result.state.dat.data_ro == approx(0.3, abs=1e-6)


def test_the_command_line_names_the_cause(shell):
    done = shell.fdal("solve", CHECKOUT / "tests/cases/singular-neumann.toml", "--output", "out", "--plot", ranks=2)
    assert done.returncode == 3 and done.stderr.count("the PDE has no solution") == 1, done.stderr
    assert shell.summary("out")["status"] == "infeasible"


def test_a_body_that_nothing_holds_is_infeasible_by_a_certificate():
    """−y″ = u + 4(x − ½) with |u| ≤ ½ cannot be kept flat. The best u is ±½, for which y spans 1/3 − 1/8."""
    data = {"source": lambda x: 4 * (x[0] - 0.5), "control_bounds": (-0.5, 0.5), "state_bounds": (-0.01, 0.01)}
    with pytest.raises(fdal.ConvergenceError, match="certificate") as caught:
        fdal.solve(fdal.Problem(fdal.rectangle(), alpha=1e-2, **data), refine=1)
    assert caught.value.result.max_violation == pytest.approx(5 / 48 - 0.01, rel=0.1)


def test_a_nonlinearity_that_is_finite_at_no_start():
    problem = fdal.Problem(fdal.rectangle(cells=2), alpha=1, nonlinearity=lambda x, y: (y - 5) ** 0.5)
    with pytest.raises(fdal.InputError, match="nonlinearity: .*not finite"):
        fdal.solve(problem)
