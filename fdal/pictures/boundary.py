"""The figure of a control on the boundary of a solid, which slices would show only as lines."""

import numpy as np
from matplotlib.figure import Figure

from fdal.pictures.maps import colour_bar, frame, paint, scale
from fdal.pictures.raster import Raster
from fdal.pictures.scene import Scene
from fdal.pictures.simplices import unit_normals
from fdal.pictures.style import AXES, new_figure
from fdal.storage.vtk import FieldMesh

_FACING = 0.1  # The least cosine with an axis for which a facet earns a view along it.
_EDGE_ON = 1e-6  # Below this cosine a facet covers no pixel.


def boundary_figure(boundary: FieldMesh, scene: Scene, title: str) -> Figure:
    """One view along each of the six directions that any of the facets face."""
    corners, normals = boundary.points[boundary.cells], unit_normals(boundary.points, boundary.cells)
    views = [(axis, sign) for axis in range(3) for sign in (-1, 1) if (sign * normals[:, axis] > _FACING).any()]
    columns = min(len(views), 3)
    rows = -(-len(views) // columns)
    figure = new_figure(max(4.4 * columns, 7), 0.4 + 3.8 * rows, title)
    control = boundary.fields["control"]
    colours = scale(control[boundary.cells])
    for number, (axis, sign) in enumerate(views, 1):
        facing = np.flatnonzero(sign * normals[:, axis] > _EDGE_ON)
        far_to_near = facing[np.argsort(sign * corners[facing, :, axis].sum(axis=1))]
        raster = Raster(np.delete(boundary.points, axis, axis=1), boundary.cells[far_to_near])
        side = f"{'+' if sign > 0 else '−'}{AXES[axis]}"
        axes = figure.add_subplot(rows, columns, number, label=side)
        names, label = scene.axis_titles, scene.label("control")
        frame(axes, raster, names[:axis] + names[axis + 1 :], f"{label}\non the boundary facing {side}")
        paint(axes, raster, raster.sample(control), colours)
        colour_bar(axes, colours)
    return figure
