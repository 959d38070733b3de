"""Tags from the sets of elements, of sides and of nodes that some formats have in place of them."""

from collections import defaultdict
from collections.abc import Iterable, Iterator
from dataclasses import dataclass, field
from itertools import count
from typing import NamedTuple

import numpy as np

from fdal.meshes.files.elements import LINE, QUADRILATERAL, Element
from fdal.meshes.files.listing import Block, Listing
from fdal.runtime.parallel import Array


class Set(NamedTuple):
    """One without a `number` gets the lowest that is free."""

    names: tuple[str, ...]
    members: Array
    number: int | None = None


@dataclass
class Sets:
    """Elements are counted from 0 through all the `blocks`, and sides are rows of four corners, as from `padded`."""

    blocks: list[Block]
    elements: list[Set] = field(default_factory=list)
    sides: list[Set] = field(default_factory=list)
    nodes: list[Set] = field(default_factory=list)

    @property
    def dimension(self) -> int:
        return max((block.dimension for block in self.blocks if len(block.nodes)), default=0)

    def in_blocks(self, elements: Array) -> Iterator[tuple[int, Array, Array]]:
        """For each block that has some of these elements: its index, which they are, and their rows in it."""
        starts = np.cumsum([0, *(len(block.nodes) for block in self.blocks)])
        indices = np.searchsorted(starts, elements, side="right") - 1
        if not ((indices >= 0) & (indices < len(self.blocks))).all():
            raise ValueError("a set has an element that is not listed")
        for index in np.unique(indices).tolist():
            yield index, indices == index, elements[indices == index] - starts[index]

    def free_sides(self, elements: Array) -> Array:
        """The sides of these elements that no other element has."""
        nodes = [self.blocks[index].nodes[rows].ravel() for index, _, rows in self.in_blocks(elements)]
        sides, owners, is_outer = self._sides_among(np.concatenate([np.empty(0, dtype=int), *nodes]))
        return sides[is_outer & np.isin(owners, elements)]

    def listing(self, node_numbers: Array, points: Array, notes: Iterable[str] = ()) -> Listing:
        """Of a set of nodes and a boundary with the same name, only the boundary counts."""
        blocks = [Block(block.element, block.nodes) for block in self.blocks]
        # By dimension: each set, with the blocks that it has rows of.
        found: dict[int, list[tuple[Set, list[tuple[Block, Array]]]]] = defaultdict(list)
        for group in self.elements:
            parts = [(blocks[index], rows) for index, _, rows in self.in_blocks(group.members)]
            for dimension in {block.dimension for block, _ in parts}:
                found[dimension].append((group, [part for part in parts if part[0].dimension == dimension]))

        boundaries = found[self.dimension - 1]
        others = [*self.sides, *(group for group, _ in boundaries)]
        taken = {name.casefold() for group in others for name in group.names if name}
        spanned = [
            group._replace(members=self._spanned_by(group.members))
            for group in self.nodes
            if not (group.names and group.names[0].casefold() in taken)
        ]
        for group in [*self.sides, *spanned]:
            if len(sides := group.members):
                # A triangle passes for a quadrilateral with a repeated corner.
                shape = QUADRILATERAL if self.dimension == 3 else LINE
                blocks.append(Block(Element(shape), sides[:, : len(shape.corners)]))
                boundaries.append((group, [(blocks[-1], np.arange(len(sides)))]))

        names = []
        for dimension, entries in found.items():
            for tag, (group, parts) in zip(_tags([group for group, _ in entries]), entries, strict=True):
                names += [(dimension, tag, name) for name in group.names if name]
                for block, rows in parts:
                    block.tags[tag] = rows
        return Listing(node_numbers, points, blocks, names, list(notes))

    def _spanned_by(self, nodes: Array) -> Array:
        """The outer sides that have all their nodes in the set. If there are none, the set may be an inner surface."""
        sides, _, is_outer = self._sides_among(nodes)
        if is_outer.any():
            return sides[is_outer]
        cells = (block for block in self.blocks if block.dimension == self.dimension)
        is_volume = any(np.isin(block.corners, nodes).all(axis=1).any() for block in cells)
        return sides[:0] if is_volume else sides

    def _sides_among(self, nodes: Array) -> tuple[Array, Array, Array]:
        """The cells' sides whose nodes are all among these, the element of each, and whether it alone has that side."""
        sides, owners, start = [np.empty((0, 4), dtype=int)], [np.empty(0, dtype=int)], 0
        for block in self.blocks:
            if block.dimension == self.dimension:
                shape, is_among = block.element.shape, np.isin(block.nodes, nodes)
                # Some sets hold corners only.
                edges = shape.edges if block.element.order == 2 and is_among[:, len(shape.corners) :].any() else ()
                for side in shape.sides:
                    middles = [node for node, edge in enumerate(edges, len(shape.corners)) if {*edge} <= {*side}]
                    rows = np.flatnonzero(is_among[:, [*side, *middles]].all(axis=1))
                    sides.append(padded(block.nodes[rows][:, side]))
                    owners.append(start + rows)
            start += len(block.nodes)
        keys = np.sort(np.vstack(sides))
        keys[:, 1:][keys[:, 1:] == keys[:, :-1]] = -1  # Whichever corner is repeated, it is the same side.
        _, numbers, counts = np.unique(np.sort(keys), axis=0, return_inverse=True, return_counts=True)
        is_side = (keys >= 0).sum(axis=1) >= self.dimension
        return np.vstack(sides)[is_side], np.concatenate(owners)[is_side], (counts[numbers.ravel()] == 1)[is_side]


def padded(sides: Array) -> Array:
    """With the last corner repeated until there are four."""
    return sides[:, np.minimum(np.arange(4), sides.shape[1] - 1)]


def _tags(groups: list[Set]) -> list[int]:
    """The first set with a number keeps it."""
    own = [-1 if group.number is None else group.number for group in groups]
    keepers = {number: index for index, number in reversed(list(enumerate(own))) if number >= 0}
    free = (tag for tag in count(1) if tag not in keepers)
    return [number if keepers.get(number) == index else next(free) for index, number in enumerate(own)]
