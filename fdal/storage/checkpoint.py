"""checkpoint.h5: a Firedrake CheckpointFile with a mesh, fields and a JSON header, sealed with a checksum.

The seal is 16 bytes after the end of the HDF5 data: "fdal-crc", then the CRC-32 of all before it in hexadecimal. It is
checked before HDF5 sees the file, because a damaged file can crash or hang a parallel read.
"""

import json
import os
import zlib
from collections.abc import Sequence
from pathlib import Path
from typing import Any, BinaryIO

import h5py
from firedrake import CheckpointFile, Function
from firedrake.petsc import PETSc

from fdal.meshes.topology import refuse_interior_facets
from fdal.runtime.errors import InputError
from fdal.runtime.kernels import share_compilation
from fdal.runtime.machines import ADVICE, machines_where, require_shared, root_machine
from fdal.runtime.parallel import Comm, anywhere, on_root, totals
from fdal.storage.folder import require_room, strict
from fdal.storage.ownership import SEAL

FORMAT_VERSION = 2

_BYTES_PER_CELL = {2: 360, 3: 600}  # Somewhat more than the mesh and seven fields take.
_SEAL_BYTES = 16
_READ_AT_ONCE = 2**24


def save(path: Path, fields: Sequence[Function], header: dict[str, Any]) -> None:
    """Replace the file at `path` in one step, or raise an OSError and leave it as it was."""
    mesh = fields[0].function_space().mesh()
    comm, partial = mesh.comm, path.with_name(path.name + ".partial")
    header = {"format_version": FORMAT_VERSION, "mesh": mesh.name, "fields": [f.name() for f in fields], **header}
    (cells,) = totals(comm, mesh.cell_set.size)
    require_shared(comm, path.parent)
    # A killed run may have left one, and its ranks on a machine that was cut off may still have it open.
    on_root(comm, lambda: partial.unlink(missing_ok=True))
    try:
        on_root(comm, lambda: require_room(path.parent, int(cells) * _BYTES_PER_CELL[mesh.topological_dimension]))
        failure = None
        try:
            with CheckpointFile(str(partial), "w", comm=comm) as file:
                file.save_mesh(mesh)
                for field in fields:
                    file.save_function(field)
        except (OSError, PETSc.Error) as error:
            failure = error
        if anywhere(comm, failure is not None):
            raise OSError(0, "HDF5 could not write it") from failure
        on_root(comm, lambda: _finish(partial, path, header))
    finally:
        on_root(comm, lambda: partial.unlink(missing_ok=True))


def _finish(partial: Path, path: Path, header: dict[str, Any]) -> None:
    with h5py.File(partial, "a") as file:
        file["fdal"] = json.dumps(strict(header))
    with partial.open("r+b") as file:
        file.write(_seal(file, partial.stat().st_size))
        file.flush()
        os.fsync(file.fileno())
    partial.replace(path)


def _seal(file: BinaryIO, size: int) -> bytes:
    checksum = 0
    for start in range(0, size, _READ_AT_ONCE):
        checksum = zlib.crc32(file.read(min(_READ_AT_ONCE, size - start)), checksum)
    return SEAL + b"%08x" % checksum


def _stored_seal(path: Path) -> bytes | None:
    try:
        with path.open("rb") as file:
            file.seek(-_SEAL_BYTES, os.SEEK_END)
            return file.read()
    except OSError:
        return None


def read_header(path: Path, comm: Comm) -> dict[str, Any]:
    """The header of a sound checkpoint, or an InputError."""

    def read() -> dict[str, Any]:
        try:
            with path.open("rb") as file:
                if _seal(file, path.stat().st_size - _SEAL_BYTES) != file.read():
                    raise InputError(f"the checkpoint {path} is damaged: it does not match its checksum")
        except OSError as error:
            raise InputError(f"cannot read the checkpoint {path}: {error.strerror}") from error
        with h5py.File(path, "r") as file:
            header = json.loads(file["fdal"][()])
        if header["format_version"] > FORMAT_VERSION:
            raise InputError(f"the checkpoint {path} has format {header['format_version']}, which needs a newer fdal")
        return header

    return on_root(comm, read)


def read_fields(path: Path, header: dict[str, Any], names: Sequence[str], comm: Comm) -> list[Function]:
    """From a checkpoint whose header has been read. All ranks open the file, so each must find the same one."""
    seal = _stored_seal(path)
    if blind := machines_where(comm, seal != comm.bcast(seal)):
        raise InputError(f"{blind} cannot see the checkpoint {path} of {root_machine(comm)}; {ADVICE}")
    share_compilation(comm)
    with CheckpointFile(str(path), "r", comm=comm) as file:
        mesh = file.load_mesh(header["mesh"])
        refuse_interior_facets(mesh)
        return [file.load_function(mesh, name) for name in names]
