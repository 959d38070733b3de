"""Ranks on machines that may not see the same files. All ranks must call these, and all return or raise alike."""

import os
import tempfile
from collections.abc import Callable
from contextlib import ExitStack
from pathlib import Path
from typing import TypeVar

from mpi4py import MPI

from fdal.runtime.errors import InputError
from fdal.runtime.parallel import Comm, anywhere, on_root

T = TypeVar("T")

ADVICE = "use a file system that all the machines share"
_MOST_NAMED = 3


def machines_where(comm: Comm, condition: bool) -> str:
    """The machines of the ranks on which this holds, as a message names them. It is empty if there are none."""
    if not anywhere(comm, condition):
        return ""
    names = list(dict.fromkeys(filter(None, comm.allgather(condition and MPI.Get_processor_name()))))
    rest = len(names) - _MOST_NAMED
    return ", ".join(names[:_MOST_NAMED]) + f" and {rest} more" * (rest > 0)


def root_machine(comm: Comm) -> str:
    return comm.bcast(MPI.Get_processor_name())


def read_on_root(comm: Comm, path: Path, read: Callable[[], T]) -> T:
    """`on_root`, for a task that reads `path`. If that fails since only other machines have the file, it says so."""
    try:
        return on_root(comm, read)
    except InputError:
        is_seen = os.path.exists(path)
        if comm.bcast(is_seen) or not (others := machines_where(comm, is_seen)):
            raise
    raise InputError(f"{path} is on {others} but not on {root_machine(comm)}, where rank 0 reads it; {ADVICE}")


def write_on_all(comm: Comm, write: Callable[[], T]) -> T:
    """Run `write` on every rank. An OSError on any is raised on all, so it may come only after its collective calls."""
    failure = None
    try:
        value = write()
    except OSError as error:
        failure = error
    if failed := machines_where(comm, failure is not None):
        first = next(filter(None, comm.allgather(failure)))
        raise OSError(first.errno, f"{first.strerror}" + f" on {failed}" * (comm.size > 1)) from failure
    return value


def require_shared(comm: Comm, folder: Path) -> None:
    """Raise an OSError unless all ranks can write to rank 0's `folder`.

    Another machine may have a folder of that name on its own disk, so each rank looks for a new file of rank 0's.
    """
    with ExitStack() as held:
        name = on_root(comm, lambda: held.enter_context(tempfile.NamedTemporaryFile(dir=folder, prefix=".fdal-")).name)
        if blind := machines_where(comm, not os.path.exists(folder / Path(name).name)):
            raise OSError(0, f"{blind} cannot see that folder of {root_machine(comm)}")
    if barred := machines_where(comm, not os.access(folder, os.W_OK)):
        raise OSError(0, f"that folder is read-only on {barred}")
