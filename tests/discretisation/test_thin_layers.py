"""The warning of an insulating layer that is thinner than the cells."""

from dataclasses import replace

import pytest
from conftest import CHECKOUT

import fdal
from fdal.data.coefficients import Data
from fdal.meshes.hierarchy import base_level
from fdal.problem_files.expressions import Scope

pytestmark = pytest.mark.mpi

WARNING = "a layer that conducts far less"


@pytest.fixture(scope="module")
def meshes():
    return {2: fdal.rectangle(cells=8), 3: fdal.box(cells=4)}


def is_warned_of(mesh, **data):
    warnings = Data(fdal.Problem(mesh, alpha=1, **data), base_level(mesh)).warnings()
    return any(WARNING in warning for warning in warnings)


def test_the_power_is_right_unless_there_is_a_warning():
    problem = fdal.read_problem(CHECKOUT / "tests/cases/faults/thin-layer.toml")
    (warning,) = fdal.solve(problem).warnings
    assert WARNING in warning
    resolved = fdal.solve(replace(problem, mesh=fdal.rectangle(cells=(1000, 1))))
    assert resolved.actuators["heater"] == pytest.approx(1 / 1.999, rel=1e-5) and not resolved.warnings


@pytest.mark.parametrize("dimension", [2, 3])
@pytest.mark.parametrize(
    ("place", "is_thin"),
    [
        ("0.5 < x1 < 0.501", True),
        ("0.499 <= x2 <= 0.5", True),
        ("abs(x1 - 0.5) < 1e-6", True),
        ("0.5 < x1 < 0.62", True),
        ("x1 < 0.001", True),
        ("x2 > 0.999", True),
        ("0 < x1 - x2 < 0.001", True),
        ("0.5 < r < 0.501", True),
        ("x1 < 0.25 or 0.75 < x1 < 0.751", True),
        ("0.5 < x1 < 0.75", False),
        ("x1 < 0.53", False),
        ("r < 0.63", False),
        ("x1 < 0.5 and x2 < 0.5 or x1 > 0.5 and x2 > 0.5", False),
    ],
)
def test_only_a_material_that_fills_no_cell_is_a_layer(meshes, dimension, place, is_thin):
    assert is_warned_of(meshes[dimension], diffusion=Scope(dimension).datum(f"1e-3 if {place} else 1")) == is_thin


def test_a_layer_in_a_matrix_or_in_a_region(meshes):
    square, scope = meshes[2], Scope(2)
    layer = scope.datum("1e-3 if 0.5 < x2 < 0.501 else 0.1")
    assert is_warned_of(square, diffusion=[[1, 0], [0, layer]])
    assert not is_warned_of(square, diffusion=[[1, layer], [layer, 1]])
    table = fdal.ByRegion({"layer": 1e-3}, default=1)
    # The thinner one has the centres of every other cell along it, so heat passes between those.
    assert is_warned_of(square, diffusion=table, regions={"layer": scope.condition("0.5 < x1 < 0.55")})
    assert not is_warned_of(square, diffusion=table, regions={"layer": scope.condition("0.5 < x1 < 0.625")})


def test_materials_that_meet_at_a_point_are_no_layer_on_adapted_meshes():
    mesh, scope = fdal.rectangle(lower=(-1, -1), cells=4), Scope(2)
    data = {"diffusion": scope.datum("1000 if x1*x2 > 0 else 1"), "boundary": [fdal.Dirichlet(value=lambda x: x[0])]}
    (warning,) = fdal.solve(fdal.Problem(mesh, alpha=1, **data), adapt=True, max_nodes=400).warnings
    assert warning.startswith("J's error estimate is uncertain: most of the error arises at a singularity")
