"""Showing that a PDE has no solution for any admissible control.

Test the state equation with a nodal q ≥ 0. Its left side is a sum of one function of y for each node,

    Σ (Kᵀq)ᵢ yᵢ + qᵢ Dᵢ(yᵢ) = q · (forcing + load),

so each side has a range. If the two do not meet, there is no solution. On a body that no boundary condition holds,
q = 1 makes this the balance of sources and sinks. Elsewhere the lowest mode of K shows a source that runs away,
unless the conductivity depends on y.
"""

import numpy as np

from fdal.discretisation.pinned import PinnedSolver
from fdal.discretisation.system import System
from fdal.meshes.hierarchy import Level
from fdal.runtime import sparse
from fdal.runtime.parallel import Array, anywhere, locate_maximum, maxima, totals
from fdal.runtime.text import format_point

_NO_SOLUTION = "the PDE has no solution for any admissible control"
_BALANCED = 1e-10  # A sum of sources and sinks counts as 0 below this share of its terms.
_SIZES = np.r_[np.logspace(-12, 12, 121), 1e20, 1e40]
_STATES = np.r_[-_SIZES[::-1], 0, _SIZES]  # Where d is sampled, in order.
_TERNARY_STEPS = 40  # Of the search for each node's maximum around its best sample.
_INVERSE_ITERATIONS = 8  # Any positive q gives a proof, and the lowest mode only the sharpest.
_MODE_ACCURACY = 1e-8


def why_no_state_exists(level: Level, system: System, after_failure: bool) -> str | None:
    """Why the PDE has no solution, if that can be shown.

    A nonlinear d is only sampled, which is no proof. So it is tested only `after_failure` of the solver. A gain that
    uses y leaves the right side no range of its own.
    """
    if system.gain or not (system.is_linear or after_failure):
        return None
    zero = np.zeros(len(system.mass))
    if system.is_linear and not anywhere(system.comm, system.reaction(zero)[1] == 0):
        return None
    for body in system.floating_bodies:
        carried = sparse.multiply(system.adjoint_stiffness, body.astype(float))  # What a flow takes in or out.
        carried[np.abs(carried) <= _BALANCED * system.stiffness_diagonal] = 0
        if imbalance := _imbalance(system, body.astype(float), carried, after_failure):
            net, least = imbalance
            place = ""
            if anywhere(system.comm, ~body):
                _, point = locate_maximum(system.comm, body.astype(float), level.points)
                place = f" on the part of the mesh around {format_point(point)}, which touches no other"
            excess = f"by at least {least:.4g}" if least else "however far y goes"
            return (
                f"{_NO_SOLUTION}: no Dirichlet or Robin condition fixes y{place}, so sources and sinks must balance, "
                f"but the {'sources exceed the sinks' if net > 0 else 'sinks exceed the sources'} {excess}"
            )
    if after_failure and not (system.is_linear or system.conduction or system.floating_bodies):
        mode = _lowest_mode(system)
        if imbalance := _imbalance(system, mode, sparse.multiply(system.adjoint_stiffness, mode), False):
            way = "gains" if imbalance[0] > 0 else "loses"
            return f"{_NO_SOLUTION}: at any y the body {way} more than diffusion can balance, so the state runs away"
    return None


@np.errstate(all="ignore")
def _imbalance(system: System, q: Array, slopes: Array, in_the_limit: bool) -> tuple[int, float] | None:
    """If sources − sinks has one sign for every y and u: that sign, and its least size. `slopes` is Kᵀq.

    With `in_the_limit`, a balance that is reached only as y goes to infinity does not count as one.
    """
    for sign, forcing in zip((1, -1), system.control.forcing_range, strict=True):
        if anywhere(system.comm, (q > 0) & np.isinf(forcing)):
            continue
        supply = sign * q * (system.load + np.where(q > 0, forcing, 0))
        most, at_infinity = _largest(system, sign * q, sign * slopes)
        excess, size = totals(system.comm, supply - most, np.abs(q * system.load) + np.abs(supply) + np.abs(most))
        if excess > _BALANCED * size:
            return sign, excess
        if in_the_limit and np.isfinite(size) and excess >= -_BALANCED * size and at_infinity:
            return sign, 0
    return None


def _largest(system: System, q: Array, slopes: Array) -> tuple[Array, bool]:
    """The largest value of slopes y + q D(y) at each node, and whether D only approaches it somewhere."""

    def value(y: Array) -> Array:
        return np.nan_to_num(slopes * y + np.where(q, q * system.reaction(y)[0], 0), nan=-np.inf, posinf=np.inf)

    count = len(q)
    if system.is_linear:
        d, d_y, _ = system.reaction(np.zeros(count))
        return np.where(slopes + q * d_y == 0, q * d, np.inf), False
    most, best = np.full(count, -np.inf), np.zeros(count, dtype=int)
    for number, state in enumerate(_STATES):
        values = value(np.full(count, state))
        best, most = np.where(values > most, number, best), np.maximum(values, most)
    ends = [value(np.full(count, state)) for state in _STATES[[0, -1]]]
    levels_off = (np.maximum(*ends) == most) & (ends[0] != ends[1])
    low, high = _STATES[np.maximum(best - 1, 0)], _STATES[np.minimum(best + 1, len(_STATES) - 1)]
    for _ in range(_TERNARY_STEPS):
        left, right = (2 * low + high) / 3, (low + 2 * high) / 3
        on_left, on_right = value(left), value(right)
        most = np.maximum(most, np.maximum(on_left, on_right))
        low, high = np.where(on_left < on_right, left, low), np.where(on_left < on_right, high, right)
    # What still grows at the last sample has no limit.
    inner = [value(np.full(count, state)) for state in _STATES[[1, -2]]]
    growing = np.any([end > near + _BALANCED * np.abs(near) for end, near in zip(ends, inner, strict=True)], axis=0)
    return np.where(growing & (most > 0), np.inf, most), anywhere(system.comm, levels_off)


def _lowest_mode(system: System) -> Array:
    zero = np.zeros(len(system.mass))
    mode = zero + 1
    with PinnedSolver(system, zero, ~system.free) as solver:
        for _ in range(_INVERSE_ITERATIONS):
            mode = np.maximum(solver.refined(system.mass * mode, _MODE_ACCURACY), 0)
            mode /= maxima(system.comm, mode)[0] or 1
    return mode
