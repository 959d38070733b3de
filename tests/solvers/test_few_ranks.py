"""Small meshes on fewer ranks than the run has. Two ranks stand in for many, by gathering as more would."""

from dataclasses import replace

import pytest
from conftest import CHECKOUT, world
from firedrake import Function, FunctionSpace, SpatialCoordinate, UnitSquareMesh, bessel_J
from random_questions import Recipe, draw_questions
from sweep import RIGHT, judged

import fdal
from fdal.meshes import partition
from fdal.meshes.hierarchy import Hierarchy
from fdal.solvers import few_ranks

pytestmark = pytest.mark.mpi


@pytest.fixture(autouse=True)
def solves_by_few(monkeypatch):
    """The number of ranks of each that this rank took part in."""
    if world().size == 1:
        pytest.skip("one rank has no fewer")
    counts, solved_by = [], few_ranks._solved_by
    monkeypatch.setattr(partition, "_FEW_RANKS", 1)
    monkeypatch.setattr(few_ranks, "_solved_by", lambda few, *rest: counts.append(few.size) or solved_by(few, *rest))
    return counts


@pytest.mark.parametrize("seed", range(12))
def test_each_kind_of_question_gets_ipopts_answer(seed, solves_by_few):
    draw = draw_questions(seed)
    result = fdal.solve(draw.problem, refine=1)
    assert judged(draw, result)[0] == RIGHT
    assert world().bcast(solves_by_few) == ([] if Recipe(seed, 1).has_law else [1])


@pytest.mark.parametrize("file", ["examples/mould.toml", "tests/cases/stack.toml", "examples/cryostat.toml"])
def test_each_level_is_that_of_all_ranks(file, monkeypatch):
    monkeypatch.setattr(partition, "_CELLS_PER_COARSE_RANK", 10**6)
    problem = fdal.read_problem(CHECKOUT / file)
    gathered = fdal.solve(problem, refine=1)
    monkeypatch.setattr(partition, "_FEW_RANKS", world().size)
    for own, usual in zip(gathered.levels, fdal.solve(problem, refine=1).levels, strict=True):
        assert own == usual | {"objective": pytest.approx(usual["objective"], rel=1e-5)}


def test_the_users_mesh_stays_spread_and_its_functions_serve(solves_by_few):
    mesh = UnitSquareMesh(8, 8)
    target = Function(FunctionSpace(mesh, "CG", 1)).interpolate(3 + 0 * SpatialCoordinate(mesh)[0])
    problem = fdal.Problem(mesh, alpha=1, target=target, nonlinearity=lambda x, y: y, state_bounds=(None, 1))
    *coarse, finest = Hierarchy(mesh, 2)
    assert [level.holders for level in coarse] == [1, 1] and finest.holders == world().size and mesh.cell_set.size
    result = fdal.solve(problem, refine=2)
    assert [level["objective"] for level in result.levels] == pytest.approx([2.5] * 3, rel=1e-5)  # y = u = 1.
    assert world().bcast(solves_by_few) == [1, 1] and result.balance < 1.2


def test_a_function_that_only_firedrake_knows_keeps_all_ranks(solves_by_few):
    problem = fdal.Problem(
        fdal.rectangle(cells=4), alpha=1, target=3, nonlinearity=lambda x, y: y + 1e-9 * bessel_J(1, y)
    )
    assert fdal.solve(problem, refine=1).objective == pytest.approx(1.5**2, rel=1e-6)
    assert not solves_by_few


def test_all_ranks_hear_of_a_mistake_and_of_a_failure():
    problem = fdal.example(1, cells=4)
    with pytest.raises(fdal.InputError, match="PETSc cannot follow"):
        fdal.solve(problem, refine=1, solver_parameters={"pc_type": "nonsense"})
    with pytest.raises(fdal.ConvergenceError) as failure:
        fdal.solve(replace(problem, control_bounds=(50, 60)), refine=1)
    assert [level["status"] for level in failure.value.result.levels] == ["infeasible"] * 2


def test_a_run_resumes_after_its_small_meshes(folder):
    arguments = {"refine": 2, "output": folder, "resume": True}
    with pytest.raises(fdal.ConvergenceError, match="interrupted"):
        fdal.solve(fdal.example(3), max_time=1e-9, **arguments)
    resumed = fdal.solve(fdal.example(3), **arguments)
    assert resumed.errors == pytest.approx(fdal.solve(fdal.example(3), refine=2).errors, rel=1e-4)
