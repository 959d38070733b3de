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
_NO_NAME = re.compile(r"(|Shapes|NONE|SOLID|COMPOUND|FACE|Open CASCADE STEP translator.*|=>.*|[\d.:]+)", re.IGNORECASE)
_ESCAPE = re.compile(r"\\X2\\((?:[0-9A-F]{4})+)\\X0\\")  # STEP's spelling of other letters than ASCII.


def mesh_of(content: bytes, kind: str, scale: float, size: float | None) -> bytes:
    """The content of a .msh file, in which each solid and each face is a physical group with the CAD file's number."""
    gmsh.initialize(readConfigFiles=False)
    factor = scale * _METRES[kind]
    for name, value in {"General.Terminal": 0, "General.NumThreads": 1, "Mesh.Binary": 1}.items():
        gmsh.option.setNumber(name, value)
    with tempfile.TemporaryDirectory(prefix="fdal-") as folder:
        part, mesh = Path(folder, f"part.{kind}"), Path(folder, "part.msh")
        part.write_bytes(_as_plain_text(content, kind))
        with _refusing("cannot be read", "export it again"):
            dimension = _import(part, kind)
        with _refusing("has solids that cannot be joined", "unite them in the CAD program"):
            _join_and_name(dimension)
        with _refusing("cannot be meshed", "give a smaller size, or repair the part in the CAD program"):
            cell_sizes.generate(dimension, size and size / factor)
            gmsh.model.mesh.setOrder(_ORDER)
        gmsh.option.setNumber("Mesh.ScalingFactor", factor)
        gmsh.write(str(mesh))
        return mesh.read_bytes()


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


def _import(path: Path, kind: str) -> int:
    """Returns the part's dimension. Faces that close a volume, as IGES has them, are sewn into solids."""
    occ = gmsh.model.occ
    occ.importShapes(str(path), highestDimOnly=True, format=kind)
    occ.synchronize()
    if not gmsh.model.getEntities(2):
        raise InputError("has no solid and no face; export the part itself, and not only its sketches or its assembly")
    if gmsh.model.getEntities(3):
        return 3
    extent = np.ptp(np.reshape(gmsh.model.getBoundingBox(-1, -1), (2, 3)), axis=0)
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


def _join_and_name(dimension: int) -> None:
    """Solids that touch come to share their faces. Each piece keeps the number and the name of what it was part of."""
    solids, faces = gmsh.model.getEntities(dimension), gmsh.model.getEntities(dimension - 1)
    names = {entity: _name_of(entity, is_solid=entity[0] == dimension) for entity in solids + faces}
    pieces = [[entity] for entity in solids + faces]
    if len(solids) > 1:
        gmsh.option.setNumber("Geometry.OCCBooleanPreserveNumbering", 0)  # Or Gmsh loses track of unchanged faces.
        _, pieces = gmsh.model.occ.fragment(solids, faces)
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


def _name_of(entity: Entity, is_solid: bool) -> str:
    """Gmsh gives the path through the assembly. A solid with no name of its own takes its part's."""
    path = _ESCAPE.sub(lambda found: bytes.fromhex(found[1]).decode("utf-16-be"), gmsh.model.getEntityName(*entity))
    words = [" ".join(word.replace('"', "'").split()) for word in path.split("/")]
    return next((word for word in words[::-1][: None if is_solid else 1] if not _NO_NAME.fullmatch(word)), "")
