"""What the titles of a file's columns say: which are the coordinates, and what is only a unit."""

import re
import unicodedata
from collections.abc import Sequence
from enum import IntEnum
from typing import NamedTuple

from fdal.runtime.errors import InputError

AXES = [("x1", "x", "easting"), ("x2", "y", "northing"), ("x3", "z")]  # The names of each, the preferred one first.

_LENGTH = r"[kdcmμun]?m|(kilo|centi|milli|micro)?met(er|re)s?|microns?|in|inch(es)?|ft|foot|feet|deg(rees?)?|°"
_POSITION = r"[ck]oord(inat(es?|en)?)?|pos(ition)?"
_UNCERTAINTY = r"err(ors?)?|sd|std(ev|dev)?|dev(iation)?|sigma|σ|unc(ertainty)?|tol(erance)?|acc(uracy)?|var(iance)?"
_LABEL = r"names?|ids?|labels?|tags?|no|nr|num(ber)?|index|sensors?|probes?|thermocouples?|channels?|points?"


class Fit(IntEnum):
    """How surely a title names an axis. The least is the surest."""

    BARE = 0  # As "x".
    LENGTH = 1  # As "x (m)", "x_mm" and "X-coord".
    LOOSE = 2  # As "x_local", and "y_measured" too.


class Named(NamedTuple):
    """A column that may be an axis. `rest` has the other words of its title."""

    fit: Fit
    preference: int
    rest: list[str]
    column: int


def is_unit(cell: str) -> bool:
    """A unit of length, anything in brackets, or the rule under a header."""
    return bool(re.fullmatch(rf"(in )?({_LENGTH})|\(.*\)|\[.*\]|[-=]{{3,}}", _plain(cell)))


def words_of(title: str) -> list[str]:
    return re.findall(r"[^\W_]+", re.sub(_POSITION, " pos ", _plain(title)))


def is_label(title: str) -> bool:
    """As "name", "Sensor no." and "#" are. "Sensor (K)" is not."""
    words = words_of(title)
    return all(re.fullmatch(_LABEL, word) for word in words) if words else title == "#"


def is_uncertainty(title: str) -> bool:
    return "±" in title or any(re.fullmatch(_UNCERTAINTY, word) for word in words_of(title))


def axis_of(title: str) -> int | None:
    """The axis, from 0, that it may name."""
    return next((axis for axis, names in enumerate(AXES) if _as_axis(words_of(title), names, 0)), None)


def candidates(titles: Sequence[str], dimension: int) -> list[list[Named]]:
    """The columns that may be each axis, or nothing if an axis has none."""
    words = [words_of(title) for title in titles]
    found = [
        [named for column, own in enumerate(words) if (named := _as_axis(own, names, column))]
        for names in AXES[:dimension]
    ]
    return found if all(found) else []


def coordinate_columns(titles: Sequence[str], dimension: int) -> list[int]:
    """The surest for each axis. After the first axis, one whose title goes on as that one's does comes before all."""
    chosen: list[Named] = []

    def doubt(named: Named) -> tuple[bool, Fit, int]:
        return bool(chosen) and named.rest != chosen[0].rest, named.fit, named.preference

    for axis, found in enumerate(candidates(titles, dimension)):
        best, *others = sorted(found, key=doubt)
        if others and doubt(others[0]) == doubt(best):
            both = " and ".join(f"column {one.column + 1} ({titles[one.column]!r})" for one in (best, others[0]))
            raise InputError(f"{both} may each be the coordinate {AXES[axis][0]}; name only the right one so")
        chosen.append(best)
    return [named.column for named in chosen]


def _as_axis(words: list[str], names: Sequence[str], column: int) -> Named | None:
    name = next((word for word in words if word in names), None)
    rest = [word for word in words if word != name]
    if name is None or any(re.fullmatch(_UNCERTAINTY, word) for word in rest):
        return None
    if all(re.fullmatch(f"{_LENGTH}|pos|point", word) for word in rest):
        return Named(Fit.LENGTH if rest else Fit.BARE, names.index(name), rest, column)
    return Named(Fit.LOOSE, names.index(name), rest, column) if words[0] == name else None


def _plain(text: str) -> str:
    return unicodedata.normalize("NFKC", text).lower()
