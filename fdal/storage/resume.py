"""What a checkpoint says of a run in progress, and how a later run takes it up on its own meshes and ranks."""

from dataclasses import replace
from functools import cache
from pathlib import Path
from typing import Any

import numpy as np
from firedrake import Function

from fdal.data.coefficients import Data
from fdal.discretisation.identity import differences
from fdal.discretisation.system import System
from fdal.meshes.geometry import Geometry
from fdal.meshes.seams import sided_points
from fdal.results import in_case
from fdal.runtime.errors import InputError
from fdal.runtime.matching import moved
from fdal.runtime.parallel import Array, Comm, anywhere, maxima
from fdal.solvers.events import Iterate, Snapshot
from fdal.solvers.outer.starts import fitted
from fdal.solvers.sequencing import Restart
from fdal.storage import first_format
from fdal.storage.checkpoint import read_fields

_FIELDS = ("state", "adjoint", "multiplier_estimate")
_EXTREMES = ("extremes_estimate_a", "extremes_estimate_b", "extremes_estimate_c")  # The rows of ν.
_CONTROL = "control_estimate"  # Only the interior method's control does not follow from the adjoint.
_BIRTHS = ("birth_level", "birth_length")
_STRAIGHT = ("straight_x1", "straight_x2", "straight_x3")  # Where a curved mesh's nodes were made.


def _in_cases(name: str, system: System) -> list[str]:
    return [in_case(name, count) for count in range(1, len(system.load_cases) + 1)] or [name]


def describe(snapshot: Snapshot) -> tuple[list[Function], dict[str, Any]]:
    """The fields and the header entries that `restart_from` needs."""
    level, iterate = snapshot.level, snapshot.iterate
    of_extremes = () if iterate.nu is None else iterate.nu
    arrays = dict(zip([*_FIELDS, *_EXTREMES], [iterate.y, iterate.p, iterate.mu, *of_extremes], strict=False))
    fields = [
        level.function(*pair)
        for name, values in arrays.items()
        for pair in zip(snapshot.system.by_case(values), _in_cases(name, snapshot.system), strict=True)
    ]
    is_field = snapshot.system.control.is_nodal
    if is_field and iterate.barrier and iterate.u is not None:
        fields.append(level.function(iterate.u, _CONTROL))
    adapted_from, curves = None, Geometry.of(level.mesh).curves
    is_curved = bool(curves and curves.followed)
    if level.births is not None:
        fields += [level.function(*pair) for pair in zip(level.births.T, _BIRTHS, strict=True)]
        if curves and is_curved:
            fields += [level.function(*pair) for pair in zip(curves.straight.T, _STRAIGHT, strict=False)]
        made_by = level.births[:, 0]
        adapted_from = -int(maxima(level.comm, -made_by[made_by > 0])[0]) - 1
    return fields, {
        "level": level.number,
        "adapted_from": adapted_from,
        "curved": is_curved,
        "seams": bool(Geometry.of(level.mesh).seams),
        "nodes": level.nodes,
        "cases": len(snapshot.system.cases),
        "status": snapshot.status,
        "rho": iterate.rho,
        "best_residual": iterate.best,
        "steps": iterate.steps,
        "far_start": bool(iterate.far_start),
        "warm": iterate.warm,
        "interior_gap": iterate.barrier,
        "settings": None if is_field or iterate.u is None else iterate.u.tolist(),
        "toll": iterate.budget_multiplier,
        "identity": snapshot.system.identify(snapshot.system, iterate.y),
    }


def restart_from(path: Path, header: dict[str, Any], comm: Comm) -> Restart:
    foreign = f"the checkpoint {path} is from another problem: it differs in"

    @cache
    def read() -> tuple[Array, Array, Array | None]:
        """The nodes, a column for each field, and the points that tell twins apart."""
        fields = read_fields(path, header, header["fields"], comm)
        space = fields[0].function_space()
        sided = sided_points(space) if header.get("seams") else None
        return space.mesh().coordinates.dat.data_ro.copy(), np.column_stack([f.dat.data_ro for f in fields]), sided

    def births() -> tuple[Array, Array]:
        points, values, _ = read()
        straight = [header["fields"].index(name) for name in _STRAIGHT if name in header["fields"]]
        return values[:, straight] if straight else points, values[:, [*map(header["fields"].index, _BIRTHS)]]

    def restore(data: Data, system: System) -> Iterate:
        level = data.level
        if level.nodes != header["nodes"]:
            raise InputError(f"{foreign} the mesh ({header['nodes']} nodes against {level.nodes})")
        points, values, sided = read()
        read.cache_clear()
        if points.shape[1] != level.points.shape[1]:
            raise InputError(f"{foreign} the mesh")
        source, target = (points, level.points) if sided is None else (sided, sided_points(level.space))
        stored = dict(zip(header["fields"], moved(values, source, target, comm).T.copy(), strict=True))
        if anywhere(comm, np.isneginf(stored[header["fields"][0]])):
            raise InputError(f"{foreign} the mesh")
        if header.get("cases", 1) != len(system.cases):
            raise InputError(f"{foreign} the load cases")
        names = [_in_cases(name, system) for name in (*_FIELDS, *_EXTREMES)]
        y, p, mu, *nu = (np.concatenate([stored[name] for name in each]) for each in names if each[0] in stored)
        if header["format_version"] == 1:
            differing = first_format.differences_from(header, stored, data)
        else:
            differing = differences(header["identity"], system.identify(system, y))
        if differing:
            raise InputError(f"{foreign} {'the mesh' if 'the mesh' in differing else ', '.join(differing)}")
        # Where data jump, format 1 was of a slightly different discrete problem, so its R⁺ does not hold.
        best = np.inf if header["best_residual"] is None or header["format_version"] == 1 else header["best_residual"]
        u = np.array(header["settings"]) if header.get("settings") else stored.get(_CONTROL)
        iterate = Iterate(
            y, p, mu, header["rho"], best, header["steps"], u, header.get("toll", 0), np.array(nu) if nu else None
        )
        flags = {"warm": header.get("warm", False), "far_start": header["far_start"]}
        return fitted(replace(iterate, barrier=header.get("interior_gap"), **flags), system)

    return Restart(
        header["level"],
        header["status"] == "converged",
        restore,
        None if header.get("adapted_from") is None else births,
    )
