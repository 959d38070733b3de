"""--set, `fdal sweep` and `fdal sample`."""

import csv
import signal

import numpy as np
import pytest
from conftest import CHECKOUT
from matplotlib.text import Text
from pytest import approx

import fdal
from fdal.pictures import draw
from fdal.pictures.trade_off import trade_off_figure
from fdal.storage.points import read_points, sample
from fdal.storage.spreadsheets import as_csv
from fdal.storage.stored_summary import read_summary
from fdal.storage.vtk import read_grid

# y = u = min(2, limit), and no less than 1.
UNIFORM = """
[parameters]
limit = 5
[domain]
shape = "rectangle"
lower = [-1, 0]
upper = [0, 1]
[equation]
nonlinearity = "y"
[objective]
target = 4
alpha = 1
[state]
upper = "limit"
[control]
lower = 1
budget = 9
[labels]
state = "cost $5 or $6"
"""


def table(path):
    with path.open(encoding="utf-8-sig") as file:
        return list(csv.DictReader(file))


@pytest.mark.parametrize("ranks", [1, 2])
def test_a_sweep_survives_an_infeasible_value_and_its_runs_can_be_sampled(shell, ranks):
    (shell.folder / "part.toml").write_text(UNIFORM)
    words = ["sweep", "part.toml", "--vary", "limit=3,0.5,1.5", "--refine", 1, "--output", "out"]
    done = shell.fdal(*words, ranks=ranks)
    assert done.returncode == 0 and done.stdout.count("infeasible") == 1, done.stderr
    rows = table(shell.folder / "out/sweep.csv")
    assert list(rows[0])[:6] == ["limit", "status", "objective", "control_total", "state_min", "state_max"]
    assert [(row["status"], float(row["state_max"] or 0)) for row in rows] == [
        ("converged", approx(2)),
        ("infeasible", 0),
        ("converged", approx(1.5)),
    ]
    assert (shell.folder / "out/sweep.png").stat().st_size > 10000
    assert shell.summary("out/limit=1.5")["sensitivities"] == approx({"limit": -1}, rel=1e-4)
    assert "already holds a sweep" in shell.fdal(*words).stderr

    done = shell.fdal("sample", "out/limit=1.5", "--line", "-1,0", "0.5,0", "--count", 4, ranks=ranks)
    rows = list(csv.DictReader(done.stdout.splitlines()))
    assert [float(row["state"] or 0) for row in rows] == approx([1.5, 1.5, 1.5, 0])
    assert done.stderr.count("1 of 4 points") == 1


def test_a_warning_is_printed_once_and_stands_in_each_row_that_has_it(shell):
    text = UNIFORM.replace("[equation]", '[equation]\nvelocity = ["min(speed, 90)", 0]')
    (shell.folder / "part.toml").write_text(text.replace("limit = 5", "limit = 5\nspeed = 1"))
    done = shell.fdal("sweep", "part.toml", "--vary", "speed=1,100,200", "--output", "out")
    assert done.stderr.count("warning") == done.stderr.count("at speed=100, velocity: the cell Péclet") == 1
    assert ["Péclet" in row["message"] for row in table(shell.folder / "out/sweep.csv")] == [False, True, True]


def test_a_sweep_that_is_stopped_keeps_what_is_done(shell):
    values = ",".join(str(1e-3 * (1 + number / 100)) for number in range(300))
    words = ["sweep", CHECKOUT / "examples/cubic-box.toml", "--vary", f"alpha={values}", "--output", "out"]
    process = shell.start(*shell.python(), "-m", "fdal", *words)
    assert "converged" in process.stdout.readline() + process.stdout.readline()
    process.send_signal(signal.SIGTERM)
    process.communicate(timeout=60)
    statuses = [row["status"] for row in table(shell.folder / "out/sweep.csv")]
    assert process.returncode == 75 and (statuses[0], statuses[-1]) == ("converged", "interrupted")


def test_values_beyond_the_knee_share_a_caption():
    figures = {310: (2, 5), 300: (1, 9), 290: (None, None), 320: (3, 1), 330: (3.001, 1), 340: (3.001, 1)}
    rows = [{"t": t, "status": "converged", "control_total": a, "target_miss": b} for t, (a, b) in figures.items()]
    captions = trade_off_figure("t", rows, "part", {}).axes[-1].texts
    assert [caption.get_text() for caption in captions] == ["300", "310", "320 to 340"]


def test_set_and_the_closing_lines(shell):
    (shell.folder / "part.toml").write_text(UNIFORM)
    done = shell.fdal("solve", "part.toml", "--set", "limit=3/2", "--output", "out")
    lines = [" ".join(line.split()) for line in done.stdout.partition(": converged on")[2].splitlines()]
    assert lines[1] == "control total 1.5" and lines[2].endswith("cost $5 or $6") and "dJ/d limit -1" in lines
    assert "global minimum" in done.stdout
    figure = draw(shell.folder / "out")["solution"]
    figure.savefig(shell.folder / "picture.png")
    assert "control total 1.5; cost $5 or $6 from 1.5" in figure.get_suptitle()
    assert not figure.axes[0].title.get_parse_math()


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
    ],
)
def test_points_as_spreadsheets_save_them(tmp_path, content):
    (tmp_path / "points.csv").write_bytes(content)
    assert read_points(tmp_path / "points.csv", 2).coordinates.tolist() == [[0.25, 0.5], [-1, 0.1]]


@pytest.mark.parametrize(
    ("content", "message"),
    [
        ("x1,x2\n", "holds no points"),
        ("0,25,0,5\n", "line 1 has 4 numbers"),
        ("x,y\n1,2\n0,25,0,5\n", "line 3 has more cells than line 1"),
        ('x,y\n"654,550",7\n', "the comma in '654,550' may part thousands or decimals"),
        ("x;y\n1;2\n1.234,5;nan\n", "line 3: y is 'nan', and not a number"),
        ('x,y\n"1,2\n', "is not CSV"),
    ],
)
def test_bad_points(tmp_path, content, message):
    (tmp_path / "points.csv").write_text(content)
    with pytest.raises(fdal.InputError, match=message):
        read_points(tmp_path / "points.csv", 2)


@pytest.mark.parametrize("line", ['"4,401,650.25","654,550"', "4.401.650,25;654.550", "4 401 650,25\t654 550"])
def test_thousands(tmp_path, line):
    (tmp_path / "points.csv").write_text(line)
    assert read_points(tmp_path / "points.csv", 2).coordinates.tolist() == [[4401650.25, 654550]]


def test_text_stays_text():
    assert as_csv([["=1+1", " @a", "-b", "-1.5", 'a,"b"', -2, np.nan]]) == '\'=1+1,\' @a,\'-b,-1.5,"a,""b""",-2.0,\n'


@pytest.mark.mpi
@pytest.mark.parametrize("upper", [(657000, 4401002), (657000, 4404000, 0.5)], ids=["thin", "flat"])
def test_a_linear_state_on_a_map_is_sampled_exactly_and_drawn_legibly(folder, upper):
    lower = np.array([653000, 4401000, 0])[: len(upper)]
    mesh = (fdal.rectangle if len(upper) == 2 else fdal.box)(lower=lower.tolist(), upper=upper, cells=3)
    slopes = 1 / (upper - lower)

    def plane(x):
        return sum(float(slope) * (x[axis] - float(lower[axis])) for axis, slope in enumerate(slopes))

    boundary = [fdal.Dirichlet("all", plane)]
    fdal.solve(fdal.Problem(mesh, alpha=1, control_bounds=(0, 0), boundary=boundary), output=folder)
    shares = np.random.default_rng(0).random((50, len(upper)))
    shares[:3] = [[0], [1], [1.001]]
    values = sample(read_grid(folder, read_summary(folder)), lower + shares / slopes)[:, 0]
    assert values == approx(np.where(np.arange(50) == 2, np.nan, shares.sum(axis=1)), abs=1e-6, nan_ok=True)
    if len(upper) == 2 and mesh.comm.rank == 0:
        figure = draw(folder)["solution"]
        figure.draw_without_rendering()
        texts = [text.get_text() for text in figure.findobj(Text)]
        assert "655000" in texts and not any("upper bound" in text or "e+06" in text for text in texts)
