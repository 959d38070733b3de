"""Netgen's .vol files, through meshio. It fails on recent sections, and loses names that are repeated."""

import gzip
import io
import re
from collections.abc import Iterator

import meshio

from fdal.meshes.files.formats.from_meshio import listing_of
from fdal.meshes.files.listing import Listing
from fdal.meshes.files.sources import Source
from fdal.runtime.errors import InputError
from fdal.runtime.text import decode

_GZIP = b"\x1f\x8b"
_KEYWORD = re.compile(r"^([a-z]\w*)$", re.IGNORECASE | re.MULTILINE)
_FOR_MESHIO = re.compile(r"points|volumeelements|surfaceelements(gi|uv)?|edgesegments(gi[23]?)?")
_NAMES = {"materials": 0, "bcnames": 1}  # With the codimension of what they name.

_Sections = dict[str, list[str]]  # The lines after each keyword.


def read(source: Source) -> Listing:
    _mend_meshio()
    content = gzip.decompress(source.content) if source.content.startswith(_GZIP) else source.content
    sections = _sections(decode(content))
    dimension = int(sections.get("dimension", ["3"])[0])
    lines = ["mesh3d", "dimension", "3"]
    for keyword, body in sections.items():
        if _FOR_MESHIO.fullmatch(keyword):
            if len(body) != int(body[0]) + 1:
                raise InputError(f"is damaged or truncated: its {keyword} do not match their count; save it again")
            lines += _in_old_layout(body) if keyword == "edgesegmentsgi3" else [keyword, *body]
    mesh = meshio.netgen._netgen.read_buffer(io.StringIO("\n".join([*lines, "endmesh"])))
    listing = listing_of(mesh, mesh.cell_data["netgen:index"])
    listing.names.extend(_names(sections, dimension))
    if int(sections.get("identifications", ["0"])[0]):
        listing.notes.append("its identifications are ignored: periodic sides are not joined")
    if "curvedelements" in sections:
        listing.notes.append("its curved elements are read by their corners; save it after SecondOrder(), not Curve()")
    return listing


def _mend_meshio() -> None:
    """It exchanges a hexahedron's upper edges with its upright ones, and lacks the prisms that SecondOrder() makes."""
    reader = meshio.netgen._netgen
    reader.netgen_to_meshio_pmap["hexahedron20"][12:] = [14, 13, 15, 12, 16, 19, 18, 17]
    reader.netgen_to_meshio_pmap["wedge12"] = [0, 2, 1, 3, 5, 4, 6, 8, 7, 9, 11, 10]
    reader.netgen3d_to_meshio_type[12] = "wedge12"


def _in_old_layout(edges: list[str]) -> list[str]:
    """Recent edges start with their nodes, and end with their tag less one."""
    rows = (line.split() for line in edges[1:])
    return ["edgesegments", edges[0], *(f"{int(row[6]) + 1} 0 {row[0]} {row[1]}" for row in rows)]


def _sections(text: str) -> _Sections:
    lines = (" ".join(line.split()) for line in text.splitlines())
    _, *parts = _KEYWORD.split("\n".join(line for line in lines if line and not line.startswith("#")))
    sections: _Sections = {}
    for keyword, body in zip(parts[::2], parts[1::2], strict=True):
        if "endmesh" not in sections:  # The geometry may follow.
            sections[keyword.lower()] = body.strip().splitlines()
    if "mesh3d" not in sections:
        raise InputError("is not a Netgen mesh, for it does not start with mesh3d; save it again as a .vol file")
    if not {"points", "endmesh"} <= sections.keys():
        raise InputError("is truncated: it lacks its points or its last line, endmesh; copy or save it again")
    return sections


def _names(sections: _Sections, dimension: int) -> Iterator[tuple[int, int, str]]:
    for keyword, codimension in _NAMES.items():
        for line in sections.get(keyword, [])[1:]:
            tag, _, name = line.partition(" ")
            if name:
                yield dimension - codimension, int(tag), name
