"""A control that multiplies the state."""

import numpy as np
import pytest
from pytest import approx
from slab import GAIN, distance, in_python, read, solve

import fdal
from fdal.results.curvature import MINIMUM, NO_MINIMUM, UNDECIDED


@pytest.mark.mpi
def test_the_least_coefficient_that_cools_a_face(folder):
    """The flow is q = a − most, and it takes u = q/(most − q − coolant)."""
    result = solve(read(folder, GAIN), certify=True)
    assert distance(result.state, lambda x: 7 - 2 * x) < 1e-5
    assert (result.objective, result.flows["control"], result.limits["cool"]["price"]) == approx(
        (0.5, -2, -0.5), rel=1e-5
    )
    assert [result.sensitivities[name] for name in ("coolant", "a", "most")] == approx([1 / 8, 3 / 8, -0.5], rel=1e-4)
    assert result.global_minimum["verdict"] == "not shown"


def test_an_actuators_profile_in_y_from_python():
    fan = fdal.Actuator("fan", boundary="right", profile=lambda x, y: 1 - y, lower=0.01, upper=50)
    air, limit = [fdal.Robin("left", 9, coefficient=1)], fdal.Limit("cool", boundary="left", upper=7)
    result = solve(in_python(boundary=air, actuators=[fan], limits=[limit], price=1))
    assert (result.actuators["fan"], result.delivered["fan"], result.delivered_per_unit["fan"]) == approx((0.5, -2, -4))


def least_eigenvalue(result, diffusion, target, alpha):
    """Of the dense reduced Hessian for −k Δy + (1 + u) y = 1, with matrices made here."""
    space = result.state.function_space()
    points, y, u = (field.dat.data_ro for field in (space.mesh().coordinates, result.state, result.control))
    stiffness, mass = np.zeros((len(y), len(y))), np.zeros(len(y))
    for cell in space.cell_node_list:
        corners = np.column_stack([np.ones(3), points[cell]])
        slopes, area = np.linalg.inv(corners)[1:], abs(np.linalg.det(corners)) / 2
        stiffness[np.ix_(cell, cell)] += diffusion * area * slopes.T @ slopes
        mass[cell] += area / 3
    inverse = np.linalg.inv(stiffness + np.diag(mass * (1 + u)))
    assert y == approx(inverse @ mass, rel=1e-5)
    response, p = -inverse * mass * y, inverse @ (mass * (y - target))
    mixed = -(mass * p)[:, None] * response
    hessian = response.T * mass @ response + mixed + mixed.T + alpha * np.diag(mass)
    return np.linalg.eigvalsh(hessian / np.sqrt(np.outer(mass, mass)))[0]


@pytest.mark.parametrize(
    ("target", "alpha", "bounds", "u", "is_convex", "verdicts"),
    [
        (-3.5, 1, (-0.5, 5), 1, True, [MINIMUM]),  # The test node by node fails.
        (4, 1, (0, 5), 0, False, [MINIMUM, UNDECIDED]),  # The bound holds u everywhere.
        (7.5, 78.125, (-0.815, -0.785), -0.8, False, [NO_MINIMUM, UNDECIDED]),  # The best uniform u is a saddle.
    ],
)
def test_the_second_order_verdict_against_a_dense_hessian(target, alpha, bounds, u, is_convex, verdicts):
    law = {"diffusion": 0.02, "nonlinearity": lambda x, y: y, "source": 1, "gain": lambda x, y: -y}
    problem = fdal.Problem(fdal.rectangle(cells=4), alpha=alpha, target=target, control_bounds=bounds, **law)
    result = solve(problem, certify=True)
    found, dense = result.second_order, least_eigenvalue(result, 0.02, target, alpha)
    assert result.control_total == approx(u, abs=1e-4)
    assert (dense > 0) == is_convex and found["verdict"] in verdicts
    assert (
        0 < found["smallest_eigenvalue"] <= dense
        if is_convex
        else found["smallest_eigenvalue"] == approx(dense, rel=1e-3)
    )
    assert result.global_minimum["verdict"] == "not shown"
