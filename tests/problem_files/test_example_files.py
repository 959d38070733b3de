"""The answers of the files in examples/, with default settings."""

from math import pi

import pytest
from conftest import CHECKOUT
from firedrake import assemble, ds, dx
from pytest import approx

import fdal
from fdal.runtime.parallel import maxima

EXAMPLES = CHECKOUT / "examples"


def solve(name, cells=None, **options):
    return fdal.solve(fdal.read_problem(EXAMPLES / f"{name}.toml", cells), verbose=False, **options)


def test_every_example_has_a_test():
    for path in EXAMPLES.glob("*.toml"):
        assert f"test_{path.stem.replace('-', '_')}" in globals()


def test_unreachable_target():
    result = solve("unreachable-target")
    assert (result.objective, result.multiplier_mass) == approx((0.54002, 0.38493), abs=5e-6)


def test_smooth_multiplier():
    result = solve("smooth-multiplier", cells=57)
    assert result.nodes == 9919
    assert result.objective == approx(330.77, abs=5e-3)
    assert result.multiplier_mass == approx(0.46692, rel=2e-3)
    assert result.nodal_errors == approx({"y": 1.70e-3, "u": 3.46e-2, "p": 3.93e-3}, rel=2e-2)


@pytest.mark.mpi
def test_dirac_multiplier():
    result = solve("dirac-multiplier")
    assert (result.objective, result.multiplier_mass) == approx((0.34629, 0.78990), abs=5e-6)
    assert result.nodal_errors == approx({"y": 2.6884e-2, "u": 4.0273e-2, "p": 4.0273e-2}, rel=1e-4)


def test_cubic_box():
    result = solve("cubic-box", refine=2)
    assert (result.objective, result.multiplier_mass) == approx((0.066754, 0.002351), abs=5e-7)


def test_two_sided():
    result = solve("two-sided", refine=2)
    assert (result.objective, result.multiplier_mass) == approx((0.004838, 0.005028), abs=5e-7)


@pytest.mark.mpi
def test_plate():
    result = solve("plate", refine=2)
    assert (result.objective, result.multiplier_mass) == approx((1 / (16 * pi), 1), rel=5e-3)
    assert result.errors["y"] < 1e-4 and result.errors["u"] < 2e-3


def test_dirichlet_free():
    result = solve("dirichlet-free", refine=2)
    assert result.multiplier_mass == 0
    # The bound on the error is far below the distance of 2e-4 from the solution to the target.
    assert result.nodal_errors["y"] < 1e-6


def test_cube():
    """Multigrid needs few iterations in 3D too, and another solver agrees."""
    result = solve("cube", refine=2)
    assert result.linear_iterations <= 10 * result.newton_iterations
    assert result.multiplier_mass > 0.01
    assert result.levels[1]["objective"] == approx(solve("cube", cells=10, paper=True).objective, rel=1e-6)


def test_hot_plate():
    result = solve("hot-plate")
    temperature, mesh = result.state, result.state.function_space().mesh()
    assert maxima(mesh.comm, temperature.dat.data_ro) == approx([440], abs=1e-4)
    # What the air does not take goes down the bracket, a steel bar of 20 × 10 × 30 mm from about 435 K to the mount.
    power, to_air = assemble(result.control * dx(2)), assemble(12 * (temperature - 293.15) * ds(2))
    assert power - to_air == approx(15 * 0.02 * 0.01 / 0.03 * (435 - 293.15), rel=0.1)
    # No independent figures exist for these two: they guard against change.
    assert (result.objective, power) == approx((1.9625e-3, 39.61), rel=1e-3)


def test_mould():
    """The peer is scikit-fem, with curved P2 elements. Its meshes of 57,001 and 126,164 nodes agree to 0.02 W."""
    result = solve("mould", adapt=True, accuracy=0.01)
    assert result.adaptation["reached"] and not result.warnings
    assert abs(result.objective - 575.07) < result.error_estimate
    assert result.actuators == approx({"near": 432.45, "far": 142.61}, rel=0.01)
    assert result.flows["control"] == approx(result.control_total, rel=1e-12)


def test_cryostat():
    """The peer is Ipopt in an independent program, which takes k at each cell's centre. That differs by O(h²)."""
    result = solve("cryostat")
    assert (result.discrete_objective, result.control_total) == approx((0.0275611, -1486), rel=3e-4)


def test_crucible():
    """Its peer is the cryostat's."""
    result = solve("crucible")
    assert (result.discrete_objective, result.control_total) == approx((0.68732564, 1995), rel=2e-4)


def test_wafer_chuck():
    """Its peer is the cryostat's, on 40 × 40 squares."""
    result = solve("wafer-chuck", refine=2)
    assert (result.discrete_objective, result.spread["value"]) == approx((0.42436997, 0.42436997), rel=1e-6)
    assert list(result.actuators.values()) == approx([5080, 3548, 7753], rel=2e-3)  # On 80 × 80.
    assert result.limits["process"]["price"] == approx(result.sensitivities["limit"], rel=1e-4)


def test_cold_plate():
    """Its peer is the cryostat's, on 40 × 40 squares. The chip and the driver give off 4,400 W for each metre."""
    result = solve("cold-plate", refine=2)
    assert (result.discrete_objective, result.flows["control"]) == approx((221.71578, -4400), rel=1e-6)
    prices = [limit["price"] for limit in result.limits.values()]
    assert sum(prices) == approx(-result.sensitivities["coolant"], rel=1e-4)


@pytest.mark.mpi
def test_circuit_board():
    """With its copper and its paste meshed in layers, on 79,000 nodes, the board takes 3.62 W."""
    result = solve("circuit-board")
    assert result.control_total == approx(3.62, rel=0.01) and not result.warnings
    for chip in ("U1", "U2"):  # The air takes the rest, from a chip that is within 6 K of 105 °C.
        area = {"U1": 180e-6, "U2": 72e-6}[chip]
        assert result.actuators[chip] - result.contacts[f"{chip} to FR4"]["flow"] == approx(10 * 62 * area, rel=0.05)


def test_two_strips():
    """The lumped J is Ipopt's."""
    assert solve("two-strips", refine=3).discrete_objective == approx(0.14231023, rel=1e-7)


# In the gallery, each lumped J is Ipopt's.


def test_furnace_billet():
    result = solve("furnace-billet")
    assert result.discrete_objective == approx(0.28491282, rel=1e-6)
    assert (result.state_min, result.state_max) == approx((1396.3, 1470), abs=0.05)
    y, open_sides = result.state, result.ds(["left", "right", "top", "underside"])
    losses = assemble(0.8 * 5.67e-8 * (y**4 - 1100**4) * open_sides) + assemble(100 * (y - 320) * result.ds("skid"))
    assert result.control_total == approx(losses, rel=1e-4) == approx(120630, rel=1e-3)


@pytest.mark.mpi
def test_press_platen():
    result = solve("press-platen")
    assert result.discrete_objective == approx(4.2444371, rel=1e-6)
    assert result.actuators == approx({"clamp side": 505.6, "middle": 289.9, "free side": 388.3}, abs=0.05)
    excess, air = result.state - 293.15, result.ds(["top", "right", "front", "back"])
    assert result.control_total == approx(assemble(40 * excess * air) + assemble(150 * excess * result.ds("left")))


def test_hyperthermia():
    result = solve("hyperthermia")
    assert result.discrete_objective == approx(5.1304887e-5, rel=1e-6)
    assert result.control_total == approx(26) and result.budget_multiplier > 0 and result.multiplier_mass > 0


def test_chip_cooling():
    result = solve("chip-cooling")
    assert result.discrete_objective == approx(1.2980276, rel=1e-6)
    assert (result.state_min, result.state_max) == approx((301.0, 358), abs=0.05)
    heat = [result.places[name]["net_source"] for name in ("die", "core", "paste")]
    assert [*heat, result.places["top"]["flux"]] == approx([14300, 7500, 0, -14300], abs=0.01)


@pytest.mark.mpi
def test_well_field():
    result = solve("well-field")
    assert result.discrete_objective == approx(-0.13577848, rel=1e-6)
    assert result.actuators == approx({"riverside": 0.0828, "village": 0.0530, "hill": 0}, abs=5e-5)


def test_river_discharge():
    """Ipopt relaxes each bound by 10⁻⁸, which here is worth 4 · 10⁻⁵ of J."""
    result = solve("river-discharge")
    assert result.discrete_objective == approx(2.2496928e-4, rel=1e-4) and not result.warnings
    assert result.actuators == approx({"upper works": 0.0788, "lower works": 0.0992}, abs=5e-5)
