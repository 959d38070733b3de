"""What may lie on a face without being meshed: a joint that resists, and a layer that conducts."""

from collections.abc import Sequence
from dataclasses import KW_ONLY, dataclass
from typing import Any

from fdal.meshes.geometry import Where
from fdal.runtime.errors import Mistakes


@dataclass(frozen=True)
class Contact:
    """A joint across which y may jump. The flux through it is `conductance` times the jump.

    Args:
        between: Two places. The joint is the facets that these regions share.
        where: In place of `between`: a place of tagged facets inside the domain.
        conductance: A datum of at least 0: a layer's conductivity over its thickness.
    """

    between: Sequence[Where] | None = None
    _: KW_ONLY
    where: Where | None = None
    conductance: Any


@dataclass(frozen=True)
class Sheet:
    """A layer too thin to mesh that conducts along itself.

    Args:
        where: A place of facets, on the boundary or inside the domain.
        between: In place of `where`: two places. The sheet is the facets that these regions share.
        conductance: A datum of at least 0: the layer's conductivity times its thickness.
    """

    where: Where | None = None
    _: KW_ONLY
    between: Sequence[Where] | None = None
    conductance: Any


def mistakes_in_places(key: str, surfaces: Sequence[Contact | Sheet]) -> Mistakes:
    mistakes = Mistakes()
    for count, surface in enumerate(surfaces, 1):
        between = surface.between
        if (between is None) == (surface.where is None):
            mistakes.add(f"{key} {count}", "give either `between`, with two regions, or `where`, with tagged facets")
        elif between is not None and (not isinstance(between, list | tuple) or len(between) != 2):
            example = '["board", "chip"] or ["board", ["chip 1", "chip 2"]]'
            mistakes.add(f"{key} {count}.between", f"must be two places, as in {example}, not {between!r}")
    return mistakes
