"""Which of the problem's named places some nodes lie in, for messages."""

from collections.abc import Callable, Iterable, Iterator

import numpy as np

from fdal.data.coefficients import Data
from fdal.meshes.geometry import Kind
from fdal.runtime.parallel import Array, anywhere, totals

_NEARLY = 0.5  # A smaller place says more, so it comes before a larger one if it holds this share of that one's weight.


def covering_places(
    data: Data, weights: Array, kinds: Iterable[Kind], belonging: Callable[[Array], Array] = lambda place: place
) -> Iterator[tuple[str, Array]]:
    """A few places that hold the nodes with a weight, in words such as "in 'tumour'", each with its share of the nodes.

    Since places overlap, `belonging` may say which of a place's nodes it has the first claim to. Boundaries count only
    if they hold all that the regions leave.
    """
    comm, left = data.level.comm, weights > 0
    for kind in kinds:
        places = _smallest_first(data, kind)
        if kind == "boundary" and anywhere(comm, left & ~np.any([*places.values()], axis=0)):
            return
        for claims in ({name: belonging(place) for name, place in places.items()}, places):
            while any(held := totals(comm, *(weights[left & claim] for claim in claims.values()))):
                name = next(name for name, weight in zip(claims, held, strict=True) if weight >= _NEARLY * max(held))
                yield f"{'in' if kind == 'region' else 'on'} '{name}'", left & claims[name]
                left = left & ~claims[name]


def _smallest_first(data: Data, kind: Kind) -> dict[str, Array]:
    masses = {name: data.places.tagged(kind, tags).mass for name, tags in data.places.names(kind).items()}
    sizes = totals(data.level.comm, *masses.values())
    return {name: masses[name] > 0 for _, name in sorted(zip(sizes, masses, strict=True))}
