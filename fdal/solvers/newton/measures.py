"""The few reduced numbers by which a subproblem's solution is judged."""

from dataclasses import dataclass

from fdal.model.options import STATE_ROUND_OFF, Options

_COST_SHARE = 0.02  # Of `tol`: how exact J must be.


@dataclass(frozen=True)
class Measures:
    """How well a subproblem's solution meets the state bounds, and the sizes against which to judge that."""

    violation: float  # ‖(y − ψ)₊‖∞
    gap: float  # (μ̄, ψ − y), which to first order is J's distance from the optimum.
    multiplier_mass: float  # ‖μ̄‖_L¹
    cost: float  # The size of J.
    spread: float  # How much y varies.
    size: float  # ‖y‖∞
    provisional: bool = False  # Whether the point is still under the interior method's barrier.

    def residual(self, options: Options) -> float:
        """R. Unlike the paper's, the default divides the gap by the mass, which gives both terms the unit of y."""
        return self.violation + max(self.gap, 0) / (1 if options.paper else self.multiplier_mass or 1)

    def tolerance(self, options: Options) -> float:
        return options.state_tolerance(self.spread, self.size)

    def harmless_violation(self, options: Options) -> float:
        """One so small that it would pass both tests of `suffice` twice over."""
        by_cost = _COST_SHARE * options.tol * self.cost / (self.multiplier_mass or 1)
        return max(min(self.tolerance(options), by_cost) / 2, STATE_ROUND_OFF * self.size)

    def suffice(self, options: Options) -> bool:
        """Whether R is small enough, and J so exact that it does not depend on the path that the iteration took."""
        if self.provisional:
            return False
        exact_cost = abs(self.gap) <= max(
            _COST_SHARE * options.tol * self.cost, STATE_ROUND_OFF * self.size * self.multiplier_mass
        )
        return self.residual(options) <= self.tolerance(options) and (options.paper or exact_cost)
