"""Real parts: a control that covers a corner, is bounded and nearly free. The interior method and its multigrid."""

from collections import Counter
from dataclasses import replace

import numpy as np
import pytest
import random_parts
from conftest import CHECKOUT, world
from firedrake import COMM_SELF
from firedrake.petsc import PETSc
from pytest import approx

import fdal
from fdal.runtime import sparse
from fdal.solvers.linear.krylov import RecyclingGCR
from fdal.solvers.linear.patches import PATCH_SIZES, PatchSize

pytestmark = pytest.mark.mpi


def case(name, cells=None):
    folder = "examples" if name in ("hot-plate", "two-strips") else "tests/cases"
    return fdal.read_problem(CHECKOUT / folder / f"{name}.toml", cells)


def solve(problem, **options):
    return fdal.solve(problem, verbose=False, **options)


def assert_fast(result, steps=40):
    assert result.settings["linear_solver"] == "multigrid"
    assert result.newton_iterations <= steps
    assert result.linear_iterations <= 25 * result.newton_iterations


# The lumped J by Ipopt, with jumps integrated and with conditions decided at the nodes.
REFERENCES = {
    "edge-cooling": {"cells": 0.11685267},
    "two-strips": {"cells": 0.14231023, "nodes": 0.14153759},
    "applicator": {"cells": 0.008718824, "nodes": 0.009693087},
    "held-at-limit": {"cells": 0.28038715, "nodes": 0.27801068},
}


@pytest.mark.parametrize("name", REFERENCES)
@pytest.mark.in_parallel_one_in(4)
def test_the_reference_answer_and_the_next_mesh(name):
    for sampling, reference in REFERENCES[name].items():
        assert solve(case(name), refine=3, sampling=sampling).discrete_objective == approx(reference, rel=1e-7)
    # With both bounds active on an open set, the count varies by a third with round-off.
    assert_fast(solve(case(name), refine=4), steps=55 if name == "held-at-limit" else 40)


@pytest.mark.parametrize(("name", "refine"), [("hot-plate", 2), ("furnace", 2), ("platen", 3)])
@pytest.mark.in_parallel_one_in(3)
def test_a_part_in_metres_and_kelvin(name, refine):
    result = solve(case(name), refine=refine)
    assert_fast(result)
    assert result.optimality["active_nodes"]["state_upper"] and result.optimality["active_nodes"]["control_upper"]
    coarser = solve(case(name), refine=refine - 1, linear_solver="direct")
    assert result.levels[-2]["objective"] == approx(coarser.objective, rel=1e-6)


def test_the_work_hardly_grows_with_the_mesh():
    iterations = Counter()
    for step in solve(case("two-strips"), refine=5).history:
        iterations[step["nodes"]] += step["linear_iterations"]
    assert iterations[103041] < 1.6 * iterations[6561]
    if world().size == 1:  # Sweeps stop at a rank's border, so more ranks take more.
        assert iterations[103041] < 105 and iterations.total() < 470


def test_it_is_the_patches_that_keep_multigrid_going(monkeypatch):
    problem, options = case("furnace"), {"refine": 1, "linear_solver": "multigrid"}
    patched = solve(problem, **options)
    monkeypatch.setitem(PATCH_SIZES, 3, [PatchSize(np.inf, 0.25, 40)])
    with pytest.raises(fdal.ConvergenceError, match="multigrid solver failed"):
        solve(problem, **options)
    assert_fast(patched)


def test_a_fine_mesh_without_a_hierarchy():
    result = solve(case("two-strips", cells=180), linear_solver="multigrid")
    assert result.nodes == 32761
    assert_fast(result)


@pytest.mark.parametrize("options", [{"newton": "snes-vi"}, {"linear_solver": "fieldsplit"}, {"certify": True}])
@pytest.mark.in_parallel_one_in(3)
def test_the_other_options(options):
    expected = solve(case("edge-cooling"), refine=1, linear_solver="direct").objective
    assert solve(case("edge-cooling"), refine=1, **options).objective == approx(expected, rel=1e-7)


def test_a_sparse_control_in_two_strips():
    """The interior method's two signed parts, against the paper's method."""
    problem = replace(case("two-strips"), sparsity=1e-3, alpha=1e-3)
    result = solve(problem, refine=1)
    assert result.optimality["active_nodes"]["control_zero"] and result.multiplier_mass > 0
    reference = solve(replace(problem, mesh=fdal.rectangle(cells=20)), paper=True, sampling="cells", tol=1e-8)
    assert result.objective == approx(reference.objective, rel=1e-6)


@pytest.mark.on_one_rank
def test_a_chain_of_short_runs_follows_the_central_path(folder):
    problem, whole = case("held-at-limit"), solve(case("held-at-limit"), refine=1)
    for _ in range(30):
        try:
            result = solve(problem, refine=1, output=folder, resume=True, max_time=1e-9, fields=False)
            break
        except fdal.ConvergenceError as error:
            assert error.result.status == "interrupted"
    assert result.objective == approx(whole.objective, rel=1e-7)
    tighter = solve(problem, refine=1, tol=1e-8, output=folder, resume=True, fields=False)
    assert tighter.objective == approx(whole.objective, rel=1e-7)


@pytest.mark.parametrize("seed", [0, 5, 14, 30, 105, 160, 237, 679, 801, 860, 876])
@pytest.mark.in_parallel_one_in(4)
def test_a_random_part_converges(seed):
    result = solve(random_parts.draw_part(seed)[0], refine=2)
    assert result.settings["linear_solver"] == "multigrid"


@pytest.mark.parametrize("seed", [5, 12])
@pytest.mark.on_one_rank
def test_a_part_in_other_units(seed):
    def objective(units):
        problem, _ = random_parts.draw_part(seed, refine=1, units=units)
        unit, _, length, _ = random_parts.PART_UNITS[units]
        result = solve(problem, refine=1)
        assert result.multiplier_mass > 0
        return result.discrete_objective / (unit**2 * length**problem.mesh.topological_dimension)

    assert [objective(units) for units in random_parts.PART_UNITS] == approx([objective("plain")] * 6, rel=1e-5)


def test_a_second_solve_reuses_the_search_space():
    """Three outlying eigenvalues cost three iterations, but only once."""
    diagonal = np.r_[1e-3, 1e-2, 1e2, np.ones(47)]
    matrix = sparse.identity(50, COMM_SELF)
    matrix.setDiagonal(sparse.as_vec(diagonal, COMM_SELF))
    ksp = PETSc.KSP().createPython(RecyclingGCR(), COMM_SELF)
    ksp.setOperators(matrix)
    ksp.getPC().setType("none")
    ksp.setTolerances(rtol=1e-10)
    iterations = []
    for rhs in (np.ones(50), np.r_[3.0, -2, 5, np.full(47, 7)]):
        solution = np.zeros(50)
        ksp.solve(sparse.as_vec(rhs, COMM_SELF), sparse.as_vec(solution, COMM_SELF))
        assert solution == approx(rhs / diagonal, rel=1e-7)
        iterations.append(ksp.getIterationNumber())
    assert iterations == [4, 0]


def test_a_newly_active_bound_goes_to_the_interior_method():
    """The limit binds on the finest mesh only. That takes 13 steps, and 25 if semismooth Newton goes on."""
    result = solve(replace(case("hot-plate"), state_bounds=(None, 462.15)), refine=2)
    assert result.state_max == approx(462.15) and result.newton_iterations < 19


@pytest.mark.on_one_rank
def test_a_limit_that_binds_on_the_finest_mesh_only():
    """Semismooth Newton is tried there, and can pass a state far beyond the limit for a subproblem's solution."""
    board = fdal.read_problem(CHECKOUT / "tests/cases/board.toml", parameters={"fr4": 0.47000000000000003})
    result = solve(board, refine=1)
    assert [step["mass"] for step in result.history if step["level"] == 0][-1] == 0 < result.multiplier_mass
    assert result.state_max == approx(333.15) and result.newton_iterations < 40
