"""Base meshes and their refinement."""

from contextlib import nullcontext

import firedrake
import numpy as np
import pytest
from firedrake import (
    DirichletBC,
    Function,
    FunctionSpace,
    MeshHierarchy,
    MeshTopology,
    SpatialCoordinate,
    TrialFunction,
    UnitCubeMesh,
    UnitSquareMesh,
    assemble,
    dS,
    ds,
    dx,
)
from firedrake.mesh import make_mesh_from_mesh_topology

import fdal
from fdal.meshes import shortcut, topology
from fdal.meshes.capacity import check_refinement
from fdal.meshes.geometry import stratum_of
from fdal.meshes.hierarchy import Hierarchy
from fdal.runtime import sparse
from fdal.runtime.parallel import maxima

pytestmark = pytest.mark.mpi

MESHES = {
    "rectangle": lambda: fdal.rectangle(cells=(3, 2)),
    "box": lambda: fdal.box(cells=2),
    "square with halos": lambda: UnitSquareMesh(3, 3),
    "cube with halos": lambda: UnitCubeMesh(2, 2, 2),
}


@pytest.mark.parametrize("name", MESHES)
def test_refined_meshes_are_whole_firedrake_meshes(name):
    *_, coarse, fine = Hierarchy(MESHES[name](), 2)
    mesh = fine.mesh
    x = SpatialCoordinate(mesh)
    cubic = Function(FunctionSpace(mesh, "CG", 3)).interpolate(x[0] ** 2 * x[1])
    assert assemble(cubic * dx) == pytest.approx(1 / 6)
    assert assemble(cubic * ds(2)) == pytest.approx(1 / 2)
    assert assemble(1 * ds(domain=mesh)) == pytest.approx(2 * len(x))
    DirichletBC(cubic.function_space(), 0, "on_boundary").apply(cubic)
    assert assemble(cubic**2 * ds) == pytest.approx(0)
    with pytest.raises(fdal.InputError, match="need halo cells") if mesh.comm.size > 1 else nullcontext():
        assert assemble((cubic("+") - cubic("-")) ** 2 * dS) == pytest.approx(0)
    slope = np.arange(1.0, len(x) + 1)
    error = sparse.multiply(fine.prolongation, coarse.points @ slope) - fine.points @ slope
    assert maxima(mesh.comm, np.abs(error))[0] < 1e-14


@pytest.mark.parametrize("name", ["rectangle", "box"])
def test_the_shortcut_builds_the_tables_that_firedrake_would(name):
    assert shortcut.KNOWN_RELEASE
    *_, fine = Hierarchy(MESHES[name](), 2)
    ours = fine.mesh.topology
    plex = fine.mesh.topology_dm.clone()
    for label in ("pyop2_core", "pyop2_owned", "pyop2_ghost", "interior_facets", "exterior_facets"):
        plex.removeLabel(label)
    options = {"partition": False, **topology.NO_OVERLAP}
    theirs = MeshTopology(plex, "plain", False, options, perm_is=ours._dm_renumbering, comm=ours.comm)
    for table in ("cell_closure", "entity_orientations", "_entity_classes", "_facet_ordering"):
        assert np.array_equal(getattr(ours, table), getattr(theirs, table))
    for kind in ("interior_facets", "exterior_facets"):
        assert np.array_equal(getattr(ours, kind).facets, getattr(theirs, kind).facets)
        assert getattr(ours, kind).classes == getattr(theirs, kind).classes
    plain = make_mesh_from_mesh_topology(theirs, "plain")
    assert np.allclose(fine.mesh.coordinates.dat.data_ro_with_halos, plain.coordinates.dat.data_ro_with_halos)
    assert np.array_equal(fine.space.dof_dset.lgmap.indices, FunctionSpace(plain, "CG", 1).dof_dset.lgmap.indices)
    if ours.comm.size > 1:
        graphs = [space.dof_dset.halo.sf.getGraph() for space in (fine.space, FunctionSpace(plain, "CG", 1))]
        copies = [sorted(zip(leaves.tolist(), roots.tolist(), strict=True)) for _, leaves, roots in graphs]
        assert copies[0] == copies[1]
    for label in ("pyop2_core", "pyop2_owned", "pyop2_ghost", "exterior_facets", "Face Sets"):
        assert np.array_equal(stratum_of(ours, label, 1), stratum_of(theirs, label, 1))


@pytest.mark.parametrize("name", MESHES)
def test_the_rows_of_a_matrix_have_the_lengths_that_firedrake_would_find(name):
    for level in Hierarchy(MESHES[name](), 1):
        theirs = assemble(TrialFunction(level.space) * firedrake.TestFunction(level.space) * dx).M.sparsity
        own, others = shortcut.row_lengths(level.space, topology.edge_nodes(level.space))
        assert np.array_equal(own, theirs.nnz) and np.array_equal(others, theirs.onnz)


@pytest.mark.parametrize("name", MESHES)
def test_a_cell_space_leaves_later_spaces_their_orientations(name):
    *_, level = Hierarchy(MESHES[name](), 1)
    x = SpatialCoordinate(level.mesh)
    for space, power in [(shortcut.cell_space(level.mesh), 1), (FunctionSpace(level.mesh, "CG", 3), 3)]:
        assert assemble(Function(space).interpolate(x[0] ** power) * dx) == pytest.approx(1 / (power + 1))


def test_other_releases_of_firedrake_take_the_plain_way(monkeypatch):
    fast = fdal.solve(fdal.example(1), refine=1)
    monkeypatch.setattr(shortcut, "KNOWN_RELEASE", False)
    assert fdal.solve(fdal.example(1), refine=1).objective == pytest.approx(fast.objective, rel=1e-7)


def test_a_disk_stays_round():
    *_, fine = Hierarchy(fdal.disk(radius=2, centre=(1, 0), cells=3), 3)
    assert fine.nodes == 1 + 3 * 24 * 25
    assert assemble(1 * ds(1, domain=fine.mesh)) == pytest.approx(2 * 2 * 144 * np.sin(np.pi / 144))


def test_moved_nodes_are_refined_where_they_are():
    mesh = UnitSquareMesh(3, 3)
    mesh.coordinates.dat.data[:] *= 3
    *_, fine = Hierarchy(mesh, 1)
    assert assemble(1 * dx(domain=fine.mesh)) == pytest.approx(9)


@pytest.mark.parametrize(("scale", "shift"), [(0.5, 0), (1, 0.01), ((1, 2), 0)])
def test_a_moved_disk_is_refined_where_it_is(scale, shift):
    mesh = fdal.disk(cells=3)
    mesh.coordinates.dat.data[:] = mesh.coordinates.dat.data_ro * scale + shift
    result = fdal.solve(fdal.Problem(mesh, alpha=1), refine=2)
    assert assemble(1 * result.dx()) == pytest.approx(assemble(1 * dx(domain=mesh)))
    assert len(result.mesh_notes) == 1


@pytest.mark.parametrize(("moved", "count"), [((), 3), ((2,), 1), ((1, 2), 2), ((0, 1, 2), 3)])
def test_a_hierarchy_serves_as_far_down_as_it_was_moved_alike(moved, count):
    hierarchy = MeshHierarchy(UnitSquareMesh(4, 4), 2)
    problem = fdal.Problem(hierarchy[-1], alpha=1, target=2, nonlinearity=lambda x, y: y)
    fdal.solve(problem)
    for number in moved:
        hierarchy[number].coordinates.dat.data[:] *= 2
    result = fdal.solve(problem)
    assert len(result.levels) == count
    assert result.objective == pytest.approx(4 if moved else 1)


@pytest.mark.parametrize(
    ("build", "cause"),
    [
        (lambda: fdal.disk(cells=10**200), "memory"),
        (lambda: fdal.box(cells=10**200), "memory"),
        (lambda: fdal.rectangle(cells=10**400), "whole number"),
        (lambda: fdal.disk(radius=1e200), "choose another unit"),
        (lambda: fdal.rectangle(lower=(-1e308, 0), upper=(1e308, 1)), "choose another unit"),
        (lambda: fdal.rectangle(lower=(1e15, 0), upper=(1e15 + 1, 1)), "move the origin"),
        (lambda: check_refinement(fdal.rectangle(cells=10), 11, checkpoint=True), "a checkpoint numbers the mesh"),
        (lambda: check_refinement(fdal.box(cells=2), 8, checkpoint=True), "a checkpoint numbers the mesh"),
    ],
)
def test_sizes_beyond_reach(build, cause):
    with pytest.raises(fdal.InputError, match=cause):
        build()


def test_an_uneven_partition_is_mended():
    comm = UnitSquareMesh(1, 1).comm
    sizes = [1] * (comm.size - 1) + [33 - comm.size]
    partition = (sizes, list(range(32))) if comm.rank == 0 else ([0] * comm.size, [])
    mesh = UnitSquareMesh(4, 4, distribution_parameters={"partition": partition})
    *_, fine = Hierarchy(mesh, 4)
    assert maxima(comm, len(fine.points))[0] <= 1.1 * fine.nodes / comm.size
    assert assemble(1 * ds(3, domain=fine.mesh)) == pytest.approx(1)


def test_other_cells_are_refused():
    with pytest.raises(fdal.InputError, match="quadrilateral"):
        fdal.Problem(UnitSquareMesh(2, 2, quadrilateral=True), alpha=1)


@pytest.mark.parametrize("shape", [fdal.rectangle, fdal.box])
def test_on_many_ranks_coarse_levels_go_to_a_few(shape, monkeypatch):
    problem = fdal.Problem(
        shape(cells=4), alpha=0.01, target=lambda x: x[0], nonlinearity=lambda x, y: y, state_bounds=(None, 0.6)
    )
    refine = 3 if shape is fdal.rectangle else 2
    usual = fdal.solve(problem, refine=refine)
    monkeypatch.setattr("fdal.meshes.partition._FEW_RANKS", 1)
    monkeypatch.setattr("fdal.meshes.partition._CELLS_PER_COARSE_RANK", 10000)
    _, *coarse, _ = Hierarchy(problem.mesh, refine)
    assert all(level.comm.allreduce(int(len(level.points) > 0)) == 1 for level in coarse)
    gathered = fdal.solve(problem, refine=refine)
    assert gathered.objective == pytest.approx(usual.objective, rel=1e-7) and gathered.balance < 1.2
