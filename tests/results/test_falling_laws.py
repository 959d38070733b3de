"""The warning for a state that lies where a law falls, though the law is meant to rise."""

from dataclasses import replace

import numpy as np
import pytest
from conftest import CHECKOUT
from pytest import approx
from ufl import exp

import fdal
from fdal.data.coefficients import Data
from fdal.discretisation.assembly import discretise
from fdal.meshes.hierarchy import base_level
from fdal.results.falling_laws import falling_laws
from fdal.solvers.newton.subproblem import Point, Subproblem


def radiation(x, y):
    return 5.67e-8 * (y**4 - 300**4)


def warnings_at(state, law, **data):
    data = Data(
        problem := fdal.Problem(fdal.rectangle(cells=2), alpha=1, nonlinearity=law, **data), base_level(problem.mesh)
    )
    zero = np.zeros(len(data.level.points))
    return falling_laws(data, Point(Subproblem(discretise(data), zero, 1), zero + state, zero))


@pytest.mark.mpi
def test_radiation_beside_a_robin_term():
    """The wall supplies what the sink takes beyond the heater's u: 20 y + radiation = 6000 − (8000 − u)."""
    problem = fdal.read_problem(CHECKOUT / "tests/cases/faults/radiation-below-0K.toml")
    result = fdal.solve(problem, verbose=False)
    wall = result.places["right"]["state_mean"]
    assert 20 * wall + radiation(None, wall) == approx(result.actuators["a"] - 2000, rel=1e-5)
    (warning,) = result.warnings
    assert warning.startswith("boundary 1.nonlinearity: this law falls with y on 'right', where y reaches -76.")
    assert not fdal.solve(replace(problem, source=-5000), verbose=False).warnings


@pytest.mark.parametrize(
    ("state", "law", "data"),
    [
        (-76, radiation, {"target": 300}),
        (-76, radiation, {"target": 300, "state_bounds": (-1000, None)}),
        (-76, radiation, {"weight": 0, "state_bounds": (None, 900)}),
        (-76, radiation, {"weight": 0}),
        (-76, lambda x, y: y**4, {}),
        (-350, lambda x, y: radiation(x, y + 273.15), {"weight": 0}),
        (-76e-9, lambda x, y: radiation(x, 1e9 * y), {"weight": 0}),
        (-76, lambda x, y: 2 * (20 * (y - 300) + radiation(x, y)) / (1 + x[0]), {"target": 300}),
        (3, lambda x, y: y / (1 + y) ** 2, {"target": 0.5}),
    ],
)
def test_a_law_that_is_meant_to_rise(state, law, data):
    (warning,) = warnings_at(state, law, **data)
    assert warning.startswith(f"nonlinearity: this law falls with y, where y reaches {state:g} at (")


def test_the_region_is_named():
    regions = {"glass": lambda x: x[0] < 0.5, "steel": lambda x: x[0] > 0.5}
    law = fdal.ByRegion({"steel": lambda x, y: 20 * y + radiation(x, y)}, default=lambda x, y: y)
    assert "falls with y in 'steel', where" in warnings_at(-76, law, target=300, regions=regions)[0]


@pytest.mark.parametrize(
    ("state", "law", "data"),
    [
        (76, radiation, {"target": 300}),
        (-1e-9, radiation, {"target": 300}),  # At the turning point, but for round-off.
        (600, lambda x, y: -exp(-5000 / y), {"target": 500}),
        (1, lambda x, y: -2 * y, {"target": 2}),
        (0.3, lambda x, y: y**3 - y, {"target": lambda x: x[0]}),
        (0.3, lambda x, y: y**3 - y, {"weight": 0}),
        (0.3, lambda x, y: y**3 - y, {"target": 2, "boundary": [fdal.Dirichlet("left", -2)]}),
        (3, lambda x, y: y / (1 + y) ** 2, {"target": 0.5, "state_bounds": (2, None)}),
        (-0.3, lambda x, y: y**3 + y**2 + y, {"target": 1}),  # It rises everywhere.
    ],
)
def test_no_warning_for_a_law_that_rises_or_is_meant_to_fall(state, law, data):
    assert not warnings_at(state, law, **data)
