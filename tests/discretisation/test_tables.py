"""Tables as data: of the place, of y, and as maps."""

from itertools import product

import numpy as np
import pytest
from conftest import world, written
from discretisation.manufacturing import assert_second_order, least_power
from pytest import approx
from ufl import cos, min_value, pi, sin

import fdal

pytestmark = pytest.mark.mpi

PLATE = """
[domain]
shape = "rectangle"
cells = 4
[tables]
h = [[0, 1], [0.5, 3], [1, 2]]
heat = "heat.csv"
[parameters]
at_rest = "h(0.25)"
[equation]
source = "heat(x1, x2)"
[[boundary]]
where = "top"
type = "robin"
coefficient = "h(x1)"
[[boundary]]
where = "bottom"
type = "neumann"
value = "h(x1) + at_rest"
[objective]
alpha = 1
target = "heat(x2, x1)"
"""


def with_map(folder, text=PLATE, side=1):
    if world().rank == 0:
        rows = [f"{1 + x + 4 * y};{y};{x}".replace(".", ",") for x, y in product((0, 0.5, side), (0, side))]
        (folder / "heat.csv").write_text("\n".join(["Heat map", "q (W);y (m);x (m)", *rows]))
    return written(folder, text)


def test_tables_inline_and_from_a_file(folder, capsys):
    result = fdal.solve(fdal.read_problem(with_map(folder)), verbose=False)
    assert (result.flows["source"], result.places["bottom"]["flux"]) == approx((3.5, 2.25 + 2)) and not result.warnings
    assert capsys.readouterr().err.count("'q (W)' is taken as a function of 'x (m)' and 'y (m)'") == (world().rank == 0)


def test_each_table_that_is_outgrown_gets_one_warning(folder):
    text = PLATE.replace("h(0.25)", "h(7)")
    map_warning, number_warning = fdal.solve(fdal.read_problem(with_map(folder, text, 0.75)), verbose=False).warnings
    assert "the table heat is used at" in map_warning and "(0 to 0.75 by 0 to 0.75)" in map_warning
    assert "the table h is used at 7, beyond its rows (0 to 1)" in number_warning


def test_second_order_with_a_tabulated_diffusion():
    k = fdal.Table([[0, 1], [0.5, 3], [1, 2]])

    def state(x):
        return sin(pi * x[0]) * cos(pi * x[1])

    walls = [fdal.Dirichlet(["left", "right"])]
    problem = fdal.Problem(
        fdal.rectangle(cells=4), alpha=1, diffusion=lambda x, y: min_value(1 + 4 * x[0], 4 - 2 * x[0]), boundary=walls
    )
    assert_second_order(problem, {"all": (state, lambda x: state(x) / 10)}, diffusion=lambda x: k(x[0]))


def test_a_steep_table_keeps_the_diffusion_positive():
    k = fdal.Table([[0, 1], [0.5, 1], [0.501, 1e6], [1, 1e6]])
    result = fdal.solve(least_power(fdal.rectangle(cells=4), diffusion=lambda x: k(x[0])), verbose=False)
    assert result.objective == approx(2, rel=1e-5)


@pytest.mark.parametrize(("target", "y"), [(1, 0.5), (3, 1), (6, 1.2)])
def test_an_optimum_on_either_side_of_a_corner_and_on_it(target, y):
    """y is constant, and u = d(y). J = (y − target)²/2 + d²/2 is least at the corner for targets from 2 to 4."""
    d = fdal.Table([[0, 0], [1, 1], [30, 88]])
    problem = fdal.Problem(fdal.rectangle(cells=4), alpha=1, target=target, nonlinearity=lambda x, y: d(y))
    result = fdal.solve(problem, refine=1, verbose=False)
    assert result.objective == approx((y - target) ** 2 / 2 + d(y) ** 2 / 2, rel=1e-4)


@pytest.mark.parametrize("dimension", [2, 3])
def test_a_map_of_scattered_points_is_exact_for_a_plane(dimension):
    points = np.vstack([[*product((0, 1), repeat=dimension)], np.random.default_rng(0).random((20, dimension))])
    units, slopes = np.array([1e-6, 1e3, 1][:dimension]), np.arange(1, dimension + 1)
    table = fdal.Table(np.column_stack([points * units, points @ slopes]))
    assert table(*(0.3 * units)) == approx(0.3 * slopes.sum())
    with pytest.warns(UserWarning, match="beyond its rows"):
        assert table(*(2 * units)) == approx(slopes.sum())


@pytest.mark.parametrize(
    ("rows", "message"),
    [
        ("[[0, 1], [2, 3], [1, 2]]", "tables.h: row 3 is out of order, since 1 follows 2"),
        ("[[0, 1], [1, 3], [1, 2]]", "tables.h: row 3 repeats the argument 1 of row 2"),
        ("[[0, 1], [1, 3,5]]", "tables.h: row 2 has 3 numbers, but row 1 has 2"),
        ('[[0, 1], [1, "k"]]', "tables.h: row 2 must hold only finite numbers"),
        ("[[0, 1]]", "tables.h: needs at least two rows"),
        ("[0, 1]", "tables.h: must be rows"),
        ("[[0, 0, 1], [1, 1, 2], [2, 2, 3]]", "tables.h: has 3 columns of numbers, so it is a map, but .* one line"),
        ('"none.csv"', "tables.h: .*none.csv: no such file"),
        ('"heat.csv"', r"h takes 2 arguments, not 1, since its file gives 'q \(W\)' by 'x \(m\)' and 'y \(m\)'"),
    ],
)
@pytest.mark.in_parallel_one_in(2)
def test_a_wrong_table(rows, message, folder):
    with pytest.raises(fdal.InputError, match=message) as caught:
        fdal.read_problem(with_map(folder, PLATE.replace("[[0, 1], [0.5, 3], [1, 2]]", rows)))
    assert len(caught.value.mistakes) == 1 or "arguments" in message


def test_a_map_does_not_take_y(folder):
    with pytest.raises(fdal.InputError, match="nonlinearity: the table heat has several arguments"):
        fdal.read_problem(with_map(folder, PLATE.replace('source = "heat(x1, x2)"', 'nonlinearity = "heat(x1, y)"')))
