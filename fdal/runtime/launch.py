"""Starting MPI and Firedrake from the command line, where either may be missing."""

import ctypes
import gc
import importlib
import importlib.metadata
import importlib.util
import os
import re
import sys
from collections.abc import Callable, Sequence
from typing import Any, TypeVar

from fdal.runtime.errors import InputError

T = TypeVar("T")

OLDEST_FIREDRAKE = (2026, 10)
# Open MPI otherwise starts a daemon and looks for networks, even for one rank. That is a fifth of a small run.
_ALONE = {"OMPI_MCA_ess_singleton_isolated": "1", "OMPI_MCA_pml": "ob1"}
_SET_BY_LAUNCHERS = ("OMPI_COMM_WORLD_SIZE", "PMIX_RANK", "PMI_RANK", "PMI_FD", "SLURM_PROCID", "ALPS_APP_PE")
_M_TRIM_THRESHOLD, _M_MMAP_MAX = -1, -4  # glibc's names.


def _world() -> Any:
    if not importlib.util.find_spec("mpi4py"):
        return None
    is_launched = any(name in os.environ for name in _SET_BY_LAUNCHERS)
    added = {name: value for name, value in _ALONE.items() if not is_launched and name not in os.environ}
    os.environ.update(added)
    try:
        from mpi4py import MPI
    finally:
        for name in added:  # A benchmark or a study may start several ranks from this process.
            del os.environ[name]
    return MPI.COMM_WORLD


def is_root() -> bool:
    return _world() is None or _world().rank == 0


def barrier() -> None:
    if _world() is not None:
        _world().Barrier()


def on_root(task: Callable[[], T]) -> T:
    if _world() is None:
        return task()
    from fdal.runtime import parallel

    return parallel.on_root(_world(), task)


def abort() -> None:
    """End all ranks, which would otherwise wait for this one for ever."""
    if _world() is not None and _world().size > 1:
        sys.stderr.flush()
        _world().Abort(1)


def split_petsc_options(words: Sequence[str]) -> tuple[list[str], list[str]]:
    """fdal's own words, and the single-dash options with their values."""
    own: list[str] = []
    petsc: list[str] = []
    awaits_value = False
    for word in words:
        option = word != "-h" and bool(re.match(r"-(?!inf$|nan$)[A-Za-z]", word))
        if option or (awaits_value and not word.startswith(("--", "-h")) and not word.lower().endswith(".toml")):
            petsc.append(word)
        elif re.fullmatch(r"-([\d.].*|inf|nan)", word) and own and own[-1].startswith("--"):
            own[-1] += f"={word}"  # argparse would take -1e-3 for a flag.
        else:
            own.append(word)
        awaits_value = option
    return own, petsc


def require_firedrake() -> None:
    if not importlib.util.find_spec("firedrake"):
        raise InputError(
            "this needs Firedrake, which this Python does not have. On Debian, `make env` in a clone of fdal builds "
            "it; elsewhere see https://www.firedrakeproject.org/install.html, and install fdal into that environment"
        )
    check_firedrake_release()


def check_firedrake_release() -> None:
    """An older Firedrake would fail at an import, with no word of why."""
    try:
        version = importlib.metadata.version("firedrake")
    except importlib.metadata.PackageNotFoundError:
        return
    if tuple(map(int, re.findall(r"\d+", version)[:2])) < OLDEST_FIREDRAKE:
        raise InputError(
            f"fdal needs Firedrake {'.'.join(map(str, OLDEST_FIREDRAKE))} or later, and this Python has {version}; "
            "upgrade it, or leave its environment and run `make env` in a clone of fdal"
        )


def _reuse_freed_memory() -> None:
    """glibc would return each large array to the system, which must then clear its pages for the next.

    That is a tenth of a large run. `release_memory` still returns what is free between meshes.
    """
    if set_option := getattr(ctypes.CDLL(None), "mallopt", None):
        set_option(_M_MMAP_MAX, 0)
        set_option(_M_TRIM_THRESHOLD, -1)


def start_firedrake(petsc_options: Sequence[str] = ()) -> None:
    """Import Firedrake, which hands the command line to PETSc."""
    require_firedrake()
    _reuse_freed_memory()
    _world()
    # Otherwise PETSc would take SIGTERM for a crash.
    words, sys.argv = sys.argv, [sys.argv[0], "-no_signal_handler", *petsc_options]
    gc.disable()  # The import makes a million lasting objects, and scanning them again and again takes a third of it.
    # Firedrake loads matplotlib if it can, which costs each rank half a second.
    without_plots = "matplotlib" not in sys.modules
    if without_plots:
        sys.modules["matplotlib"] = None  # type: ignore[assignment]
    try:
        importlib.import_module("firedrake")
    finally:
        if without_plots:
            del sys.modules["matplotlib"]
        gc.freeze()
        gc.enable()
        sys.argv = words
