"""Exodus II files, through netCDF4.

meshio drops the blocks' names and numbers and all side sets, and fails on the usual names of tetrahedra and wedges.
"""

from collections.abc import Iterator

import netCDF4
import numpy as np

from fdal.meshes.files import elements
from fdal.meshes.files.elements import digits
from fdal.meshes.files.listing import Block, Listing, in_space
from fdal.meshes.files.orderings import EXODUS, element_with, reordered
from fdal.meshes.files.sets import Set, Sets, padded
from fdal.meshes.files.sources import Source
from fdal.runtime.errors import InputError
from fdal.runtime.parallel import Array

# By the first three letters of a block's type.
_SHAPES = {
    **dict.fromkeys(["SPH", "CIR", "POI"], elements.POINT),
    **dict.fromkeys(["BAR", "BEA", "TRU", "EDG", "ROD"], elements.LINE),
    "TRI": elements.TRIANGLE,
    "QUA": elements.QUADRILATERAL,
    "TET": elements.TETRAHEDRON,
    "HEX": elements.HEXAHEDRON,
    "WED": elements.PRISM,
    "PYR": elements.PYRAMID,
}
_SHELLS = {2: elements.LINE, 3: elements.TRIANGLE, 6: elements.TRIANGLE}  # By their nodes. The rest have four corners.
# Some elements have further nodes in the middles of their faces, or in their centres. This many come before those.
_WITHOUT_BUBBLES = {("TRI", 7): 6, ("QUA", 5): 4, ("TET", 11): 10, ("TET", 14): 10, ("TET", 15): 10, ("HEX", 9): 8}
_FACES = {
    elements.TETRAHEDRON: digits("013 123 032 021"),
    elements.HEXAHEDRON: digits("0154 1265 2376 0473 0321 4567"),
    elements.PRISM: digits("0143 1254 0352 021 345"),
    elements.PYRAMID: digits("014 124 234 043 0321"),
}
# netCDF reads on past the end of a truncated file. It then finds these bytes, which are no valid number or letter.
_BEYOND_THE_END = b"\xff" * 2**16


def read(source: Source) -> Listing:
    with netCDF4.Dataset("mesh", memory=source.content + _BEYOND_THE_END) as file:
        file.set_auto_maskandscale(False)
        file.set_auto_chartostring(False)
        if "num_nodes" not in file.dimensions:
            raise InputError("is a netCDF file with no Exodus mesh in it; export the mesh as Exodus II")
        axes = [file[name][:] for name in ("coordx", "coordy", "coordz") if name in file.variables]
        points = np.transpose(axes or file["coord"][:])

        sets, sides, start = Sets([]), [], 0
        for names, number, (table,) in _entities(file, "eb", "connect"):
            block = _block(table.elem_type.upper(), _whole_numbers(table))
            sets.blocks.append(block)
            sides.append(_sides(block, table.elem_type.upper(), points.shape[1]))
            sets.elements.append(Set(names, start + np.arange(len(block.nodes)), number))
            start += len(block.nodes)
        for names, number, (owners, which) in _entities(file, "ss", "elem_ss", "side_ss"):
            sets.sides.append(Set(names, _side_set(sets, sides, _whole_numbers(owners), _whole_numbers(which)), number))
        for names, number, (nodes,) in _entities(file, "ns", "node_ns"):
            sets.nodes.append(Set(names, _whole_numbers(nodes, most=len(points)), number))
    return sets.listing(np.arange(len(points)), in_space(points))


def _whole_numbers(variable: netCDF4.Variable, most: float = np.inf) -> Array:
    """Counted from 0, where Exodus counts from 1."""
    values = variable[:].astype(np.int64) - 1
    if ((values < 0) | (values >= most)).any():
        raise InputError(f"is damaged or truncated: {variable.name} has numbers out of range; copy or save it again")
    return values


def _entities(
    file: netCDF4.Dataset, kind: str, *tables: str
) -> Iterator[tuple[tuple[str, ...], int, list[netCDF4.Variable]]]:
    """The name, the number and the variables of each block, side set or node set that is not empty."""
    numbers = file[f"{kind}_prop1"][:].tolist() if f"{kind}_prop1" in file.variables else []
    letters = file[f"{kind}_names"][:] if f"{kind}_names" in file.variables else []
    names = [row.tobytes().partition(b"\0")[0] for row in letters]
    if any(name.endswith(_BEYOND_THE_END[:2]) for name in names):
        raise InputError("is truncated: its names are cut short; copy or save it again")
    indices = [name.removeprefix(tables[0]) for name in file.variables if name.startswith(tables[0])]
    for index in sorted(int(index) for index in indices if index.isdecimal()):
        its_names = tuple(name.decode(errors="replace").strip() for name in names[index - 1 : index])
        yield its_names, numbers[index - 1] if numbers else index, [file[f"{table}{index}"] for table in tables]


def _block(kind: str, nodes: Array) -> Block:
    size: int = nodes.shape[-1]
    shape = _SHELLS.get(size, elements.QUADRILATERAL) if kind.startswith("SHE") else _SHAPES.get(kind[:3])
    element = element_with(shape, _WITHOUT_BUBBLES.get((kind[:3], size), size)) if shape else None
    if not element or nodes.ndim != 2:
        raise InputError(
            f"has elements of the type {kind} with {size} nodes, which fdal cannot use; "
            "export it with triangles, tetrahedra or hexahedra of order 1 or 2"
        )
    return reordered(element, nodes[:, : element.size], EXODUS)


def _sides(block: Block, kind: str, space: int) -> tuple[elements.Corners, ...]:
    """In the order of their numbers. Those of a shell start with its own two faces."""
    shape = block.element.shape
    is_shell = "SHELL" in kind or (shape is elements.TRIANGLE and space == 3)
    whole = tuple(range(len(shape.corners)))
    return _FACES.get(shape) or (whole, whole) * (is_shell or shape is elements.LINE) + shape.edges


def _side_set(sets: Sets, sides: list[tuple[elements.Corners, ...]], owners: Array, numbers: Array) -> Array:
    """Without those of the wrong dimension, such as the faces of a flat mesh of shells."""
    parts = [np.empty((0, 4), dtype=int)]
    for index, chosen, rows in sets.in_blocks(owners):
        for number in np.unique(numbers[chosen]):
            side = sides[index][number]
            if min(len(side), 3) == sets.dimension:
                parts.append(padded(sets.blocks[index].nodes[rows[numbers[chosen] == number]][:, side]))
    return np.vstack(parts)
