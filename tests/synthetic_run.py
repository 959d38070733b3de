"""Output folders with fields of a test's own choosing, written without a solve."""

import itertools
import json

import numpy as np


def cube(n, dimension=2):
    """The points and simplices of the unit square or cube, with n cells along a side."""
    points = np.indices([n + 1] * dimension).reshape(dimension, -1).T / n
    origins = np.flatnonzero((points < 1).all(axis=1))
    paths = [np.cumsum([0, *order]) for order in itertools.permutations((n + 1) ** np.arange(dimension))]
    return points, (origins[:, None, None] + paths).reshape(-1, dimension + 1)


def step(**changes):
    return {"level": 0, "nodes": 9, "rho": 1.0, "residual": 0.1, "mass": 1.0, "successful": True} | changes


def write_summary(folder, **changes):
    summary = {"format_version": 1, "problem": "made up", "status": "converged", "nodes": 9, "objective": 1.0}
    folder.mkdir(parents=True, exist_ok=True)
    (folder / "summary.json").write_text(json.dumps(summary | {"history": [step()]} | changes))


def write_run(folder, points, cells, **fields):
    """Fields of the solution that are not given are zero."""
    write_summary(folder, nodes=len(points))
    corners = cells.shape[1]
    fields = dict.fromkeys(("state", "control", "adjoint", "multiplier"), 0) | fields
    sections = {
        "Points": {"coordinates": np.pad(points, ((0, 0), (0, 4 - corners)))},
        "Cells": {
            "connectivity": cells.astype(np.int32),
            "offsets": corners * np.arange(1, len(cells) + 1, dtype=np.int32),
            "types": np.full(len(cells), {3: 5, 4: 10}[corners], dtype=np.uint8),
        },
        "PointData": {name: values + np.zeros(len(points)) for name, values in fields.items()},
    }
    xml, blocks = "", []
    for section, arrays in sections.items():
        xml += f"<{section}>"
        for name, array in arrays.items():
            kind, offset = array.dtype.name.capitalize().replace("Ui", "UI"), sum(map(len, blocks))
            xml += f'<DataArray Name="{name}" type="{kind}" format="appended" offset="{offset}"/>'
            blocks += [np.uint32(array.nbytes).tobytes(), array.tobytes()]
        xml += f"</{section}>"
    piece = f'<Piece NumberOfPoints="{len(points)}" NumberOfCells="{len(cells)}">{xml}</Piece>'
    header = f'<VTKFile><UnstructuredGrid>{piece}</UnstructuredGrid><AppendedData encoding="raw">\n_'
    (folder / "fields").mkdir(exist_ok=True)
    (folder / "fields/fields_0.vtu").write_bytes(b"".join([header.encode(), *blocks, b"\n</AppendedData></VTKFile>"]))
    (folder / "fields.pvd").write_text(
        '<VTKFile><Collection><DataSet file="fields/fields_0.vtu"/></Collection></VTKFile>'
    )
