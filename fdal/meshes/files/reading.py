"""Reading a mesh file of any format."""

import importlib
from pathlib import Path

from fdal.meshes.cells import MeshFile
from fdal.meshes.files.identification import GMSH, Format, identify
from fdal.meshes.files.msh import parse_msh
from fdal.meshes.files.simplices import mesh_file
from fdal.meshes.files.sources import Source
from fdal.runtime.errors import InputError
from fdal.runtime.isolation import Failed, TimedOut, isolated
from fdal.runtime.text import read_bytes

_MOST_SECONDS = 86400  # The reader sets itself a limit by the size of its files.
_QUOTED = 120  # The characters of a library's complaint that a message repeats.
_TOO_LARGE = (
    "declares more nodes or elements than memory holds, or than a file of its size can; "
    "if it is damaged save it again, and if not mesh it more coarsely"
)


def read_mesh_file(path: Path) -> MeshFile:
    """The format is known by the content, or else by the suffix. An InputError's text follows the file's name."""
    content = read_bytes(path)
    kind = identify(content, path)
    if kind is GMSH:
        return read_msh(content)
    del content
    try:
        return isolated(f"{__name__}:{read_here.__name__}", path, kind, seconds=_MOST_SECONDS)
    except (Failed, TimedOut) as error:
        raise InputError(_failed(kind, str(error))) from None


def read_msh(content: bytes) -> MeshFile:
    """A Gmsh file, in format 2.2 or 4.1."""
    return mesh_file(parse_msh(content))


def read_here(path: Path, kind: Format) -> MeshFile:
    """In this process, which a damaged file can make a library crash."""
    try:
        reader = importlib.import_module(f"{__package__}.formats.{kind.module}")
        return mesh_file(reader.read(Source(path)))
    except InputError:
        raise
    except ImportError as error:
        package = (error.name or str(error)).partition(".")[0]
        raise InputError(f"is in {kind.name} format, which needs the Python package {package}; install it") from None
    except MemoryError:
        raise InputError(_TOO_LARGE) from None
    except Exception as error:  # The libraries raise whatever their code runs into.
        cause = " ".join(f"{type(error).__name__}: {error}".split()).removesuffix(":")[:_QUOTED]
        raise InputError(_failed(kind, cause)) from None


def _failed(kind: Format, cause: str) -> str:
    return f"is damaged or truncated: the {kind.name} reader failed on it ({cause}); copy or save it again"
