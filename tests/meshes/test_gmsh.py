"""Gmsh files. Those in tests/meshes were saved by Gmsh from the .geo files there."""

from contextlib import suppress

import numpy as np
import pytest
from conftest import CHECKOUT
from firedrake import COMM_WORLD, Mesh, SpatialCoordinate, assemble, ds, dx
from meshes.damage import damaged
from meshes.decks import MEDIT

import fdal
from fdal.meshes.files.reading import read_msh
from fdal.meshes.geometry import Geometry, present_tags, resolve_tags
from fdal.meshes.hierarchy import Hierarchy
from fdal.runtime.parallel import on_root

pytestmark = pytest.mark.mpi

MESHES = CHECKOUT / "tests/meshes"
FORMATS = ["2.2-ascii", "2.2-binary", "4.1-ascii", "4.1-binary"]
SQUARE = ["1 0 0 0", "2 1 0 0", "3 1 1 0", "4 0 1 0"]
TRIANGLES = ["2 0 1 2 3", "2 0 1 3 4"]


def fixture(name):
    return (MESHES / f"halves-{name}.msh").read_bytes()


def msh(nodes=SQUARE, elements=TRIANGLES, version="2.2"):
    numbered = [f"{number} {element}" for number, element in enumerate(elements, 1)]
    lines = ["$MeshFormat", f"{version} 0 8", "$EndMeshFormat", "$Nodes", len(nodes), *nodes, "$EndNodes"]
    return "\n".join(map(str, [*lines, "$Elements", len(elements), *numbered, "$EndElements"])).encode()


def read(folder, content):
    on_root(COMM_WORLD, lambda: (folder / "part.msh").write_bytes(content))
    return fdal.read_gmsh(folder / "part.msh")


def integral(mesh, measure, tag):
    """Of 1 + x1, which tells the two halves apart."""
    return assemble((1 + SpatialCoordinate(mesh)[0]) * measure(tag))


@pytest.mark.parametrize(
    "content",
    [
        *map(fixture, [*FORMATS, "save-all", "quadrilateral", "second-order"]),
        fixture("2.2-ascii").replace(b"\n", b"\r\n"),
        fixture("4.1-ascii").replace(b"\n", b"\r\n"),
        fixture("4.1-ascii").decode().encode("utf-16"),
        2 * fixture("4.1-binary"),
    ],
    ids=[*FORMATS, "save-all", "quadrilateral", "second-order", "2.2-crlf", "4.1-crlf", "utf-16", "saved twice"],
)
def test_groups_by_name_and_number(folder, content):
    mesh = read(folder, content)
    assert mesh.geometric_dimension == 2
    assert Geometry.of(mesh).boundary_names == {"west": (1,), "floor": (11,), "seam": (12,)}
    assert Geometry.of(mesh).region_names == {"west": (1,), "east half": (2,), "whole": (3,)}
    assert resolve_tags(mesh, "boundary", "floor") + resolve_tags(mesh, "boundary", [13]) == (11, 13)
    with pytest.raises(fdal.InputError, match="the tags 11 and 13 overlap"):
        fdal.solve(fdal.Problem(mesh, alpha=1, boundary=[fdal.Dirichlet(["floor", 13])]))
    for level in Hierarchy(mesh, 1):
        assert [integral(level.mesh, dx, tag) for tag in (1, 2, 3)] == pytest.approx([0.625, 0.875, 1.5])
        assert [integral(level.mesh, ds, tag) for tag in (1, 11, 13)] == pytest.approx([1, 1.5, 6])


def test_tetrahedra_are_as_petsc_reads_them():
    path = CHECKOUT / "examples/hot-plate.msh"
    ours, theirs = fdal.read_gmsh(path), Mesh(str(path))
    for measure, tag in [(dx, 1), (dx, 2), (dx, 3), (dx, 4), (ds, 1), (ds, 2)]:
        assert integral(ours, measure, tag) == pytest.approx(integral(theirs, measure, tag), rel=1e-12)


def test_a_mesh_without_groups_offers_its_elementary_tags(folder):
    mesh = read(folder, fixture("no-groups"))
    assert Geometry.of(mesh).boundary_names == Geometry.of(mesh).region_names == {}
    assert [integral(mesh, dx, tag) for tag in (1, 2)] == pytest.approx([0.625, 0.875])
    assert [integral(mesh, ds, tag) for tag in (1, 3, 6)] == pytest.approx([0.625, 2, 1])


def test_a_raised_mesh_without_tags_with_gaps_in_its_numbers_and_an_unused_node(folder):
    nodes = ["70 0 0 5", "9 1 0 5", "8 nan 0 0", "3 1 1 5", "4 0 1 5"]
    mesh = read(folder, msh(nodes, ["2 0 70 9 3", "2 0 70 4 3"]))
    assert present_tags(mesh, "region") == present_tags(mesh, "boundary") == []
    assert [integral(mesh, measure, "everywhere") for measure in (dx, ds)] == pytest.approx([1.5, 6])


@pytest.mark.parametrize(
    ("content", "cause"),
    [
        *((fixture(name)[:-200], "truncated") for name in FORMATS),
        (msh(elements=["3 0 1 2 4 3"]), "twisted or flat quadrilateral"),
        (msh([*SQUARE, "4 0 2 0"]), "two nodes have the same number"),
        (fixture("2.2-binary").replace(b"$Nodes\n14", b"$Nodes\n1" + 30 * b"0"), "damaged"),
        (msh(elements=["1 0 1 2"]), "Physical Surface"),
        (msh([*SQUARE[:3], "4 0 inf 0"]), "not finite at node 4"),
        (msh([*SQUARE[:3], "4 2 2 0"]), "zero area at (1, 1)"),
        (msh(elements=["4 0 1 2 3 4"]), "zero volume"),
        (msh([*SQUARE[:3], "4 0 1 1"]), "Physical Volume"),
        (msh(SQUARE[:3]), "node 4, which is not listed"),
        (msh([*SQUARE, "5 2 0 0"], [*TRIANGLES, "2 0 1 3 5"]), "overlap"),
        (msh([*SQUARE[:3], "4 0 0,5 0"]), "damaged"),
        (msh(version="4"), "msh41"),
        (b"", "not a Gmsh mesh"),
    ],
    ids=lambda value: value if isinstance(value, str) else "",
)
def test_a_refusal(folder, content, cause):
    with pytest.raises(fdal.InputError) as caught:
        read(folder, content)
    (mistake,) = caught.value.mistakes
    assert mistake.startswith(f"{folder / 'part.msh'}: ") and cause in mistake


def test_another_programs_mesh_reaches_every_rank(folder):
    """Its region has the tag 0, as in many of Medit's files."""
    mesh = read(folder, MEDIT.replace("7 8 4", "7 8 0").encode())
    assert [integral(mesh, dx, resolve_tags(mesh, "region", 0)), integral(mesh, ds, 5)] == pytest.approx([9, 3])


def test_repeated_sections_and_names(folder):
    second = b"\n$Elements\n1\n2 2 1 8 1 3 4\n$EndElements\n"
    names = b'$PhysicalNames\n2\n2 7 "steel"\n2 8 "steel"\n$EndPhysicalNames\n'
    mesh = read(folder, msh(elements=["2 1 7 1 2 3"]) + second + names)
    assert integral(mesh, dx, resolve_tags(mesh, "region", "steel")) == pytest.approx(1.5)


@pytest.mark.parametrize("corners", ["1 2 3 4", "2 3 4 1", "4 3 2 1"])
def test_a_quadrilateral_with_a_dent_is_split_inside_itself(folder, corners):
    mesh = read(folder, msh(["1 0 0 0", "2 1 4 0", "3 2 0 0", "4 1 1 0"], [f"3 0 {corners}"]))
    assert assemble(1 * dx(domain=mesh)) == pytest.approx(3)


@pytest.mark.parametrize("name", ["second-order", "prisms"])
def test_other_solids(name):
    mesh = fdal.read_gmsh(MESHES / f"block-{name}.msh")
    assert [integral(mesh, dx, 1), integral(mesh, ds, 2)] == pytest.approx([1.5, 1.5])


@pytest.mark.parametrize(
    ("content", "note"),
    [
        (fixture("quadrilateral"), "quadrilaterals are split"),
        (fixture("second-order"), None),
        ((MESHES / "block-prisms.msh").read_bytes(), "prisms are split into tetrahedra"),
        (fixture("no-groups"), "its tags are the elementary ones"),
        (msh() + b"\n$Periodic\n1\n1 2 1\n2\n2 1\n3 4\n$EndPeriodic\n", "$Periodic section is ignored"),
        (msh(elements=[*TRIANGLES, "1 1 5 1 2", "1 1 5 2 4"]), "1 elements of the boundary group 5 are not sides"),
        (msh(elements=["2 1 7 1 2 3"]) + b'\n$PhysicalNames\n1\n2 7 "all"\n$EndPhysicalNames\n', "use its number, 7"),
        (fixture("4.1-ascii"), None),
    ],
    ids=lambda value: value if isinstance(value, str) else "",
)
def test_what_was_changed_is_said_once_and_kept(folder, capsys, content, note):
    notes = fdal.solve(fdal.Problem(read(folder, content), alpha=1, nonlinearity=lambda x, y: y), refine=1).mesh_notes
    assert [note in found for found in notes] == [True] * bool(note)
    assert COMM_WORLD.allreduce(capsys.readouterr().err.count("fdal: note: ")) == len(notes)


@pytest.mark.parametrize("path", sorted(MESHES.glob("*.msh")), ids=lambda path: path.stem)
@pytest.mark.in_parallel_one_in(3)
def test_damage_gives_cells_or_an_input_error(path):
    content, random = path.read_bytes(), np.random.default_rng(0)
    for length in range(0, len(content) - 1, 7):
        with pytest.raises(fdal.InputError):
            read_msh(content[:length])
    for _ in range(500):
        with suppress(fdal.InputError):
            assert np.isfinite(read_msh(damaged(content, random)).cells.points).all()
