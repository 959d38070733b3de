"""The user's PETSc options. One that PETSc refuses is an InputError on all ranks, and harms no later solve."""

import re
from collections.abc import Iterator, Mapping
from contextlib import contextmanager
from typing import Any

from firedrake.petsc import PETSc
from petsctools import OptionsManager, flatten_parameters

from fdal.runtime import sparse
from fdal.runtime.errors import InputError

# PETSC_ERR_SUP, ARG_WRONG, ARG_OUTOFRANGE, ARG_WRONGSTATE, USER, ARG_UNKNOWN_TYPE and MISSING_FACTOR.
_REFUSALS = {56, 62, 63, 73, 83, 86, 92}


def petsc_options(defaults: Mapping[str, Any], overrides: Mapping[str, Any], prefix: str) -> OptionsManager:
    """PETSc's options database overrides both."""
    return OptionsManager({**defaults, **flatten_parameters(overrides)}, prefix)


@contextmanager
def options_in_force(petsc: OptionsManager, solver: PETSc.KSP | PETSc.SNES) -> Iterator[None]:
    """For each use of the solver, since PETSc reads options as late as the first solve.

    A solver that an exception has passed through is never freed, since PETSc undoes nothing on the way out. PCMG, for
    one, borrows the right-hand side for a cycle without counting the reference, and would then free it a second time.
    """
    # A manager that was made inside SNES's block takes SNES's options for the command line's, and would leave them in.
    present = petsc.options_object.getAll()
    petsc.to_delete = {name for name in petsc.parameters if petsc.options_prefix + name not in present}
    try:
        with petsc.inserted_options():
            yield
    except BaseException as error:
        solver.incRef()
        cause = error
        while isinstance(cause, PETSc.Error) and cause.__cause__:  # It wraps what a Python callback has raised.
            cause = cause.__cause__
        if isinstance(cause, ImportError) or (isinstance(cause, PETSc.Error) and cause.ierr in _REFUSALS):
            reason = " ".join(re.split(r"\n\[ *\d+\] ", str(cause))[-1].split())  # What follows PETSc's traceback.
            raise InputError(f"PETSc cannot follow the solver options: {reason}") from error
        raise cause from cause.__cause__


def set_from_options(ksp: PETSc.KSP) -> None:
    """Every rank also tries the options of a coarsest solver that runs on one, so that none waits after its error."""
    ksp.setFromOptions()
    prefix = f"{ksp.getOptionsPrefix() or ''}mg_coarse_"
    if ksp.getPC().getType() != "mg" or PETSc.Options(prefix).getString("pc_type", "") != "telescope":
        return
    coarsest = ksp.getPC().getMGCoarseSolve().getOperators()[0]
    if not coarsest.getType():  # The options have changed the number of grids, which the solve will refuse.
        return
    identity = sparse.identity(coarsest.getSize()[0], PETSc.COMM_SELF.tompi4py())
    identity.setBlockSize(coarsest.getBlockSize())
    trial = PETSc.KSP().create(PETSc.COMM_SELF)
    trial.setOptionsPrefix(f"{prefix}telescope_")
    trial.setOperators(identity.convert(coarsest.getType().replace("mpi", "seq")))
    trial.setFromOptions()
    trial.solve(*identity.createVecs())
