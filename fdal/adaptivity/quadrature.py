"""Integrals against each node's hat function, to far better than the discretisation has them."""

from typing import Any

import numpy as np

from fdal.data.parts import Part, Probe, sizes
from fdal.data.pointwise import NotPointwise
from fdal.data.sampling import Sampler
from fdal.meshes.topology import Simplices
from fdal.runtime.parallel import Array, chunks
from fdal.runtime.quadrature import simplex_rule


def moments(expression: Any, part: Part, exact_sampler: Sampler | None = None) -> Array:
    """By the part's accurate rule. A `exact_sampler` first divides the simplices in which the expression jumps."""
    level = part.level
    try:
        sampled = exact_sampler.for_sampling(expression, part) if exact_sampler else expression
        probe, jumps = Probe(sampled, level), exact_sampler.jumps(expression, sampled, part) if exact_sampler else None
    except NotPointwise:
        return part.load(expression, accurate=True)
    points = level.mesh.coordinates.dat.data_ro_with_halos

    def means(simplices: Simplices) -> Array:
        places, weights = simplex_rule(simplices.nodes.shape[1], part.accurate_degree)
        found = np.empty(simplices.nodes.shape)
        for chunk in chunks(len(simplices)):
            density = part.density(places @ points[simplices.nodes[chunk]]) if part.is_ring else 1
            found[chunk] = (density * probe(simplices[chunk], places)) @ (weights[:, None] * places)
        return found

    simplices = part.own_simplices
    result = level.collect(simplices.nodes, part.sizes[:, None] * means(simplices))
    if not jumps:
        return result
    split = jumps.simplices[jumps.split]
    return result + level.collect(split.nodes, jumps.split_moments - sizes(points[split.nodes])[:, None] * means(split))
