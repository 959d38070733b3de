"""The nodal fast path against the forms and against Firedrake's interpolation."""

import numpy as np
import pytest
import ufl
from firedrake import Constant, Function, FunctionSpace, SpatialCoordinate, TestFunction, assemble, derivative
from ufl import as_matrix, as_vector, conditional, cos, div, exp, grad, sin

import fdal
from fdal.data.coefficients import Data
from fdal.data.pointwise import NotPointwise, Pointwise
from fdal.discretisation import forms
from fdal.discretisation.assembly import discretise
from fdal.meshes.hierarchy import base_level
from fdal.model.options import Options
from fdal.results.answer import Answer, Residuals
from fdal.runtime.parallel import maxima, totals
from fdal.solvers.events import Listener
from fdal.solvers.linear.selection import Linear, LinearSolvers
from fdal.solvers.newton.subproblem import Point, Subproblem

pytestmark = pytest.mark.mpi


def assert_close(a, b, mesh):
    error, size = maxima(mesh.comm, np.abs(a - b), np.abs(b))
    assert error <= 1e-11 * size


def test_pointwise_agrees_with_interpolation():
    level = base_level(fdal.rectangle(lower=(0.1, 0.2), cells=4))
    x = SpatialCoordinate(level.mesh)
    f = Function(level.space).interpolate(x[0] * x[1])
    a = as_matrix([[1 + x[0], x[1]], [Constant(0.3), 2]])
    expression = (
        div(a * grad(sin(x[0]) * exp(x[1]) ** 2.5))
        + ufl.dot(conditional(ufl.And(x[0] < 0.5, ufl.Not(x[1] >= 0.7)), 2 * x, as_vector([f, 1])), x)
        + ufl.max_value(f, 0.2) * ufl.min_value(abs(cos(7 * f)), 0.5) ** 3 / ufl.sqrt(1 + f)
        + ufl.atan2(x[0], x[1]) * ufl.ln(x[0]) * ufl.erf(f) * ufl.tanh(f) * ufl.sign(f - 0.3) * ufl.det(a)
        + ufl.tan(f) + ufl.sinh(f) * ufl.cosh(f) + ufl.asin(f / 2) * ufl.acos(f / 2) * ufl.atan(f)
    )  # fmt: skip
    (values,) = Pointwise([expression], level.points)()
    assert_close(values, Function(level.space).interpolate(expression).dat.data_ro, level.mesh)
    for jumping in (grad(f)[0], Function(FunctionSpace(level.mesh, "DG", 0))):
        with pytest.raises(NotPointwise):
            Pointwise([jumping], level.points)


@pytest.fixture(params=["continuous d", "jumping d"], scope="module")
def data(request):
    mesh = fdal.rectangle(cells=6)
    x = SpatialCoordinate(mesh)
    space = FunctionSpace(mesh, *(("CG", 1) if request.param == "continuous d" else ("DG", 0)))
    coefficient = Function(space).interpolate(1 + x[0])
    problem = fdal.Problem(
        mesh,
        diffusion=lambda x: [[2 + x[0], 0.7 * x[1]], [-0.4, 1]],
        nonlinearity=lambda x, y: coefficient * y**3 + exp(x[1] * y),
        source=lambda x: x[0],
        target=lambda x: cos(3 * x[1]),
        boundary=[fdal.Dirichlet("left", lambda x: x[1] / 4), fdal.Robin("top", 1, coefficient=lambda x: 1 + x[0])],
        alpha=0.1,
        sparsity=0.01,
        control_target=0.3,
        weight=lambda x: 2 + x[0],
        price=lambda x: x[1] / 7,
        state_bounds=(-0.4, 0.5),
        control_bounds=(-2, 3),
    )
    return Data(problem, base_level(mesh))


def some_point(data):
    system, (x1, x2) = discretise(data), data.level.points.T
    y, p = np.sin(5 * x1 + x2), 0.4 * np.cos(3 * x1 - 4 * x2)
    y[system.fixed], p[system.fixed] = system.fixed_values, 0
    return Point(Subproblem(system, 0.3 * np.sin(7 * x2), 20), y, p)


def test_residuals_equal_the_forms(data):
    point, mesh, free = some_point(data), data.level.mesh, ~data.fixed
    y, u, p, mu = (data.level.function(values) for values in (point.y, point.u, point.p, point.mu_bar))
    state = assemble(forms.state_equation(data, y, u, TestFunction(data.level.space))).dat.data_ro
    lagrangian = forms.lagrangian(data, y, u, p) + mu * y * next(iter(data.limits)).part.lumped
    adjoint = -assemble(derivative(lagrangian, y)).dat.data_ro
    of_the_check = Residuals.of(data, point.system, Answer(y, u, p, mu, point.u))
    for solver, check, assembled in zip(
        (point.state_residual, point.adjoint_residual), of_the_check, (state, adjoint), strict=True
    ):
        assert_close(solver, free * assembled, mesh)
        assert_close(check, assembled, mesh)
    unconstrained = 0.3 - (point.p + data.level.points[:, 1] / 7) / 0.1
    assert_close(point.u, np.clip(unconstrained - np.clip(unconstrained, -0.1, 0.1), -2, 3), mesh)


@pytest.mark.parametrize("linear_solver", Linear)
def test_the_newton_matrix_is_the_derivative(data, linear_solver):
    point = some_point(data)
    solver = LinearSolvers(point.system, Options(), [], Listener())
    solver.use([linear_solver], recycling=False)
    solver.prepare(point.blocks(), 3.0)
    dy, dp = solver.solve(-point.state_residual, -point.adjoint_residual, 1e-11)
    remainders = []
    for t in (1e-4, 1e-5):
        moved = Point(point.subproblem, point.y + t * dy, point.p + t * dp)
        state = moved.state_residual - (1 - t) * point.state_residual
        adjoint = moved.adjoint_residual - (1 - t) * point.adjoint_residual
        remainders += totals(data.level.comm, np.abs(state) + np.abs(adjoint))
    assert np.log10(remainders[0] / remainders[1]) == pytest.approx(2, abs=0.05)


def test_a_singular_datum_takes_its_mean_around_the_node():
    mesh = fdal.rectangle(lower=(-1, -1), cells=2)
    source = lambda x: ufl.dot(x, x) / ufl.dot(x, x) * (2 + x[0] * x[1])  # noqa: E731
    data = Data(fdal.Problem(mesh, alpha=1, source=source), base_level(mesh))
    centre = (data.level.points == 0).all(axis=1)
    # x₁x₂ integrates to −5/12 over the hexagon of area 3 around the origin.
    assert totals(mesh.comm, data.source.dat.data_ro[centre])[0] == pytest.approx(2 - 5 / 36)
