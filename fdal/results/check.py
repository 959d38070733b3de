"""The optimality check as the outer loop calls it, before it may call a point converged."""

from typing import Any, NamedTuple

from firedrake import Constant

from fdal.data.coefficients import Data
from fdal.model.options import Options
from fdal.results.answer import Answer, Residuals
from fdal.results.optimality import optimality_report, outgrown_laws
from fdal.runtime.timing import Stopwatch
from fdal.solvers.linear.selection import LinearSolvers
from fdal.solvers.newton.subproblem import Point
from fdal.solvers.outer.decision import Outcome

_FADING = "the flows may balance only as y goes to infinity, so J may have no least value"


class Checked(NamedTuple):
    answer: Answer
    residuals: Residuals
    report: dict[str, Any]


class OptimalityCheck:
    """Keeps what it found for the last point, so that the summary need not evaluate the forms again."""

    def __init__(self, options: Options, stopwatch: Stopwatch) -> None:
        self._options, self._stopwatch = options, stopwatch
        self._last: tuple[Point, Checked] | None = None

    def objection(self, data: Data, linear: LinearSolvers, outcome: Outcome) -> str | None:
        """Why this outcome is no answer, if it is none."""
        linear.release_memory()
        linear.linearise(outcome.point.system, outcome.point.y)
        with self._stopwatch.phase("report"):
            self._last = outcome.point, self._check(data, outcome, linear)
        report = self._last[1].report
        figures = [f"{name} is {report[name]:.2g}, above {report['limits'][name]:.2g}" for name in report["failures"]]
        figures += [_FADING] * ("imbalance" in report["failures"])
        if "laws_outgrown" in report["failures"]:
            figures += outgrown_laws(data, self._last[1].answer)
        return f"the answer fails its optimality check: {'; '.join(figures)}" if figures else None

    def take(self, data: Data, outcome: Outcome) -> Checked:
        """For the outcome that a mesh ended with."""
        last, self._last = self._last, None
        return last[1] if last and last[0] is outcome.point else self._check(data, outcome, None)

    def forget(self) -> None:
        self._last = None

    def _check(self, data: Data, outcome: Outcome, linear: LinearSolvers | None) -> Checked:
        system, answer = outcome.point.system, answer_of(data, outcome, last=True)
        residuals = Residuals.of(data, system, answer)
        return Checked(answer, residuals, optimality_report(data, system, answer, residuals, self._options, linear))


def answer_of(data: Data, outcome: Outcome, last: bool = False) -> Answer:
    point, function = outcome.point, data.level.function
    u = point.u * (point.system.control.mass > 0)
    control = [Constant(setting) for setting in u] if data.problem.actuators else function(u, "control")
    mu = point.corrected_multiplier() if last and outcome.status == "converged" else point.mu_bar
    p, cases = point.p.copy(), []
    p[point.system.walls] = 0
    for y, own_p, own_mu in zip(*map(point.system.by_case, (point.y, p, mu)), strict=True):
        fields = function(y, "state"), control, function(own_p, "adjoint"), function(own_mu, "multiplier")
        cases.append(Answer(*fields, u, point.budget_multiplier))
    return cases[0]._replace(nu=point.nu, on_walls=point.p[point.system.walls], later_cases=tuple(cases[1:]))
