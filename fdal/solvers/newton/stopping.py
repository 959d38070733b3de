"""When Algorithm 1 stops: by the paper's absolute test, or by the default's relative one."""

from dataclasses import dataclass, replace
from typing import ClassVar

from fdal.discretisation.scales import STATE_ROUND_OFF, cost_round_off
from fdal.model.options import Options
from fdal.runtime.parallel import totals
from fdal.solvers.newton.measures import Measures, cost_error
from fdal.solvers.newton.subproblem import Point

_COMPLEMENTARITY_SHARE = 0.02  # Of tol · J. With it, J depends on the solver's path by no more than about 10⁻⁷.
_RESIDUAL_SHARE = 0.5  # Of tol · J: what the state equation's residual may add to the optimality gap.
_UNSIGNED_ALLOWANCE = 3  # R bounds the violation and (μ̄, ψ − y). The sum without signs may be three times that.
_TIGHTENING = 0.03  # Of tol, each time that the optimality check rejects an answer.
_COST_ERROR_ALLOWANCE = 100  # Times tol. That test is for a state that runs off to infinity, which misses it by far.
_LEAST_COST_ERROR = 1e-5  # Round-off alone can break a tighter limit.


@dataclass(frozen=True)
class StoppingTest:
    """The default: R is a distance in y, and J must be accurate too."""

    check_allowance: ClassVar[float] = 1  # The optimality check's relative limits, over tol.

    tol: float

    def residual(self, measures: Measures) -> float:
        """R = ‖(y − ψ)₊‖∞ + (μ̄, ψ − y)₊ / ‖μ̄‖_L¹."""
        return measures.violation + max(measures.complementarity, 0) / (measures.multiplier_mass or 1)

    def tolerance(self, spread: float, size: float) -> float:
        """On R: tol, or less for a state that varies by less than 1, but no less than round-off allows."""
        return max(self.tol * min(1, spread), STATE_ROUND_OFF * size)

    def is_met(self, measures: Measures) -> bool:
        by_cost = _COMPLEMENTARITY_SHARE * self.tol * measures.cost
        by_round_off = STATE_ROUND_OFF * measures.size * measures.multiplier_mass
        is_complementary = abs(measures.complementarity) <= max(by_cost, by_round_off)
        is_feasible = self.residual(measures) <= self.tolerance(measures.spread, measures.size)
        return is_feasible and is_complementary and not measures.under_barrier

    def stops(self, measures: Measures, successful: bool) -> bool:
        return self.is_met(measures)

    def harmless_violation(self, measures: Measures) -> float:
        """A violation so small that twice as much would still meet the test."""
        by_cost = _COMPLEMENTARITY_SHARE * self.tol * measures.cost / (measures.multiplier_mass or 1)
        tolerance = self.tolerance(measures.spread, measures.size)
        return max(min(tolerance, by_cost) / 2, STATE_ROUND_OFF * measures.size)

    def complementarity_limit(self, tolerance: float, multiplier_mass: float) -> float:
        """The most that ∫ |μ| |ψ − y| can be if R is within this tolerance."""
        return _UNSIGNED_ALLOWANCE * multiplier_mass * tolerance

    @property
    def cost_error_limit(self) -> float:
        return max(_COST_ERROR_ALLOWANCE * self.tol, _LEAST_COST_ERROR)

    def cost_is_accurate(self, point: Point) -> bool:
        """Whether |p · r|, the worth in J of the state equation's residual, is small enough or is only round-off."""
        system, y, p = point.system, point.y, point.p
        change = abs(totals(system.comm, p * point.state_residual)[0]) / _RESIDUAL_SHARE
        if change <= self.tol * point.measures.cost + system.scales.negligible_cost(self.tol):
            return True
        is_round_off = change <= cost_round_off(system, y, p, point.reaction[1])
        return is_round_off and cost_error(system, y, point.u, p, point.state_residual) <= self.cost_error_limit

    def tightened(self) -> "StoppingTest | None":
        """None if a tighter tolerance would be lost in round-off."""
        return replace(self, tol=_TIGHTENING * self.tol) if self.tol >= STATE_ROUND_OFF else None


class PaperTest(StoppingTest):
    """Stop when R⁺ ≤ tol."""

    check_allowance = 100  # An absolute test meets relative limits only up to the size of the data.

    def residual(self, measures: Measures) -> float:
        """R = ‖(y − ψ)₊‖∞ + (μ̄, ψ − y)₊."""
        return measures.violation + max(measures.complementarity, 0)

    def tolerance(self, spread: float, size: float) -> float:
        return self.tol

    def is_met(self, measures: Measures) -> bool:
        return self.residual(measures) <= self.tol

    def stops(self, measures: Measures, successful: bool) -> bool:
        return successful and self.is_met(measures)

    def complementarity_limit(self, tolerance: float, multiplier_mass: float) -> float:
        return super().complementarity_limit(tolerance, multiplier_mass) + tolerance


def stopping_test(options: Options) -> StoppingTest:
    return StoppingTest(options.tol) if options.preset.relative_tolerances else PaperTest(options.tol)
