"""A run's fields at given points. It needs no Firedrake."""

import numpy as np
from vtkmodules.util.numpy_support import numpy_to_vtk, numpy_to_vtkIdTypeArray, vtk_to_numpy
from vtkmodules.vtkCommonCore import vtkPoints
from vtkmodules.vtkCommonDataModel import (
    VTK_TETRA,
    VTK_TRIANGLE,
    vtkCellArray,
    vtkPolyData,
    vtkStaticCellLocator,
    vtkUnstructuredGrid,
)
from vtkmodules.vtkFiltersCore import vtkProbeFilter

from fdal.storage.vtk import SOLUTION, Array, FieldMesh

_ON_THE_BOUNDARY = 1e-7  # Of the mesh's extent: a point this far outside counts as on it.


def sample(grid: FieldMesh, points: Array) -> Array:
    """A row for each point, with a column for each of the SOLUTION's fields. It is NaN outside the mesh."""
    corner, extent = grid.points.min(axis=0), np.ptp(grid.points, axis=0)

    def in_unit_box(coordinates: Array) -> vtkPoints:  # So that one tolerance suits a thin part on a map.
        padded, result = np.zeros((len(coordinates), 3)), vtkPoints()
        shares = np.clip((coordinates - corner) / np.where(extent > 0, extent, extent.max()), -1, 2)
        nearest = np.clip(shares, 0, extent > 0)  # VTK's tolerance does not reach beyond the mesh's bounding box.
        padded[:, : len(corner)] = np.where(np.abs(shares - nearest) <= _ON_THE_BOUNDARY, nearest, shares)
        result.SetData(numpy_to_vtk(padded, deep=True))
        return result

    mesh, cells, wanted, corners = vtkUnstructuredGrid(), vtkCellArray(), vtkPolyData(), grid.cells.shape[1]
    cells.SetData(corners, numpy_to_vtkIdTypeArray(grid.cells.astype(np.int64).ravel(), deep=True))
    mesh.SetPoints(in_unit_box(grid.points))
    mesh.SetCells(VTK_TRIANGLE if corners == 3 else VTK_TETRA, cells)
    values = numpy_to_vtk(np.column_stack([grid.fields[name] for name in SOLUTION]), deep=True)
    values.SetName("values")
    mesh.GetPointData().AddArray(values)
    wanted.SetPoints(in_unit_box(points))

    probe = vtkProbeFilter()
    probe.SetInputData(wanted)
    probe.SetSourceData(mesh)
    use_locator = getattr(probe, "SetCellLocator", None) or probe.SetCellLocatorPrototype  # Its name before VTK 9.7.
    use_locator(vtkStaticCellLocator())
    probe.SetComputeTolerance(False)
    probe.SetTolerance(_ON_THE_BOUNDARY)
    probe.Update()
    found = probe.GetOutput().GetPointData()
    inside = vtk_to_numpy(found.GetArray(probe.GetValidPointMaskArrayName())) != 0
    return np.where(inside[:, None], vtk_to_numpy(found.GetArray("values")), np.nan)
