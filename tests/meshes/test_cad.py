"""CAD files: what Gmsh makes of them, their names, their faults, and the mesh that is kept."""

import json
import re
import shutil
from math import pi

import numpy as np
import pytest
from conftest import CHECKOUT, written
from firedrake import COMM_WORLD, Constant, assemble, ds, dx
from pytest import approx

import fdal
from fdal import cli
from fdal.meshes import cad
from fdal.meshes.geometry import Geometry, present_tags

STACK = """
[parameters]
cell = 0.008
[domain]
file = '{file}'
size = "cell"
[[boundary]]
where = "base"
type = "dirichlet"
[boundaries]
base = "x3 == 0"
[objective]
weight = 0
alpha = 0
price = -1
[state]
upper = 100
[[actuator]]
name = "chips"
region = "chip"
normalise = true
"""


def volume(mesh, tag="everywhere"):
    return assemble(Constant(1) * dx(tag, domain=mesh))


def listing(capsys, *words):
    assert cli.main(["inspect", *map(str, words)]) == 0
    return [" ".join(line.split()) for line in COMM_WORLD.bcast(capsys.readouterr().out).splitlines()]


@pytest.mark.mpi
@pytest.mark.parametrize(("suffix", "scale"), [("step", 1), ("iges", 1), ("brep", 0.001)])
@pytest.mark.in_parallel_one_in(3)
def test_each_format_comes_in_metres_with_its_curves(drawings, suffix, scale, capsys):
    lines = listing(capsys, drawings / f"bored_block.{suffix}", "--scale", scale, "--size", 0.01)
    assert lines[0].endswith("from (0, 0, 0) to (0.04, 0.03, 0.02)")
    assert f"1 {(40 * 30 - 64 * pi) * 20e-9:.4g} (0.02, 0.015, 0.01) 0.04 × 0.03 × 0.02" in lines
    assert f"7 {16 * pi * 20e-6:.4g} (0.02, 0.015, 0.01) 0.016 × 0.016 × 0.02 outside, on 1" in lines


def test_spaces_at_the_ends_of_lines_change_nothing(drawings, folder):
    (folder / "padded.brep").write_text((drawings / "bored_block.brep").read_text().replace("\n", "  \n"))
    assert volume(fdal.read_mesh(folder / "padded.brep", size=10)) == approx((40 * 30 - 64 * pi) * 20, rel=0.03)


def test_a_step_file_in_another_unit_is_converted(drawings, folder):
    text = (drawings / "stack.step").read_text()
    (folder / "centimetres.STP").write_text(text.replace(".MILLI.", ".CENTI."))
    assert volume(fdal.read_mesh(folder / "centimetres.STP", size=0.1)) == approx(9000e-6)


@pytest.mark.mpi
def test_solids_that_touch_are_joined_and_keep_their_names_and_faces(drawings, capsys):
    mesh = fdal.read_mesh(drawings / "stack.step", scale=1000, size=8)
    assert Geometry.of(mesh).region_names == {"Kühler": (1,), "chip": (2, 3), "chip #1": (2,), "chip #2": (3,)}
    assert [volume(mesh, tag) for tag in (1, 2, 3)] == approx([8000, 500, 500])
    assert present_tags(mesh, "boundary") == list(range(1, 19))
    assert assemble(Constant(1) * ds(domain=mesh)) == approx(2 * (800 + 400 + 200) + 2 * 4 * 50)
    assert assemble(Constant(1) * ds(6, domain=mesh)) == approx(800 - 2 * 100)  # The plate's top, but for the chips.
    assert not Geometry.of(mesh).flaws


def box_faces(low, high):
    """The centre and the area of each, in the order in which Gmsh writes them."""
    for axis in range(3):
        for corner in (low, high):
            centre = np.where(np.arange(3) == axis, corner, np.add(low, high) / 2)
            yield [*centre, np.prod(np.delete(np.subtract(high, low), axis))]


@pytest.mark.mpi
@pytest.mark.parametrize(
    ("name", "boxes"),
    [
        ("side_by_side.step", [[(0, 0, 0), (20, 10, 12)], [(20, 0, 0), (60, 10, 12)]]),
        ("stack.step", [[(0, 0, 0), (40, 20, 10)], [(5, 5, 10), (15, 15, 15)], [(25, 5, 10), (35, 15, 15)]]),
    ],
)
@pytest.mark.in_parallel_one_in(2)
def test_each_face_keeps_its_number_when_solids_are_joined(drawings, name, boxes, capsys):
    rows = "\n".join(listing(capsys, drawings / name, "--scale", 1000, "--size", 8)).partition("\nboundary")[2]
    found = np.array(re.findall(r"\n(\d+) (\S+) \((\S+), (\S+), (\S+)\)", rows), dtype=float)
    faces = [face for box in boxes for face in box_faces(*box)]
    assert found[:, [0, 2, 3, 4, 1]] == approx(np.column_stack([np.arange(len(faces)) + 1, faces]))


def test_names_with_a_slash_or_of_digits_stay_and_a_loose_face_gets_a_note(drawings):
    geometry = Geometry.of(fdal.read_mesh(drawings / "side_by_side.step", size=0.01))
    assert geometry.region_names == {"Pipe 1/2 in": (1,), "100234": (2,)}
    assert "1 of its faces belong to no solid" in geometry.notes[0]


def test_a_flat_part_is_known_in_any_unit(drawings):
    assert volume(fdal.read_mesh(drawings / "speck.brep", size=1e-4)) == approx(pi * 1e-6, rel=0.01)


def test_solids_that_overlap_get_a_note(drawings):
    mesh = fdal.read_mesh(drawings / "overlapping.step", size=0.01)
    assert volume(mesh) == approx(3500e-9) and "the solids 1, 2 overlap" in Geometry.of(mesh).notes[0]


def test_the_default_size_follows_a_thin_wall(drawings):
    """The fin is 0.5 mm thick, and stands on a block of the same solid."""
    mesh = fdal.read_mesh(drawings / "finned.step", scale=1000)
    corners = mesh.coordinates.dat.data_ro[mesh.coordinates.cell_node_map().values]
    widths, heights = np.ptp(corners, axis=1).max(axis=1), corners[:, :, 2].mean(axis=1)
    assert np.median(widths[heights > 22]) < 4.4 * 0.5 < np.median(widths[heights < 10])


@pytest.mark.mpi
@pytest.mark.parametrize(
    ("name", "options", "complaint"),
    [
        ("wire.step", {}, "has no solid and no face"),
        ("open_box.step", {}, "has faces that enclose no solid"),
        ("ball.step", {"size": 1e-6}, "would have about 3.1e\\+14 cells"),
        ("ball.step", {"size": 4e-4, "timeout": 1}, "Gmsh did not finish meshing it: it was stopped after 1 s"),
        ("ball.step", {"scale": -1}, "scale: must be"),
        ("rod-1.msh", {"size": 1}, "is a mesh, and size and timeout apply only to a CAD file"),
        ("missing.step", {}, "no such file"),
    ],
)
@pytest.mark.in_parallel_one_in(3)
def test_what_cannot_be_meshed_is_refused_on_every_rank(drawings, name, options, complaint):
    with pytest.raises(fdal.InputError, match=complaint):
        fdal.read_mesh(drawings / name, **options)


@pytest.mark.parametrize(
    ("name", "change", "complaint"),
    [
        ("half.step", lambda text: text[: len(text) // 2], "cannot be read|has no solid"),
        ("script.step", lambda _: 'System "touch ran";\n', "does not begin as STEP files do"),
        ("my part.geo", lambda _: 'System "touch ran";\n', "`gmsh '.*my part.geo' -3 -order 2 -o '.*my part.msh'`"),
        ("part.SLDPRT", lambda _: "\1\2", "export it from there as STEP"),
    ],
)
def test_a_file_that_is_no_part_is_refused(drawings, folder, monkeypatch, name, change, complaint):
    monkeypatch.chdir(folder)
    (folder / name).write_text(change((drawings / "stack.step").read_text()))
    with pytest.raises(fdal.InputError, match=complaint):
        fdal.read_mesh(folder / name)
    assert not (folder / "ran").exists()


@pytest.mark.mpi
def test_a_crash_of_gmsh_is_an_error_on_every_rank(drawings, monkeypatch):
    isolated = cad.isolated
    monkeypatch.setattr(cad, "isolated", lambda *_, seconds: isolated("os:abort", seconds=seconds))
    with pytest.raises(fdal.InputError, match=r"ball.step: Gmsh failed on it: it crashed \(Aborted\)"):
        fdal.read_mesh(drawings / "ball.step")


@pytest.mark.mpi
def test_a_resumed_run_takes_the_mesh_from_its_results(drawings, folder, monkeypatch):
    path, output = written(folder, STACK.format(file=drawings / "stack.step")), folder / "run"
    words = ["solve", str(path), "--output", str(output), "--quiet", "--resume"]
    assert cli.main(words) == 0
    assert fdal.load(output).without_sensitivity.keys() == {"cell"}

    monkeypatch.setattr(cad, "isolated", lambda *_, **__: pytest.fail("the part was meshed again"))
    assert cli.main([*words, "--refine", "1"]) == 0
    assert [level["level"] for level in fdal.load(output).levels] == [0, 1]
    kept = fdal.read_mesh(output / cad.KEPT_MESH)
    assert volume(kept, Geometry.of(kept).region_names["chip"]) == approx(1000e-9)


def test_a_sweep_meshes_once_and_a_users_file_is_kept(drawings, folder, monkeypatch):
    calls, isolated = [], cad.isolated
    monkeypatch.setattr(cad, "isolated", lambda *given, **named: calls.append(1) or isolated(*given, **named))
    path = written(folder, STACK.format(file=drawings / "stack.step").replace("upper = 100", 'upper = "limit"'))
    path.write_text(path.read_text().replace("[parameters]", "[parameters]\nlimit = 1"))
    (run := folder / "sweep/limit=100.0").mkdir(parents=True)
    (run / cad.KEPT_MESH).write_text("mine")
    assert cli.main(["sweep", str(path), "--vary", "limit=50,100", "--output", str(folder / "sweep"), "--quiet"]) == 0
    powers = [
        json.loads((folder / f"sweep/limit={limit}.0/summary.json").read_text())["control_total"] for limit in (50, 100)
    ]
    assert len(calls) == 1 and powers[1] == approx(2 * powers[0])
    assert cad.is_kept_mesh(run / cad.KEPT_MESH) and (run / f"{cad.KEPT_MESH}.kept").read_text() == "mine"


def test_the_examples_part_is_the_one_that_its_script_draws(shell):
    shutil.copy(CHECKOUT / "examples/mould.py", shell.folder)
    assert shell.run(*shell.python(), "mould.py").returncode == 0
    drawn, kept = (fdal.read_mesh(place / "mould.step", size=0.03) for place in (shell.folder, CHECKOUT / "examples"))
    assert Geometry.of(drawn).region_names == Geometry.of(kept).region_names
    assert volume(drawn) == approx(volume(kept), rel=1e-3)


@pytest.mark.mpi
def test_bodies_that_touch_without_sharing_nodes_are_listed_and_warned_of(drawings, capsys):
    lines = listing(capsys, drawings / "loose-1.msh")
    assert lines[3:5] == ["1 8000 (20, 10, 5) 40 × 20 × 10 1", "2 500 (10, 10, 12.5) 10 × 10 × 5 2"]
    assert lines[-1].startswith("warning: 3 separate bodies of the mesh (region 1, region 2, region 3) touch")
    assert not any(
        "warning" in line or line.startswith("2 500 (10, 10, 12.5) 10 × 10 × 5 ")
        for line in listing(capsys, drawings / "stack-1.msh")
    )


@pytest.mark.mpi
@pytest.mark.parametrize(("name", "warning"), [("loose-1.msh", "without sharing nodes"), ("foil-1.msh", "too flat")])
def test_a_run_warns_of_its_mesh_and_says_that_its_error_is_unchecked(drawings, name, warning, capsys):
    problem = fdal.Problem(fdal.read_mesh(drawings / name), nonlinearity=lambda x, y: y, target=1, alpha=1)
    assert [warning in text for text in fdal.solve(problem).warnings] == [True]
    assert COMM_WORLD.rank or "its error is unchecked; --adapt --accuracy 0.01 checks it" in capsys.readouterr().out


@pytest.mark.mpi
def test_a_problem_file_is_inspected_despite_its_wrong_names(folder, capsys):
    text = "[domain]\nshape = 'rectangle'\n[regions]\nhot = 'x1 < 0.3'\n[control]\nregion = 'heater'\n"
    lines = listing(capsys, written(folder, text))
    assert "hot 0.3 (0.15, 0.5) 0.3 × 1" in lines and "4 top 1 (0.5, 1) 1 × 0 outside" in lines
