"""The optimality report, the second-order verdict and the mesh study."""

import numpy as np
import pytest
import scipy.linalg
from conftest import CHECKOUT
from firedrake import COMM_SELF, COMM_WORLD
from ufl import conditional, cos, dot, ln, max_value, pi, sin, sqrt

import fdal
from fdal.data.coefficients import Data
from fdal.discretisation.assembly import discretise
from fdal.meshes.hierarchy import base_level
from fdal.model.options import Options
from fdal.problem_files.expressions import Scope
from fdal.results.answer import Answer, Residuals
from fdal.results.curvature import MINIMUM, NO_MINIMUM, UNDECIDED
from fdal.results.mesh_convergence import mesh_convergence
from fdal.results.optimality import optimality_report
from fdal.runtime import sparse

pytestmark = pytest.mark.mpi


def discrete(problem):
    data = Data(problem, base_level(problem.mesh))
    return data, discretise(data)


@pytest.mark.parametrize(
    ("field", "change", "failure"),
    [
        ("state", 1e-4, "state_residual"),
        ("state", 1e-4, "violation"),
        ("state", -1e-3, "complementarity"),
        ("control", 1e-2, "projection_residual"),
        ("adjoint", 1e-5, "adjoint_residual"),
        ("multiplier", 1e-2, "adjoint_residual"),
        ("multiplier", -100, "wrong_sign_mass"),
        ("adjoint", np.nan, "adjoint_residual"),
    ],
)
def test_one_corrupted_node_fails_the_report(field, change, failure):
    problem = fdal.example(1)
    result = fdal.solve(problem)
    fields = Answer(result.state, result.control, result.adjoint, result.multiplier, result.control.dat.data_ro)
    data, system = discrete(problem)
    assert optimality_report(data, system, fields, Residuals.of(data, system, fields), Options(), None)["passed"]
    getattr(result, field).dat.data[(data.level.points == 0.5).all(axis=1)] += change
    assert (
        failure
        in optimality_report(data, system, fields, Residuals.of(data, system, fields), Options(), None)["failures"]
    )


def test_a_run_whose_report_fails_is_not_converged(monkeypatch):
    monkeypatch.setattr("fdal.solvers.newton.subproblem.Point.corrected_multiplier", lambda point: 1.01 * point.mu_bar)
    with pytest.raises(fdal.ConvergenceError, match="fails its optimality check: adjoint_residual"):
        fdal.solve(fdal.example(1))


def balanced(depth, comm=COMM_WORLD, **changes):
    """y = u = 0 is near a KKT point with p = depth, at which 1 − p d_yy = 1 − 2 depth."""
    data = {
        "alpha": 1,
        "nonlinearity": lambda x, y: y + y**2,
        "target": lambda x: -depth + 0.05 * cos(pi * x[0]),
        "control_target": depth,
        "state_bounds": (None, 5),
    }
    return fdal.Problem(fdal.rectangle(cells=8, comm=comm), **data | changes)


def dense_eigenvalue(problem):
    result = fdal.solve(problem, paper=True, verbose=False)
    _, system = discrete(problem)
    _, d_y, d_yy = system.reaction(result.state.dat.data_ro)
    response = np.linalg.solve(sparse.own_rows(system.stiffness).toarray() + np.diag(d_y), np.diag(system.mass))
    weights = system.mass - d_yy * result.adjoint.dat.data_ro
    hessian = system.control.curvature * np.diag(system.mass) + response.T @ (weights[:, None] * response)
    return scipy.linalg.eigvalsh(hessian, np.diag(system.mass))[0]


@pytest.mark.parametrize("linear_solver", ["direct", "multigrid"])
@pytest.mark.parametrize(("depth", "verdict"), [(0.8, MINIMUM), (2, NO_MINIMUM)])
def test_the_eigenvalue_against_a_dense_computation(depth, verdict, linear_solver):
    report = fdal.solve(balanced(depth), paper=True, certify=True, linear_solver=linear_solver).second_order
    assert report["pointwise_minimum"] < 0
    assert report["verdict"] == verdict
    assert report["smallest_eigenvalue"] == pytest.approx(dense_eigenvalue(balanced(depth, COMM_SELF)), rel=1e-4)


def test_no_claim_without_certify():
    assert fdal.solve(balanced(2), paper=True).second_order["verdict"] == UNDECIDED


def test_an_active_bound_can_block_the_negative_curvature():
    problem = balanced(2, control_target=3, control_bounds=(-0.1, 0))
    report = fdal.solve(problem, certify=True).second_order
    assert report["smallest_eigenvalue"] < 0 < report["smallest_critical_eigenvalue"]
    assert report["verdict"] == MINIMUM


def test_the_free_test_and_the_slater_condition():
    report = fdal.solve(fdal.example(1), refine=1, certify=True).second_order
    assert report["verdict"] == MINIMUM and report["pointwise_minimum"] > 0
    assert report["slater"]["holds"] and report["slater"]["margin"] > 0.01


def test_a_problem_without_a_slater_point():
    """u ≥ 1 gives y ≥ 1, so y ≤ 1 leaves one feasible point."""
    problem = fdal.Problem(
        fdal.rectangle(), alpha=1, nonlinearity=lambda x, y: y, control_bounds=(1, 2), state_bounds=(None, 1)
    )
    assert not fdal.solve(problem, certify=True).second_order["slater"]["holds"]


def free_membrane():
    alpha = 1e-3
    problem = fdal.Problem(
        fdal.rectangle(),
        alpha=alpha,
        target=lambda x: sin(pi * x[0]) * sin(pi * x[1]),
        boundary=[fdal.Dirichlet()],
        state_bounds=(None, 1),
    )
    return problem, 4 * np.pi**4 * alpha / (1 + 4 * np.pi**4 * alpha) / 8


def plate():
    def target(x):
        return (conditional(dot(x, x) > 0, dot(x, x) * ln(dot(x, x)) / 2, 0) - dot(x, x) + 1) / (8 * pi)

    bounds = (lambda x: (1 - 2 * sqrt(dot(x, x))) / (8 * pi), None)
    problem = fdal.Problem(fdal.disk(cells=5), alpha=1, target=target, boundary=[fdal.Dirichlet()], state_bounds=bounds)
    return problem, 1 / (16 * np.pi)


@pytest.mark.parametrize("build", [free_membrane, plate])
def test_extrapolation_against_a_known_objective(build):
    problem, exact = build()
    result = fdal.solve(problem, refine=4)
    study, error = result.mesh_convergence, abs(result.objective - exact)
    assert study["verdict"] == "asymptotic"
    assert study["observed_order"] == pytest.approx(2, abs=0.35)
    assert error < study["error_estimate"] < 3 * error
    assert abs(study["extrapolated_objective"] - exact) < error / 5


@pytest.mark.parametrize(
    ("objectives", "verdict"),
    [
        ([1.16, 1.04, 1.01], "too few levels"),
        ([1.64, 1.16, 1.04, 1.01], "asymptotic"),
        ([1.64, None, 1.04, 1.01], "too few levels"),
        ([1.64, 0.84, 1.04, 0.99], "not yet asymptotic"),
        ([1.30, 1.16, 1.04, 1.01], "not yet asymptotic"),
        ([1, 1, 1], "within the solver's tolerance"),
    ],
)
def test_mesh_verdicts(objectives, verdict):
    solved = [
        {"level": level, "objective": value, "status": "converged" if value else "infeasible"}
        for level, value in enumerate(objectives)
    ]
    assert mesh_convergence(solved, 1e-6)["verdict"] == verdict


def test_a_level_that_was_passed_over_breaks_the_series():
    series = zip((0, 2, 3, 4), (1.64, 1.16, 1.04, 1.01), strict=True)
    solved = [{"level": level, "objective": value, "status": "converged"} for level, value in series]
    assert mesh_convergence(solved, 1e-6)["verdict"] == "too few levels"


@pytest.mark.parametrize("certify", [False, True])
@pytest.mark.parametrize(
    ("text", "source", "verdict"),
    [
        ("max(y, 0)", 0, UNDECIDED),
        ("y + abs(y)/2", 0, UNDECIDED),
        ("y if y > 0 else 3*y", 0, UNDECIDED),
        ("y + y*abs(y)^0.25", 0, UNDECIDED),
        ("y + y^3", 0, MINIMUM),
        ("y + y*abs(y)", 0, MINIMUM),
        ("y + abs(y - 5)/2", 0.4, MINIMUM),
    ],
)
def test_no_verdict_at_a_kink(text, source, verdict, certify):
    nonlinearity = Scope(2).datum(text, state=True)
    problem = fdal.Problem(fdal.rectangle(cells=4), alpha=1, nonlinearity=nonlinearity, source=source)
    assert fdal.solve(problem, certify=certify).second_order["verdict"] == verdict


def test_a_kink_at_a_state_bound_in_kelvin():
    def loss(x, y):
        return 10 * (y - 293) + 50 * max_value(y - 373, 0)

    problem = fdal.Problem(fdal.rectangle(cells=4), alpha=1e-8, nonlinearity=loss, target=400, state_bounds=(None, 373))
    assert "kink" in fdal.solve(problem).second_order["reason"]


@pytest.mark.parametrize("linear_solver", ["direct", "multigrid", "fieldsplit"])
@pytest.mark.parametrize(
    ("growth", "verdict"), [(0.5, "stable"), (0.99, "stable"), (1.01, "unstable"), (2, "unstable")]
)
@pytest.mark.in_parallel_one_in(3)
def test_stability_against_the_lowest_eigenvalue(growth, verdict, linear_solver):
    lowest = 8 * 16**2 * np.sin(np.pi / 32) ** 2  # Of the five-point Laplacian.
    data = {"nonlinearity": lambda x, y: -growth * lowest * y, "boundary": [fdal.Dirichlet()], "target": 1}
    result = fdal.solve(
        fdal.Problem(fdal.rectangle(cells=8), alpha=1e-3, **data), refine=1, linear_solver=linear_solver
    )
    assert result.stability["verdict"] == verdict
    assert result.stability["feedback"] == pytest.approx(growth, rel=5e-3)
    assert len(result.warnings) == (verdict == "unstable")


@pytest.mark.parametrize(
    ("data", "verdict"),
    [
        ({"nonlinearity": lambda x, y: -1e-3 * y}, "unstable"),
        ({"boundary": [fdal.Robin("left", coefficient=-1.2), fdal.Dirichlet("right")]}, "unstable"),
        ({"boundary": [fdal.Robin("left", coefficient=-0.8), fdal.Dirichlet("right")]}, "stable"),
        (  # A flow of speed 8 raises the lowest eigenvalue from 20 to 36.
            {"diffusion": lambda x: [[1, 8 * x[1]], [-8 * x[1], 1]], "nonlinearity": lambda x, y: -28 * y},
            "stable",
        ),
    ],
)
def test_stability_of_other_operators(data, verdict):
    walls = {"boundary": [fdal.Dirichlet()]} if "diffusion" in data else {}
    result = fdal.solve(fdal.Problem(fdal.rectangle(cells=16), alpha=1e-3, target=1, **data, **walls))
    assert result.stability["verdict"] == verdict


def test_a_reactor_that_would_run_away_is_said_to(capsys):
    result = fdal.solve(fdal.read_problem(CHECKOUT / "tests/cases/runaway.toml"), verbose=False)
    assert result.stability["verdict"] == "unstable"
    assert COMM_WORLD.allreduce(capsys.readouterr().err.count("this state is unstable")) == 1
