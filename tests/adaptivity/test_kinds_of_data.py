"""Adaptive runs take all that uniform ones do."""

from dataclasses import replace

import pytest
import ufl
from firedrake import (
    FacetNormal,
    Function,
    FunctionSpace,
    MeshHierarchy,
    SpatialCoordinate,
    UnitIcosahedralSphereMesh,
    UnitSquareMesh,
)

import fdal

pytestmark = pytest.mark.mpi


def square(mesh=None, **changes):
    fields = {
        "nonlinearity": lambda x, y: y + y**3,
        "target": lambda x: 2 * x[0] * (1 + x[1]),
        "state_bounds": (None, 1),
        "alpha": 1e-2,
    }
    return fdal.Problem(mesh or fdal.rectangle(cells=5), **fields | changes)


def with_function(degree):
    mesh = fdal.rectangle(cells=5)
    x = SpatialCoordinate(mesh)
    field = Function(FunctionSpace(mesh, "CG" if degree else "DG", degree)).interpolate(1 + x[0] * x[1])
    return square(mesh, source=field, diffusion=ufl.conditional(x[0] < 0.45, 2, 1) * field, state_bounds=(None, field))


def with_normal():
    mesh = fdal.disk(cells=3)
    return square(mesh, boundary=[fdal.Robin("rim", FacetNormal(mesh)[0], coefficient=2)])


def on_a_map():
    mesh = fdal.rectangle(lower=(653000, 4401000), upper=(653001, 4401001), cells=5)
    return square(mesh, target=lambda x: 2 * (x[0] - 653000))


HALF = {"regions": {"half": lambda x: x[0] + x[1] / 3 < 0.6}}
PROBLEMS = {
    "a cell function": lambda: with_function(0),
    "a quadratic function": lambda: with_function(2),
    "a normal": with_normal,
    "a Bessel function": lambda: square(nonlinearity=lambda x, y: y + ufl.bessel_J(1, y)),
    "a hierarchy with halos": lambda: square(MeshHierarchy(UnitSquareMesh(3, 3), 1)[-1]),
    "a sphere": lambda: square(UnitIcosahedralSphereMesh(1)),
    "a map": on_a_map,
    "sparsity and a tensor": lambda: square(sparsity=0.05, diffusion=[[2, 0.5], [0, 1]], control_bounds=(-3, 4)),
    "a sink by region": lambda: square(
        nonlinearity=fdal.ByRegion({"half": lambda x, y: 9 * y**3}, default=lambda x, y: y), **HALF
    ),
    "a limit and a control by region": lambda: square(
        state_region="half", control_region="half", state_bounds=(None, 0.7), **HALF
    ),
    "a boundary by a condition": lambda: square(
        boundaries={"slot": lambda x: ufl.And(ufl.eq(x[1], 0), x[0] < 0.43)}, boundary=[fdal.Neumann("slot", 1)]
    ),
}


@pytest.mark.parametrize("name", PROBLEMS)
@pytest.mark.in_parallel_one_in(4)
def test_the_estimate_covers_the_way_to_a_finer_mesh(name):
    result = fdal.solve(PROBLEMS[name](), adapt=True, max_nodes=1000)
    coarse = next(level for level in result.levels if level["nodes"] > 130)
    error = abs(result.mesh_convergence["extrapolated_objective"] - coarse["objective"])
    assert 0.5 * error < coarse["error_estimate"] < 5 * max(error, 0.1 * coarse["gross_error"])
    assert result.error_estimate < coarse["error_estimate"]


@pytest.mark.parametrize("options", [{"newton": "snes-vi"}, {"linear_solver": "direct", "certify": True}])
def test_other_solvers(options):
    usual, other = (fdal.solve(square(), adapt=True, max_nodes=300, **more) for more in ({}, options))
    assert other.objective == pytest.approx(usual.objective, abs=usual.error_estimate / 2)


def test_an_adaptive_result_is_a_start_and_its_mesh_can_be_refined():
    first = fdal.solve(square(), adapt=True, max_nodes=300)
    again = fdal.solve(square(), adapt=True, max_nodes=300, start=first)
    finer = fdal.solve(replace(square(), mesh=first.state.function_space().mesh()), refine=1)
    assert [again.objective, finer.objective] == pytest.approx([first.objective] * 2, abs=first.error_estimate)
