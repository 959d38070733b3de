"""The error of J on one mesh, and the cells that it comes from. docs/method.md derives it."""

from collections.abc import Iterator
from dataclasses import dataclass
from functools import reduce

import numpy as np

from fdal.adaptivity.bubbles import Bubbles, Edges
from fdal.adaptivity.data_errors import Shares, best_control, material_errors, pointwise_errors, transport_errors
from fdal.adaptivity.geometry_errors import Bulges
from fdal.adaptivity.violations import held_bounds, violation_errors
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
    `curvatures` are the Hessians of y and p at the nodes, but for a factor. They are worked out when asked for,
    and are those of the load case whose multipliers are largest.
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
    level, edges, mass = data.level, Edges(data.level), data.domain.mass
    bulges = Bulges(level, edges)
    of_facets, geometry = bulges.errors(data, answer)
    shown, best = Presentation(data, system, answer), best_control(data, system, answer)
    loads = [data.limits.mass * case.multiplier.dat.data_ro for case in shown.cases]
    if system.extremes:
        loads = [*map(np.add, loads, system.by_case(system.extremes.load(answer.nu)))]

    # Each load case adds its own terms of the Lagrangian.
    of_bubbles, rest, pointwise, heights, converged = 0 * of_facets, of_facets, np.zeros((2, len(of_facets))), [], True
    for case, own, load, bounds in zip(data.cases, answer.cases, loads, held_bounds(data, system, answer), strict=True):
        bubbles, exact_sampler = Bubbles(case, edges, own, load, bulges.followed), case.sampler.exact_sampler()
        of_bubbles += bubbles.changes
        rest = rest + bubbles.changes + violation_errors(case, own, bounds, bubbles)
        rest += material_errors(case, own, exact_sampler) + transport_errors(case, own)
        pointwise += pointwise_errors(case, own, best, exact_sampler)
        heights.append((bubbles.state, bubbles.adjoint))
        converged &= bubbles.converged
    of_j = np.abs(rest + Shares(*pointwise).local)
    signed, gross = totals(level.comm, rest + Shares(*pointwise).signed, of_j)
    sizes = np.abs(of_bubbles)
    (outstanding,) = totals(level.comm, sizes[sizes > _OUTSTANDING * gross / level.nodes])

    # J may hardly depend on y or p in places, but they are part of the answer.
    power = (system.dimension + 2) / (system.dimension + 4)
    masses = edges.between(mass)
    of_fields = [edges.to_ends(masses * squares) ** power for squares in np.square(heights).sum(axis=0)]
    nodal = _normalised(of_j, system) + _FIELDS_SHARE * sum(_normalised(shares, system) for shares in of_fields)
    densities = level.with_halos(nodal / mass)
    cells = data.domain.own_simplices.nodes
    indicators = (data.domain.corner_masses(cells) * densities[cells]).sum(axis=1)
    leading = max(range(len(heights)), key=totals(level.comm, *np.abs(loads)).__getitem__)
    hessians = (edges.hessians(own, data.domain) for own in heights[leading])
    return Estimate(
        signed if converged else np.nan,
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
