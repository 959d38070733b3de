"""A run's fields at given points. It needs no Firedrake."""

import numpy as np
from vtkmodules.util.numpy_support import numpy_to_vtk, numpy_to_vtkIdTypeArray
from vtkmodules.vtkCommonCore import reference, vtkPoints
from vtkmodules.vtkCommonDataModel import (
    VTK_TETRA,
    VTK_TRIANGLE,
    vtkCellArray,
    vtkGenericCell,
    vtkStaticCellLocator,
    vtkUnstructuredGrid,
)

from fdal.storage.vtk import SOLUTION, Array, FieldMesh

_ON_THE_BOUNDARY = 1e-7  # Of the mesh's extent: a point this far outside counts as on it.


def sample(grid: FieldMesh, points: Array) -> Array:
    """A row for each point, with a column for each of the SOLUTION's fields. It is NaN outside the mesh."""
    corner, extent = grid.points.min(axis=0), np.ptp(grid.points, axis=0)

    def in_unit_box(coordinates: Array) -> Array:  # So that one tolerance suits a thin part on a map.
        shares = np.clip((coordinates - corner) / np.where(extent > 0, extent, extent.max()), -1, 2)
        return np.pad(shares, ((0, 0), (0, 3 - len(corner))))

    nodes, wanted = in_unit_box(grid.points), in_unit_box(points)
    found = _nearest_cells(nodes, grid.cells, wanted)
    inside = found >= 0
    cells = grid.cells[found[inside]]
    origins = nodes[cells[:, :1]]
    weights = (wanted[inside, None] - origins) @ np.linalg.pinv(nodes[cells[:, 1:]] - origins)
    at_corners = np.stack([grid.fields[name][cells] for name in SOLUTION], axis=-1)
    values = np.full((len(points), len(SOLUTION)), np.nan)
    values[inside] = (at_corners[:, :1] + weights @ (at_corners[:, 1:] - at_corners[:, :1]))[:, 0]
    return values


def _nearest_cells(nodes: Array, cells: Array, points: Array) -> Array:
    """Or −1 for a point that is not on the mesh. VTK's probe filter would lose some that are on its boundary."""
    mesh, coordinates, simplices = vtkUnstructuredGrid(), vtkPoints(), vtkCellArray()
    coordinates.SetData(numpy_to_vtk(nodes, deep=True))
    simplices.SetData(cells.shape[1], numpy_to_vtkIdTypeArray(cells.astype(np.int64).ravel(), deep=True))
    mesh.SetPoints(coordinates)
    mesh.SetCells(VTK_TRIANGLE if cells.shape[1] == 3 else VTK_TETRA, simplices)
    locator = vtkStaticCellLocator()
    locator.SetDataSet(mesh)
    locator.BuildLocator()
    number = reference(0)
    outputs = [0.0] * 3, vtkGenericCell(), number, reference(0), reference(0.0), reference(0)
    search = locator.FindClosestPointWithinRadius
    return np.array([number.get() if search(point, _ON_THE_BOUNDARY, *outputs) else -1 for point in points.tolist()])
