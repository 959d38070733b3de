"""What a checkpoint says of a run in progress, and how a later run takes it up on its own meshes and ranks."""

from pathlib import Path
from typing import Any

import numpy as np
from firedrake import Function

from fdal import sparse
from fdal.discretisation.sampling import HUGE
from fdal.discretisation.system import System
from fdal.errors import InputError
from fdal.io.checkpoint import read_fields
from fdal.meshes.hierarchy import Level
from fdal.parallel import Array, Comm, anywhere, maxima, totals
from fdal.solvers.events import Iterate, Snapshot
from fdal.solvers.sequencing import Restart

_FIELDS = ("state", "adjoint", "multiplier_estimate")
_CONTROL = "control_estimate"  # Only the interior method's control does not follow from the adjoint.


def describe(snapshot: Snapshot) -> tuple[list[Function], dict[str, Any]]:
    """The fields and the header entries that `restart_from` needs."""
    level, iterate = snapshot.level, snapshot.iterate
    fields = [level.function(*pair) for pair in zip((iterate.y, iterate.p, iterate.mu), _FIELDS, strict=True)]
    if iterate.gap and iterate.u is not None:
        fields.append(level.function(iterate.u, _CONTROL))
    return fields, {
        "level": level.number,
        "nodes": level.nodes,
        "status": snapshot.status,
        "rho": iterate.rho,
        "best_residual": iterate.best,
        "steps": iterate.steps,
        "far_start": bool(iterate.far_start),
        "warm": iterate.warm,
        "interior_gap": iterate.gap,
        "identity": _identity(level, snapshot.system),
    }


def restart_from(path: Path, header: dict[str, Any]) -> Restart:
    def restore(level: Level, system: System) -> Iterate:
        foreign = f"the checkpoint {path} is from another problem: it differs in"
        if level.nodes != header["nodes"]:
            raise InputError(f"{foreign} the mesh ({header['nodes']} nodes against {level.nodes})")
        identity = _identity(level, system)
        differences = [name for name, sums in header["identity"].items() if not _agree(sums, identity[name])]
        if differences:
            raise InputError(f"{foreign} {'the mesh' if 'the mesh' in differences else ', '.join(differences)}")
        fields = read_fields(path, header, [*_FIELDS, *({_CONTROL} & set(header["fields"]))], level.comm)
        points = fields[0].function_space().mesh().coordinates.dat.data_ro
        values = _move(np.column_stack([field.dat.data_ro for field in fields]), points, level.points, level.comm)
        y, p, mu, *control = values.T.copy()
        y[system.fixed], p[system.fixed] = system.fixed_values, 0
        best = np.inf if header["best_residual"] is None else header["best_residual"]
        method = header.get("warm", False), control[0] if control else None, header.get("interior_gap")
        return Iterate(y, p, mu, header["rho"], best, header["steps"], header["far_start"], *method)

    return Restart(header["level"], header["status"] == "converged", restore)


def _agree(a: list[float], b: list[float]) -> bool:
    return bool(np.allclose(a, b, rtol=0, atol=1e-10 * max(a[1], b[1])))


def _unit_points(points: Array, reference: Array, comm: Comm) -> Array:
    """`points` in the frame in which the bounding box of `reference` runs from 0 to 1."""
    extremes = np.array(maxima(comm, *reference.T, *-reference.T)).reshape(2, -1)
    return (points + extremes[1]) / extremes.sum(axis=0).clip(min=1e-300)


def _identity(level: Level, system: System) -> dict[str, list[float]]:
    """A weighted and an absolute sum of each discrete datum. They depend neither on the ranks nor on any spelling."""
    unit = _unit_points(level.points, level.points, level.comm)
    weights = np.sin(1 + unit @ np.array([3.1, 7.3, 4.7])[: unit.shape[1]])
    walls = np.zeros(len(weights))
    walls[system.fixed] = 1 + np.abs(system.fixed_values) + system.fixed_values / 2
    data: dict[str, Any] = {
        "the mesh": [system.mass],
        "alpha": [system.alpha],
        "the L1 cost": [system.sparsity],
        "the diffusion or boundary conditions": [sparse.multiply(system.stiffness, np.sign(weights - 0.3217)), walls],
        "the nonlinearity": [system.reaction(size * (1.5 + weights))[0] for size in (-1, 0.1, 1, 300)],
        "the source": [system.load],
        "the target": [system.observed, system.observed * system.target],
        "the control": [system.controlled, system.controlled * system.control_target],
        "the state bounds": [system.constrained, *system.state_bounds],
        "the control bounds": system.control_bounds,
    }
    identity = {}
    for name, arrays in data.items():
        sums = np.zeros(2)
        for number, values in enumerate(arrays, 1):
            values = np.broadcast_to(np.where(np.abs(values) < HUGE / 1e100, values, 0), weights.shape)
            weighted, size = totals(level.comm, weights * values, np.abs(values))
            # On a logarithmic scale, so that a large member does not hide the others.
            sums += (number * (weighted / size + np.log(size)), 1) if size else (0, 1)
        identity[name] = sums.tolist()
    return identity


def _move(values: Array, source: Array, target: Array, comm: Comm) -> Array:
    """The rows of `values`, given at the points `source`, at the same points as they are spread in `target`.

    Both sides send each point to the rank that its position hashes to, so that no rank holds more than its share.
    """

    def keys(points: Array) -> Array:
        cells = np.rint(_unit_points(points, target, comm) * 2**28 + 0.1234).astype(np.int64).view(np.uint64)
        factors = np.array([0x9E3779B97F4A7C15, 0xC2B2AE3D27D4EB4F, 0x165667B19E3779F9], dtype=np.uint64)
        return (cells * factors[: points.shape[1]]).sum(axis=1)

    def shares(keys: Array) -> list[Array]:
        ranks = (keys >> np.uint64(40)).astype(int) % comm.size
        return np.split(np.argsort(ranks, kind="stable"), np.cumsum(np.bincount(ranks, minlength=comm.size))[:-1])

    given, wanted = keys(source), keys(target)
    parcels = comm.alltoall([(given[share], values[share]) for share in shares(given)])
    known, rows = (np.concatenate(parts) for parts in zip(*parcels, strict=True))
    order = np.argsort(known)
    asked = shares(wanted)
    questions = comm.alltoall([wanted[share] for share in asked])
    if anywhere(comm, ~np.isin(np.concatenate(questions), known)):
        raise InputError("the checkpoint is from another problem: it differs in the mesh")
    answers = comm.alltoall([rows[order[np.searchsorted(known, keys, sorter=order)]] for keys in questions])
    result = np.empty((len(target), values.shape[1]))
    result[np.concatenate(asked)] = np.concatenate(answers)
    return result
