"""Data that jump inside a conditional: their totals, and the bounds that they give."""

from dataclasses import replace

import numpy as np
import pytest
import ufl
from conftest import CHECKOUT
from firedrake import Constant, FacetNormal, Function, FunctionSpace, SpatialCoordinate, assemble, dx
from ufl import And, conditional, dot, exp, ge, gt, le, lt

import fdal
from fdal.data.coefficients import Data
from fdal.data.sampling import values_of
from fdal.discretisation.assembly import discretise
from fdal.meshes.hierarchy import base_level
from fdal.problem_files.expressions import Scope
from fdal.runtime.parallel import maxima, totals

pytestmark = pytest.mark.mpi

CASES = CHECKOUT / "tests/cases"


def sampled(mesh, on_nodes=False, **data):
    return Data(fdal.Problem(mesh, alpha=1, **data), base_level(mesh), on_nodes)


def total(nodal, part):
    return totals(part.level.comm, part.mass * values_of(nodal))[0]


def typed(text, dimension=2, **kind):
    return Scope(dimension).datum(text, **kind)


@pytest.fixture(scope="module")
def square():
    return fdal.rectangle(cells=8)


@pytest.mark.parametrize("paper", [False, True])
@pytest.mark.parametrize("less", ["<", "<="])
def test_a_source_on_mesh_lines_is_applied_whole(paper, less):
    problem = fdal.read_problem(CASES / "jump-source.toml")
    source = typed(f"16 if 0.25 {less} x1 {less} 0.5 and 0.25 {less} x2 {less} 0.5 else 0")
    result = fdal.solve(replace(problem, source=source), paper=paper)
    assert assemble(result.state * dx) == pytest.approx(1, rel=1e-9)  # The sink is y, and nothing leaves.


@pytest.mark.parametrize(
    ("text", "exact", "accuracy"),
    [
        ("7 if 0.21 < x1 < 0.53 and 0.3 <= x2 < 0.77 else 0", 7 * 0.32 * 0.47, 1e-12),
        ("x1 + x2 > 0.83", 1 - 0.83**2 / 2, 1e-12),
        ("abs(x2 - 0.3) < 1e-4", 2e-4, 1e-10),
        ("max(abs(x1 - 0.53), abs(x2 - 0.54)) < 1e-3", 4e-6, 1e-9),
        ("abs(x1 - 0.3) > 0 and r < abs(0*x1 + 2)", 1, 1e-12),
        ("sign(x1 - 0.25)", 0.5, 1e-12),
        ("1 if x1 == 0.5 else 3", 3, 1e-12),
        ("x1 if x1 < 0.5 else 2", 1.125, 1e-10),
        ("x1 if x1 < 0.45 else 2", 0.45**2 / 2 + 1.1, 1e-10),
        ("r < 0.7", np.pi * 0.49 / 4, 5e-3),
        ("(x1 - 0.54)^2 + (x2 - 0.53)^2 < 1e-6", np.pi * 1e-6, 1e-2),
        ("sqrt((x1 - 0.3)^2 + (x2 - 0.6)^2) < 0.02", np.pi * 4e-4, 1e-2),
        ("1 + exp(-1/(0.45 - x1)) if x1 < 0.45 else 0", 0.4629, 1e-2),
        ("1/r if r > 0 else 0", 2 * np.arcsinh(1), 1e-2),
    ],
)
def test_totals_in_2d(square, text, exact, accuracy):
    data = sampled(square, source=typed(text))
    assert total(data.source, data.domain) == pytest.approx(exact, rel=accuracy)


@pytest.mark.parametrize(
    ("text", "exact", "accuracy"),
    [
        ("0.25 <= x1 <= 0.5 and x2 < 0.5 and x3 >= 0.75", 1 / 32, 1e-12),
        ("0.1 < x1 < 0.57 and x2 + x3 < 0.9", 0.47 * 0.405, 1e-12),
        ("(x1 - 0.4)^2 + (x2 - 0.45)^2 + (x3 - 0.6)^2 < 0.3^2", 4 / 3 * np.pi * 0.027, 1e-2),
        ("(x1 - 0.4)^2 + (x2 - 0.35)^2 + (x3 - 0.6)^2 < 0.01^2", 4 / 3 * np.pi * 1e-6, 1.5e-2),
    ],
)
def test_totals_in_3d(text, exact, accuracy):
    data = sampled(fdal.box(cells=4), source=typed(text, 3))
    assert total(data.source, data.domain) == pytest.approx(exact, rel=accuracy)


@pytest.mark.parametrize("edge", [0.25, 0.31])
@pytest.mark.parametrize("compare", [lt, le])
def test_every_kind_of_datum_keeps_its_total(square, edge, compare):
    def step(x):
        return conditional(compare(x[0], edge), 3.0, 1.0)

    robin = fdal.Robin("top", step, coefficient=step)
    data = sampled(
        square,
        diffusion=lambda x: [[step(x), 0], [0, 1]],
        nonlinearity=lambda x, y: conditional(compare(x[0], edge), 3 * exp(y - 2), (y - 1) ** 3),
        target=step,
        control_target=step,
        control_bounds=(lambda x: -step(x), step),
        boundary=[robin],
    )
    (flux,), system = data.fluxes, discretise(data)
    found = [total(nodal, data.domain) for nodal in (data.target, data.control_target, data.control_bounds[1])]
    found += [
        -total(data.control_bounds[0], data.domain),
        *(total(n, flux.part) for n in (flux.value, flux.coefficient)),
    ]
    found += [assemble(data.diffusion[0, 0] * dx(degree=0))]
    found += totals(square.comm, system.reaction(np.full(len(system.mass), 2.0))[0])
    assert found == pytest.approx([1 + 2 * edge] * 8, rel=1e-12)


def test_each_branch_of_a_nonlinearity_keeps_its_own_coefficients(square):
    text = "(4 if x1 < 0.3 else 1)*(y - (10 if x1 < 0.3 else 0)) + (sqrt(0.5 - x2)^2*y^2 if x2 < 0.5 and y > 0 else 0)"
    system = discretise(sampled(square, nonlinearity=typed(text, state=True)))
    found = [totals(square.comm, system.reaction(np.full(len(system.mass), y))[0])[0] for y in (2.0, -1.0)]
    assert found == pytest.approx([-9.6 + 1.4 + 4 / 8, -13.2 - 0.7], rel=1e-9)


def test_a_datum_that_only_bends_keeps_its_nodal_values(square):
    data = sampled(square, source=typed("x1^2 if r < 0.6 else x1^2 + (r - 0.6)"))
    x1, r = data.level.points[:, 0], np.linalg.norm(data.level.points, axis=1)
    assert maxima(square.comm, np.abs(values_of(data.source) - x1**2 - np.maximum(r - 0.6, 0)))[0] < 1e-9


def test_a_condition_that_a_whole_side_meets():
    mesh = fdal.rectangle(upper=(0.3, 0.7), cells=7)
    data = sampled(mesh, boundary=[fdal.Neumann("all", typed("5 if x1 == 3*0.1 or x2 <= 0 else 0"))])
    assert total(data.fluxes[0].value, data.fluxes[0].part) == pytest.approx(5, rel=1e-12)


def test_jumps_beside_functions_regions_and_normals(square):
    x = SpatialCoordinate(square)
    level_set, cubic = (Function(FunctionSpace(square, "CG", k)).interpolate(x[0] ** k - 0.3) for k in (1, 3))
    by_region = fdal.ByRegion({"low": lambda x: conditional(level_set < 0, 2, 0)}, default=1)
    data = sampled(
        square,
        regions={"low": lambda x: x[1] < 0.5},
        source=by_region,
        target=conditional(x[0] <= 0.5, cubic, 0),
        boundary=[fdal.Neumann("all", conditional(x[1] <= 0.25, dot(x, FacetNormal(square)), 0))],
        state_bounds=(None, conditional(x[0] < 0.5, cubic - 1, 5)),
    )
    assert total(data.source, data.domain) == pytest.approx(0.3 + 0.5, rel=1e-12)
    assert total(data.target, data.domain) == pytest.approx(1 / 64 - 0.15, rel=1e-12)
    assert total(data.fluxes[0].value, data.fluxes[0].part) == pytest.approx(0.25, rel=1e-12)
    assert maxima(square.comm, data.limits.tightest[1][data.level.points[:, 0] <= 0.5])[0] < -1


@pytest.mark.parametrize("edge", [0.5, 0.4])
@pytest.mark.parametrize("compare", [lt, le])
def test_a_state_bound_holds_up_to_its_jump(edge, compare):
    problem = fdal.read_problem(CASES / "jump-bound.toml")
    result = fdal.solve(replace(problem, state_bounds=(None, lambda x: conditional(compare(x[0], edge), 0.1, 1))))
    x1, y = result.state.function_space().mesh().coordinates.dat.data_ro[:, 0], result.state.dat.data_ro
    inside, beyond = maxima(problem.mesh.comm, y[x1 <= 0.5], y[x1 == 0.75])
    assert inside == pytest.approx(0.1, abs=1e-6) and beyond > 0.9


def test_a_bound_on_a_spot_between_the_nodes_or_on_a_line(square):
    bounds = typed("1 if (x1 - 0.54)^2 + (x2 - 0.53)^2 < 1e-6 else -inf", bound=True), typed("2 if x1 >= 1 else 9")
    lower, upper = sampled(square, state_bounds=bounds).limits.tightest
    assert totals(square.comm, lower == 1, lower == -np.inf, upper == 2) == [3, 78, 9]


def test_bounds_that_share_a_cell_only_on_a_coarse_mesh():
    bounds = (lambda x: conditional(x[0] < 0.3, 1, -9), lambda x: conditional(x[0] > 0.45, 0, 9))
    problem = fdal.Problem(fdal.rectangle(cells=4), alpha=1e-2, nonlinearity=lambda x, y: y, state_bounds=bounds)
    with pytest.raises(fdal.InputError, match="lower bound is above the upper.*refine the mesh"):
        fdal.solve(problem)
    assert [level["nodes"] for level in fdal.solve(problem, refine=2).levels] == [289]


@pytest.mark.parametrize("compare", [gt, ge])
def test_a_limited_heater_gives_no_more_than_its_limit(compare):
    def limit(x):
        return conditional(And(compare(x[0], 0.15), compare(x[1], 0.07)), 150 / (0.05 * 0.03), 0)

    plate = fdal.rectangle(upper=(0.2, 0.1), cells=4)
    losses = {"nonlinearity": lambda x, y: 200 * (y - 293), "diffusion": 2}
    result = fdal.solve(fdal.Problem(plate, alpha=1e-14, target=600, control_bounds=(0, limit), **losses), refine=1)
    assert result.control_total == pytest.approx(150, rel=1e-10)
    assert assemble(200 * (result.state - 293) * dx) == pytest.approx(150, rel=1e-6)


def test_infinite_bounds(square):
    nowhere = Function(FunctionSpace(square, "CG", 1))
    nowhere.dat.data[:] = np.where(square.coordinates.dat.data_ro[:, 0] < 0.5, -np.inf, 0)
    data = sampled(
        square,
        state_bounds=(nowhere, lambda x: 273 + conditional(x[0] < 0.5, 1, np.inf)),
        control_bounds=(Constant(-np.inf), lambda x: conditional(x[0] < 0.5, Constant(np.inf), 2)),
    )
    finite = [np.isfinite(values_of(bound)) for bound in (*next(iter(data.limits)).bounds, *data.control_bounds)]
    assert totals(square.comm, *finite) == [45, 45, 0, 36]
    with pytest.raises(fdal.InputError, match="(?s)source: holds inf.*state_bounds.upper: is -inf"):
        sampled(square, source=Constant(np.inf), state_bounds=(None, Constant(-np.inf)))


def test_a_river_with_a_limit_in_the_town_alone():
    result = fdal.solve(fdal.read_problem(CASES / "inf-in-conditional.toml"))
    bounded = np.isfinite(result.state_bounds[1].dat.data_ro)
    assert maxima(result.state.comm, result.state.dat.data_ro[bounded]) == pytest.approx([125e-9], rel=1e-6)
    assert totals(result.state.comm, bounded) == [9 * 6]
    assert 0 < result.control_total < 1e-9 * 1500 * 1000


def test_an_insulating_layer_between_the_nodes_is_warned_of():
    def problem(start):
        layer = lambda x: conditional(ufl.And(x[0] > start, x[0] < 0.5), 1e-3, 1)  # noqa: E731
        return fdal.Problem(fdal.rectangle(cells=(7, 2)), alpha=1, diffusion=layer, target=1)

    assert "a layer that conducts far less" in fdal.solve(problem(0.49)).warnings[0]
    assert fdal.solve(problem(0.1)).warnings == []


def test_a_bound_that_is_lifted_on_a_wall_alone_is_warned_of():
    lifted = typed("0.5 if x1 < 1 else inf", bound=True)
    problem = fdal.Problem(
        fdal.rectangle(cells=4), alpha=1, state_bounds=(None, lifted), boundary=[fdal.Dirichlet("right", 1)]
    )
    (warning,) = fdal.solve(problem).warnings
    assert "above the upper state bound of the cells beside it by 0.5" in warning
