"""How to solve: the options that the command line, problem files and `fdal.solve` share."""

from collections.abc import Mapping
from dataclasses import dataclass, field, fields
from typing import Any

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

NEWTON_METHODS = ("semismooth", "snes-vi")
LINEAR_SOLVERS = ("multigrid", "fieldsplit", "direct")
SAMPLINGS = ("cells", "nodes")
USUAL_ACCURACY = 1e-3
USUAL_MAX_NODES = 1_000_000

# How exactly, relative to its size, a state can be held to a bound.
STATE_ROUND_OFF = 1e-13
_COST_ALLOWANCE = 100  # Times `tol`. The test is for states that run off to infinity, which miss it by far.
_LEAST_COST_TOLERANCE = 1e-5  # Round-off alone can pass a tighter one.

_RULES: dict[str, Rule] = {
    "alpha": NOT_NEGATIVE,
    "sparsity": NOT_NEGATIVE,
    "budget": (is_finite_number, "a finite number"),
    "radius": POSITIVE,
    "cells": whole_from(1),
    "refine": whole_from(0),
    "newton": (lambda value: value in NEWTON_METHODS, " or ".join(NEWTON_METHODS)),
    "linear_solver": (lambda value: value in (None, *LINEAR_SOLVERS), " or ".join(LINEAR_SOLVERS)),
    "sampling": (lambda value: value in (None, *SAMPLINGS), " or ".join(SAMPLINGS)),
    "paper": SWITCH,
    "certify": SWITCH,
    "adapt": SWITCH,
    "accuracy": (lambda value: value is None or FRACTION[0](value), FRACTION[1]),
    "max_nodes": (lambda value: value is None or whole_from(1)[0](value), whole_from(1)[1]),
    "rho0": POSITIVE,
    "tau": FRACTION,
    "theta": (lambda value: is_finite_number(value) and value > 1, "a number greater than 1"),
    "tol": FRACTION,
    "max_outer": whole_from(1),
    "max_newton": whole_from(1),
    "max_time": POSITIVE,
    "limit": POSITIVE,
    "ranks": whole_from(1),
    "solver_parameters": (lambda value: isinstance(value, Mapping), "a table of PETSc options"),
    "options_prefix": (lambda value: isinstance(value, str), "a string"),
}


def check_values(values: Mapping[str, Any]) -> Mistakes:
    """The mistakes among named numbers and choices, such as {"tau": 2}."""
    return broken_rules(values, _RULES)


@dataclass(frozen=True)
class Options:
    refine: int = 0
    newton: str = "semismooth"
    linear_solver: str | None = None
    paper: bool = False
    certify: bool = False
    rho0: float = 0.5
    tau: float = 0.1
    theta: float = 10.0
    tol: float = 1e-6
    max_outer: int = 100
    max_newton: int = 500
    solver_parameters: Mapping[str, Any] = field(default_factory=dict)
    options_prefix: str = ""
    sampling: str | None = None
    adapt: bool = False
    accuracy: float | None = None
    max_nodes: int | None = None

    @property
    def accuracy_goal(self) -> float | None:
        """None if only the nodes are limited."""
        return self.accuracy or (None if self.max_nodes else USUAL_ACCURACY)

    @property
    def node_limit(self) -> int:
        return self.max_nodes or USUAL_MAX_NODES

    @property
    def chosen_linear_solver(self) -> str | None:
        """The user's choice, or the paper's. None leaves it to fdal."""
        return self.linear_solver or ("direct" if self.paper else None)

    @property
    def samples_nodes(self) -> bool:
        """Whether data are taken at the nodes even where they jump between them, as in the paper."""
        return self.sampling == "nodes" if self.sampling else self.paper

    def state_tolerance(self, spread: float, size: float) -> float:
        """What R must reach: `tol`, less for a state that varies by less than 1, and no less than round-off allows."""
        return self.tol if self.paper else max(self.tol * min(1, spread), STATE_ROUND_OFF * size)

    @property
    def cost_tolerance(self) -> float:
        """The share of J that the state equation's residual may stand for."""
        return max(_COST_ALLOWANCE * self.tol, _LEAST_COST_TOLERANCE)

    @classmethod
    def from_mapping(cls, options: Mapping[str, Any]) -> "Options":
        """Settings from a user's names and values, or an InputError with every mistake among them."""
        known = [option.name for option in fields(cls)]
        mistakes = check_values({name: value for name, value in options.items() if name in known})
        mistakes += [
            Mistake(name, f"unknown option; {suggestion(name, known)}") for name in options if name not in known
        ]
        for name in ("accuracy", "max_nodes"):
            if options.get(name) is not None and "adapt" not in options:
                mistakes.add(name, "applies only to adaptive meshes; turn adapt on as well")
        if options.get("adapt") and options.get("paper"):
            mistakes.add("adapt", "the paper's method solves on one mesh; leave one of the two out")
        mistakes.report()
        return cls(**options)
