"""The keys of a problem file, each with its meaning and the forms of its value, and the JSON schema that follows."""

from typing import Any

from fdal.model import LABELS
from fdal.model.options import OPTIONS, Option

Schema = dict[str, Any]

FORMAT_VERSION = 1
PLACES: dict[str, Any] = {"regions": "region", "boundaries": "boundary"}  # Their keys are the user's own names.

_REPEATED = ("boundary", "actuator", "contact", "sheet", "limit", "case")  # A file may have several of each.
_REQUIRED = {
    "boundary": ["type"],
    "objective": ["alpha"],
    "actuator": ["name"],
    "limit": ["name"],
    "case": ["name"],
    "contact": ["conductance"],
    "sheet": ["conductance"],
}

# A string is an expression. A datum may also be a table by region.
_TEXT: Schema = {"type": "string"}
_NUMBER: Schema = {"type": ["number", "string"]}
_NUMBERS: Schema = {"type": "array", "items": _NUMBER}
_DATUM: Schema = {"type": ["number", "string", "object"], "additionalProperties": _NUMBER}
_TENSOR: Schema = {"type": ["number", "string", "array", "object"]}
_PLACE: Schema = {"type": ["string", "integer", "array"], "items": {"type": ["string", "integer"]}}
_TWO_PLACES: Schema = {"type": "array", "items": _PLACE, "minItems": 2, "maxItems": 2}
_ROWS: Schema = {"type": ["array", "string"], "items": {"type": "array", "items": {"type": "number"}}}


def _key(value: Schema, meaning: str) -> Schema:
    return value | {"description": meaning}


def _one_of(*choices: str) -> Schema:
    return {"enum": list(choices)}


def _of_option(option: Option) -> Schema:
    by_kind = {bool: {"type": "boolean"}, str: _TEXT, dict: {"type": "object"}, int: _NUMBER, float: _NUMBER}
    value = _one_of(*option.choices) if option.choices else by_kind[option.kind]
    return _key(value, f"{option.meaning} (default: {option.default})")


KEYS: dict[str, dict[str, Schema]] = {
    "domain": {
        "shape": _key(_one_of("rectangle", "box", "disk"), "A built-in shape, in place of file"),
        "lower": _key(_NUMBERS, "The lowest corner of a rectangle or box"),
        "upper": _key(_NUMBERS, "The highest corner of a rectangle or box"),
        "radius": _key(_NUMBER, "The radius of a disk"),
        "centre": _key(_NUMBERS, "The centre of a disk"),
        "cells": _key({"anyOf": [_NUMBER, _NUMBERS]}, "Cells along each side, or the rings of a disk"),
        "file": _key(_TEXT, "A CAD part (STEP, IGES, BREP) or a mesh, relative to this file"),
        "scale": _key(_NUMBER, "Multiplies the file's coordinates. A STEP or IGES file comes in metres before this"),
        "size": _key(_NUMBER, "For a CAD file: the largest cell, after scale. By default it follows from the part"),
        "timeout": _key(_NUMBER, "For a CAD file: the seconds that meshing may take"),
        "axisymmetric": _key({"type": "boolean"}, "In 2D: x1 is the radius and x2 the axis of a body of revolution"),
    },
    "equation": {
        "diffusion": _key(_TENSOR, "The conductivity: a positive datum, or a matrix by rows. It may use y"),
        "velocity": _key(_TENSOR, "The flow, with a datum for each axis"),
        "nonlinearity": _key(_DATUM, "The sink d(x, y), on the left side. Terms that are linear in y go here too"),
        "source": _key(_DATUM, "The source, on the right side"),
    },
    "boundary": {
        "where": _key(_PLACE, "The part of the boundary"),
        "type": _key(
            _one_of("dirichlet", "neumann", "robin"),
            "dirichlet: y = value. neumann: flux = value. robin: flux + coefficient * y = value",
        ),
        "value": _key(_DATUM, "The right side of the condition"),
        "coefficient": _key(_DATUM, "The heat transfer coefficient of a robin condition"),
        "nonlinearity": _key(_DATUM, "A term in y on the left side of a neumann or robin condition, such as radiation"),
    },
    "contact": {
        "between": _key(_TWO_PLACES, "The two regions that the joint lies between"),
        "where": _key(_PLACE, "In place of between: tagged facets inside the domain"),
        "conductance": _key(_DATUM, "The flux through the joint for a jump of 1 in y"),
    },
    "sheet": {
        "where": _key(_PLACE, "The facets that the sheet lies on, outer or inner"),
        "between": _key(_TWO_PLACES, "In place of where: the two regions that it lies between"),
        "conductance": _key(_DATUM, "Its conductivity times its thickness"),
    },
    "objective": {
        "target": _key(_DATUM, "The state that is wanted"),
        "alpha": _key(_NUMBER, "The weight of the control's quadratic cost, at least 0"),
        "control_target": _key(_DATUM, "The control from which alpha charges the distance"),
        "sparsity": _key(_NUMBER, "The weight of the control's L1 norm, at least 0"),
        "weight": _key(_DATUM, "The weight of the distance to the target, at least 0"),
        "price": _key(_DATUM, "What a unit of control costs. It is negative for a yield"),
        "peak": _key(_NUMBER, "The cost of a unit of the highest y, at least 0"),
        "spread": _key(_NUMBER, "The cost of a unit of the highest y less the lowest, at least 0"),
        "region": _key(_PLACE, "Where the distance to the target, the peak and the spread count"),
        "boundary": _key(_PLACE, "In place of region: the part of the boundary where they count"),
        "points": _key(_TEXT, "In place of target and region: a CSV file of sensors, relative to this file"),
    },
    "state": {
        "lower": _key(_DATUM, "The lower bound of y"),
        "upper": _key(_DATUM, "The upper bound of y"),
        "region": _key(_PLACE, "Where the bounds hold"),
        "boundary": _key(_PLACE, "In place of region: the part of the boundary on which they hold"),
    },
    "limit": {
        "name": _key(_TEXT, "Its name in the results"),
        "lower": _key(_DATUM, "The lower bound of y"),
        "upper": _key(_DATUM, "The upper bound of y"),
        "region": _key(_PLACE, "Where it holds"),
        "boundary": _key(_PLACE, "In place of region: the part of the boundary on which it holds"),
    },
    "control": {
        "lower": _key(_DATUM, "The lower bound of u"),
        "upper": _key(_DATUM, "The upper bound of u"),
        "region": _key(_PLACE, "Where the control acts"),
        "boundary": _key(_PLACE, "In place of region: the part of the boundary through which it acts"),
        "type": _key(_one_of("flux", "dirichlet"), "With boundary: whether gain * u is the flux there, or y itself"),
        "gain": _key(_DATUM, "The source or flux of a unit control. It may use y"),
        "budget": _key(_NUMBER, "The most that the integral of u, or the sum of the actuators' settings, may be"),
    },
    "actuator": {
        "name": _key(_TEXT, "Its name in the results"),
        "region": _key(_PLACE, "Where it is a source"),
        "boundary": _key(_PLACE, "In place of region: where it is a flux"),
        "type": _key(_one_of("flux", "dirichlet"), "With boundary: whether setting * profile is a flux, or y itself"),
        "profile": _key(_DATUM, "The source or flux of a unit setting. It may use y"),
        "normalise": _key({"type": "boolean"}, "Whether the profile is scaled to the integral 1 on each mesh"),
        "lower": _key(_NUMBER, "The least setting"),
        "upper": _key(_NUMBER, "The greatest setting"),
        "target": _key(_NUMBER, "The setting from which alpha charges the distance"),
    },
    "case": {
        "name": _key(_TEXT, "The load case's name in the results"),
        "set": _key({"type": "object", "additionalProperties": _NUMBER}, "Its values for some of [parameters]"),
    },
    "labels": {name: _key(_TEXT, f"Your words and unit for the {name}, in reports and pictures") for name in LABELS},
    "exact": {name: _key(_DATUM, f"The exact {name}, to report errors against") for name in "yup"},
    "solver": {name: _of_option(option) for name, option in OPTIONS.items()},
}


def json_schema() -> Schema:
    """For editors. It asks for the manual's spelling, whereas the reader also takes keys and choices in any case."""

    def table(keys: dict[str, Schema], required: list[str]) -> Schema:
        return {"type": "object", "properties": keys, "required": required, "additionalProperties": False}

    def named(value: Schema, meaning: str) -> Schema:
        return _key({"type": "object", "additionalProperties": value}, meaning)

    tables = {name: table(keys, _REQUIRED.get(name, [])) for name, keys in KEYS.items()}
    tables["limit"]["anyOf"] = [{"required": [bound]} for bound in ("lower", "upper")]
    tables |= {name: {"type": "array", "items": tables[name]} for name in _REPEATED}
    others = {
        "format_version": _key({"const": FORMAT_VERSION}, "The version of this format"),
        "parameters": named(_NUMBER, "Your own names for numbers and expressions"),
        "tables": named(_ROWS, "Functions for expressions: rows of arguments and a value, or a CSV file"),
        "regions": named(_TEXT, "Named regions: the cells whose centres meet a condition"),
        "boundaries": named(_TEXT, "Named boundaries: the outer facets whose centres meet a condition"),
    }
    header = {"$schema": "http://json-schema.org/draft-07/schema#", "title": "fdal problem file"}
    return header | table(others | tables, ["domain", "objective"])
