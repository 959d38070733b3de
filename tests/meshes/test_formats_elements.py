"""Splitting and curves, on meshes that Gmsh writes in each format and on single elements."""

import math
from itertools import product

import numpy as np
import pytest
from meshes import samples as sample
from meshes.decks import BOX
from meshes.measures import boundary, curved_volume, euler_characteristic, largest_gap, read, region, sizes, volume

from fdal import InputError
from fdal.meshes.files.reading import read_msh

QUARTER = 3 * sample.ARCS / 2 * math.sin(math.pi / 2 / sample.ARCS)  # The area between the chords.
PIPES = [f"{name}.{suffix}" for name, suffixes in sample.PIPES.items() for suffix in suffixes.split()]
NUMBERED = ("bdf", "vtk", "vtu", "xdmf")


@pytest.fixture(scope="module")
def samples(tmp_path_factory):
    return sample.written(tmp_path_factory)


def msh(points, *elements):
    """Each element is its type, its physical group and its nodes, which count from 0."""
    nodes = [f"{number} {x} {y} {z}" for number, (x, y, z) in enumerate(np.asarray(points).tolist(), 1)]
    rows = [f"1 {kind} 1 {tag} " + " ".join(str(node + 1) for node in row) for kind, tag, row in elements]
    lines = ["$MeshFormat", "2.2 0 8", "$EndMeshFormat", "$Nodes", len(nodes), *nodes, "$EndNodes"]
    return "\n".join(map(str, [*lines, "$Elements", len(rows), *rows, "$EndElements"])).encode()


@pytest.mark.parametrize("name", PIPES)
def test_a_mixed_mesh_keeps_its_groups_and_its_curves(samples, name):
    mesh = read(samples / name)
    bricks, wedges, base = (1, 2, 7) if name.endswith(NUMBERED) else ("Bricks", "Wedges", "base")
    assert [region(mesh, bricks), region(mesh, wedges), boundary(mesh, base) / 2] == pytest.approx([QUARTER] * 3)
    assert euler_characteristic(mesh) == 1
    assert len(mesh.notes) == 1 and mesh.notes[0].endswith("are split into tetrahedra")
    assert mesh.is_exact == bool(mesh.cells.curved) == ("2" in name)
    if mesh.is_exact:
        assert curved_volume(mesh) == pytest.approx(9 * math.pi / 4, rel=2e-5)
        assert largest_gap(mesh) < 1e-12
        # A misplaced node inside the body would not change the volume.
        gmsh = read((samples / name).with_suffix(".msh"))
        assert moments(mesh) == pytest.approx(moments(gmsh), rel=1e-7)


def moments(mesh):
    (curved,) = mesh.cells.curved
    return (curved.points**2).sum(axis=1).prod(axis=1).sum()


@pytest.mark.parametrize(
    ("name", "error"),
    [("2.msh", 4e-3), ("2.mesh", 4e-3), ("3.msh", 2e-3), ("4.msh", 1e-4), ("5.msh", 3e-5), ("4i.msh", 4e-3)],
)
def test_a_ball_of_higher_order(samples, name, error):
    mesh = read(samples / f"ball{name}")
    (curved,) = mesh.cells.curved
    assert (curved.exponents.sum(axis=1) == int(name[0])).all()
    assert curved_volume(mesh) == pytest.approx(4 * math.pi / 3, rel=error) != volume(mesh)
    assert largest_gap(mesh) < 1e-12
    assert np.linalg.norm(mesh.cells.points[mesh.cells.boundaries[2]], axis=2) == pytest.approx(1)


@pytest.mark.parametrize(
    "name",
    ["flat2.msh", "flat2.inp", "flat2.unv", "flat2c.med", "flat2c.bdf", "flat3.msh", "flat3c.msh", "bricks2c.inp"],
)
def test_curved_quadrilaterals_and_hexahedra(samples, name):
    mesh = read(samples / name)
    assert volume(mesh) == pytest.approx(QUARTER)
    assert curved_volume(mesh) == pytest.approx(3 * math.pi / 4, rel=2e-5)
    assert largest_gap(mesh) < 1e-12


def test_hexahedra_of_order_3_are_read_by_their_corners(samples):
    mesh = read(samples / "bricks3.msh")
    assert volume(mesh) == pytest.approx(QUARTER)
    assert not mesh.is_exact and not mesh.cells.curved and "curved sides are straight" in mesh.notes[1]


def test_midside_nodes_in_another_order_are_not_taken_for_curves():
    points = [[0, 0, 0], [2, 0, 0], [2, 2, 0], [0, 2, 0], [1, 0, 0], [2, 1, 0], [1, 1, 0], [1, 2, 0], [0, 1, 0]]
    first = 9, 1, [0, 1, 2, 4, 5, 6]
    assert curved_volume(read_msh(msh(points, first, first, (9, 1, [0, 2, 3, 6, 7, 8])))) == pytest.approx(4)
    mesh = read_msh(msh(points, first, (9, 1, [0, 2, 3, 7, 8, 6])))
    assert not mesh.is_exact and "disagree" in mesh.notes[0]


def lattice(size, jitter, seed):
    """Hexahedra that fill a cube, with their nodes in a random order, and those inside it moved."""
    random = np.random.default_rng(seed)
    points = np.array(list(product(range(size + 1), repeat=3)), dtype=float)
    points += jitter * random.uniform(-1, 1, points.shape) * ((points > 0) & (points < size))
    numbers = random.permutation(len(points))
    at = numbers.reshape(3 * [size + 1])
    cells = [(5, 1, at[tuple((np.sign(BOX) + start).T)]) for start in product(range(size), repeat=3)]
    return points[np.argsort(numbers)], *cells, *((3, 2, row[:4]) for _, _, row in cells[::size])


def test_a_grid_is_split_into_kuhns_tetrahedra_however_it_is_numbered():
    cells = read_msh(msh(*lattice(3, 0, 0))).cells
    steps = np.diff(np.sort(cells.points[cells.corners].sum(axis=2)), axis=1)
    assert len(cells.corners) == 6 * 27 and (steps == 1).all()


def test_warped_hexahedra_are_split_without_inverting_a_cell():
    points, *elements = lattice(5, 0.36, 0)
    mesh = read_msh(msh(points, *elements, *((5, 3, row) for kind, _, row in elements if kind == 5)))
    assert [volume(mesh), region(mesh, 1), region(mesh, 3), boundary(mesh, 2)] == pytest.approx([125, 125, 125, 25])
    assert euler_characteristic(mesh) == 1


@pytest.mark.parametrize(
    ("kind", "nodes", "size"),
    [
        (5, [0, 1, 2, 2, 4, 5, 6, 6], 3),
        (5, [0, 1, 2, 3, 6, 6, 6, 6], 2),
        (5, [4, 5, 6, 7, 0, 1, 2, 3], 6),
        (3, [0, 1, 2, 2], 1),
    ],
    ids=["prism", "pyramid", "mirrored", "triangle"],
)
def test_elements_with_repeated_corners_or_turned_inside_out(kind, nodes, size):
    cells = read_msh(msh(BOX, (kind, 1, nodes))).cells
    assert sizes(cells.points, cells.corners).tolist() == pytest.approx([1] * size)


@pytest.mark.parametrize(
    ("nodes", "place"), [([0, 1, 3, 2, 4, 5, 7, 6], "0.5, 1, 1.5"), ([2, 1, 2, 3, 4, 5, 6, 7], "0.625, 1.25, 1.5")]
)
def test_a_twisted_or_folded_hexahedron_is_refused(nodes, place):
    with pytest.raises(InputError, match=rf"twisted or flat hexahedron at \({place}\)"):
        read_msh(msh(BOX, (5, 1, nodes)))


def test_tetrahedra_on_a_hexahedron_leave_no_slit():
    points, brick = [*BOX, [0.5, 1, 6]], (5, 1, range(8))
    mesh = read_msh(msh(points, brick, (4, 1, [4, 5, 6, 8]), (4, 1, [4, 6, 7, 8])))
    assert (volume(mesh), euler_characteristic(mesh)) == pytest.approx((8, 1))
    with pytest.raises(InputError, match=r"meets two triangles at \(0.5, 1, 3\)"):
        read_msh(msh(points, brick, (4, 1, [4, 5, 7, 8]), (4, 1, [5, 6, 7, 8])))


def test_a_group_without_a_facet_has_no_tag_and_no_name():
    names = b'\n$PhysicalNames\n2\n2 5 "cut"\n2 6 "top"\n$EndPhysicalNames\n$fdal\n\xff$Nodes\n\0\n$Endfdal\n'
    mesh = read_msh(msh(BOX, (5, 1, range(8)), (2, 5, [1, 3, 5]), (3, 6, [4, 5, 6, 7])) + names)
    assert mesh.boundary_names == {"top": (6,)} and list(mesh.cells.boundaries) == [6]
    assert mesh.notes[1] == "1 elements of the boundary group 5 (cut) are not sides of cells, and are left out"
