"""Expressions: their values, and what is refused."""

import time

import numpy as np
import pytest
from firedrake import Function, FunctionSpace, SpatialCoordinate
from scipy.special import erf
from ufl import as_ufl

import fdal
from fdal.data.pointwise import Pointwise
from fdal.problem_files.expressions import MAX_DEPTH, Scope

pytestmark = pytest.mark.mpi


@pytest.fixture(scope="module")
def state():
    return Function(FunctionSpace(fdal.rectangle(cells=4), "CG", 1)).assign(-2)


def values(datum, state):
    mesh = state.function_space().mesh()
    expression = as_ufl(datum(SpatialCoordinate(mesh), state) if callable(datum) else datum)
    return Pointwise([expression], mesh.coordinates.dat.data_ro)()[0]


@pytest.mark.parametrize(
    ("text", "expected"),
    [
        ("2*x1^2 + 1", lambda a, b: 2 * a**2 + 1),
        ("-x1^2 + 2^3^2 + 2^-1", lambda a, b: -(a**2) + 512.5),
        ("y^3 - y", lambda a, b: -6),
        ("1/2 + 1E-3", lambda a, b: 0.501),
        ("r", np.hypot),
        ("x₁² − 2·π × x2", lambda a, b: a**2 - 2 * np.pi * b),
        ("1 if 0.2 < x1 <= 0.5 else x2", lambda a, b: np.where((a > 0.2) & (a <= 0.5), 1, b)),
        ("where(x1 == 0 or not x2 != 1, 3, 4)", lambda a, b: np.where((a == 0) | (b == 1), 3, 4)),
        ("conditional(x1 > 0.3 and 1 < 2, 3, 4)", lambda a, b: np.where(a > 0.3, 3, 4)),
        ("(x1 >= x2)*5 + (1 > 2)", lambda a, b: 5 * (a >= b)),
        ("1/0 if 1 > 2 else 7", lambda a, b: 7),
        ("max(x1, x2, 0.3) + min(0,1)", lambda a, b: np.maximum(np.maximum(a, b), 0.3)),
        ("abs(x1 - 1) + sign(x2 - 0.5) + sign(-3)", lambda a, b: abs(a - 1) + np.sign(b - 0.5) - 1),
        ("log(1 + x1) + ln(e) + log10(1 + x2)", lambda a, b: np.log(1 + a) + 1 + np.log10(1 + b)),
        ("atan2(1, x1) + pow(2, x2) + exp(0*x1)", lambda a, b: np.arctan2(1, a) + 2**b + 1),
        ("erf(abs(abs(x1))) + erf(y)", lambda a, b: erf(a) + erf(-2)),
        ("x1\n  + x2", np.add),
        ("1 - (" * (MAX_DEPTH - 2) + "x1" + ")" * (MAX_DEPTH - 2), lambda a, b: a),
    ],
)
def test_a_value(state, text, expected):
    points = state.function_space().mesh().coordinates.dat.data_ro
    assert np.allclose(values(Scope(2).datum(text, state=True), state), expected(*points.T))


@pytest.mark.parametrize(
    ("text", "cause"),
    [
        ("9**9**9", "too large"),
        ("1e308*10", "too large"),
        ("1e999", "too large"),
        ("9" * 400, "too large"),
        (float("nan"), "not a finite number"),
        ("(-8)^(1/3)", "no finite real value"),
        ("sqrt(0*x1 - 1)", "no finite real value"),
        ("x1/(0*x2)", "divides by zero"),
        ("1j", "may hold only"),
        ("x1 % 2", "may hold only"),
        ("x1.real", "may hold only"),
        ("x1[0]", "may hold only"),
        ("'a'", "may hold only"),
        ("print(1)", "unknown function 'print'"),
        ("sine(x1)", "did you mean 'sin'?"),
        ("sin", "write sin(...)"),
        ("sin(x1, x2)", "takes 1 argument, not 2"),
        ("x1(1 - x1)", "for a product"),
        ("x3", "the coordinates are x1, x2"),
        ("x1*y", "the second coordinate is x2"),
        ("1 if x1 else 2", "not a condition"),
        ("2x1", "write products with *"),
        ("sin(x1", "brackets"),
        ("0,5*x1", "decimal comma"),
        ("0,001", "decimal comma"),
        ("exp(0,5)", "decimal comma"),
        ("max(0,5*x1, 1)", "decimal comma"),
        ("x1 # + 1", "comment"),
        ("", "is empty"),
        (True, "must be a number"),
        ("1+" * 1000 + "1", "longer than"),
        ("1+" * 900 + "1", "nested"),
        ("-" * 1900 + "x1", "nested"),
        ("(" * 500 + "1" + ")" * 500, "nested"),
        ("max(" + "r, " * 500 + "1)", "nested"),
    ],
    ids=lambda value: str(value)[:20],
)
def test_a_refusal(text, cause):
    with pytest.raises(fdal.InputError) as caught:
        Scope(2).datum(text)
    (mistake,) = caught.value.mistakes
    assert cause in mistake and "\n" not in mistake


def test_parameters_use_one_another_in_any_order(state):
    scope = Scope(2)
    assert not scope.define({"d": "lambda*y if inside else 0", "inside": "r < 9", "lambda": "2*k", "k": 3})
    assert scope.number("lambda") == 6
    assert np.allclose(values(scope.datum("d", state=True), state), -12)
    with pytest.raises(fdal.InputError, match="uses y"):
        scope.datum("d")
    with pytest.raises(fdal.InputError, match="single number"):
        scope.number("inside")


def test_each_faulty_parameter_is_reported_once():
    mistakes = Scope(2).define({"a": "b", "b": "a + 1", "c": "2*a", "s": "s", "pi": 3, "u": "1/0", "v": "u"})
    assert sorted(mistake.partition(":")[0] for mistake in mistakes) == ["a", "pi", "s", "u"]
    assert any("a → b → a" in mistake for mistake in mistakes)


def test_parameters_cannot_blow_up():
    start = time.process_time()
    mistakes = Scope(2).define({"a0": "x1", **{f"a{n + 1}": f"a{n}*a{n} + a{n}" for n in range(2000)}})
    assert len(mistakes) == 1 and "terms" in mistakes[0]
    assert time.process_time() - start < 5
