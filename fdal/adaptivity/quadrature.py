"""Integrals against each node's hat function, to far better than the discretisation has them."""

from typing import Any

from fdal.data.parts import Part, sizes
from fdal.data.pointwise import NotPointwise
from fdal.data.probe import Probe
from fdal.data.sampling import Sampler
from fdal.runtime.parallel import Array


def moments(expression: Any, part: Part, exact_sampler: Sampler | None = None) -> Array:
    """By the part's accurate rule. A `exact_sampler` first divides the simplices in which the expression jumps."""
    level = part.level
    try:
        sampled = exact_sampler.for_sampling(expression, part) if exact_sampler else expression
        probe, jumps = Probe(sampled, level), exact_sampler.jumps(expression, sampled, part) if exact_sampler else None
    except NotPointwise:
        return part.load(expression, accurate=True)
    result = part.load(sampled, accurate=True)
    if not jumps:
        return result
    split, points = jumps.simplices[jumps.split], level.mesh.coordinates.dat.data_ro_with_halos
    by_the_rule = sizes(points[split.nodes])[:, None] * part.means_against_hats(probe, split)
    return result + level.collect(split.nodes, jumps.split_moments - by_the_rule)
