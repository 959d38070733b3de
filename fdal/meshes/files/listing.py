"""What a mesh file lists, whatever its format."""

from dataclasses import dataclass, field
from typing import NamedTuple

from fdal.meshes.files.elements import Element
from fdal.runtime.parallel import Array


@dataclass(frozen=True)
class Block:
    """Elements of one type, as rows of their nodes' numbers, and the tags that they all have."""

    element: Element
    tags: tuple[int, ...]
    nodes: Array

    @property
    def dimension(self) -> int:
        return self.element.shape.dimension

    @property
    def corners(self) -> Array:
        return self.nodes[:, : len(self.element.shape.corners)]


class Advice(NamedTuple):
    """What to do about each fault, in the terms of the program that wrote the file."""

    no_cells: str = "mesh the part's volume, or its area in 2D, and export those elements too"
    surface: str = "draw a 2D part in that plane, or mesh a 3D part with solid elements and not with shells"
    distorted: str = "mesh it more finely there, or with triangles or tetrahedra"
    overlap: str = "join its parts before meshing them"


@dataclass(frozen=True)
class Listing:
    """An element may be listed several times, with other tags.

    `names` holds the dimension, the number and the name of each tag that has one.
    """

    node_numbers: Array
    points: Array  # (nodes, 3)
    blocks: list[Block]
    names: list[tuple[int, int, str]] = field(default_factory=list)
    notes: list[str] = field(default_factory=list)
    advice: Advice = field(default_factory=Advice)
