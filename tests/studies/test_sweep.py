"""What a sweep takes over from one value to the next changes no answer, and saves work."""

import json
from dataclasses import replace

import pytest
from conftest import CHECKOUT, written
from pytest import approx

import fdal
from fdal.api import Job
from fdal.discretisation import operator
from fdal.studies.sweep import sweep

pytestmark = pytest.mark.mpi

PLATE = """
[parameters]
limit = 400
aim = 395
room = 293
film = 40
steel = 45
edge = 0.033
reach = 0.04
lever = 1
[domain]
shape = "rectangle"
upper = [0.2, 0.1]
cells = [10, 5]
[regions]
heater = "x1 < reach"
[equation]
diffusion = {{ heater = "steel", default = 200 }}
source = "2e4 if x2 < edge else 0"
[[boundary]]
where = "top"
type = "robin"
coefficient = "film"
value = "film*293"
[[boundary]]
where = "right"
type = "dirichlet"
value = "room"
[objective]
target = "aim"
alpha = 1e-11
[state]
upper = "limit"
{control}
"""
FIELD = '[control]\nregion = "heater"\ngain = "lever"\nlower = 0\nupper = 4e6'
ACTUATORS = (
    '[[actuator]]\nname = "a"\nregion = "heater"\nprofile = "1 + 9*lever*x2"\n[[actuator]]\nname = "b"\nupper = 1e5'
)


def summaries(path, name, values, **options):
    job = Job(path.parent / name, fields=False, verbose=False)
    rows = list(sweep(fdal.read_problem(path), name, values, options, job))
    assert [row["status"] for row in rows] == ["converged"] * len(values)
    return [json.loads((job.folder / f"{name}={value!r}/summary.json").read_text()) for value in values]


@pytest.mark.parametrize(
    ("control", "name", "values"),
    [
        (FIELD, "limit", [400, 410, 380]),
        (FIELD, "edge", [0.033, 0.047, 0.061]),
        (FIELD, "reach", [0.04, 0.06, 0.08]),
        (ACTUATORS, "lever", [1, 2, 3]),
        (ACTUATORS, "room", [293, 300, 310]),
        (ACTUATORS, "film", [40, 1e9, 0]),
        (ACTUATORS, "steel", [45, 4.5, 0.45]),
    ],
    ids=lambda value: value if str(value).isalpha() else "",
)
@pytest.mark.in_parallel_one_in(4)
def test_the_last_value_has_the_answer_of_a_run_of_its_own(control, name, values, folder):
    path = written(folder, PLATE.format(control=control))
    *earlier, last = summaries(path, name, values, refine=1)
    alone = fdal.solve(fdal.read_problem(path, parameters={name: values[-1]}), refine=1)
    assert last["discrete_objective"] == approx(alone.discrete_objective, rel=1e-6)
    assert earlier[-1]["discrete_objective"] != approx(alone.discrete_objective, rel=1e-4)
    assert last["sensitivities"] == approx(alone.sensitivities, rel=1e-3)
    assert last["places"]["heater"]["net_source"] == approx(alone.places["heater"]["net_source"], rel=1e-4)


@pytest.mark.parametrize(("name", "assemblies"), [("film", 2), ("room", 2), ("steel", 4)])
@pytest.mark.in_parallel_one_in(3)
def test_the_transport_is_assembled_again_only_if_it_changes(name, assemblies, folder, monkeypatch):
    forms, assemble = [], operator.assembled
    monkeypatch.setattr(operator, "assembled", lambda form, space: forms.append(form) or assemble(form, space))
    summaries(written(folder, PLATE.format(control=ACTUATORS)), name, [290, 295, 300], refine=1)
    assert len(forms) == assemblies
    assert len({form.signature() for form in forms}) == 1, "each value has a kernel of its own"


@pytest.mark.parametrize(
    ("example", "values", "most"), [("press-platen", [452, 455, 458, 461], 2), ("cubic-box", [0.17, 0.172, 0.174], 4)]
)
def test_while_the_same_limits_bind_a_few_steps_finish_a_value(example, values, most, folder):
    text = (CHECKOUT / f"examples/{example}.toml").read_text()
    if "[parameters]" not in text:
        text = "[parameters]\nlimit = 0.185\n" + text.replace("upper = 0.185", 'upper = "limit"')
    first, _, *rest = summaries(written(folder, text), "limit", values, refine=1)
    assert first["newton_iterations"] > most >= max(summary["newton_iterations"] for summary in rest)
    assert all(len(summary["levels"]) == 1 for summary in rest)


@pytest.mark.on_one_rank
def test_a_limit_that_comes_to_bind_in_a_new_place_costs_few_more_steps(folder):
    """With more power the hottest spot moves. If the start does not foresee that, the last value takes 44 steps."""
    text = (CHECKOUT / "tests/cases/platen.toml").read_text().replace("150/", "power/")
    path = written(folder, text.replace("[parameters]", "[parameters]\npower = 150"))
    assert summaries(path, "power", [190, 200, 210], refine=3)[-1]["newton_iterations"] < 28


def test_the_papers_method_starts_each_value_from_zero(folder):
    path = written(folder, (CHECKOUT / "examples/cubic-box.toml").read_text())
    _, second = summaries(path, "alpha", [0.02, 0.01], paper=True)
    alone = fdal.solve(replace(fdal.read_problem(path), alpha=0.01), paper=True)
    assert second["newton_iterations"] == alone.newton_iterations


def test_after_a_long_step_the_coarser_meshes_give_the_start(folder):
    path = written(folder, (CHECKOUT / "examples/press-platen.toml").read_text())
    found = summaries(path, "room", [293, 294, 440], refine=1)
    assert [len(summary["levels"]) for summary in found] == [2, 1, 2]
