"""Problems whose state and adjoint are chosen, and whose source and target follow from those."""

from dataclasses import replace
from itertools import pairwise

import numpy as np
import ufl
from firedrake import SpatialCoordinate, assemble
from ufl import div, dot, grad

import fdal

ALPHA = 0.1


def manufactured(problem, pieces):
    """`pieces` has, by region, functions of x for y and p. Those must meet the problem's other conditions."""
    x = SpatialCoordinate(problem.mesh)

    def divergence(flux):
        return div(flux) + (flux[0] / x[0] if problem.axisymmetric else 0)

    data = {}
    for region, (state, adjoint) in pieces.items():
        y, p = ufl.variable(state(x)), adjoint(x)
        law = problem.diffusion.values[region] if isinstance(problem.diffusion, fdal.ByRegion) else problem.diffusion
        a = ufl.as_ufl(law(x, y) if callable(law) else law)
        transposed = a.T if a.ufl_shape else a
        pull = -divergence(transposed * grad(p)) + dot(ufl.diff(a, y) * grad(y), grad(p))
        data[region] = {"source": -divergence(a * grad(y)) + p / ALPHA, "target": y - pull, "y": y, "u": -p / ALPHA}

    def datum(name):
        return (
            fdal.ByRegion({region: own[name] for region, own in data.items()}) if len(data) > 1 else data["all"][name]
        )

    exact = {"y": datum("y"), "u": datum("u")}
    return replace(problem, alpha=ALPHA, source=datum("source"), target=datum("target"), exact=exact), data


def assert_second_order(problem, pieces, refine=(2, 3), **restated):
    """Of y, u and J. The error estimate must bound J's error, within a factor of 4."""
    problem, data = manufactured(problem, pieces)
    problem = replace(problem, **restated)
    results = [fdal.solve(problem, refine=count, verbose=False) for count in refine]
    fine, least = results[-1], 0
    here = {SpatialCoordinate(problem.mesh): SpatialCoordinate(fine.state.function_space().mesh())}
    for region, own in data.items():
        cost = (own["y"] - own["target"]) ** 2 / 2 + ALPHA / 2 * own["u"] ** 2
        least += assemble(ufl.replace(cost, here) * fine.dx(region)(degree=8))
    for coarse, finer in pairwise(results):
        ratios = [coarse.errors[name] / finer.errors[name] for name in "yu"]
        ratios.append((coarse.objective - least) / (finer.objective - least))
        assert np.all(np.log2(ratios) > 1.8) and np.all(np.log2(ratios) < 2.3), ratios
    adapted = fdal.solve(problem, adapt=True, max_nodes=fine.nodes, verbose=False)
    assert 1 < adapted.error_estimate / abs(adapted.objective - least) < 4
    return fine


def least_power(mesh, **data):
    """The least heat through the right side that keeps it at 1 or above, with the left side at 0."""
    given = {
        "boundary": [fdal.Dirichlet("left", 0)],
        "actuators": [fdal.Actuator("heat", boundary="right", normalise=True, lower=0)],
        "state_boundary": "right",
        "state_bounds": (1, None),
    }
    return fdal.Problem(mesh, alpha=0, weight=0, price=1, **given | data)
