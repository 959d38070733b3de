"""Calling C: PETSc's public functions that petsc4py does not wrap, and fdal's own."""

import ctypes
from typing import Any

import numpy as np
from firedrake.petsc import PETSc

petsc = ctypes.CDLL(PETSc.__file__)
Integer = np.ctypeslib.as_ctypes_type(PETSc.IntType)


def call(function: Any, *arguments: Any) -> None:
    """PETSc objects and arrays go as pointers."""
    if error := function(*map(_for_c, arguments)):
        raise PETSc.Error(error)


def _for_c(argument: Any) -> Any:
    if isinstance(argument, PETSc.Object):
        return ctypes.c_void_p(argument.handle)
    return ctypes.c_void_p(argument.ctypes.data) if isinstance(argument, np.ndarray) else argument
