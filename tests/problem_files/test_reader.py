"""Problem files: each key, the ways in which people save them, and their mistakes."""

import codecs

import numpy as np
import pytest
from conftest import CHECKOUT
from firedrake import COMM_WORLD, as_matrix, exp

import fdal
from fdal.runtime.parallel import maxima, on_root

pytestmark = pytest.mark.mpi

HALVES = f"domain.file = '{CHECKOUT / 'tests/meshes/halves-4.1-binary.msh'}'\n"
SQUARE = 'domain = { shape = "rectangle", cells = 2 }\n'
ALPHA = "objective.alpha = 1\n"
CLEAN = """\
[domain]  # Fläche in m²
shape = "rectangle"
upper = [2, 1]
cells = 3
[objective]
target = "x1**2"
alpha = 1e-3
[solver]
refine = 1
paper = true
"""


def read(folder, content, **options):
    on_root(COMM_WORLD, lambda: (folder / "case.toml").write_bytes(getattr(content, "encode", lambda: content)()))
    return fdal.read_problem(folder / "case.toml", **options)


def mistakes(folder, content, **options):
    with pytest.raises(fdal.InputError) as caught:
        read(folder, content, **options)
    found = caught.value.mistakes
    assert COMM_WORLD.allgather(found) == [found] * COMM_WORLD.size
    assert not any("\n" in mistake for mistake in found)
    return [mistake.removeprefix(f"{folder}/") for mistake in found]


def extent(problem):
    points = problem.mesh.coordinates.dat.data_ro
    return problem.mesh.coordinates.function_space().dim() // points.shape[1], maxima(COMM_WORLD, *points.T)


def assert_same_answer(first, second):
    a, b = (fdal.solve(problem, verbose=False) for problem in (first, second))
    assert a.multiplier_mass > 1e-3
    assert (a.objective, a.multiplier_mass) == pytest.approx((b.objective, b.multiplier_mass), rel=1e-7)


def test_regions_are_as_in_python(folder):
    problem = read(
        folder,
        HALVES
        + """
        [equation]
        diffusion = { west = [[2, "x1"], [0, 1]], default = 3 }
        nonlinearity = { 1 = "y^3", "east half" = "exp(y)" }
        source = { west = 1, default = 0 }
        [objective]
        target = 2
        alpha = 1e-2
        control_target = "x2"
        sparsity = 0.01
        region = "east half"
        [state]
        lower = -inf
        upper = { west = 0.5, default = "inf" }
        region = [1]
        [control]
        lower = -1
        upper = 30
        region = 2
        """,
    )
    same = fdal.Problem(
        problem.mesh,
        diffusion=fdal.ByRegion({1: lambda x: as_matrix([[2, x[0]], [0, 1]]), 2: 3}),
        nonlinearity=fdal.ByRegion({1: lambda x, y: y**3, 2: lambda x, y: exp(y)}),
        source=fdal.ByRegion({1: 1, 2: 0}),
        target=2,
        alpha=1e-2,
        control_target=lambda x: x[1],
        sparsity=0.01,
        observation_region=2,
        state_bounds=(None, 0.5),
        state_region=1,
        control_bounds=(-1, 30),
        control_region=2,
    )
    assert_same_answer(problem, same)


def test_boundaries_are_as_in_python(folder):
    problem = read(
        folder,
        """
        domain = { shape = "rectangle", cells = 4 }
        boundary = [
            { where = "left", type = "dirichlet", value = "x2/4" },
            { where = [3], type = "robin", coefficient = 2, value = 1 },
            { where = "top", type = "Neumann", value = "-x1" },
        ]
        objective = { target = 2, alpha = 1e-2 }
        state.upper = 1
        control.boundary = "right"
        """,
    )
    same = fdal.Problem(
        problem.mesh,
        boundary=[
            fdal.Dirichlet(1, lambda x: x[1] / 4),
            fdal.Robin(3, 1, coefficient=2),
            fdal.Neumann(4, lambda x: -x[0]),
        ],
        target=2,
        alpha=1e-2,
        state_bounds=(None, 1),
        control_boundary=2,
    )
    assert_same_answer(problem, same)


@pytest.mark.parametrize(
    ("domain", "cells", "nodes", "corner"),
    [
        ('shape = "rectangle"', None, 121, [1, 1]),
        ('shape = "rectangle", upper = ["2*L", 1], cells = [2, 3]', None, 12, [6, 1]),
        ('shape = "rectangle", cells = 7', 2, 9, [1, 1]),
        ('shape = "box", lower = [-1, -1, -1], upper = [1, 2, "L"], cells = 2', None, 27, [1, 2, 3]),
        ('shape = "disk", radius = "L", centre = [1, 0], cells = 2', None, 19, [4, 3]),
    ],
)
def test_a_shape(folder, domain, cells, nodes, corner):
    problem = read(folder, f"{ALPHA}parameters.L = 3\ndomain = {{ {domain} }}", cells=cells)
    assert extent(problem) == (nodes, pytest.approx(corner))


VARIANTS = {
    "clean": CLEAN,
    "byte-order mark": codecs.BOM_UTF8 + CLEAN.encode(),
    "CRLF": CLEAN.replace("\n", "\r\n"),
    "CR": CLEAN.replace("\n", "\r"),
    **{encoding: CLEAN.encode(encoding) for encoding in ("utf-16", "utf-16-le", "utf-16-be", "utf-32", "cp1252")},
    "no-break spaces": CLEAN.replace(" ", "\xa0"),
    "caret and capital E": CLEAN.replace("**", "^").replace("1e-3", "1E-3"),
    "quoted": CLEAN.replace("1e-3", '" 1e-3"')
    .replace("= 3", '= "3"')
    .replace("true", '"True"')
    .replace("[2,", '["2",'),
    "whole numbers with a point": CLEAN.replace("= 3", "= 3.0").replace("= 1\n", "= 1.0\n"),
    "version": "format_version = 1\n" + CLEAN,
}


@pytest.mark.parametrize("name", VARIANTS)
def test_a_variant_reads_as_the_clean_file(folder, name):
    problem = read(folder, VARIANTS[name])
    assert (problem.name, problem.alpha, problem.defaults) == ("case", 1e-3, {"refine": 1, "paper": True})
    assert extent(problem) == (16, [2, 1])
    assert float(problem.target(np.array([3.0, 0.0]))) == 9


def test_all_mistakes_come_together(folder):
    found = mistakes(
        folder,
        """
        [parameters]
        k = "1/0"
        [domain]
        shape = "rectangle"
        cells = 2
        radius = 1
        [equation]
        difusion = 1
        nonlinearity = "k*y"
        source = "sqrt(x1 - 2)"
        [[boundary]]
        where = "lfet"
        type = "neumann"
        [[boundary]]
        where = "top"
        type = "dirichlet"
        value = 5
        [[boundary]]
        where = "bottom"
        type = "dirichlet"
        value = "sine(x1)"
        [objective]
        alpha = 0,001
        target = sin(x1)
        region = 7
        [state]
        lower = 1
        upper = 2
        [control]
        lower = 1
        upper = "x1"
        [solver]
        tau = 2
        [exakt]
        """,
    )
    expected = {
        "parameters.k": "divides by zero",
        "domain.radius": "does not apply to a rectangle",
        "equation.difusion": "did you mean 'diffusion'?",
        "equation.source": "is not finite",
        "boundary 1.where": "did you mean 'left'?",
        "boundary 2.value": "above the upper state bound by 3",
        "boundary 3.value": "did you mean 'sin'?",
        "objective.alpha": "decimal comma; write 0.001",
        "objective.target": 'in quotes, as in "sin(x1)"',
        "objective.region": "no region 7",
        "control": "the lower bound is above the upper by 1",
        "solver.tau": "between 0 and 1",
        "exakt": "did you mean 'exact'?",
    }
    assert sorted(mistake.partition(": ")[0] for mistake in found) == sorted(expected)
    for key, _, complaint in (mistake.partition(": ") for mistake in found):
        assert expected[key] in complaint


@pytest.mark.parametrize(
    ("content", "key", "cause"),
    [
        ("format_version = 2\nnews = 1", "format_version", "upgrade fdal"),
        (SQUARE, "objective.alpha", "is missing"),
        (SQUARE + "objective.alhpa = 1", "objective.alhpa", "did you mean 'alpha'?"),
        (SQUARE + "objective.alpha = .5", "objective.alpha", "a digit on both sides"),
        (SQUARE + "objective.alpha = 1,500", "objective.alpha", "write 1.500 or 1500"),
        (SQUARE + ALPHA + "state.upper = 440 K", "state.upper", "no unit"),
        (SQUARE + ALPHA + "[parameters]\nκ = 1", "case.toml", 'in quotes, as in "κ"'),
        (SQUARE + "objective.alpha = 'x1'", "objective.alpha", "single number"),
        (SQUARE + ALPHA + ALPHA, "case.toml", "line 3 is not valid TOML ('objective.alpha = 1'): this is given twice"),
        (SQUARE + "state.upper = [1,\n" + ALPHA, "case.toml", "line 2"),
        (SQUARE + ALPHA + "solver.alpha = 1", "solver.alpha", "belongs under [objective]"),
        (SQUARE + ALPHA + "solver.newton = 'snes_vi'", "solver.newton", "did you mean 'snes-vi'?"),
        (SQUARE + ALPHA + "state = 1", "state", "must be a table"),
        (SQUARE + ALPHA + "state.upper = -inf", "state.upper", "not a finite number"),
        (SQUARE + ALPHA + "equation.source = “1”", "equation.source", "typographic quotes"),
        ((SQUARE + ALPHA + "equation.source = 'x1²'").encode("cp1252"), "equation.source", "save the file as UTF-8"),
        (SQUARE + ALPHA + "equation.diffusion = [1, 2]", "equation.diffusion", "2×2 matrix"),
        (SQUARE + ALPHA + "equation.diffusion = -1", "equation.diffusion", "must be positive"),
        (SQUARE + ALPHA + "[[boundary]]\ntype = 'robin'", "boundary 1.coefficient", "is missing"),
        (SQUARE + ALPHA + "[[boundary]]\ntype = 'neumann'\nwhere = true", "boundary 1.where", "a list of tags"),
        (ALPHA, "domain.shape", "is missing"),
        (ALPHA + "domain = { shape = 'rectangle', upper = [1,5, 1] }", "domain.upper", "decimal comma"),
        (ALPHA + "domain = { shape = 'rectangle', upper = [0, 1] }", "domain.upper", "must exceed lower"),
        (ALPHA + "domain = { shape = 'box', cells = 100000 }", "domain.cells", "GB of memory"),
        (ALPHA + "domain.file = 'part.msh'", "domain.file", "no such file"),
        (ALPHA + HALVES + "domain.cells = 3", "domain.cells", "does not apply to a file"),
        (ALPHA + HALVES + "equation.source = { wets = 1, default = 0 }", "equation.source", "did you mean 'west'?"),
        (ALPHA + HALVES + "equation.source = { west = 1 }", "equation.source", "add a `default`"),
        (ALPHA + HALVES + "control.boundary = 'seam'", "control.boundary", "tags facets inside the domain"),
        (ALPHA + HALVES + "control = { region = 1, boundary = 1 }", "control.boundary", "remove one"),
    ],
    ids=lambda value: value if isinstance(value, str) and "=" not in value else "",
)
def test_one_mistake_gives_one_line(folder, content, key, cause):
    (mistake,) = mistakes(folder, content)
    assert mistake.startswith(f"{key}: ") and cause in mistake


def test_a_mesh_file_has_its_own_cells(folder):
    (mistake,) = mistakes(folder, ALPHA + HALVES, cells=4)
    assert "--cells does not apply" in mistake


def test_a_missing_file_suggests_its_neighbour():
    with pytest.raises(fdal.InputError, match="plates.toml: no such file; did you mean 'plate.toml'"):
        fdal.read_problem(CHECKOUT / "examples/plates.toml")


def test_keys_and_names_in_any_case(folder):
    text = '[Domain]\nShape = "Rectangle"\n[Objective]\nALPHA = 2\n'
    text += '[[Boundary]]\nWhere = "Left"\nType = "Dirichlet"\nValue = 1'
    assert fdal.solve(read(folder, text)).settings["alpha"] == 2
    assert mistakes(folder, SQUARE + ALPHA + "objective.Alpha = 2") == [
        "objective.Alpha: is given twice, also as alpha; keep one"
    ]
    assert "is newer" in mistakes(folder, "Format_Version = 9\n" + SQUARE + ALPHA)[0]


def test_a_parameter_that_cannot_be_read_has_one_mistake(folder):
    (mistake,) = mistakes(folder, SQUARE + ALPHA + 'equation.diffusion = "k"\n[parameters]\nk = 1,5')
    assert mistake.startswith("parameters.k: ") and "decimal comma" in mistake


def test_inf_serves_bounds_only(folder):
    head = SQUARE + ALPHA + "parameters.none = inf\n"
    problem = read(folder, head + 'state = { lower = "-none", upper = "273 + (1 if x1 < 0.5 else none)" }')
    assert problem.state_bounds[0] is None
    upper = fdal.solve(problem).state_bounds[1].dat.data_ro
    assert COMM_WORLD.allreduce(int(np.sum(upper == 274))) == 6 == 9 - COMM_WORLD.allreduce(int(np.isnan(upper).sum()))
    found = mistakes(
        folder, head + 'equation.source = "1 if x1 < 0.5 else none"\nstate.upper = "1 if x1 < 0.5 else -inf"'
    )
    assert [mistake.partition(":")[0] for mistake in found] == ["equation.source", "state.upper"]


def test_a_misspelt_shape_is_not_held_against_the_velocity(folder):
    found = mistakes(folder, 'domain.shape = "rectangel"\nequation.velocity = [1, 0]\nobjective.alpha = 1')
    assert [mistake.partition(":")[0] for mistake in found] == ["domain.shape"]


def test_a_numpy_number_overrides_a_parameter():
    problem = fdal.read_problem(CHECKOUT / "examples/press-platen.toml", parameters={"limit": np.float64(460.5)})
    assert problem.parameters.values["limit"] == 460.5
