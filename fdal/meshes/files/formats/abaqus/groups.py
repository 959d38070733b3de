"""A deck's sets, surfaces and materials."""

from dataclasses import dataclass, field

import numpy as np

from fdal.meshes.files.checks import places_in
from fdal.meshes.files.formats.abaqus.keywords import Keyword
from fdal.meshes.files.formats.abaqus.tables import MOST_LABELS, NO_LABELS, Tables
from fdal.meshes.files.sets import Set, Sets, padded
from fdal.runtime.errors import InputError
from fdal.runtime.parallel import Array

_NO_SIDES = np.empty((0, 4), dtype=np.int64)


@dataclass
class _Group:
    """`parts` are labels of nodes or elements, or rows of sides. Abaqus/CAE makes `internal` ones for its own use."""

    instance: str
    name: str
    parts: list[Array] = field(default_factory=list)
    is_internal: bool = False


class Groups:
    def __init__(self, tables: Tables) -> None:
        self._tables, self._sets = tables, Sets(tables.blocks)
        labels = np.concatenate([NO_LABELS, *tables.labels])
        self._order = np.argsort(labels)
        self._labels = {"ELSET": labels[self._order], "NSET": np.unique(tables.nodes()[0])}
        if (np.diff(self._labels["ELSET"]) == 0).any():
            raise InputError("is damaged: two elements have the same label; save it again")
        # By kind, and then by their full names in capitals. An alias is a material or an instance.
        kinds = "ELSET", "ALIAS", "SURFACE", "NODE SURFACE", "NSET"
        self._groups: dict[str, dict[str, _Group]] = {kind: {} for kind in kinds}
        for instance, kind, name, members in tables.sets:
            self._group(kind, instance, name).parts.append(members)

    def add(self, instance: str, lines: list[Keyword]) -> None:
        """Sets come first, since surfaces and sections may name those that follow them."""
        for keyword in lines:
            if keyword.name in ("NSET", "ELSET"):
                self._add_set(instance, keyword)
        for keyword in lines:
            if keyword.name == "SURFACE":
                self._add_surface(instance, keyword)
            elif keyword.name.endswith("SECTION") and {"ELSET", "MATERIAL"} <= keyword.parameters.keys():
                members = self._named("ELSET", instance, [keyword.parameters["ELSET"]])
                self._group("ALIAS", "", keyword.parameters["MATERIAL"]).parts.append(members)
        if instance:
            self._group("ALIAS", "", instance).parts.append(self._range("ELSET", instance, 0, MOST_LABELS - 1))

    def sets(self) -> Sets:
        """A group of an instance also goes by its short name, unless a group outside the instances has that."""

        def offered(*kinds: str) -> list[tuple[tuple[str, ...], Array]]:
            groups = [group for kind in kinds for group in self._groups[kind].values() if not group.is_internal]
            taken = {group.name.upper() for group in groups if not group.instance}
            found: dict[str, tuple[tuple[str, ...], Array]] = {}
            for group in groups:
                name = _full_name(group.instance, group.name)
                names = (name,) if group.name.upper() in taken else (name, group.name)
                found.setdefault(name.upper(), (names, np.concatenate(group.parts)))
            return list(found.values())

        elements = [Set(names, self._indices(labels)) for names, labels in offered("ELSET", "ALIAS")]
        sides = [Set(*entry) for entry in offered("SURFACE")]
        return Sets(self._tables.blocks, elements, sides, [Set(*entry) for entry in offered("NODE SURFACE", "NSET")])

    def _group(self, kind: str, instance: str, name: str) -> _Group:
        return self._groups[kind].setdefault(_full_name(instance, name).upper(), _Group(instance, name))

    def _add_set(self, instance: str, keyword: Keyword) -> None:
        kind, scope = keyword.name, keyword.parameters.get("INSTANCE", instance)
        if scope.upper() not in self._tables.offsets:
            raise InputError(f"is damaged: it has a set of the instance {scope}, but no such instance; save it again")
        if "GENERATE" in keyword.parameters:
            parts = [self._range(kind, scope, *map(int, row[:3])) for row in keyword.rows()]
        elif kind == "NSET" and "ELSET" in keyword.parameters:
            elements = self._indices(self._named("ELSET", scope, [keyword.parameters["ELSET"]]))
            parts = [
                self._tables.blocks[index].nodes[rows].ravel() for index, _, rows in self._sets.in_blocks(elements)
            ]
        else:
            parts = [self._named(kind, scope, [word for row in keyword.rows() for word in row])]
        group = self._group(kind, instance, keyword.required(kind))
        group.parts = [np.unique(np.concatenate([NO_LABELS, *group.parts, *parts]))]
        group.is_internal = "INTERNAL" in keyword.parameters

    def _add_surface(self, instance: str, keyword: Keyword) -> None:
        """Analytical surfaces and those made of others have no elements of their own, and are left out."""
        kind = keyword.parameters.get("TYPE", "ELEMENT").upper()
        if kind not in ("ELEMENT", "NODE") or keyword.parameters.keys() & {"COMBINE", "CROP"}:
            return
        group = self._group("SURFACE" if kind == "ELEMENT" else "NODE SURFACE", instance, keyword.required("NAME"))
        if kind == "NODE":
            group.parts.append(self._named("NSET", instance, [row[0] for row in keyword.rows()]))
            return
        by_face: dict[str, list[str]] = {}
        for word, *faces in keyword.rows():
            by_face.setdefault(faces[0].upper() if faces else "", []).append(word)
        group.parts.append(_NO_SIDES)
        for face, words in by_face.items():
            group.parts += self._sides(self._indices(self._named("ELSET", instance, words)), face)

    def _sides(self, elements: Array, face: str) -> list[Array]:
        """No name of a face means the free ones."""
        if not face:
            return [self._sets.free_sides(elements)]
        sides = []
        for index, _, rows in self._sets.in_blocks(elements):
            block, side = self._tables.blocks[index], self._tables.sides[index].get(face)
            if side is None and block.dimension == self._sets.dimension:
                shape = block.element.shape.name
                raise InputError(f"has a surface on the face {face} of a {shape}, which has none; correct that line")
            if side and min(len(side), 3) == self._sets.dimension:
                sides.append(padded(block.nodes[rows][:, side]))
        return sides

    def _named(self, kind: str, scope: str, words: list[str]) -> Array:
        """The labels that the words mean. Each is a label or a set's name, maybe after an instance's name and a dot."""
        labels, parts = [], []
        for word in words:
            instance, _, label = word.rpartition(".")
            offset = self._tables.offsets.get((instance or scope).upper())
            if label.isdecimal() and offset is not None:
                labels.append(offset + int(label))
            elif group := self._groups[kind].get(_full_name(scope, word).upper()):
                parts += group.parts
            else:
                raise InputError(
                    f"uses the set {word[:80]}, which no *{kind} defines; define it, or save the file again"
                )
        return np.unique(np.concatenate([np.array(labels, dtype=np.int64), *parts]))

    def _range(self, kind: str, scope: str, first: int, last: int, step: int = 1) -> Array:
        """Those labels of the range that exist."""
        offset = self._tables.offsets[scope.upper()]
        start, end = np.searchsorted(self._labels[kind], [offset + first, offset + min(last + 1, MOST_LABELS)])
        labels = self._labels[kind][start:end]
        return labels[(labels - offset - first) % max(step, 1) == 0]

    def _indices(self, labels: Array) -> Array:
        """Of the elements with these labels, but for those that are left out."""
        places, is_listed = places_in(self._labels["ELSET"], np.unique(labels))
        return self._order[places[is_listed]]


def _full_name(instance: str, name: str) -> str:
    return f"{instance}.{name}" if instance else name
