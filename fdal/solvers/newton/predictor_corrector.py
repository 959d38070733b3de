"""The direction and the length of one interior step: Mehrotra's predictor and corrector, and Gondzio's correctors."""

from typing import NamedTuple

from fdal.solvers.linear.selection import LinearSolvers
from fdal.solvers.newton.barrier import Barrier, Direction

_PREDICTOR_FORCING = 0.2  # The relative tolerances of the linear solves.
_CORRECTOR_FORCING = 0.02
_TO_BOUNDARY = 0.995  # The fraction-to-the-boundary rule.
_BLOCKED = 2 / 3  # A predictor that is shorter than this is blocked.
_SHORTENING = 0.8  # The backtracking factor that finds a step's length.
_AMBITION = 0.3  # A centrality corrector aims at a step that is so much longer.


class Pace(NamedTuple):
    overshoot: float  # The share of the complementarity that may lie on nodes which a step takes through their bounds.
    least_centring: float  # σ after a blocked predictor. See test_heuristic[blocked-predictor].
    correctors: int  # The most centrality correctors.
    damping: float  # Of the controls near a switching curve. See `Barrier.linearise` and test_heuristic[bang-bang].


# With multigrid a further solve costs as much as a further step. With factors it costs a tenth as much, so it pays to
# steer the direction clear of the bounds. See test_a_thin_wall_is_factorised_in_few_steps.
FOR_MULTIGRID = Pace(overshoot=0.03, least_centring=0.2, correctors=0, damping=0.02)
FOR_FACTORS = Pace(overshoot=0.003, least_centring=0.05, correctors=3, damping=0)


class _Reach(NamedTuple):
    """The longest step that takes no node through a bound, and the longest that takes only unimportant ones."""

    to_boundary: float
    beyond: float
    crossing: float  # The complementarity on the nodes that the latter takes through.

    def beats(self, other: "_Reach") -> bool:
        return (self.beyond, -self.crossing) >= (other.beyond, -other.crossing)


def predict_and_correct(
    barrier: Barrier, linear: LinearSolvers, pace: Pace, floor: float, forcing: float
) -> tuple[Direction, float, float]:
    """The direction, its σ and its length. It aims at σ times the complementarity, and at no less than `floor`."""
    predictor = barrier.direction(0, None, forcing * _PREDICTOR_FORCING)
    centring = _centring(barrier, predictor, pace, floor)
    aim, rtol = centring * barrier.complementarity, forcing * _CORRECTOR_FORCING
    direction = barrier.direction(aim, predictor, rtol)
    reach = _reach(barrier, direction, pace)
    for _ in range(pace.correctors):
        if reach.to_boundary == 1:
            break
        recentred = barrier.recentred(direction, min(reach.beyond + _AMBITION, 1), aim, rtol)
        if not (its_reach := _reach(barrier, recentred, pace)).beats(reach):
            break
        direction, reach = recentred, its_reach
    length = _TO_BOUNDARY * reach.beyond if reach.to_boundary < 1 else 1
    return direction._replace(dp=linear.adjoint_step(direction.dp, rtol)), centring, length


def _centring(barrier: Barrier, predictor: Direction, pace: Pace, floor: float) -> float:
    to_boundary, beyond, _ = _reach(barrier, predictor, pace)
    present = barrier.complementarity or 1  # It is 0 if there are no bounds.
    mehrotra = (barrier.complementarity_after(predictor, beyond)[0] / present) ** 3
    if_blocked = pace.least_centring * min((1 - to_boundary) / (1 - _BLOCKED), 1)
    return min(max(mehrotra, if_blocked, floor / present), 1)


def _reach(barrier: Barrier, direction: Direction, pace: Pace) -> _Reach:
    """On a fine mesh some node always blocks a step. `Barrier.advance` stops such nodes short, one by one.

    See test_the_work_hardly_grows_with_the_mesh.
    """
    to_boundary, beyond = barrier.length_to_boundary(direction), 1.0
    while beyond > to_boundary:
        _, crossing = barrier.complementarity_after(direction, beyond)
        if crossing < pace.overshoot * beyond * barrier.complementarity:
            return _Reach(to_boundary, beyond, crossing)
        beyond *= _SHORTENING
    return _Reach(to_boundary, to_boundary, 0)
