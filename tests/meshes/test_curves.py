"""Refinement on curved parts, against closed forms."""

import shutil
from dataclasses import replace
from math import pi

import numpy as np
import pytest
import radial
from conftest import CHECKOUT
from firedrake import COMM_WORLD, Constant, assemble, dx
from pytest import approx

import fdal
from fdal.data.parts import sizes
from fdal.meshes.geometry import Geometry
from fdal.meshes.hierarchy import Hierarchy
from fdal.meshes.placing import LEAST_SIZE
from fdal.meshes.topology import cells_of
from fdal.runtime.parallel import maxima, on_root

RELEASED_J = 159.814108


def read(drawings, name, **options):
    return fdal.read_mesh(drawings / name, scale=0.001 if name.endswith(".msh") else 1, **options)


def solve(problem, **options):
    return fdal.solve(problem, verbose=False, **options)


@pytest.mark.mpi
@pytest.mark.parametrize(("name", "refine"), [("rod.step", 3), ("rod-2.msh", 2), ("rod-3.msh", 3), ("ball.step", 2)])
@pytest.mark.in_parallel_one_in(3)
def test_j_converges_at_second_order(drawings, name, refine):
    problem, exact = radial.nearest(read(drawings, name))
    result = solve(problem, refine=refine)
    errors = np.array([level["objective"] - exact for level in result.levels])
    assert np.log2(errors[-2] / errors[-1]) == approx(2, abs=0.1)
    assert result.flows["control"] == approx(result.actuators["heater"], rel=1e-12)
    if refine >= 3:
        assert 1 < result.mesh_convergence["error_estimate"] / abs(errors[-1]) < 2


@pytest.mark.mpi
@pytest.mark.parametrize(
    ("name", "kind", "accuracy"),
    [("rod.step", "most_power", 5e-4), ("rod-2.msh", "nearest", 2e-3), ("ball-2.msh", "most_power", 0.025)],
)
@pytest.mark.in_parallel_one_in(4)
def test_an_accuracy_is_that_of_the_curved_part(drawings, name, kind, accuracy):
    problem, exact = getattr(radial, kind)(read(drawings, name))
    result = solve(problem, adapt=True, accuracy=accuracy)
    assert result.adaptation["reached"] and abs(result.objective - exact) < result.error_estimate
    if name.startswith("rod"):  # There the estimate's own error is small enough to show that each share is right.
        shares = result.levels[-1]["signed_error"] + result.levels[-1]["geometry_error"]
        assert shares == approx(exact - result.objective, rel=0.1)


@pytest.mark.mpi
@pytest.mark.parametrize(
    ("name", "options"),
    [
        ("rod-1.msh", {"adapt": True, "accuracy": 1e-4}),
        ("rod-1.msh", {"refine": 4}),
        ("ball-1.msh", {"adapt": True, "accuracy": 0.01}),
        ("rod-2.msh", {"adapt": True, "accuracy": 1e-4, "max_nodes": 8000}),
    ],
)
@pytest.mark.in_parallel_one_in(6)
def test_facets_that_stand_for_curves_count_in_the_estimate(drawings, name, options, capsys):
    problem, exact = radial.most_power(read(drawings, name))
    result = fdal.solve(problem, **options)
    report = result.mesh_convergence
    assert report["geometry_error"] == approx(exact - report["extrapolated_objective"], rel=0.3)
    assert abs(exact - result.objective) < report["error_estimate"]
    assert COMM_WORLD.rank or "they stand for curves" in capsys.readouterr().out
    if "adapt" in options:
        assert result.adaptation["stopped_by"] == ("max_nodes" if "max_nodes" in options else "geometry")
        assert "NOT reached" in result.warnings[0]


def test_flat_faces_stand_for_no_curve(drawings):
    assert Geometry.of(read(drawings, "stack-1.msh")).curves is None


@pytest.mark.mpi
@pytest.mark.parametrize("name", ["tube-2.msh", "tube.step"])
@pytest.mark.in_parallel_one_in(2)
def test_a_wall_thinner_than_its_facets_bulge_keeps_its_cells(drawings, name):
    """Cells of one sign fill the wall once, so the sum of their sizes would show one that is inverted."""
    mesh, volume = read(drawings, name, **{"size": 0.016} if name.endswith("step") else {}), pi / 4 * 30.25 * 40e-9
    for level in Hierarchy(mesh, 3):
        nodes, straight = cells_of(level.space).nodes, level.with_halos(Geometry.of(level.mesh).curves.straight)
        edges = [points[nodes[:, 1:]] - points[nodes[:, :1]] for points in (level.with_halos(level.points), straight)]
        assert -maxima(level.comm, -np.linalg.det(edges[0]) / np.linalg.det(edges[1]))[0] >= LEAST_SIZE
    assert level.comm.allreduce(sizes(level.with_halos(level.points)[nodes]).sum()) == approx(volume, rel=1e-3)
    radii = np.hypot(*level.points[:, :2].T)
    assert maxima(level.comm, radii, -radii) == approx([0.0305, -0.03], rel=2e-4)


def test_multigrid_keeps_its_counts(drawings):
    """On several ranks, the partition moves these small counts by more than the curves do."""

    def iterations(name):
        problem = fdal.Problem(read(drawings, name), diffusion=1e-4, nonlinearity=lambda x, y: y, alpha=1e-3)
        result = solve(replace(problem, target=lambda x: 80 * x[0] + 1, state_bounds=(None, 1.5)), refine=2)
        assert result.settings["linear_solver"] == "multigrid"
        return result.linear_iterations / result.newton_iterations

    assert iterations("ball-2.msh") <= 1.25 * iterations("ball-1.msh")


@pytest.mark.mpi
@pytest.mark.parametrize("name", ["rod-2.msh", "ball-2.msh"])
@pytest.mark.in_parallel_one_in(2)
def test_an_adaptive_run_resumes_on_its_curved_mesh(drawings, folder, name):
    problem, exact = radial.nearest(read(drawings, name))
    first = solve(problem, adapt=True, max_nodes=1500, output=folder, checkpoint=True, fields=False)
    result = solve(problem, adapt=True, max_nodes=4000, output=folder, resume=True, fields=False)
    assert result.levels[: len(first.levels) - 1] == first.levels[:-1]
    assert result.levels[len(first.levels) - 1]["objective"] == approx(first.objective, rel=1e-6)
    assert abs(result.objective - exact) < min(result.error_estimate, 0.75 * abs(first.objective - exact))


@pytest.mark.mpi
def test_a_released_checkpoint_resumes_on_its_straight_cells(folder, capsys):
    """093ca0c read a mesh of order 2 by its corners. The objective is what it computed with one more refinement."""
    on_root(COMM_WORLD, lambda: shutil.copytree(CHECKOUT / "tests/released/second-order", folder / "run"))
    problem = fdal.read_problem(CHECKOUT / "tests/released/second-order.toml")
    assert solve(problem, refine=2, output=folder / "run", resume=True).objective == approx(RELEASED_J, rel=1e-6)
    assert COMM_WORLD.rank or "To follow the curved surfaces, start anew" in capsys.readouterr().err
    assert solve(problem, refine=2).objective != approx(RELEASED_J, rel=1e-3)


@pytest.mark.mpi
def test_a_mesh_that_was_moved_keeps_its_facets_and_says_so(drawings):
    mesh = fdal.read_mesh(drawings / "rod-2.msh")
    mesh.coordinates.dat.data[:] *= 0.001
    result = solve(radial.nearest(mesh)[0], refine=1)
    fine = result.state.function_space().mesh()
    assert assemble(Constant(1) * dx(fine)) == approx(assemble(Constant(1) * dx(mesh)), rel=1e-12)
    assert "give read_mesh a scale" in result.mesh_notes[-1]


@pytest.mark.mpi
def test_the_answer_does_not_depend_on_the_unit(drawings):
    """In millimetres the conductivities are a thousandth, and the cooling a millionth."""
    metres, _ = radial.most_power(read(drawings, "ball-2.msh"))
    conductivities = fdal.ByRegion({2: 2e-3}, default=0.5e-3)
    cooling = [fdal.Robin("all", 0, coefficient=40e-6)]
    millimetres = replace(
        metres, mesh=fdal.read_mesh(drawings / "ball-2.msh"), diffusion=conductivities, boundary=cooling
    )
    assert solve(millimetres, refine=1).objective == approx(solve(metres, refine=1).objective, rel=1e-6)
