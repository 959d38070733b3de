"""Axisymmetric parts."""

from dataclasses import replace

import numpy as np
import pytest
from conftest import written
from discretisation.manufacturing import assert_second_order, least_power
from firedrake import assemble
from pytest import approx
from ufl import conditional, cos, pi, sin

import fdal

pytestmark = pytest.mark.mpi

ROD = """
[domain]
shape = "rectangle"
upper = [1, 2]
axisymmetric = true
[equation]
source = "r^2"
[[boundary]]
where = "right"
type = "dirichlet"
[[boundary]]
where = "left"
type = "neumann"
[objective]
alpha = 1
[control]
lower = 0
upper = 0
"""


def test_second_order_up_to_the_axis():
    """The condition on all the boundary does not hold the axis."""

    def state(x):
        return cos(pi * x[0] / 2) * sin(pi * x[1])

    problem = fdal.Problem(fdal.rectangle(cells=4), alpha=1, axisymmetric=True, boundary=[fdal.Dirichlet()])
    result = assert_second_order(problem, {"all": (state, lambda x: state(x) / 10)})
    assert result.state_max == approx(1, rel=3e-3) and result.state_max_at == approx([0, 0.5])


def test_r_is_the_radius_and_totals_are_the_whole_bodys(folder):
    result = fdal.solve(fdal.read_problem(written(folder, ROD)), refine=2, verbose=False)
    assert (result.state_max, result.flows["source"]) == approx((1 / 16, pi), rel=2e-3)
    assert {name: place["size"] for name, place in result.places.items()} == approx(
        {"right": 4 * pi, "bottom": pi, "top": pi}
    )
    assert (assemble(1 * result.dx()), assemble(1 * result.ds())) == approx((2 * pi, 6 * pi))


def test_data_that_jump_keep_their_totals():
    def core(x):
        return conditional(x[0] < 0.13, 1, 0)

    walls = [fdal.Dirichlet("right"), fdal.Neumann("top", core)]
    problem = fdal.Problem(fdal.rectangle(cells=4), alpha=1, axisymmetric=True, source=core, boundary=walls)
    result = fdal.solve(problem, verbose=False)
    assert (result.flows["source"], result.places["top"]["flux"]) == approx((pi * 0.13**2,) * 2, rel=1e-9)


def test_a_setting_is_the_watts_through_a_pipe():
    result = fdal.solve(least_power(fdal.rectangle((1, 0), (2, 3)), axisymmetric=True), refine=2, verbose=False)
    assert result.actuators["heat"] == approx(2 * pi * 3 / np.log(2), rel=2e-3)


def test_the_estimate_covers_the_curve_of_a_ring():
    """A torus of the radii 2 and 1 has the area 8π². A flux of 1 keeps it at 1 in a bath of 0."""
    problem = fdal.Problem(fdal.disk(1, (2, 0), cells=2), alpha=0, weight=0, price=1, axisymmetric=True)
    bath = {"boundary": [fdal.Robin(coefficient=1)], "control_boundary": "rim", "control_bounds": (1, 2)}
    result = fdal.solve(replace(problem, **bath), adapt=True, max_nodes=400, verbose=False)
    assert result.levels[-1]["signed_error"] == approx(8 * pi**2 - result.objective, rel=0.05)


@pytest.mark.parametrize(
    ("mesh", "data", "message"),
    [
        (lambda: fdal.box(cells=1), {}, "axisymmetric: needs a 2D mesh"),
        (lambda: fdal.disk(cells=2), {}, "axisymmetric: x1 is the radius, but the mesh reaches x1 = -1"),
        (fdal.rectangle, {"boundary": [fdal.Dirichlet("left")]}, "boundary 1.where: 'left' is the axis"),
        (fdal.rectangle, {"boundary": [fdal.Neumann("left", 1)]}, "boundary 1.where: 'left' is the axis"),
        (fdal.rectangle, {"sheets": [fdal.Sheet("left", conductance=1)]}, "sheet 1.where: 'left' is the axis"),
        (fdal.rectangle, {"control_boundary": "left"}, "control_boundary: 'left' is the axis"),
    ],
)
def test_what_cannot_be_a_ring(mesh, data, message):
    with pytest.raises(fdal.InputError, match=message):
        fdal.solve(fdal.Problem(mesh(), alpha=1, axisymmetric=True, **data))
