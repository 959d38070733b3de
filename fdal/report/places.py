"""What the view calls each tag of a mesh."""

from collections.abc import Iterable, Mapping, Sequence
from typing import NamedTuple

from fdal.results.quantities import Summary
from fdal.storage.vtk import FieldMesh


class Names(NamedTuple):
    """By tag. One that is left out is not shown."""

    regions: dict[int, str]
    faces: dict[int, str]


def names_in(summary: Summary, grid: FieldMesh) -> Names:
    tables = summary.get("tags") or {}
    contacts = {f"contact {name}": own["tags"] for name, own in (summary.get("contacts") or {}).items()}
    faces = named(grid.boundaries, tables.get("boundaries", {}), "boundary")
    faces |= {tag: name for name, tags in contacts.items() for tag in tags if tag in faces}
    return Names(named(grid.regions, tables.get("regions", {}), "region"), faces)


def named(
    tags: Iterable[int],
    names: Mapping[str, Sequence[int]],
    kind: str,
    added: Sequence[int] = (),
    numbered: bool = False,
) -> dict[int, str]:
    """A tag goes by its names, and by its number too if they do not tell it from others or if `numbered`.

    The `added` tags are those of places that a condition gives. Their numbers mean nothing to the user.
    """
    found = {}
    for tag in sorted(tags):
        own = [name for name, listed in names.items() if tag in listed]
        is_told = not numbered and any(len(names[name]) == 1 for name in own)
        number = "" if is_told or tag in added else f"{kind} {tag}"
        if text := f"{', '.join(own)} ({number})" if own and number else ", ".join(own) or number:
            found[tag] = text
    return found
