"""Medit's .mesh and .meshb files, through meshio. It fails on keywords that it does not know, and lacks order 2."""

import re
from dataclasses import replace

import meshio
import numpy as np

from fdal.meshes.files import elements
from fdal.meshes.files.elements import Element
from fdal.meshes.files.formats.from_meshio import listing_of, unusable
from fdal.meshes.files.listing import Block, Listing, rows_by_tag
from fdal.meshes.files.orderings import VTK, reordered
from fdal.meshes.files.sources import Source, temporary_file
from fdal.runtime.errors import InputError
from fdal.runtime.text import decode

_BINARY = (b"\1\0\0\0", b"\0\0\0\1")
_KEYWORD = re.compile(r"(?<!\S)(?!nan\b|inf\b)([a-z]\w*)", re.IGNORECASE)
_SHAPES = {
    "edges": elements.LINE,
    "triangles": elements.TRIANGLE,
    "quadrilaterals": elements.QUADRILATERAL,
    "tetrahedra": elements.TETRAHEDRON,
    "hexahedra": elements.HEXAHEDRON,
    "hexaedra": elements.HEXAHEDRON,
    "prisms": elements.PRISM,
    "pyramids": elements.PYRAMID,
}
_HIGHER_ORDER = re.compile(rf"({'|'.join(_SHAPES)})[pq](\d)(ordering)?")


def read(source: Source) -> Listing:
    if source.content.startswith(_BINARY):
        meshio.medit._medit.warn = _refuse_skipped_cells
        return _by_meshio(source.content, ".meshb")
    _, *parts = _KEYWORD.split(re.sub("#.*", "", decode(source.content)))
    sections = [(keyword.lower(), body.split()) for keyword, body in zip(parts[::2], parts[1::2], strict=True)]
    if not {"dimension", "vertices"} <= dict(sections).keys():
        raise InputError("is not a Medit mesh, for it lacks Dimension or Vertices; save it again")
    dimension = int(dict(sections)["dimension"][0])
    lines, curved = ["MeshVersionFormatted 2", f"Dimension {dimension}"], []
    for keyword, words in sections:
        if keyword == "vertices" or keyword in _SHAPES:
            _check_count(keyword, words, len(_SHAPES[keyword].corners) if keyword in _SHAPES else dimension)
            lines += [keyword.capitalize(), words[0], " ".join(words[1:])] * bool(words[1:])
        elif higher := _HIGHER_ORDER.fullmatch(keyword):
            if higher[2] != "2" or higher[3]:
                raise unusable(f"elements of order {higher[2]}" + " with an ordering of their own" * bool(higher[3]))
            curved.append(_second_order(keyword, Element(_SHAPES[higher[1]], 2), words))
    listing = _by_meshio("\n".join([*lines, "End"]).encode(), ".mesh")
    if "end" not in dict(sections):
        listing.notes.append("it has no End, so it may have been cut off between two sections")
    return replace(listing, blocks=listing.blocks + curved)


def _by_meshio(content: bytes, suffix: str) -> Listing:
    with temporary_file(content, suffix) as path:
        mesh = meshio.medit.read(path)
    return listing_of(mesh, mesh.cell_data["medit:ref"])


def _refuse_skipped_cells(warning: str) -> None:
    if _HIGHER_ORDER.search(warning.lower()):
        raise InputError("is a binary Medit file of order 2 or more; save it as text, with the suffix .mesh")
    if "End-of-file" in warning:
        raise InputError("is truncated: it has no End; copy or save it again")


def _check_count(keyword: str, words: list[str], width: int) -> None:
    """The count comes first, and each row ends with its tag."""
    if not words or len(words) - 1 != int(words[0]) * (width + 1):
        raise InputError(f"is damaged or truncated: its {keyword} do not match their count; save it again")


def _second_order(keyword: str, element: Element, words: list[str]) -> Block:
    _check_count(keyword, words, element.size)
    rows = np.array(words[1:], dtype=np.int64).reshape(-1, element.size + 1)
    if element.shape.dimension == 3 and not element.shape.is_simplex:  # Programs differ in the order of their faces.
        element = element._replace(complete=False)
    return replace(reordered(element, rows[:, : element.size] - 1, VTK), tags=rows_by_tag(rows[:, -1]))
