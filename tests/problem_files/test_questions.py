"""The keys for peak, spread, sensors, named limits, a gain in y and load cases, as far as the Problem that is read."""

import re
from dataclasses import replace

import pytest
from firedrake import COMM_WORLD

import fdal
from fdal.commands import init
from fdal.model.data import needs_the_state
from fdal.problem_files import reader
from fdal.runtime.parallel import on_root

pytestmark = pytest.mark.mpi

START = 'domain = { shape = "rectangle", cells = 2 }\nobjective.alpha = 1\nparameters = { a = 1, b = "2*a", c = 3 }\n'
CASES = """\
equation = { source = "b", diffusion = "c" }
boundary = [{ type = "robin", coefficient = "c", where = "top" }]
limit = [{ name = "cap", upper = "10*a" }]
case = [{ name = "one", set = { a = 5 } }, { name = 2, set = { a = "c + 1" } }]
"""
SETS_A = 'case = [{ name = "one", set = { a = 2 } }]\n'
TWO_CASES = 'case = [{ name = "one", set = { a = 2 } }, { name = "two", set = { a = 0 } }]\n'


@pytest.fixture
def read(folder):
    """Reads a file that has sensors beside it. The checks on the mesh have their own tests."""

    def read(text, start=START, **parameters):
        on_root(COMM_WORLD, lambda: (folder / "part.toml").write_text(start + text, encoding="utf-8"))
        return fdal.read_problem(folder / "part.toml", parameters=parameters)

    on_root(COMM_WORLD, lambda: (folder / "sensors.csv").write_text("name,x1,x2,reading\nmiddle,0.5,0.5,0.7\n"))
    return read


def mistakes(read, text, *start, **parameters):
    with pytest.raises(fdal.InputError) as caught:
        read(text, *start, **parameters)
    return caught.value.mistakes


def test_peak_spread_and_limits_follow_their_parameters(read):
    problem = read('objective.peak = "a"\nobjective.spread = "b"\n[[limit]]\nname = "n"\nboundary = 1\nlower = "a"')
    assert (problem.peak, problem.spread, problem.limits) == (1, 2, (fdal.Limit("n", boundary=1, lower=1),))
    assert problem.parameters.entered(problem, "a", 4) == {
        ("peak", None): 4,
        ("spread", None): 8,
        ("limits", 1): fdal.Limit("n", boundary=1, lower=4),
    }


def test_the_gain_and_a_profile_may_use_y(read):
    problem = read("""regions.hot = "x1 < 0.5"
        control.gain = { hot = "300 - y", default = 1 }
        actuator = [{ name = "p", profile = "y" }, { name = "q", profile = "x1", boundary = 1, type = "Dirichlet" }]""")
    assert needs_the_state(problem.gain) and not read('control.gain = "x1"').gain_uses_state
    assert [(needs_the_state(one.profile), one.type) for one in problem.actuators] == [(1, "flux"), (0, "dirichlet")]


def test_sensors_are_beside_the_file_and_are_read_once(read, capsys):
    problem = read('objective.points = "sensors.csv"\n' + CASES).parameters.reread("c", 2)
    assert [one.sensors.names for one in problem.in_each_case()] == [["middle"]] * 2
    assert capsys.readouterr().err.count("the reading from") == (COMM_WORLD.rank == 0)


def test_a_case_has_its_own_values_and_only_the_fields_that_they_enter(read):
    problem = read(CASES, c=7)
    assert [(case.name, set(case.changes)) for case in problem.cases] == [
        (name, {"parameters", "source", "limits"}) for name in ("one", "2")
    ]
    assert not problem.parameters.set_by_case
    for case, a in zip(problem.in_each_case(), (5, 8), strict=True):
        parameters = case.parameters
        assert (case.source, case.limits[0].upper, case.diffusion) == (2 * a, 10 * a, 7)
        assert (parameters.values, parameters.set_by_case) == ({"a": a, "b": 2 * a, "c": 7}, {"a"})
        assert parameters.entered(case, "a", 3) == {("source", None): 6, ("limits", 1): fdal.Limit("cap", upper=30)}
        assert parameters.entered(case, "c", 9)["boundary", 1].coefficient == 9
        assert parameters.entered(case, "c", 9).get(("source", None)) == (20 if a == 8 else None)


def test_a_replaced_field_follows_no_parameter_in_any_case(read):
    first, _ = replace(read(CASES), diffusion=4).in_each_case()
    assert set(first.parameters.entered(first, "c", 9)) == {("boundary", 1)}


def test_a_sweep_reads_the_cases_again(read):
    problem = read(CASES)
    varied = problem.parameters.varied(problem, "c", 9)
    assert varied.mesh is problem.mesh and [case.source for case in varied.in_each_case()] == [10, 20]
    for attempt in (lambda: problem.parameters.varied(problem, "a", 9), lambda: read(CASES, a=9)):
        with pytest.raises(fdal.InputError, match="parameters.a: every case sets it"):
            attempt()


def test_a_case_that_does_not_set_a_parameter_takes_the_override(read):
    problem = read('equation.source = "a"\n[[case]]\nname = "p"\n[[case]]\nname = "q"\nset.a = 2', a=9)
    assert [case.source for case in problem.in_each_case()] == [9, 2]


def test_each_case_is_read_once(read, monkeypatch):
    readings, reading = [], reader._Reader._reading
    monkeypatch.setattr(reader._Reader, "_reading", lambda self: readings.append(self) or reading(self))
    problem = read("".join(f"[[case]]\nname = {count}\nset.a = {count}\n" for count in range(20)))
    assert len(problem.cases) == 20 and len(readings) == 21


@pytest.mark.parametrize(
    ("text", "start"),
    [
        *(
            (f'{key} = "b"\n{SETS_A}', f"case 1.set.a: enters {key}")
            for key in (
                *(f"objective.{name}" for name in ("price", "sparsity", "control_target", "peak", "spread")),
                "control.budget",
            )
        ),
        (f'control.upper = "b"\n{SETS_A}', "case 1.set.a: enters the control's bounds"),
        (f'actuator = [{{ name = "p", upper = "b" }}]\n{SETS_A}', "case 1.set.a: enters an actuator's bounds"),
        (f'solver.refine = "a"\n{SETS_A}', "case 1.set.a: enters [solver]"),
        (f'regions.hot = "x1 < b"\n{SETS_A}', "case 1.set.a: shapes a region"),
        ('case = [{ name = "n", set = { aa = 2 } }]', "case 1.set.aa: [parameters] has no such entry; did you mean"),
        ('case = [{ name = "n", set = { a = "2*a" } }]', "case 1.set.a: depends on itself"),
        ('[[case]]\nname = "n"\nset.a = 2,5', "case 1.set.a: line 6 is not valid TOML"),
        ('case = [{ name = "n", set = 2 }]', "case 1.set: must be a table"),
        ("case = [{ set = { a = 2 } }]", "case 1.name: is missing"),
        ('case = [{ name = "n" }, { name = "n" }]', "case 2.name: 'n' is taken"),
        (f'equation.source = "1/a"\n{TWO_CASES}', "case 2: equation.source: '1 / a' divides by zero"),
        (f'equation.source = "a*d"\n{TWO_CASES}', "equation.source: unknown name 'd'"),
        (f"state.uper = 1\n{TWO_CASES}", "state.uper: unknown key"),
        ("objective.peak = -1", "objective.peak: must be"),
        ('limit = [{ name = "n" }]', "limit 1.upper: is missing, and so is lower"),
        ("limit = [{ upper = 1 }]", "limit 1.name: is missing"),
        ('limit = [{ name = "n", uper = 1 }]', "limit 1.uper: unknown key"),
        ('limit = [{ name = "n", upper = "y" }]', "limit 1.upper: uses y"),
        ('objective.points = "none.csv"', "objective.points: "),
        ("objective.points = 3", "objective.points: must be the name of a CSV file"),
        ('objective.points = "sensors.csv"\nobjective.peak = 1', "objective.points: do not go with peak"),
        ('objective.points = "sensors.csv"\nobjective.target = 1', "objective.target: does not go with sensors"),
        ('control = { boundary = 1, type = "dirichlet", gain = "y" }', "control.gain: may not use y"),
        ('actuator = [{ name = "n", type = "dirichlet" }]', "actuator 1.type: a Dirichlet actuator needs"),
    ],
)
def test_a_mistake_is_told_once_in_the_files_words(read, text, start):
    (found,) = mistakes(read, text)
    assert found.startswith(start)


@pytest.mark.parametrize(
    ("old", "new", "start"),
    [
        ("cells = 2", 'cells = "b"', "case 1.set.a: shapes the mesh"),
        ("alpha = 1", 'alpha = "b"', "case 1.set.a: enters objective.alpha"),
        ("rectangle", "rectangel", "domain.shape: unknown choice"),
    ],
)
def test_cases_share_the_mesh_and_alpha(read, old, new, start):
    (found,) = mistakes(read, SETS_A, START.replace(old, new))
    assert found.startswith(start)


def answered(letters):
    """The file of `fdal init`, edited as its comments say for these questions."""
    lines = []
    for line in init._TEMPLATE.splitlines():
        mark = re.search(r" # \((not )?([A-G ]+)\)", line)
        if not mark or not set(letters) & set(mark[2]):
            lines.append(line)
        elif not mark[1]:
            lines.append(line.removeprefix("# "))
    return "\n".join(lines)


@pytest.mark.parametrize("cases", ["", "G"])
@pytest.mark.parametrize(
    ("letter", "is_asked"),
    [
        ("A", lambda problem: problem.weight == 1 and callable(problem.target)),
        ("B", lambda problem: (problem.peak, problem.weight, problem.alpha, problem.budget) == (1, 0, 0, 10)),
        ("C", lambda problem: (problem.spread, problem.observation_region, len(problem.limits)) == (1, "middle", 1)),
        ("D", lambda problem: (problem.price, problem.weight, problem.limits[0].lower) == (1, 0, 0.5)),
        ("E", lambda problem: problem.gain_uses_state and problem.source == 20),
        ("F", lambda problem: problem.sensors.names == ["middle"]),
    ],
)
def test_each_question_of_init_can_be_uncommented(read, letter, is_asked, cases):
    problem = read(answered(letter + cases), "")
    assert is_asked(problem) and len(problem.cases) == 2 * len(cases)
