"""The Newton matrix without a copy of K, and its transfers, by the C in compiled.c.

A sweep is as fast as memory delivers its data. PETSc's block matrix holds four numbers for each entry of K, and this
holds none. K in single precision makes a sweep no faster.
"""

import ctypes
from importlib import resources

import numpy as np
from firedrake.petsc import PETSc
from petsctools import get_petsc_dirs
from pyop2.compilation import load

from fdal.runtime.native import Integer, call
from fdal.runtime.parallel import Comm
from fdal.solvers.linear.blocks import Blocks
from fdal.solvers.linear.grids import Grid
from fdal.solvers.linear.matrices import NodalMatrix

_STIFF = 30  # Times the median of the curvatures: a node at which a state bound is active.
_SAMPLE = 1000  # Nodes, for that median.
_MOST_RINGS = 12
_REPEATS_PER_RING = 2
_SOURCE = resources.files(__package__).joinpath("compiled.c").read_text()


def library(source: str, comm: Comm) -> ctypes.CDLL:
    """Compiled for this processor, and kept in the cache of Firedrake's kernels."""
    headers = get_petsc_dirs(prefix="-I", subdir="include")
    folders = *get_petsc_dirs(prefix="-L", subdir="lib"), *get_petsc_dirs(prefix="-Wl,-rpath,", subdir="lib")
    return load(source, "c", cppargs=headers, ldargs=(*folders, "-lpetsc"), comm=comm)


def _for_pairs(scalar: PETSc.Mat) -> PETSc.Mat:
    """With its sizes, and no type yet."""
    matrix = PETSc.Mat().create(scalar.comm)
    matrix.setSizes([(2 * own, 2 * whole) for own, whole in scalar.getSizes()])
    return matrix


def paired_prolongation(grid: Grid) -> PETSc.Mat:
    """The grid's prolongation for each of the two interleaved unknowns."""
    matrix = _for_pairs(grid.prolongation)
    call(library(_SOURCE, grid.comm).create_interpolation, matrix, grid.prolongation)
    return matrix


class CompiledMatrix(NodalMatrix):
    """It can multiply, and sweep as PETSc's SOR does by default. Any other smoother needs a `CoupledMatrix`."""

    def __init__(self, grid: Grid) -> None:
        super().__init__(grid)
        self._library = library(_SOURCE, grid.comm)
        self.matrix = _for_pairs(grid.stiffness)
        call(self._library.create_newton, self.matrix, grid.stiffness, grid.adjoint_stiffness)

    def update(self, blocks: Blocks) -> None:
        self.blocks = Blocks(*(np.ascontiguousarray(block, dtype=float) for block in blocks))
        call(self._library.update, self.matrix, self.stiffness_diagonal, *self.blocks)
        self.matrix.stateIncrease()

    def focus(self, work: float) -> None:
        """Sweep again and again around the stiffest nodes, if they are few enough for so many more relaxations.

        The coarser grid has their penalty on all the corners of a cell, which holds the slope of y there as well. What
        that spoils lies nearby on each grid, and costs a point multiplier twice the iterations.
        """
        hessian, room = self.blocks.hessian, int(work / (4 * _REPEATS_PER_RING))
        sample = np.append(np.abs(hessian[:: 1 + len(hessian) // _SAMPLE]), 0)  # A rank may have no nodes.
        marked = hessian > _STIFF * np.median(sample)
        stiff = np.flatnonzero(marked)[:room]
        nodes, count, first, rings = np.empty(room, dtype=PETSc.IntType), Integer(len(stiff)), 0, 0
        nodes[: len(stiff)] = stiff
        while rings < _MOST_RINGS:
            size = count.value
            call(self._library.add_ring, self.matrix, marked, nodes, Integer(first), ctypes.byref(count), Integer(room))
            if count.value * (rings + 1) >= room:
                count.value = size
                break
            first, rings = size, rings + 1
        self._focus = np.sort(nodes[: count.value])
        call(self._library.focus, self.matrix, self._focus, count, Integer(_REPEATS_PER_RING * rings))
