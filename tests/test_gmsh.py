"""Gmsh files. Those in tests/meshes were saved by Gmsh from halves.geo."""

from contextlib import suppress

import numpy as np
import pytest
from conftest import CHECKOUT
from firedrake import COMM_WORLD, Mesh, SpatialCoordinate, assemble, ds, dx

import fdal
from fdal.io.msh import parse_msh
from fdal.meshes.geometry import Geometry, present_tags, resolve_tags
from fdal.meshes.gmsh import _checked_cells
from fdal.meshes.hierarchy import levels
from fdal.parallel import on_root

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
        *map(fixture, [*FORMATS, "save-all"]),
        fixture("2.2-ascii").replace(b"\n", b"\r\n"),
        fixture("4.1-ascii").replace(b"\n", b"\r\n"),
        fixture("4.1-ascii").decode().encode("utf-16"),
    ],
    ids=[*FORMATS, "save-all", "2.2-crlf", "4.1-crlf", "utf-16"],
)
def test_groups_by_name_and_number(folder, content):
    mesh = read(folder, content)
    assert mesh.geometric_dimension == 2
    assert Geometry.of(mesh) == Geometry({"west": 1, "floor": 11, "seam": 12}, {"west": 1, "east half": 2, "whole": 3})
    assert resolve_tags(mesh, "boundary", "floor") + resolve_tags(mesh, "boundary", [13]) == (11, 13)
    with pytest.raises(fdal.InputError, match="the tags 11 and 13 overlap"):
        resolve_tags(mesh, "boundary", ["floor", 13])
    for level in levels(mesh, 1):
        assert [integral(level.mesh, dx, tag) for tag in (1, 2, 3)] == pytest.approx([0.625, 0.875, 1.5])
        assert [integral(level.mesh, ds, tag) for tag in (1, 11, 13)] == pytest.approx([1, 1.5, 6])


def test_tetrahedra_are_as_petsc_reads_them():
    path = CHECKOUT / "examples/hot-plate.msh"
    ours, theirs = fdal.read_gmsh(path), Mesh(str(path))
    for measure, tag in [(dx, 1), (dx, 2), (dx, 3), (dx, 4), (ds, 1), (ds, 2)]:
        assert integral(ours, measure, tag) == pytest.approx(integral(theirs, measure, tag), rel=1e-12)


@pytest.mark.parametrize(
    "content",
    [
        fixture("no-groups"),
        msh(["70 0 0 5", "9 1 0 5", "8 nan 0 0", "3 1 1 5", "4 0 1 5"], ["2 0 70 9 3", "2 0 70 4 3"]),
    ],
    ids=["no groups", "raised, with gaps in the numbers and an unused node"],
)
def test_a_mesh_without_groups(folder, content):
    mesh = read(folder, content)
    assert present_tags(mesh, "region") == present_tags(mesh, "boundary") == []
    assert [integral(mesh, measure, "everywhere") for measure in (dx, ds)] == pytest.approx([1.5, 6])


@pytest.mark.parametrize(
    ("content", "cause"),
    [
        *((fixture(name)[:-200], "truncated") for name in FORMATS),
        (fixture("quadrilateral"), "quadrilateral"),
        (fixture("second-order"), "second-order"),
        (msh([*SQUARE, "5 2 0 0"], ["2 0 2 5 3", "3 0 1 2 3 4"]), "quadrilateral"),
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


@pytest.mark.parametrize("name", FORMATS)
def test_damage_gives_cells_or_an_input_error(name):
    content, random = fixture(name), np.random.default_rng(0)
    for length in range(0, len(content) - 1, 7):
        with pytest.raises(fdal.InputError):
            parse_msh(content[:length])
    for _ in range(500):
        damaged = bytearray(content)
        damaged[random.integers(len(content))] = random.choice(list(b"\0\xff\x7f-9 e\n"))
        with suppress(fdal.InputError):
            assert np.isfinite(_checked_cells(parse_msh(bytes(damaged))).points).all()
