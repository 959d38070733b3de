"""A deck's parts, and the instances that place them."""

from itertools import takewhile

import numpy as np

from fdal.meshes.files.formats.abaqus.groups import Groups
from fdal.meshes.files.formats.abaqus.keywords import Keyword, keywords
from fdal.meshes.files.formats.abaqus.tables import Tables
from fdal.meshes.files.formats.frames import GLOBAL, Frame, rotation
from fdal.meshes.files.listing import Listing
from fdal.meshes.files.sources import Source
from fdal.runtime.errors import InputError

_GENERATORS = {"NGEN", "NFILL", "NCOPY", "NMAP", "ELGEN", "ELCOPY", "IMPORT"}
_CONSTRAINTS = {"TIE": "*TIE", "CONTACTPAIR": "*CONTACT PAIR", "EQUATION": "*EQUATION", "MPC": "*MPC"}


def read(source: Source) -> Listing:
    deck = list(keywords(source))
    used = {keyword.name for keyword in deck}
    if generators := sorted(used & _GENERATORS):
        raise InputError(
            f"makes nodes or elements with *{generators[0]}, which fdal does not carry out; "
            "import it into Abaqus/CAE and write it again, which lists them all"
        )
    if "NODE" not in used:
        raise InputError("has no *NODE table, so it holds no Abaqus or CalculiX mesh; name the file that does")
    tables, scopes = Tables(), _scopes(deck)
    for instance, placement, lines in scopes:
        tables.add(instance, placement, lines)
    groups = Groups(tables)
    for instance, _, lines in scopes:
        groups.add(instance, lines)

    notes = tables.notes()
    if constraints := [written for name, written in _CONSTRAINTS.items() if name in used]:
        notes.append(f"its {' and '.join(constraints)} lines are ignored: only shared nodes join its bodies")
    return groups.sets().listing(*tables.nodes(), notes)


def _scopes(deck: list[Keyword]) -> list[tuple[str, Frame, list[Keyword]]]:
    """Each instance's name, placement and keywords. The keywords outside them come last, under the name ""."""
    parts, scopes, outside = {}, [], []
    remaining = iter(deck)
    for keyword in remaining:
        if keyword.name == "PART":
            name = keyword.required("NAME")
            parts[name.upper()] = name, list(takewhile(lambda line: line.name != "ENDPART", remaining))
        elif keyword.name == "INSTANCE":
            if (part := keyword.required("PART")).upper() not in parts:
                raise InputError(f"is damaged: it has an instance of {part}, but no such part; save it again")
            own = takewhile(lambda line: line.name != "ENDINSTANCE", remaining)
            scopes.append((keyword.required("NAME"), _placement(keyword), [*parts[part.upper()][1], *own]))
        else:
            outside.append(keyword)
    # Without an assembly, each part stands where it was drawn.
    return [*(scopes or [(name, GLOBAL, lines) for name, lines in parts.values()]), ("", GLOBAL, outside)]


def _placement(instance: Keyword) -> Frame:
    """A translation, and then a rotation by so many degrees about the line through two points."""
    rows = instance.reals(7)
    shift = rows[0, :3] if len(rows) else np.zeros(3)
    if len(rows) < 2 or not rows[1, 6]:
        return GLOBAL._replace(origin=shift)
    start, end, degrees = rows[1, :3], rows[1, 3:6], rows[1, 6]
    turn = rotation(end - start, degrees)
    return Frame(start + (shift - start) @ turn, turn)
