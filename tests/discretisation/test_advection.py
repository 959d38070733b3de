"""A flow: no undershoot on a coarse mesh, Galerkin's scheme on a fine one, and multigrid on both."""

import numpy as np
import pytest
from ufl import And, as_vector, conditional, cos, exp, sin

import fdal

pytestmark = pytest.mark.mpi

FLOWS = {
    "along the mesh": [1, 0],
    "along its diagonals": [0.7, -0.7],
    "across its diagonals": [0.7, 0.7],
    "bending": lambda x: as_vector([cos(x[0]), sin(x[0])]),
    "turning": lambda x: as_vector([1 - 2 * x[1], 2 * x[0] - 1]),
}


def plume(mesh, velocity, diffusion, **data):
    """A source in a square, between walls at 0. The layers at the outflow are far thinner than a cell."""

    def square(x):
        return And(abs(x[0] - 0.3) < 0.1, abs(x[1] - 0.4) < 0.1)

    data = {"alpha": 1, "control_target": 1, "weight": 0, "control_bounds": (0, None)} | data
    return fdal.Problem(
        mesh,
        velocity=velocity,
        diffusion=diffusion,
        nonlinearity=lambda x, y: y / 2,
        boundary=[fdal.Dirichlet()],
        regions={"outfall": square, "beyond": lambda x: x[0] > 0.6},
        control_region="outfall",
        **data,
    )


@pytest.mark.parametrize("flow", FLOWS)
@pytest.mark.in_parallel_one_in(3)
def test_no_undershoot_and_few_iterations_at_a_cell_peclet_number_of_100(flow):
    problem = plume(fdal.rectangle(), FLOWS[flow], 1 / 80 / 200, state_region="beyond", state_bounds=(None, 0.05))
    result = fdal.solve(problem, refine=3)
    assert result.state_min > -1e-4 * result.state_max and result.multiplier_mass > 0
    assert result.settings["linear_solver"] == "multigrid"
    assert result.linear_iterations <= 12 * result.newton_iterations
    assert "the cell Péclet number reaches" in result.warnings[0]


def test_no_undershoot_in_three_dimensions():
    result = fdal.solve(plume(fdal.box(cells=5), [0.8, 0.5, -0.3], 1 / 20 / 200), refine=2)
    assert result.state_min > -1e-4 * result.state_max < 0


def test_a_resolved_layer_has_galerkins_nodal_values():
    """−ε y″ + y′ = 0 on a strip. Central differences give the ratio (1 + Pe)/(1 − Pe) from node to node."""
    cells, peclet = 40, 0.5
    ratio = (1 + peclet) / (1 - peclet)

    def exact(x):
        return (exp(np.log(ratio) * cells * x[0]) - 1) / (ratio**cells - 1)

    problem = fdal.Problem(
        fdal.rectangle(cells=cells),
        alpha=1,
        weight=0,
        diffusion=1 / (2 * cells * peclet),
        velocity=[1, 0],
        boundary=[fdal.Dirichlet("all", exact)],
        exact={"y": exact},
    )
    result = fdal.solve(problem)
    assert result.nodal_errors["y"] < 1e-10 and not result.warnings


def test_a_flow_by_region_and_one_that_jumps():
    by_region = fdal.ByRegion({"beyond": [0.5, 0]}, [1, 0])
    jumping = [lambda x: conditional(x[0] > 0.6, 0.5, 1), 0]
    first, second = (fdal.solve(plume(fdal.rectangle(), v, 0.01, weight=1, target=1)) for v in (by_region, jumping))
    assert first.objective == pytest.approx(second.objective, rel=1e-9)
