"""The tables that a problem file may have several of, each as an item of one of the Problem's lists."""

from functools import partial
from typing import Any

from fdal.meshes.geometry import NOWHERE
from fdal.model.limits import Limit
from fdal.model.problem import CONTROL_TYPES, Actuator, Dirichlet, Neumann, Robin
from fdal.model.surfaces import Contact, Sheet
from fdal.problem_files.tables import Table, choice
from fdal.problem_files.values import Values, boolean, place, two_places


def read_name(table: Table, example: str) -> Any:
    """The Problem checks it."""
    table.require("name", example)
    return table.read("name", lambda name: str(name) if type(name) is int else name, "")


def read_limit(values: Values, table: Table) -> Limit:
    if "lower" not in table and "upper" not in table:
        table.complain("upper", "is missing, and so is lower; a limit needs one of them, as in upper = 350")
    lower, upper = values.bounds(table)
    return Limit(
        read_name(table, '"chip"'),
        region=table.read("region", place, "all"),
        boundary=table.read("boundary", place, NOWHERE if "boundary" in table else None),
        lower=lower,
        upper=upper,
    )


def read_actuator(values: Values, shared: dict[str, str], table: Table) -> Actuator:
    """Notes in `shared` the parameters that enter its bounds and its target, which no load case may change."""

    def limit(sign: int, value: Any) -> float | None:
        return None if values.bound(sign, value) is None else values.scope.number(value)

    lower, upper = table.read("lower", partial(limit, -1)), table.read("upper", partial(limit, 1))
    target = table.read("target", values.scope.number, 0)
    shared.update(dict.fromkeys(values.scope.used, "an actuator's bounds or target"))
    return Actuator(
        read_name(table, '"left heater"'),
        region=table.read("region", place, "all"),
        boundary=table.read("boundary", place, NOWHERE if "boundary" in table else None),
        profile=values.field(table, "profile", 1, state=True),
        type=table.read("type", lambda word: choice(word, CONTROL_TYPES), "flux"),
        normalise=table.read("normalise", boolean, False),
        lower=lower,
        upper=upper,
        target=target,
    )


def read_surface(values: Values, kind: type[Contact | Sheet], table: Table) -> Contact | Sheet:
    table.require("conductance", "2000" if kind is Contact else '"390*35e-6"')
    return kind(
        between=table.read("between", two_places, [NOWHERE] * 2 if "between" in table else None),
        where=table.read("where", place, NOWHERE if "where" in table else None),
        conductance=values.field(table, "conductance", 1),
    )


def read_condition(values: Values, table: Table) -> Dirichlet | Neumann | Robin:
    table.require("type", '"dirichlet"')
    kind = table.read("type", lambda word: choice(word, ("dirichlet", "neumann", "robin")))
    where = table.read("where", place, NOWHERE if "where" in table else "all")
    value = values.field(table, "value", None if "value" in table else 0)
    coefficient = values.field(table, "coefficient")
    if kind == "robin":
        table.require("coefficient", "10")
    elif kind and "coefficient" in table:
        table.complain("coefficient", 'applies only to type = "robin"; remove it or change the type')
    nonlinearity = values.nonlinearity(table)
    if kind == "dirichlet" and "nonlinearity" in table:
        table.complain("nonlinearity", 'applies only to "neumann" and "robin"; remove it or change the type')
    if kind is None or value is None:
        return Neumann(where)
    if kind == "robin":
        return Robin(where, value, coefficient=coefficient, nonlinearity=nonlinearity)
    return Dirichlet(where, value) if kind == "dirichlet" else Neumann(where, value, nonlinearity=nonlinearity)
