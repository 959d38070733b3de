"""Compiling Firedrake's kernels on several machines at once, whose processors may differ."""

import hashlib
import itertools
import platform
from functools import cache
from pathlib import Path

from mpi4py import MPI
from pyop2 import caching, mpi
from pyop2.configuration import configuration

from fdal.runtime.parallel import Comm

# The keys of /proc/cpuinfo that give a processor's instruction set on x86, Arm, POWER and RISC-V, and then its model.
_INSTRUCTIONS = ("flags", "Features", "cpu", "isa")
_MODEL = ("vendor_id", "cpu family", "model", "CPU implementer", "CPU architecture", "CPU part")

_PREPARED = MPI.Comm.Create_keyval()


def share_compilation(comm: Comm) -> None:
    """Prepare PyOP2 to compile for `comm`, while all its ranks are together."""
    _compile_for_each_processor()
    if not comm.Get_attr(_PREPARED):
        caching.clear_memory_cache(comm)  # It remembers the folder of any kernel that the user's script has run.
        comm.Set_attr(_PREPARED, True)
    # PyOP2 would otherwise split the whole of `comm` at the first kernel that a cache lacks. If one machine's cache has
    # that kernel and another's does not, only some ranks would come to the split, and wait there for ever.
    holder = mpi.temp_internal_comm(comm)
    with holder as internal:
        mpi.compilation_comm(internal, holder)


def _compile_for_each_processor() -> None:
    """PyOP2 compiles with -march=native, and its cache's key names no processor. So each kind gets a folder of its own.

    A compiler flag cannot name the processor, since PyOP2 requires the same flags on all ranks. Without node-local
    compilation, all machines would copy rank 0's library, and from its temporary folder, which they may not even see.
    """
    folder, own = Path(configuration["cache_dir"]), f"cpu-{_processor()}"
    configuration.reconfigure(
        cache_dir=str(folder if folder.name == own else folder / own), node_local_compilation=True
    )


@cache
def _processor() -> str:
    """A digest that machines have in common only if they can run each other's native code."""
    description = _first_core()
    if any(key in description for key in _INSTRUCTIONS):
        words = [description.get(key) for key in (*_INSTRUCTIONS, *_MODEL)]
    else:
        words = [platform.node()]  # Nothing shows that any other machine is alike.
    return hashlib.sha256(repr(words).encode()).hexdigest()[:16]


def _first_core() -> dict[str, str]:
    try:
        with open("/proc/cpuinfo", errors="replace") as file:
            entries = (line.partition(":") for line in itertools.takewhile(str.strip, file))
            return {key.strip(): value.strip() for key, _, value in entries}
    except OSError:
        return {}
