"""The page of a bare part, on which a user finds the names of its faces."""

from collections.abc import Mapping, Sequence
from pathlib import Path

from fdal.report.markup import section, tag
from fdal.report.page import Page, write_page
from fdal.report.places import Names, named
from fdal.report.view import view
from fdal.storage.vtk import FieldMesh


def write_part(
    path: Path,
    title: str,
    grid: FieldMesh,
    names: Sequence[Mapping[str, Sequence[int]]],
    added: Sequence[Sequence[int]],
    listing: Sequence[str],
) -> None:
    """`names` has the tags of each name and `added` those that are not the file's own, for regions and then faces."""
    regions = named(grid.regions, names[0], "region", added[0], numbered=True)
    faces = named(grid.boundaries, names[1], "boundary", added[1], numbered=True)
    shown, part = view(grid, Names(regions, faces), [], {})
    places = section("details", "Its bodies, regions and boundaries", tag("pre", "\n".join(listing), class_="listing"))
    write_page(path, Page(title, "The part and the names of its places", [shown, places], part))
