"""Random plates whose data jump. The answer must not depend on how the same plate is written down."""

import numpy as np
import pytest
from firedrake import COMM_SELF, COMM_WORLD, assemble
from synthetic_run import cube
from ufl import And, conditional, ge, gt, le, lt

import fdal
from fdal.meshes.building import distributed, tagged_plex
from fdal.meshes.cells import Cells

pytestmark = pytest.mark.mpi

SEEDS = range(4)
CELLS = 4


def plate(seed, metre=1.0, kelvin=1.0, origin=0.0, closed=False, named=False, shuffle=False, comm=COMM_WORLD):
    """Odd seeds put the boxes on mesh lines, and even ones anywhere, with a round source too. Seed 2 is in 3D."""
    random, dimension = np.random.default_rng(seed), 3 if seed == 2 else 2
    points, cells = cube(CELLS, dimension)
    if shuffle:
        other = np.random.default_rng(99)
        numbers = other.permutation(len(points))
        points, cells = points[np.argsort(numbers)], other.permutation(other.permuted(numbers[cells], axis=1))
    mesh = distributed(tagged_plex(Cells(origin + metre * points, cells), dimension, comm), comm)
    above, below = (ge, le) if closed else (gt, lt)
    regions = {}

    def box(name):
        low = random.integers(0, CELLS - 1, 2) / CELLS if seed % 2 else random.uniform(0, 0.5, 2)
        high = low + (random.integers(1, 3, 2) / CELLS if seed % 2 else random.uniform(0.1, 0.45, 2))
        ends = origin + metre * np.array([low, high])
        regions[name] = lambda x: And(*(And(above(x[i], ends[0, i]), below(x[i], ends[1, i])) for i in (0, 1)))
        return regions[name]

    def datum(name, inside, outside):
        condition = box(name)
        if named:
            return fdal.ByRegion({name: inside}, default=outside)
        values = [value if callable(value) else lambda *_, v=value: v for value in (inside, outside)]
        return lambda x, *y: conditional(condition(x), *(value(x, *y) for value in values))

    power = kelvin / metre**2
    source = datum("chip", 30 * power, 0)
    if not seed % 2:
        spot, square = origin + metre * random.uniform(0.2, 0.8, 2), source

        def source(x):
            return square(x) + conditional(
                below((x[0] - spot[0]) ** 2 + (x[1] - spot[1]) ** 2, metre**2 / 50), power, 0
            )

    data = {
        "source": source,
        "diffusion": datum("insert", 5, 1),
        "nonlinearity": datum("fin", lambda x, y: power * (y / kelvin) ** 3, lambda x, y: 20 * y / metre**2),
        "target": datum("warm", 3 * kelvin, kelvin),
        "state_bounds": (None, datum("delicate", 1.6 * kelvin, 9 * kelvin)),
        "control_bounds": (-40 * power, datum("heater", 200 * power, 0)),
    }
    return fdal.Problem(mesh, alpha=1e-4 * metre**4, regions=regions if named else {}, **data)


def answer(seed, metre=1.0, kelvin=1.0, **spelling):
    problem = plate(seed, metre, kelvin, **spelling)
    dimension = problem.mesh.topological_dimension
    result = fdal.solve(problem, refine=3 - dimension, tol=1e-8, verbose=False)
    size = metre**dimension * kelvin
    return [result.discrete_objective / size / kelvin, result.control_total * metre**2 / size]


@pytest.fixture(scope="module", params=SEEDS)
def case(request):
    return request.param, pytest.approx(answer(request.param), rel=1e-6)


@pytest.mark.parametrize(
    "spelling",
    [{"metre": 1e-3, "kelvin": 300.0}, {"metre": 700.0, "origin": 653000.1}, {"closed": True}, {"shuffle": True}],
    ids=["units", "map coordinates", "comparison", "numbering"],
)
@pytest.mark.in_parallel_one_in(3)
def test_another_spelling(case, spelling):
    seed, expected = case
    assert answer(seed, **spelling) == expected


def test_one_rank_against_all(case):
    seed, expected = case
    assert answer(seed, comm=COMM_SELF) == expected


@pytest.mark.parametrize("seed", SEEDS[1::2])
def test_regions_against_conditionals_and_load_against_solve(seed, folder):
    assert answer(seed, named=True) == pytest.approx(answer(seed), rel=1e-6)
    solved = fdal.solve(plate(seed, named=True), refine=1, output=folder)
    loaded = fdal.load(folder)
    for name in solved.tags["regions"]:
        integrals = [[assemble(field * result.dx(name)) for field in result._fields] for result in (solved, loaded)]
        assert integrals[1] == pytest.approx(integrals[0], rel=1e-12, abs=1e-14)
