"""fdal.load, from a checkpoint and from the VTK files."""

import json
import shutil
import zipfile
from contextlib import nullcontext, suppress
from dataclasses import replace

import numpy as np
import pytest
from conftest import CHECKOUT
from firedrake import COMM_SELF, COMM_WORLD, UnitIcosahedralSphereMesh, assemble, dS, ds, dx, grad, jump
from synthetic_run import cube, write_run

import fdal
from fdal.pictures import draw
from fdal.runtime.parallel import on_root

pytestmark = pytest.mark.mpi


def table(result):
    """A row of coordinates and values for every node of every rank, in an order that depends on neither."""
    mesh = result.state.function_space().mesh()
    rows = np.column_stack([field.dat.data_ro for field in (mesh.coordinates, *result._fields)])
    rows = np.vstack(mesh.comm.allgather(rows))
    return rows[np.lexsort(rows.T[::-1])]


def solid():
    return fdal.Problem(fdal.box(cells=3), alpha=0.1, nonlinearity=lambda x, y: y, target=2, state_bounds=(-1, 1))


@pytest.mark.parametrize(("problem", "refine"), [(lambda: fdal.example(2, 3), 1), (solid, 0)], ids=["disk", "box"])
def test_the_vtk_files_give_the_result_exactly(folder, problem, refine):
    solved = fdal.solve(problem(), refine=refine, output=folder)
    history = COMM_WORLD.bcast(solved.history)  # Each rank times the steps for itself.
    for comm in (COMM_WORLD, COMM_SELF):
        loaded = fdal.load(str(folder), comm)
        np.testing.assert_array_equal(table(loaded), table(solved))
        assert [field.name() for field in loaded._fields] == [field.name() for field in solved._fields]
        assert (loaded.objective, loaded.history, loaded.output) == (solved.objective, history, folder)
    loaded = fdal.load(folder)
    for measure in (dx, ds):
        assert assemble(loaded.state * measure) == pytest.approx(assemble(solved.state * measure), rel=1e-12)


def test_the_two_sides_of_a_slit_keep_their_own_values(folder):
    points, cells = cube(3)
    points, cells = np.vstack([points, points + [1, 0]]), np.vstack([cells, cells + len(points)])
    state = np.repeat([1.0, 3.0], 16)
    on_root(
        COMM_WORLD, lambda: write_run(folder, points, cells, state=state, upper_bound=np.where(state > 2, 4, np.nan))
    )
    loaded = fdal.load(folder)
    assert assemble(loaded.state * dx) == pytest.approx(4)
    assert np.isnan(table(loaded)[:, -1]).sum() == 16
    assert loaded.state_bounds[0] is None


@pytest.mark.parametrize("checkpoint", [False, True])
def test_tags_and_names_are_kept(folder, checkpoint):
    mesh = fdal.read_gmsh(CHECKOUT / "tests/meshes/halves-4.1-ascii.msh")
    problem = fdal.Problem(mesh, alpha=1e-3, target=1, control_region="east half", boundary=[fdal.Dirichlet("west")])
    solved = fdal.solve(problem, refine=1, output=folder, checkpoint=checkpoint)
    loaded = fdal.load(folder)
    assert assemble(loaded.control * dx(2)) == pytest.approx(solved.control_total, rel=1e-12)
    for measure in (dx(1), dx(3), ds(11), ds(13)):
        assert assemble(loaded.state * measure) == pytest.approx(assemble(solved.state * measure), rel=1e-12)
    again = fdal.solve(replace(problem, mesh=loaded.state.function_space().mesh()))
    assert again.objective == pytest.approx(solved.objective, rel=1e-8)

    seam = [jump(grad(result.state)) ** 2 * dS(12) for result in (solved, loaded, fdal.load(folder, COMM_SELF))]
    assert assemble(seam[-1]) > 0
    for form in seam[:-1]:
        with suppress(fdal.InputError) if COMM_WORLD.size > 1 else nullcontext():
            assert assemble(form) == pytest.approx(assemble(seam[-1]))


@pytest.mark.parametrize("checkpoint", [False, True])
def test_a_surface_stays_in_space(folder, checkpoint):
    problem = fdal.Problem(UnitIcosahedralSphereMesh(1), target=lambda x: x[2], alpha=1)
    solved = fdal.solve(problem, refine=1, output=folder, checkpoint=checkpoint)
    np.testing.assert_array_equal(table(fdal.load(folder)), table(solved))
    assert list(draw(folder)) == ["history"]


def test_tags_that_were_written_with_numpy_before_2_2(folder):
    solved = fdal.solve(fdal.example(1, 3), output=folder)
    path = folder / f"fields/tags_{COMM_WORLD.rank}.npz"
    with zipfile.ZipFile(path, "a") as file:
        assert "allow_pickle.npy" not in file.namelist()
        with file.open("allow_pickle.npy", "w") as entry:
            np.save(entry, False)
    COMM_WORLD.Barrier()
    assert assemble(fdal.load(folder).state * ds(4)) == pytest.approx(assemble(solved.state * ds(4)))


def test_damaged_tags(folder):
    fdal.solve(fdal.example(1, 3), output=folder)
    on_root(COMM_WORLD, lambda: (folder / "fields/tags_0.npz").write_bytes(b"PK rubbish"))
    with pytest.raises(fdal.InputError, match="tags_0.npz is damaged"):
        fdal.load(folder)


def test_the_checkpoint_keeps_the_tags_and_the_vtk_files_stand_in_for_a_damaged_one(folder):
    solved = fdal.solve(fdal.example(1, 4), output=folder, checkpoint=True)
    loaded = fdal.load(folder)
    assert assemble(loaded.state * ds(4)) == pytest.approx(assemble(solved.state * ds(4)))
    assert loaded.checkpoint
    on_root(COMM_WORLD, lambda: (folder / "checkpoint.h5").write_bytes(b"rubbish" * 9))
    np.testing.assert_array_equal(table(fdal.load(folder)), table(solved))
    on_root(COMM_WORLD, lambda: shutil.rmtree(folder / "fields"))
    with pytest.raises(fdal.InputError, match=r"(?s)checkpoint.h5 is damaged.*cannot read .*fields_0"):
        fdal.load(folder)


def test_the_checkpoint_of_another_run_is_passed_over(folder):
    fdal.solve(fdal.example(1, 3), output=folder / "other", checkpoint=True, fields=False)
    assert fdal.load(folder / "other").nodes == 16
    with pytest.raises(fdal.ConvergenceError) as failure:
        fdal.solve(fdal.example(1, 4), output=folder / "own", max_outer=1)
    on_root(COMM_WORLD, lambda: shutil.copy(folder / "other/checkpoint.h5", folder / "own"))
    loaded = fdal.load(folder / "own")
    assert loaded.status == "max_iterations"
    np.testing.assert_array_equal(table(loaded), table(failure.value.result))


def test_folders_without_a_result(folder):
    with pytest.raises(fdal.InputError, match="is not a folder"):
        fdal.load(folder / "nowhere")
    with pytest.raises(fdal.InputError, match="must be a path"):
        fdal.load(None)
    fdal.solve(fdal.example(1, 3), output=folder / "bare", fields=False)
    with pytest.raises(fdal.InputError, match="left no fields"):
        fdal.load(folder / "bare")
    with pytest.raises(fdal.ConvergenceError):
        fdal.solve(fdal.example(1, 3), output=folder / "early", checkpoint=True, max_time=1e-9)
    with pytest.raises(fdal.InputError, match="did not finish; go on with it by --resume"):
        fdal.load(folder / "early")
    on_root(COMM_WORLD, lambda: (folder / "bare/summary.json").write_text(json.dumps({"format_version": 99})))
    with pytest.raises(fdal.InputError, match="needs a newer fdal"):
        fdal.load(folder / "bare")
