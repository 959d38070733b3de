"""Crossover: from an interior point to a nearby one whose inactive multipliers are 0, with u on its active bounds."""

import numpy as np

from fdal.runtime.parallel import Array, totals
from fdal.solvers.newton.barrier import Barrier
from fdal.solvers.newton.stopping import StoppingTest
from fdal.solvers.newton.subproblem import Point


def crossover(barrier: Barrier, test: StoppingTest) -> Point:
    point, mu = barrier.point, _active_multiplier(barrier, test)
    if point.system.control.is_explicit:
        return Point(point.subproblem, point.y, _matching_adjoint(barrier), mu_bar=mu)
    u, nu = _active_control(barrier, test.tol), _active_extremes(point, test)
    return Point(point.subproblem, point.y, point.p, u, mu, point.budget_multiplier, nu)


def _active_extremes(point: Point, test: StoppingTest) -> Array | None:
    """ν on the nodes that are within the tolerance of their extreme, or nearer for their scale than ν is to 0."""
    if not (extremes := point.system.extremes):
        return None
    measures, (size,) = point.measures, totals(extremes.comm, extremes.mass)
    scaled = measures.spread * point.nu * size / extremes.masses(point.nu).sum(axis=1, keepdims=True)
    slacks = extremes.slacks(point.y, extremes.scalars(point.y))
    return extremes.balanced(point.nu * (slacks < np.maximum(scaled, test.tolerance(measures.spread, measures.size))))


def _active_multiplier(barrier: Barrier, test: StoppingTest) -> Array:
    """A state bound is active if its slack is within the tolerance, or is smaller for its scale than μ̄ is."""
    point, measures = barrier.point, barrier.point.measures
    tolerance, mu = test.tolerance(measures.spread, measures.size), np.zeros(len(point.y))
    for bound, block in barrier.multipliers:
        slack = np.sign(block.value) * (bound - point.y[block.nodes])
        scaled_multiplier = measures.spread * np.abs(block.value) / point.scales.adjoint
        mu[block.nodes] += (slack < np.maximum(scaled_multiplier, tolerance)) * block.value
    return mu


def _active_control(barrier: Barrier, tol: float) -> Array:
    """u, moved onto each active bound that is within tol times its scale."""
    point, scales = barrier.point, barrier.point.system.scales
    parts, _ = point.system.control.minimisers(point.p)
    sizes = scales.in_proportion(np.minimum(scales.control, scales.control_step), point.u)
    for part, (_, block) in zip(parts, barrier.controls, strict=True):
        size = sizes[block.nodes]
        part[block.nodes] = block.on_active_bounds(tol * size, barrier.cost_scale(point) * block.density / size**2)
    return sum(parts[1:], parts[0])


def _matching_adjoint(barrier: Barrier) -> Array:
    """A p whose projection is u. At each node either u or p gives way, whichever disturbs its equation less.

    See test_heuristic[matching-adjoint].
    """
    point, system, p = barrier.point, barrier.point.system, barrier.point.p.copy()
    curvature, gains = system.control.curvature, system.control.transpose(np.ones(len(p)))
    diagonal = system.stiffness_diagonal + np.abs(point.reaction[1])
    for slope, block in barrier.controls:
        nodes, gain = block.nodes, gains[block.nodes]
        p_for_u = -(curvature * block.value + slope) / gain
        u_for_p = np.clip(block.value + gain * (p_for_u - p[nodes]) / curvature, block.lower, block.upper)
        if_u_gives_way = block.mass * np.abs(gain * (u_for_p - block.value)) / point.floored_scales.state
        if_p_gives_way = diagonal[nodes] * np.abs(p_for_u - p[nodes]) / point.scales.adjoint
        p[nodes] = np.where(if_p_gives_way < if_u_gives_way, p_for_u, p[nodes])
    return p
