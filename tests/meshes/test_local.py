"""Local refinement by bisection."""

from dataclasses import replace
from pathlib import Path

import numpy as np
import pytest
from firedrake import COMM_SELF, Function, FunctionSpace, SpatialCoordinate, UnitCubeMesh, assemble, ds, dx

import fdal
from fdal.meshes import topology
from fdal.meshes.geometry import KINDS, Geometry, present_tags
from fdal.meshes.hierarchy import base_level
from fdal.meshes.local import LocalRefinement
from fdal.runtime import sparse
from fdal.runtime.parallel import maxima

pytestmark = pytest.mark.mpi

HOT_PLATE = Path(__file__).parents[2] / "examples" / "hot-plate.msh"
STEPS = [(1, 0.6), (4, 0.3), (2, 0.25)]
MESHES = {
    "rectangle": lambda **comm: fdal.rectangle(cells=(3, 2), **comm),
    "one square": lambda **comm: fdal.rectangle(cells=1, **comm),
    "box": lambda **comm: fdal.box(cells=2, **comm),
    "cube with halos": lambda **comm: UnitCubeMesh(2, 2, 2, **comm),
    "gmsh": lambda: fdal.read_gmsh(HOT_PLATE),
}


def corners_of(level):
    return level.mesh.coordinates.dat.data_ro_with_halos[topology.cells_of(level.space).nodes]


def refined(level, cuts, reach, scales=1):
    """With so many cuts of the cells near the mesh's lowest corner, with lengths divided by `scales`."""
    points = level.points
    top, bottom = np.reshape(maxima(level.comm, *points.T, *-points.T), (2, -1))
    near = np.linalg.norm((corners_of(level) + bottom) / (top + bottom), axis=2).min(axis=1) < reach
    refinement = LocalRefinement(level)
    bisection = refinement.start(np.tile(np.eye(len(top)) / np.square(scales), (len(points), 1, 1)))
    for _ in range(cuts):
        bisection.cut(near[bisection.cells.roots])
    bisection.close()
    finer = refinement.finish(bisection)
    assert finer.nodes == bisection.nodes > level.nodes
    return finer


def measures(mesh):
    """A node on the edge of a cell would make facets inside the domain count as outer ones."""
    x = SpatialCoordinate(mesh)
    places = [(ds, "everywhere")]
    places += [
        (measure, tag) for kind, measure in zip(KINDS, (dx, ds), strict=True) for tag in present_tags(mesh, kind)
    ]
    cubic = Function(FunctionSpace(mesh, "CG", 3)).interpolate(1 + x[0] ** 2 * x[1])
    return [assemble(cubic * measure(tag)) for measure, tag in places]


@pytest.mark.parametrize("name", MESHES)
def test_meshes_stay_conforming_tagged_and_balanced(name):
    level = base_level(MESHES[name]())
    expected = measures(level.mesh)
    for cuts, reach in STEPS:
        coarse, level = level, refined(level, cuts, reach)
        for fine, given in zip(level.points.T, coarse.points.T, strict=True):
            assert sparse.multiply(level.prolongation, given) == pytest.approx(fine, abs=1e-14)
    assert measures(level.mesh) == pytest.approx(expected, rel=1e-12)
    assert replace(Geometry.of(level.mesh), curves=None) == replace(Geometry.of(coarse.mesh), curves=None)
    assert level.comm.allreduce(np.count_nonzero(level.births[:, 0] < 3)) == coarse.nodes
    if level.nodes > 500:
        assert maxima(level.comm, len(level.points))[0] < 1.2 * level.nodes / level.comm.size


@pytest.mark.parametrize("name", ["rectangle", "box", "cube with halos"])
def test_meshes_do_not_depend_on_the_ranks(name):
    levels = base_level(MESHES[name]()), base_level(MESHES[name](comm=COMM_SELF))
    for cuts, reach in STEPS:
        shared, alone = levels = [refined(level, cuts, reach) for level in levels]
    assert sorted(shared.comm.allreduce(shared.points.tolist())) == sorted(alone.points.tolist())


@pytest.mark.parametrize("upper", [(0.7, 1e-3), (1, 0.7, 1e-3)])
def test_in_its_own_metric_a_thin_cell_is_halved_in_every_direction_alike(upper):
    level = base_level((fdal.rectangle if len(upper) == 2 else fdal.box)(upper=upper, cells=2))
    for _ in range(2 * len(upper)):
        level = refined(level, 1, 9, upper)
    assert level.nodes == 9 ** len(upper)
    assert np.ptp(corners_of(level), axis=1) / upper == pytest.approx(1 / 8)


def test_a_disk_stays_round():
    level = refined(refined(base_level(fdal.disk(radius=2, centre=(1, 0), cells=3)), 3, 0.5), 2, 0.4)
    on_rim = level.collect(topology.facets_of(level.space, topology.outer_facets(level.mesh)).nodes, 1) > 0
    assert np.linalg.norm(level.points[on_rim] - (1, 0), axis=1) == pytest.approx(2, rel=1e-14)
    assert level.comm.allreduce(on_rim.sum()) > 25
