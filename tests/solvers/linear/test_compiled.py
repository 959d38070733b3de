"""The compiled Newton matrix against PETSc's block matrix."""

from dataclasses import replace

import numpy as np
import pytest
from firedrake.petsc import PETSc

import fdal
from fdal.data.coefficients import Data
from fdal.discretisation.assembly import discretise
from fdal.meshes.hierarchy import Hierarchy, base_level
from fdal.runtime import sparse
from fdal.solvers.linear.blocks import Blocks
from fdal.solvers.linear.compiled import CompiledMatrix, paired_prolongation
from fdal.solvers.linear.focus import Focus
from fdal.solvers.linear.grids import Grid
from fdal.solvers.linear.matrices import CoupledMatrix

pytestmark = pytest.mark.mpi

PROBLEMS = {
    "square": lambda: fdal.example(1, cells=12),
    "flow": lambda: replace(fdal.example(1, cells=12), velocity=[3, 1], boundary=[fdal.Dirichlet("left", 0)]),
    "cube": lambda: fdal.Problem(fdal.box(cells=4), alpha=1, target=1, state_bounds=(None, 1)),
}


def swept(matrix, rhs, start, sweeps):
    result, kinds = start.copy(), PETSc.Mat.SORType
    kind = kinds.LOCAL_SYMMETRIC_SWEEP | (0 if sweeps == 1 else kinds.ZERO_INITIAL_GUESS)
    matrix.SOR(sparse.as_vec(rhs, matrix.comm), sparse.as_vec(result, matrix.comm), sortype=kind, its=sweeps)
    return result


@pytest.mark.parametrize("name", PROBLEMS)
def test_products_and_sweeps_are_petscs(name):
    problem = PROBLEMS[name]()
    system = discretise(Data(problem, base_level(problem.mesh)))
    random, nodes = np.random.default_rng(system.comm.rank), len(system.mass)
    blocks, (rhs, x) = Blocks(*random.random((3, nodes))), random.random((2, 2 * nodes))
    patch = np.arange(nodes) % 5 == 0
    results = []
    for kind in (CompiledMatrix, CoupledMatrix):
        newton = kind(Grid.of(system))
        newton.update(blocks)
        image = sparse.multiply(newton.matrix, x)
        assert sparse.multiply(newton.rows(np.flatnonzero(patch)), x) == pytest.approx(image[np.repeat(patch, 2)])
        sweeps = [swept(matrix, rhs, x, count) for matrix in (newton.matrix, newton.without(patch)) for count in (1, 2)]
        results.append(np.array([image, *sweeps]))
    assert results[0] == pytest.approx(results[1], rel=1e-11, abs=1e-12)
    assert np.abs(results[0][-1][np.repeat(patch, 2)]).max() < 1e-90


def test_transfers_act_on_each_unknown():
    coarse, fine = Hierarchy(fdal.box(cells=3), 1)
    paired = paired_prolongation(Grid(fine.comm, None, None, fine.prolongation))
    for level, transpose in [(coarse, False), (fine, True)]:
        pairs = np.random.default_rng(fine.comm.rank).random((len(level.points), 2))
        expected = np.column_stack([sparse.multiply(fine.prolongation, values, transpose) for values in pairs.T])
        assert sparse.multiply(paired, pairs.ravel(), transpose) == pytest.approx(expected.ravel(), rel=1e-13)


@pytest.mark.parametrize("region", ["all", "half"])
def test_an_option_for_the_cycle_takes_the_plain_path_to_the_same_answer(region, monkeypatch):
    made = []
    monkeypatch.setattr(Focus, "update", lambda *_: None)
    create = CompiledMatrix.__init__
    monkeypatch.setattr(CompiledMatrix, "__init__", lambda own, grid: made.append(grid) or create(own, grid))
    problem = replace(fdal.example(1), regions={"half": lambda x: x[0] < 0.5}, control_region=region, alpha=1e-3)
    plain = fdal.solve(problem, refine=2, solver_parameters={"mg_levels_pc_sor_omega": 1})
    assert not made
    compiled = fdal.solve(problem, refine=2)
    assert made
    assert compiled.objective == pytest.approx(plain.objective, rel=1e-10)
    assert compiled.linear_iterations == pytest.approx(plain.linear_iterations, abs=2)


def test_sweeps_around_a_point_multiplier_save_iterations(monkeypatch):
    focused = fdal.solve(fdal.example(3), refine=4)
    monkeypatch.setattr(Focus, "update", lambda *_: None)
    plain = fdal.solve(fdal.example(3), refine=4)
    assert focused.objective == pytest.approx(plain.objective, rel=1e-7)
    assert focused.linear_iterations < 0.7 * plain.linear_iterations
