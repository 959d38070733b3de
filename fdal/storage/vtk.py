"""The VTK files of a run, which are XML with raw appended arrays: reads them, and edits their headers. No Firedrake.

VTK's own reader is not used, because a damaged count can crash it, and it takes some truncated files for whole ones.
"""

from collections.abc import Iterator
from contextlib import contextmanager
from dataclasses import dataclass, field
from pathlib import Path
from typing import Any
from xml.etree import ElementTree

import numpy as np

from fdal.runtime.errors import InputError
from fdal.storage.folder import FIELDS, SUMMARY
from fdal.storage.tags import Array, PieceTags, read_tags, tags_path

SOLUTION = ("state", "control", "adjoint", "multiplier")

_DATA_FOLLOWS = b'<AppendedData encoding="raw">\n_'
_END = b"</VTKFile>"
_LONGEST_HEADER = 2**22  # Bytes. Each load case adds under 1,000.
_CORNERS = {5: 3, 10: 4}  # Of VTK's triangle and tetrahedron.


@dataclass(frozen=True)
class FieldMesh:
    """Simplices, as rows of node numbers, and the values of P1 fields at the nodes.

    By tag, `regions` has the numbers of cells and `boundaries` has rows of node numbers.
    """

    points: Array
    cells: Array
    fields: dict[str, Array]
    regions: dict[int, Array] = field(default_factory=dict)
    boundaries: dict[int, Array] = field(default_factory=dict)


def read_grid(folder: Path, summary: dict[str, Any]) -> FieldMesh:
    """The fields of the run with this summary, on one mesh. Raises an InputError if they are damaged."""
    nodes, tagged = summary["nodes"], "tags" in summary  # A run that does not list its tags left no files of them.
    (path,) = _named_files(folder / FIELDS, "DataSet", "file")[-1:]
    pieces, tags = [], []
    for rank, file in enumerate(_named_files(path, "Piece", "Source") if path.suffix == ".pvtu" else [path]):
        with _reading(file):
            piece = _read_piece(file)
        if piece:
            pieces.append(piece)
            tags += [read_tags(tags_path(folder, rank), len(piece.points), len(piece.cells))] if tagged else []
    with _reading(path):
        grid = merge(pieces, tags)
    if len(grid.points) != nodes:
        raise InputError(f"{path} has {len(grid.points):,} nodes, but {SUMMARY} is of a run on {nodes:,}")
    return grid


@contextmanager
def _reading(path: Path) -> Iterator[None]:
    try:
        yield
    except OSError as error:
        raise InputError(f"cannot read {path}: {error.strerror}") from error
    except (ElementTree.ParseError, LookupError, TypeError) as error:
        raise InputError(f"{path} is damaged: it is not a VTK file as fdal writes them") from error
    except ValueError as error:
        raise InputError(f"{path} is damaged: {error}") from error


def _named_files(path: Path, tag: str, attribute: str) -> list[Path]:
    with _reading(path):
        files = [path.parent / element.attrib[attribute] for element in ElementTree.parse(path).iter(tag)]
        if not files:
            raise ValueError("it names no files")
    return files


def _read_header(path: Path) -> tuple[ElementTree.Element, int]:
    """The XML before the data, and its length."""
    with path.open("rb") as file:
        header, found, _ = file.read(_LONGEST_HEADER).partition(_DATA_FOLLOWS)
    if not found:
        raise ValueError("it holds no data")
    return ElementTree.fromstring(header + _END), len(header)


def adapt_to_meshio(path: Path) -> None:
    """Rewrite in place the header of a piece that Firedrake wrote. To VTK it means the same.

    Firedrake states version 2.2, which meshio refuses, and which differs from 1.0 only for cells of higher order.
    meshio also finds each array as the first with its offset, among offsets that it has begun to change. On some
    meshes that is the wrong array, unless they are listed from the last to the first.
    """
    root, length = _read_header(path)
    root.set("version", "1.0")
    (piece,) = root.findall("*/Piece")
    for parent in (piece, *piece):
        parent[:] = parent[::-1]
    header = ElementTree.tostring(root).removesuffix(_END)
    assert len(header) <= length
    with path.open("r+b") as file:
        file.write(header.ljust(length))


def _read_piece(path: Path) -> FieldMesh | None:
    """None for the piece of a rank that had no cells."""
    root, length = _read_header(path)
    piece = root.findall("*/Piece")[0]

    def array(element: ElementTree.Element, count: int) -> Array:
        kind = np.dtype(element.attrib["type"].lower()).newbyteorder("<")
        start = length + len(_DATA_FOLLOWS) + int(element.attrib["offset"]) + 4  # Each array follows its length.
        if start + count * kind.itemsize > path.stat().st_size:
            raise ValueError("it is cut short")
        return np.fromfile(path, kind, count, offset=start)

    nodes, count = int(piece.attrib["NumberOfPoints"]), int(piece.attrib["NumberOfCells"])
    if not count:
        return None
    topology = {element.attrib["Name"]: element for element in piece.findall("Cells/DataArray")}
    corners = _CORNERS[int(array(topology["types"], 1)[0])]
    points = array(piece.findall("Points/DataArray")[0], 3 * nodes).reshape(-1, 3)
    cells = array(topology["connectivity"], corners * count).reshape(-1, corners)
    fields = {element.attrib["Name"]: array(element, nodes) for element in piece.findall("PointData/DataArray")}
    if cells.min() < 0 or cells.max() >= nodes or not np.isfinite(points).all() or not np.ptp(points):
        raise ValueError("its mesh makes no sense")
    if missing := [name for name in SOLUTION if name not in fields]:
        raise ValueError(f"it has no {missing[0]}")
    return FieldMesh(points, cells, fields)


def merge(pieces: list[FieldMesh], tags: list[PieceTags]) -> FieldMesh:
    """Pieces repeat the nodes that they share."""
    fields = {name: np.concatenate([piece.fields[name] for piece in pieces]) for name in pieces[0].fields}
    points = np.vstack([piece.points for piece in pieces])
    if tags:
        numbers = np.concatenate([piece.numbers for piece in tags])
    else:
        numbers = _numbers_by_place(points, fields) if len(pieces) > 1 else np.arange(len(points))
    known, kept = np.unique(numbers, return_index=True)
    if not np.array_equal(known, np.arange(len(known))):
        raise ValueError("its nodes are not all there")
    starts = np.cumsum([0, *(len(piece.points) for piece in pieces[:-1])])
    cells = np.vstack([numbers[start:][piece.cells] for start, piece in zip(starts, pieces, strict=True)])
    flat = cells.shape[1] == 3 and not points[:, 2].any()  # Triangles may also form a surface in space.
    some = tags[0] if tags else PieceTags(numbers, {}, {})  # Every piece lists every tag.
    return FieldMesh(
        points[kept, : 2 if flat else 3],
        cells.astype(pieces[0].cells.dtype),
        {name: values[kept] for name, values in fields.items()},
        {tag: np.flatnonzero(np.concatenate([piece.regions[tag] for piece in tags])) for tag in some.regions},
        {tag: np.vstack([piece.boundaries[tag] for piece in tags]) for tag in some.boundaries},
    )


def _numbers_by_place(points: Array, fields: dict[str, Array]) -> Array:
    """A repeated node is the same bit for bit. Equal points on two sides of a slit differ in y or p."""
    keys = np.vstack([points.T + 0.0, fields["state"], fields["adjoint"]]).view(np.int64)  # −0 + 0 is 0.
    order = np.lexsort(keys)
    numbers = np.empty(len(points), dtype=int)
    numbers[order] = np.concatenate([[0], np.cumsum(np.diff(keys[:, order]).any(axis=0))])
    return numbers
