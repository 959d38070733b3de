"""The labels that Firedrake gives a DMPlex, from its cones. They serve `shortcut`."""

import numpy as np
from firedrake.cython import dmcommon
from firedrake.petsc import PETSc
from mpi4py import MPI

from fdal.meshes.topology import Cones, complete_label, set_stratum
from fdal.runtime.parallel import Array

_CLASSES = ("pyop2_core", "pyop2_owned", "pyop2_ghost")
_CORE, _OWNED, GHOST = range(3)


def classify(plex: PETSc.DMPlex, cones: Cones, corners: Array) -> Array:
    """PyOP2's classes: ghost points, the owned points of cells that touch a ghost, and the core."""
    classes = np.full(plex.getChart()[1], _CORE, dtype=np.int8)
    if plex.comm.size > 1:
        classes[plex.getPointSF().getGraph()[1]] = GHOST
        touching = classes == GHOST
        for depth in range(1, cones.dimension + 1):
            for facets in cones.of[depth].T:
                touching[cones.points[depth]] |= touching[facets]
        touching[len(corners) :] = False
        cones.complete(touching)
        classes[touching & (classes != GHOST)] = _OWNED
    for number, name in enumerate(_CLASSES):
        set_stratum(plex, name, 1, np.flatnonzero(classes == number))
    return classes


def label_facets(plex: PETSc.DMPlex, cones: Cones) -> Array:
    """Make Firedrake's facet labels. Returns which points are interior facets."""
    cells = np.bincount(cones.of[cones.dimension].ravel(), minlength=plex.getChart()[1]).astype(PETSc.IntType)
    if plex.comm.size > 1:
        graph, unit, own = plex.getPointSF(), MPI.Datatype.fromcode(cells.dtype.char), cells.copy()
        graph.reduceBegin(unit, own, cells, MPI.SUM)
        graph.reduceEnd(unit, own, cells, MPI.SUM)
        cells[graph.getGraph()[1]] *= 2  # Another rank has the cell beyond.
    set_stratum(plex, "exterior_facets", 1, np.flatnonzero(cells == 1))
    interior = cells > 1
    for name in filter(plex.hasLabel, (dmcommon.FACE_SETS_LABEL, "exterior_facets")):
        for value in sorted(set(plex.comm.tompi4py().allreduce(plex.getLabelIdIS(name).indices.tolist()))):
            complete_label(plex, cones, name, value)
    closed = interior.copy()
    cones.complete(closed)
    set_stratum(plex, "interior_facets", 1, np.flatnonzero(closed))
    return interior
