"""Where Algorithm 1 starts on a mesh."""

import numpy as np
from firedrake.petsc import PETSc

from fdal import sparse
from fdal.discretisation.system import System
from fdal.errors import InputError
from fdal.parallel import anywhere, totals
from fdal.settings import Settings
from fdal.solvers.events import LARGEST_RHO, Iterate
from fdal.solvers.subproblem import Point, Subproblem


def cold_start(system: System, settings: Settings) -> Iterate:
    """The paper starts from zero. A state in kelvin is better off at whichever constant fits the equations best."""
    zero = np.zeros(len(system.mass))
    constants = [0.0]
    if not settings.paper:
        admissible = system.observed * np.clip(system.target, *system.state_bounds)
        target, area, walls, count = totals(
            system.comm, admissible, system.observed, system.fixed_values, len(system.fixed)
        )
        constants += [target / area, walls / count if count else 1.0]
    starts = []
    for constant in constants:
        y = zero + constant
        y[system.fixed] = system.fixed_values
        point = Point(Subproblem(system, zero, settings.rho0), y, zero)
        if np.isfinite(point.error) and not anywhere(system.comm, ~np.isfinite(point.reaction[1])):
            starts.append((point.norms.state, y))
    if not starts:
        tried = ", ".join(f"{constant:.4g}" for constant in constants)
        raise InputError(f"nonlinearity: it or its derivative is not finite at any starting state (y = {tried})")
    return Iterate(min(starts, key=lambda start: start[0])[1], zero, zero, settings.rho0)


def prolonged(coarse: Iterate, prolongation: PETSc.Mat, system: System, settings: Settings) -> Iterate:
    """y, p and μ interpolated from the mesh below, with R⁺ reset.

    Where that mesh began far from its tolerance this one will too, and would spend steps to learn that ρ is too small.
    """
    y, p, mu = (sparse.multiply(prolongation, values) for values in (coarse.y, coarse.p, coarse.mu))
    y[system.fixed], p[system.fixed], mu[system.fixed] = system.fixed_values, 0, 0
    mu[system.constrained == 0] = 0
    return Iterate(y, p, mu, min(coarse.rho * (settings.theta if coarse.far_start else 1), LARGEST_RHO))
