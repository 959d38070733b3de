"""What a run tells its owner: places and flows, sensitivities, advice on α, and the global verdict."""

from dataclasses import replace

import numpy as np
import pytest
from conftest import CHECKOUT, written
from pytest import approx
from ufl import And, sin

import fdal
from fdal.results.global_minimum import GLOBAL, IN_RANGE, NOT_SHOWN

pytestmark = pytest.mark.mpi

EVERYTHING = """
[parameters]
length = 2
corner = 0.5
spare = 3
k = 0.7
speed = 0.8
sink = 0.3
load = 1.5
edge = 1.23
wall = 0.1
film = 2
air = -0.2
glow = 0.1
aim = 1.6
cost = 1e-3
tariff = 2e-3
lever = 1.3
limit = 1
most = 9
double = "2*most"
total = {total}
[domain]
shape = "rectangle"
upper = ["length", 1]
[regions]
heater = "x1 > corner"
[equation]
diffusion = "k*(1 + x2)"
velocity = ["speed", 0]
nonlinearity = "sink*y^3"
source = "load if x1 < edge else 0"
[[boundary]]
where = "left"
type = "dirichlet"
value = "wall*(1 + x2)"
[[boundary]]
where = "top"
type = "robin"
coefficient = "film"
value = "film*air"
nonlinearity = "glow*y^3"
[objective]
target = "aim"
alpha = "cost"
price = "tariff"
[state]
upper = "limit + x1/10"
[control]
gain = "lever"
{control}
"""
CONTROLS = {
    "field": (100, 'region = "heater"\nlower = 0\nupper = "double/2"'),
    "budget": (2.5, 'region = "heater"\nlower = 0\nupper = "double/2"\nbudget = "total"'),
    "wall": (0, 'boundary = "bottom"\ntype = "dirichlet"\nupper = "double/23"'),
    "actuators": (
        0,
        '[[actuator]]\nname = "a"\nregion = "heater"\n[[actuator]]\nname = "b"\nboundary = "top"\nupper = "double/20"',
    ),
}


@pytest.mark.parametrize("kind", CONTROLS)
@pytest.mark.in_parallel_one_in(4)
def test_sensitivities_are_the_slopes_of_j(kind, folder):
    """All numbers move at once along a random direction, in which each has a like share of the change."""
    path = written(folder, EVERYTHING.format(total=CONTROLS[kind][0], control=CONTROLS[kind][1]))
    result = fdal.solve(fdal.read_problem(path), refine=1, tol=1e-8)
    slopes = dict(result.sensitivities)
    assert slopes.pop("double") == approx(slopes["most"] / 2, rel=1e-5) != 0
    assert result.without_sensitivity == {
        "length": "it shapes the mesh",
        "corner": "it shapes a region or a boundary",
        "spare": "it enters no datum",
        **({} if kind == "budget" else {"total": "it enters no datum"}),
    }
    moving = {name: slope for name, slope in slopes.items() if abs(slope * result.parameters[name]) > 1e-4}
    assert len(moving) >= 13
    shares = dict(zip(moving, np.random.default_rng(0).uniform(1e-7, 2e-7, len(moving)).tolist(), strict=True))

    def objective(sign):
        values = {name: result.parameters[name] + sign * share / moving[name] for name, share in shares.items()}
        return fdal.solve(fdal.read_problem(path, parameters=values), refine=1, tol=1e-9).discrete_objective

    assert (objective(1) - objective(-1)) / 2 == approx(sum(shares.values()), rel=2e-3)
    assert abs(result.flows["imbalance"]) < 1e-7 * abs(result.flows["control"])
    sides = sum(place["flux"] for place in result.places.values() if place["kind"] == "boundary")
    through_sides = {"wall": result.flows["control"], "actuators": 1.3 * 2 * result.actuators.get("b", 0)}.get(kind, 0)
    assert sides == approx(result.flows["boundary"] + through_sides)


def test_a_bound_whose_jump_moves_has_no_sensitivity_and_a_replaced_field_keeps_its_value(folder):
    text = '[parameters]\nat = 0.5\na = 0.01\n[domain]\nshape = "rectangle"\n[equation]\nnonlinearity = "y"\n'
    text += '[objective]\ntarget = 1\nalpha = "a"\n[state]\nupper = "0.5 if x1 < at else 2"'
    problem = fdal.read_problem(written(folder, text))
    result = fdal.solve(problem)
    assert "a kink or a step" in result.without_sensitivity["at"] and result.sensitivities["a"] > 0
    assert fdal.solve(replace(problem, alpha=0.02)).sensitivities["a"] == 0
    with pytest.raises(
        fdal.InputError, match="parameters.att: the file has no such parameter to set; did you mean 'at'"
    ):
        fdal.read_problem(folder / "part.toml", parameters={"att": 1})


def test_places_and_flows_of_a_bar(folder):
    """−y″ = 2 with y(0) = 1 and a flux of −1 at x = 2, so y = 1 + 3 x − x²."""
    problem = fdal.Problem(
        fdal.rectangle(upper=(2, 1)),
        alpha=1,
        target=3,
        source=0.5,
        boundary=[fdal.Dirichlet("left", 1), fdal.Neumann("right", -1)],
        control_bounds=(1.5, 1.5),
        regions={"tip": lambda x: x[0] > 1.6},
        boundaries={"low": lambda x: And(x[0] < 1e-9, x[1] < 0.3)},
        labels={"state": "T ($)"},
    )
    result = fdal.solve(problem, refine=2, output=folder)
    assert (result.state_min, result.state_max, result.state_max_at[0]) == approx((1, 3.25, 1.5), abs=1e-3)
    expected = {"control": 3, "source": 1, "nonlinearity": 0, "boundary": -4, "velocity": 0, "imbalance": 0}
    assert result.flows == approx(expected, abs=1e-6)
    tip = {"kind": "region", "size": 0.4, "state_min": 3, "state_mean": 3.1467, "state_max": 3.24, "control": 0.6}
    assert result.places["tip"] == approx(tip | {"net_source": 0.8}, abs=2e-3)
    assert [result.places[name]["flux"] for name in ("left", "low", "right", "top")] == approx(
        [-3, -0.9, -1, 0], abs=2e-3
    )
    assert (result.target_miss["largest"], result.target_miss["mean"]) == approx((2, -1 / 3), abs=2e-3)
    loaded = fdal.load(folder)
    assert (loaded.places, loaded.labels, loaded.state_max_at) == (
        result.places,
        {"state": "T ($)"},
        result.state_max_at,
    )


@pytest.mark.parametrize(
    "control",
    [
        {"control_region": "heater", "control_bounds": (0, 5e7)},
        {"actuators": [fdal.Actuator("heater", region="heater", lower=0)]},
        {"control_boundary": "left", "control_type": "dirichlet", "control_target": 293},
    ],
    ids=["field", "actuator", "wall"],
)
def test_advice_on_alpha(control):
    plate = fdal.Problem(
        fdal.rectangle(upper=(0.2, 0.1)),
        alpha=1 if "control_type" in control else 1e-4,
        diffusion=200,
        boundary=[fdal.Robin("top", 30 * 293, coefficient=30)],
        regions={"heater": lambda x: x[0] < 0.04},
        target=453,
        state_bounds=(None, 480),
        **control,
    )
    cold = fdal.solve(plate)
    assert cold.state_max < 330 and cold.alpha_advice["removable"] > 0.8
    warm = fdal.solve(replace(plate, alpha=cold.alpha_advice["alpha"]))
    assert abs(warm.target_miss["mean"]) < 1 and warm.alpha_advice is None
    held = fdal.solve(replace(plate, state_bounds=(None, (293 + cold.state_max) / 2)))
    assert held.multiplier_mass > 0 and held.alpha_advice is None


def test_no_advice_where_the_heater_is_too_weak():
    problem = fdal.Problem(fdal.rectangle(), alpha=1, target=4, nonlinearity=lambda x, y: y)
    assert fdal.solve(problem).alpha_advice == approx({"alpha": 1e-3, "removable": 1}, rel=1e-3)
    assert fdal.solve(replace(problem, control_bounds=(0, 2.1))).alpha_advice is None


def test_the_global_verdict_for_a_linear_and_for_a_mild_nonlinear_equation():
    linear = fdal.Problem(fdal.rectangle(), alpha=1, target=2, nonlinearity=lambda x, y: y)
    assert fdal.solve(linear).global_minimum["verdict"] == GLOBAL
    mild = replace(linear, nonlinearity=lambda x, y: y + sin(y) / 5)
    assert fdal.solve(mild).global_minimum["verdict"] == NOT_SHOWN
    assert fdal.solve(mild, certify=True).global_minimum["verdict"] == GLOBAL


def test_the_worse_of_two_minima_is_never_certified():
    """For a constant y, J = ½ (y − 0.2)² + 2 (y³ − y)² has minima near −1, 0 and 1."""
    problem = fdal.Problem(
        fdal.rectangle(upper=(0.1, 0.1), cells=3), alpha=4, target=0.2, nonlinearity=lambda x, y: y**3 - y
    )
    results = [fdal.solve(problem, start=fdal.solve(replace(problem, target=y)), certify=True) for y in (0, 1, -1)]
    best, *worse = results
    assert [round(result.state_max) for result in results] == [0, 1, -1]
    assert best.global_minimum["verdict"] in (GLOBAL, IN_RANGE)
    for result in worse:
        low, high = result.global_minimum["range"] or (0, 0)
        assert result.objective > best.objective and result.global_minimum["verdict"] != GLOBAL
        assert not (-np.inf if low is None else low) <= best.state_max <= (np.inf if high is None else high)


@pytest.mark.parametrize("name", ["examples/cubic-box", "tests/cases/wider/three-heaters"])
@pytest.mark.in_parallel_one_in(2)
def test_an_earlier_result_as_the_start(name, folder):
    problem = fdal.read_problem(CHECKOUT / f"{name}.toml")
    first = fdal.solve(problem, refine=2, output=folder)
    other = replace(problem, alpha=1.2 * problem.alpha)
    plain = fdal.solve(other, refine=2)
    for start in (
        first,
        fdal.load(folder),
        fdal.solve(fdal.read_problem(CHECKOUT / f"{name}.toml", cells=7), refine=2),
    ):
        result = fdal.solve(other, refine=2, start=start)
        assert result.discrete_objective == approx(plain.discrete_objective, rel=1e-6)
        assert len(result.levels) == 1
    with pytest.raises(fdal.InputError, match="start: must be an fdal.Result"):
        fdal.solve(other, start=folder)


@pytest.mark.parametrize("limit", [0.165, 0.175])
def test_a_start_keeps_its_active_set_when_the_limit_moves_a_little(limit):
    problem = replace(fdal.read_problem(CHECKOUT / "examples/cubic-box.toml"), state_bounds=(None, 0.17))
    result = fdal.solve(replace(problem, state_bounds=(None, limit)), refine=3, start=fdal.solve(problem, refine=3))
    assert result.state_max == approx(limit) and result.newton_iterations <= 6
