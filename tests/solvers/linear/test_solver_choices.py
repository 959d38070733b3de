"""Every Newton method and linear solver gives one answer, on any number of ranks."""

import functools

import pytest
from firedrake import COMM_SELF, MeshHierarchy, UnitSquareMesh
from firedrake.petsc import PETSc

import fdal
from fdal.model.examples import example

pytestmark = pytest.mark.mpi

LINEAR_SOLVERS = ["multigrid", "fieldsplit", "direct"]


@functools.cache
def serial_objective(number):
    problem = example(number, cells=6, comm=COMM_SELF)
    return fdal.solve(problem, refine=2, linear_solver="direct", tol=1e-8, verbose=False).objective


@pytest.mark.parametrize("linear_solver", LINEAR_SOLVERS)
@pytest.mark.parametrize("newton", ["semismooth", "snes-vi"])
@pytest.mark.parametrize("number", [1, 2, 3])
@pytest.mark.in_parallel_one_in(3)
def test_same_objective(number, newton, linear_solver):
    result = fdal.solve(example(number, cells=6), refine=2, newton=newton, linear_solver=linear_solver)
    assert result.settings["linear_solver"] == linear_solver
    assert result.objective == pytest.approx(serial_objective(number), rel=1e-7)


@pytest.mark.parametrize("linear_solver", ["multigrid", "fieldsplit"])
def test_without_a_hierarchy(linear_solver):
    result = fdal.solve(example(1, cells=24), linear_solver=linear_solver)
    assert result.objective == pytest.approx(serial_objective(1), rel=1e-7)


def test_a_firedrake_hierarchy_is_used():
    base = example(1)
    mesh = MeshHierarchy(UnitSquareMesh(6, 6), 1)[-1]
    result = fdal.solve(fdal.Problem(**{**vars(base), "mesh": mesh}), refine=1)
    assert [level["nodes"] for level in result.levels] == [49, 169, 625]
    assert result.objective == pytest.approx(serial_objective(1), rel=1e-7)


@pytest.mark.parametrize(
    "options", [*({"linear_solver": name} for name in LINEAR_SOLVERS), {"linear_solver": "direct", "newton": "snes-vi"}]
)
def test_a_failed_linear_solve_is_reported(options):
    useless = {"pc_type": "none", "ksp_max_it": 2}
    with pytest.raises(fdal.ConvergenceError, match="DIVERGED_MAX_IT") as caught:
        fdal.solve(example(1), refine=1, solver_parameters=useless, **options)
    assert caught.value.result.status == "newton_failed"


def test_the_default_solver_recovers_with_a_factorisation():
    result = fdal.solve(example(1, cells=6), refine=2, solver_parameters={"ksp_max_it": 2, "ksp_rtol": 1e-8})
    assert result.settings["linear_solver"] == "direct"
    assert result.objective == pytest.approx(serial_objective(1), rel=1e-7)


def test_the_krylov_method_restarts_when_its_space_is_full(monkeypatch):
    monkeypatch.setattr("fdal.solvers.linear.krylov._MOST_DIRECTIONS", 2)
    result = fdal.solve(example(1, cells=6), refine=2, newton="interior", linear_solver="multigrid")
    assert result.linear_iterations > 2 * result.newton_iterations
    assert result.objective == pytest.approx(serial_objective(1), rel=1e-7)


def test_multigrid_on_a_mesh_with_nothing_to_coarsen():
    """The one free node has 4 y = u/4, so J = (y − 1)²/8 + 32 y² there, and 3/8 on the boundary."""
    problem = fdal.Problem(fdal.rectangle(cells=2), alpha=1, target=1, boundary=[fdal.Dirichlet()])
    assert fdal.solve(problem, linear_solver="multigrid").discrete_objective == pytest.approx(3 / 8 + 32 / 257)


def test_petsc_can_view_the_schur_complement(folder):
    view = {"ksp_view": f"ascii:{folder / 'view.txt'}"}
    fdal.solve(example(1, cells=4), linear_solver="fieldsplit", solver_parameters=view, verbose=False)
    assert "Matching Schur complement" in (folder / "view.txt").read_text()


def test_petsc_options_override_solver_parameters():
    def iterations_a_step():
        options = {"solver_parameters": {"ksp_rtol": 1e-2}, "options_prefix": "mine_"}
        result = fdal.solve(example(1), refine=1, **options)
        return result.linear_iterations / result.newton_iterations

    loose = iterations_a_step()
    PETSc.Options()["mine_ksp_rtol"] = 1e-10
    try:
        assert iterations_a_step() > 2 * loose
    finally:
        del PETSc.Options()["mine_ksp_rtol"]
