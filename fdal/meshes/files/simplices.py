"""From what a file lists to checked simplices with their tags."""

from collections import defaultdict
from collections.abc import Iterable, Iterator

import numpy as np

from fdal.meshes.cells import Cells, CurvedCells, MeshFile, Names
from fdal.meshes.files.checks import Nodes, check_cells, check_diagonals
from fdal.meshes.files.curves import curved_cells, why_straight
from fdal.meshes.files.facets import tagged_facets
from fdal.meshes.files.listing import Block, Listing
from fdal.meshes.files.splitting import heights, split_cells
from fdal.runtime.errors import InputError
from fdal.runtime.parallel import Array

_LARGEST_TAG = np.iinfo(np.int32).max


def mesh_file(listing: Listing) -> MeshFile:
    """The points come in the order of their numbers, and the cells in that of their sorted corners.

    Checkpoints depend on both.
    """
    dimension = max((block.dimension for block in listing.blocks if len(block.nodes)), default=0)
    if dimension < 2:
        left_out = "".join(f" ({note})" for note in listing.notes if note.endswith("are left out"))
        raise InputError(f"has no triangles or tetrahedra{left_out}; {listing.advice.no_cells}")
    blocks = [block for block in listing.blocks if block.dimension == dimension and len(block.nodes)]
    used = _distinct(np.concatenate([block.corners.ravel() for block in blocks]))
    nodes = Nodes(listing, dimension)
    points = nodes.points_of_mesh(used)
    tables = [(block.element.shape, _rows_in(used, block.corners)) for block in blocks]
    height = heights(points, [(shape, rows) for shape, rows in tables if dimension == 3 and not shape.is_simplex])

    straight = why_straight(blocks)
    listed, parents, curved = [], [], []
    for block, (shape, elements) in zip(blocks, tables, strict=True):
        split = split_cells(shape, elements, points, height, listing.advice.distorted)
        listed.append(elements[split.parents[:, None], split.corners])
        parents.append(split.parents)
        if block.element.order > 1 and not straight:
            curved.append(curved_cells(block.element, nodes.points(block.nodes), split, listed[-1]))
    corners, cell_numbers = _distinct_rows(np.sort(np.vstack(listed)))
    check_cells(points, corners, listing.advice)
    if len(dict(tables)) > 1:
        faces = [rows[:, face] for shape, rows in tables for face in shape.faces if len(face) == 4]
        check_diagonals(points, corners, faces, height)

    regions = _regions(blocks, parents, np.split(cell_numbers, np.cumsum([len(rows) for rows in listed[:-1]])))
    boundaries, facet_notes = tagged_facets(listing, used, height, corners)
    if max([0, *regions, *boundaries]) > _LARGEST_TAG:
        raise InputError("has a group whose number is too large; number the groups below 2³¹")
    names = _names(listing, dimension, regions), _names(listing, dimension - 1, boundaries)
    notes = (
        *_notes_on_elements(blocks),
        *filter(None, [straight]),
        *listing.notes,
        *facet_notes,
        *_notes_on_names(names),
    )
    return MeshFile(Cells(points, corners, regions, boundaries, _merged(curved)), *names, notes, is_exact=bool(curved))


def _distinct(numbers: Array) -> Array:
    """In rising order. On millions of numbers, this and `_distinct_rows` are many times faster than np.unique."""
    ordered = np.sort(numbers)
    return ordered[np.r_[True, ordered[1:] != ordered[:-1]]]


def _rows_in(used: Array, numbers: Array) -> Array:
    """Most files number their nodes without gaps, which spares a search."""
    return (numbers - used[0]).astype(np.intp) if used[-1] - used[0] < len(used) else np.searchsorted(used, numbers)


def _distinct_rows(rows: Array) -> tuple[Array, Array]:
    """In rising order, and the number of each row among them."""
    halves = rows[:, -2] << 32 | rows[:, -1], rows[:, 0] << 32 | rows[:, 1]  # Two keys sort twice as fast as four.
    order, numbers = np.lexsort(halves), np.empty(len(rows), dtype=np.intp)
    is_new = np.r_[True, np.diff(rows[order], axis=0).any(axis=1)]
    numbers[order] = np.cumsum(is_new) - 1
    return rows[order[is_new]], numbers


def _regions(blocks: list[Block], parents: list[Array], cell_numbers: list[Array]) -> dict[int, Array]:
    """For each block, the row that each of its simplices came from, and that simplex's number in the mesh."""
    regions = defaultdict(list)
    for block, rows, numbers in zip(blocks, parents, cell_numbers, strict=True):
        places = np.arange(len(rows)) - np.searchsorted(rows, rows)
        cells = np.full((len(block.nodes), places.max() + 1), -1)  # A row for each element.
        cells[rows, places] = numbers
        for tag, members in block.tags.items():
            regions[tag].append(cells[members][cells[members] >= 0])
    return {tag: _distinct(np.concatenate(parts)) for tag, parts in regions.items() if any(map(len, parts))}


def _merged(curved: list[CurvedCells]) -> tuple[CurvedCells, ...]:
    """One for each order, with each cell once."""
    merged = []
    for size in sorted({len(part.exponents) for part in curved}):
        parts = [part for part in curved if len(part.exponents) == size]
        corners, points = np.vstack([part.corners for part in parts]), np.vstack([part.points for part in parts])
        first = np.unique(np.sort(corners), axis=0, return_index=True)[1]
        merged.append(CurvedCells(corners[first], parts[0].exponents, points[first]))
    return tuple(merged)


def _names(listing: Listing, dimension: int, present: dict[int, Array]) -> Names:
    """The names of the tags that tag something. Tags with one name are one place."""
    names = defaultdict(set)
    for its_dimension, tag, name in listing.names:
        if its_dimension == dimension and tag in present:
            names[name].add(tag)
    return {name: tuple(sorted(tags)) for name, tags in names.items()}


def _notes_on_elements(blocks: list[Block]) -> Iterator[str]:
    if split := sorted({block.element.shape.plural for block in blocks if not block.element.shape.is_simplex}):
        parts = "two triangles each" if blocks[0].dimension == 2 else "tetrahedra"
        yield f"its {' and '.join(split).replace(' and ', ', ', len(split) - 2)} are split into {parts}"


def _notes_on_names(names: Iterable[Names]) -> Iterator[str]:
    for tags in (by_name["all"] for by_name in names if "all" in by_name):
        yield f'"all" means the whole mesh, not the group of that name; use its number, {tags[0]}, for that'
