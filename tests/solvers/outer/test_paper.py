"""The figures of Karl, Neitzel and Wachsmuth."""

import numpy as np
import pytest

import fdal

pytestmark = pytest.mark.mpi


@pytest.mark.parametrize(
    ("cells", "outer", "rho", "error_y", "error_u"),
    [(10, 13, 5e4, 0.02688, 0.04026), (31, 12, 5e5, 0.01422, 0.02703), (100, 13, 5e6, 0.003842, 0.009102)],
)
@pytest.mark.in_parallel_one_in(3)
def test_example_3(cells, outer, rho, error_y, error_u):
    result = fdal.solve(fdal.example(3, cells), paper=True)
    assert (result.outer_iterations, result.rho) == (outer, rho)
    assert result.nodal_errors["y"] == pytest.approx(error_y, rel=0.01)
    assert result.nodal_errors["u"] == pytest.approx(error_u, rel=0.01)


@pytest.mark.parametrize(("cells", "outer", "rho"), [(10, 8, 5e1), (31, 10, 5e3), (100, 12, 5e5)])
@pytest.mark.in_parallel_one_in(3)
def test_example_1(cells, outer, rho):
    result = fdal.solve(fdal.example(1, cells), paper=True)
    assert (result.outer_iterations, result.rho, round(result.multiplier_mass, 2)) == (outer, rho, 0.38)


@pytest.mark.on_one_rank
def test_example_2():
    published = {5: (0.3518, 3.494, 0.3672), 18: (0.03363, 0.3989, 0.04278), 57: (0.002573, 0.03741, 0.004335)}
    results = [fdal.solve(fdal.example(2, rings), paper=True) for rings in published]
    for result, errors in zip(results, published.values(), strict=True):
        assert all(result.nodal_errors[name] < 2 * error for name, error in zip("yup", errors, strict=True))
    order = -np.polyfit(np.log(list(published)), np.log([result.errors["y"] for result in results]), 1)[0]
    assert order > 1.9
    assert results[-1].objective == pytest.approx(330.77, rel=1e-4)


@pytest.mark.parametrize(("number", "objective", "mass"), [(1, 0.54002, 0.38493), (3, 0.34629, 0.78990)])
def test_the_default_path_gives_the_reference_answer(number, objective, mass):
    result = fdal.solve(fdal.example(number))
    assert (result.objective, result.multiplier_mass) == pytest.approx((objective, mass), abs=1e-5)


def test_a_node_on_the_singularity():
    result = fdal.solve(fdal.example(3, cells=30))
    assert result.multiplier_mass == pytest.approx(1, abs=0.05)
    assert result.nodal_errors["u"] < 0.05


@pytest.mark.parametrize("number", [1, 2, 3])
@pytest.mark.in_parallel_one_in(3)
def test_iteration_counts_on_the_multigrid_path(number):
    result = fdal.solve(fdal.example(number), refine=4)
    assert result.settings["linear_solver"] == "multigrid"
    assert result.newton_iterations <= 20
    assert result.linear_iterations <= 10 * result.newton_iterations
