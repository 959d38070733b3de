"""The solver's options. Each is declared once, in `Options`.

The command's flags, the keys of [solver], the JSON schema, the docstring of `fdal.solve` and the manual's table follow
from that declaration.
"""

from collections.abc import Mapping
from dataclasses import dataclass, field, fields
from typing import Any, NamedTuple

from fdal.runtime.errors import Mistake, Mistakes, suggestion
from fdal.runtime.rules import (
    FRACTION,
    NOT_NEGATIVE,
    POSITIVE,
    SWITCH,
    Rule,
    broken_rules,
    is_finite_number,
    whole_from,
)

DEFAULT_ACCURACY = 1e-3
DEFAULT_MAX_NODES = 1_000_000


class Preset(NamedTuple):
    """What `paper` changes."""

    relative_tolerances: bool  # Otherwise `tol` is absolute.
    warm_starts: bool  # From coarser meshes, earlier answers or the data. Otherwise every solve starts from zero.
    safeguards: bool  # Shortened steps, and a retry after a failure. Otherwise Algorithm 2 takes undamped steps.
    linear_solver: str | None
    sampling: str


DEFAULT = Preset(relative_tolerances=True, warm_starts=True, safeguards=True, linear_solver=None, sampling="cells")
PAPER = Preset(relative_tolerances=False, warm_starts=False, safeguards=False, linear_solver="direct", sampling="nodes")


class Option(NamedTuple):
    meaning: str
    kind: type
    rule: Rule
    default: str  # In words.
    choices: tuple[str, ...]
    has_flag: bool


def _option(
    default: Any,
    kind: type,
    rule: Rule,
    meaning: str,
    unset: str = "",
    choices: tuple[str, ...] = (),
    has_flag: bool = True,
) -> Any:
    """A field of `Options`. `unset` says in words what a default that is None or empty stands for."""
    holds, wanted = rule
    or_unset: Rule = (lambda value: (value is None and default is None) or holds(value), wanted)
    in_words = unset or ("off" if default is False else f"{default:g}")
    metadata = {"option": Option(meaning, kind, or_unset, in_words, choices, has_flag)}
    return field(default_factory=dict, metadata=metadata) if kind is dict else field(default=default, metadata=metadata)


def _choice(choices: tuple[str, ...], meaning: str, unset: str) -> Any:
    return _option(None, str, (lambda value: value in choices, " or ".join(choices)), meaning, unset, choices)


_ABOVE_1: Rule = (lambda value: is_finite_number(value) and value > 1, "a number greater than 1")
_TABLE: Rule = (lambda value: isinstance(value, Mapping), "a table of PETSc options")
_TEXT: Rule = (lambda value: isinstance(value, str), "a string")


@dataclass(frozen=True)
class Options:
    refine: int = _option(0, int, whole_from(0), "Uniform refinements of the base mesh")
    adapt: bool = _option(False, bool, SWITCH, "Go on from that mesh, and refine where the error is")
    accuracy: float | None = _option(
        None,
        float,
        FRACTION,
        "With adapt: the estimated relative error of J at which to stop",
        f"{DEFAULT_ACCURACY:g}; with max_nodes, none",
    )
    max_nodes: int | None = _option(
        None, int, whole_from(1), "With adapt: the most nodes that a mesh may have", f"{DEFAULT_MAX_NODES:,}"
    )
    tol: float = _option(1e-6, float, FRACTION, "The tolerance on the residual R, and on the optimality gap over J")
    certify: bool = _option(False, bool, SWITCH, "Find out whether the answer is a local or a global minimum")
    newton: str | None = _choice(
        ("semismooth", "snes-vi", "interior"), "The method that is tried first for the subproblems", "automatic"
    )
    linear_solver: str | None = _choice(
        ("multigrid", "fieldsplit", "direct"), "The solver of the Newton systems", "automatic"
    )
    sampling: str | None = _choice(
        ("cells", "nodes"), "How data that jump inside a cell reach the nodes", "cells; with paper, nodes"
    )
    paper: bool = _option(
        False, bool, SWITCH, "The algorithms as published: one mesh, a zero start, undamped steps and direct solves"
    )
    rho0: float = _option(0.5, float, POSITIVE, "The first penalty, relative to the weight of the target")
    tau: float = _option(0.1, float, FRACTION, "The factor by which R must fall for an outer step to be successful")
    theta: float = _option(10.0, float, _ABOVE_1, "The factor by which the penalty grows after any other step")
    max_outer: int = _option(100, int, whole_from(1), "The most outer steps on one mesh")
    max_newton: int = _option(500, int, whole_from(1), "The most Newton steps in one outer step")
    solver_parameters: Mapping[str, Any] = _option(
        {}, dict, _TABLE, "PETSc options, as in Firedrake", "none", has_flag=False
    )
    options_prefix: str = _option("", str, _TEXT, "Their prefix in PETSc's database", "none", has_flag=False)

    @property
    def preset(self) -> Preset:
        return PAPER if self.paper else DEFAULT

    @property
    def accuracy_goal(self) -> float | None:
        """None if only the nodes are limited."""
        return self.accuracy or (None if self.max_nodes else DEFAULT_ACCURACY)

    @property
    def node_limit(self) -> int:
        return self.max_nodes or DEFAULT_MAX_NODES

    @property
    def chosen_linear_solver(self) -> str | None:
        """The user's choice, or the preset's. None leaves it to the strategy."""
        return self.linear_solver or self.preset.linear_solver

    @property
    def samples_nodes(self) -> bool:
        """Whether data are taken at the nodes even where they jump between them."""
        return (self.sampling or self.preset.sampling) == "nodes"

    @classmethod
    def from_mapping(cls, given: Mapping[str, Any]) -> "Options":
        """Options from a user's names and values, or an InputError with every mistake among them."""
        mistakes = check_values({name: value for name, value in given.items() if name in OPTIONS})
        mistakes += [
            Mistake(name, f"unknown option; {suggestion(name, OPTIONS)}") for name in given if name not in OPTIONS
        ]
        for name in ("accuracy", "max_nodes"):
            if given.get(name) is not None and "adapt" not in given:
                mistakes.add(name, "applies only to adaptive meshes; turn adapt on as well")
        if given.get("paper") and given.get("adapt"):
            mistakes.add("adapt", "the paper's method solves on one mesh; leave one of the two out")
        if given.get("paper") and given.get("newton") == "interior":
            mistakes.add("newton", "the paper's method takes semismooth Newton steps; leave one of the two out")
        mistakes.report()
        return cls(**given)


OPTIONS: dict[str, Option] = {option.name: option.metadata["option"] for option in fields(Options)}

# With the other numbers that files, flags and keywords have in common.
_RULES: dict[str, Rule] = {name: option.rule for name, option in OPTIONS.items()} | {
    "alpha": NOT_NEGATIVE,
    "sparsity": NOT_NEGATIVE,
    "peak": NOT_NEGATIVE,
    "spread": NOT_NEGATIVE,
    "budget": (is_finite_number, "a finite number"),
    "radius": POSITIVE,
    "cells": whole_from(1),
    "max_time": POSITIVE,
    "limit": POSITIVE,
    "ranks": whole_from(1),
}


def check_values(values: Mapping[str, Any]) -> Mistakes:
    """The mistakes among named numbers and choices, such as {"tau": 2}."""
    return broken_rules(values, _RULES)
