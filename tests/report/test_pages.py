"""The report's pages, as files and in a real browser."""

import base64
import io
import json
import os
import re
import shutil
import subprocess
import sys
from contextlib import contextmanager

import numpy as np
import pytest
import synthetic_run
from conftest import CHECKOUT, ENVIRONMENT
from matplotlib.image import imread
from playwright.sync_api import sync_playwright
from pytest import approx

import fdal
from fdal import cli
from fdal.report import view
from fdal.storage.tags import PieceTags, tags_path, write_tags

pytestmark = pytest.mark.on_one_rank

PHONE = {"width": 360, "height": 480}
MARKUP = "</script><img src=x><b>%{x}</b><!--"
BLOCK = f"""
# {MARKUP}
[parameters]
limit = 2
load = 0
[domain]
shape = "box"
cells = 4
[regions]
core = "x3 > 0.5"
[equation]
source = "load*x1"
[[boundary]]
where = "bottom"
type = "dirichlet"
[objective]
weight = 0
alpha = 0
price = -1
[[limit]]
name = "{MARKUP}"
upper = "limit"
[[actuator]]
name = "{MARKUP}"
region = "core"
normalise = true
lower = 0
upper = 100
[[case]]
name = "idle {MARKUP}"
[[case]]
name = "loaded"
set = {{ load = 3 }}
[labels]
state = "temperature {MARKUP} (K)"
control = "power (W)"
length = "{MARKUP}"
"""


def fdal_command(*words):
    return cli.main(list(map(str, words)))


def report(folder):
    """The page's markup, without its scripts."""
    assert fdal_command("report", folder) == 0
    return (folder / "report.html").read_text(encoding="utf-8").partition("<script")[0]


def changed_summary(folder, **changes):
    path = folder / "summary.json"
    path.write_text(json.dumps(json.loads(path.read_text()) | changes))


@pytest.fixture(scope="module")
def browser():
    path = shutil.which(os.environ.get("FDAL_BROWSER", "chromium"))
    assert path, "these tests need Chromium, which `make test` installs; or set FDAL_BROWSER"
    with sync_playwright() as driver:
        flags = ["--disable-quic", "--use-angle=swiftshader", "--enable-unsafe-swiftshader"]
        yield driver.chromium.launch(executable_path=path, args=flags).new_context(viewport=PHONE)


class Tab:
    def __init__(self, page):
        self.page = page
        self.wait()

    def wait(self):
        state = "() => document.body.dataset.state !== 'busy' && document.body.dataset.state"
        assert self.page.wait_for_function(state, polling=20, timeout=120_000).json_value() == "ready"

    def choose(self, name, value):
        self.page.select_option(f"#{name}", value, force=True)
        self.wait()

    def click(self, selector):
        self.page.dispatch_event(selector, "click")
        self.wait()

    def box(self):
        script = "drawing.scrollIntoView(); drawing.getBoundingClientRect().toJSON()"
        return {key: value for key, value in self.page.evaluate(script).items() if key in ("x", "y", "width", "height")}

    def picture(self):
        """Of the canvas or the image in the drawing, which is several times faster than a screenshot."""
        script = """new Promise(requestAnimationFrame).then(() => new Promise(requestAnimationFrame)).then(() => {
            const scene = drawing._fullLayout.scene?._scene;
            scene?.glplot.redraw();
            return scene?.glplot.canvas.toDataURL() ?? [...drawing.querySelectorAll("image")].at(-1).href.baseVal;
        })"""
        colours = imread(io.BytesIO(base64.b64decode(self.page.evaluate(script).partition(",")[2])))
        return colours[..., :3] * colours[..., 3:]

    def move(self, across=0.5, down=0.5):
        box = self.box()
        self.page.mouse.move(box["x"] + across * box["width"], box["y"] + down * box["height"])

    def hover(self):
        """What the page says of the middle of the drawing, and the point that this concerns."""
        self.move(0.49)
        self.move()
        text = self.page.wait_for_selector("#readout:not(:empty)").inner_text()
        self.page.mouse.move(0, 0)
        return text, np.array(text.rpartition("at (")[2].rstrip(")").split(","), dtype=float)


@contextmanager
def opened(browser, path):
    """On a phone. It must give no error, make no request, and fit the width."""
    page, faults = browser.new_page(), []
    page.on("console", lambda message: message.type == "error" and faults.append(message.text))
    page.on("pageerror", lambda error: faults.append(error))
    page.on("request", lambda sent: sent.url.startswith((path.as_uri(), "data:", "blob:")) or faults.append(sent.url))
    page.goto(path.as_uri())
    yield Tab(page)
    assert page.evaluate("document.documentElement.scrollWidth") <= PHONE["width"]
    assert not page.locator("body img, body b").count()
    page.close()
    assert not faults


def coloured_share(picture):
    return (np.ptp(picture, axis=2) > 0.15).mean()


def differ(first, second):
    return first.shape != second.shape or (np.abs(first - second).max(axis=2) > 0.1).mean() > 0.005


@pytest.fixture(scope="module")
def block(tmp_path_factory):
    folder = tmp_path_factory.mktemp("block")
    (folder / "block.toml").write_text(BLOCK)
    assert fdal_command("solve", folder / "block.toml", "--set", "limit=2.5", "--output", folder / "run") == 0
    return folder


def test_a_solid_gives_the_summarys_figures_keeps_text_as_text_and_obeys_each_control(browser, block):
    report(block / "run")
    summary = json.loads((block / "run/summary.json").read_text())
    with opened(browser, block / "run/report.html") as tab:
        page, limit = tab.page, summary["limits"][MARKUP]
        sections = page.eval_on_selector_all("section", "all => all.map(one => one.id)")
        assert sections == ["answer", "part", "details", "problem", "convergence"]
        shown = page.locator(".card .value").all_inner_texts()
        assert shown == [f"{x + 0:.6g}" for x in (summary["control_total"], summary["state_max"], summary["state_min"])]
        answer = page.inner_text("#answer")
        assert f"{MARKUP}, upper\treached\t0\t{limit['price']:.6g}" in answer and f"Set {MARKUP} to" in answer
        assert f"Through the boundaries\t{summary['flows']['boundary']:.6g}" in answer
        assert page.text_content("#problem-file") == BLOCK[1:] and "2.5" in page.inner_text("#problem dl")
        assert page.text_content("#drawing .annotation-text") == "Hot spot: 2.5"
        assert page.locator(".chart .point").count() >= len(summary["history"])
        assert f"temperature {MARKUP} (K) = " in tab.hover()[0]

        def move_camera(*actions):
            """At a hand's pace. Plotly drops a gesture that comes within a frame or two of the last change."""
            eye = "drawing._fullLayout.scene._scene.getCamera().eye.x"
            start = page.evaluate(eye)
            for action in (tab.move, *actions):
                action()
                tab.picture()  # Frames pass, however busy the machine is.
                page.wait_for_timeout(250)
            assert abs(page.evaluate(eye) - start) > 0.1

        changes = {
            "case": lambda: tab.choose("case", "0"),
            "control": lambda: tab.choose("colour", "control"),
            "limits": lambda: tab.choose("colour", "binding"),
            "places": lambda: tab.choose("colour", "faces"),
            "hide": lambda: tab.click("#regions input"),
            "cut": lambda: tab.choose("cut", "0"),
            "slide": lambda: (page.fill("#position", "0.8"), tab.wait()),
            "flip": lambda: tab.click("#flip"),
            "turn": lambda: move_camera(page.mouse.down, lambda: tab.move(0.7), page.mouse.up),
            "reset": lambda: tab.click("#reset"),
            "zoom": lambda: move_camera(lambda: page.mouse.wheel(0, 300)),
            "glass": lambda: tab.click("#glass"),
        }
        before = tab.picture()
        assert coloured_share(before) > 0.05
        for name, change in changes.items():
            change()
            assert any(differ(before, after := tab.picture()) for _ in range(20)), name
            before = after


def test_a_thinned_part_keeps_a_hot_spot_inside_it_and_its_cut_has_real_values(browser, tmp_path, monkeypatch):
    monkeypatch.setattr(view, "MOST_NODES", 1500)
    points, cells = synthetic_run.cube(20, 3)
    state = 300 + points @ [1, 2, 4]
    state[np.abs(points - [0.15, 0.45, 0.85]).sum(axis=1).argmin()] = 412.345
    synthetic_run.write_run(tmp_path, points, cells, state=state)
    write_tags(tags_path(tmp_path, 0), PieceTags(np.arange(len(points)), {7: cells[:, 0] >= 0}, {}))
    changed_summary(tmp_path, problem=MARKUP, tags={"regions": {MARKUP: [7]}, "boundaries": {}})
    assert int(re.search(r"view has ([\d,]+) of the 9,261", report(tmp_path))[1].replace(",", "")) < 1600
    with opened(browser, tmp_path / "report.html") as tab:
        assert tab.page.inner_text("h1") == MARKUP
        highest = "Math.max(...document.getElementById('drawing').data[0].intensity)"
        assert tab.page.evaluate(highest) == approx(307)
        tab.choose("cut", "1")
        tab.click("#to-mark")
        assert tab.page.evaluate(highest) == approx(412.345, abs=1e-3)
        text, point = tab.hover()
        assert f"in {MARKUP}" in text and point[1] == 0.45 and (np.abs(point - 0.5) < 0.4).all()
        assert float(re.search(r"state = (.*)", text)[1]) == approx(300 + point @ [1, 2, 4], abs=2e-3)


def test_a_section_of_a_body_of_revolution_is_drawn_flat_and_whole(browser, tmp_path):
    points, cells = synthetic_run.cube(6)
    synthetic_run.write_run(tmp_path, points, cells, state=points @ [1, 2])
    changed_summary(tmp_path, axisymmetric=True)
    report(tmp_path)
    with opened(browser, tmp_path / "report.html") as tab:
        whole, (text, point) = tab.picture(), tab.hover()
        assert coloured_share(whole) > 0.2
        assert float(re.search(r"state = (.*)", text)[1]) == approx(point @ [1, 2], abs=1e-3)
        tab.move()
        pixel = tab.page.evaluate("drawing.data[0].dx")
        tab.page.mouse.wheel(0, -300)
        tab.page.wait_for_function("pixel => drawing.data[0].dx < pixel", arg=pixel)
        tab.choose("form", "solid")
        assert coloured_share(tab.picture()) > 0.05 and tab.page.evaluate("drawing.data[0].type") == "mesh3d"


def test_a_bare_part_names_the_face_under_the_pointer(browser, block, capsys):
    page = block / "part.html"
    page.write_text("mine")
    for wrong in (page, block / "block.toml", block / "nowhere/part.html"):
        assert fdal_command("inspect", block / "block.toml", "--report", wrong) == 2
    assert page.read_text() == "mine" and "fdal did not write it" in capsys.readouterr().err
    page.unlink()
    assert fdal_command("inspect", block / "block.toml", "--report", page) == 0
    with opened(browser, page) as tab:
        assert "core" in tab.page.inner_text("#regions")
        text, point = tab.hover()
        name, axis, side = {"2": ("right", 0, 1), "3": ("front", 1, 0), "6": ("top", 2, 1)}[text.partition(")")[0][-1]]
        assert text.startswith(name) and point[axis] == side
        before = tab.picture()
        tab.click("#legend button")
        assert differ(before, tab.picture())


def test_a_sweep_shows_its_trade_off_until_another_replaces_it(browser, block, capsys):
    folder = block / "sweep"
    sweep = ["sweep", block / "block.toml", "--no-fields", "--overwrite", "--output", folder, "--vary"]
    assert fdal_command(*sweep, "limit=3,2,0.1", "--plot") == 0
    totals = [json.loads((folder / f"limit={x}.0/summary.json").read_text())["control_total"] for x in (2, 3)]
    with opened(browser, folder / "report.html") as tab:
        assert tab.page.evaluate("document.querySelector('.chart').data[0].x") == [None, *totals]
        assert tab.page.locator(".chart").first.locator(".point").count() == 2
        assert "0.1\tinfeasible" in tab.page.inner_text("#answer")
    failed = report(folder / "limit=0.1")
    assert "No answer" in failed and "Must give" in failed and "left no fields" in failed
    assert fdal_command(*sweep, "limit=4") == 0
    assert {path.name for path in folder.iterdir()} == {"limit=4.0", "sweep.csv", "sweep.png"}
    (folder / "sweep.csv").write_text("limit,status\n4\n")
    assert fdal_command("report", folder) == 2 and "sweep.csv is damaged" in capsys.readouterr().err


@pytest.mark.parametrize("name", ["heater", "adaptive", "actuators", "stopped", "second-order"])
def test_a_folder_of_an_earlier_version_has_a_report(tmp_path, name):
    folder = shutil.copytree(CHECKOUT / "tests/released" / name, tmp_path / name)
    page = report(folder)
    assert "did not store its problem" in page and ('id="drawing"' in page) == (folder / "fields.pvd").exists()


def test_a_failed_run_may_have_no_number_at_all(block, tmp_path):
    def without_numbers(value):
        if isinstance(value, dict):
            return {key: without_numbers(item) for key, item in value.items()}
        return list(map(without_numbers, value)) if isinstance(value, list) else None if type(value) is float else value

    points, cells = synthetic_run.cube(2)
    synthetic_run.write_run(tmp_path, points, cells, state=np.nan, control=np.inf)
    summary = without_numbers(json.loads((block / "run/summary.json").read_text()))
    del summary["tags"]
    changed_summary(tmp_path, **summary | {"nodes": 9, "status": "newton_failed"})
    assert "Do not design with them" in report(tmp_path)


def test_a_missing_or_damaged_folder_is_refused(tmp_path, capsys):
    def complaint(folder=tmp_path):
        assert fdal_command("report", folder) == 2 and not (folder / "report.html").exists()
        return capsys.readouterr().err

    assert "is not a folder" in complaint(tmp_path / "missing") and "holds no finished run" in complaint()
    synthetic_run.write_run(tmp_path, *synthetic_run.cube(2))
    changed_summary(tmp_path, limits={"state": 3})
    assert "are damaged" in complaint()
    os.truncate(tmp_path / "fields/fields_0.vtu", 1000)
    assert "fields_0.vtu is damaged" in complaint()


def test_a_new_run_removes_fdals_report_and_never_the_users(block, tmp_path):
    page, solve = tmp_path / "report.html", ["solve", block / "block.toml", "--no-fields", "--output", tmp_path]
    page.write_text("<html>mine</html>")
    assert fdal_command(*solve, "--alpha", 0.001, "--plot") == 0
    assert (tmp_path / "report.html.kept").read_text() == "<html>mine</html>"
    assert "<dt>alpha</dt><dd><pre>0.001" in page.read_text(encoding="utf-8")
    assert fdal_command(*solve, "--overwrite") == 0 and not page.exists()


def test_a_problem_from_python_is_described(tmp_path):
    level = 0.25

    def bump(x):
        return level * x[0]

    bounds = (lambda x: -1 - x[0], lambda x: 1 + bump(x))
    problem = fdal.Problem(
        fdal.rectangle(cells=2), alpha=1, target=bump, state_bounds=bounds, boundary=[fdal.Dirichlet(1)]
    )
    stated = fdal.solve(problem, output=tmp_path).settings["statement"]
    assert stated["arguments"] == {
        "mesh": "a mesh in 2D",
        "alpha": "1",
        "target": "bump",
        "boundary": "[Dirichlet(where=1)]",
        "state_bounds": "[lambda x: -1 - x[0], lambda x: 1 + bump(x)]",
    }
    assert stated["definitions"] == ["level = 0.25", "def bump(x):\n    return level * x[0]"]
    assert "level = 0.25" in report(tmp_path)


def test_two_ranks_without_firedrake_write_one_report(tmp_path):
    synthetic_run.write_run(tmp_path, *synthetic_run.cube(2))
    code = "import sys; sys.modules.update(firedrake=None, ufl=None); from fdal.cli import main; sys.exit(main())"
    words = ["mpiexec", "-n", "2", sys.executable, "-c", code, "report", tmp_path]
    done = subprocess.run(words, cwd=CHECKOUT, env=ENVIRONMENT, capture_output=True, text=True, timeout=120)
    assert (done.returncode, done.stdout) == (0, f"{tmp_path / 'report.html'}\n"), done.stderr
