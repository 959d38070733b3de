"""A large base mesh is built another way than a small one. Here small ones go that way."""

import numpy as np
import pytest
from conftest import CHECKOUT
from firedrake import assemble, ds, dx

import fdal
from fdal.meshes import building

pytestmark = pytest.mark.mpi


@pytest.fixture(autouse=True)
def every_mesh_is_large(monkeypatch):
    monkeypatch.setattr(building, "_LARGE", 0)


def test_the_sink_has_ipopts_answer_and_resumes_on_firedrakes_own_mesh(folder, monkeypatch):
    path = CHECKOUT / "tests/cases/sink.toml"
    fdal.solve(fdal.read_problem(path), output=folder, checkpoint=True, fields=False)
    assert fdal.solve(fdal.read_problem(path), refine=1).discrete_objective == pytest.approx(-69.53512, rel=1e-6)
    monkeypatch.undo()
    resumed = fdal.solve(fdal.read_problem(path), refine=1, output=folder, resume=True, fields=False)
    assert resumed.discrete_objective == pytest.approx(-69.53512, rel=1e-6)


def test_regions_and_curves_stay_with_their_cells(drawings):
    """A core of radius 10 in a shell of radius 25."""
    problem = fdal.Problem(fdal.read_mesh(drawings / "rod-3.msh"), alpha=1, target=1, boundary=[fdal.Dirichlet()])
    mesh = fdal.solve(problem, refine=2).state.function_space().mesh()
    sizes = [assemble(1 * measure) for measure in (dx(1, domain=mesh), dx(2, domain=mesh), ds(domain=mesh))]
    assert sizes == pytest.approx(np.pi * np.array([25**2 - 10**2, 10**2, 50]), rel=6e-3)
