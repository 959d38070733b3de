"""Files of points as people and spreadsheets write them: each is read rightly, or refused with its cause."""

import pytest

import fdal
from fdal.spreadsheets.point_files import read_points


@pytest.fixture
def read(tmp_path):
    def points(content, dimension=2):
        (tmp_path / "points.csv").write_bytes(content if isinstance(content, bytes) else content.encode())
        return read_points(tmp_path / "points.csv", dimension)

    return points


@pytest.mark.parametrize(
    "content",
    [
        b"0.25,0.5\n-1,1e-1\n",
        b"\xef\xbb\xbfx1,x2\r\n0.25,0.5\r\n,\r\n-1,0.1",
        b"Messf\xfchler;Y (m);X (m);;\r\n=A1;0,5;0,25;;\r\nb;1E-01;-1;;\r\n",
        "name\tx\ty\n1\t0,25\t0,5\n2\t\N{MINUS SIGN}1\t0,1\n".encode("utf-16"),
        b'sep=,\n"a;b","0,25","0,5"\rc, -1, "0,1"',
        b"Sensors\n\nname,x,y\n,m,m\na,0.25,0.5\nb,-1,0.1\n",
        b"# sensors\n0.25  0.5\n-1 0.1\n",
        "0,25 0,5\n-1 0,1\n",
        "Date,2024\nname,x,y\n---,---,---\na,0.25,0.5\nb,-1,0.1\n",
        "name,x,y\n,-,-\na,0.25,0.5\nb,-1,0.1\n",
        "Positions x and y\nname x y T\na 0.25 0.5 21\nb -1 0.1 22\n",
        "Positions x and y\nRoom 1\t0.25\t0.5\tbay 2\nRoom 2\t-1\t0.1\tbay 3\n",
        "BM,0.25,0.5\n7,-1,0.1\n",
        "Grid in x, steps in y\ny,x\n0.5,0.25\n0.1,-1\n",
    ],
)
def test_points_as_spreadsheets_save_them(read, content):
    assert read(content).coordinates.tolist() == [[0.25, 0.5], [-1, 0.1]]


@pytest.mark.parametrize(
    ("content", "point", "notes"),
    [
        ("0,05 30,2", [0.05, 30.2], []),
        ("120,5 300,25", [120.5, 300.25], []),
        ("A 0,05 30,2", [0.05, 30.2], ["A"]),
        ("0,05 30,2 1,5", [0.05, 30.2, 1.5], []),
        ("x y\n1 200,5", [1, 200.5], []),
        ("x,y\n1 200,5", [1200, 5], []),
        ("1, 2", [1, 2], []),
        ("1 ,2", [1, 2], []),
        ("1 000,2 000", [1000, 2000], []),
        ("Row 2 place 1,100,200", [100, 200], ["Row 2 place 1"]),
        ("x,y,note\n0.05,30,left; by the door", [0.05, 30], ["left; by the door"]),
        ("0.05,30,left; by the door", [0.05, 30], ["left; by the door"]),
        ("x,y,note\n0.05,30,see 1;2;3", [0.05, 30], ["see 1;2;3"]),
        ('0.05,30,"a;1;2;b"', [0.05, 30], ["a;1;2;b"]),
        ("0.05 30 left,top", [0.05, 30], ["left,top"]),
        ("Door, left;0,05;30", [0.05, 30], ["Door, left"]),
        ('"4,401,650.25","654,550"', [4401650.25, 654550], []),
        ("4.401.650,25;654.550", [4401650.25, 654550], []),
        ("4 401 650,25\t654 550", [4401650.25, 654550], []),
    ],
)
def test_separators(read, content, point, notes):
    points = read(content, len(point))
    assert (points.coordinates.tolist(), points.notes) == ([point], [notes])


@pytest.mark.parametrize(
    ("header", "columns"),
    [
        ("x_err,y_err,x,y", [3, 4]),
        ("x_err,y_err,x_local,y_local", [3, 4]),
        ("x (std),y (std),X [mm],Y [mm]", [3, 4]),
        ("id,y_measured,x,y", [3, 4]),
        ("x_m,y_m,y,T", [1, 2]),
        ("x_mm,y_mm,x,y", [3, 4]),
        ("y,x1,x2,x", [2, 3]),
        ("Y-coord,X-coord,a,b", [2, 1]),
        ("posY,posX,a,b", [2, 1]),
        ("id,Northing,Easting,z", [3, 2]),
        ("x_utm,y_utm,a,b", [1, 2]),
        ("x,y,2023,2024", [1, 2]),
        ("2023,2024,x/m,y/m", [3, 4]),
        ("# x y a b", [1, 2]),
        ("# x y a", [2, 3]),
        ("id x (m) y (m) a", [2, 3]),
    ],
)
def test_headers(read, header, columns):
    assert read(f"{header}\n{(',' if ',' in header else ' ').join('1234')}").coordinates.tolist() == [columns]


def test_lines_that_may_be_points_or_not_get_a_warning(read, capsys):
    points = read("name,y,x\nunit,mm,[mm]\nName,Hochwert,Rechtswert\nCellar\na,1,2\nTotal,1,2")
    assert points.origin == "x1 from column 3 ('x'), x2 from column 2 ('y'), from line 5 on"
    assert [line.split()[4] for line in capsys.readouterr().err.splitlines()] == ["3", "4", "6"]


@pytest.mark.parametrize(
    ("content", "message"),
    [
        ("", "holds no points"),
        ("x1,x2\n", "holds no points"),
        ("x,y,2023,2024\n", "holds no points"),
        ("0,25,0,5\n", "line 1 has 4 numbers"),
        ("0,05 30,2 7,5\n", "line 1 has 3 numbers"),
        ("1,0.5,0.3,Room 1 2\n", "line 1 has 3 numbers"),
        ("x_err,y_err,a,b\n1,2,3,4\n", "line 2 has 4 numbers"),
        ("x,y\n1,2\n0,25,0,5\n", "line 3 has more cells than line 1"),
        ('x,y\n"654,550",7\n', "the comma in '654,550' may part thousands or decimals"),
        ("1 200,5\n", "line 1 may be parted by commas or by spaces"),
        ("x_local,y_local,x_map,y_map\n1,2,3,4\n", r"column 1 \('x_local'\) and column 3 \('x_map'\) may each be"),
        ("Ost,Nord,2023,2024\n1,2,3,4\n", "line 1 may be a point, or a header with numbers"),
        ("Point name x y T\nA 1 2 3\n", "line 1 has more words than there are columns"),
        ("x;y\n1;2\n1.234,5;nan\n", "line 3: y is 'nan', and not a number"),
        ("name,x,y\nA,#N/A,#N/A\nB,0.05,30\n", "line 2: x is '#N/A', and not a number"),
        ("name,x,y\nA,#N/A,#N/A\n", "line 2: x is '#N/A'"),
        ("name,x,y\nA,open,open\nB,0.05,30\n", "line 2: x is 'open'"),
        ("name,x,y\nA,,\nB,0.05,30\n", "line 2: x is ''"),
        ("name,x,y\nA,5cm,3cm\nB,0.05,30\n", "line 2: x is '5cm'"),
        ("A,#DIV/0!,NaN\nB,0.05,30\n", "line 1: column 2 is '#DIV/0!'"),
        ('x,y\n"1,2\n', "is not CSV"),
    ],
)
def test_bad_points(read, content, message):
    with pytest.raises(fdal.InputError, match=message):
        read(content)
