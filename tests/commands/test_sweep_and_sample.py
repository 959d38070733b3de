"""--set, `fdal sweep` and `fdal sample`."""

import csv
import shutil
import signal

import numpy as np
import pytest
from conftest import CHECKOUT, written
from firedrake import COMM_WORLD
from matplotlib.text import Text
from pytest import approx
from synthetic_run import cube, write_run

import fdal
from fdal import cli
from fdal.pictures import draw
from fdal.pictures.trade_off import trade_off_figure
from fdal.runtime.parallel import on_root
from fdal.spreadsheets.sheets import as_csv
from fdal.storage.points import sample
from fdal.storage.stored_summary import read_summary
from fdal.storage.vtk import SOLUTION, FieldMesh, read_grid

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


@pytest.mark.mpi
def test_overwriting_a_sweep_removes_its_runs_and_nothing_of_the_users(folder):
    out, problem = folder / "out", written(folder, UNIFORM)

    def sweep(vary):
        status = cli.main(["sweep", str(problem), "--vary", vary, "--output", str(out), "--overwrite", "--quiet"])
        return status, on_root(COMM_WORLD, lambda: {path.name for path in out.iterdir()} - {"sweep.csv", "sweep.png"})

    def add_the_users_files():
        shutil.copytree(out / "limit=3.0", out / "limit=7.0")
        (out / "limit=6.0").rename(folder / "elsewhere")
        (out / "limit=6.0").symlink_to(folder / "elsewhere")
        for name in ("fields/notes.txt", "summary.json"):
            (out / "limit=4.0" / name).write_text("mine")

    assert sweep("limit=3,4,5,6")[0] == 0
    on_root(COMM_WORLD, add_the_users_files)
    everything = {f"limit={value}.0" for value in range(3, 8)}
    assert sweep("limt=3") == sweep("alpha=-1") == (2, everything)
    assert sweep("limit=2,3") == (0, everything - {"limit=5.0"} | {"limit=2.0"})
    assert sweep("alpha=1") == (0, {"alpha=1.0", "limit=4.0", "limit=6.0", "limit=7.0"})
    assert {path.name for path in (out / "limit=4.0").rglob("*")} == {"fields", "notes.txt", "summary.json"}
    assert [fdal.load(out / name).status for name in ("alpha=1.0", "limit=6.0", "limit=7.0")] == ["converged"] * 3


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


def test_set_and_the_final_report(shell):
    (shell.folder / "part.toml").write_text(UNIFORM)
    done = shell.fdal("solve", "part.toml", "--set", "limit=3/2", "--output", "out")
    lines = [" ".join(line.split()) for line in done.stdout.partition(": converged on")[2].splitlines()]
    assert lines[3] == "total control 1.5" and lines[5].startswith("highest cost $5 or $6") and "dJ/d limit -1" in lines
    assert "global minimum" in done.stdout
    figure = draw(shell.folder / "out")["solution"]
    figure.savefig(shell.folder / "picture.png")
    assert "total control 1.5; cost $5 or $6 from 1.5" in figure.get_suptitle()
    assert not figure.axes[0].title.get_parse_math()


def test_sample_says_which_columns_it_took(tmp_path, capsys):
    points, cells = cube(2)
    write_run(tmp_path, points, cells, state=points @ [1, 10])
    (tmp_path / "points.csv").write_text("x_err,Y-coord,X-coord\n0.01,0.5,0.25\n")
    assert cli.main(["sample", str(tmp_path), "--points", str(tmp_path / "points.csv")]) == 0
    printed = capsys.readouterr()
    (row,) = csv.DictReader(printed.out.splitlines())
    assert [float(row[key]) for key in ("x1", "x2", "state", "x_err")] == approx([0.25, 0.5, 5.25, 0.01], rel=1e-12)
    assert "took x1 from column 3 ('X-coord'), x2 from column 2 ('Y-coord'), from line 2 on" in printed.err


@pytest.mark.parametrize("dimension", [2, 3])
@pytest.mark.parametrize("shape", ["box", "slanted", "notched"])
def test_points_within_round_off_of_the_boundary_have_values(shape, dimension):
    nodes, cells = cube(4, dimension)
    wanted = cube(8, dimension)[0]
    if shape == "notched":
        cells, wanted = cells[(nodes[cells].mean(axis=1) < 0.5).any(axis=1)], wanted[(wanted <= 0.5).any(axis=1)]
    mapping = (np.eye(dimension) + 0.3 * np.tri(dimension, k=-1) * (shape == "slanted")) * [0.7 - 0.6, 40, 1][
        :dimension
    ]
    grid = FieldMesh(nodes @ mapping, cells, dict.fromkeys(SOLUTION, nodes.sum(axis=1)))
    noise = np.random.default_rng(0).uniform(-1e-8, 1e-8, wanted.shape)
    assert sample(grid, (wanted + noise) @ mapping)[:, 0] == approx(wanted.sum(axis=1), abs=1e-7)
    assert np.isnan(sample(grid, (wanted[wanted[:, 0] == 0] - 1e-3) @ mapping)).all()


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
        assert "655000" in texts and not any("upper limit" in text or "e+06" in text for text in texts)
