"""A manufactured solution with an active state bound, and its order of convergence, for each feature of the class.

ȳ, p̄ and μ̄ are chosen; UFL derives the source, the target and the boundary data. The bound touches ȳ on a ball,
where μ̄ is a bump.
"""

import numpy as np
import pytest
import ufl
from firedrake import (
    Constant,
    FacetNormal,
    Function,
    FunctionSpace,
    RelabeledMesh,
    SpatialCoordinate,
    TestFunction,
    assemble,
    derivative,
    solve,
)
from ufl import as_matrix, as_vector, conditional, cos, div, dot, exp, grad, max_value, min_value, pi, sin

import fdal
from fdal.data.coefficients import Data
from fdal.discretisation import forms
from fdal.meshes.hierarchy import base_level

pytestmark = pytest.mark.mpi

ALPHA = 0.05
WEST, EAST = 11, 12  # The regions x₁ < 3/4 and x₁ > 3/4.


def two_regions():
    mesh = fdal.rectangle(cells=8)
    x, cells = SpatialCoordinate(mesh), FunctionSpace(mesh, "DG", 0)
    markers = [Function(cells).interpolate(conditional(side, 1, 0)) for side in (x[0] < 0.75, x[0] > 0.75)]
    return RelabeledMesh(mesh, markers, [WEST, EAST])


def on_west(west, east):
    return fdal.ByRegion({WEST: west, EAST: east})


def ball(x, centre):
    """Negative inside a ball."""
    return (x[0] - centre) ** 2 + sum((x[i] - 0.5) ** 2 for i in range(1, len(x))) - 0.04


def smooth_state(x):
    return sin(2 * x[0] + 1) * cos(x[len(x) - 1]) + x[1] / 2


def bubble(x):
    """Zero on the boundary with its gradient, so it meets every kind of adjoint boundary condition."""
    return np.prod([sin(pi * x[i]) ** 2 for i in range(len(x))]) * (x[0] - 0.4) / 2


class Case:
    """The data that make (ȳ, P(−p̄/α), p̄, μ̄) optimal."""

    def __init__(self, diffusion=lambda x: 1, d=lambda x, y: y + y**3 / 10, y=smooth_state, p=bubble, sides=(1,)):
        self.diffusion, self.d, self.y, self.p = diffusion, d, y, p
        self.centres = {side: 0.5 if len(sides) == 1 else 0.5 + side / 4 for side in sides}
        self.u = lambda x: -p(x) / ALPHA

    def mu(self, x):
        return sum(side * 2000 * min_value(ball(x, centre), 0) ** 2 for side, centre in self.centres.items())

    def bound(self, side):
        if side in self.centres:
            return lambda x: self.y(x) + side * 10 * max_value(ball(x, self.centres[side]), 0)

    def operator(self, x):
        return -div(self.diffusion(x) * grad(self.y(x))) + self.d(x, self.y(x))

    def target(self, x):
        a, y = ufl.as_ufl(self.diffusion(x)), ufl.variable(self.y(x))
        adjoint = -div((a.T if a.ufl_shape else a) * grad(self.p(x))) + ufl.diff(self.d(x, y), y) * self.p(x)
        return self.y(x) + self.mu(x) - adjoint

    def flux(self, x):
        return dot(self.diffusion(x) * grad(self.y(x)), FacetNormal(ufl.domain.extract_unique_domain(x)))

    def problem(self, mesh=None, **changes):
        data = {
            "alpha": ALPHA,
            "diffusion": self.diffusion,
            "nonlinearity": self.d,
            "source": lambda x: self.operator(x) - self.u(x),
            "target": self.target,
            "boundary": [fdal.Dirichlet("all", self.y)],
            "state_bounds": (self.bound(-1), self.bound(1)),
            "exact": {"y": self.y, "u": self.u},
        }
        return fdal.Problem(mesh or fdal.rectangle(cells=8), **data | changes)


def skew(x):
    return as_matrix([[2 + x[0], 0.2 + x[0] * x[1]], [-0.5 * x[0] - x[1], 1 + x[1] ** 2]])


def three_dimensions():
    return Case().problem(fdal.box(cells=4))


def non_symmetric_diffusion():
    case = Case(diffusion=skew, d=lambda x, y: (1 + x[0]) * exp(y / 2))
    return case.problem(boundary=[fdal.Dirichlet([1, 3], case.y), fdal.Neumann([2, 4], case.flux)])


def robin_and_neumann():
    case = Case()
    robin = fdal.Robin(["left", "top"], lambda x: case.flux(x) + (2 + x[1]) * case.y(x), coefficient=lambda x: 2 + x[1])
    return case.problem(boundary=[robin, fdal.Neumann(["right", "bottom"], case.flux)])


def lower_bound():
    return Case(sides=(-1,)).problem()


def two_sided_bounds():
    return Case(sides=(-1, 1)).problem()


def control_target_and_varying_bounds():
    case = Case()
    case.u = lambda x: max_value(-2 + x[1], min_value(0.5 + x[0], cos(3 * x[1]) - bubble(x) / ALPHA))
    bounds = (lambda x: -2 + x[1], lambda x: 0.5 + x[0])
    return case.problem(control_target=lambda x: cos(3 * x[1]), control_bounds=bounds)


def sparse_control():
    case = Case()
    case.u = lambda x: max_value(-1.5, -(max_value(bubble(x) - 0.01, 0) + min_value(bubble(x) + 0.01, 0)) / ALPHA)
    return case.problem(sparsity=0.01, control_bounds=(-1.5, None))


def boundary_control():
    case = Case(p=lambda x: cos(pi * x[0]) * cos(pi * x[1]) / 20)
    boundary = [fdal.Neumann("top", lambda x: case.flux(x) - case.u(x)), fdal.Neumann([1, 2, 3], case.flux)]
    return case.problem(source=case.operator, boundary=boundary, control_boundary="top")


def radiation():
    case = Case()
    value = lambda x: case.flux(x) + case.y(x) + (case.y(x) + 2) ** 4  # noqa: E731
    return case.problem(boundary=[fdal.Robin("all", value, coefficient=1, nonlinearity=lambda x, y: (y + 2) ** 4)])


def advection():
    """The flow has a divergence, and the first mesh is upwind in part."""
    case = Case(diffusion=lambda x: 0.1)

    def velocity(x):
        return as_vector([1 + 4 * x[0] * x[1], sin(3 * x[0]) - 2])

    return case.problem(
        velocity=velocity,
        source=lambda x: case.operator(x) + dot(velocity(x), grad(case.y(x))) - case.u(x),
        target=lambda x: case.target(x) + div(velocity(x) * case.p(x)),
    )


def gain():
    case = Case()
    case.u = lambda x: -(1 + x[0] * x[1]) * bubble(x) / ALPHA
    source = lambda x: case.operator(x) - (1 + x[0] * x[1]) * case.u(x)  # noqa: E731
    return case.problem(gain=lambda x: 1 + x[0] * x[1], source=source)


def control_region():
    case = Case()
    source = on_west(lambda x: case.operator(x) - case.u(x), case.operator)
    return case.problem(two_regions(), source=source, control_region=WEST)


def observation_region():
    case = Case(p=lambda x: bubble(x) * min_value(x[0] - 0.75, 0) ** 4 * 50)
    return case.problem(two_regions(), target=on_west(case.target, 1e3), observation_region=WEST)


def state_region():
    """The bound is far below ȳ outside its region."""
    case = Case()
    upper = lambda x: case.bound(1)(x) - 100 * max_value(x[0] - 0.75, 0)  # noqa: E731
    return case.problem(two_regions(), state_bounds=(None, upper), state_region=WEST)


def materials():
    """Diffusion, d and the bound jump, and ȳ has the kink that keeps the flux continuous."""
    west, east = (
        Case(
            diffusion=lambda x, k=k: k,
            d=lambda x, y, k=k: k * y + y**3,
            y=lambda x, k=k: sin(3 * (x[0] - 0.75)) * cos(x[1]) / k + x[1] ** 2,
            p=lambda x: bubble(x) * (x[0] - 0.75) ** 2 * 10,
        )
        for k in (1, 10)
    )
    state = on_west(west.y, east.y)
    return west.problem(
        two_regions(),
        diffusion=on_west(1, 10),
        nonlinearity=on_west(west.d, east.d),
        source=on_west(*(lambda x, case=case: case.operator(x) - case.u(x) for case in (west, east))),
        target=on_west(west.target, east.target),
        boundary=[fdal.Dirichlet("all", state)],
        state_bounds=(None, fdal.ByRegion({WEST: west.bound(1)})),
        exact={"y": state, "u": west.u},
    )


def functions_as_data():
    mesh = fdal.rectangle(cells=8)
    x = SpatialCoordinate(mesh)
    case = Case(diffusion=lambda x: 1 + x[0] * x[1], d=lambda x, y: (1 + x[0]) * y**3)
    diffusion = Function(FunctionSpace(mesh, "CG", 2)).interpolate(1 + x[0] * x[1])
    factor = Function(FunctionSpace(mesh, "CG", 1)).interpolate(1 + x[0])
    return case.problem(mesh, diffusion=diffusion, nonlinearity=lambda x, y: factor * y**3, target=case.target(x))


@pytest.mark.parametrize(
    "build",
    [
        three_dimensions,
        non_symmetric_diffusion,
        robin_and_neumann,
        lower_bound,
        two_sided_bounds,
        control_target_and_varying_bounds,
        sparse_control,
        boundary_control,
        radiation,
        advection,
        gain,
        control_region,
        observation_region,
        state_region,
        materials,
        functions_as_data,
    ],
)
@pytest.mark.in_parallel_one_in(5)
def test_order_of_convergence(build):
    problem = build()
    results = [fdal.solve(problem, refine=refine) for refine in (1, 2, 3)]
    orders = {name: -np.polyfit(range(3), np.log2([r.errors[name] for r in results]), 1)[0] for name in "yu"}
    finest = results[-1]
    assert orders["y"] > 1.8
    assert orders["u"] > 1.3  # A kink in u allows 1.5.
    assert finest.multiplier_mass > 0.02
    assert finest.settings["linear_solver"] == "multigrid"


def test_a_dirichlet_control_is_of_second_order():
    """p̄ is 0 on the boundary, and α (ū − u_d) is its outward slope on the top.

    No bound is active: one that touches y on an open set, far from the control, lowers the order.
    """
    case = Case(p=lambda x: sin(pi * x[0]) ** 2 * sin(pi * x[1]) / 20, sides=())
    case.u = case.y
    problem = case.problem(
        source=case.operator,
        boundary=[fdal.Dirichlet(["left", "right", "bottom"], case.y)],
        control_boundary="top",
        control_type="dirichlet",
        control_target=lambda x: case.y(x) - case.p(x).dx(1) / ALPHA,
    )
    coarse, fine = (fdal.solve(problem, refine=refine).errors for refine in (2, 3))
    assert [np.log2(coarse[name] / fine[name]) for name in "yu"] == pytest.approx([2, 2], abs=0.15)


def test_snes_vi_with_an_l1_cost():
    objectives = [fdal.solve(sparse_control(), refine=1, newton=name).objective for name in ("semismooth", "snes-vi")]
    assert objectives[0] == pytest.approx(objectives[1], rel=1e-7)


def test_the_adjoint_passes_a_taylor_test_without_symmetry():
    problem = fdal.Problem(fdal.rectangle(), alpha=1, diffusion=skew, nonlinearity=lambda x, y: y + y**3, target=bubble)
    data = Data(problem, base_level(problem.mesh))
    space, x, lumped = data.level.space, SpatialCoordinate(data.level.mesh), data.domain.lumped
    y, u, p, mu, direction = (Function(space) for _ in range(5))
    direction.interpolate(cos(4 * x[0]) + x[1] * x[0])
    exact = {"snes_rtol": 1e-12, "snes_atol": 1e-13, "pc_type": "lu"}

    def tracking(step):
        u.interpolate(3 * smooth_state(x) + Constant(step) * direction)
        solve(forms.state_equation(data, y, u, TestFunction(space)) == 0, y, solver_parameters=exact)
        return assemble((y - data.target) ** 2 / 2 * lumped)

    cost = tracking(0)
    solve(derivative(forms.lagrangian(data, y, u, p), y) == 0, p, solver_parameters=exact)
    slope, steps = assemble(p * direction * lumped), [1e-2, 1e-3, 1e-4]
    remainders = [abs(tracking(step) - cost - step * slope) for step in steps]
    assert np.polyfit(np.log(steps), np.log(remainders), 1)[0] == pytest.approx(2, abs=0.02)
