"""What is peculiar to each format but Abaqus's, how formats are told apart, and damaged files."""

import gzip
import math
import shutil
import time

import h5py
import meshio
import numpy as np
import pytest
from meshes import decks
from meshes import samples as sample
from meshes.decks import BOX, TEXTS, exodus, grid, lines, xdmf
from meshes.measures import boundary, centre, curved_volume, read, region, volume

from fdal import InputError
from fdal.meshes.files.identification import FORMATS
from fdal.meshes.files.reading import read_mesh_file

SPELLINGS = {
    "CRLF with a mark": lambda text: text.replace("\n", "\r\n").encode("utf-8-sig"),
    "CR in UTF-16": lambda text: text.strip().replace("\n", "\r").encode("utf-16"),
    "capitals": lambda text: text.upper().encode(),
    "small letters": lambda text: text.lower().encode(),
}


@pytest.fixture(scope="module")
def samples(tmp_path_factory):
    return sample.written(tmp_path_factory)


def check_box(mesh, inside, top):
    assert [region(mesh, inside), boundary(mesh, top)] == pytest.approx([6, 2])
    assert centre(mesh, "boundary", top) == pytest.approx([0.5, 1, 3])


def bend(mesh):
    """The farthest that a node is from where straight edges would have it."""
    (curved,) = mesh.cells.curved
    return np.abs(curved.points - curved.exponents / 2 @ mesh.cells.points[curved.corners]).max()


def with_middles(corners, between):
    return np.array([*corners, *(corners[[int(k) - 1 for k in word]].mean(axis=0) for word in between.split())])


@pytest.mark.parametrize("suffix", TEXTS)
def test_a_format_is_known_by_its_content(tmp_path, suffix):
    text, *places = TEXTS[suffix]
    (tmp_path / "part.msh").write_text(text)
    check_box(read_mesh_file(tmp_path / "part.msh"), *places)


@pytest.mark.parametrize(
    ("suffix", "spelling"),
    # XML's names have a case.
    [(suffix, name) for suffix in TEXTS for name in list(SPELLINGS)[: 2 if suffix in ("vtu", "xdmf") else None]],
)
def test_line_endings_encodings_and_case_change_nothing(tmp_path, suffix, spelling):
    text, *places = TEXTS[suffix]
    recase = {"capitals": str.upper, "small letters": str.lower}.get(spelling, str)
    mesh = read(tmp_path / f"PART.{suffix.upper()}", SPELLINGS[spelling](text))
    check_box(mesh, *(recase(place) if isinstance(place, str) else place for place in places))


def test_a_gmsh_file_in_small_letters(samples, tmp_path):
    mesh = read(tmp_path / "part", (samples / "ball2.msh").read_text().lower())
    assert region(mesh, "ball") == volume(read(samples / "ball2.msh"))


@pytest.mark.parametrize(
    "grids",
    [
        lines("GRID*   {n:<32}{:<16.9E}{:<16.9E}*G{n}\n*G{n}     {:<16.9E}"),
        lines("GRID,{n},,{}.+0,{}0.-1,{}.D0"),
        lines("GRID\t{n}\t\t{}.\t{}.\t{}. $ A comment, with a comma").replace("\t0.", "\t"),
        "INCLUDE 'points\n  .blk'\n",
        lines("GRID,{n},7,{1}.,{2}.,{0}.", BOX - [0, 0, 1]) + "CORD2R,7,,0.,0.,1.,1.,0.,1.,+\n+,0.,1.,1.\n",
        "".join(
            f"GRID,{n},,{math.hypot(x, y)},{math.degrees(math.atan2(y, x))},{z - 1.0}\n"
            for n, (x, y, z) in enumerate(BOX.tolist(), 1)
        )
        + "GRDSET,,8\nCORD2C,8,9,0.,0.,0.,0.,0.,1.\n,1.\nCORD2R,9,,0.,0.,1.,0.,0.,2.\n,1.,0.,1.\n",
    ],
    ids=["large fields", "free fields", "tabs and blanks", "included", "turned", "cylindrical"],
)
def test_nastrans_ways_to_give_points(tmp_path, grids):
    (tmp_path / "points.blk").write_text(decks.GRIDS)
    check_box(read(tmp_path / "part.dat", decks.NASTRAN.replace(decks.GRIDS, grids)), 4, 5)


def test_no_reader_imports_firedrake(shell):
    modules = ", ".join(f"fdal.meshes.files.formats.{kind.module}" for kind in FORMATS if kind.module)
    code = f"import sys, fdal.meshes.files.reading, {modules}; print({{'firedrake', 'gmsh'}} & sys.modules.keys())"
    assert shell.run(*shell.python(), "-c", code).stdout == "set()\n"


def test_nastrans_bulk_data_alone_with_names_and_cards_that_are_left_out(tmp_path):
    mesh = read(tmp_path / "part.nas", f'$HMNAME PROP      4"Mild steel" 5\n{decks.GRIDS}{decks.CHEXA}CBAR,2,1,1,7\n')
    assert region(mesh, "Mild steel") == pytest.approx(6) and mesh.notes[1] == "its cards CBAR are left out"


def test_exodus_blocks_side_sets_and_node_sets(tmp_path):
    shapes = {"HEX8": "12345678", "TETRA": "1245", "WEDGE6": "124568", "PYRAMID5": "12345"}
    faces = ["1256 2367 3478 1458 1234 5678", "125 245 145 124", "1256 2468 1458 124 568", "125 235 345 145 1234"]
    points = np.vstack([BOX + [10 * k, 0, 0] for k in range(4)])
    blocks = [(10 + k, f"Stück {k}", kind, [[8 * k + int(n) for n in shapes[kind]]]) for k, kind in enumerate(shapes)]
    sides = [(10 * k + side, "", [k + 1], [side]) for k in range(4) for side in range(1, len(faces[k].split()) + 1)]
    mesh = read(exodus(tmp_path / "part.e", points, blocks, sides, [(1, "top", [5, 6, 7, 8])]))
    assert mesh.region_names == {f"Stück {k}": (10 + k,) for k in range(4)}
    assert [region(mesh, 10 + k) for k in range(4)] == pytest.approx([6, 1, 3, 2])
    for tag, *_ in sides:
        expected = points[[8 * (tag // 10) + int(n) - 1 for n in faces[tag // 10].split()[tag % 10 - 1]]]
        assert mesh.cells.points[np.unique(mesh.cells.boundaries[tag])].tolist() == expected.tolist()
    assert mesh.boundary_names == {"top": (7,)} and centre(mesh, "boundary", 7) == pytest.approx([0.5, 1, 3])


def test_exodus_elements_of_order_2_in_netcdf_4(tmp_path):
    brick = with_middles(BOX, "12 23 34 41 15 26 37 48 56 67 78 85 12345678 1234 5678 1485 2376 1265 3487")
    wedge = with_middles(BOX[[0, 1, 3, 4, 5, 7]] + 9, "12 23 31 14 25 36 45 56 64")
    blocks = [(1, "", "HEX27", [list(range(1, 28))]), (2, "", "WEDGE", [list(range(28, 43))])]
    mesh = read(exodus(tmp_path / "part", [*brick, *wedge], blocks, version="NETCDF4"))
    assert curved_volume(mesh) == pytest.approx(9) and bend(mesh) < 1e-12


def test_a_flat_exodus_mesh_whole_and_truncated(tmp_path):
    blocks = [(1, "", "TRI3", [[1, 2, 3], [1, 3, 4]])]
    mesh = read(path := exodus(tmp_path / "part.exo", BOX[:4, :2], blocks, [(3, "a", [1], [2])], [(4, "b", [3, 4])]))
    assert [centre(mesh, "boundary", name) for name in "ab"] == [[1, 1], [0.5, 2]]
    with pytest.raises(InputError, match="truncated: node_ns1"):
        read(path, path.read_bytes()[:-1])


def test_a_medit_file_without_its_last_line_gets_a_note(tmp_path):
    mesh = read(tmp_path / "part.mesh", decks.MEDIT.removesuffix("End\n"))
    check_box(mesh, 4, 5)
    assert "may have been cut off" in mesh.notes[1]


def test_med_groups_of_nodes_and_names_beyond_ascii(tmp_path):
    mesh = meshio.Mesh(BOX * 1.0, [("hexahedron", [range(8)])], {"point_tags": BOX[:, 2]}, {"cell_tags": [[-1]]})
    mesh.point_tags, mesh.cell_tags = {3: ["top"]}, {-1: ["a", "b"]}
    meshio.write(path := tmp_path / "part.med", mesh)
    with h5py.File(path, "r+") as file:
        (family,) = file["FAS/mesh/ELEME"].values()
        family["GRO/NOM"][0] = np.frombuffer("pièce".encode().ljust(80), np.int8)
    mesh = read_mesh_file(path.rename(tmp_path / "part.h5"))
    check_box(mesh, "pièce", "top")
    assert mesh.region_names == {"b": (1,), "pièce": (2,)}


def test_netgens_own_order_of_midside_nodes(tmp_path):
    brick = with_middles(BOX, "12 34 41 23 56 78 85 67 15 26 37 48")
    wedge = with_middles(BOX[[0, 1, 3, 4, 5, 7]] + 9, "13 12 23 46 45 56")
    rows = ["1 20 " + " ".join(map(str, range(1, 21))), "1 12 " + " ".join(map(str, range(21, 33)))]
    points = lines("{} {} {}", np.vstack([brick, wedge]))
    text = "\n".join(["mesh3d\ndimension\n3\nvolumeelements\n2", *rows, "points\n32", points, "endmesh"])
    mesh = read(tmp_path / "part.vol.gz", gzip.compress(text.encode()))
    assert curved_volume(mesh) == pytest.approx(9) and bend(mesh) < 1e-12


@pytest.mark.parametrize("edges", ["2\n2\n1 0 1 2 -1 -1\n2 0 2 3 -1 -1", "3\n2\n1 2 -1 -1 0 1 0\n2 3 -1 -1 0 1 1"])
def test_netgens_old_and_new_edges_with_one_name(tmp_path, edges):
    start = f"mesh3d\ndimension\n2\nsurfaceelements\n1\n2 1 0 0 3 1 2 3\nedgesegmentsgi{edges}\npoints\n3\n"
    mesh = read(tmp_path / "part.vol", start + lines("{} {} {}", BOX[:3]) + "bcnames\n2\n1 wall\n2 wall\nendmesh")
    assert mesh.boundary_names == {"wall": (1, 2)} and [boundary(mesh, 1), boundary(mesh, 2)] == [1, 2]


@pytest.mark.parametrize(
    ("name", "options"),
    [("part.meshb", {}), ("part.vtk", {"binary": True}), ("part.vtu", {"compression": "lzma"}), ("part.xdmf", {})],
)
def test_binary_files(tmp_path, name, options):
    check_box(read(decks.by_meshio(tmp_path / name, **options)), 4, 5)


@pytest.mark.parametrize("mode", ["raw", "base64", "legacy"])
def test_what_vtk_writes_of_lagrange_cells(tmp_path, mode):
    from vtkmodules import vtkFiltersSources, vtkIOLegacy, vtkIOXML

    source = vtkFiltersSources.vtkCellTypeSource()
    source.SetCellType({"raw": 72, "base64": 71, "legacy": 72}[mode])
    source.SetCellOrder(2)
    source.SetBlocksDimensions(1, 2, 3)
    writer = vtkIOLegacy.vtkUnstructuredGridWriter() if mode == "legacy" else vtkIOXML.vtkXMLUnstructuredGridWriter()
    if mode == "raw":
        writer.EncodeAppendedDataOff()
    writer.SetInputConnection(source.GetOutputPort())
    writer.SetFileName(str(tmp_path / "part"))
    writer.Write()
    mesh = read(tmp_path / "part")
    assert curved_volume(mesh) == pytest.approx(6) and bend(mesh) < 1e-6


def test_of_several_arrays_the_tags_are_named(tmp_path):
    mesh = read(tmp_path / "part.vtu", decks.VTU.replace("vtkOriginalCellIds", "colour").replace("zone", "Material"))
    check_box(mesh, 4, 5)
    assert mesh.notes[1] == "its tags are the cell array 'Material', and not 'colour'"


@pytest.mark.parametrize("name", ["mesh_boundaries.xdmf", "facet_mesh.xdmf", "MF.xdmf"])
def test_a_file_of_facets_beside_an_xdmf_mesh(tmp_path, name):
    (tmp_path / name).write_text(xdmf(grid("Quadrilateral", "0 1 2 3", 5, BOX[4:])))
    (tmp_path / "mesh_facets.xdmf").write_text(xdmf(grid("Quadrilateral", "0 1 2 3", 6, BOX + 1)))
    (tmp_path / "mesh_fine_facets.xdmf").write_text("Another mesh's")
    mesh = read(tmp_path / "mesh.xdmf", xdmf(grid(*decks.HEXAHEDRON, 4, BOX)))
    check_box(mesh, 4, 5)
    assert list(mesh.cells.boundaries) == [5]
    assert {*mesh.notes[1:]} == {
        f"tags are also read from {name}",
        "mesh_facets.xdmf is for another mesh, and is left out",
    }
    with pytest.raises(InputError, match="name that file"):
        read(tmp_path / name, xdmf(grid("Polyline", "0 1", 5, BOX)))


def test_a_universal_files_group_of_nodes_and_its_need_of_gmsh(tmp_path, monkeypatch):
    assert centre(read(tmp_path / "part.unv", decks.UNV), "boundary", "Floor") == pytest.approx([0.5, 1, 0])
    (tmp_path / "gmsh.py").write_text("raise OSError('libGLU.so.1 is missing')")
    monkeypatch.setenv("PYTHONPATH", str(tmp_path))
    with pytest.raises(InputError, match=r"needs Gmsh's Python library \(libGLU.*\.med file"):
        read(tmp_path / "part.unv")


@pytest.mark.parametrize(
    ("name", "content", "cause"),
    [
        ("a.txt", "Point(1) = {0, 0, 0};", "in no format that fdal knows"),
        ("a.unv", "Point(1) = {0, 0, 0};", "not a universal file"),
        ("a.unv", decks.UNV.replace("5 6 7 8\n", "Point(1) = {0, 0, 0};\n"), "words among its nodes"),
        ("a.unv", decks.UNV.replace("30 115", "30 312"), "such as pyramids"),
        ("a.unv", decks.UNV.replace("20 44 2 1 7 4", "20 44"), "or is damaged"),
        ("a.unv", decks.UNV.replace("1 7 8\n", "1 7 7 8\n"), "is damaged"),  # Gmsh 4.15 crashes on it.
        ("a.unv", decks.UNV[:-10], "truncated"),
        ("a.mesh", "MFEM mesh v1.0\n", "MFEM"),
        ("a.mesh", decks.MEDIT.replace("Hexahedra", "HexahedraQ3"), "order 3"),
        ("a.mesh", decks.MEDIT[:-10], "truncated"),
        ("a.med", "version https://git-lfs.github.com/spec/v1\n", "git lfs pull"),
        ("a.med", "", "is empty"),
        ("a.h5", b"\x89HDF\r\n\x1a\n", "if an .xdmf file refers to it"),
        ("a.bdf", decks.NASTRAN[:-10], "no ENDDATA"),
        ("a.bdf", decks.NASTRAN.replace("7       8\n", "7       8       1\n"), "all midside nodes or none"),
        ("a.bdf", decks.NASTRAN.replace("7       8\n", "7       9\n"), "GRID 9"),
        ("a.bdf", decks.NASTRAN.replace("ENDDATA", "GRDSET,,3\nENDDATA"), "coordinate system 3"),
        ("a.bdf", f"{decks.GRIDS}CTRIAX6,1,1,1,,2,,5\nRBE2,2,1,1,7\n", r"\(its cards CTRIAX6, RBE2 are left out\)"),
        ("a.vol", decks.NETGEN[:-20], "truncated"),
        ("a.vtu", decks.VTU.replace("</Piece>", "</Piece><Piece />"), "in 2 pieces"),
        ("a.vtu", decks.VTU.replace("72 9", "72 6"), "VTK's type 6"),
        ("a.vtk", decks.VTK.replace("UNSTRUCTURED_GRID", "POLYDATA"), "POLYDATA"),
        ("a.xdmf", decks.XDMF.replace('NumberType="Int">4 5 6 7', 'Format="HDF">a.h5:/b'), "a.h5, which is missing"),
        ("a.xdmf", xdmf(*(grid(*decks.HEXAHEDRON, 1, BOX * k) for k in (1, 2))), "several meshes"),
    ],
    ids=lambda value: value[:25] if isinstance(value, str) and "\n" not in value else "",
)
def test_a_refusal(tmp_path, name, content, cause):
    with pytest.raises(InputError, match=cause):
        read(tmp_path / name, content)


@pytest.mark.parametrize("name", ["list.vtk", "grid.vtk", "part.med"])
def test_a_file_that_declares_more_than_memory_holds_is_refused_at_once(samples, tmp_path, name):
    (tmp_path / "list.vtk").write_text(decks.VTK.replace("POINTS 8", "POINTS 900000000000"))
    structured = "STRUCTURED_POINTS\nDIMENSIONS 2000 2000 2000\nORIGIN 0 0 0\nSPACING 1 1 1\n"
    (tmp_path / "grid.vtk").write_text(decks.VTK.partition("UNSTRUCTURED")[0] + structured)
    with h5py.File(shutil.copy(samples / "pipe1.med", tmp_path / "part.med"), "r+") as file:
        (mesh,) = file["ENS_MAA"].values()
        (step,) = mesh.values()
        del step["NOE/COO"]
        step.create_dataset("NOE/COO", (3 * 10**8,), float, chunks=True).attrs["NBR"] = 10**8
    start = time.monotonic()
    with pytest.raises(InputError, match="more nodes or elements than memory holds"):
        read_mesh_file(tmp_path / name)
    assert time.monotonic() - start < 10
