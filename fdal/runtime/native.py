"""Calling C: PETSc's public functions that petsc4py does not wrap, and fdal's own."""

import ctypes
from typing import Any

import numpy as np
from firedrake.petsc import PETSc
from petsctools import get_petsc_dirs
from pyop2.compilation import load

from fdal.runtime.parallel import Comm

petsc = ctypes.CDLL(PETSc.__file__)
Integer = np.ctypeslib.as_ctypes_type(PETSc.IntType)


def library(source: str, comm: Comm) -> ctypes.CDLL:
    """Compiled for this processor, and kept in the cache of Firedrake's kernels."""
    headers = get_petsc_dirs(prefix="-I", subdir="include")
    folders = *get_petsc_dirs(prefix="-L", subdir="lib"), *get_petsc_dirs(prefix="-Wl,-rpath,", subdir="lib")
    return load(source, "c", cppargs=headers, ldargs=(*folders, "-lpetsc"), comm=comm)


def call(function: Any, *arguments: Any) -> None:
    """PETSc objects and arrays go as pointers."""
    if error := function(*map(_for_c, arguments)):
        raise PETSc.Error(error)


def _for_c(argument: Any) -> Any:
    if isinstance(argument, PETSc.Object):
        return ctypes.c_void_p(argument.handle)
    return ctypes.c_void_p(argument.ctypes.data) if isinstance(argument, np.ndarray) else argument
