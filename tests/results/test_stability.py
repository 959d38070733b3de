"""Feedback figures that the theory excludes."""

from types import SimpleNamespace

import numpy as np
import pytest

import fdal
from fdal.data.coefficients import Data
from fdal.discretisation.assembly import discretise
from fdal.meshes.hierarchy import base_level
from fdal.model.options import Options
from fdal.results.stability import stability
from fdal.solvers.events import Listener
from fdal.solvers.linear.selection import LinearSolvers
from fdal.solvers.newton.subproblem import Point, Subproblem

pytestmark = pytest.mark.mpi


def report(state, nonlinearity, spoil=lambda solve: solve, **data):
    """At a uniform state of an insulated square, where L has the lowest eigenvalue d_y."""
    problem = fdal.Problem(fdal.rectangle(cells=4), alpha=1, nonlinearity=nonlinearity, **data)
    system = discretise(Data(problem, base_level(problem.mesh)))
    zero, linear = np.zeros(len(system.mass)), LinearSolvers(system, Options(), [], Listener())
    spoilt = SimpleNamespace(state_solver=lambda reaction: spoil(linear.state_solver(reaction)))
    found = stability(Point(Subproblem(system, zero, 1), zero + state, zero), spoilt)
    linear.destroy()
    return found


def inhibited(x, y):
    return y / (1 + y) ** 2


def test_a_sink_that_falls_is_unstable_while_round_off_can_show_it():
    assert report(3, inhibited)["feedback"] == pytest.approx(1001)  # (1 + shift)/shift
    for state in (1e6, 3e7, 1e9):
        found = report(state, inhibited)
        assert (found["verdict"], found["feedback"]) == ("undecided", None)


def test_a_solve_that_is_wrong_decides_nothing():
    found = report(3, inhibited, lambda solve: lambda load, rtol: -solve(load, rtol))
    assert found["verdict"] == "undecided" and found["reason"].endswith("could not be solved")


def test_a_negative_feedback_is_never_stable(monkeypatch):
    monkeypatch.setattr("fdal.results.stability.largest_eigenpair", lambda *_: (-479.0, None))
    found = report(3, inhibited)
    assert (found["verdict"], found["feedback"]) == ("undecided", None) and "-479" in found["reason"]


def test_a_level_that_nothing_holds_is_not_stable():
    assert "is singular" in report(1, 0)["reason"]
    assert report(1, 0, boundary=[fdal.Robin("left", coefficient=1)])["verdict"] == "stable"
