"""Abaqus's and CalculiX's types of element, and their names for faces."""

import re
from typing import NamedTuple

from fdal.meshes.files import elements
from fdal.meshes.files.elements import Corners, Element, digits
from fdal.meshes.files.orderings import element_with
from fdal.runtime.errors import InputError

# The group is the number of nodes. The letters around it say what is solved for and how, which is not fdal's concern.
_SOLID = re.compile(r"(?:[A-Z]*C3D|F3D(?=[68])|SC|CSS)(\d+)[A-Z]*")
_PLANE = re.compile(r"(?:[A-Z]*C2D|CPS|CPEG?|[A-Z]*CG?AX)(\d+)[A-Z]*")
_SHELL = re.compile(r"(?:D?S|STRI|(?:SF)?M3D|R3D)(\d)[A-Z]*5?")
_TRUSS = re.compile(r"(?:T[23]D|DC1D|R2D|RAX)(\d)[A-Z]*")
_BEAM = re.compile(r"(?:B|PIPE)[23](\d)[A-Z]*")  # The group is 2 for a beam of three nodes.
_SOLIDS = elements.TETRAHEDRON, elements.HEXAHEDRON, elements.PRISM, elements.PYRAMID
_FLAT = elements.TRIANGLE, elements.QUADRILATERAL
_FACES = {
    elements.TETRAHEDRON: digits("012 031 132 230"),
    elements.HEXAHEDRON: digits("0123 4765 0451 1562 2673 3740"),
    elements.PRISM: digits("012 354 0341 1452 2530"),
    elements.PYRAMID: digits("0123 041 142 243 340"),
}


class ElementType(NamedTuple):
    element: Element
    sides: dict[str, Corners]  # By their names in a *SURFACE.


def element_type(name: str) -> ElementType | None:
    """None for springs, masses, links and the like, which fill no space."""
    if match := _TRUSS.fullmatch(name) or _BEAM.fullmatch(name):
        is_quadratic = match[1] == ("3" if match.re is _TRUSS else "2")
        return ElementType(Element(elements.LINE, 1 + is_quadratic), dict.fromkeys(["SPOS", "SNEG"], (0, 1)))
    match = _SOLID.fullmatch(name) or _PLANE.fullmatch(name) or _SHELL.fullmatch(name)
    if not match:
        return None
    candidates = (element_with(shape, int(match[1])) for shape in (_SOLIDS if match.re is _SOLID else _FLAT))
    element = next(filter(None, candidates), None)
    if element is None:
        raise InputError(f"has elements of the type {name}, which fdal cannot use; use C3D4, C3D10, C3D8 or C3D20")
    shape = element.shape
    whole = tuple(range(len(shape.corners)))
    sides = _FACES.get(shape, shape.edges)
    if match.re is _SHELL:  # CalculiX counts a shell's own two faces before its edges.
        sides = (whole, whole, *sides)
    names = {f"S{number}": side for number, side in enumerate(sides, 1)}
    if shape.dimension == 2:
        names |= {f"E{number}": edge for number, edge in enumerate(shape.edges, 1)}
        names |= dict.fromkeys(["SPOS", "SNEG", "SP", "SN"], whole)
    return ElementType(element, names)
