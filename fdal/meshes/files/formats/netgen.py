"""Netgen's .vol files, through meshio. It fails on sections that it does not know, and loses names that are repeated."""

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
_FOR_MESHIO = re.compile(r"points|volumeelements|surfaceelements(gi|uv)?|edgesegments(gi2?)?")
_NAMES = {"materials": 0, "bcnames": 1}  # With the codimension of what they name.

_Sections = dict[str, list[str]]  # The lines after each keyword.


def read(source: Source) -> Listing:
    content = gzip.decompress(source.content) if source.content.startswith(_GZIP) else source.content
    sections = _sections(decode(content))
    dimension = int(sections.get("dimension", ["3"])[0])
    lines = ["mesh3d", "dimension", "3"]
    for keyword, body in sections.items():
        if _FOR_MESHIO.fullmatch(keyword):
            if len(body) != int(body[0]) + 1:
                raise InputError(f"is damaged or truncated: its {keyword} do not match their count; save it again")
            lines += [keyword, *body]
    mesh = meshio.netgen._netgen.read_buffer(io.StringIO("\n".join([*lines, "endmesh"])))
    listing = listing_of(mesh, mesh.cell_data["netgen:index"])
    listing.names.extend(_names(sections, dimension))
    if int(sections.get("identifications", ["0"])[0]):
        listing.notes.append("its identifications are ignored: periodic sides are not joined")
    return listing


def _sections(text: str) -> _Sections:
    lines = (" ".join(line.split()) for line in text.splitlines())
    _, *parts = _KEYWORD.split("\n".join(line for line in lines if line and not line.startswith("#")))
    sections = {}
    for keyword, body in zip(parts[::2], parts[1::2], strict=True):
        if keyword.lower() == "endmesh":  # The geometry may follow.
            break
        sections[keyword.lower()] = body.strip().splitlines()
    if "mesh3d" not in sections:
        raise InputError("is not a Netgen mesh, for it does not start with mesh3d; save it again as a .vol file")
    if "points" not in sections:
        raise InputError("is truncated: it has no points; copy or save it again")
    return sections


def _names(sections: _Sections, dimension: int) -> Iterator[tuple[int, int, str]]:
    for keyword, codimension in _NAMES.items():
        for line in sections.get(keyword, [])[1:]:
            tag, _, name = line.partition(" ")
            if name:
                yield dimension - codimension, int(tag), name
