"""CAD files: telling them from meshes, having Gmsh mesh them, and knowing that mesh again among a run's results."""

import hashlib
import importlib.util
import re
import shlex
from dataclasses import replace
from pathlib import Path

import numpy as np

from fdal.meshes import KEPT_MESH
from fdal.meshes.cells import MeshFile, Names
from fdal.meshes.files.reading import read_msh
from fdal.runtime.errors import InputError
from fdal.runtime.isolation import Failed, TimedOut, isolated
from fdal.runtime.text import decode

KEPT_FORMAT = 1
SECONDS = 600  # The default limit on Gmsh's time.

_SUFFIXES = {".step": "step", ".stp": "step", ".iges": "iges", ".igs": "iges", ".brep": "brep", ".brp": "brep"}
_STARTS = {
    "step": r"\s*(/\*.*?\*/\s*)*ISO-10303-21\s*;",
    "iges": r"[^\n]{72}S[ 0]{6}1\b",
    "brep": r"(DBRep_DrawableShape)?\s*CASCADE Topology V",
}
_HEAD = 2**12
_OTHER_PROGRAMS = (".sldprt", ".sldasm", ".x_t", ".x_b", ".sat", ".ipt", ".iam", ".catpart", ".prt", ".f3d", ".fcstd")
_COUNT = re.compile(r" #\d+$")  # Of the copies of a part, as `mesher.py` names them.
_STAMP = re.compile(rb"\$fdal\n(\d+) (\w+)\n([^$]*)\$Endfdal\n\Z")  # The format, the source's hash, and notes.


def cad_format(path: Path) -> str | None:
    """By the file's content, which Gmsh would not look at. None for what may be a mesh."""
    suffix = path.suffix.lower()
    if suffix in (".geo", ".geo_unrolled"):
        source, mesh = (shlex.quote(str(name)) for name in (path, path.with_suffix(".msh")))
        raise InputError(
            "is a Gmsh script, which can run any command, so fdal does not open it. If you trust it, mesh it with "
            f"`gmsh {source} -3 -order 2 -o {mesh}`, and name that file"
        )
    try:
        with path.open("rb") as file:
            head = decode(file.read(_HEAD))
    except (OSError, ValueError):
        return None  # Its reader will say why.
    found = next((name for name, start in _STARTS.items() if re.match(start, head, re.DOTALL | re.IGNORECASE)), None)
    if not found and suffix in _SUFFIXES:
        raise InputError(f"does not begin as {_SUFFIXES[suffix].upper()} files do; export it again, uncompressed")
    if not found and suffix in _OTHER_PROGRAMS:
        raise InputError("is in a CAD program's own format; export it from there as STEP")
    return found


def meshed(content: bytes, kind: str, scale: float, size: float | None, seconds: float, results: Path | None) -> bytes:
    """A Gmsh mesh of the part, with a stamp of what it was made from. One among earlier `results` is used again."""
    source = hashlib.sha256(content + repr((float(scale), size and float(size))).encode()).hexdigest()
    if results and (kept := _kept_mesh(results / KEPT_MESH, source)):
        return kept
    if not importlib.util.find_spec("gmsh"):
        raise InputError(
            'is a CAD file, which needs Gmsh; run `make env`, or `pip install ".[cad]"` in a clone of fdal'
        )
    try:
        mesh, notes = isolated("fdal.meshes.mesher:mesh_of", content, kind, scale, size, seconds=seconds)
    except TimedOut as error:
        advice = "give a larger size, remove small features, or allow more seconds with timeout"
        raise InputError(f"Gmsh did not finish meshing it: {error}; {advice}") from None
    except Failed as error:
        raise InputError(
            f"Gmsh failed on it: {error}; try another size, or repair the part and export it again"
        ) from None
    return mesh + "\n".join(["$fdal", f"{KEPT_FORMAT} {source}", *notes, "$Endfdal\n"]).encode()


def is_kept_mesh(path: Path) -> bool:
    try:
        with path.open("rb") as file:
            file.seek(max(path.stat().st_size - _HEAD, 0))
            return bool(_STAMP.search(file.read()))
    except OSError:
        return False


def as_parts(content: bytes) -> MeshFile:
    """The mesh of a CAD part, with one name for all the copies of a solid, and a note on solids that overlap."""
    file, stamp = read_msh(content), _STAMP.search(content[-_HEAD:])
    regions, notes = file.cells.regions, (*file.notes, *(decode(stamp[3]).splitlines() if stamp else ()))
    owners = np.bincount(np.concatenate(list(regions.values())))
    if shared := [tag for tag, numbers in regions.items() if owners[numbers].max() > 1]:
        listed = ", ".join(map(str, shared))
        notes += (f"the solids {listed} overlap, and their common cells are in each; cut one from the other in CAD",)
    return replace(
        file,
        region_names=_with_common_names(file.region_names),
        boundary_names=_with_common_names(file.boundary_names),
        notes=notes,
        is_exact=True,
    )


def _with_common_names(names: Names) -> Names:
    common: dict[str, tuple[int, ...]] = {}
    for name, tags in names.items():
        stem = _COUNT.sub("", name)
        common[stem] = common.get(stem, ()) + tags
    return {**common, **names}


def _kept_mesh(path: Path, source: str) -> bytes | None:
    try:
        content = path.read_bytes()
    except OSError:
        return None
    stamp = _STAMP.search(content[-_HEAD:])
    if stamp and int(stamp[1]) > KEPT_FORMAT:
        raise InputError(f"its mesh {path} has format {int(stamp[1])}, which needs a newer fdal")
    return content if stamp and stamp[2].decode() == source else None
