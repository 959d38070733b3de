"""Random damage to mesh files."""

import re
from collections import Counter

import numpy as np

from fdal.meshes.files.identification import GMSH, identify
from fdal.meshes.files.reading import read_here, read_msh
from fdal.runtime.errors import InputError


def damaged(content, random):
    """With a byte or a number changed, or a stretch dropped or repeated."""
    start, end = sorted(random.integers(len(content), size=2))
    number = random.choice(list(re.finditer(rb"\d+", content)))
    odd = random.choice([b"0", b"-1", b"3", b"9", b"nan", b"1e300", b"1" + 30 * b"0", b"4294967296", b"0.5"])
    return [
        content[:start] + bytes([random.choice(list(b"\0\xff\x7f-9 e\n"))]) + content[start + 1 :],
        content[: number.start()] + bytes(odd) + content[number.end() :],
        content[:start] + content[end:],
        content[:end] + content[start:],
    ][random.integers(4)]


def outcomes(path, cases):
    """How often the file, damaged or cut short, is read and how often refused. A library may crash on it."""
    whole, random, counts = path.read_bytes(), np.random.default_rng(0), Counter()
    for case in range(cases):
        path.write_bytes(content := damaged(whole, random) if case % 5 else whole[: random.integers(len(whole))])
        try:
            kind = identify(content, path)
            mesh = read_msh(content) if kind is GMSH else read_here(path, kind)
        except InputError:
            counts["refused"] += 1
        else:
            check(mesh)
            counts["read"] += 1
    return counts


def check(mesh):
    cells = mesh.cells
    assert np.isfinite(cells.points).all() and np.array_equal(np.unique(cells.corners), np.arange(len(cells.points)))
    for names, tags in ((mesh.region_names, cells.regions), (mesh.boundary_names, cells.boundaries)):
        assert all(0 <= tag < 2**31 and len(members) for tag, members in tags.items())
        assert all(tag in tags for its_tags in names.values() for tag in its_tags)
