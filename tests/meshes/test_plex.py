"""fdal's own DMPlex against PETSc's, whose refinement made the meshes of released checkpoints."""

from pathlib import Path

import numpy as np
import pytest
from firedrake import COMM_WORLD, DistributedMeshOverlapType, UnitCubeMesh, UnitSquareMesh
from scipy.spatial import Delaunay

import fdal
from fdal.meshes.building import tagged_plex
from fdal.meshes.cells import Cells
from fdal.meshes.hierarchy import Hierarchy
from fdal.runtime.native import Integer, call, petsc

pytestmark = pytest.mark.mpi

ALONE = {"overlap_type": (DistributedMeshOverlapType.NONE, 0)}
MESHES = {
    "square": lambda: UnitSquareMesh(3, 2, diagonal="crossed", distribution_parameters=ALONE),
    "cube": lambda: UnitCubeMesh(2, 1, 2, distribution_parameters=ALONE),
    "part": lambda: fdal.read_mesh(Path(__file__).parents[2] / "examples/hot-plate.msh"),
}


def corners(plex, point):
    closure, _ = plex.getTransitiveClosure(point)
    first, last = plex.getDepthStratum(0)
    return closure[(closure >= first) & (closure < last)] - first


def everywhere(plex, label, height, in_order):
    """Of all ranks: each tag with the coordinates of its simplices."""
    points, found = plex.getCoordinatesLocal().array_r.reshape(-1, plex.getDimension()).round(11).tolist(), set()
    plex.createLabel(label)
    first, last = plex.getHeightStratum(height)
    for point in range(first, last):
        tag = plex.getLabelValue(label, point)
        if tag >= 0 or not height:
            rows = [tuple(points[vertex]) for vertex in corners(plex, point)]
            found.add((tag, *(rows if in_order else sorted(rows))))
    return set().union(*COMM_WORLD.allgather(found))


def owned_points(plex):
    ghosts = plex.getPointSF().getGraph()[1] if COMM_WORLD.size > 1 else []
    strata = (plex.getDepthStratum(depth) for depth in range(plex.getDimension() + 1))
    return [COMM_WORLD.allreduce(len(np.setdiff1d(np.arange(*stratum), ghosts))) for stratum in strata]


@pytest.mark.parametrize("name", MESHES)
def test_refinement_gives_petscs_cells_with_their_corners_in_its_order(name):
    mesh = MESHES[name]()
    theirs = mesh.topology_dm.clone()
    refinements = 1 if name == "part" else 2
    for _ in range(refinements):
        theirs.setRefinementUniform(True)
        theirs = theirs.refine()
    *_, fine = Hierarchy(mesh, refinements)
    ours = fine.mesh.topology_dm
    assert owned_points(ours) == owned_points(theirs)
    assert everywhere(ours, "Cell Sets", 0, in_order=True) == everywhere(theirs, "Cell Sets", 0, in_order=True)
    tagged = everywhere(ours, "Face Sets", 1, in_order=False)
    assert tagged and tagged == everywhere(theirs, "Face Sets", 1, in_order=False)
    call(petsc.DMPlexCheckSymmetry, ours)
    call(petsc.DMPlexCheckFaces, ours, Integer(0))
    call(petsc.DMPlexCheckInterfaceCones, ours)
    call(petsc.DMPlexCheckPointSF, ours, None, Integer(0))


@pytest.mark.parametrize("dimension", [2, 3])
def test_a_base_mesh_keeps_each_order_of_corners(dimension):
    random = np.random.default_rng(0)
    points = random.random((12, dimension))
    cells = random.permuted(Delaunay(points).simplices, axis=1)
    plex = tagged_plex(Cells(points, cells), dimension, COMM_WORLD)
    call(petsc.DMPlexCheckFaces, plex, Integer(0))
    found = [corners(plex, cell).tolist() for cell in range(*plex.getHeightStratum(0))]
    assert found == ([] if COMM_WORLD.rank else cells.tolist())
