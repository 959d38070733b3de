"""The estimate of J's error against the true one."""

from dataclasses import replace

import known
import numpy as np
import pytest
from firedrake import COMM_SELF

import fdal

pytestmark = pytest.mark.mpi

CASES = known.EXAMPLES.parent / "tests" / "cases"
CHANCE = 0.02  # Errors of opposite sign may cancel to less than this share, which no estimate should count on.
NODES = {
    known.example_2: 5000,
    known.example_3: 4000,
    known.plate: 2000,
    known.line_multiplier: 2000,
    known.plane_multiplier: 2000,
    known.l_shape: 2000,
    known.crack: 1000,
    known.two_materials: 2000,
    known.wall_inside_cells: 2000,
    known.wall_as_staircase: 2000,
}


def last_levels(result):
    return [level for level in result.levels if "error_estimate" in level][-2:]


@pytest.mark.parametrize("case", NODES, ids=lambda case: case.__name__)
@pytest.mark.in_parallel_one_in(6)
def test_the_estimate_is_near_the_true_error(case):
    problem, exact = case()
    result = fdal.solve(problem, adapt=True, max_nodes=NODES[case])
    assert 0.9 * NODES[case] <= result.nodes <= NODES[case]
    assert result.error_estimate == result.levels[-1]["error_estimate"]
    for level in last_levels(result):
        error = abs(level["objective"] - exact)
        assert 0.5 * error < level["error_estimate"] < 5 * max(error, CHANCE * level["gross_error"])


# Each J is what meshes of 20,000 nodes extrapolate to.
KINDS = {
    CASES / "wider" / "mittelmann-boundary-1.toml": 0.20506,  # A Dirichlet control.
    CASES / "wider" / "mittelmann-boundary-8.toml": 0.1700743,  # A flux at no cost.
    CASES / "wider" / "three-heaters.toml": 0.01821625,
    CASES / "wider" / "power-budget.toml": 0.08544846,
    CASES / "wider" / "river.toml": 66.19545,
    CASES / "jump-bound.toml": 0.2533422,
    known.EXAMPLES / "furnace-billet.toml": 0.288683,
    known.EXAMPLES / "chip-cooling.toml": 1.30349,  # Its flat cells lock the state.
}


@pytest.mark.parametrize("path", KINDS, ids=lambda path: path.stem)
@pytest.mark.in_parallel_one_in(3)
def test_every_kind_of_control(path):
    result = fdal.solve(fdal.read_problem(path), refine=0, adapt=True, max_nodes=3000 if "chip" in path.stem else 1500)
    error = abs(result.objective - KINDS[path])
    assert 0.5 * error < result.error_estimate < 5 * error


def test_the_estimate_sees_the_staircase_of_a_region():
    """The cost of a target that is 1 throughout a disk, with y held near 0, is half of the disk's area."""
    problem = fdal.Problem(
        fdal.rectangle(),
        nonlinearity=lambda x, y: y,
        regions={"disk": lambda x: (x[0] - 0.5) ** 2 + (x[1] - 0.4) ** 2 < 0.1},
        observation_region="disk",
        target=1,
        alpha=1e9,
    )
    result = fdal.solve(problem, adapt=True, max_nodes=1500)
    assert result.mesh_convergence["extrapolated_objective"] == pytest.approx(np.pi / 20, rel=2e-5)
    assert abs(result.objective - np.pi / 20) < result.error_estimate < 0.01 * np.pi / 20


def test_the_meshes_do_not_depend_on_the_units():
    """On one rank, since a partition moves the estimate by a percent, and with it the choice of the next mesh."""

    def plate(metre, kelvin):
        return fdal.Problem(
            fdal.rectangle(lower=(7 * metre, 0), upper=(8 * metre, 0.7 * metre), cells=(7, 5), comm=COMM_SELF),
            diffusion=metre**2,
            nonlinearity=lambda x, y: y,
            target=lambda x: kelvin * (x[0] / metre - 7) ** 2 * (1 + x[1] / metre),
            state_bounds=(None, 0.6 * kelvin),
            alpha=1e-2,
        )

    first, second = (fdal.solve(plate(*units), adapt=True, accuracy=3e-3) for units in [(1, 1), (1e-4, 300)])
    assert second.nodes == first.nodes
    assert second.error_estimate / second.objective == pytest.approx(first.error_estimate / first.objective, rel=1e-3)


@pytest.mark.parametrize("control_target", [0, 0.5], ids=["J is positive", "J is 0"])
def test_an_answer_that_the_first_mesh_holds_exactly_stops_at_the_third(control_target):
    problem = replace(fdal.example(1), target=0.5, nonlinearity=lambda x, y: y, alpha=1, control_target=control_target)
    result = fdal.solve(problem, adapt=True, accuracy=1e-3, max_nodes=2000)
    assert result.adaptation["reached"] and len(result.levels) == 3
