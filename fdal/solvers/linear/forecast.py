"""The work of a Newton step by multigrid and by a factorisation, from counts alone, so that the choice is repeatable.

The unit is the work of applying one entry of a sparse matrix, which takes about a nanosecond.
"""

import math
from collections.abc import Iterable, Sequence
from functools import cached_property
from typing import NamedTuple

import numpy as np
from firedrake.petsc import PETSc

from fdal.meshes.capacity import has_room_for_factors
from fdal.runtime.native import call, petsc

# MUMPS's work, in that unit. They are fitted to meshes of about 20,000 nodes, in 2D, in 3D and of thin walls.
_PER_ENTRY = 20  # For each entry of the factors, to assemble and to store it.
_PER_OPERATION = 0.02  # Its dense blocks run at BLAS's speed.
_PER_SOLVE = 1.5  # For each entry, in one solve.
_ANALYSIS = 2  # A factorisation that must first be ordered and analysed costs this many times as much.
_UNREPAID = 0.3  # Of a step: what is left of the analysis, where factors for each step also save a few steps.
_SOLVES_IN_A_STEP = 4
_NEGLIGIBLE_WORK = 1e8  # A step with less takes no longer than a change of solver.
_DEAR_WORK = 1e7  # A factorisation with more takes longer than Python's share of a few solves.
_BYTES_PER_ENTRY = 8
_SYMMETRIC = 0.6  # The work and the memory of LDLᵀ with its pivoting, over those of LU.

# MUMPS's approximate minimum fill, for K alone. Its usual ordering saves a tenth of a thin part's factors, and takes
# longer than making them.
QUICK_ORDERING = 2
_LEAST_FILL = 5  # No mesh's LU factors have fewer entries than this times n log n.
_ESTIMATED_ENTRIES, _ESTIMATED_OPERATIONS = 20, 1  # MUMPS's INFOG and RINFOG after its analysis.
_OPTIONS = 64  # More numbers than PETSc's MatFactorInfo holds.
BEATEN = "a factorisation is forecast to take less work than multigrid"


def _size(factors: PETSc.Mat) -> tuple[float, float]:
    """Entries and operations. MUMPS gives a count beyond 32 bits in millions, and negative."""
    entries = factors.getMumpsInfog(_ESTIMATED_ENTRIES)
    return max(entries, -1e6 * entries), factors.getMumpsRinfog(_ESTIMATED_OPERATIONS)


def work_of_cycle(matrices: Iterable[PETSc.Mat], sweeps: int, unknowns: int = 2) -> float:
    """With K on each grid. Two symmetric sweeps, two residuals and the Krylov method each apply K."""
    entries = sum(matrix.getInfo(PETSc.Mat.InfoType.GLOBAL_SUM)["nz_used"] for matrix in matrices)
    return unknowns * (4 * sweeps + 3) * entries


def work_of_factors(factors: PETSc.Mat) -> tuple[float, float]:
    """Of making these of MUMPS's with their analysis, and of one solve with them."""
    entries, operations = _size(factors)
    return _ANALYSIS * (_PER_ENTRY * entries + _PER_OPERATION * operations), _PER_SOLVE * entries


class Fill(NamedTuple):
    """The size of K's own LU factors, on a mesh of so many nodes."""

    nodes: int
    entries: float
    operations: float

    def least_for(self, nodes: int) -> "Fill":
        """On a finer mesh of the part. It grows at least as that of a flat one does."""
        growth = nodes / self.nodes
        return Fill(nodes, self.entries * growth, self.operations * growth**1.5)


class DirectForecast:
    """For a Newton matrix with so many `unknowns` at each node of this K.

    `fill` is that of the finest mesh which has been analysed so far, if any.
    """

    def __init__(self, stiffness: PETSc.Mat, unknowns: int, symmetric: bool, fill: Fill | None) -> None:
        self._stiffness, self._unknowns, self._comm = stiffness, unknowns, stiffness.comm.tompi4py()
        self._share, self.fill = _SYMMETRIC if symmetric else 1, fill
        nodes = stiffness.getSize()[0]
        self._least = Fill(nodes, _LEAST_FILL * nodes * math.log(nodes + 1), 0)
        self._lower_bounds = [self._least, fill.least_for(nodes)] if fill else [self._least]
        self._least_work = max(map(self._work, self._lower_bounds))

    def beats(self, works: Sequence[float], matrix_changes: bool = True) -> bool:
        """Whether the factors fit, and multigrid has lost more by these steps' work than the change would cost.

        Nobody knows how many steps are left. By this rule, as in renting skis, a wrong guess costs at most one change.
        K is analysed only if the factors may win.
        """

        def repays(fill: Fill) -> bool:
            step = self._work(fill, matrix_changes)
            lost = sum(max(work - step, 0) for work in works)
            change = (_UNREPAID if matrix_changes else _ANALYSIS) * self._work(fill)
            return works[-1] > max(step, _NEGLIGIBLE_WORK) and lost > change

        return all(map(repays, self._lower_bounds)) and self.fits and repays(self._analysed)

    @property
    def is_negligible(self) -> bool:
        return self._least_work < _NEGLIGIBLE_WORK and self._work(self._analysed) < _NEGLIGIBLE_WORK

    @cached_property
    def is_dear(self) -> bool:
        return self._least_work > _DEAR_WORK or self._work(self._analysed) > _DEAR_WORK

    @cached_property
    def fits(self) -> bool:
        return self._has_room(self._least) and self._has_room(self._analysed)

    def _has_room(self, fill: Fill) -> bool:
        return has_room_for_factors(self._comm, self._share * _BYTES_PER_ENTRY * fill.entries * self._unknowns**2)

    def _work(self, fill: Fill, factorising: bool = True) -> float:
        """Of a step, which keeps the analysis of the last. MUMPS's speed-up is taken as the root of the ranks."""
        entries, operations = fill.entries * self._unknowns**2, fill.operations * self._unknowns**3
        work = _SOLVES_IN_A_STEP * _PER_SOLVE * entries + factorising * (
            _PER_ENTRY * entries + _PER_OPERATION * operations
        )
        return self._share * work * math.sqrt(self._comm.size)

    @cached_property
    def _analysed(self) -> Fill:
        """MUMPS analyses K, and factorises nothing."""
        pc = PETSc.PC().create(self._comm)
        pc.setOperators(self._stiffness)
        pc.setType("lu")
        pc.setFactorSolverType("mumps")
        pc.setFactorSetUpSolverType()
        if self._unknowns == 1:
            pc.getFactorMatrix().setMumpsIcntl(7, QUICK_ORDERING)
        call(petsc.MatLUFactorSymbolic, pc.getFactorMatrix(), self._stiffness, None, None, np.zeros(_OPTIONS))
        self.fill = Fill(self._least.nodes, *_size(pc.getFactorMatrix()))
        pc.destroy()
        return self.fill
