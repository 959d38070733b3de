"""Problems whose exact J is known. Each function returns the problem and that J."""

from dataclasses import replace
from pathlib import Path

import numpy as np
import ufl
from firedrake import COMM_WORLD, Mesh, SpatialCoordinate, assemble, dx
from firedrake.mesh import plex_from_cell_list
from scipy.integrate import quad
from ufl import conditional, cos, div, dot, grad, pi, sin

import fdal

EXAMPLES = Path(__file__).parents[2] / "examples"


def manufactured(mesh, y, p, fine, a=lambda x: 1, alpha=0.1, **fields):
    """For −div(a ∇y) + y = u + f. UFL differentiates piece by piece, so a kink in p is left to the multiplier."""

    def operator(field, x):
        return -div(a(x) * grad(field(x))) + field(x)

    fields = {"diffusion": a, "boundary": [fdal.Dirichlet(["left", "right"], y)], **fields}
    problem = fdal.Problem(
        mesh,
        nonlinearity=lambda x, y: y,
        source=lambda x: operator(y, x) + p(x) / alpha,
        target=lambda x: y(x) - operator(p, x),
        alpha=alpha,
        **fields,
    )
    x = SpatialCoordinate(fine)
    return problem, assemble((operator(p, x) ** 2 + p(x) ** 2 / alpha) / 2 * dx(degree=8))


def example_2():
    problem = fdal.example(2)
    square = fdal.rectangle(lower=(0, 0), upper=(2, np.pi / 4), cells=(200, 100))
    radius, angle = SpatialCoordinate(square)
    x = SpatialCoordinate(problem.mesh)
    cost = (problem.exact["y"](x) - problem.target(x)) ** 2 + problem.alpha * problem.exact["u"](x) ** 2
    polar = ufl.replace(ufl.algorithms.expand_derivatives(cost), {x: radius * ufl.as_vector([cos(angle), sin(angle)])})
    return problem, 8 * assemble(polar / 2 * radius * dx(square, degree=6))


def example_3():
    def cost(r):
        y, u = -(r**2 * (np.log(r) - 2) + r**3 + 1) / (8 * np.pi), (np.log(r) + r**2 - r**3) / (2 * np.pi)
        return np.pi * r * (((4 - 9 * r) / (2 * np.pi) - 5 * y**4 * u) ** 2 + u**2)

    return fdal.example(3), quad(cost, 0, 1)[0]


def plate():
    return fdal.read_problem(EXAMPLES / "plate.toml"), 1 / (16 * np.pi)


def line_multiplier(shape=fdal.rectangle, cells=10, fine=(100, 1)):
    """The state touches its bound on the plane x₁ = 0.43, which no mesh has."""
    return manufactured(
        shape(cells=cells),
        lambda x: 1 - (x[0] - 0.43) ** 2 * (2 + cos(pi * x[1])),
        lambda x: conditional(x[0] < 0.43, x[0] / 0.43, (1 - x[0]) / 0.57),
        shape(cells=fine),
        state_bounds=(None, 1),
    )


def plane_multiplier():
    return line_multiplier(fdal.box, 4, (100, 1, 1))


def square_grid(cells):
    """The points and triangles of [−1, 1]², with so many cells along half a side."""
    axis = np.linspace(-1, 1, 2 * cells + 1)
    points = np.stack(np.meshgrid(axis, axis, indexing="ij"), axis=-1).reshape(-1, 2)
    corner = np.arange(len(points)).reshape(len(axis), -1)[:-1, :-1].ravel()
    return points, (corner[:, None, None] + [[0, len(axis), 1], [1, len(axis), len(axis) + 1]]).reshape(-1, 3)


def mesh_of(points, triangles):
    used, triangles = np.unique(triangles, return_inverse=True)
    return Mesh(plex_from_cell_list(2, triangles.reshape(-1, 3), points[used], COMM_WORLD))


def l_mesh(cells):
    """[−1, 1]² without its lower right quarter."""
    points, triangles = square_grid(cells)
    x, y = points[triangles].mean(axis=1).T
    return mesh_of(points, triangles[(x < 0) | (y > 0)])


def crack():
    """y = √r cos(θ/2) is 0 on both sides of a slit along the negative x₁ axis, and p = y (1 − r²)₊³/10."""
    points, triangles = square_grid(4)
    x, y = points.T
    lower_lip = ((x < 0) & (y == 0))[triangles] & (y[triangles].mean(axis=1, keepdims=True) < 0)
    mesh = mesh_of(np.vstack([points, np.column_stack([x, y + 1e-7 * x])]), triangles + lower_lip * len(points))

    def state(x):
        return dot(x, x) ** 0.25 * cos(ufl.atan2(x[1], x[0]) / 2)

    def factors(square):
        """Of y, in −Δp and in p."""
        q = (1 - square + abs(1 - square)) / 2
        return (18 * q**2 - 24 * square * q) / 10, q**3 / 10

    problem = fdal.Problem(
        mesh,
        source=lambda x: state(x) * factors(dot(x, x))[1] / 1e-2,
        target=lambda x: state(x) * (1 - factors(dot(x, x))[0]),
        alpha=1e-2,
        boundary=[fdal.Dirichlet("all", state)],
    )
    return problem, np.pi / 2 * quad(lambda r: r**2 * (factors(r**2)[0] ** 2 + factors(r**2)[1] ** 2 / 1e-2), 0, 1)[0]


def l_shape():
    def singular(x):
        angle = ufl.atan2(-x[0] - x[1], x[1] - x[0])  # From the middle of the L.
        return dot(x, x) ** (1 / 3) * cos(2 * angle / 3)

    def p(x):
        return singular(x) * (1 - x[0] ** 2) * (1 - x[1] ** 2)

    return manufactured(l_mesh(4), singular, p, l_mesh(64), boundary=[fdal.Dirichlet("all", singular)])


def two_materials(wall=0.5):
    def a(x):
        return conditional(x[0] < wall, 1, 20)

    def along(x):
        """From 0 to π, with a continuous flux."""
        return pi * conditional(x[0] < wall, x[0], wall + (x[0] - wall) / 20) / (wall + (1 - wall) / 20)

    return manufactured(
        fdal.rectangle(),
        lambda x: along(x) * (2 + cos(pi * x[1])),
        lambda x: sin(along(x)) * (1 + cos(pi * x[1]) / 2) / 10,
        fdal.rectangle(cells=(100, 10)),
        a,
        alpha=1e-2,
    )


def wall_inside_cells():
    return two_materials(0.47)


def wall_as_staircase():
    problem, objective = two_materials(0.47)
    regions = {"insulator": lambda x: x[0] < 0.47}
    return replace(problem, regions=regions, diffusion=fdal.ByRegion({"insulator": 1}, default=20)), objective
