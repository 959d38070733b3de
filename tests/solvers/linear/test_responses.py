"""The actuators' responses, which outlive one solver."""

import numpy as np
import pytest
from ufl import cos

import fdal
from fdal.data.coefficients import Data
from fdal.discretisation.assembly import discretise
from fdal.meshes.hierarchy import Hierarchy
from fdal.model.options import Options
from fdal.solvers.linear.base import LinearSolveError
from fdal.solvers.linear.blocks import Blocks
from fdal.solvers.linear.grids import Grid
from fdal.solvers.linear.reduced import Reduced


@pytest.mark.mpi
def test_a_response_that_a_failed_solve_has_cleared_is_solved_for_again():
    problem = fdal.Problem(fdal.rectangle(cells=3), alpha=1, actuators=[fdal.Actuator("heater")])
    (level,) = Hierarchy(problem.mesh, 0)
    system = discretise(Data(problem, level, False))
    zero = np.zeros(len(system.mass))

    def response(reaction, **parameters):
        solver = Reduced(system, Options(solver_parameters=parameters), [Grid.of(system)], None)
        solver.prepare(Blocks(reaction * system.mass, np.ones(1), zero), 1, False)
        return solver.solve_with_shift(zero, zero, np.ones(1), 1e-8)[0]

    assert response(2) == pytest.approx(0.5)  # −Δy + 2y = 1.
    with pytest.raises(LinearSolveError):
        response(1000, pc_type="none", ksp_max_it=1)
    assert response(2) == pytest.approx(0.5)


@pytest.mark.mpi
@pytest.mark.parametrize("reaction", [12, -12])
def test_a_response_by_multigrid_whether_or_not_the_matrix_is_definite(reaction):
    """−Δy + reaction · y = u cos πx has y = u cos πx / (π² + reaction), and the target is that for u = 1."""
    problem = fdal.Problem(
        fdal.rectangle(cells=16),
        alpha=0,
        nonlinearity=lambda x, y: reaction * y,
        target=lambda x: cos(np.pi * x[0]) / (np.pi**2 + reaction),
        actuators=[fdal.Actuator("wave", profile=lambda x: cos(np.pi * x[0]), lower=-2, upper=2)],
    )
    result = fdal.solve(problem, refine=2, linear_solver="multigrid")
    assert result.actuators["wave"] == pytest.approx(1, rel=2e-3)


@pytest.mark.mpi
@pytest.mark.parametrize("skew", [0, 1e-6])
def test_only_a_symmetric_diffusion_gives_the_adjoint_the_same_matrix(skew):
    problem = fdal.Problem(fdal.rectangle(cells=3), alpha=1, diffusion=[[2, 0.3], [0.3 + skew, 1]])
    (level,) = Hierarchy(problem.mesh, 0)
    system = discretise(Data(problem, level, False))
    assert (system.adjoint_stiffness is system.stiffness) == (not skew)


@pytest.mark.parametrize(
    "parameters", [{"ksp_pc_side": "right"}, {"pc_type": "lu"}, {"pc_factor_mat_solver_type": "umfpack"}]
)
def test_options_for_fgmres_and_lu_hold_for_a_symmetric_matrix_too(parameters):
    """y = u, and J = ½ (u − 2)² + ½ u²."""
    problem = fdal.Problem(
        fdal.rectangle(cells=4), alpha=1, nonlinearity=lambda x, y: y, target=2, actuators=[fdal.Actuator("heater")]
    )
    assert fdal.solve(problem, refine=1, solver_parameters=parameters).actuators["heater"] == pytest.approx(1)
