"""How well the state meets the sensors' readings, and whether those determine the control.

For actuators, let G have a column for each one's response at the sensors, over that response's largest size in the
part. G's least singular value σ says how far they can be trusted: an error e in the readings can move y by e/σ.
"""

from itertools import compress
from typing import Any

import numpy as np

from fdal.data.coefficients import Data
from fdal.runtime import sparse
from fdal.runtime.parallel import Array, maxima, totals
from fdal.solvers.linear.base import LinearSolveError
from fdal.solvers.linear.selection import LinearSolvers
from fdal.solvers.newton.subproblem import Point

DETERMINED, WEAKLY, NOT_DETERMINED, UNDECIDED = "determined", "weakly determined", "not determined", "undecided"

_ACCURACY = 1e-9  # Of the responses.
_SINGULAR, _WEAK = 1e-6, 1e-3  # Singular values of G.
_TAKES_PART = 0.05  # An actuator's least share in a change of the settings that the sensors miss.


def sensor_misses(data: Data, y: Array) -> dict[str, float]:
    """y less the reading, at each sensor by name."""
    return dict(zip(data.problem.sensors.names, _of_all(data, data.sensors.misses(y)).tolist(), strict=True))


def miss_at_sensors(data: Data, y: Array) -> dict[str, Any] | None:
    """As the summary's `target_miss`."""
    misses, weights = (_of_all(data, own) for own in (data.sensors.misses(y), data.sensors.weights))
    if not weights.any():
        return None
    worst = np.argmax(np.abs(misses) * (weights > 0))
    mean, square = (float(np.average(values, weights=weights)) for values in (misses, misses**2))
    where = data.problem.sensors.points[worst].tolist()
    return {"mean": mean, "rms": float(np.sqrt(square)), "largest": float(abs(misses[worst])), "largest_at": where}


def _of_all(data: Data, own: Array) -> Array:
    values = np.zeros(len(data.problem.sensors.names))
    values[data.sensor_places.found] = own
    return data.level.comm.allreduce(values)


def identifiability(data: Data, point: Point, linear: LinearSolvers) -> dict[str, Any] | None:
    """Of the linearised problem, and by the readings alone: without the bounds and the control's cost."""
    system, control = point.system, point.system.control
    if not (sensors := system.state_cost.sensors):
        return None
    if not control.is_nodal:
        try:
            return _of_actuators(data, point, linear)
        except LinearSolveError as error:
            return {"verdict": UNDECIDED, "reason": str(error), "error_per_unit": {}}
    readings, values = map(round, totals(system.comm, sensors.weights > 0, control.movable))
    counts = f"{readings:,} reading{'s' * (readings > 1)} for the {values:,} values of the control field"
    if readings >= values:
        return {"verdict": UNDECIDED, "reason": f"there are {counts}", "error_per_unit": {}}
    choice = "its cost and bounds choose among them" if control.curvature else "this is one; a positive alpha chooses"
    reason = f"there are only {counts}, so many controls fit them alike, and {choice}"
    return {"verdict": NOT_DETERMINED, "reason": reason, "error_per_unit": {}}


def _of_actuators(data: Data, point: Point, linear: LinearSolvers) -> dict[str, Any]:
    system, control, sensors = point.system, point.system.control, point.system.state_cost.sensors
    assert sensors
    moving = np.flatnonzero(control.bounds[0] < control.bounds[1]).tolist()
    names = [data.problem.actuators[number].name for number in moving]
    solve, columns, sizes = linear.state_solver(point.slopes()), [], []
    for number in moving:
        response = solve(control.matrix[:, [number]].toarray().ravel(), _ACCURACY)
        sizes.append(maxima(system.comm, np.abs(response))[0] or 1)
        columns.append(sparse.multiply(sensors.interpolation, response) / sizes[-1])
    weights = np.sqrt(sensors.weights / (maxima(system.comm, sensors.weights)[0] or 1))
    own = np.reshape(columns, (len(moving), len(weights))).T * weights[:, None]
    rows = np.vstack([*system.comm.allgather(own), np.zeros((len(moving), len(moving)))])
    _, values, directions = np.linalg.svd(rows, full_matrices=False)

    def taking_part(most: float) -> str:
        return " and ".join(map(repr, compress(names, np.linalg.norm(directions[values < most], axis=0) > _TAKES_PART)))

    if (values < _SINGULAR).any():
        reason = f"some change in the settings of {taking_part(_SINGULAR)} leaves every reading as it is"
        return {"verdict": NOT_DETERMINED, "reason": reason, "error_per_unit": {}}
    errors = dict(zip(names, (np.linalg.norm(directions / values[:, None], axis=0) / sizes).tolist(), strict=True))
    growth = f"an error in the readings can move y by {1 / values.min(initial=np.inf):.3g} times as much"
    if (values < _WEAK).any():
        return {"verdict": WEAKLY, "reason": f"{growth}, through {taking_part(_WEAK)}", "error_per_unit": errors}
    return {"verdict": DETERMINED, "reason": growth, "error_per_unit": errors}


def identifiability_warnings(found: dict[str, Any] | None) -> list[str]:
    if not found or found["verdict"] not in (WEAKLY, NOT_DETERMINED):
        return []
    how = "hardly" if found["verdict"] == WEAKLY else "do not"
    return [f"the sensors {how} determine the control: {found['reason']}"]
