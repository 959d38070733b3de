"""Sensitivities in any units and from any origin, at kinks and steps, and what they cost."""

import math

import pytest
from conftest import CHECKOUT, written
from pytest import approx

import fdal
from fdal.data.translation import Translator
from fdal.discretisation.forms import Term
from fdal.problem_files.expressions import Scope

pytestmark = pytest.mark.mpi

# y = u + source is constant, so J = (target − source)²/4 with y = 300 and u = 1 while no bound binds.
UNIFORM = """
domain = {{ shape = "rectangle", cells = 2 }}
equation = {{ nonlinearity = "y", source = "{source}" }}
objective = {{ target = "{target}", alpha = "{alpha}" }}
state.upper = "{limit}"
control.upper = "{most}"
parameters.t = {value}
"""
PLAIN = {"source": 299, "target": 301, "alpha": 1, "limit": "inf", "most": "inf"}


def solved(folder, text, **parameters):
    return fdal.solve(fdal.read_problem(written(folder, text), parameters=parameters), tol=1e-9, verbose=False)


@pytest.mark.parametrize(
    ("value", "data", "slope"),
    [
        (1e-30, {"source": "299 + t"}, -1),
        (1e-20, {"source": "299 + 3*t", "limit": "400 + t", "most": "2 + t"}, -3),
        (0, {"target": "301 + 1e25*t"}, 1e25),
        (0, {"target": "301 + 1e-25*t"}, 1e-25),
        (0, {"source": "299 + 1e-4*tanh(1e18*t)"}, -1e14),
        (0, {"source": "299 + log(1 + 1e-12*t)"}, -1e-12),
        (1e9, {"source": "299 + sin(t - 1e9)"}, -1),
        (1e-9, {"source": "299 + sin((4e6 + t) - 4e6)"}, -1),
        (1e-12, {"alpha": "t"}, 2),
        (0, {"alpha": "t", "most": 9}, 2),
        (0, {"limit": "299.5 + 1e-9*t"}, -1e-9),
        (1e-15, {"most": "0.5 + t"}, -1),
        (1, {"source": "299 + abs(t - 1.0001)"}, 1),
    ],
)
def test_the_step_follows_from_the_data(value, data, slope, folder):
    result = solved(folder, UNIFORM.format(value=value, **PLAIN | data))
    assert result.sensitivities == {"t": approx(slope, rel=1e-3, abs=0)}


@pytest.mark.parametrize(
    ("value", "data"),
    [
        (400, {"limit": "t"}),
        (3, {"most": "t"}),
        (1, {"source": "max(299, t)"}),
        (1, {"source": "299 if t < 2 else 5"}),
        (2, {"source": "299 + max(0, x1 - t) + (x2 > t)"}),
        (0, {"source": "299 + t^2"}),
        (0.7, {"limit": "400 if x1 < t else inf"}),
        (0.3, {"source": "299 + t*0"}),
    ],
)
def test_a_true_zero_is_reported(value, data, folder):
    assert solved(folder, UNIFORM.format(value=value, **PLAIN | data)).sensitivities == {"t": approx(0, abs=1e-8)}


@pytest.mark.parametrize(
    ("value", "data"),
    [
        (0, {"source": "299 + abs(t)"}),
        (0, {"source": "299 + 1e-20*max(t, 0)"}),
        (4e6, {"source": "299 + abs(t - 4e6)"}),
        (0, {"source": "299 + abs((300 + t) - 300)"}),
        (0, {"source": "299 + sqrt(t)"}),
        (0, {"source": "299 + sign(t)"}),
        (0.5, {"source": "299 + x2^2 + (x1 < t)/t"}),  # A cell's rule of quadrature changes as soon as it is cut.
        (0, {"source": "299 + t + 1e-3*sign(t)"}),
        (1, {"target": "301 if t <= 1 else 301.001"}),
        (1, {"limit": "inf if t <= 1 else 200"}),
        (1, {"limit": "299.5 if t <= 1 else inf"}),
        (0.5, {"limit": "299.5 if x1 < t else inf"}),
        (0.3, {"limit": "299.5 if x1 < t else 400"}),
    ],
)
def test_kinks_and_steps_are_told(value, data, folder):
    result = solved(folder, UNIFORM.format(value=value, **PLAIN | data))
    assert "a kink or a step" in result.without_sensitivity["t"]


@pytest.mark.parametrize(
    ("name", "slopes"),
    [("small-parameter", {"a": 40.5, "f": -0.01729}), ("map-coordinates", {"x0": 684.207, "y0": 568.834})],
)
def test_known_slopes(name, slopes):
    problem = fdal.read_problem(CHECKOUT / f"tests/cases/faults/sensitivity-{name}.toml")
    assert fdal.solve(problem).sensitivities == approx(slopes, rel=1e-5)


SITE = """
[parameters]
east = 653000
north = 4401000
x0 = "east + 12"
shift = 0
y0 = "north + 12.8 + shift"
edge = "east + 23.3"
unit = 1e-5
limit = 0
[domain]
shape = "rectangle"
lower = ["east", "north"]
upper = ["east + 40", "north + 40"]
[[boundary]]
type = "dirichlet"
value = "-9*unit"
[equation]
source = "unit*(exp(-((x1 - x0)^2 + (x2 - y0)^2)/4^2) + 0.03*(x1 < edge))"
[objective]
alpha = 25600
[state]
upper = "limit"
"""


@pytest.mark.on_one_rank
def test_a_site_in_map_coordinates_with_a_small_state_and_a_limit_of_0(folder):
    result = solved(folder, SITE)
    assert result.multiplier_mass > 0
    for name, step in {"x0": 1e-3, "y0": 1e-3, "shift": 1e-3, "edge": 1e-3, "limit": 1e-9}.items():
        up, down = (solved(folder, SITE, **{name: result.parameters[name] + h}) for h in (step, -step))
        difference = (up.discrete_objective - down.discrete_objective) / (2 * step)
        assert result.sensitivities[name] == approx(difference, rel=1e-3, abs=0), name


def strips(count):
    """Each has an actuator with a bound of its own, and a wall with a value of its own."""
    lines = ['domain = { shape = "rectangle", cells = [8, 2] }', "objective = { target = 1, alpha = 1e-6 }"]
    for i in range(count):
        inside = f"{i / count} < x1 < {(i + 1) / count}"
        lines += [f"parameters.most{i} = 0.5", f"parameters.wall{i} = 0.1", f'regions.r{i} = "{inside}"']
        lines.append(f'boundaries.b{i} = "x2 == 0 and {inside}"')
    for i in range(count):
        lines.append(f'[[actuator]]\nname = "a{i}"\nregion = "r{i}"\nupper = "most{i}"')
        lines.append(f'[[boundary]]\nwhere = "b{i}"\ntype = "dirichlet"\nvalue = "wall{i}"')
    return "\n".join(lines)


@pytest.mark.on_one_rank
def test_the_work_is_linear_in_the_number_of_parameters(folder, monkeypatch):
    calls = []
    for owner, name in [(Scope, "_term"), (Translator, "expression"), (Term, "__post_init__")]:
        plain = getattr(owner, name)
        monkeypatch.setattr(owner, name, lambda *args, plain=plain, **kw: calls.append(1) or plain(*args, **kw))
    work = []
    for count in (2, 8):
        calls.clear()
        slopes = solved(folder, strips(count)).sensitivities
        work.append(len(calls))
    assert math.log(work[1] / work[0], 4) < 1.1
    for name, value in {"most3": 0.5, "wall5": 0.1}.items():
        up, down = (solved(folder, strips(8), **{name: value + h}).discrete_objective for h in (0.01, -0.01))
        assert slopes[name] == approx((up - down) / 0.02, rel=1e-4)
