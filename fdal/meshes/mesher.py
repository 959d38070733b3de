"""A CAD part, meshed by Gmsh. This runs in a process of its own, which `cad.py` starts."""

import re
import tempfile
from collections import defaultdict
from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import Path

import numpy as np

from fdal.runtime.errors import InputError
from fdal.runtime.text import decode

try:
    import gmsh

    from fdal.meshes import cell_sizes
except OSError as missing:
    raise InputError(f"needs Gmsh, which lacks a system library ({missing}); docs/install.md lists them") from None

Entity = tuple[int, int]  # Gmsh's dimension and number.

_ORDER = 3  # Its cells follow a circle of 12 sides to 1e-5 of the radius.
_METRES = {"step": 1e-3, "iges": 1e-3, "brep": 1}  # Per unit of the model. OpenCASCADE's tolerances suit millimetres.
_PLANAR = 1e-5  # Of the extent.
_PADDING = 2e-7  # What OpenCASCADE adds to the extent of a bounding box, in the model's unit.
_NO_NAME = re.compile(r"(|Shapes|NONE|SOLID|COMPOUND|FACE|Open CASCADE STEP translator.*|=>.*)", re.IGNORECASE)
_COUNTER = re.compile(r"[\d.:]+")  # Of an assembly's members, unless it is the name of a part.
_PART = re.compile(r"\b(?:PRODUCT|MANIFOLD_SOLID_BREP)\s*\(\s*'((?:[^']|'')*)'(?:\s*,\s*'((?:[^']|'')*)')?")
_ESCAPE = re.compile(r"\\X2\\((?:[0-9A-F]{4})+)\\X0\\")  # STEP's spelling of other letters than ASCII.


def mesh_of(content: bytes, kind: str, scale: float, size: float | None) -> tuple[bytes, list[str]]:
    """The content of a .msh file, and notes on it. Each solid and face is a physical group with its CAD number."""
    gmsh.initialize(readConfigFiles=False)
    factor = scale * _METRES[kind]
    for name, value in {"General.Terminal": 0, "General.NumThreads": 1, "Mesh.Binary": 1}.items():
        gmsh.option.setNumber(name, value)
    with tempfile.TemporaryDirectory(prefix="fdal-") as folder:
        part, mesh = Path(folder, f"part.{kind}"), Path(folder, "part.msh")
        part.write_bytes(_as_plain_text(content, kind))
        with _refusing("cannot be read", "export it again"):
            notes = _import(part, kind)
            dimension = _dimension()
        with _refusing("has solids that cannot be joined", "unite them in the CAD program"):
            _join_and_name(dimension, _names_of_parts(content))
        with _refusing("cannot be meshed", "give a smaller size, or repair the part in the CAD program"):
            cell_sizes.generate(dimension, size and size / factor)
            gmsh.model.mesh.setOrder(_ORDER)
        gmsh.option.setNumber("Mesh.ScalingFactor", factor)
        gmsh.write(str(mesh))
        return mesh.read_bytes(), notes


def _as_plain_text(content: bytes, kind: str) -> bytes:
    """OpenCASCADE reads UTF-8 and older code pages, but no byte order mark, and in BREP no space after a heading."""
    text = decode(content)
    if kind == "brep":
        text = "".join(f"{line.rstrip()}\n" for line in text.splitlines())
    return content if "\N{REPLACEMENT CHARACTER}" in text else text.encode()


@contextmanager
def _refusing(complaint: str, advice: str) -> Iterator[None]:
    try:
        yield
    except Exception as error:
        if type(error) is not Exception:  # Gmsh raises no other kind.
            raise
        cause = re.sub(r" '.*fdal-.*'", "", str(error)).strip()
        raise InputError(f"{complaint} (Gmsh: {cause}); {advice}") from None


def _import(path: Path, kind: str) -> list[str]:
    """Keep the solids, or else the faces. Returns a note if faces were left out."""
    occ = gmsh.model.occ
    occ.importShapes(str(path), highestDimOnly=False, format=kind)
    occ.synchronize()
    if not (faces := len(gmsh.model.getEntities(2))):
        raise InputError("has no solid and no face; export the part itself, and not only its sketches or its assembly")
    for dimension in range(gmsh.model.getDimension())[::-1]:
        loose = [
            entity for entity in gmsh.model.getEntities(dimension) if not len(gmsh.model.getAdjacencies(*entity)[0])
        ]
        occ.remove(loose)
        occ.synchronize()
    if left_out := faces - len(gmsh.model.getEntities(2)):
        return [
            f"{left_out} of its faces belong to no solid, and were left out; if they are a body, export it as a solid"
        ]
    return []


def _dimension() -> int:
    """Faces that close a volume, as IGES has them, are sewn into solids."""
    occ = gmsh.model.occ
    if gmsh.model.getEntities(3):
        return 3
    extent = np.ptp(np.reshape(gmsh.model.getBoundingBox(-1, -1), (2, 3)), axis=0) - _PADDING
    if extent[2] < _PLANAR * extent.max():
        return 2
    occ.healShapes(tolerance=_PLANAR * extent.max() / 10, fixSmallEdges=False, fixSmallFaces=False)
    occ.synchronize()
    if not gmsh.model.getEntities(3) or not _is_closed():
        raise InputError(
            "has faces that enclose no solid; export it as solids, or draw a 2D part parallel to the x-y plane"
        )
    return 3


def _is_closed() -> bool:
    """Whether each edge with a length bounds two faces, or one face twice as a seam does."""
    faces = gmsh.model.getEntities(2)
    edges = [abs(tag) for _, tag in gmsh.model.getBoundary(faces, combined=False, oriented=False)]
    return not any(gmsh.model.occ.getMass(1, int(tag)) > 0 for tag in np.flatnonzero(np.bincount(edges) == 1))


def _join_and_name(dimension: int, parts: set[str]) -> None:
    """Solids that touch come to share their faces. Each piece keeps the number and the name of what it was part of."""
    solids, faces = gmsh.model.getEntities(dimension), gmsh.model.getEntities(dimension - 1)
    names = {entity: _name_of(entity, parts, is_solid=entity[0] == dimension) for entity in solids + faces}
    pieces = [[entity] for entity in solids + faces]
    if len(solids) > 1:
        # Gmsh renumbers the faces, and its map has the old numbers of any that it was given and did not change.
        gmsh.option.setNumber("Geometry.OCCBooleanPreserveNumbering", 0)
        _, pieces = gmsh.model.occ.fragment(solids, gmsh.model.occ.copy(faces))
        gmsh.model.occ.synchronize()
    for (of_dimension, number), own in zip(solids + faces, pieces, strict=True):
        if tags := [tag for piece_dimension, tag in own if piece_dimension == of_dimension]:
            gmsh.model.addPhysicalGroup(of_dimension, tags, number)
    _set_names(names)


def _set_names(names: dict[Entity, str]) -> None:
    """Gmsh gives a name to one group only, so the copies of a part in an assembly are counted."""
    copies = defaultdict(list)
    for (dimension, number), name in names.items():
        copies[dimension, name].append(number)
    for (dimension, name), numbers in copies.items():
        for count, number in enumerate(numbers if name else (), 1):
            gmsh.model.setPhysicalName(dimension, number, f"{name} #{count}" if len(numbers) > 1 else name)


def _names_of_parts(content: bytes) -> set[str]:
    return {_unescaped(name).replace("''", "'") for names in _PART.findall(decode(content)) for name in names}


def _name_of(entity: Entity, parts: set[str], is_solid: bool) -> str:
    """Gmsh gives the path through the assembly. A solid with no name of its own takes its part's."""
    path = _unescaped(gmsh.model.getEntityName(*entity))
    with_slashes = sorted((name for name in parts if "/" in name), key=len, reverse=True)
    steps = re.findall("|".join([*(f"{re.escape(name)}(?![^/])" for name in with_slashes), "[^/]+"]), path)
    for step in steps[::-1][: None if is_solid else 1]:
        name = " ".join(step.replace('"', "'").split())
        if not _NO_NAME.fullmatch(name) and (step in parts or not _COUNTER.fullmatch(name)):
            return name
    return ""


def _unescaped(text: str) -> str:
    return _ESCAPE.sub(lambda found: bytes.fromhex(found[1]).decode("utf-16-be"), text)
