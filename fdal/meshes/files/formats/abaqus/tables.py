"""A deck's nodes and elements. Each instance has labels of its own, so an offset is added to them."""

import numpy as np

from fdal.meshes.files.elements import LINE, Corners
from fdal.meshes.files.formats.abaqus.element_types import element_type
from fdal.meshes.files.formats.abaqus.keywords import Keyword
from fdal.meshes.files.formats.frames import GLOBAL, Frame, axes_through, from_cylindrical
from fdal.meshes.files.listing import Block
from fdal.meshes.files.orderings import ABAQUS, reordered
from fdal.runtime.errors import InputError
from fdal.runtime.parallel import Array

MOST_LABELS = 2**32
NO_LABELS = np.empty(0, dtype=np.int64)


class Tables:
    """`offsets` are by the instance's name in capitals. `labels` and `sides` have an entry for each block."""

    def __init__(self) -> None:
        self.offsets: dict[str, int] = {}
        self.blocks: list[Block] = []
        self.labels: list[Array] = []
        self.sides: list[dict[str, Corners]] = []
        # The sets that a table's own keyword line names: the instance, NSET or ELSET, the name and the labels.
        self.sets: list[tuple[str, str, str, Array]] = []
        self._node_labels, self._points = [NO_LABELS], [np.empty((0, 3))]
        self._types: dict[str, int | None] = {}  # With their dimensions.

    def add(self, instance: str, placement: Frame, lines: list[Keyword]) -> None:
        if instance.upper() in self.offsets:
            raise InputError(f"has two instances named {instance}; rename one")
        offset = self.offsets[instance.upper()] = len(self.offsets) * MOST_LABELS
        system = GLOBAL
        for keyword in lines:
            if keyword.name == "SYSTEM":
                system = _system(keyword)
            elif keyword.name == "NODE":
                labels, points = _nodes(keyword)
                self._node_labels.append(offset + labels)
                self._points.append(placement.placed(system.placed(points)))
                self._note_set(instance, keyword, "NSET", offset + labels)
            elif keyword.name == "ELEMENT":
                self._note_set(instance, keyword, "ELSET", self._add_elements(keyword, offset))

    def _note_set(self, instance: str, keyword: Keyword, kind: str, labels: Array) -> None:
        if name := keyword.parameters.get(kind):
            self.sets.append((instance, kind, name, labels))

    def _add_elements(self, keyword: Keyword, offset: int) -> Array:
        name = keyword.required("TYPE").upper()
        kind = element_type(name)
        self._types[name] = kind.element.shape.dimension if kind else None
        if kind is None:
            return NO_LABELS
        if kind.element.shape is LINE:  # A node that orients a beam may follow, and the middle one comes second.
            rows = _labels(keyword.reals(1 + kind.element.size))
            block = Block(kind.element._replace(order=1), offset + rows[:, [1, -1]])
        else:
            rows = _labels(keyword.integers(1 + kind.element.size))
            block = reordered(kind.element, offset + rows[:, 1:], ABAQUS)
        self.blocks.append(block)
        self.labels.append(offset + rows[:, 0])
        self.sides.append(kind.sides)
        return self.labels[-1]

    def nodes(self) -> tuple[Array, Array]:
        """Their labels and points."""
        labels = np.concatenate(self._node_labels)
        used = np.concatenate([NO_LABELS, *(block.nodes.ravel() for block in self.blocks)])
        if len(missing := used[~np.isin(used, labels)] % MOST_LABELS):
            raise InputError(f"is damaged: an element uses node {missing[0]}, which is not listed; save it again")
        return labels, np.vstack(self._points)

    def notes(self) -> list[str]:
        highest = max((block.dimension for block in self.blocks), default=0)
        notes = []
        if others := [name for name, dimension in self._types.items() if dimension is None or dimension < highest - 1]:
            notes.append(f"its elements of the type {', '.join(others)} are left out")
        if any("AX" in name and dimension == highest for name, dimension in self._types.items()):
            notes.append("its elements are axisymmetric, but the mesh is a plane one unless the problem says otherwise")
        return notes


def _labels(numbers: Array) -> Array:
    if not ((numbers >= 0) & (numbers < MOST_LABELS) & (numbers == np.floor(numbers))).all():
        raise InputError("is damaged: it has a label that is no whole number from 0 to 2³²; save it again")
    return numbers.astype(np.int64)


def _nodes(keyword: Keyword) -> tuple[Array, Array]:
    rows, system = keyword.reals(4), keyword.parameters.get("SYSTEM", "R").upper()
    if system not in ("R", "C"):
        raise InputError(f"has nodes in SYSTEM={system}; write them in rectangular or cylindrical coordinates")
    return _labels(rows[:, 0]), from_cylindrical(rows[:, 1:]) if system == "C" else rows[:, 1:]


def _system(keyword: Keyword) -> Frame:
    """The origin, a point on the x axis and one in the x-y plane. Without the last, z keeps its direction."""
    rows = keyword.reals(6)
    if not len(rows):
        return GLOBAL
    origin, on_axis = rows[0, :3], rows[0, 3:]
    if len(keyword.rows()[0]) <= 3:
        return GLOBAL._replace(origin=origin)
    if len(rows) > 1:
        return Frame(origin, axes_through(origin, on_axis, rows[1, :3]))
    along = (on_axis - origin) * [1, 1, 0]
    return Frame(origin, axes_through(origin, origin + along, origin + np.cross([0, 0, 1], along)))
