"""An option that PETSc refuses is an InputError on all ranks, and the next solve is as if it had not been."""

import gc

import pytest
from firedrake import COMM_WORLD
from firedrake.petsc import PETSc

import fdal

pytestmark = pytest.mark.mpi

FIELD = {"alpha": 1e-3}
INTERIOR = {"alpha": 0, "control_bounds": (-5, 5)}  # The interior method takes the robust V-cycle.
ACTUATOR = {"alpha": 1e-3, "actuators": [fdal.Actuator("heater", profile=lambda x: x[0])]}
# PETSc refuses these inside a V-cycle.
OMEGA = {"mg_levels_pc_sor_omega": 0.9}, "No support for non-trivial relaxation factor"
NO_SWEEPS = {"mg_levels_pc_sor_its": 0}, "global its 0"
NO_FACTOR_SWEEPS = {"fieldsplit_adjoint_factor_mg_levels_pc_sor_its": 0}, "global its 0"
NO_PACKAGE = {"pc_factor_mat_solver_type": "nonsense"}, "nonsense"
# On several ranks, one alone runs the coarsest solver.
NO_COARSE = {f"mg_coarse_{'telescope_' * (COMM_WORLD.size > 1)}pc_type": "nonsense"}, "PC type nonsense"


@pytest.mark.parametrize(
    ("data", "linear_solver", "newton", "parameters", "reason"),
    [
        (FIELD, "multigrid", "semismooth", *OMEGA),
        (INTERIOR, "multigrid", "semismooth", *OMEGA),
        (FIELD, "multigrid", "snes-vi", *OMEGA),
        (FIELD, "fieldsplit", "semismooth", *NO_FACTOR_SWEEPS),
        (FIELD, "direct", "semismooth", *NO_PACKAGE),
        (ACTUATOR, "multigrid", "semismooth", *NO_SWEEPS),
        (ACTUATOR, "direct", "semismooth", *NO_PACKAGE),
        (FIELD, "multigrid", "semismooth", *NO_COARSE),
        (ACTUATOR, "multigrid", "semismooth", *NO_COARSE),
        (FIELD, "multigrid", "semismooth", {"pc_mg_levels": 7}, "Number of levels requested 7"),
        (FIELD, "direct", "snes-vi", {"snes_type": "nonsense"}, "SNES type nonsense"),
        (FIELD, "direct", "semismooth", {"pc_type": "python", "pc_python_type": "nonsense.PC"}, "module named"),
    ],
)
@pytest.mark.in_parallel_one_in(3)
def test_the_next_solve_is_unharmed(data, linear_solver, newton, parameters, reason):
    problem = fdal.Problem(fdal.rectangle(cells=12), target=lambda x: x[0], nonlinearity=lambda x, y: y, **data)
    options = {"refine": 1, "linear_solver": linear_solver, "newton": newton, "verbose": False}
    before = fdal.solve(problem, **options).objective
    with pytest.raises(fdal.InputError, match=f"^PETSc cannot follow the solver options: .*{reason}"):
        fdal.solve(problem, solver_parameters=parameters, **options)
    gc.collect()
    PETSc.garbage_cleanup(COMM_WORLD)
    assert fdal.solve(problem, **options).objective == pytest.approx(before, rel=1e-9)


def test_snes_leaves_no_options_behind():
    before = PETSc.Options().getAll()
    fdal.solve(fdal.example(1, 4), refine=1, newton="snes-vi", solver_parameters={"ksp_max_it": 99}, certify=True)
    assert PETSc.Options().getAll() == before
