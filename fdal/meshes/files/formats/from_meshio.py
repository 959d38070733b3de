"""What meshio has read, as blocks and tags."""

import re
from collections import defaultdict
from dataclasses import replace

import meshio
import numpy as np

from fdal.meshes.files import elements
from fdal.meshes.files.elements import Element
from fdal.meshes.files.listing import Block, Listing, in_space, rows_by_tag
from fdal.meshes.files.orderings import VTK, Ordering, element_with, reordered
from fdal.runtime.errors import InputError
from fdal.runtime.parallel import Array

# meshio 5.3.5 reads these cells, and then fails for want of their dimension.
meshio._mesh.topological_dimension |= {"wedge12": 3, "wedge15": 3, "pyramid13": 3}

# By how meshio's name for a type starts.
_SHAPES = {
    "vertex": elements.POINT,
    "line": elements.LINE,
    "curve": elements.LINE,
    "triangle": elements.TRIANGLE,
    "quad": elements.QUADRILATERAL,
    "tetra": elements.TETRAHEDRON,
    "hexahedron": elements.HEXAHEDRON,
    "wedge": elements.PRISM,
    "pyramid": elements.PYRAMID,
}
_GRID_CELLS = {"pixel": elements.QUADRILATERAL, "voxel": elements.HEXAHEDRON}  # Their corners come row by row.
_POLYGONS = {3: "triangle", 4: "quad"}
_HIGHEST_ORDER = 10
# Names of arrays that hold tags, from the surest to the least sure.
_TAG_NAMES = ("physical", "material|subdomain|region|boundar|facet", "tag|marker|ref|index|block|entity|geometrical")
_NO_TAGS = re.compile(r"vtk|ghost|global|original|pedigree|rank|partition|proc", re.IGNORECASE)


def listing_of(mesh: meshio.Mesh, tags: list[Array] | None) -> Listing:
    """The nodes are numbered from 0."""
    for cells in mesh.cells:
        if cells.type == "wedge12":  # Its three upright edges are straight, and have no midside nodes.
            middles = (mesh.points[cells.data[:, :3]] + mesh.points[cells.data[:, 3:6]]) / 2
            cells.data = np.hstack([cells.data, len(mesh.points) + np.arange(3 * len(cells)).reshape(-1, 3)])
            mesh.points = np.vstack([mesh.points, *middles])
    blocks = [
        block if values is None else replace(block, tags=rows_by_tag(values)) for block, values in blocks_of(mesh, tags)
    ]
    return Listing(np.arange(len(mesh.points)), in_space(mesh.points), blocks)


def blocks_of(
    mesh: meshio.Mesh, values: list[Array] | None, ordering: Ordering = VTK
) -> list[tuple[Block, Array | None]]:
    """One block for each type of cell, with the whole numbers that `values` has for its cells."""
    alike = defaultdict(list)
    for index, cells in enumerate(mesh.cells):
        if cells.type.startswith("polyhedron"):
            raise unusable("polyhedra")
        if len(cells):
            alike[cells.type, cells.data.size // len(cells)].append(index)
    blocks = []
    for (name, size), indices in alike.items():
        nodes = np.vstack([mesh.cells[index].data.reshape(-1, size) for index in indices]).astype(np.int64)
        joined = np.concatenate([values[index].ravel() for index in indices]).astype(np.int64) if values else None
        blocks.append((_block(name, nodes, ordering), joined))
    return blocks


def unusable(cells: str) -> InputError:
    return InputError(f"has {cells}, which fdal cannot use; export it with triangles or tetrahedra of order 1 or 2")


def _block(name: str, nodes: Array, ordering: Ordering) -> Block:
    size = nodes.shape[1]
    if name in _GRID_CELLS:
        return Block(Element(_GRID_CELLS[name]), nodes[:, [0, 1, 3, 2, 4, 5, 7, 6][:size]])
    kind = _POLYGONS.get(size, name) if name == "polygon" else name.removeprefix("VTK_LAGRANGE_").lower()
    shape = next((shape for start, shape in _SHAPES.items() if kind.startswith(start)), None)
    if shape and shape.dimension < 2:
        return Block(Element(shape), nodes[:, : len(shape.corners)])
    if shape and (element := element_with(shape, size)):
        return reordered(element, nodes, ordering)
    if shape is elements.TRIANGLE:  # Those of every order have their nodes in Gmsh's order.
        for order in range(3, _HIGHEST_ORDER + 1):
            if Element(shape, order).size == size:
                return Block(Element(shape, order), nodes)
    raise unusable(f"cells of the type {kind} with {size} nodes")


def listing_with_cell_data(mesh: meshio.Mesh) -> Listing:
    """For formats that do not say which of their arrays holds the tags."""
    names = sorted((name for name in mesh.cell_data if _may_be_tags(name, mesh.cell_data[name])), key=_sureness)
    # An array that is 0 throughout stands for no tags.
    names.sort(key=lambda name: not any(part.any() for part in mesh.cell_data[name]))
    listing = listing_of(mesh, mesh.cell_data[names[0]] if names else None)
    if names[1:] and names[0] != "gmsh:physical":
        listing.notes.append(f"its tags are the cell array '{names[0]}', and not " + " or ".join(map(repr, names[1:])))
    for name, value in mesh.field_data.items():  # As meshio passes on Gmsh's names: the tag and the dimension.
        if np.shape(value) == (2,) and np.asarray(value).dtype.kind in "iu":
            listing.names.append((int(value[1]), int(value[0]), name))
    return listing


def _may_be_tags(name: str, parts: list[Array]) -> bool:
    """Whole numbers, one for each cell. Floats need a name that says what they are, or one of FEniCS's."""
    if _NO_TAGS.search(name) or any(part.size != len(part) for part in parts):
        return False
    values = np.concatenate([np.empty(0, dtype=bool), *(part.ravel() for part in parts)])
    if values.dtype.kind in "iu":
        return True
    is_named = _sureness(name) < len(_TAG_NAMES) or name in ("f", "name_to_read")
    return is_named and bool(((values == np.round(values)) & (np.abs(values) < 2**53)).all())


def _sureness(name: str) -> int:
    matches = (rank for rank, words in enumerate(_TAG_NAMES) if re.search(words, name, re.IGNORECASE))
    return next(matches, len(_TAG_NAMES))
