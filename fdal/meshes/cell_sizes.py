"""Choosing the cells' sizes for the part that Gmsh holds: by its bulk, its curvature and its thin walls."""

import gmsh
import numpy as np

from fdal.meshes.surfaces import facet_keys, hat_gradients
from fdal.runtime.errors import InputError
from fdal.runtime.matching import scrambled
from fdal.runtime.parallel import Array

_BULK_CUBES = {2: 400, 3: 1500}  # The default size is that of so many squares or cubes that fill the part,
_LEAST_ACROSS = 10  # but at most its diagonal divided by this.
_SIDES = 12  # Of a circle.
_SIDES_WITH_SIZE = 8  # The fewest that a cubic follows well.
_SMALLEST = 1 / 30  # Of the size. No fillet, however small, asks for less.
_WIDEST = 4  # In a thin wall a cell may be so many times as wide as the wall is thick,
_MOST_IN_WALLS = {2: 20000, 3: 40000}  # unless the walls would then have more facets than this.
_ENOUGH = 0.7  # The part is meshed again if some face needs less than this share of the size that it had.
_MOST_CELLS = 2e7  # Gmsh takes about a kilobyte for each at third order.
_CELLS_PER_CUBE = {2: 2.3, 3: 4.7}


def generate(dimension: int, size: float | None) -> None:
    """Mesh it at first order. A `size` is the largest cell, and leaves thin walls as they come."""
    occ, solids = gmsh.model.occ, gmsh.model.getEntities(dimension)
    volumes = {tag: occ.getMass(dimension, tag) for _, tag in solids}
    diagonal = np.linalg.norm(np.ptp(np.reshape(gmsh.model.getBoundingBox(-1, -1), (2, 3)), axis=0))
    whole = abs(sum(volumes.values()))
    if size and (cells := _CELLS_PER_CUBE[dimension] * whole / size**dimension) > _MOST_CELLS:
        raise InputError(f"would have about {cells:.1e} cells of that size; size is in the unit that scale gives")
    areas = {tag: occ.getMass(dimension - 1, tag) for _, tag in gmsh.model.getEntities(dimension - 1)}
    faces = {tag: [abs(face) for _, face in gmsh.model.getBoundary([(dimension, tag)])] for tag in volumes}
    thicknesses = {tag: 2 * abs(volumes[tag]) / sum(areas[face] for face in faces[tag]) for tag in volumes}

    bulk = max((whole / _BULK_CUBES[dimension]) ** (1 / dimension), 2 * whole / sum(areas.values()))
    largest = size or min(diagonal / _LEAST_ACROSS, bulk)
    options = {"Max": largest, "Min": _SMALLEST * largest, "FromCurvature": _SIDES_WITH_SIZE if size else _SIDES}
    for name, value in options.items():
        gmsh.option.setNumber(f"Mesh.MeshSize{name}", value)
    if size:
        return _mesh(dimension, {})

    # A solid that is thin throughout shows it by its volume over its area. A first mesh then shows the walls of others.
    wanted = dict.fromkeys(areas, largest)
    for tag, thickness in thicknesses.items():
        wanted |= {face: min(wanted[face], _WIDEST * thickness) for face in faces[tag]}
    first = _affordable(wanted, areas, dimension)
    _mesh(dimension, first)
    walls = {face: min(wanted[face], _WIDEST * height) for face, height in _heights_over_faces(dimension).items()}
    second = _affordable(wanted | walls, areas, dimension)
    if any(second[face] < _ENOUGH * first[face] for face in areas):
        _mesh(dimension, second)


def _affordable(sizes: dict[int, float], areas: dict[int, float], dimension: int) -> dict[int, float]:
    """With the smallest raised until the facets are few enough."""
    least, per_square = min(sizes.values()), _CELLS_PER_CUBE.get(dimension - 1, 1)
    while (
        per_square * sum(areas[face] / max(size, least) ** (dimension - 1) for face, size in sizes.items())
        > _MOST_IN_WALLS[dimension]
    ):
        least /= 0.9
    return {face: max(size, least) for face, size in sizes.items()}


def _mesh(dimension: int, face_sizes: dict[int, float]) -> None:
    mesh, field = gmsh.model.mesh, gmsh.model.mesh.field
    mesh.clear()
    limits = []
    for face, size in face_sizes.items():
        if size < gmsh.option.getNumber("Mesh.MeshSizeMax"):
            limits.append(field.add("Constant"))
            field.setNumber(limits[-1], "VIn", size)
            field.setNumbers(limits[-1], "SurfacesList" if dimension == 3 else "CurvesList", [face])
    if limits:
        least = field.add("Min")
        field.setNumbers(least, "FieldsList", limits)
        field.setAsBackgroundMesh(least)
    mesh.generate(dimension)
    for _, tag in gmsh.model.getEntities(dimension):
        if not len(_simplices(dimension, tag)):
            raise InputError("has a solid that Gmsh left without cells; give a smaller size, or repair the part")


def _simplices(dimension: int, tag: int = -1) -> Array:
    kind = gmsh.model.mesh.getElementType(("Line", "Triangle", "Tetrahedron")[dimension - 1], 1)
    return gmsh.model.mesh.getElementsByType(kind, tag)[1].astype(int).reshape(-1, dimension + 1)


def _heights_over_faces(dimension: int) -> dict[int, float]:
    """The median height of the cells that stand on each face. In a thin wall that is the wall's thickness."""
    numbers, coordinates, _ = gmsh.model.mesh.getNodes()
    points = np.zeros((int(numbers.max()) + 1, dimension))
    points[numbers] = coordinates.reshape(-1, 3)[:, :dimension]
    cells = _simplices(dimension)
    heights = 1 / np.linalg.norm(hat_gradients(points[cells]), axis=2).ravel()
    keys = facet_keys(cells).ravel()
    order = np.lexsort((heights, keys))  # Of a facet's two cells, the lower comes first.
    keys, heights = keys[order], heights[order]
    facets = {tag: _simplices(dimension - 1, tag) for _, tag in gmsh.model.getEntities(dimension - 1)}
    found = {tag: np.searchsorted(keys, scrambled(rows).sum(axis=1)) for tag, rows in facets.items() if len(rows)}
    return {tag: float(np.median(heights[rows.clip(max=len(keys) - 1)])) for tag, rows in found.items()}
