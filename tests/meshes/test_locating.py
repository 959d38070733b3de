"""Points are found in their cells, or at the nearest point of the mesh."""

import numpy as np
import pytest
from firedrake import UnitCubeMesh, UnitSquareMesh

import fdal
from fdal.meshes.hierarchy import base_level
from fdal.meshes.locating import locate
from fdal.meshes.topology import NO_OVERLAP, cells_of

pytestmark = pytest.mark.mpi


def located(mesh, points):
    """With the points that were taken, which are the linear functions x1, x2 and x3 there."""
    level = base_level(mesh)
    result, taken = locate(level, points), np.zeros(np.shape(points))
    corners = level.mesh.coordinates.dat.data_ro_with_halos[result.nodes]
    taken[result.found] = np.einsum("nc,ncd->nd", result.places, corners)
    taken, found = mesh.comm.allreduce(taken), mesh.comm.allreduce(result.found.tolist())
    assert sorted(found) == list(range(len(points)))
    assert np.array_equal(cells_of(level.space).nodes[result.cells], result.nodes)
    assert (result.places >= 0).all() and np.allclose(result.places.sum(axis=1), 1)
    return result, taken


@pytest.mark.parametrize("dimension", [2, 3])
@pytest.mark.parametrize(("unit", "origin", "thickness"), [(1, 0, 1), (1e-9, 0, 1), (1e6, 1e5, 1), (1, 0, 1e-6)])
def test_points_in_and_around_a_turned_block(dimension, unit, origin, thickness):
    random, sides = np.random.default_rng(0), unit * np.array([2, 1, thickness])[-dimension:]
    turn, _ = np.linalg.qr(random.normal(size=(dimension, dimension)))
    mesh = (fdal.rectangle if dimension == 2 else fdal.box)(cells=4)
    mesh.coordinates.dat.data[:] = mesh.coordinates.dat.data_ro * sides @ turn + origin * unit
    on_nodes = random.integers(0, 5, (50, dimension)) / 4
    points = sides * np.vstack([random.uniform(-0.3, 1.3, (300, dimension)), on_nodes, [[40] * dimension]])
    nearest, tolerance = points.clip(0, sides), 1e-13 * unit * (100 + origin)
    result, taken = located(mesh, points @ turn + origin * unit)
    assert np.allclose(result.distances, np.linalg.norm(points - nearest, axis=1), rtol=0, atol=tolerance)
    assert np.array_equal(result.distances == 0, (points == nearest).all(axis=1))
    assert np.allclose(taken, nearest @ turn + origin * unit, rtol=0, atol=1e-7 * unit)
    assert np.allclose(result.cell_sizes, np.linalg.norm(sides / 4), rtol=1e-6, atol=0)


def test_points_on_a_circle_go_to_its_chords():
    angles = np.linspace(0, 2 * np.pi, 200)
    points = np.column_stack([np.cos(angles), np.sin(angles)])
    result, taken = located(fdal.disk(cells=4), points)
    assert 0 < result.distances.max() < 0.05 * result.cell_sizes.min()
    assert np.allclose(np.linalg.norm(points - taken, axis=1), result.distances)


def test_a_rank_may_have_no_cells():
    mesh = UnitSquareMesh(2, 2, distribution_parameters={"partition": False, **NO_OVERLAP})
    assert mesh.comm.rank == 0 or not mesh.cell_set.size
    result, taken = located(mesh, np.array([[0.2, 0.3], [0.6, 2], [-3, -4]]))
    assert np.allclose(taken, [[0.2, 0.3], [0.6, 1], [0, 0]]) and np.allclose(result.distances, [0, 1, 5])


@pytest.mark.parametrize("count", [0, 100])
def test_cells_of_a_halo_take_no_points(count):
    points = np.random.default_rng(0).uniform(size=(count, 3))
    result, taken = located(UnitCubeMesh(3, 3, 3), points)
    assert np.allclose(taken, points) and not result.distances.any()
