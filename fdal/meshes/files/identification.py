"""Which format a file is in."""

import re
from pathlib import Path
from typing import NamedTuple

from fdal.runtime.errors import InputError
from fdal.runtime.text import decode

_HEAD = 2**16  # The bytes in which a format's signature is looked for.
_HDF5 = b"\x89HDF\r\n\x1a\n"


class Format(NamedTuple):
    """`module` is its reader in `formats`. `signature` is a pattern that its text has near the start."""

    name: str
    module: str
    suffixes: str
    signature: str


GMSH = Format("Gmsh", "", ".msh", r"^[ \t]*\$MeshFormat")
MED = Format("MED", "med", ".med .rmed .mmed", r"(?!)")
EXODUS = Format("Exodus", "exodus", ".exo .e .g .gen .ex2 .exii", r"\ACDF[\x01\x02\x05]")
FORMATS = (
    EXODUS,
    MED,
    Format("VTK", "vtk", ".vtu .vtk", r"\A\s*# vtk DataFile|<VTKFile\b"),
    Format("XDMF", "xdmf", ".xdmf .xmf", r"<Xdmf\b"),
    GMSH,
    Format("Netgen", "netgen", ".vol .vol.gz", r"^[ \t]*mesh3d\b"),
    Format("Medit", "medit", ".mesh .meshb", r"^[ \t]*MeshVersionFormatted\b"),
    Format("I-DEAS universal", "unv", ".unv", r"\A\s*-1[ \t]*\n[ \t]*\d+[ \t]*\n"),
    Format("Abaqus", "abaqus", ".inp", r"^[ \t]*\*(heading|node|part|include)[ \t]*(,|$)"),
    Format("Nastran", "nastran", ".bdf .nas .fem .dat", r"^[ \t]*(BEGIN +BULK|CEND\b|GRID\*?[ \t,]+\d)"),
)
_EXPORT = "export the mesh in one of these: " + ", ".join(kind.suffixes.split()[0] for kind in FORMATS)
# Files that are easily taken for one of those.
_OTHERS = {
    r"\AMFEM (NC |NURBS |INLINE )?mesh": "is in MFEM's format; save it from MFEM with PrintVTK",
    r"^\*KEYWORD\b": f"is an LS-DYNA deck; {_EXPORT}",
    r"^(/PREP7|NBLOCK,)": f"is an Ansys deck; {_EXPORT}",
    r"\A\s*\((0|1|2) ": f"is a Fluent mesh; {_EXPORT}",
    r"<dolfin\b": "is in DOLFIN's old XML format; convert it to .xdmf with meshio",
    r"\Asolid\b.*\s+facet normal": "is an STL file, which has only a surface; give the part's CAD file or a mesh of it",
    r"\Aversion https://git-lfs": "is only Git LFS's pointer to the file; fetch that with git lfs pull",
}


def identify(content: bytes, path: Path) -> Format:
    name = path.name.lower()
    by_suffix = next((kind for kind in FORMATS if name.endswith(tuple(kind.suffixes.split()))), None)
    if content.startswith(_HDF5):
        return by_suffix if by_suffix in (MED, EXODUS) else _in_hdf5(content)
    # The zeros of a binary file would pass for UTF-16.
    heads = decode(content[:_HEAD]), content[:_HEAD].decode("latin-1")

    def has(signature: str) -> bool:
        return any(re.search(signature, head, re.IGNORECASE | re.MULTILINE) for head in heads)

    for signature, complaint in _OTHERS.items():
        if has(signature):
            raise InputError(complaint)
    kind = next((kind for kind in (by_suffix, *FORMATS) if kind and has(kind.signature)), by_suffix)
    if kind is None:
        raise InputError(f"is in no format that fdal knows by its content or its suffix; {_EXPORT}")
    if kind is not GMSH and not content.strip():
        raise InputError("is empty; save it again")
    return kind


def _in_hdf5(content: bytes) -> Format:
    """By the names that each format gives to its groups."""
    if b"ENS_MAA" in content:
        return MED
    if b"num_el_blk" in content:
        return EXODUS
    raise InputError("is an HDF5 file, but neither MED nor Exodus; if an .xdmf file refers to it, name that one")
