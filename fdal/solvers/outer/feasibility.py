"""Telling a problem without a feasible point from one whose penalty is still too small."""

import numpy as np

from fdal.meshes.hierarchy import Level
from fdal.runtime.parallel import anywhere, locate_maximum
from fdal.runtime.text import format_point
from fdal.solvers.newton.stopping import StoppingTest
from fdal.solvers.newton.subproblem import Point
from fdal.solvers.outer.certificate import find_certificate

_STALLED = 0.7  # A step has stalled if it leaves more than this share of the violation.
_PROVEN = 0.99  # The share of the violation that a certificate must prove, so that the state shown is the best.
_PROVEN_UNDER_BARRIER = 0.9  # Less, since the barrier keeps u off its bounds. See test_heuristic[certificate-share].
_MOST_STALLS = 30  # Each raises ρ by θ. Beyond this the cost is lost in round-off.
_NONE_EXISTS = "no admissible control keeps the state within its bounds"
_NONE_FOUND = "no feasible point was found"


class StallWatch:
    """Follows the violation through the outer steps of one mesh.

    A stall alone proves nothing, since an expensive or distant control hardly moves until ρ is large.
    """

    def __init__(self, level: Level, test: StoppingTest) -> None:
        self._level, self._test = level, test
        self._violation, self._stalls, self._last = np.inf, 0, ""

    def reset(self, point: Point) -> None:
        """After a successful step."""
        self._violation, self._stalls = point.measures.violation, 0

    def verdict(self, point: Point) -> tuple[str | None, str]:
        """After an unsuccessful step: the status to end with and its reason, or None to go on."""
        system, measures = point.system, point.measures
        tolerance = self._test.tolerance(measures.spread, measures.size)
        stalled = measures.violation > max(_STALLED * self._violation, tolerance)
        self._violation, self._stalls = measures.violation, self._stalls + 1 if stalled else 0
        if not stalled:
            return None, ""
        self._last = self._describe(point)
        certificate = find_certificate(point, _PROVEN_UNDER_BARRIER if measures.under_barrier else _PROVEN)
        least = certificate.least if certificate else 0
        if least > tolerance and system.is_linear:
            proof = f"a checked certificate shows that every one breaks a bound by at least {least:.4g}"
            return "infeasible", f"{_NONE_EXISTS}: {self._last}, and {proof}"
        if least > tolerance:
            caveat = "the PDE is nonlinear, so this verdict is local: no small change of the control does better"
            return "infeasible", f"{_NONE_FOUND}: {self._last}; {caveat}"
        if self._stalls >= _MOST_STALLS:
            return "max_iterations", self.explain(f"{self._stalls} larger penalties changed nothing")
        return None, ""

    def explain(self, reason: str) -> str:
        """The reason for giving up, with what the user needs to know first if the violation had stalled."""
        if self._stalls < 2:
            return reason
        return f"{_NONE_FOUND}, nor a proof that there is none: {self._last} ({reason})"

    def _describe(self, point: Point) -> str:
        comm, excess = point.system.comm, point.system.overshoot(point.y)
        violation, where = locate_maximum(comm, np.abs(excess), self._level.points)
        side = "above its upper" if anywhere(comm, excess == violation) else "below its lower"
        return f"the best state found is {side} bound by {violation:.4g} at {format_point(where)}"


def is_about_feasibility(reason: str) -> bool:
    """Whether this is one of a StallWatch's reasons. Each is a verdict, a colon, and the evidence."""
    return reason.startswith((_NONE_EXISTS, _NONE_FOUND))
