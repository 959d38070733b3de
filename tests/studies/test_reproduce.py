"""`fdal reproduce`, on the paper's two smallest sizes."""

from dataclasses import replace

import numpy as np
import pytest
from firedrake import COMM_WORLD

from fdal import cli
from fdal.runtime.parallel import on_root
from fdal.studies.reproduction import figures, published
from fdal.studies.reproduction.comparison import Entry, compare
from fdal.studies.reproduction.runs import solve_all
from fdal.studies.reproduction.table import write


@pytest.fixture(scope="module")
def runs(tmp_path_factory):
    return solve_all(COMM_WORLD.bcast(tmp_path_factory.mktemp("paper")), published.SIZES[:2], print)


def test_examples_1_and_3_agree_with_the_paper(runs):
    checked = [entry for entry in compare(runs) if entry.checked]
    assert len(checked) == 16
    assert [
        (entry.example, entry.size, entry.quantity, entry.verdict) for entry in checked if entry.verdict != "agrees"
    ] == [(1, 100, "mass", "rounds")]


@pytest.mark.parametrize(
    ("quantity", "printed", "ours", "verdict"),
    [
        ("outer steps", "130", 131, "differs"),
        ("final ρ", "5e4", 50000.0, "agrees"),
        ("final ρ", "5e4", 50100.0, "differs"),
        ("mass", "0.38", 0.3837, "agrees"),
        ("mass", "0.38", 0.3849, "rounds"),
        ("mass", "0.38", 0.3851, "differs"),
        ("error y", "0.001226", 0.00124, "differs"),
        ("error y", "0.001226", np.nan, "differs"),
    ],
)
def test_verdicts(quantity, printed, ours, verdict):
    assert Entry(3, 100, quantity, printed, ours, True).verdict == verdict


def test_the_table_marks_every_mismatch_and_failure(runs, tmp_path):
    failed = replace(runs[0], summary=runs[0].summary | {"status": "newton_failed", "message": "it cycled"})
    entries = compare([failed, *runs[1:]])
    text = write(tmp_path, [failed, *runs[1:]], entries)
    rows = "\n".join(line for line in text.splitlines() if line.startswith("|"))
    assert rows.count("≠") == sum(not entry.agrees for entry in entries)
    assert "| 8 / 8 ≠ (failed)" in rows and "| 5e5 / 5e5 " in rows and "| 0.01422 / 0.01422 " in rows
    assert "Example 1 on 121 nodes did not converge: it cycled" in text


def test_the_figures_show_our_numbers_and_the_published_ones(runs):
    own = [run for run in runs if run.example == 3]
    drawn = figures.draw(own)
    errors = {line.get_label(): list(line.get_ydata()) for line in drawn["errors"].axes[0].lines}
    assert errors["u, paper"] == [0.04026, 0.02703]
    assert errors["u, fdal"] == [run.summary["nodal_errors"]["u"] for run in own]
    ours, papers = drawn["iterations"].axes[1].lines[:2]
    assert list(ours.get_ydata()) == [step["rho"] for step in own[0].summary["history"]]
    assert papers.get_xydata().tolist() == [[13, 5e4]]
    state, _, _, multiplier = drawn["solution"].axes
    assert len(state.collections) == 2
    assert multiplier.get_zlim()[1] > 0.9 * (31 / 3) ** 2  # Nearly all of a unit mass, on one node.


@pytest.mark.mpi
def test_the_command_overwrites_only_when_told_and_reports_a_mismatch(folder, monkeypatch, capsys):
    monkeypatch.setattr(published, "QUICK_SIZES", published.SIZES[:1])
    monkeypatch.setattr(figures, "_SAMPLES", 10)
    monkeypatch.setitem(published.PUBLISHED[3], "outer steps", ("14",))
    earlier = '{"format_version": 1, "versions": {"fdal": "0.1.0"}}'
    stale = folder / "example-1/cells-316/summary.json"
    on_root(COMM_WORLD, lambda: (stale.parent.mkdir(parents=True), stale.write_text(earlier)))
    words = ["reproduce", "--quick", "--output", str(folder)]
    assert cli.main(words) == 2
    assert on_root(COMM_WORLD, stale.read_text) == earlier
    assert cli.main([*words, "--overwrite"]) == 4
    assert not stale.exists() and len(list(folder.glob("*.png"))) == 8
    table = (folder / "table.md").read_text()
    assert "| 13 / 14 ≠" in table
    assert capsys.readouterr().out.count(table) == (COMM_WORLD.rank == 0)
