"""`fdal.load`: the Result of a finished run, from its folder."""

import os
from pathlib import Path
from typing import Any

import numpy as np
from firedrake import COMM_WORLD, Function, FunctionSpace

from fdal.meshes.building import as_it_lies, tagged_plex
from fdal.meshes.cells import Cells
from fdal.meshes.geometry import Geometry
from fdal.meshes.topology import vertex_nodes
from fdal.results import EXTREMES
from fdal.results.result import Result, result_of
from fdal.runtime.errors import InputError, Mistakes
from fdal.runtime.machines import read_on_root
from fdal.runtime.parallel import Comm, on_root
from fdal.storage import checkpoint
from fdal.storage.folder import CHECKPOINT, FIELDS
from fdal.storage.stored_summary import read_summary
from fdal.storage.vtk import SOLUTION, FieldMesh, read_grid

_IDENTITY = ("problem", "status", "nodes", "objective", "history")
_RESULTS = (*SOLUTION, "lower_bound", "upper_bound", EXTREMES)  # How the names of a result's fields begin.


def load(folder: str | os.PathLike[str], comm: Comm = COMM_WORLD) -> Result:
    """The Result of a finished run from its output folder, on any number of ranks. Every rank must call this.

    The fields come from the checkpoint if that holds this result, and otherwise from the VTK files. Their mesh has its
    tags and names.

    Args:
        folder: The run's output folder.
        comm: The ranks that share the mesh.

    Raises:
        InputError: If the folder holds neither, or they are damaged.
    """
    if not isinstance(folder, str | os.PathLike):
        raise InputError.about("folder", f"must be a path, not {type(folder).__name__}")
    path, mistakes = Path(folder), Mistakes()
    summary = None
    with mistakes.under():
        summary = read_on_root(comm, path, lambda: read_summary(path))
    if on_root(comm, lambda: os.path.exists(path / CHECKPOINT)):
        with mistakes.under():
            header = checkpoint.read_header(path / CHECKPOINT, comm)
            if _holds_result(header, summary):
                fields = checkpoint.read_fields(path / CHECKPOINT, header, header["fields"], comm)
                return _result(dict(zip(header["fields"], fields, strict=True)), summary or header["summary"], path)
    if summary:
        with mistakes.under():
            return _result(_read_vtk(path, summary, comm), summary, path)
    raise InputError(*mistakes)


def _holds_result(header: dict[str, Any], summary: dict[str, Any] | None) -> bool:
    return "summary" in header and (summary is None or all(header["summary"][key] == summary[key] for key in _IDENTITY))


def _result(fields: dict[str, Function], summary: dict[str, Any], folder: Path) -> Result:
    kept = {name: field for name, field in fields.items() if name.startswith(_RESULTS) and "estimate" not in name}
    result = result_of({name: field for name, field in kept.items() if name != "control_active"}, summary, folder)
    tables = summary.get("tags", {})
    regions, boundaries = (
        {name: tuple(tags) for name, tags in tables.get(table, {}).items()} for table in ("regions", "boundaries")
    )
    seams = tuple(tuple(contact["tags"]) for contact in summary.get("contacts", {}).values())
    Geometry(boundaries, regions, seams=seams).attach(result.state.function_space().mesh())
    return result


def _read_vtk(folder: Path, summary: dict[str, Any], comm: Comm) -> dict[str, Function]:
    if summary["status"] == "interrupted":
        raise InputError(f"the run in {folder} did not finish" + "; go on with it by --resume" * summary["checkpoint"])
    grids = []

    def read() -> FieldMesh:
        """Keeps the grid on rank 0, and returns an empty one of its kind for the other ranks."""
        if not (folder / FIELDS).exists():
            raise InputError(f"the run in {folder} left no fields; solve it again without --no-fields")
        grids.append(grid := read_grid(folder, summary))
        return FieldMesh(grid.points[:0], grid.cells[:0], {name: values[:0] for name, values in grid.fields.items()})

    empty = on_root(comm, read)
    return _distribute(grids[0] if grids else empty, comm)


def _distribute(grid: FieldMesh, comm: Comm) -> dict[str, Function]:
    """The fields of rank 0's grid, on a mesh that is spread over all ranks."""
    plex = tagged_plex(Cells(grid.points, grid.cells, grid.regions, grid.boundaries), grid.cells.shape[1] - 1, comm)
    migration = plex.distribute(overlap=0)
    origins = migration.getGraph()[2][:, 1] if migration else np.arange(plex.getChart()[1])
    space = FunctionSpace(as_it_lies(plex, comm), "CG", 1)
    nodes = vertex_nodes(space)
    owned = (nodes >= 0) & (nodes < space.dof_dset.size)
    wanted = comm.gather(origins[owned]) or []
    functions = {}
    for name, values in grid.fields.items():
        functions[name] = Function(space, name=name)
        # A new DMPlex numbers its cells first, and then its vertices in the order given.
        share = comm.scatter([values[points - len(grid.cells)] for points in wanted])
        functions[name].dat.data_wo[nodes[owned]] = share
    return functions
