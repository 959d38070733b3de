"""The few numbers, each reduced over all ranks, by which a point is judged."""

from dataclasses import dataclass

import numpy as np

from fdal.discretisation.system import System
from fdal.runtime.parallel import Array, maxima, totals

# Where J or ∫u is 0, an error in it is measured against a miss by this share of y's range or of u's scale.
NEAR_MISS = 1e-3


@dataclass(frozen=True)
class Measures:
    """How well a point meets the state's bounds, and the sizes against which to judge that."""

    violation: float  # ‖(y − ψ)₊‖∞
    complementarity: float  # (μ̄, ψ − y), which to first order is J's distance from the optimum.
    multiplier_mass: float  # ‖μ̄‖_L¹
    cost: float  # The sum of the sizes of J's terms.
    spread: float  # max y − min y
    size: float  # ‖y‖∞
    under_barrier: bool = False  # Whether it is an iterate of the interior method, which cannot be an answer.


def spread_and_size(system: System, y_range: tuple[float, float]) -> tuple[float, float]:
    """max y − min y and ‖y‖∞, each with a floor so that it does not vanish for a constant state."""
    bottom, top = y_range
    return system.scales.spread(top - bottom), system.scales.spread(max(top, -bottom))


def cost_error(system: System, y: Array, u: Array, p: Array, state_residual: Array) -> float:
    """|p · r| over the size of J: the share by which J would change if the state equation's residual r were removed.

    A small residual alone does not show a solution: exp(y) = 0 has one as small as you like, but there p is huge.
    """
    change, cost = totals(system.comm, p * state_residual, system.cost_size(y, u))
    spread = min(spread_and_size(system, system.range_of(y))[0], system.scales.state)
    return abs(change) / (cost + system.scales.curvature * spread**2)


def control_errors(system: System, y: Array, u: Array, p: Array, budget_multiplier: float) -> tuple[float, float]:
    """u's first-order gap as a share of J, and the share by which it overspends the budget."""
    control, scales, (spread, _) = system.control, system.scales, spread_and_size(system, system.range_of(y))
    (cost_size,) = totals(system.comm, system.cost_size(y, u))
    cost = cost_size + scales.curvature * (NEAR_MISS * spread) ** 2
    # Near J = 0 the gradient is of first order in the error of y, and J of second. So the radius shrinks with J.
    first_order_cost = cost_size + scales.curvature * spread * scales.state
    radius = scales.in_proportion(scales.control_step, u) * min(cost / first_order_cost, 1)
    gap = control.first_order_gap(u, p, budget_multiplier, radius) / cost
    if control.budget is None:
        return gap, 0
    smallest_scale = -maxima(system.comm, -scales.control[control.mass > 0])[0]
    spent = control.total(np.abs(u)) + NEAR_MISS * smallest_scale * control.size
    return gap, max(-control.unspent(u), 0) / spent
