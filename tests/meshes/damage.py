"""Random damage to mesh files."""

import re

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


def try_cases(original, path, cases, log):
    """Put damaged or shortened copies at `path`, and log a letter for each: r if it is read, x if it is refused.

    A library may crash on one. The caller then logs a letter for it, and a second call goes on from there.
    """
    for case in range(len(log.read_text()), cases):
        random = np.random.default_rng(case)
        content = damaged(original, random) if case % 5 else original[: random.integers(len(original))]
        path.write_bytes(content)
        try:
            kind = identify(content, path)
            check(read_msh(content) if kind is GMSH else read_here(path, kind))
        except InputError:
            note(log, "x")
        else:
            note(log, "r")


def note(log, letter):
    with log.open("a") as file:
        file.write(letter)


def check(mesh):
    cells = mesh.cells
    assert np.isfinite(cells.points).all() and np.array_equal(np.unique(cells.corners), np.arange(len(cells.points)))
    for names, tags in ((mesh.region_names, cells.regions), (mesh.boundary_names, cells.boundaries)):
        assert all(0 <= tag < 2**31 and len(members) for tag, members in tags.items())
        assert all(tag in tags for its_tags in names.values() for tag in its_tags)
