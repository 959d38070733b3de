"""meshio and VTK, which is ParaView's reader, find in the field files what fdal's own reader does."""

import meshio
import numpy as np
import pytest
from conftest import CHECKOUT
from vtkmodules.util.numpy_support import vtk_to_numpy
from vtkmodules.vtkIOXML import vtkXMLGenericDataObjectReader

import fdal
from fdal.storage.stored_summary import read_summary
from fdal.storage.vtk import SOLUTION, read_grid


def corners(points, cells, fields):
    """The coordinates and the solution at each corner of each cell."""
    return np.column_stack([points[:, : cells.shape[1] - 1], *(fields[name] for name in SOLUTION)])[cells]


def by_fdal(folder):
    grid = read_grid(folder, read_summary(folder))
    return corners(grid.points, grid.cells, grid.fields)


def by_vtk(folder):
    reader = vtkXMLGenericDataObjectReader()
    reader.SetFileName(str(next(folder.glob("fields/fields_0.*vtu"))))
    reader.Update()
    grid = reader.GetOutput()
    cells = vtk_to_numpy(grid.GetCells().GetConnectivityArray()).reshape(grid.GetNumberOfCells(), -1)
    fields = {name: vtk_to_numpy(grid.GetPointData().GetArray(name)) for name in SOLUTION}
    return corners(vtk_to_numpy(grid.GetPoints().GetData()), cells, fields)


@pytest.mark.mpi
@pytest.mark.parametrize("cells", [(4, 6), (2, 2, 2)])  # On the first, meshio mixes up arrays in Firedrake's order.
def test_a_run_of_today(folder, cells):
    mesh = (fdal.rectangle if len(cells) == 2 else fdal.box)(cells=cells)
    fdal.solve(fdal.Problem(mesh, alpha=0.1, target=lambda x: x[0], state_bounds=(None, 0.4)), output=folder)
    pieces = map(meshio.read, sorted(folder.glob("fields/*.vtu")))
    by_meshio = np.vstack([corners(piece.points, piece.cells[0].data, piece.point_data) for piece in pieces])
    np.testing.assert_array_equal(by_meshio, by_fdal(folder))
    np.testing.assert_array_equal(by_vtk(folder), by_fdal(folder))


def test_a_released_run():
    np.testing.assert_array_equal(*(read(CHECKOUT / "tests/released/heater") for read in (by_vtk, by_fdal)))
