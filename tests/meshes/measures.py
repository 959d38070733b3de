"""Sizes and other properties of a MeshFile, computed from its arrays alone."""

import math
from itertools import combinations, product

import numpy as np
from scipy.special import roots_jacobi

from fdal.meshes.files.identification import EXODUS, GMSH, identify
from fdal.meshes.files.reading import read_here, read_mesh_file


def read(path, content=None):
    """In this process, which is faster, unless that would load Gmsh or a second HDF5 library beside PETSc."""
    if content is not None:
        path.write_bytes(content.encode() if isinstance(content, str) else content)
    kind = identify(path.read_bytes(), path)
    return read_mesh_file(path) if kind in (GMSH, EXODUS) or kind.module == "unv" else read_here(path, kind)


def sizes(points, rows):
    edges = points[rows[:, 1:]] - points[rows[:, :1]]
    return np.sqrt(np.linalg.det(edges @ edges.transpose(0, 2, 1))) / math.factorial(edges.shape[1])


def volume(mesh):
    return sizes(mesh.cells.points, mesh.cells.corners).sum()


def rows_of(mesh, kind, place):
    cells = mesh.cells
    tags = [place] if isinstance(place, int) else getattr(mesh, f"{kind}_names")[place]
    return np.vstack([cells.corners[cells.regions[tag]] if kind == "region" else cells.boundaries[tag] for tag in tags])


def region(mesh, place):
    """The size of that with this name or tag."""
    return sizes(mesh.cells.points, rows_of(mesh, "region", place)).sum()


def boundary(mesh, place):
    return sizes(mesh.cells.points, rows_of(mesh, "boundary", place)).sum()


def centre(mesh, kind, place):
    rows = rows_of(mesh, kind, place)
    return np.average(mesh.cells.points[rows].mean(axis=1), axis=0, weights=sizes(mesh.cells.points, rows)).tolist()


def euler_characteristic(mesh):
    """1 for a conforming mesh of a body without holes. Each face that its two sides split differently adds 1."""
    corners = np.sort(mesh.cells.corners)
    subsets = (list(combinations(range(corners.shape[1]), size)) for size in range(1, corners.shape[1] + 1))
    counts = [len(np.unique(corners[:, subset].reshape(-1, len(subset[0])), axis=0)) for subset in subsets]
    return sum(counts[::2]) - sum(counts[1::2])


def curved_volume(mesh):
    """The integral of |det J|, by a collapsed Gauss rule. Every cell must be curved."""
    (curved,) = mesh.cells.curved
    assert np.array_equal(np.unique(np.sort(curved.corners), axis=0), mesh.cells.corners)
    powers = curved.exponents[:, 1:]
    dimension, order = powers.shape[1], curved.exponents[0].sum()
    coefficients = np.linalg.solve(((powers / order)[:, None] ** powers).prod(axis=2), curved.points)
    rules = [zip(*roots_jacobi(order + 1, dimension - 1 - k, 0), strict=True) for k in range(dimension)]
    total = 0
    for rule in product(*rules):
        t, weights = np.transpose(rule)
        x = (1 + t) / 2 * np.cumprod([1, *(1 - t[:-1]) / 2])
        gradients = (x**powers).prod(axis=1) * powers.T / x[:, None]
        total += weights.prod() * np.abs(np.linalg.det(gradients @ coefficients)).sum()
    return total / 2 ** (dimension * (dimension + 1) // 2)


def largest_gap(mesh):
    """Between the places that different curved cells give to one node, and between their corners and the mesh's."""
    (curved,) = mesh.cells.curved
    order = curved.exponents[0].sum()
    places = {frozenset([(node, order)]): point for node, point in enumerate(mesh.cells.points)}
    gap = 0
    for corners, points in zip(curved.corners.tolist(), curved.points, strict=True):
        for exponents, point in zip(curved.exponents.tolist(), points, strict=True):
            key = frozenset(pair for pair in zip(corners, exponents, strict=True) if pair[1])
            gap = max(gap, math.dist(places.setdefault(key, point), point))
    return gap
