"""The error of J on one mesh, and the cells that it comes from. docs/method.md derives it."""

from collections.abc import Iterator
from dataclasses import dataclass
from functools import reduce

import numpy as np

from fdal.adaptivity.bubbles import Bubbles, Edges
from fdal.adaptivity.data_errors import material_errors, pointwise_errors, transport_errors
from fdal.adaptivity.geometry_errors import Bulges
from fdal.adaptivity.violations import violation_errors
from fdal.data.coefficients import Data
from fdal.data.parts import Part
from fdal.discretisation.system import System
from fdal.results.answer import Answer
from fdal.results.presentation import Presentation
from fdal.runtime.parallel import Array, locate_maximum, totals

_SMOOTHINGS = 2  # Of the Hessians, whose noise would stretch cells at random.
_FIELDS_SHARE = 0.1  # The weight of each of y's and p's own errors in the indicators, beside 1 for J's.
_OUTSTANDING = 10  # Times the mean share. Adapted meshes even out the nodes' shares, but for those at a singularity.


@dataclass(frozen=True)
class Estimate:
    """`signed` is the exact J less this mesh's, and `gross` the same if no node's share cancelled another's.

    "Exact" is on the surfaces that refinement tends to. `geometry` is what the true ones add to that, if they differ.

    `peak` is the largest of the nodes' shares that come from the bubbles, and `singular_share` is the part of `gross`
    that is in such shares far above the mean.

    `indicators` has an entry for each cell that this rank owns. It goes with the cell's size to the power 1 + 2/d.
    `curvatures` are the Hessians of y and p at the nodes, but for a factor. They are worked out when asked for.
    """

    signed: float
    gross: float
    geometry: float | None
    peak: float
    peak_at: list[float]
    singular_share: float
    indicators: Array
    curvatures: Iterator[Array]


@np.errstate(all="ignore")
def estimate(data: Data, system: System, answer: Answer) -> Estimate:
    level, edges, exact_sampler = data.level, Edges(data.level), data.sampler.exact_sampler()
    bulges = Bulges(level, edges)
    of_facets, geometry = bulges.errors(data, answer)
    bubbles = Bubbles(data, edges, answer, Presentation(data, system, answer).multiplier, bulges.followed)
    pointwise = pointwise_errors(data, system.control, answer, exact_sampler)
    others = [
        violation_errors(data, system, answer, bubbles),
        material_errors(data, answer, exact_sampler),
        transport_errors(data, answer),
        of_facets,
    ]
    of_bubbles = edges.to_ends(bubbles.changes)
    rest = sum(others, of_bubbles)
    of_j = np.abs(rest + pointwise.local)
    signed, gross = totals(level.comm, rest + pointwise.signed, of_j)
    sizes = np.abs(of_bubbles)
    (outstanding,) = totals(level.comm, sizes[sizes > _OUTSTANDING * gross / level.nodes])

    # J may hardly depend on y or p in places, but they are part of the answer.
    power = (system.dimension + 2) / (system.dimension + 4)
    masses = edges.between(system.mass)
    of_fields = [edges.to_ends(masses * heights**2) ** power for heights in (bubbles.state, bubbles.adjoint)]
    nodal = _normalised(of_j, system) + _FIELDS_SHARE * sum(_normalised(shares, system) for shares in of_fields)
    densities = level.with_halos(nodal / system.mass)
    cells = data.domain.own_simplices.nodes
    indicators = (data.domain.corner_masses(cells) * densities[cells]).sum(axis=1)
    hessians = (edges.hessians(heights, data.domain) for heights in (bubbles.state, bubbles.adjoint))
    return Estimate(
        signed if bubbles.converged else np.nan,
        gross,
        geometry,
        *locate_maximum(level.comm, sizes, level.points),
        min(outstanding / gross, 1) if gross else 0,
        indicators,
        (_smoothed(hessian, data.domain) for hessian in hessians),
    )


def _smoothed(in_cells: Array, domain: Part) -> Array:
    nodal = domain.nodal_means(in_cells)
    for _ in range(_SMOOTHINGS):
        known = domain.level.with_halos(nodal)
        nodal = domain.nodal_means(reduce(np.add, (known[corner] for corner in domain.own_simplices.nodes.T)))
    return nodal


def _normalised(shares: Array, system: System) -> Array:
    shares = np.where(np.isfinite(shares), shares, 0)
    return shares / (totals(system.comm, shares)[0] or 1)
