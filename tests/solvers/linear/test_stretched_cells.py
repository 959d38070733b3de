"""Multigrid on thin parts, graded meshes and materials that jump or have a grain."""

import functools

import pytest
from conftest import CHECKOUT
from ufl import And, conditional, sin

import fdal
from fdal.data.coefficients import Data
from fdal.discretisation.assembly import discretise
from fdal.meshes.hierarchy import Hierarchy
from fdal.solvers.linear.grids import build_grids

pytestmark = pytest.mark.mpi


def solve(mesh, diffusion=1):
    problem = fdal.Problem(
        mesh,
        alpha=1e-3,
        diffusion=diffusion,
        nonlinearity=lambda x, y: y,
        target=lambda x: 3 * sin(2 * x[0]) + x[1],
        state_bounds=(None, 1.5),
    )
    result = fdal.solve(problem, refine={2: 4, 3: 2}[mesh.topological_dimension], verbose=False)
    assert result.settings["linear_solver"] == "multigrid" and result.multiplier_mass > 0
    return result


def shape(*sides):
    return fdal.rectangle(upper=sides) if len(sides) == 2 else fdal.box(upper=sides, cells=6)


@functools.cache
def cube(dimension):
    return solve(shape(*[1] * dimension))


@pytest.mark.parametrize("sides", [(1, 0.3), (1, 0.1), (1, 0.01), (1, 1, 0.2), (1, 1, 0.01), (1, 0.01, 0.01)])
@pytest.mark.in_parallel_one_in(3)
def test_stretched_cells(sides):
    assert solve(shape(*sides)).linear_iterations <= 3 * cube(len(sides)).linear_iterations


def test_the_thin_plate():
    result = fdal.solve(fdal.read_problem(CHECKOUT / "tests/cases/thin-plate.toml"), verbose=False)
    assert result.settings["linear_solver"] == "multigrid"
    assert result.linear_iterations <= 3 * cube(3).linear_iterations


def test_aggregation_keeps_the_grids_sparse():
    """A cycle's work is proportional to the entries of its matrices."""
    problem = fdal.Problem(fdal.box(cells=16), alpha=1, nonlinearity=lambda x, y: y)
    (level,) = Hierarchy(problem.mesh, 0)
    fine, *coarse = (grid.stiffness.getInfo()["nz_used"] for grid in build_grids(discretise(Data(problem, level)), []))
    assert 0 < sum(coarse) < fine / 2


def test_a_graded_mesh():
    mesh = shape(1, 1)
    mesh.coordinates.dat.data[:] **= 3
    assert solve(mesh).linear_iterations <= 3 * cube(2).linear_iterations


@pytest.mark.parametrize("diffusion", [[[100, 0], [0, 1]], [[1, 0, 0], [0, 100, 0], [0, 0, 1]]])
@pytest.mark.in_parallel_one_in(2)
def test_a_diffusion_that_is_stronger_along_one_axis(diffusion):
    dimension = len(diffusion)
    assert solve(shape(*[1] * dimension), diffusion).linear_iterations <= 3 * cube(dimension).linear_iterations


@pytest.mark.on_one_rank
def test_a_diffusion_that_is_stronger_along_a_diagonal():
    """No coarsening suits it. With one sweep, it takes 188 iterations."""
    result = solve(shape(1, 1, 1), [[50.5, 49.5, 0], [49.5, 50.5, 0], [0, 0, 1]])
    assert sum(step["linear_iterations"] for step in result.history) <= 130


@pytest.mark.parametrize(
    "diffusion",
    [
        lambda x: conditional(x[0] < 0.5, 1, 1e4),
        lambda x: conditional(x[1] < 0.5, 1e4, 1),
        lambda x: conditional(x[0] < 0.5, 1, 1e-4),
    ],
)
@pytest.mark.in_parallel_one_in(3)
def test_a_diffusion_that_jumps(diffusion):
    assert solve(shape(1, 1), diffusion).linear_iterations <= 3 * cube(2).linear_iterations


def test_an_inclusion_on_mesh_lines():
    """Its last solves reach round-off, so one or two of them take as many iterations as all of the square's."""
    result = solve(shape(1, 1), lambda x: conditional(And(abs(x[0] - 0.5) < 0.2, abs(x[1] - 0.5) < 0.2), 1e4, 1))
    assert result.linear_iterations <= 5 * cube(2).linear_iterations


def test_a_jump_inside_the_coarse_cells():
    """It costs more steps and more cycles, but multigrid survives it."""
    result = solve(shape(1, 1), lambda x: conditional(And(abs(x[0] - 0.5) < 0.2187, abs(x[1] - 0.5) < 0.2187), 1e4, 1))
    assert result.newton_iterations <= 40
    assert result.linear_iterations <= 15 * result.newton_iterations
