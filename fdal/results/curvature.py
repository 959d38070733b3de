"""Whether a KKT point is a minimum.

With z = S h the linearised state of a control direction h, the reduced Hessian is the quadratic form
H(h) = α ‖h‖² + Σ W z², where W = m (weight − p d_yy). If W ≥ 0 it is positive definite, and no more need be computed.

A gain that uses y adds the mixed term 2 zᵀN h. With a ‖h‖², that is at least −Σ V z²/a, where
V_i = Σ_j |N_ij| ‖N_j‖₁ / M_j by Cauchy and Schwarz. So W − V/α takes the place of W in the test. Sensors, peak and
spread are convex, and only add to H.
"""

from typing import Any

import numpy as np

from fdal.discretisation.actuators import Actuators
from fdal.model.options import Options
from fdal.results.arnoldi import EigenvalueError, largest_eigenpair
from fdal.results.kinks import at_kinks
from fdal.runtime.parallel import Array, anywhere, maxima, totals
from fdal.solvers.linear.base import LinearSolveError
from fdal.solvers.linear.blocks import Blocks
from fdal.solvers.linear.selection import LinearSolvers
from fdal.solvers.newton.subproblem import Point

MINIMUM = "strict local minimum of the discrete problem"
SOME_MINIMUM = "minimum of the discrete problem, perhaps not the only one"
NO_MINIMUM = "not a minimum"
UNDECIDED = "undecided"

_CURVATURE = "the Lagrangian's curvature in y"

_ACCURACY = 1e-5  # Of eigenvalues, relative to α or to their distance from it.
_MARGIN = 1e-4  # A multiplier or a slack below this share of the largest does not count as positive.
_CLEAR = 10  # Accuracies between an eigenvalue and 0, for its sign to count.
_STIFFER = 100  # Than ρ: the penalty that stands for an active bound of the state.
_SETTLED = 0.01  # An eigenvalue that a stiffer penalty moves by less than this share belongs to the bound itself.
_SOLVE_ACCURACY = 1e-10  # Far below that of the eigenvalues, whose method takes the solves to be exact.
_MOST_SHIFTS = 50
_FIRST_SHIFT = 0.9  # Of α, with a mixed term.
_RETREAT = 30  # By which the shift falls while no direction of negative curvature is known.


def second_order(point: Point, linear: LinearSolvers, options: Options) -> dict[str, Any]:
    """The verdict, with the numbers behind it. One that was not needed, or not reached, is None."""
    system = point.system
    mixed, alpha = _mixed_bound(point), system.control.curvature
    weights = point.hessian() - (mixed / alpha if alpha else 0)
    (lack,) = maxima(system.comm, np.where(at_kinks(point, options.tol), np.inf, -weights / system.mass)[system.free])
    report = {"pointwise_minimum": -lack, "smallest_eigenvalue": None, "smallest_critical_eigenvalue": None}
    if lack == np.inf:
        return {
            "verdict": UNDECIDED,
            "reason": "the state is at a kink of d, where it is not twice differentiable",
            **report,
        }
    if not alpha and anywhere(system.comm, mixed):
        reason = "the control multiplies the state, and has no quadratic cost to make up for that term"
        return {"verdict": UNDECIDED, "reason": reason, **report}
    if not alpha:
        verdict, reason = _without_curvature(point, weights, lack)
        return {"verdict": verdict, "reason": reason, **report}
    curvature = _CURVATURE + ", less what the gain's mixed term can take," * bool(system.gain)
    if lack <= 0:
        return {"verdict": MINIMUM, "reason": f"{curvature} is at least {abs(lack):.4g}", **report}
    if not options.certify:
        return {
            "verdict": UNDECIDED,
            "reason": f"{curvature} falls to {-lack:.4g}; --certify goes further",
            **report,
        }
    try:
        verdict, reason = _by_eigenvalues(point, linear, report)
    except (LinearSolveError, EigenvalueError) as error:
        verdict, reason = UNDECIDED, str(error)
    return {"verdict": verdict, "reason": reason, **report}


def _mixed_bound(point: Point) -> Array:
    """V, with a margin that keeps a little of α."""
    if not (mixed := point.system.mixed_curvature(point.p)):
        return np.zeros(len(point.y))
    sizes = mixed.with_loads(abs(mixed.loads), len(point.system.cases))
    return sizes.forcing(sizes.transpose(np.ones(len(point.y)))) * (1 + _MARGIN)


def _without_curvature(point: Point, weights: Array, lack: float) -> tuple[str, str]:
    """H is then Σ W z² alone. It is positive if W is wherever a control acts, since z cannot vanish on all of that."""
    system = point.system
    if lack > 0:
        return (
            UNDECIDED,
            f"{_CURVATURE} falls to {-lack:.4g}, and the control has no quadratic cost to make up for it",
        )
    control = system.control
    if isinstance(control, Actuators):
        _, eigenvalues, _ = control.normalised_spectrum()
        is_strict = eigenvalues[0] > _ACCURACY**2 and not anywhere(system.comm, system.free & (weights <= 0))
    else:
        is_strict = not anywhere(system.comm, control.acts & ~(control.absolute_transpose(1.0 * (weights > 0)) > 0))
    if is_strict:
        return MINIMUM, f"{_CURVATURE} is positive wherever the control acts"
    if system.is_linear:
        return SOME_MINIMUM, "the problem is convex"
    return UNDECIDED, "J has no curvature along some changes of the control"


def _by_eigenvalues(point: Point, linear: LinearSolvers, report: dict[str, Any]) -> tuple[str, str]:
    """Sufficient: H > 0 on a space that holds all critical directions. Necessary: H ≥ 0 on any space within them."""
    system, comm = point.system, point.system.comm
    clear = _CLEAR * _ACCURACY * system.control.curvature
    value = report["smallest_eigenvalue"] = smallest_eigenvalue(point, linear, system.control.mass > 0, 0)
    if value > clear:
        return (
            MINIMUM,
            f"the smallest eigenvalue of the reduced Hessian is {'at least ' * bool(system.gain)}{value:.4g}",
        )

    if not system.control.is_explicit:
        return UNDECIDED, f"the eigenvalue {value:.4g} may belong to a direction that a bound or the budget blocks"
    size_p, size_mu = maxima(comm, np.abs(point.p), np.abs(point.mu_bar))
    (low, low_moves), (high, high_moves) = (system.control.minimisers(point.p + s * _MARGIN * size_p) for s in (1, -1))
    may_move = (sum(low) != sum(high)) | point.inactive_controls
    penalty = _STIFFER * point.subproblem.rho * system.constrained
    held = np.abs(point.mu_bar) > _MARGIN * size_mu
    value = report["smallest_critical_eigenvalue"] = smallest_eigenvalue(point, linear, may_move, penalty * held)
    if value > clear:
        return MINIMUM, f"the smallest eigenvalue along the active bounds is {value:.4g}"

    lower, upper = system.state_bounds
    touching = (np.minimum(upper - point.y, point.y - lower) < _MARGIN * point.measures.spread) | (point.mu_bar != 0)
    moves = low_moves & high_moves & (system.control.mass > 0)
    # Without a free control at each touching node the multiplier may not be unique, and another might give H ≥ 0.
    if value < -clear and not totals(comm, touching & ~moves)[0]:
        soft, hard = (
            smallest_eigenvalue(point, linear, moves, factor * penalty * touching) for factor in (1, _STIFFER)
        )
        if hard < -clear and abs(hard - soft) < _SETTLED * abs(hard):
            report["smallest_critical_eigenvalue"] = hard
            return NO_MINIMUM, f"the reduced Hessian has the eigenvalue {hard:.4g} along the active bounds"
    return UNDECIDED, f"the eigenvalue {value:.4g} is too near 0, or belongs to a direction that may be blocked"


def smallest_eigenvalue(point: Point, linear: LinearSolvers, movable: Array, penalty: Any) -> float:
    """min H(h)/‖h‖² over the controls on the `movable` nodes, with `penalty` added to W; α if it is no less.

    The eigenvalues of H crowd at α and reach far above it, which suits no Krylov method. So split W = W₊ − W₋. For a
    shift a > 0, the eigenvalue exceeds α − a exactly if the largest eigenvalue κ of W₋^½ S (a + SᵀW₊S)⁻¹ Sᵀ W₋^½ is
    below 1. That operator is compact and costs one Newton system, and the Rayleigh quotient of its eigenvector gives
    the next shift, which converges superlinearly from below.

    With a mixed term, W₋ also has V/a, and the result is the first lower bound that is positive.
    """
    system, comm = point.system, point.system.comm
    reaction, mass = point.slopes(), system.control.coupling(movable)
    weights = (point.hessian() + penalty) * system.free
    mixed, bound, sensors = system.mixed_curvature(point.p), _mixed_bound(point), system.state_cost.sensors
    if not all(totals(comm, mass, np.maximum(-weights, 0) + bound)):
        return system.control.curvature

    def solve(vector: Array) -> tuple[Array, Array, Array]:
        """The operator's image, and the state and the adjoint on the way."""
        z, q = linear.solve(np.zeros(len(root)), -root * vector, _SOLVE_ACCURACY)
        return root * z, z, q

    noise = np.random.default_rng(comm.rank).random(len(weights))  # So that no symmetry hides an eigenvector.
    shift = system.control.curvature * (_FIRST_SHIFT if mixed else 1)
    for _ in range(_MOST_SHIFTS):
        root = np.sqrt(np.maximum(bound / shift - weights, 0))
        if not anywhere(comm, root):
            return system.control.curvature - shift
        weight = system.control.mean_gain / np.sqrt(shift * system.scales.cost_unit)
        linear.prepare(Blocks(reaction, mass / shift, np.maximum(weights, bound / shift)), weight, mixed=mixed)
        kappa, vector = largest_eigenpair(lambda v: solve(v)[0], root * noise, comm, _ACCURACY / 10)
        _, z, q = solve(vector)
        if mixed and kappa < 1:
            return system.control.curvature - shift
        step = -(movable * (system.control.transpose(q) + (mixed.transpose(z) if mixed else 0))) / shift
        image = weights * z + (2 * mixed.forcing(step) if mixed else 0) + (sensors.curvature_times(z) if sensors else 0)
        curvature, size = totals(comm, z * image, system.control.mass * step**2)
        better = -curvature / size
        if abs(better - shift) <= _ACCURACY * max(shift, system.control.curvature):
            return system.control.curvature - max(better, 0)
        if kappa < 1 and shift <= _ACCURACY * system.control.curvature:
            return system.control.curvature - shift
        shift = better if better > 0 else shift / _RETREAT
    raise EigenvalueError("the smallest eigenvalue did not settle")
