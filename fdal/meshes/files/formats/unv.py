"""I-DEAS universal files, through Gmsh, which reads the nodes and elements but loses the groups."""

import re
from collections.abc import Iterator
from typing import Any

import numpy as np

from fdal.meshes.files.checks import places_in
from fdal.meshes.files.listing import Block, Listing
from fdal.meshes.files.msh import ELEMENTS
from fdal.meshes.files.sets import Set, Sets
from fdal.meshes.files.sources import Source, temporary_file
from fdal.runtime.errors import InputError
from fdal.runtime.parallel import Array
from fdal.runtime.text import decode

_DELIMITER = re.compile(r"^[ \t]*-1[ \t]*(?:\n|\Z)", re.MULTILINE)
_NODES, _ELEMENTS = "2411", "2412"
# The datasets of groups, with how many numbers each has for a member. The first two are its kind and its label.
_GROUPS = {"2417": 2, "2429": 2, "2430": 2, "2432": 2, "2435": 4, "2452": 4, "2467": 4, "2477": 4}
_HEADER, _BEAM = 6, 3  # The numbers before an element's nodes, and the further ones of a beam.
_NODE, _ELEMENT = 7, 8  # Kinds of member.


def read(source: Source) -> Listing:
    datasets = _datasets(decode(source.content))
    mesh = [(number, body) for number, body in datasets if number in (_NODES, _ELEMENTS)]
    if len(dict(mesh)) < 2:
        raise InputError("lacks the dataset 2411 of nodes or 2412 of elements; export the mesh again, from Salome say")
    # Gmsh runs a file that it does not recognise as a script, so it gets nothing but numbers.
    if any(re.search(r"[^-+.\dDdEe \t\n]", body) for _, body in mesh):
        raise InputError("is damaged: it has words among its nodes or elements; save it again")
    text = "".join(_in_columns(number, body) for number, body in sorted(mesh, key=lambda dataset: dataset[0]))
    with temporary_file(text.encode(), ".unv") as path:
        node_numbers, points, blocks, labels = _by_gmsh(path)
    # Gmsh skips in silence what it cannot read.
    read = sum(len(block.nodes) * (_HEADER + _BEAM * (block.dimension == 1)) + block.nodes.size for block in blocks)
    if read != sum(len(body.split()) for number, body in mesh if number == _ELEMENTS):
        raise InputError(
            "has elements that Gmsh cannot read, such as pyramids, or is damaged; export it as a .med file"
        )

    sets, order = Sets(blocks), np.argsort(labels)
    for number, body in datasets:
        for name, members in _groups(body, _GROUPS[number]) if number in _GROUPS else ():
            places, is_listed = places_in(labels[order], members[members[:, 0] == _ELEMENT, 1])
            if not is_listed.all():
                raise InputError(f"is damaged: its group {name} has an element that is not listed; save it again")
            sets.elements.append(Set((name,), order[places]))
            if len(nodes := members[members[:, 0] == _NODE, 1]):
                sets.nodes.append(Set((name,), nodes))
    return sets.listing(node_numbers, points)


def _datasets(text: str) -> list[tuple[str, str]]:
    """Each lies between two lines of -1, and starts with its number."""
    parts = _DELIMITER.split(text)
    if len(parts) == 1:
        raise InputError("is not a universal file, for it has no datasets; save it again")
    if len(parts) % 2 == 0:
        raise InputError("is truncated: its last dataset never ends; copy or save it again")
    return [(number.strip(), body) for number, _, body in (part.lstrip().partition("\n") for part in parts[1::2])]


def _in_columns(number: str, body: str) -> str:
    """As Gmsh needs a dataset: whole numbers in 10 columns, and coordinates in 25."""
    rows = (line.split() for line in body.upper().splitlines() if line.strip())
    lines = ("".join(f" {word:>{24 if number == _NODES and len(row) == 3 else 9}}" for word in row) for row in rows)
    return "\n".join(["    -1", f"  {number}", *lines, "    -1\n"])


def _groups(body: str, width: int) -> Iterator[tuple[str, Array]]:
    """Each has a line that ends with the count of its members, a line with its name, and then those."""
    lines = iter(body.splitlines())
    for header in filter(str.strip, lines):
        count, name = int(header.split()[-1]), next(lines, "").strip()
        words: list[str] = []
        while len(words) < count * width and (line := next(lines, None)) is not None:
            words += line.split()
        if len(words) != count * width:
            raise InputError(f"is damaged: its group {name} does not match its count; save it again")
        yield name, np.array(words, dtype=np.int64).reshape(-1, width)


def _by_gmsh(path: str) -> tuple[Array, Array, list[Block], Array]:
    """The nodes' numbers and points, the elements, and the elements' labels."""
    gmsh = _library()
    gmsh.initialize(readConfigFiles=False, interruptible=False)
    try:
        gmsh.option.setNumber("General.Terminal", 0)
        gmsh.merge(path)
        numbers, points, _ = gmsh.model.mesh.getNodes()
        types, labels, nodes = gmsh.model.mesh.getElements()
    finally:
        gmsh.finalize()
    blocks = [
        Block(ELEMENTS[kind], rows.astype(np.int64).reshape(-1, ELEMENTS[kind].size))
        for kind, rows in zip(types, nodes, strict=True)
    ]
    return numbers.astype(np.int64), points.reshape(-1, 3), blocks, np.concatenate([[], *labels]).astype(np.int64)


def _library() -> Any:
    try:
        import gmsh
    except (ImportError, OSError) as error:
        raise InputError(
            f"is a universal file, which needs Gmsh's Python library ({error}); "
            "install it with pip install gmsh, or export the mesh as a .med file"
        ) from None
    return gmsh
