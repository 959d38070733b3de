"""VTK's .vtu and legacy .vtk files, through meshio."""

import re
from typing import Any, NoReturn

import meshio
import numpy as np

from fdal.meshes.files.formats.from_meshio import listing_with_cell_data, unusable
from fdal.meshes.files.listing import Listing
from fdal.meshes.files.sources import Source, temporary_file
from fdal.runtime.errors import InputError
from fdal.runtime.parallel import Array
from fdal.runtime.text import decode

_MERGE = "in ParaView, apply Merge Blocks and save the result as a .vtu file"
_SWAPPED_EDGES = [*range(18), 19, 18, *range(20, 27)]


def read(source: Source) -> Listing:
    _mend_meshio()
    is_binary = re.search(rb'(?im)^BINARY\s*$|encoding="raw"', source.content)
    content = source.content if is_binary else decode(source.content).lstrip().encode() + b"\n"
    return listing_with_cell_data(_legacy(content) if content.startswith(b"#") else _xml(content))


def _mend_meshio() -> None:
    """It leaves out cells that it does not know, voxels among them, and an old file's tags if it has polygons."""
    meshio._vtk_common.warn = _refuse_cells
    meshio.vtk._vtk_42.translate_cells = _old_cells
    meshio._vtk_common.vtk_to_meshio_type[11] = "voxel"
    meshio._common.num_nodes_per_cell |= {"pixel": 4, "voxel": 8}
    meshio._mesh.topological_dimension |= {"pixel": 2, "voxel": 3}


def _old_cells(numbers: Array, types: Array, arrays: dict[str, Array]) -> Any:
    """Before version 5, each cell is the count of its nodes and then those."""
    ends, words = [0], numbers.tolist()
    for _ in types:
        ends.append(ends[-1] + 1 + words[ends[-1]])
    if ends[-1] != len(words):
        raise ValueError("the cells do not match their count")
    nodes, offsets = np.delete(numbers, ends[:-1]), np.cumsum(np.diff(ends) - 1)
    return meshio._vtk_common.vtk_cells_from_data(nodes, offsets, types, arrays)


def _refuse_cells(warning: str) -> NoReturn:
    raise unusable("cells of VTK's type " + "".join(re.findall(r"\d", warning)))


def _legacy(content: bytes) -> meshio.Mesh:
    if re.search(rb"(?im)^DATASET\s+POLYDATA", content):
        raise InputError(f"holds POLYDATA, and fdal needs an unstructured grid; {_MERGE}")
    content = re.sub(rb"(?i)\A# vtk DataFile Version", b"# vtk DataFile Version", content)
    with temporary_file(content, ".vtk") as path:
        return meshio.vtk.read(path)


def _xml(content: bytes) -> meshio.Mesh:
    start = re.search(rb"<VTKFile\b[^>]*>", content)
    if not start:
        raise InputError("is not a VTK file, for it has no VTK header; save it again as a .vtu file")
    if not re.search(rb"""type\s*=\s*["']UnstructuredGrid""", start[0]):
        raise InputError(f"is a VTK file, but not one unstructured grid; {_MERGE}")
    if (pieces := len(re.findall(rb"<Piece\s", content))) > 1:  # meshio would keep the last one's cells only.
        raise InputError(f"is in {pieces} pieces; {_MERGE}")
    if b"LZ4" in start[0]:
        raise InputError("is compressed with LZ4; save it with the compressor ZLib, or with none")
    # meshio refuses the versions from 2 on. They differ only in the order of a Lagrange hexahedron's edges.
    header, is_recent = re.subn(rb"""(?<=\sversion=["'])2\.\d+""", b"1.0", start[0])
    with temporary_file(header + content[start.end() :], ".vtu") as path:
        mesh = meshio.vtu.read(path)
    for cells in mesh.cells:
        if cells.type == "VTK_LAGRANGE_HEXAHEDRON" and cells.data.shape[1] == len(_SWAPPED_EDGES) and not is_recent:
            cells.data = cells.data[:, _SWAPPED_EDGES]
    return mesh
