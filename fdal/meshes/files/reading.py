"""Reading a mesh file of any format."""

from pathlib import Path

from fdal.meshes.cells import MeshFile
from fdal.meshes.files.msh import parse_msh
from fdal.meshes.files.simplices import mesh_file
from fdal.runtime.text import read_bytes


def read_mesh_file(path: Path) -> MeshFile:
    """The text of an InputError follows the file's name."""
    return read_msh(read_bytes(path))


def read_msh(content: bytes) -> MeshFile:
    """A Gmsh file, in format 2.2 or 4.1."""
    return mesh_file(parse_msh(content))
