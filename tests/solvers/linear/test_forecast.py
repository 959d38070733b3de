"""The default solver chooses between multigrid and a factorisation by forecast work and memory."""

import pytest
from conftest import CHECKOUT

import fdal
from fdal.meshes import capacity
from fdal.solvers.linear.forecast import DirectForecast

SKIN = CHECKOUT / "tests/cases/skin.toml"


@pytest.mark.mpi
def test_a_thin_wall_is_factorised_in_few_steps(capfd):
    """J is Ipopt's. Without centrality correctors it takes over 30 steps."""
    result = fdal.solve(fdal.read_problem(SKIN), refine=1)
    assert result.discrete_objective == pytest.approx(269.6594, rel=1e-6)
    assert result.settings["linear_solver"] == "direct" and result.newton_iterations <= 26
    assert "failed" not in "".join(capfd.readouterr())


@pytest.mark.mpi
def test_a_solid_part_stays_with_multigrid_and_its_finest_mesh_is_not_analysed(monkeypatch):
    analysed, analyse = [], DirectForecast._analysed.func

    def noted(forecast):
        analysed.append(fill := analyse(forecast))
        return fill

    monkeypatch.setattr(DirectForecast._analysed, "func", noted)
    result = fdal.solve(fdal.read_problem(CHECKOUT / "examples/hot-plate.toml"), refine=2)
    assert result.settings["linear_solver"] == "multigrid"
    assert analysed and max(fill.nodes for fill in analysed) < result.nodes


def test_factors_that_would_not_fit_are_never_made(monkeypatch):
    monkeypatch.setattr(capacity, "_host_memory", lambda: 9e7)  # Room for the mesh, and not for 2 · 50 MB of factors.
    with pytest.raises(fdal.ConvergenceError, match="the multigrid solver failed") as caught:
        fdal.solve(fdal.read_problem(SKIN), refine=1, solver_parameters={"ksp_max_it": 1, "ksp_rtol": 1e-10})
    assert caught.value.result.settings["linear_solver"] == "multigrid"
