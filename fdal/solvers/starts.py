"""Where Algorithm 1 starts on a mesh."""

from collections.abc import Iterator

import numpy as np
from firedrake.petsc import PETSc

from fdal import sparse
from fdal.discretisation.sampling import HUGE
from fdal.discretisation.system import System
from fdal.errors import InputError
from fdal.parallel import anywhere, maxima, totals
from fdal.settings import Settings
from fdal.solvers.events import LARGEST_RHO, Iterate
from fdal.solvers.grids import TELLING_NODES, is_small
from fdal.solvers.interior import COLD_GAP, WARM_GAP
from fdal.solvers.subproblem import Point, Subproblem

_MODEST_RHO = 1e4


def cold_start(system: System, settings: Settings) -> Iterate:
    """The paper starts from zero. A state in kelvin is better off at whichever constant fits the equations best."""
    constants = [0.0]
    if not settings.paper:
        admissible = system.observed * np.clip(system.target, *system.state_bounds)
        target, area, walls, count = totals(
            system.comm, admissible, system.observed, system.fixed_values, len(system.fixed)
        )
        constants += [target / area, walls / count if count else 1.0]
    starts = [start for constant in constants if (start := _constant_start(system, constant, settings))]
    if not starts:
        tried = ", ".join(f"{constant:.4g}" for constant in constants)
        raise InputError(f"nonlinearity: it or its derivative is not finite at any starting state (y = {tried})")
    best = min(starts, key=lambda start: start.norms.state)
    hard = system.has_partial_control and not is_small(system)
    return Iterate(best.y, best.p, best.p, settings.rho0, gap=COLD_GAP if hard else None)


def prolonged(coarse: Iterate, converged: bool, prolongation: PETSc.Mat, system: System, settings: Settings) -> Iterate:
    """y, p and μ interpolated from the mesh below, with R⁺ reset.

    Where that mesh began far from its tolerance this one will too, and would spend steps to learn that ρ is too small.
    The interior method starts at once if full steps failed there from a good guess, or if a state bound is active and
    part of the domain has no control: then they would take ever more steps as the mesh is refined.
    """
    y, p, mu = (sparse.multiply(prolongation, values) for values in (coarse.y, coarse.p, coarse.mu))
    y[system.fixed], p[system.fixed], mu[system.fixed] = system.fixed_values, 0, 0
    mu[system.constrained == 0] = 0
    u = None if coarse.u is None else np.clip(sparse.multiply(prolongation, coarse.u), *system.control_bounds)
    orphans = system.has_partial_control and anywhere(system.comm, mu)
    if orphans or (coarse.gap and coarse.warm and prolongation.getSize()[1] >= TELLING_NODES):
        rho = settings.rho0 if converged else coarse.rho  # A multiplier that grew with ρ means nothing without it.
        return Iterate(y, p, mu, rho, u=u, gap=WARM_GAP, warm=True)
    rho = coarse.rho * (settings.theta if coarse.far_start else 1)
    # The interior method's ρ is far more than full steps need.
    return Iterate(y, p, mu, min(rho, _MODEST_RHO if coarse.gap else LARGEST_RHO), u=u, warm=True)


def other_starts(point: Point, settings: Settings) -> Iterator[Iterate]:
    """Constant states within the bounds, for the interior method, which then keeps near the feasible set.

    A nonlinear PDE may have several branches, and a small penalty lets the target choose one that is not feasible.
    """
    system = point.system
    lower, upper = system.state_bounds
    lowest, highest, distance = maxima(system.comm, lower, -upper, np.abs(point.y - system.target))
    highest, distance = -highest, max(distance, point.measures.violation)
    if lowest > -HUGE and highest < HUGE:
        constants = [lowest + share * (highest - lowest) for share in (0.5, 0.1, 0.9)]
    else:
        bound, inwards = (highest, -1) if highest < HUGE else (lowest, 1)
        constants = [bound + inwards * share * distance for share in (0.03, 0.3, 1)]
    for constant in constants:
        if start := _constant_start(system, constant, settings):
            yield Iterate(start.y, start.p, start.p, settings.rho0, gap=COLD_GAP)


def _constant_start(system: System, constant: float, settings: Settings) -> Point | None:
    """The point with this y and nothing else, unless d or its derivative is not finite there."""
    zero = np.zeros(len(system.mass))
    y = zero + constant
    y[system.fixed] = system.fixed_values
    point = Point(Subproblem(system, zero, settings.rho0), y, zero)
    return point if np.isfinite(point.error) and not anywhere(system.comm, ~np.isfinite(point.reaction[1])) else None
