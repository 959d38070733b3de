"""Meshes with seams: inner facets that have been cut open, so that a P1 function may jump across them.

The two sides of a seam have tags of their own. Their nodes are twins: different nodes in one place. Refinement cuts
both sides alike, so every node of a seam keeps a twin.
"""

from collections.abc import Sequence
from dataclasses import replace

import numpy as np
from firedrake import FunctionSpace, MeshGeometry
from scipy.sparse import eye_array

from fdal.meshes.building import mesh_of
from fdal.meshes.cells import Cells
from fdal.meshes.geometry import Geometry, present_tags, tagged
from fdal.meshes.hierarchy import Level
from fdal.meshes.opening import Marked, opened
from fdal.meshes.placing import follow_curves, geometry_to_refine
from fdal.meshes.topology import Cones, Simplices, cells_of, facets_of, seam_facets, vertex_nodes
from fdal.runtime import sparse
from fdal.runtime.matching import largest_by_key, place_keys, scrambled
from fdal.runtime.parallel import Array


def with_seams(level: Level, first_sides: Sequence[Simplices]) -> MeshGeometry:
    """The base mesh of this level, cut open along these facets. Each comes with the cell on its first side."""
    mesh, comm, geometry = level.mesh, level.comm, geometry_to_refine(level)
    regions, boundaries = (present_tags(mesh, kind) for kind in ("region", "boundary"))
    seam_tags = [max(boundaries, default=0) + 1 + number for number in range(2 * len(first_sides))]
    shares = comm.gather((level.points, *_own_marks(level, regions, boundaries, first_sides)))
    cells, origins = Cells(np.empty((0, 0)), np.empty((0, 0))), eye_array(0, level.nodes, format="csr")
    if shares:
        points, corners, in_cells, on_facets = map(np.concatenate, zip(*shares, strict=True))
        whole = Marked(corners, eye_array(level.nodes, format="csr"), in_cells, on_facets)
        first = on_facets[..., len(boundaries) :]
        second = (first.reshape(corners.size, -1)[whole.across] & (whole.across >= 0)[:, None]).reshape(first.shape)
        whole = replace(whole, on_facets=np.concatenate([on_facets, second], axis=2))
        whole = opened(whole, points, slice(len(boundaries), None))
        origins = whole.origins
        cells = Cells(
            origins @ points,
            whole.corners.astype(corners.dtype),
            {tag: np.flatnonzero(whole.in_cells[:, index]) for index, tag in enumerate(regions)},
            {tag: whole.facets[whole.on_facets[..., index]] for index, tag in enumerate(boundaries + seam_tags)},
        )
    new, wanted = mesh_of(cells, mesh.topological_dimension, comm)
    seams = tuple(zip(seam_tags[: len(first_sides)], seam_tags[len(first_sides) :], strict=True))
    replace(geometry, seams=seams).attach(new)
    if geometry.curves:
        on_root = sparse.from_rows(origins.sorted_indices(), len(level.points), comm)
        interpolation = sparse.submatrix(on_root, wanted, np.arange(*on_root.getOwnershipRangeColumn()))
        follow_curves(Level(0, FunctionSpace(new, "CG", 1), interpolation))
    return new


def _own_marks(
    level: Level, regions: list[int], boundaries: list[int], first_sides: Sequence[Simplices]
) -> tuple[Array, Array, Array]:
    """This rank's part of a `Marked`. The corners keep PETSc's order, which decides how a tetrahedron is refined."""
    mesh, cells, cones = level.mesh, cells_of(level.space), Cones(level.mesh.topology_dm)
    vertices, facets = (
        rows[cells.points, ::-1] for rows in (cones.opposite(cones.dimension), cones.of[cones.dimension])
    )
    in_cells = np.zeros((len(cells), len(regions)), dtype=bool)
    for index, tag in enumerate(regions):
        in_cells[:, index] = tagged(mesh, "region", (tag,))[cells.points]
    on_facets = [tagged(mesh, "boundary", (tag,))[facets] for tag in boundaries]
    for side in first_sides:
        on_facets.append(np.zeros(facets.shape, dtype=bool))
        rows, columns = np.nonzero(facets[side.cells] == side.points[:, None])
        on_facets[-1][side.cells[rows], columns] = True
    return (
        level.space.dof_dset.lgmap.indices[vertex_nodes(level.space)[vertices]],
        in_cells,
        np.stack(on_facets, axis=2),
    )


def on_seams(level: Level) -> Array:
    """Which of the nodes that this rank owns are."""
    return level.collect(facets_of(level.space, seam_facets(level.mesh)).nodes, 1) > 0


def position_numbers(level: Level) -> Array:
    """For each node that this rank knows, its global number. Twins share one: the largest of theirs."""
    numbers = level.space.dof_dset.lgmap.indices
    if not (geometry := Geometry.of(level.mesh)).seams:
        return numbers
    own, twins = numbers[: len(level.points)].astype(float), on_seams(level)
    points = geometry.curves.straight if geometry.curves else level.points
    own[twins] = largest_by_key(level.comm, place_keys(points[twins], points, level.comm), own[twins])
    return level.with_halos(own).astype(numbers.dtype)


def alike_at_twins(level: Level, values: Array, places: Array) -> Array:
    """Rows for all the nodes that this rank knows. Twins get the same bits: those of the one with their `places`."""
    if not Geometry.of(level.mesh).seams:
        return values
    rows, result = values.reshape(len(values), np.prod(values.shape[1:])), values.copy()
    for column, entries in zip(rows.T, result.reshape(rows.shape).T, strict=True):
        entries[:] = sparse.at_columns(column[: len(level.points)].copy(), places, level.comm)
    return result


def facet_keys(facets: Simplices, places: Array) -> Array:
    """The same from both sides, on all ranks."""
    return scrambled(scrambled(places[facets.nodes]).sum(axis=1))


def sided_points(space: FunctionSpace) -> Array:
    """A point near each node, on its own side of a seam, by which twins can be told apart."""
    level, nodes = Level(0, space), cells_of(space).nodes
    centres = level.mesh.coordinates.dat.data_ro_with_halos[nodes].mean(axis=1)
    around = (
        np.transpose([level.collect(nodes, axis[:, None]) for axis in centres.T]) / level.collect(nodes, 1)[:, None]
    )
    return (level.points + around) / 2
