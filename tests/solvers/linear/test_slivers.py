"""The sink's CAD mesh has a sliver, which stalls a plain V-cycle. Each J is Ipopt's."""

import pytest
from conftest import CHECKOUT
from firedrake import COMM_WORLD

import fdal
from fdal.runtime.parallel import on_root
from fdal.solvers.linear import coarsening

pytestmark = pytest.mark.mpi

CASES = CHECKOUT / "tests/cases"
WITH_AN_ACTUATOR = 0.049084185


def test_an_actuator_takes_few_iterations():
    """It takes over 450 without the exact solves."""
    result = fdal.solve(fdal.read_problem(CASES / "sink-actuator.toml"), refine=1, linear_solver="multigrid")
    assert result.discrete_objective == pytest.approx(WITH_AN_ACTUATOR, rel=1e-6)
    assert result.linear_iterations <= 220


def test_without_the_exact_solves_an_actuator_goes_over_to_factors(monkeypatch, capfd):
    monkeypatch.setattr(coarsening, "_FEW", 0)
    result = fdal.solve(fdal.read_problem(CASES / "sink-actuator.toml"), refine=1)
    assert result.discrete_objective == pytest.approx(WITH_AN_ACTUATOR, rel=1e-6)
    assert result.settings["linear_solver"] == "direct" and "failed" not in "".join(capfd.readouterr())


def test_a_field_with_load_cases(folder):
    """The colder air binds nowhere, so J is that of the warmer alone."""
    text = (CASES / "sink.toml").read_text().replace('"sink.msh"', repr(str(CASES / "sink.msh")))
    cases = "".join(f'\n[[case]]\nname = "{air}"\nset = {{ air = {air} }}\n' for air in (298, 280))
    text = "[parameters]\nair = 298\n" + text.replace("40*298", "40*air") + cases
    on_root(COMM_WORLD, lambda: (folder / "cases.toml").write_text(text))
    result = fdal.solve(fdal.read_problem(folder / "cases.toml"), refine=1, linear_solver="multigrid")
    assert result.discrete_objective == pytest.approx(-69.53512, rel=1e-6)


@pytest.mark.parametrize("linear_solver", ["multigrid", "fieldsplit"])
def test_semismooth_newton(linear_solver):
    mesh = fdal.read_mesh(CASES / "sink.msh")
    problem = fdal.Problem(mesh, alpha=1e-2, diffusion=1e-3, nonlinearity=lambda x, y: y, target=lambda x: 50 * x[0])
    result = fdal.solve(problem, refine=1, linear_solver=linear_solver)
    assert result.discrete_objective == pytest.approx(1.0743447e-6, rel=1e-6)
    assert result.linear_iterations <= 60
