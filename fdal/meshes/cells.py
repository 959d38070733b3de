"""A base mesh as the arrays that rank 0 holds."""

from collections.abc import Mapping
from dataclasses import dataclass, field
from typing import NamedTuple

from fdal.runtime.parallel import Array

Tags = tuple[int, ...]
Names = Mapping[str, Tags]


class CurvedCells(NamedTuple):
    """Cells of one higher order q, by all their nodes.

    Node k of a cell is the image of the barycentric coordinates `exponents[k] / q`, in the order of these `corners`.
    """

    corners: Array  # (cells, dimension + 1) rows of `Cells.points`.
    exponents: Array  # (nodes, dimension + 1) whole numbers that add up to q.
    points: Array  # (cells, nodes, dimension)


@dataclass(frozen=True)
class Cells:
    """Simplices as rows of node numbers. By tag: the cells of each region, and the facets of each boundary as rows."""

    points: Array
    corners: Array
    regions: dict[int, Array] = field(default_factory=dict)
    boundaries: dict[int, Array] = field(default_factory=dict)
    curved: tuple[CurvedCells, ...] = ()  # Empty for a mesh of first order.


@dataclass(frozen=True)
class MeshFile:
    """What a file holds. Every tag tags something. `notes` say how the cells differ from the file's.

    It `is_exact` if it tells where its sides are curved, as a CAD file and a mesh of higher order do.
    """

    cells: Cells
    region_names: Names
    boundary_names: Names
    notes: tuple[str, ...] = ()
    is_exact: bool = False
