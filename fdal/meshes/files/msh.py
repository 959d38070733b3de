"""Gmsh's MSH format, versions 2.2 and 4.1, as arrays.

meshio keeps only the first physical group of an entity and fails on entities that have none. PETSc's reader repeats a
2.2 cell for each of its groups, and trusts the node numbers of a damaged file.
"""

import re
from collections import defaultdict
from collections.abc import Iterator
from typing import NamedTuple

import numpy as np

from fdal.meshes.files import elements
from fdal.meshes.files.elements import Element
from fdal.meshes.files.listing import Advice, Block, Listing
from fdal.runtime.errors import InputError
from fdal.runtime.parallel import Array
from fdal.runtime.text import decode

_HEADER = re.compile(rb"\$MeshFormat\s+(\S+)[ \t]+([01])[ \t]+([48])[ \t\r]*\n", re.IGNORECASE)
_SECTION = re.compile(rb"\$(\w+)[ \t\r]*\n")
_NAME = re.compile(r'^\s*(\d)\s+(\d{1,10})\s+"(.*)"', re.MULTILINE)
_DAMAGED = "is damaged: its nodes or elements do not match their counts; save it again"

_ADVICE = Advice(
    no_cells="mesh it with -2 or -3, and if it has physical groups, add a Physical Surface or Physical Volume, "
    "because without -save_all Gmsh saves only what is in a group",
    surface="draw a 2D part in that plane, or mesh a 3D part with -3 and give it a Physical Volume or use -save_all",
    distorted="mesh it without Recombine",
    overlap="join its parts with BooleanFragments",
)

# Gmsh's number for each type of element: the complete ones from order 1 up, and the incomplete ones from order 2 up.
_TYPES = {
    elements.POINT: ((15,), ()),
    elements.LINE: ((1, 8, 26, 27, 28, *range(62, 67)), ()),
    elements.TRIANGLE: ((2, 9, 21, 23, 25, *range(42, 47)), (None, 20, 22, 24, *range(52, 57))),
    elements.QUADRILATERAL: ((3, 10, 36, 37, 38, *range(47, 52)), (16, 39, 40, 41, *range(57, 62))),
    elements.TETRAHEDRON: ((4, 11, 29, 30, 31, *range(71, 76)), (None, 137, 32, 33, *range(79, 84))),
    elements.HEXAHEDRON: ((5, 12, *range(92, 99)), (17, *range(99, 106))),
    elements.PRISM: ((6, 13, 90, 91, *range(106, 111)), (18, *range(111, 118))),
    elements.PYRAMID: ((7, 14, *range(118, 125)), (19, *range(125, 132))),
}
ELEMENTS = {
    number: Element(shape, order, is_complete)
    for shape, (complete, incomplete) in _TYPES.items()
    for is_complete, numbers, lowest in ((True, complete, 1), (False, incomplete, 2))
    for order, number in enumerate(numbers, lowest)
    if number
}
_SIZES = {number: element.size for number, element in ELEMENTS.items()}
_LAST_TYPE = 140


class _Elements(NamedTuple):
    """Of one type and one elementary entity, with the physical groups that they are all in."""

    element_type: int
    entity: int
    groups: tuple[int, ...]
    nodes: Array


class _Numbers:
    """The numbers of one section, in order. `types` gives the binary form of each kind, and is empty for ASCII."""

    def __init__(self, body: bytes, types: dict[str, str]) -> None:
        self._types, self._position = types, 0
        self._body = np.frombuffer(body, np.uint8) if types else np.fromstring(body, sep=" ")

    def take(self, kind: str, count: int) -> Array:
        length = count * (np.dtype(self._types[kind]).itemsize if self._types else 1)
        values = self._body[self._position : self._position + length]
        if count < 0 or len(values) != length:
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


def parse_msh(content: bytes) -> Listing:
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
    sections = defaultdict(list)  # Any of them may be repeated.
    for name, body in _sections(content):
        sections[name.lower()].append(body)
    if "partitionedentities" in sections:
        raise InputError("is partitioned; mesh it without -part, and fdal will share it out among the ranks")
    for name in ("Nodes", "Elements"):
        if name.lower() not in sections:
            raise InputError(f"has no ${name} section, so it is truncated or was saved before meshing; save it again")
    try:
        nodes, parts = (_version_4 if version == "4.1" else _version_2)(sections, types)
    except InputError:
        raise
    except (ValueError, IndexError, OverflowError):
        raise InputError(_DAMAGED) from None
    numbers, points = zip((np.empty(0, dtype=int), np.empty((0, 3))), *nodes, strict=True)
    named = _NAME.findall(decode(b"\n".join(sections["physicalnames"])))
    names = [(int(dimension), int(tag), name.strip()) for dimension, tag, name in named]
    notes = []
    if any(body.strip(b"0\0 \t\r\n") for body in sections["periodic"]):
        notes.append(
            "its $Periodic section is ignored: those sides are not joined, and have no flux unless you give one"
        )
    if not any(part.groups for part in parts):
        parts = [part._replace(groups=(part.entity,) if part.entity > 0 else ()) for part in parts]
        if names:
            notes.append(
                "its physical groups are empty, as -save_all leaves them in format 2.2, so its tags are the "
                "elementary ones; to keep the groups, save it with -format msh41"
            )
        names = []
    blocks = [
        Block(ELEMENTS[part.element_type], part.nodes, dict.fromkeys(part.groups, np.arange(len(part.nodes))))
        for part in parts
    ]
    return Listing(np.concatenate(numbers), np.vstack(points), blocks, names, notes, _ADVICE)


def _sections(content: bytes) -> Iterator[tuple[str, bytes]]:
    position = 0
    while start := _SECTION.search(content, position):
        name = start[1].decode()
        end = re.compile(rb"\$(?i:End%b)" % start[1]).search(content, start.end())
        if not end:
            raise InputError(f"is truncated: its ${name} section never ends; copy or save it again")
        yield name, content[start.end() : end.start()]
        position = end.end()


def _size(element_type: int) -> int:
    if element_type in _SIZES:
        return _SIZES[element_type]
    if not 0 < element_type <= _LAST_TYPE:
        raise ValueError
    raise InputError(f"has elements of Gmsh's type {element_type}; mesh it with -order 1 and without Recombine")


_Nodes = tuple[Array, Array]  # Numbers and points.


def _version_2(sections: dict[str, list[bytes]], types: dict[str, str]) -> tuple[list[_Nodes], list[_Elements]]:
    nodes = [_nodes_2(section, types) for section in sections["nodes"]]
    return nodes, [block for section in sections["elements"] for block in _elements_2(section, types)]


def _nodes_2(section: bytes, types: dict[str, str]) -> _Nodes:
    count, _, body = section.lstrip().partition(b"\n")
    if types:
        nodes = np.frombuffer(body, [("number", types["int"]), ("point", types["real"], 3)], int(count))
        return nodes["number"], nodes["point"].astype(float)
    rows = np.fromstring(body, sep=" ").reshape(int(count), 4)
    return rows[:, 0], rows[:, 1:]


def _elements_2(section: bytes, types: dict[str, str]) -> list[_Elements]:
    count, _, body = section.lstrip().partition(b"\n")
    words = _Numbers(body, types).remaining_integers()
    rows = defaultdict(list)
    position = 0
    while position < len(words):
        # In binary one header serves a run of elements, each of which then starts with its own number.
        first, second, tags = words[position : position + 3]
        element_type, run = (first, second) if types else (second, 1)
        width = _size(element_type)
        position += 3
        if tags < 0:
            raise ValueError
        for _ in range(run):
            start = position + bool(types)
            position = start + tags + width
            if position > len(words):
                raise ValueError
            group, entity = words[start] if tags else 0, words[start + 1] if tags > 1 else 0
            rows[element_type, entity, abs(group)].append(words[start + tags : position])
    if sum(map(len, rows.values())) != int(count):
        raise ValueError
    return [
        _Elements(kind, entity, (group,) if group else (), np.array(cells))
        for (kind, entity, group), cells in rows.items()
    ]


def _version_4(sections: dict[str, list[bytes]], types: dict[str, str]) -> tuple[list[_Nodes], list[_Elements]]:
    groups: dict[tuple[int, int], tuple[int, ...]] = {}
    for section in sections["entities"]:
        groups |= _entity_groups(_Numbers(section, types))
    nodes = [part for section in sections["nodes"] for part in _nodes_4(_Numbers(section, types))]
    blocks = [block for section in sections["elements"] for block in _elements_4(_Numbers(section, types), groups)]
    return nodes, blocks


def _nodes_4(nodes: _Numbers) -> Iterator[_Nodes]:
    for _ in range(nodes.integers("size", 4)[0]):
        (dimension, _, parametric), (count,) = nodes.integers("int", 3), nodes.integers("size", 1)
        width = 3 + dimension * parametric
        if width < 3:
            raise ValueError
        yield nodes.take("size", count), nodes.take("real", count * width).reshape(count, width)[:, :3]


def _elements_4(numbers: _Numbers, groups: dict[tuple[int, int], tuple[int, ...]]) -> list[_Elements]:
    blocks = []
    block_count, total, *_ = numbers.integers("size", 4)
    for _ in range(block_count):
        (_, entity, element_type), (count,) = numbers.integers("int", 3), numbers.integers("size", 1)
        width = 1 + _size(element_type)
        rows = numbers.take("size", count * width).reshape(count, width)
        dimension = ELEMENTS[element_type].shape.dimension
        blocks.append(_Elements(element_type, entity, groups.get((dimension, entity), ()), rows[:, 1:]))
    if sum(len(block.nodes) for block in blocks) != total:
        raise ValueError
    return blocks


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
