"""Data that the nodes of a coarse mesh miss: such a mesh is passed over, and only the finest may refuse them."""

import pytest
from conftest import CHECKOUT, written

import fdal

pytestmark = pytest.mark.mpi

SQUARE = 'domain = { shape = "rectangle", cells = 2 }\nboundary = [{ type = "dirichlet" }]\n'
# Both peak at a node of the first refinement. The base mesh has 0 of the one, and 1e-136 of the other.
PEAKS = ["max(0, 1 - ((x1 - 0.25)^2 + (x2 - 0.25)^2)/0.2^2)", "exp(-((x1 - 0.25)^2 + (x2 - 0.25)^2)/0.02^2)"]
NARROW = {
    "actuator 1": 'objective = { target = 1, alpha = 0 }\nactuator = [{ name = "a", profile = "PEAK" }]',
    "gain": 'objective = { target = 1, alpha = 1e-3 }\ncontrol.gain = "PEAK"',
    "weight": 'objective = { target = 1, alpha = 0, weight = "PEAK" }\ncontrol = { lower = 0, upper = 1 }',
    "price": 'objective = { weight = 0, alpha = 0, price = "-PEAK" }\ncontrol = { lower = 0, upper = 1 }',
}


@pytest.mark.parametrize("peak", PEAKS, ids=["hat", "bell"])
@pytest.mark.parametrize("key", NARROW)
@pytest.mark.in_parallel_one_in(2)
def test_refinement_gives_the_answer_of_a_finer_base_mesh(key, peak, folder):
    path = written(folder, SQUARE + NARROW[key].replace("PEAK", peak))
    problem = fdal.read_problem(path)
    with pytest.raises(fdal.InputError, match=f"^{key}: .* on a mesh of 9 nodes; .*refine the mesh$"):
        fdal.solve(problem)
    refined, direct = fdal.solve(problem, refine=1), fdal.solve(fdal.read_problem(path, cells=4))
    assert refined.discrete_objective == pytest.approx(direct.discrete_objective, rel=1e-6) != 0


def test_a_narrow_actuator_on_uniform_and_on_adapted_meshes():
    problem = fdal.read_problem(CHECKOUT / "tests/cases/faults/narrow-actuator.toml")
    assert fdal.solve(problem, refine=3).actuators["spot"] == pytest.approx(513.66, rel=1e-5)
    assert fdal.solve(problem, adapt=True, max_nodes=1000).actuators["spot"] == pytest.approx(513.66, rel=0.03)


def test_a_disc_inside_one_cell_keeps_its_power(folder):
    """With −Δy + y = a · profile and no flux, the mean of y is a, which the target sets to 1."""
    text = 'domain = { shape = "rectangle", cells = 4 }\nequation = { diffusion = 100, nonlinearity = "y" }\n'
    text += 'objective = { target = 1, alpha = 0 }\n[[actuator]]\nname = "a"\n'
    text += 'profile = "((x1 - 0.57)^2 + (x2 - 0.54)^2 < 0.01^2)/(pi*0.01^2)"'
    assert fdal.solve(fdal.read_problem(written(folder, text))).actuators["a"] == pytest.approx(1, rel=0.01)


def test_a_control_between_two_given_nodes_needs_a_finer_mesh():
    walls = [fdal.Dirichlet(["left", "right"])]
    problem = fdal.Problem(fdal.rectangle(cells=(1, 2)), alpha=1, target=1, boundary=walls, control_boundary="top")
    with pytest.raises(fdal.InputError, match="control_boundary: has no effect: y is given at all nodes.*refine"):
        fdal.solve(problem)
    assert fdal.solve(problem, refine=1).control_total > 0


def test_what_has_no_effect_on_any_mesh_is_refused(folder):
    text = SQUARE + 'objective.alpha = 1\n[[actuator]]\nname = "a"\n'
    with pytest.raises(fdal.InputError, match="actuator 1: has no effect: its profile .* nodes$"):
        fdal.read_problem(written(folder, text + "profile = 0"))
    with pytest.raises(fdal.InputError, match="actuator 1: has no effect: a Dirichlet condition gives y throughout"):
        fdal.read_problem(written(folder, text + 'boundary = "top"'))
    with pytest.raises(fdal.InputError, match="actuator 1: has no effect: .* 81 nodes; check its expression"):
        fdal.solve(fdal.read_problem(written(folder, text + 'profile = "x1 > 3"')), refine=2)
