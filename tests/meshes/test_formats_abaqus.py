"""Abaqus and CalculiX decks."""

import numpy as np
import pytest
from meshes.decks import ABAQUS, BOX, BRICK, lines
from meshes.measures import boundary, centre, read, region, volume

from fdal import InputError

NODES = "*NODE\n" + lines("{n},{},{},{}")
MIDDLE = [0.5, 1, 1.5]


@pytest.fixture
def deck(tmp_path):
    return lambda text: read(tmp_path / "part.inp", text)


@pytest.mark.parametrize(
    ("kind", "nodes", "faces"),
    [
        ("C3D8R", "12345678", "1234 5678 1256 2367 3478 1458"),
        ("DC3D4", "1245", "124 125 245 145"),
        ("C3D6T", "124568", "124 568 1256 2468 1458"),
        ("C3D5", "12345", "1234 125 235 345 145"),
        ("DC2D4", "1234", "12 23 34 14"),
        ("CPS3", "123", "12 23 13"),
    ],
)
def test_the_faces_of_each_shape(deck, kind, nodes, faces):
    surfaces = "".join(f"*SURFACE,NAME=F{k}\n9,S{k}\n" for k in range(1, len(faces.split()) + 1))
    mesh = deck(f"{NODES}*ELEMENT,TYPE={kind}\n9,{','.join(nodes)}\n{surfaces}")
    for k, face in enumerate(faces.split(), 1):
        found = mesh.cells.points[np.unique(mesh.cells.boundaries[mesh.boundary_names[f"F{k}"][0]])]
        assert found.tolist() == BOX[[int(node) - 1 for node in face], : found.shape[1]].tolist()


def test_the_edges_of_a_shell_and_what_is_left_out(deck):
    others = "*Element,type=MASS\n2,1\n*Element,type=B31,elset=Rail\n3,3,4,8\n"
    mesh = deck(f"{NODES}*Element,type=S4R\n1,1,2,3,4\n{others}*Surface,name=A\n1,E2\n*Surface,name=B\n1,S3\n1,SPOS\n")
    assert [centre(mesh, "boundary", name) for name in ("A", "B", "Rail")] == [[1, 1], [0.5, 0], [0.5, 2]]
    assert "its elements of the type MASS are left out" in mesh.notes


def test_instances_are_placed_and_keep_their_own_sets(deck):
    mesh = deck(f"""*Part, name="Heat sink"
{BRICK}*Solid Section, elset=_Picked, material=Copper
*Elset, elset=_Picked, internal
1,
*Surface, type=ELEMENT, name=Lid
_picked, S2
*Nset, nset=Foot
1, 2, 3, 4
*End Part
*Assembly, name=Assembly
*Instance, name=Left, part="Heat sink"
*End Instance
*Instance, name=Right,
  part="heat sink"
10., 0., 0.
10., 0., 0., 10., 0., 1., 90.
*End Instance
*Nset, nset=Foot, instance=Right
1, 2, 3, 4
*Elset, elset=Both
Left.Steel, RIGHT.1
*Surface, name=Skin
Left.Steel,
*Surface, name=Side, type=NODE
Left.1, 1.
Left.2
Left.5
Left.6
*Tie, name=Glue
Left.Lid, Right.Lid
*End Assembly
""")
    assert centre(mesh, "region", "Left") == pytest.approx(MIDDLE)
    assert centre(mesh, "region", "Right.Steel") == pytest.approx([9, 0.5, 1.5])
    assert [region(mesh, name) for name in ("Steel", "Both", "Copper")] == pytest.approx([12] * 3)
    areas = {"Lid": 4, "Right.Lid": 2, "Skin": 22, "Side": 3, "Foot": 2, "Left.Foot": 2}
    assert {name: boundary(mesh, name) for name in areas} == pytest.approx(areas)
    assert centre(mesh, "boundary", "Foot") == pytest.approx([9, 0.5, 0])
    assert not any("_Picked" in name for name in mesh.region_names) and "*TIE" in mesh.notes[1]


def test_included_files_are_found_as_on_windows(deck, tmp_path):
    (tmp_path / "Mesh").mkdir()
    (tmp_path / "Mesh/all.msh").write_text("*NODE, INPUT=points.txt, NSET=Nall\n" + BRICK[BRICK.index("*Element") :])
    (tmp_path / "Mesh/Points.txt").write_text(lines("{n},{},{},{}"), encoding="utf-16")
    (tmp_path / "lid.sur").write_text("1, S2")
    mesh = deck("*INCLUDE, INPUT=mesh\\ALL.msh\n**INCLUDE, INPUT=gone\n*SURFACE,NAME=Lid\n*include,input=C:\\lid.sur\n")
    assert [volume(mesh), boundary(mesh, "Nall"), boundary(mesh, "Lid")] == pytest.approx([6, 22, 2])


@pytest.mark.parametrize(
    ("system", "middle"),
    [
        ("5, 0, 0", [5.5, 1, 1.5]),
        ("0, 0, 0, 0, 2, 0", [-1, 0.5, 1.5]),
        ("0,0,0, 0,1,0\n0,0,1", [1.5, 0.5, 1]),
        ("", MIDDLE),
    ],
)
def test_a_local_system(deck, system, middle):
    assert centre(deck(f"*System\n{system}\n{BRICK}"), "region", "Steel") == pytest.approx(middle)


def test_a_set_of_nodes_is_the_outer_sides_that_it_spans_or_else_the_inner_ones(deck):
    nodes = "*Node\n" + lines("1{n},{},{},{}", BOX[4:] * [1, 1, 2]) + "*Element,type=C3D8\n2,5,6,7,8,11,12,13,14\n"
    sets = "*Nset,nset=Seam\n5,6,7,8\n*Nset,nset=Low,elset=Steel\n*Nset,nset=Edge\n1,2\n*Nset,nset=lid\n1,2,3,4\n"
    mesh = deck(ABAQUS + nodes + sets + "*Nset,nset=Every,generate\n1,4000000000\n")
    areas = {"Lid": 2, "Floor": 2, "Seam": 2, "Low": 20, "Every": 40}
    assert {name: boundary(mesh, name) for name in mesh.boundary_names} == pytest.approx(areas)


def test_midside_nodes_tell_a_thin_plates_faces_from_its_rim(deck):
    points = np.array([[0, 0], [4, 0], [4, 1], [0, 1], [2, 0], [4, 0.5], [2, 1], [0, 0.5]])
    plate = "*Node\n" + lines("{n},{},{}", points) + "*Element,type=DCAX8\n1,1,2,3,4,5,6,7,8\n"
    mesh = deck(plate + "*Nset,nset=Faces\n1,2,3,4,5,7\n")
    assert boundary(mesh, "Faces") == pytest.approx(8)
    assert "axisymmetric" in mesh.notes[1]


@pytest.mark.parametrize(
    ("text", "cause"),
    [
        (BRICK + "*Ngen\n1, 5", r"with \*NGEN"),
        (BRICK + "*Include, input=loads.inp", "loads.inp, which is missing"),
        (BRICK + "*Include, input=part.inp", "includes part.inp over and over"),
        (BRICK + "*Surface, name=A\nIron, S1", "the set Iron"),
        (BRICK + "*Surface, name=A\n1, S7", "face S7 of a hexahedron"),
        (BRICK + "*Elset\n1", "no ELSET="),
        (BRICK.replace("7, 8\n", "7, 9\n"), "node 9, which is not listed"),
        (BRICK[:-4], "9 whole numbers"),
        (BRICK.replace("3.", "3.x"), "3.X"),
        (BRICK.replace("DC3D8", "C3D15V").replace("15V", "12"), "type C3D12"),
        (NODES + "*Element, type=S3\n1, 1, 2, 7", "not with shells"),
        ("*Heading\n*Step", r"no \*NODE"),
    ],
    ids=lambda value: value[:20] * ("\n" not in value),
)
def test_a_refusal(deck, text, cause):
    with pytest.raises(InputError, match=cause):
        deck(text)
