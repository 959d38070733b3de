"""The forcing term of inexact Newton: how exactly each linear system of Algorithm 2 is solved."""

from fdal.solvers.newton.subproblem import Point

_FORCING = 1e-2  # The usual relative tolerance of a linear solve.
_LOOSEST, _TIGHTEST = 0.1, 1e-8  # The range of that tolerance.
# A solve that may finish the subproblem aims at this share of its tolerance. See test_heuristic[no-oversolving].
_FINISHING = 0.3
# The linear model counts as accurate if ‖F(x + s)‖ ≤ 1.2 ‖F + F′s‖ (Eisenstat and Walker, 1996). The next tolerance is
# then the square of the usual one. See test_heuristic[accurate-model].
_ACCURATE_MODEL = 1.2


class ForcingTerm:
    """The relative tolerance of each linear solve of one subproblem."""

    def __init__(self) -> None:
        self._usual, self._loosest = _FORCING, _LOOSEST

    def tolerance(self, excess: float) -> float:
        """For a residual that is `excess` times the subproblem's tolerance."""
        return min(max(self._usual, _FINISHING / excess), self._loosest)

    def record(self, old: Point, new: Point, rtol: float) -> None:
        reduction = new.norms.relative_to(old.scales) / old.error
        self._usual = _FORCING**2 if reduction < _ACCURATE_MODEL * rtol else _FORCING
        # A few newly active nodes can raise the residual ρ-fold. The next solve must get back to where it was.
        # See test_heuristic[newly-active-nodes].
        self._loosest = max(_LOOSEST / max(reduction, 1), _TIGHTEST)
