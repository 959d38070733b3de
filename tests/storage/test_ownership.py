"""fdal removes and replaces only the files that it wrote."""

import shutil

import pytest
from conftest import CHECKOUT
from firedrake import COMM_WORLD

import fdal
from fdal.pictures import plot
from fdal.runtime.parallel import on_root

pytestmark = pytest.mark.mpi

THEIRS = ["pictures/photo.jpg", "pictures/old/history.png", "fields/notes.txt", "fields/fields_1.vtu", "table.md"]


def put(folder, names):
    def write():
        for name in names:
            (folder / name).parent.mkdir(exist_ok=True, parents=True)
            (folder / name).write_text("mine")

    on_root(COMM_WORLD, write)


def listing(folder):
    files = on_root(COMM_WORLD, lambda: [path for path in folder.rglob("*") if path.is_file()])
    return {str(path.relative_to(folder)) for path in files}


@pytest.mark.parametrize("option", ["overwrite", "resume"])
def test_the_users_files_stay_and_the_last_runs_go(folder, option):
    put(folder, THEIRS)
    fdal.solve(fdal.example(1, 3), output=folder, checkpoint=True)  # Their files are not results.
    on_root(COMM_WORLD, lambda: plot(folder))
    fdal.solve(fdal.example(1, 3), output=folder, fields=False, **{option: True})
    assert listing(folder) == {*THEIRS, "summary.json", *["checkpoint.h5"] * (option == "resume")}


def test_a_released_run_on_other_ranks_is_replaced_whole(folder):
    on_root(COMM_WORLD, lambda: shutil.copytree(CHECKOUT / "tests/released/heater", folder / "run"))
    fdal.solve(fdal.example(1, 3), output=folder / "run", fields=False, overwrite=True)
    assert listing(folder / "run") == {"summary.json"}


@pytest.mark.parametrize("name", ["summary.json", "checkpoint.h5", "fields.pvd", "fields/fields_0.vtu", "fields"])
@pytest.mark.in_parallel_one_in(3)
def test_a_users_file_with_one_of_our_names_is_kept(folder, name):
    put(folder, [name])
    fdal.solve(fdal.example(1, 3), output=folder, overwrite=True, fields=False)
    assert (folder / (f"{name}.kept" if name == "summary.json" else name)).read_text() == "mine"
    fdal.solve(fdal.example(1, 3), output=folder, overwrite=True, checkpoint=True)
    assert (folder / f"{name}.kept").read_text() == "mine"
    assert fdal.load(folder).nodes == 16


def test_a_users_picture_with_one_of_our_names_is_kept(folder):
    fdal.solve(fdal.example(1, 3), output=folder, fields=False)
    for _ in range(2):
        put(folder, ["pictures/solution.png", "pictures/history.png"])
        on_root(COMM_WORLD, lambda: plot(folder))
    assert listing(folder / "pictures") == {"solution.png", "history.png", "history.png.kept", "history.png.kept-2"}
