"""No answer, and no verdict, depends on what holds y back or on the unit of each control."""

from dataclasses import replace

import pytest
from conftest import CHECKOUT
from pytest import approx

import fdal

pytestmark = pytest.mark.mpi

HALVES = {"west": lambda x: x[0] < 0.5, "east": lambda x: x[0] > 0.5}


def case(name, **changes):
    return replace(fdal.read_problem(CHECKOUT / f"tests/cases/faults/{name}.toml"), **changes)


def solve(problem, **options):
    return fdal.solve(problem, verbose=False, **options)


def failure(problem, **options):
    with pytest.raises(fdal.ConvergenceError) as caught:
        solve(problem, **options)
    return caught.value.result


def binding(result):
    return {name: count for name, count in result.optimality["active_nodes"].items() if count}


@pytest.mark.parametrize(
    "changes",
    [
        {},
        {"actuators": ()},
        {"actuators": [fdal.Actuator("a", lower=-5e4, upper=5e4)]},
        {"budget": 1e5},
        {"state_bounds": (None, 7)},
    ],
    ids=lambda changes: " ".join(changes),
)
def test_tissue_in_si_units(changes):
    result = solve(case("tissue", **changes))
    assert (result.state_min, result.state_max) == approx((6, 6), rel=1e-6)
    assert result.flows["control"] == approx(12000 * 0.3**2, rel=1e-6)
    assert not binding(result)


def test_tissue_under_a_dirichlet_control():
    """The target is on the wall."""
    wall = {"control_boundary": "left", "control_type": "dirichlet", "observation_boundary": "left"}
    assert solve(case("tissue", actuators=(), **wall)).places["left"]["state_mean"] == approx(6, rel=1e-6)


def test_a_reaction_that_outweighs_diffusion():
    result = solve(case("strong-reaction"))
    assert result.actuators["a"] == approx(1 / 1.01, rel=1e-6)
    assert result.discrete_objective == approx(0.005 / 1.01, rel=1e-6)


def test_a_sink_that_has_no_slope_at_the_target():
    """y³ = 1 + a/10¹², so the best setting is its lower bound, where y = ½."""
    law = {"nonlinearity": lambda x, y: 1e12 * y**3, "source": 1e12, "target": 0}
    result = solve(case("tissue", actuators=[fdal.Actuator("a", lower=-0.875e12)], **law))
    assert result.discrete_objective == approx(0.3**2 / 8, rel=1e-6)
    assert result.optimality["limits"]["gap"] < 1e-5 * result.discrete_objective


@pytest.mark.parametrize("film", [1e2, 1e5, 1e8])
def test_a_stiff_robin_condition(film):
    """y = x1 wall h/(1 + h), and the trapezoidal rule adds 1.44/12 of the cell size squared to J."""
    wall = [fdal.Dirichlet("left"), fdal.Robin("right", coefficient=film)]
    result = solve(
        case("stiff-robin", boundary=wall, actuators=[fdal.Actuator("a", boundary="right", profile=film)]), refine=1
    )
    assert result.actuators["a"] == approx(1.2 * (1 + 1 / film), rel=1e-6)
    assert result.discrete_objective == approx(0.14 + 0.12 / 20**2, rel=1e-6)


@pytest.mark.parametrize("unit", [1, 1e6, 1e12])
def test_actuators_in_unlike_units(unit):
    problem = case("actuators-mixed-units")
    first = replace(problem.actuators[0], profile=1e9 / unit, upper=unit)
    result = solve(replace(problem, actuators=[first, problem.actuators[1]]))
    assert list(result.actuators.values()) == approx([0.091326 * unit, 0.087802], rel=1e-5)
    assert not binding(result)


def test_regions_of_a_field_in_unlike_units():
    """Only the bound of the west binds, at y = u gain = ½ there."""
    gain, upper = fdal.ByRegion({"west": 1e-9}, 1), fdal.ByRegion({"west": 5e8}, 4)
    data = {"regions": {"west": lambda x: x[0] < 0.5}, "nonlinearity": lambda x, y: y, "diffusion": 1e-9, "target": 1}
    result = solve(fdal.Problem(fdal.rectangle(), alpha=0, gain=gain, control_bounds=(0, upper), **data))
    assert (result.state_min, result.state_max) == approx((0.5, 1), rel=1e-5)
    assert binding(result) == {"control_upper": 55}


def test_actuators_on_a_body_that_nothing_else_holds():
    """Without a reaction K is singular, and the actuator must take away all of the source."""
    problem = fdal.Problem(fdal.rectangle(), alpha=1, source=3, target=7, actuators=[fdal.Actuator("a")])
    result = solve(problem, refine=1)
    assert (result.actuators["a"], result.state_min, result.state_max) == approx((-3, 7, 7), rel=1e-6)


def test_redundant_actuators():
    assert solve(case("actuators-redundant")).control_total == approx(1, rel=1e-6)


@pytest.mark.parametrize(
    ("changes", "status"),
    [
        ({}, "unbounded"),
        ({"price": 1e-12}, "unbounded"),
        ({"actuators": [*(fdal.Actuator(half, region=half) for half in HALVES), fdal.Actuator("all")]}, "unbounded"),
        ({"state_bounds": (fdal.ByRegion({"west": 3}), fdal.ByRegion({"far": 2}))}, "infeasible"),
        ({"sparsity": 1e-3}, "converged"),
        ({"actuators": [fdal.Actuator("a", lower=0), fdal.Actuator("b", profile=2)]}, "converged"),
    ],
    ids=["twins", "a tiny price", "two halves and the whole", "limits that conflict", "an L1 cost", "a bound"],
)
def test_actuators_that_cancel_at_a_profit(changes, status):
    twins = {"price": 1e-3, "actuators": [fdal.Actuator("a"), fdal.Actuator("b", profile=2)]}
    problem = case("actuators-redundant", regions=HALVES | {"far": lambda x: x[0] > 0.8}, **twins | changes)
    if status != "converged":
        assert failure(problem).status == status
        return
    price = (1e-3 + problem.sparsity) / 2  # Of y, by b. Selling a gains nothing.
    assert solve(problem).discrete_objective == approx(price - price**2 / 2, rel=1e-6)


@pytest.mark.parametrize("far", [1e13, 1e30])
@pytest.mark.parametrize("stop", ["control_bounds", "state_bounds", "budget", "actuators"])
@pytest.mark.parametrize("source", [0, 1])
@pytest.mark.in_parallel_one_in(6)
def test_a_far_stop_is_not_taken_for_none(stop, far, source):
    """The source gives the problem a scale of 1, from which the answer is far."""
    stops = {"budget": far, "actuators": [fdal.Actuator("a", lower=0, upper=far)]}
    unbounded = {"control_bounds": (None, None) if stop == "actuators" else (0, None), "source": source}
    result = solve(case("far-bound", **unbounded | {stop: stops.get(stop, (0, far))}))
    assert result.discrete_objective == approx(-far, rel=1e-6)


@pytest.mark.parametrize("far", [1e13, 1e30])
def test_far_bounds_change_nothing(far):
    result = solve(
        case("strong-reaction", actuators=(), budget=0.5, control_bounds=(-far, far), state_bounds=(-far, far))
    )
    assert result.discrete_objective == approx(0.125 + 0.00125, rel=1e-6)


@pytest.mark.parametrize("lower", [None, 1e-12, 1e-6, 1])
def test_an_unbounded_problem_says_so_at_any_scale(lower):
    assert failure(case("unbounded", state_bounds=(lower, None))).status == "unbounded"


def test_a_problem_that_nothing_moves_stays_at_rest():
    result = solve(case("tissue", target=0, actuators=[fdal.Actuator("a", lower=0, upper=1e20)]), refine=1)
    assert result.actuators["a"] == result.objective == 0


def test_a_limit_that_holds_y_at_rest_is_kept_beside_a_far_bound():
    result = solve(case("far-bound", control_bounds=(-1e20, 1e20), state_bounds=(None, 0)))
    assert (result.state_min, result.state_max) == approx((0, 0), abs=1e-9)


@pytest.mark.parametrize(
    ("changes", "count"),
    [({}, 1), ({"alpha": 0}, 1), ({"actuators": (), "control_bounds": (0, 100), "budget": 50}, 121)],
    ids=["an actuator", "alpha = 0", "a field with a budget"],
)
def test_a_control_that_is_off_is_at_its_bound(changes, count):
    result = solve(case("all-off", **changes))
    assert result.control_total == 0 and binding(result) == {"control_lower": count}
    if count == 1:
        assert result.sensitivities["lo"] == approx(100, rel=1e-6)


def test_a_sink_that_fades_has_no_least_feed():
    result = failure(case("no-minimum"))
    assert "J may have no least value" in result.message and result.second_order is None


def test_an_offset_of_y_costs_no_digits_in_a_thin_part():
    """1 W leaves a copper foil by a weak film, so that it is 100 K above the air to within 10⁻⁴ K."""
    foil = fdal.rectangle(upper=(1e-3, 1e-6), cells=20)
    air = [fdal.Robin("top", 10 * 1e5, coefficient=10)]
    heater = [fdal.Actuator("a", profile=1e9)]
    data = {"diffusion": 400, "boundary": air, "state_bounds": (None, 1e5 + 100), "actuators": heater}
    assert solve(fdal.Problem(foil, alpha=0, weight=0, price=-1, **data)).actuators["a"] == approx(1, rel=1e-6)
