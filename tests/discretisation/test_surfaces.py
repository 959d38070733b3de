"""Contacts and sheets."""

import json
from dataclasses import replace

import numpy as np
import pytest
from conftest import CHECKOUT, written
from discretisation.manufacturing import assert_second_order, least_power
from firedrake import COMM_SELF, assemble
from pytest import approx
from ufl import And, conditional, cos, pi

import fdal

pytestmark = pytest.mark.mpi

HALVES = {"west": lambda x: x[0] < 0.5, "east": lambda x: x[0] > 0.5}
JOINT = fdal.Contact(["west", "east"], conductance=4)
STACK = """
[parameters]
h = 4
foil = 0.5
[domain]
shape = "rectangle"
cells = 4
[regions]
west = "x1 < 0.5"
east = "x1 > 0.5"
[[contact]]
between = ["east", "west"]
conductance = "h"
[[sheet]]
where = "top"
conductance = "foil"
[[boundary]]
where = "left"
type = "dirichlet"
[objective]
weight = 0
alpha = 0
price = 1
[state]
boundary = "right"
lower = 1
[[actuator]]
name = "heat"
boundary = "right"
"""


def joined(mesh, contact, sheet, **data):
    """y = g(x1) cos πx2 over two materials. The sheet lies on the west side, and takes `sheet` π² y from it."""
    start, k = (1 if data.get("axisymmetric") else 0), 3
    flux = 1 + sheet * pi**2 / 2
    jump = flux / contact if contact else 0

    def east(x):
        beyond = x[0] - start - 0.5
        return (0.5 + jump + flux / k * beyond - 4 * (0.5 + jump + flux / k / 2) * beyond**2) * cos(pi * x[1])

    def west(x):
        return (x[0] - start) * cos(pi * x[1])

    problem = fdal.Problem(
        mesh,
        alpha=1,
        regions={"west": lambda x: x[0] < start + 0.5, "east": lambda x: x[0] > start + 0.5},
        diffusion=fdal.ByRegion({"west": 1, "east": k}),
        boundary=[fdal.Dirichlet(["left", "right"])],
        contacts=[replace(JOINT, conductance=contact)] * bool(contact),
        sheets=[fdal.Sheet(between=["west", "east"], conductance=sheet)] * bool(sheet),
        **data,
    )
    return problem, {"west": (west, lambda x: west(x) / 20), "east": (east, lambda x: east(x) / 20)}


@pytest.mark.parametrize(("contact", "sheet"), [(4, 0), (0, 0.2)])
@pytest.mark.on_one_rank
def test_second_order(contact, sheet):
    assert_second_order(*joined(fdal.rectangle(cells=4), contact, sheet))


def test_second_order_in_3d():
    assert_second_order(*joined(fdal.box(upper=(1, 1, 0.25), cells=(4, 4, 1)), 4, 0.2))


@pytest.mark.on_one_rank
def test_second_order_on_a_ring():
    assert_second_order(*joined(fdal.rectangle((1, 0), (2, 1), cells=4), 4, 0.2, axisymmetric=True))


@pytest.mark.parametrize("conductance", [1e-4, 4, 1e6])
def test_resistances_in_series(conductance):
    contacts = [replace(JOINT, conductance=conductance)]
    result = fdal.solve(least_power(fdal.rectangle(), regions=HALVES, contacts=contacts), refine=3, verbose=False)
    power, (name, joint) = 1 / (1 + 1 / conductance), *result.contacts.items()
    assert name == "west to east" and result.objective == approx(power, rel=1e-6)
    assert (joint["size"], joint["flow"], joint["largest_jump"]) == approx((1, -power, power / conductance), rel=1e-4)
    assert result.linear_iterations <= 20 * result.newton_iterations


def test_a_contact_that_is_as_good_as_perfect():
    """Round-off costs it iterations, but not the answer."""
    problem = least_power(fdal.rectangle(), regions=HALVES, contacts=[replace(JOINT, conductance=1e9)])
    assert fdal.solve(problem, refine=1, verbose=False).objective == approx(1, rel=1e-6)


def test_a_seam_is_no_part_of_the_boundary():
    problem = fdal.Problem(fdal.rectangle(cells=4), alpha=1, regions=HALVES, contacts=[JOINT], control_bounds=(0, 0))
    result = fdal.solve(replace(problem, boundary=[fdal.Robin("all", 2, coefficient=1)], source=0), verbose=False)
    assert assemble(1 * result.ds()) == approx(4) and (result.state_min, result.state_max) == approx((2, 2))
    held = fdal.solve(replace(problem, boundary=[fdal.Dirichlet()], source=1), refine=2, verbose=False)
    assert held.state_max == approx(0.07367, rel=0.01)  # That of a whole square, since nothing crosses its middle.


@pytest.mark.parametrize("place", [{"where": "top"}, {"between": ["low", "high"]}], ids=["outer", "inner"])
def test_a_sheet_conducts_beside_the_body(place):
    layers = {"low": lambda x: x[2] < 0.5, "high": lambda x: x[2] > 0.5}
    problem = least_power(fdal.box(cells=2), regions=layers, sheets=[fdal.Sheet(**place, conductance=7)], actuators=[])
    wall = {"control_boundary": "right", "control_type": "dirichlet", "control_bounds": (0, 2)}
    result = fdal.solve(replace(problem, **wall), refine=1, verbose=False)
    assert result.places["left"]["flux"] == approx(-8, rel=1e-6)


def test_a_sheet_keeps_to_the_side_on_which_it_goes_on():
    """An insulated block lies on the inner sheet. The sheet is named from the block, but goes on beside it."""
    regions = {
        "base": lambda x: x[1] < 0.5,
        "block": lambda x: And(x[1] > 0.5, abs(x[0] - 0.5) < 0.25),
        "beside": lambda x: And(x[1] > 0.5, abs(x[0] - 0.5) > 0.25),
    }
    problem = fdal.Problem(
        fdal.rectangle(cells=4),
        alpha=1,
        control_bounds=(0, 0),
        regions=regions,
        diffusion=1e-9,
        nonlinearity=fdal.ByRegion({"block": lambda x, y: y}, 0),
        boundary=[fdal.Dirichlet("left", 0), fdal.Dirichlet("right", 1)],
        contacts=[fdal.Contact(["block", ["base", "beside"]], conductance=0)],
        sheets=[fdal.Sheet(between=[["block", "beside"], "base"], conductance=7)],
    )
    assert fdal.solve(problem, verbose=False).places["right"]["flux"] == approx(7, rel=1e-6)


@pytest.mark.parametrize("mesh", [lambda: fdal.rectangle(cells=4), lambda: fdal.box(cells=4)], ids=["2D", "3D"])
def test_a_contact_of_one_cell_inside_other_material_opens(mesh):
    """All the base mesh's nodes on it are on its rim, where the other material joins its sides."""

    def cell(start):
        def inside(x):
            return sum(conditional(abs(x[i] - (0.375 if i else start + 0.125)) < 0.125, 1, 0) for i in range(len(x)))

        return lambda x: inside(x) > len(x) - 0.5

    regions = {"west": cell(0.25), "east": cell(0.5)}
    problem = least_power(mesh(), regions=regions, contacts=[replace(JOINT, conductance=0)])
    result = fdal.solve(problem, refine=1, verbose=False)
    # In a unit gradient, a slit of half-width a opens by 2a, and a disk of that radius by 4a/π. A square lies between.
    assert 0.4 < result.contacts["west to east"]["largest_jump"] / 0.25 < 1


def test_sensitivities(folder):
    result = fdal.solve(fdal.read_problem(written(folder, STACK), parameters={"foil": 0}), verbose=False)
    assert result.contacts["east to west"]["flow"] == approx(0.8) and result.sensitivities["h"] == approx(1 / 25)
    problem = fdal.read_problem(folder / "part.toml")
    low, high = (fdal.solve(problem.parameters.reread("foil", foil), verbose=False) for foil in (0.499, 0.501))
    slope = (high.discrete_objective - low.discrete_objective) / 0.002
    assert fdal.solve(problem, verbose=False).sensitivities["foil"] == approx(slope, rel=2e-3)


def test_tagged_facets_of_a_mesh():
    """The first side is in the region with the lower tag."""
    problem = fdal.Problem(
        fdal.read_mesh(CHECKOUT / "tests/meshes/halves-4.1-ascii.msh"),
        alpha=1,
        control_bounds=(0, 0),
        source=fdal.ByRegion({"east half": 2}, 0),
        boundary=[fdal.Dirichlet("west")],
        contacts=[fdal.Contact(where="seam", conductance=4)],
    )
    joint = fdal.solve(problem, refine=2, verbose=False).contacts["seam"]
    assert joint["flow"] == approx(-1) and joint["largest_jump"] == approx(1 / 4, rel=1e-2)


def test_a_curved_contact_and_a_curved_sheet(drawings):
    """A core of radius a gives 1 W/m³ through its joint to a shell, whose skin cools it."""
    mesh, a, b = fdal.read_mesh(drawings / "rod.step"), 0.01, 0.025
    problem = fdal.Problem(
        mesh,
        alpha=0,
        weight=0,
        price=-1,
        actuators=[fdal.Actuator("core", region="core", normalise=True)],
        state_bounds=(None, 1),
        boundary=[fdal.Robin(coefficient=50)],
        contacts=[fdal.Contact(["core", "shell"], conductance=30)],
        sheets=[fdal.Sheet("all", conductance=0.01)],
    )
    power = 2 * np.pi / (1 / 2 + 1 / (30 * a) + np.log(b / a) + 1 / (50 * b))
    coarse, fine = (fdal.solve(problem, refine=count, verbose=False) for count in (1, 2))
    assert (power + coarse.objective) / (power + fine.objective) == approx(4, rel=0.15)
    adapted = fdal.solve(problem, adapt=True, max_nodes=fine.nodes, verbose=False)
    assert 1 < adapted.error_estimate / abs(power + adapted.objective) < 4


def test_a_result_with_a_seam_serves_only_its_own_problem(folder):
    problem = least_power(fdal.rectangle(cells=4), regions=HALVES, contacts=[JOINT])
    result = fdal.solve(problem, refine=1, output=folder, checkpoint=True, verbose=False)
    with pytest.raises(fdal.InputError, match="it differs in the contacts"):
        fdal.solve(replace(problem, contacts=[replace(JOINT, conductance=5)]), refine=1, output=folder, resume=True)
    for earlier in (result, fdal.load(folder)):
        with pytest.raises(fdal.InputError, match="mesh: is that of a result, cut open"):
            fdal.solve(fdal.Problem(earlier.state.function_space().mesh(), alpha=1))


def test_a_face_that_another_solid_partly_covers(drawings):
    """The plate's top is its sixth face. The chips take 200 of its 800 mm²."""
    problem = fdal.Problem(fdal.read_mesh(drawings / "stack.step"), alpha=1, control_bounds=(0, 0))
    problem = replace(problem, boundary=[fdal.Neumann(6, 1), fdal.Dirichlet(5)], control_boundary=6)
    assert assemble(1 * fdal.solve(problem, verbose=False).ds(6)) == approx(600e-6)
    with pytest.raises(fdal.InputError, match="boundary 1.where: 6 tags facets of a contact"):
        fdal.solve(replace(problem, boundary=[fdal.Dirichlet(6)], contacts=[fdal.Contact([1, [2, 3]], conductance=1)]))


@pytest.mark.parametrize(
    ("old", "new", "message"),
    [
        ('["east", "west"]', "[true, 3]", "contact 1.between: must be"),
        ('["east", "west"]', '["east", "wets"]', "contact 1.between: the mesh has no region 'wets'"),
        ('conductance = "h"', "", "contact 1.conductance: is missing"),
        ('where = "top"', "where = 5", "sheet 1.where: the mesh has no boundary 5"),
    ],
)
def test_a_mistake_in_a_file_is_named_once(old, new, message, folder):
    with pytest.raises(fdal.InputError, match=message) as caught:
        fdal.read_problem(written(folder, STACK.replace(old, new)))
    assert len(caught.value.mistakes) == 1


def test_a_run_with_a_seam_resumes_on_other_ranks_and_is_drawn(shell):
    written(shell.folder, STACK.replace("foil = 0.5", "foil = 0"))
    solve = ["solve", "part.toml", "--output", "run", "--adapt"]
    assert shell.fdal(*solve, "--max-nodes", 150, "--checkpoint", ranks=2).returncode == 0
    done = shell.fdal(*solve, "--max-nodes", 400, "--resume", "--plot")
    assert done.returncode == 0 and "east to west" in done.stdout, done.stderr
    assert (shell.folder / "run/pictures/solution.png").exists()
    result = fdal.load(shell.folder / "run", COMM_SELF)
    assert (result.objective, assemble(1 * result.ds())) == approx((0.8, 4)) and result.nodes > 150
    assert np.isin([0.4, 0.6], result.state.dat.data_ro.round(5)).all()

    assert shell.fdal("sweep", "part.toml", "--vary", "h=1,3", "--refine", 1, "--output", "sweep").returncode == 0
    summaries = sorted((shell.folder / "sweep").glob("*/summary.json"))
    assert [json.loads(path.read_text())["objective"] for path in summaries] == approx([1 / 2, 3 / 4])


@pytest.mark.parametrize(
    ("data", "message"),
    [
        ({"contacts": [fdal.Contact(conductance=1)]}, "contact 1: give either"),
        ({"contacts": [fdal.Contact("west", conductance=1)]}, "contact 1.between: must be two places"),
        ({"contacts": [fdal.Contact(["west", "all"], conductance=1)]}, "contact 1.between: 'west' and 'all' overlap"),
        ({"contacts": [fdal.Contact(["edge", "east"], conductance=1)]}, "'edge' and 'east' share no facet"),
        ({"contacts": [fdal.Contact(["slope", "rest"], conductance=1)]}, "the side of 'slope' cuts through cells"),
        ({"contacts": [fdal.Contact(where="top", conductance=1)]}, "contact 1.where: 'top' tags facets of the outer"),
        (
            {"contacts": [fdal.Contact(["short", "east"], conductance=1)]},
            "contact 1: it ends inside a cell of the base",
        ),
        ({"contacts": [JOINT, JOINT]}, "contact 2.between: overlaps an earlier contact"),
        ({"contacts": [replace(JOINT, conductance=-1)]}, "contact 1.conductance: must be finite and at least 0"),
        (
            {"contacts": [JOINT], "velocity": [lambda x: conditional(x[1] < 0.1, 1, 0), 1]},
            "contact 1: the velocity carries the flow through it",
        ),
        ({"sheets": [fdal.Sheet("top", conductance=lambda x, y: y)]}, "sheet 1.conductance: .* but not on y"),
        ({"sheets": [fdal.Sheet(between=["slope", "rest"], conductance=1)]}, "sheet 1.between: the side of 'slope'"),
    ],
)
def test_what_cannot_work(data, message):
    regions = {"edge": lambda x: x[0] < 0.25, "slope": lambda x: x[0] < 0.6, "rest": lambda x: x[0] > 0.6}
    regions["short"] = lambda x: And(x[0] < 0.5, x[1] < 0.56)
    with pytest.raises(fdal.InputError, match=message):
        fdal.solve(least_power(fdal.rectangle(cells=4), regions=HALVES | regions, **data), refine=2)
