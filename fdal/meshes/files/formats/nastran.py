"""Nastran's bulk data, through meshio.

meshio reads only some layouts of a card, and drops INCLUDE, coordinate systems and names. So it gets the grid points
and elements in one layout, and the rest is read here.
"""

import io
import re
from collections import defaultdict
from collections.abc import Callable, Iterator

import meshio
import numpy as np

from fdal.meshes.files.formats.frames import Frame, axes_through, from_cylindrical, from_spherical
from fdal.meshes.files.formats.from_meshio import listing_of
from fdal.meshes.files.listing import Listing
from fdal.meshes.files.sources import Source
from fdal.runtime.errors import InputError
from fdal.runtime.parallel import Array

_FLAGS = re.IGNORECASE | re.MULTILINE
_INCLUDE = re.compile(r"""^[ \t]*INCLUDE[ \t]+(?P<name>'[^']*'|"[^"]*"|\S+)""", _FLAGS)
_BULK = re.compile(r"^[ \t]*BEGIN[ \t]+BULK.*", _FLAGS)
_END = re.compile(r"^[ \t]*ENDDATA", _FLAGS)
# For each element: the cards that meshio knows for it, by their number of nodes.
_ELEMENTS = {
    **{name: {2: "CROD"} for name in ("CROD", "CTUBE", "CBAR", "CBEAM")},
    **{name: {3: "CTRIA3"} for name in ("CTRIA3", "CTRIAR")},
    **{name: {4: "CQUAD4"} for name in ("CQUAD4", "CQUADR", "CSHEAR")},
    "CTRIA6": {3: "CTRIA3", 6: "CTRIA6"},
    "CQUAD8": {4: "CQUAD4", 8: "CQUAD8"},
    **{name: {4: "CQUAD4", 8: "CQUAD8", 9: "CQUAD9"} for name in ("CQUAD", "CQUAD9")},
    "CTETRA": {4: "CTETRA", 10: "CTETRA"},
    "CHEXA": {8: "CHEXA", 20: "CHEXA"},
    "CPENTA": {6: "CPENTA", 15: "CPENTA"},
    **{name: {5: "CPYRAM", 13: "CPYRAM"} for name in ("CPYRAM", "CPYRA")},
}
_JOINS_NODES = re.compile("C(?!ORD)|RBAR|RBE|MPC|BGSET")  # Elements, rigid links, constraints and glue.
_CARTESIAN: dict[str, Callable[[Array], Array]] = {
    "CORD2R": np.asarray,
    "CORD2C": from_cylindrical,
    "CORD2S": from_spherical,
}
# The comments in which HyperMesh, Femap, ANSA and Patran name a property.
_NAMES = [
    re.compile(pattern, _FLAGS)
    for pattern in (
        r'^\$HMNAME PROP +(?P<tag>\d+) *"(?P<name>[^"\n]*)"',
        r"^\$ Femap.* Property (?P<tag>\d+) : (?P<name>.*)",
        r"^\$ANSA_NAME_COMMENT;(?P<tag>\d+);P\w+;(?P<name>[^;\n]*)",
        r"^\$ Elements and Element Properties for region : (?P<name>.*)\nP\w+\*?[ ,]+(?P<tag>\d+)",
    )
]

_Cards = dict[str, list[list[str]]]  # By their name, the fields of each.


def read(source: Source) -> Listing:
    text = source.text_with_includes(_INCLUDE).replace("\N{NO-BREAK SPACE}", " ").replace("\0", " ")
    cards = _cards(text)
    if not cards["GRID"]:
        raise InputError("has no GRID cards, so it is no Nastran mesh; export the mesh as bulk data")
    grids = [
        f"GRID,{_field(card, 0)},," + ",".join(str(_real(_field(card, k))) for k in (2, 3, 4)) for card in cards["GRID"]
    ]
    lines = ["BEGIN BULK", *grids, *_element_cards(cards), "ENDDATA\n"]
    try:
        mesh = meshio.nastran._nastran.read_buffer(io.StringIO("\n".join(lines)))
    except KeyError as error:
        raise InputError(
            f"is damaged: an element uses GRID {error.args[0]}, which is not listed; save it again"
        ) from None

    default = _field(cards["GRDSET"][0], 1) if cards["GRDSET"] else ""
    systems = np.array([int(_field(card, 1) or default or 0) for card in cards["GRID"]])
    for system in np.unique(systems).tolist():
        mesh.points[systems == system] = _placed(mesh.points[systems == system], system, cards)
    listing = listing_of(mesh, mesh.cell_data.get("nastran:ref"))
    for match in (match for pattern in _NAMES for match in pattern.finditer(text)):
        listing.names.extend((dimension, int(match["tag"]), match["name"].strip()) for dimension in (1, 2, 3))
    others = {name for name in cards if _JOINS_NODES.match(name) and cards[name]} - _ELEMENTS.keys()
    if any(block.dimension == 3 for block in listing.blocks):
        others |= {name for name, kinds in _ELEMENTS.items() if 2 in kinds and cards[name]}
    if others:
        listing.notes.append(f"its cards {', '.join(sorted(others))} are left out")
    return listing


def _cards(text: str) -> _Cards:
    """A line that starts with a blank field, + or * continues the card before it."""
    start, end = _BULK.search(text), _END.search(text)
    if start and not end:
        raise InputError("is truncated: it has no ENDDATA; copy or save it again, or add that as its last line")
    cards: _Cards = defaultdict(list)
    card: list[str] = []
    for line in text[start.end() if start else 0 : end.start() if end else None].upper().splitlines():
        if (line := line.partition("$")[0].rstrip()) and not line.startswith(("#", "//")):
            name, fields = _fields(line)
            if name[:1] not in ("", "+", "*"):
                cards[name.rstrip("* ")].append(card := [])
            card += fields
    return cards


def _fields(line: str) -> tuple[str, list[str]]:
    """The line's first field, and its eight of data, or four if the first has a *. A tenth marks a continuation."""
    if "," in line:
        name, *fields = (field.strip() for field in line.split(","))
        count = 4 if "*" in name else 8
        is_marked = len(fields) == count + 1 and not fields[-1].isdecimal()
        return name, (fields + [""] * count)[: count if is_marked else max(count, len(fields))]
    line = line.expandtabs(8)
    width = 16 if "*" in line[:8] else 8
    return line[:8].strip(), [line[start : start + width].strip() for start in range(8, 72, width)]


def _field(card: list[str], index: int) -> str:
    return card[index] if index < len(card) else ""


def _real(field: str) -> float:
    """A blank is 0, and the E of an exponent may be a D or be left out."""
    return float(re.sub(r"(?<=[\d.])(?=[-+])", "E", field.replace("D", "E")) or 0)


def _element_cards(cards: _Cards) -> Iterator[str]:
    """Without the fields that follow the nodes. A blank property has the element's own number."""
    for name, kinds in _ELEMENTS.items():
        for card in cards[name]:
            nodes = [node if node.strip("0") else "" for node in card[2 : 2 + max(kinds)]]
            count = sum(map(bool, nodes))
            if count not in kinds or not all(nodes[:count]):
                raise InputError(
                    f"has a {name}, number {card[0]}, that lacks some nodes; export it with all midside nodes or none"
                )
            yield ",".join([kinds[count], card[0], card[1] or card[0], *nodes[:count]])


def _placed(points: Array, system: int, cards: _Cards, chain: tuple[int, ...] = ()) -> Array:
    """In the basic system. Three points define each other one: its origin, one on its z axis, one in its x-z plane."""
    if system == 0:
        return points
    for name, cartesian in _CARTESIAN.items():
        for card in cards[name]:
            if int(card[0]) == system and system not in chain:
                defining = np.array([_real(_field(card, index)) for index in range(2, 11)]).reshape(3, 3)
                origin, on_z, in_plane = _placed(defining, int(card[1] or 0), cards, (*chain, system))
                return Frame(origin, axes_through(origin, on_z, in_plane)[[1, 2, 0]]).placed(cartesian(points))
    raise InputError(
        f"has nodes in the coordinate system {system}, which no CORD2R, CORD2C or CORD2S card defines; "
        "export it with all nodes in the basic system"
    )
