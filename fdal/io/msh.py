"""Gmsh's MSH format, versions 2.2 and 4.1, as arrays.

meshio keeps only the first physical group of an entity and fails on entities that have none. PETSc's reader repeats a
2.2 cell for each of its groups, and trusts the node numbers of a damaged file.
"""

import re
from collections import defaultdict
from collections.abc import Iterator
from dataclasses import dataclass

import numpy as np

from fdal.errors import InputError
from fdal.io.text import decode
from fdal.parallel import Array

_HEADER = re.compile(rb"\$MeshFormat\s+(\S+)[ \t]+([01])[ \t]+([48])[ \t\r]*\n")
_SECTION = re.compile(rb"\$(\w+)[ \t\r]*\n")
_NAME = re.compile(r'^\s*(\d)\s+(\d{1,10})\s+"(.*)"', re.MULTILINE)
_SIMPLEX_DIMENSIONS = {15: 0, 1: 1, 2: 2, 4: 3}
_OTHER_SHAPES = {3: "quadrilateral", 5: "hexahedral", 6: "prismatic", 7: "pyramidal"}


@dataclass(frozen=True)
class Block:
    """Simplices of one dimension, as rows of node numbers, and the physical groups that they are all in."""

    dimension: int
    groups: tuple[int, ...]
    nodes: Array


@dataclass(frozen=True)
class Msh:
    """`names` maps a dimension and a physical group's name to its number."""

    node_numbers: Array
    points: Array
    blocks: list[Block]
    names: dict[tuple[int, str], int]


class _Numbers:
    """The numbers of one section, in order. `types` gives the binary form of each kind, and is empty for ASCII."""

    def __init__(self, body: bytes, types: dict[str, str]) -> None:
        self._types, self._position = types, 0
        self._body = np.frombuffer(body, np.uint8) if types else np.fromstring(body, sep=" ")

    def take(self, kind: str, count: int) -> Array:
        length = count * (np.dtype(self._types[kind]).itemsize if self._types else 1)
        values = self._body[self._position : self._position + length]
        if len(values) != length:
            raise ValueError
        self._position += length
        values = values.view(self._types[kind]) if self._types else values
        if kind == "real":
            return values.astype(float)
        if not ((np.abs(values) < 2**53) & (values == np.floor(values))).all():
            raise ValueError
        return values.astype(np.int64)

    def integers(self, kind: str, count: int) -> list[int]:
        return self.take(kind, count).tolist()

    def remaining_integers(self) -> list[int]:
        return self.integers("int", (len(self._body) - self._position) // (4 if self._types else 1))


def parse_msh(content: bytes) -> Msh:
    header = _HEADER.search(content)
    if not header or header[2] == b"0":
        content = decode(content).encode()
        header = _HEADER.search(content)
    if not header:
        raise InputError("is not a Gmsh mesh, for it has no $MeshFormat header; save it from Gmsh as a .msh file")
    version = header[1].decode(errors="replace")
    if version not in ("2", "2.0", "2.1", "2.2", "4.1"):
        raise InputError(f"is in Gmsh's format {version}; save it with -format msh41 or -format msh22")
    types = {}
    if header[2] == b"1":
        order = "<" if content[header.end() :].startswith(b"\1") else ">"
        types = {"int": f"{order}i4", "size": f"{order}u{int(header[3])}", "real": f"{order}f8"}
    sections = dict(_sections(content))
    if "PartitionedEntities" in sections:
        raise InputError("is partitioned; save it whole, and fdal will share it out among the ranks")
    for name in ("Nodes", "Elements"):
        if name not in sections:
            raise InputError(f"has no ${name} section, so it is truncated or was saved before meshing; save it again")
    read = _version_4 if version == "4.1" else _version_2
    try:
        numbers, points, blocks = read(sections, types)
    except InputError:
        raise
    except (ValueError, IndexError):
        raise InputError("is damaged: its nodes or elements do not match their counts; save it again") from None
    names = _NAME.findall(decode(sections.get("PhysicalNames", b"")))
    return Msh(numbers, points, blocks, {(int(dimension), name): int(tag) for dimension, tag, name in names})


def _sections(content: bytes) -> Iterator[tuple[str, bytes]]:
    position = 0
    while start := _SECTION.search(content, position):
        name, closing = start[1].decode(), b"$End" + start[1]
        end = content.find(closing, start.end())
        if end < 0:
            raise InputError(f"is truncated: its ${name} section never ends; copy or save it again")
        yield name, content[start.end() : end]
        position = end + len(closing)


def _dimension(element_type: int) -> int:
    if element_type in _SIMPLEX_DIMENSIONS:
        return _SIMPLEX_DIMENSIONS[element_type]
    if shape := _OTHER_SHAPES.get(element_type):
        raise InputError(f"has {shape} elements; fdal needs triangles or tetrahedra only, so mesh without Recombine")
    if not 0 < element_type <= 140:
        raise ValueError
    raise InputError("has second-order or higher elements; fdal needs straight ones, so mesh with -order 1")


def _version_2(sections: dict[str, bytes], types: dict[str, str]) -> tuple[Array, Array, list[Block]]:
    count, _, body = sections["Nodes"].lstrip().partition(b"\n")
    if types:
        nodes = np.frombuffer(body, [("number", types["int"]), ("point", types["real"], 3)], int(count))
        numbers, points = nodes["number"], nodes["point"].astype(float)
    else:
        numbers, points = np.hsplit(np.fromstring(body, sep=" ").reshape(int(count), 4), [1])

    count, _, body = sections["Elements"].lstrip().partition(b"\n")
    words = _Numbers(body, types).remaining_integers()
    rows = defaultdict(list)
    position = 0
    while position < len(words):
        # In binary one header serves a run of elements, each of which then starts with its own number.
        first, second, tags = words[position : position + 3]
        dimension, run = (_dimension(first), second) if types else (_dimension(second), 1)
        position += 3
        if tags < 0:
            raise ValueError
        for _ in range(run):
            start = position + bool(types)
            position = start + tags + dimension + 1
            if position > len(words):
                raise ValueError
            rows[dimension, words[start] if tags else 0].append(words[start + tags : position])
    if sum(map(len, rows.values())) != int(count):
        raise ValueError
    blocks = [Block(d, (abs(group),) if group else (), np.array(cells)) for (d, group), cells in rows.items()]
    return numbers.ravel(), points, blocks


def _version_4(sections: dict[str, bytes], types: dict[str, str]) -> tuple[Array, Array, list[Block]]:
    groups = _entity_groups(_Numbers(sections["Entities"], types)) if "Entities" in sections else {}

    nodes = _Numbers(sections["Nodes"], types)
    numbers, points = [np.empty(0, dtype=int)], [np.empty((0, 3))]
    for _ in range(nodes.integers("size", 4)[0]):
        (dimension, _, parametric), (count,) = nodes.integers("int", 3), nodes.integers("size", 1)
        width = 3 + dimension * parametric
        numbers.append(nodes.take("size", count))
        points.append(nodes.take("real", count * width).reshape(count, width)[:, :3])

    elements = _Numbers(sections["Elements"], types)
    blocks = []
    block_count, total, *_ = elements.integers("size", 4)
    for _ in range(block_count):
        (_, entity, element_type), (count,) = elements.integers("int", 3), elements.integers("size", 1)
        dimension = _dimension(element_type)
        rows = elements.take("size", count * (dimension + 2)).reshape(count, dimension + 2)
        blocks.append(Block(dimension, groups.get((dimension, entity), ()), rows[:, 1:]))
    if sum(len(block.nodes) for block in blocks) != total:
        raise ValueError
    return np.concatenate(numbers), np.vstack(points), blocks


def _entity_groups(entities: _Numbers) -> dict[tuple[int, int], tuple[int, ...]]:
    groups = {}
    for dimension, count in enumerate(entities.integers("size", 4)):
        for _ in range(count):
            (entity,) = entities.integers("int", 1)
            entities.take("real", 6 if dimension else 3)  # The bounding box.
            groups[dimension, entity] = tuple(map(abs, entities.integers("int", *entities.integers("size", 1))))
            if dimension:
                entities.take("int", *entities.integers("size", 1))  # The entities that bound it.
    return groups
