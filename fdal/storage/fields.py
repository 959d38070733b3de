"""Writes a result's fields for ParaView, and beside them the tags of its mesh."""

from collections.abc import Collection, Sequence
from pathlib import Path
from typing import Any

import numpy as np
from firedrake import Function, FunctionSpace, VTKFile

from fdal.meshes.geometry import KINDS, marks, present_tags, tagged
from fdal.meshes.hierarchy import Level
from fdal.meshes.topology import cells_of, facets_of
from fdal.runtime.machines import require_shared, write_on_all
from fdal.runtime.parallel import on_root
from fdal.storage.folder import FIELD_FOLDER, FIELDS, require_room
from fdal.storage.tags import PieceTags, tags_path, write_tags
from fdal.storage.vtk import FieldMesh, adapt_to_meshio, merge

_BYTES_PER_NODE = {2: 130, 3: 240}  # With the usual fields.
_USUAL_FIELDS, _BYTES_PER_VALUE = 7, 8


def write_fields(folder: Path, fields: Sequence[Function], summary: dict[str, Any]) -> None:
    """Raises an OSError on all ranks if any cannot write its piece."""
    space = fields[0].function_space()
    size = space.dim() * (
        _BYTES_PER_NODE[space.mesh().topological_dimension] + _BYTES_PER_VALUE * len(fields[_USUAL_FIELDS:])
    )
    comm, tags = space.comm, _piece_tags(space, _named_tags(summary))
    require_shared(comm, folder)
    on_root(comm, lambda: require_room(folder, size))
    on_root(comm, lambda: (folder / FIELD_FOLDER).mkdir(exist_ok=True))  # VTKFile would fail before a barrier.
    file = write_on_all(comm, lambda: VTKFile(folder / FIELDS, comm=comm))

    def write_piece() -> None:
        file.write(*fields)
        adapt_to_meshio(folder / FIELD_FOLDER / f"fields_0{f'_{comm.rank}' * (comm.size > 1)}.vtu")
        write_tags(tags_path(folder, comm.rank), tags)

    write_on_all(comm, write_piece)


def gathered_mesh(level: Level, named: Sequence[Collection[int]]) -> FieldMesh | None:
    """The whole mesh with its tags on rank 0, as `read_grid` would give it. The other ranks get None."""
    points = level.with_halos(level.points)
    piece = FieldMesh(np.pad(points, ((0, 0), (0, 3 - points.shape[1]))), cells_of(level.space).nodes, {})
    pieces, tags = level.comm.gather(piece), level.comm.gather(_piece_tags(level.space, named))
    return merge(pieces, tags) if pieces and tags else None


def _named_tags(summary: dict[str, Any]) -> list[set[int]]:
    regions, boundaries = (
        {tag for tags in summary["tags"][table].values() for tag in tags} for table in ("regions", "boundaries")
    )
    return [regions, boundaries | {tag for contact in summary["contacts"].values() for tag in contact["tags"]}]


def _piece_tags(space: FunctionSpace, named: Sequence[Collection[int]]) -> PieceTags:
    """Of the tags that fdal has added, only the `named` ones of each kind. The rest mean nothing to a user."""
    mesh, numbers = space.mesh(), space.dof_dset.lgmap.indices
    regions, boundaries = (
        [*present_tags(mesh, kind), *(tag for tag in marks(mesh, kind) if tag in own)]
        for kind, own in zip(KINDS, named, strict=True)
    )
    cells, facets = cells_of(space), facets_of(space, tagged(mesh, "boundary", tuple(boundaries)))
    return PieceTags(
        numbers,
        {tag: tagged(mesh, "region", (tag,))[cells.points] for tag in regions},
        {tag: numbers[facets.nodes[tagged(mesh, "boundary", (tag,))[facets.points]]] for tag in boundaries},
    )
