"""Actuators, budgets, Dirichlet controls and α = 0, alone and together."""

import signal
from dataclasses import replace

import numpy as np
import pytest
import random_parts
from conftest import CHECKOUT
from firedrake import COMM_WORLD, Constant, assemble
from pytest import approx
from ufl import And, exp, pi, sin

import fdal
from fdal.pictures import draw
from fdal.results.curvature import MINIMUM, SOME_MINIMUM
from fdal.runtime.parallel import maxima
from fdal.solvers.newton.method import Method

pytestmark = pytest.mark.mpi

# Ipopt's lumped J on 80 × 80 squares. For the river it is that of plain Galerkin.
REFERENCES = {
    "mittelmann-distributed-2": 0.061099928,
    "mittelmann-boundary-1": 0.20511021,
    "mittelmann-boundary-5": 0.55644248,
    "mittelmann-boundary-8": 0.17009079,
    "radiating-slab": 123.31015,
    "river": 66.174395,
    "three-heaters": 0.01821023,
    "power-budget": 0.085367016,
    "least-power": 85.293786,
}


def case(name, cells=None):
    return fdal.read_problem(CHECKOUT / "tests/cases/wider" / f"{name}.toml", cells)


def uniform(**data):
    """With −Δy + y = u and constant data, y = u is constant."""
    return fdal.Problem(fdal.rectangle(cells=4), nonlinearity=lambda x, y: y, **data)


def failure(problem, **options):
    with pytest.raises(fdal.ConvergenceError) as caught:
        fdal.solve(problem, **options)
    return caught.value.result


@pytest.mark.parametrize("name", REFERENCES)
@pytest.mark.in_parallel_one_in(3)
def test_the_reference_answers(name):
    result = fdal.solve(case(name), refine=3)
    assert result.discrete_objective == approx(REFERENCES[name], rel=2e-7)
    assert result.settings["linear_solver"] == "multigrid"
    assert result.newton_iterations <= 15 and sum(step["newton_iterations"] for step in result.history) <= 55
    if result.actuators:
        assert result.actuators == approx({"west": 35.824, "east": 25, "lamp": 3.2723}, rel=2e-5)


def maurer_and_mittelmann(name):
    """The others of their set (Comput. Optim. Appl. 16, 2000 and 18, 2001), but for the bilinear one."""
    waves = {"nonlinearity": lambda x, y: -exp(y), "target": lambda x: sin(2 * pi * x[0]) * sin(2 * pi * x[1])}
    narrow = {"state_bounds": (None, 3.2), "control_bounds": (1.6, 2.3)}
    robin = waves | {"boundary": [fdal.Robin(coefficient=1)], "state_bounds": (None, 0.371), "control_bounds": (-8, 9)}
    base, changes = {
        "boundary-2": ("boundary-1", {"alpha": 0}),
        "boundary-3": ("boundary-1", narrow),
        "boundary-4": ("boundary-1", narrow | {"alpha": 0}),
        "boundary-6": ("boundary-5", {"alpha": 0, "state_bounds": (None, 2.835), "control_bounds": (6, 9)}),
        "boundary-7": ("boundary-8", {"alpha": 0.01}),
        "distributed-1": ("distributed-2", {"alpha": 1e-3}),
        "distributed-3": (
            "distributed-2",
            waves | {"alpha": 1e-3, "state_bounds": (None, 0.11), "control_bounds": (-5, 5)},
        ),
        "distributed-4": ("distributed-2", robin | {"alpha": 1e-3}),
        "distributed-5": ("distributed-2", robin),
    }[name]
    return replace(case(f"mittelmann-{base}"), **changes)


PEER = {
    "boundary-2": 0.104828586,
    "boundary-3": 0.335689168,
    "boundary-4": 0.263248968,
    "boundary-6": 0.0162655146,
    "boundary-7": 0.27069434,
    "distributed-1": 0.0671029004,
    "distributed-3": 0.110225904,
    "distributed-4": 0.0789522275,
    "distributed-5": 0.0534134876,
}


@pytest.mark.parametrize("name", PEER)
@pytest.mark.in_parallel_one_in(5)
def test_the_rest_of_the_standard_set(name):
    """Against the Ipopt peer, on 40 × 40 squares."""
    assert fdal.solve(maurer_and_mittelmann(name), refine=2).discrete_objective == approx(PEER[name], rel=1e-6)


def test_the_budgets_multiplier_is_the_slope_of_j():
    """J = ½ (u − 4)² + ½ u² has the slope 2 u − 4."""
    for actuators in ([], [fdal.Actuator("all")]):
        tight, loose = (fdal.solve(uniform(alpha=1, target=4, budget=b, actuators=actuators)) for b in (1.5, 3))
        assert (tight.control_total, tight.budget_multiplier) == approx((1.5, 1), rel=1e-5)
        assert (loose.control_total, loose.budget_multiplier) == approx((2, 0), rel=1e-5)
    assert fdal.solve(uniform(alpha=1)).budget_multiplier is None


def test_a_linear_programme_and_its_verdict():
    result = fdal.solve(uniform(alpha=0, weight=0, price=1, gain=2, state_bounds=(3, None)), refine=1)
    assert (result.control_total, result.multiplier_mass) == approx((1.5, 0.5), rel=1e-5)
    assert result.second_order["verdict"] == SOME_MINIMUM
    assert fdal.solve(uniform(alpha=0, target=4, control_bounds=(0, 3))).second_order["verdict"] == MINIMUM


@pytest.mark.parametrize(
    "data",
    [
        {"control_bounds": (None, 1)},
        {"state_bounds": (None, 1), "budget": 1},
        {"actuators": [fdal.Actuator("a", lower=0), fdal.Actuator("b", boundary="top")]},
        {"control_boundary": "top", "control_type": "dirichlet"},
    ],
    ids=lambda data: " ".join(data),
)
@pytest.mark.in_parallel_one_in(2)
def test_an_unbounded_problem_says_so(data):
    result = failure(uniform(alpha=0, weight=0, price=1, **data), refine=2)
    assert result.status == "unbounded" and "J has no least value" in result.message


@pytest.mark.parametrize(
    "data",
    [
        {"budget": 1, "control_bounds": (0, None)},
        {"alpha": 0, "control_bounds": (0, 1)},
        {"actuators": [fdal.Actuator("a", upper=0.5), fdal.Actuator("b", boundary="top", upper=0.1)]},
        {"actuators": [fdal.Actuator("a", lower=0), fdal.Actuator("b", boundary="top", lower=0)], "budget": 0.5},
        {"control_boundary": "top", "control_type": "dirichlet", "control_bounds": (0, 2.1)},
    ],
    ids=lambda data: " ".join(data),
)
@pytest.mark.in_parallel_one_in(3)
def test_an_infeasible_one_says_so(data):
    assert failure(uniform(**{"alpha": 1, "state_bounds": (2, None)} | data), refine=1).status == "infeasible"


def test_an_l1_cost_switches_actuators_off():
    actuators = [fdal.Actuator("strong", profile=2), fdal.Actuator("weak")]
    result = fdal.solve(uniform(alpha=0, target=4, sparsity=1, actuators=actuators))
    assert result.actuators == approx({"strong": 1.75, "weak": 0}, abs=1e-6)


def test_fifty_actuators_meet_a_target_that_they_can_reach():
    def patch(i, j):
        return lambda x: And(abs(x[0] - Constant(0.1 * i + 0.05)) < 0.05, abs(x[1] - Constant(0.2 * j + 0.05)) < 0.05)

    regions = {f"p{i}{j}": patch(i, j) for i in range(10) for j in range(5)}
    wanted = dict(zip(regions, np.random.default_rng(0).uniform(1, 9, 50).tolist(), strict=True))

    def problem(bounds, **data):
        actuators = [fdal.Actuator(name, region=name, lower=bounds(name)[0], upper=bounds(name)[1]) for name in regions]
        return fdal.Problem(mesh, regions=regions, actuators=actuators, boundary=[fdal.Dirichlet("top")], **data)

    mesh = fdal.rectangle(cells=20)
    state = fdal.solve(problem(lambda name: (wanted[name],) * 2, alpha=1)).state
    assert fdal.solve(problem(lambda _: (0, 10), alpha=0, target=state)).actuators == approx(wanted, rel=1e-3)


def test_a_dirichlet_control_in_three_dimensions_with_a_gain():
    """y = 2 u throughout, and J = ½ (2 u − 5)² + ½ u² over a unit face."""
    problem = fdal.Problem(
        fdal.box(cells=3), alpha=1, target=5, gain=2, control_boundary="top", control_type="dirichlet"
    )
    fixed = fdal.solve(replace(problem, control_bounds=(0, 1)), refine=1)
    assert (fixed.control_total, fixed.objective, fixed.multiplier_mass) == approx((1, 5, 0), rel=1e-6)
    assert assemble(fixed.control * fixed.ds("top")) == approx(1)
    assert fixed.optimality["active_nodes"]["control_upper"] == 49


def test_actuators_radiation_and_a_budget_on_a_gmsh_part():
    problem = fdal.read_problem(CHECKOUT / "examples/hot-plate.toml")
    mount, air = problem.boundary
    radiating = replace(air, nonlinearity=lambda x, y: 5e-8 * (y**4 - 293.15**4))
    actuators = [fdal.Actuator("heater", region="heater", lower=0), fdal.Actuator("lamp", boundary="air", lower=0)]
    changes = {"control_bounds": (None, None), "control_region": "all", "actuators": actuators, "alpha": 0}
    result = fdal.solve(replace(problem, boundary=[mount, radiating], **changes))
    assert result.multiplier_mass > 0 and min(result.actuators.values()) >= 0
    budget = result.control_total / 2
    assert (
        fdal.solve(replace(problem, boundary=[mount, radiating], budget=budget, **changes)).objective > result.objective
    )


@pytest.mark.parametrize("name", ["three-heaters", "power-budget", "mittelmann-boundary-1", "least-power"])
@pytest.mark.in_parallel_one_in(2)
def test_checkpoints_loading_and_pictures(name, folder):
    problem = case(name)
    whole = fdal.solve(problem, refine=1)
    assert failure(problem, refine=1, output=folder, checkpoint=True, max_time=1e-9).status == "interrupted"
    resumed = fdal.solve(problem, refine=1, output=folder, resume=True, certify=True)
    assert resumed.discrete_objective == approx(whole.discrete_objective, rel=1e-6)
    assert resumed.second_order["slater"]["holds"]
    loaded = fdal.load(folder)
    assert (loaded.actuators, loaded.budget_multiplier) == (resumed.actuators, resumed.budget_multiplier)
    if COMM_WORLD.rank == 0:
        assert set(draw(folder)) == {"solution", "history"}


@pytest.mark.parametrize(
    "change",
    [
        {"budget": 2},
        {"gain": 2},
        {"velocity": [1, 0]},
        {"boundary": [fdal.Neumann(nonlinearity=lambda x, y: y**3)]},
        {"observation_boundary": "top"},
        {"actuators": [fdal.Actuator("a", profile=lambda x: x[0])]},
        {"actuators": [fdal.Actuator("a", upper=9)]},
    ],
    ids=lambda data: " ".join(data),
)
@pytest.mark.in_parallel_one_in(4)
def test_a_checkpoint_knows_each_term(folder, change):
    problem = uniform(alpha=1, target=4, budget=3, actuators=[fdal.Actuator("a")])
    fdal.solve(problem, output=folder, checkpoint=True)
    with pytest.raises(fdal.InputError, match="differs in"):
        fdal.solve(replace(problem, **change), output=folder, resume=True)


@pytest.mark.parametrize(
    ("data", "options", "message"),
    [
        ({"alpha": 0}, {"paper": True}, "paper: .* with alpha = 0"),
        ({"budget": 1}, {"newton": "snes-vi"}, "newton: .* with a budget"),
        ({"actuators": [fdal.Actuator("a")]}, {"linear_solver": "fieldsplit"}, "fieldsplit does not go with actuators"),
        ({"actuators": [fdal.Actuator("a")], "control_bounds": (0, 1)}, {}, "control_bounds: is for a control field"),
        ({"actuators": [fdal.Actuator("a")] * 2}, {}, "actuator 2.name: 'a' is taken"),
        ({"actuators": [fdal.Actuator("a", profile=0)]}, {}, "actuator 1: has no effect"),
        ({"control_type": "dirichlet"}, {}, "needs the boundary on which it acts"),
        ({"control_type": "dirichlet", "control_boundary": 1, "budget": 1}, {}, "budget: does not go with"),
        ({"budget": 1, "control_bounds": (2, 3)}, {}, "budget: is below 2, the total"),
        ({"alpha": 0, "weight": 0}, {}, "there is no cost to lower"),
        ({"velocity": [1, 0, 0]}, {}, "velocity: "),
    ],
)
def test_what_cannot_work_is_refused_by_name(data, options, message):
    with pytest.raises(fdal.InputError, match=message):
        fdal.solve(uniform(**{"alpha": 1} | data), **options)


def radiating_part(conductivity, **control):
    radiating = fdal.Neumann([1, 2, 4], nonlinearity=lambda x, y: 4.536e-8 * (y**4 - 675**4))
    return fdal.Problem(
        fdal.rectangle(upper=(0.3, 0.15), cells=(10, 6)),
        diffusion=Constant(conductivity),
        boundary=[radiating, fdal.Robin(3, 3000, coefficient=10)],
        alpha=0,
        target=900,
        state_bounds=(None, 1350),
        **control,
    )


@pytest.mark.parametrize(
    "control",
    [
        {"control_bounds": (0, 1e6), "gain": 10},
        {"control_boundary": "bottom", "control_type": "dirichlet", "control_bounds": (None, 2700)},
    ],
    ids=["source", "wall"],
)
@pytest.mark.parametrize("conductivity", [0.5, 300])
def test_radiation_stays_above_zero_kelvin(control, conductivity):
    result = fdal.solve(radiating_part(conductivity, **control), refine=1)
    assert maxima(COMM_WORLD, -result.state.dat.data_ro)[0] < 0 and result.stability["verdict"] == "stable"


@pytest.mark.parametrize("attempt", [1, 2, 3], ids=["first attempt", "within artificial bounds", "without them"])
@pytest.mark.in_parallel_one_in(3)
def test_radiation_stays_above_zero_kelvin_in_a_run_that_is_resumed(attempt, folder, monkeypatch):
    problem, methods = radiating_part(300, control_bounds=(0, 1e6), gain=10), []
    prepare_step = Method.prepare_step

    def with_a_signal(method, *arguments):
        methods.extend([method] * (method not in methods))
        if len(methods) == attempt:
            signal.raise_signal(signal.SIGUSR1)
        prepare_step(method, *arguments)

    with monkeypatch.context() as patch:
        patch.setattr(Method, "prepare_step", with_a_signal)
        stopped = failure(problem, refine=1, output=folder, checkpoint=True)
    assert stopped.status == "interrupted" and len(methods) == attempt
    result = fdal.solve(problem, refine=1, output=folder, resume=True)
    assert result.state.dat.data_ro == approx(900)


@pytest.mark.parametrize("seed", [2, 5, 10, 12, 18])
@pytest.mark.in_parallel_one_in(5)
def test_a_random_part_with_further_terms_in_other_units(seed):
    def objective(units):
        unit, _, length, _ = random_parts.PART_UNITS[units]
        problem, _ = random_parts.draw_part(seed, refine=1, units=units, wider=True)
        return fdal.solve(problem, refine=1).objective / unit**2 / length**problem.mesh.geometric_dimension

    assert objective("a chip in metres") == approx(objective("an aquifer in pascals"), rel=1e-5)


@pytest.mark.parametrize("name", ["plate", "chip"])
def test_a_wall_that_needs_no_cooling_stays_at_its_target(name):
    """J is then 0, and the adjoint equation has no terms to measure its residual by."""
    if name == "chip":
        problem = replace(fdal.read_problem(CHECKOUT / "examples/chip-cooling.toml"), state_bounds=(None, 450))
    else:
        wall = {"control_boundary": "left", "control_type": "dirichlet", "control_target": 330}
        plate = {"diffusion": 50, "source": 1e4, "boundary": [fdal.Robin("top", 30 * 293, coefficient=30)]}
        problem = fdal.Problem(
            fdal.rectangle(upper=(0.2, 0.1)), alpha=1, weight=0, state_bounds=(None, 900), **wall, **plate
        )
    result = fdal.solve(problem, refine=1)
    side = result.places["top" if name == "chip" else "left"]
    assert (side["state_min"], side["state_max"]) == approx((330, 330), abs=1e-6)
    assert result.newton_iterations < 12
