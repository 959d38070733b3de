"""Sensors from files as people save them, and from rows."""

import numpy as np
import pytest
from firedrake import COMM_WORLD

import fdal
from fdal.model.sensors import as_sensors
from fdal.runtime.parallel import on_root

pytestmark = pytest.mark.mpi

LINES = ["line 2", "line 3"]


def read(folder, text, dimension=2):
    on_root(COMM_WORLD, lambda: (folder / "sensors.csv").write_text(text, encoding="utf-8"))
    return as_sensors(folder / "sensors.csv", dimension, COMM_WORLD)


@pytest.mark.parametrize(
    ("text", "names"),
    [
        ("x1,x2,y\n0.5,1,300.5\n2,3,310", LINES),
        ("0.5,1,300.5\n2,3,310", ["line 1", "line 2"]),
        ("a 0.5 1 300.5\nb 2 3 310", ["a", "b"]),
        ("Run 4\n\nT (K);Name;Y (m);X (m)\n300,5;a;1;0,5\n310;b;3;2", ["a", "b"]),
        ("x\ty\tT\nm\tm\t[K]\n0.5\t1\t300.5\n2\t3\t310", ["line 3", "line 4"]),
        ("Sensor no.,x,y,T,std dev\n7,0.5,1,300.5,0.1\n9.0,2,3,310,0.1", ["7", "9"]),
        ("x,y,time,Sensor reading\n0.5,1,60,300.5\n2,3,60,310", LINES),
        (",x,y,T,unit\n0,0.5,1,300.5,K\n1,2,3,310,K", LINES),
        ("x,y,z,T\n0.5,1,0,300.5\n2,3,0,310", LINES),
        ("T,z (m),r (m)\n300.5,1,0.5\n310,3,2", LINES),
        ("name,x,y,T\na,0.5,1,300.5\na,2,3,310", ["a (line 2)", "a (line 3)"]),
        ("name,x,y,T\n,0.5,1,300.5\nb,2,3,310", ["line 2", "b"]),
    ],
)
def test_the_forms_of_a_file(folder, text, names):
    sensors = read(folder, text)
    assert (sensors.points.tolist(), sensors.readings.tolist()) == ([[0.5, 1], [2, 3]], [300.5, 310])
    assert sensors.names == names


def test_the_columns_are_announced(folder, capsys):
    assert read(folder, "id,T,z,y,x\na,300,3,2,1", 3).points.tolist() == [[1, 2, 3]]
    note = "z'), the reading from column 2 ('T'), the name from column 1 ('id')"
    assert (note in capsys.readouterr().err) == (COMM_WORLD.rank == 0)


@pytest.mark.parametrize(
    ("text", "message"),
    [
        ("", "holds no sensors"),
        ("x,y,T", "holds no sensors"),
        ("x,y,name\n1,2,a", "has no column of readings"),
        ("x,y,time,T\n1,2,60,300", "column 4 ('T') may each hold the readings; title only the right one \"reading\""),
        ("x,y,time,T\n1,2,60,300 K", "may each hold the readings"),
        ("x,y,z,T\n1,2,3,300\n1,2,4,301", "seems a third coordinate"),
        ("id,x,T\n1,2,300", "does not say that the coordinates are"),
        ("1,2,3,300", "line 1 has 4 numbers"),
        ("x,y,T\n1,2,300\n2,3,#N/A", "line 3: T is '#N/A'"),
        ("x,y,T\n1,2,\n2,3,300", "line 2: T is ''"),
        ("x,y,T\n1,2,300,5", "line 2 has more cells"),
        ("name,x,y,T\na,1,2,300\nMean,1,2,300", "may sum up the others"),
    ],
)
def test_a_doubtful_file_is_refused(folder, text, message):
    with pytest.raises(fdal.InputError) as caught:
        read(folder, text)
    assert message in str(caught.value) and "sensors.csv: " in str(caught.value)


@pytest.mark.parametrize("rows", [[(0, 1, 2)], np.array([[0, 1, 2]]), [np.array([0.0, 1, 2])]])
def test_rows(rows):
    points, readings, names = as_sensors(rows, 2, COMM_WORLD)
    assert (points.tolist(), readings.tolist(), names) == ([[0, 1]], [2], ["row 1"])


@pytest.mark.parametrize(
    ("rows", "message"),
    [
        ([], "has no rows"),
        (3, "must be the path"),
        ([0, 1, 2], "row 1 must be a list of 2 coordinates and a reading"),
        ([[0, 1, 2], [0, 1]], "row 2 must be a list"),
        ([[0, 1, np.nan]], "row 1 must hold only finite numbers"),
        ([[0, 1, "2"]], "row 1 must hold only finite numbers"),
    ],
)
def test_wrong_rows_are_refused(rows, message):
    with pytest.raises(fdal.InputError, match=message):
        as_sensors(rows, 2, COMM_WORLD)
