"""What a mesh file lists, whatever its format."""

from dataclasses import dataclass, field
from typing import NamedTuple

import numpy as np

from fdal.meshes.files.elements import Element
from fdal.runtime.parallel import Array


@dataclass(frozen=True)
class Block:
    """Elements of one type, as rows of their nodes' numbers, and the rows that each tag marks."""

    element: Element
    nodes: Array
    tags: dict[int, Array] = field(default_factory=dict)

    @property
    def dimension(self) -> int:
        return self.element.shape.dimension

    @property
    def corners(self) -> Array:
        return self.nodes[:, : len(self.element.shape.corners)]


def rows_by_tag(tags: Array) -> dict[int, Array]:
    """From one tag for each row. A negative one marks nothing."""
    rows = np.argsort(tags, kind="stable")
    values, starts = np.unique(tags[rows], return_index=True)
    return {tag: part for tag, part in zip(values.tolist(), np.split(rows, starts)[1:], strict=True) if tag >= 0}


def in_space(points: Array) -> Array:
    """With three coordinates each."""
    return np.pad(np.asarray(points, dtype=float), [(0, 0), (0, 3 - points.shape[1])])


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
