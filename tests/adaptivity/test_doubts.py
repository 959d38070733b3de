"""Where the plain estimate fails: at singular points, on too few meshes, and where J tends to 0."""

from dataclasses import replace

import numpy as np
import pytest
from conftest import CHECKOUT, written
from firedrake import COMM_WORLD
from pytest import approx
from scipy.integrate import dblquad

import fdal
from fdal.adaptivity import marking
from fdal.adaptivity.bound import error_bound
from fdal.pictures import draw
from fdal.results.final_report import final_report

FAULTS = CHECKOUT / "tests/cases/faults"


def checkerboard(folder, contrast):
    """The problem, and the integral of the cost of the closed form that its file has."""
    g = 4 / np.pi * np.arctan(contrast**-0.5)

    def cost(angle, r, quadrant):
        x, y = r * np.cos(angle + quadrant * np.pi / 2), r * np.sin(angle + quadrant * np.pi / 2)
        f, q = g * (np.arctan2(abs(y), abs(x)) - np.pi / 4), max(0, 1 - r**2)
        state = r**g * np.sign(y) * (contrast**0.5 * np.sin(f) if quadrant % 2 else np.cos(f))
        s = min(1, ((x - 0.46) ** 2 + (y - 0.43) ** 2) / 0.09)
        miss = 0.1 * state * (12 * (g + 1) * q**2 - 24 * r**2 * q) / contrast ** (quadrant % 2)
        p = 0.1 * state * q**3 + 0.1 / np.pi * (s - 1 - np.log(s) / 2 - (s**2 - 1) / 4)
        return r / 2 * ((miss - 0.4 * (1 - s) / (0.09 * np.pi)) ** 2 + p**2 / 1e-2)

    text = (FAULTS / "checkerboard-estimate.toml").read_text().replace("\nK = 1000", f"\nK = {contrast}")
    objective = sum(dblquad(cost, 0, 1, 0, np.pi / 2, (quadrant,), epsabs=1e-4)[0] for quadrant in range(4))
    return fdal.read_problem(written(folder, text)), objective


@pytest.mark.parametrize("contrast", [30, pytest.param(1000, marks=pytest.mark.mpi), 10000])
def test_where_materials_meet_at_a_point(folder, contrast):
    problem, exact = checkerboard(folder, contrast)
    result = fdal.solve(problem, adapt=True, max_nodes=2200)
    ratios = [level["error_estimate"] / abs(exact - level["objective"]) for level in result.levels[2:]]
    assert 1 < min(ratios) <= max(ratios) < 5 and ratios[-1] < 3
    assert len(result.levels) == 4 and "a singularity near (0, 0)" in result.mesh_convergence["doubt"]
    assert result.mesh_convergence["doubt"] in result.warnings[-1]


@pytest.mark.mpi
@pytest.mark.on_one_rank
def test_a_run_stops_when_the_cells_at_a_singularity_can_get_no_smaller(monkeypatch):
    monkeypatch.setattr(marking, "_SMALLEST", 2.0**-7)
    result = fdal.solve(fdal.read_problem(FAULTS / "checkerboard-estimate.toml"), adapt=True, accuracy=0.03)
    assert (result.adaptation["reached"], result.adaptation["stopped_by"]) == (False, "cell size")
    assert result.nodes < 3000 and 0.3981305167 - result.objective < result.error_estimate
    assert any("as small as fdal makes them" in warning for warning in result.warnings)


def records(errors, estimates):
    """Of meshes whose error is all at one point, where J = 1."""
    point = {"peak_at": [0, 0], "singular_share": 1}
    return [
        {"objective": 1 - error, "signed_error": seen, "gross_error": seen, "peak_error": seen / 2, **point}
        for error, seen in zip(errors, estimates, strict=True)
    ]


def test_the_extrapolation_is_exact_for_the_slowest_singularity():
    errors = 1 / np.array([10, 13, 16])
    assert error_bound(records(errors, errors**2), 0, 0).error == approx(1.25 * errors[-1])


@pytest.mark.parametrize(
    ("errors", "estimates", "doubt"),
    [
        ([0.1, 0.03], [0.1, 0.03], "2 meshes are too few"),
        ([0.1, 0.1, 0.1], [0.01, 0.01, 0.01], "has not fallen"),
        ([0.5, 0.5, 0.1], [0.1, 0.01, 0.0001], "disagree on J"),
        ([0.1, 0.03, 0.01], [0.1, 0.03, np.nan], "solve failed"),
    ],
)
def test_an_estimate_that_the_meshes_do_not_bear_out(errors, estimates, doubt):
    bound = error_bound(records(errors, estimates), 1e-6, 0)
    assert not bound.is_confirmed and doubt in bound.doubt


def test_one_mesh_is_said_to_be_too_few():
    result = fdal.solve(fdal.read_problem(FAULTS / "one-mesh-estimate.toml"), adapt=True, max_nodes=125)
    assert result.mesh_convergence["verdict"] == "too few levels"
    for text in (result.mesh_convergence["doubt"], result.warnings[-1], "".join(final_report(result.summary))):
        assert "one mesh is too few" in text


@pytest.mark.mpi
def test_a_j_that_tends_to_0_is_measured_against_another_cost(folder):
    problem = fdal.read_problem(FAULTS / "zero-objective.toml")
    result = fdal.solve(problem, adapt=True, accuracy=1e-2, max_nodes=20000, output=folder)
    assert (result.adaptation["reached"], result.adaptation["stopped_by"]) == (False, "J near 0")
    assert result.nodes < 2000 and result.objective < result.error_estimate
    assert result.levels[-1]["reference_cost"] == approx((1 / 4 - 16 / np.pi**4) / 2, rel=0.02)
    assert "too near 0" in result.warnings[0] and "too near 0" in "".join(final_report(result.summary))
    assert COMM_WORLD.rank or "J is near 0" in draw(folder)["adaptation"].axes[-1].get_ylabel()


@pytest.mark.parametrize("alpha", [1e-7, 1e-10])
def test_a_j_that_is_merely_small_keeps_its_relative_error(alpha):
    """The setting s gives y = s/(2π²) times the target."""
    exact = 1 / (8 + 1 / (alpha * 2 * np.pi**4))
    problem = replace(fdal.read_problem(FAULTS / "zero-objective.toml"), alpha=alpha)
    result = fdal.solve(problem, adapt=True, accuracy=0.1, max_nodes=1500)
    assert result.adaptation["stopped_by"] == ("accuracy" if alpha > 1e-8 else "max_nodes")
    assert abs(result.objective - exact) < result.error_estimate
