"""Refusing a mesh that cannot fit, before any of it is built."""

import math
import os
import resource
from pathlib import Path

import numpy as np
from firedrake import MeshGeometry
from firedrake.petsc import PETSc
from mpi4py import MPI

from fdal.runtime.errors import InputError
from fdal.runtime.parallel import Comm, maxima, totals

SMALL_NODES = {2: 30000, 3: 5000}  # Up to here, factorising the Newton matrix costs little.

_CELLS_PER_NODE = {2: 2, 3: 6}
# A little below the measured peaks of the multigrid path, so that nothing that fits is refused.
_BYTES_PER_NODE = {2: 1450, 3: 3300}
_ADAPTIVE_MEMORY = 5  # Times that, for the estimate and the robust V-cycle.
_BASE_BYTES_PER_NODE = {2: 800, 3: 3500}
_INDICES = int(np.iinfo(PETSc.IntType).max) + 1  # 2³¹, unless PETSc was built with 64-bit indices.
# PETSc numbers the two unknowns of each node.
_MOST_NODES = _INDICES // 2
# So it does the points of a stored mesh and the lists of their parts, of which the longest has 6 or 36 for each node.
_MOST_STORED_NODES = {2: _INDICES // 6, 3: _INDICES // 36}
_BEYOND_ANY_MACHINE = 1e280  # Larger counts are reported as this one, so that their bytes are still a float.
_FILL = {2: 300, 3: 600}  # Measured bytes of the factors, over n log n in 2D and n^(4/3) in 3D.
_RANKS_ON_HOST = MPI.Comm.Create_keyval()


def _factor_bytes(dimension: int, nodes: float) -> float:
    """About the size of the Newton matrix's LU factors under nested dissection."""
    return _FILL[dimension] * (nodes * math.log(nodes + 1) if dimension == 2 else nodes ** (4 / 3))


def factors_fit(comm: Comm, dimension: int, nodes: int) -> bool:
    return has_room_for_factors(comm, _factor_bytes(dimension, nodes))


def has_room_for_factors(comm: Comm, size: float) -> bool:
    """Whether MUMPS has room for so many bytes, and as much again to work in."""
    return 2 * size < _available_memory(comm)


def _available_memory(comm: Comm) -> float:
    if not (neighbours := comm.Get_attr(_RANKS_ON_HOST)):
        host = comm.Split_type(MPI.COMM_TYPE_SHARED)
        comm.Set_attr(_RANKS_ON_HOST, neighbours := host.size)
        host.Free()
    share = _host_memory() / neighbours
    address_space = resource.getrlimit(resource.RLIMIT_AS)[0]
    return comm.size * -maxima(comm, -min(share, address_space if address_space > 0 else math.inf))[0]


def check_refinement(mesh: MeshGeometry, refine: int, factorised: bool = False, checkpoint: bool = False) -> None:
    """Raise an InputError if so many refinements cannot fit in memory, or in a checkpoint."""
    dimension = mesh.topological_dimension
    (cells,) = totals(mesh.comm, mesh.cell_set.size)
    nodes = cells / _CELLS_PER_NODE[dimension] * 2.0 ** min(dimension * refine, math.log2(_BEYOND_ANY_MACHINE))
    check_capacity(mesh.comm, dimension, nodes, factorised=factorised, checkpoint=checkpoint)


def most_nodes(mesh: MeshGeometry, checkpoint: bool) -> float:
    """That an adaptive mesh may come to have."""
    dimension = mesh.topological_dimension
    fitting = _available_memory(mesh.comm) / (_ADAPTIVE_MEMORY * _BYTES_PER_NODE[dimension])
    return min(fitting, _MOST_STORED_NODES[dimension] if checkpoint else _MOST_NODES)


def check_capacity(
    comm: Comm, dimension: int, nodes: float, base: bool = False, factorised: bool = False, checkpoint: bool = False
) -> None:
    """Raise an InputError unless a solve on so many nodes may fit. A base mesh also starts out whole on rank 0."""
    if checkpoint and _MOST_STORED_NODES[dimension] < nodes <= _MOST_NODES:
        raise InputError(
            f"a checkpoint numbers the mesh with 32-bit integers, which end at {_MOST_STORED_NODES[dimension]:.3g} "
            f"nodes in {dimension}D, and this mesh has about {nodes:.3g}; refine less, or run without checkpoints"
        )
    nodes = min(nodes, _BEYOND_ANY_MACHINE)
    factors = _factor_bytes(dimension, min(nodes, _MOST_NODES)) if factorised else 0
    demands = [(nodes * _BYTES_PER_NODE[dimension] + factors, _available_memory(comm))]
    if base:
        demands.append((nodes * _BASE_BYTES_PER_NODE[dimension], comm.bcast(_host_memory())))
    for needed, limit in demands:
        if needed > limit:
            raise InputError(
                f"a mesh of about {nodes:.3g} nodes needs at least {needed / 1e9:.3g} GB of memory, and there are "
                f"{limit / 1e9:.3g} GB; use fewer cells or refinements, or more machines"
            )
    if nodes > _MOST_NODES:
        raise InputError(
            f"a mesh of about {nodes:.3g} nodes is beyond PETSc's 32-bit indices; refine less, "
            "or build PETSc with 64-bit ones"
        )


def _host_memory() -> float:
    """Physical memory, or the tightest limit of this process's control group and those above it."""
    limits = [os.sysconf("SC_PAGE_SIZE") * os.sysconf("SC_PHYS_PAGES")]
    membership = Path("/proc/self/cgroup")
    for line in membership.read_text().splitlines() if membership.exists() else []:
        _, controllers, name = line.split(":", 2)
        group = Path(name.lstrip("/"))
        for folder in (group, *group.parents):
            file = Path("/sys/fs/cgroup", controllers, folder, "memory.limit_in_bytes" if controllers else "memory.max")
            if os.access(file, os.R_OK) and (text := file.read_text().strip()).isdecimal():
                limits.append(int(text))
    return min(limits)
