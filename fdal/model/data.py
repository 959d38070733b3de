"""The forms in which a user may give a datum."""

import inspect
from collections.abc import Mapping
from dataclasses import dataclass
from typing import Any

import ufl

# A number, a function of x that returns UFL, a UFL expression or Function, or ByRegion.
Datum = Any


@dataclass(frozen=True)
class ByRegion:
    """A datum with a value of its own on each of some regions.

    Args:
        values: A datum for each region, by name or tag. Where regions overlap, the later one wins.
        default: The datum on the other cells. A bound may leave it out, and then has none there.
    """

    values: Mapping[int | str, Datum]
    default: Datum = None


def needs_the_state(datum: Datum) -> bool:
    """Whether it is a function that needs a second argument, on some region at least."""
    if isinstance(datum, ByRegion):
        return any(map(needs_the_state, [*datum.values.values(), datum.default]))
    if isinstance(datum, ufl.classes.Expr):
        return False
    try:
        parameters = inspect.signature(datum).parameters.values()
    except (TypeError, ValueError):
        return False
    positional = (one for one in parameters if one.kind in (one.POSITIONAL_ONLY, one.POSITIONAL_OR_KEYWORD))
    return sum(one.default is one.empty for one in positional) > 1
