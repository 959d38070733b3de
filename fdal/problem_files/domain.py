"""The [domain] table of a problem file."""

from collections.abc import Callable
from functools import partial
from pathlib import Path
from typing import Any

from firedrake import MeshGeometry

from fdal.meshes.reading import read_mesh
from fdal.meshes.shapes import box, disk, rectangle
from fdal.problem_files.keys import KEYS
from fdal.problem_files.tables import Table, choice, each
from fdal.runtime.errors import InputError

_SHAPES: dict[str, tuple[Callable[..., MeshGeometry], int, tuple[str, ...]]] = {
    "rectangle": (rectangle, 2, ("lower", "upper")),
    "box": (box, 3, ("lower", "upper")),
    "disk": (disk, 2, ("radius", "centre")),
}
_FILE_OPTIONS = ("scale", "size", "timeout")


class Domain:
    """A file or a shape. The dimension comes first, for the parameters that a shape's sizes may use need it.

    A file tells its dimension only when it has been read, so `number` reads its options without knowing that.
    """

    def __init__(
        self, table: Table, folder: Path, cells: int | None, results: Path | None, number: Callable[[Any], float]
    ) -> None:
        self._table, self._cells = table, cells
        self._shape: str | None = None
        self._from_file: MeshGeometry | None = None
        self.dimension = 3  # If it is unknown, no coordinate is refused.
        if "file" in table:
            self._refuse_others(("file", *_FILE_OPTIONS), "a file")
            if cells is not None:
                table.complain("file", "a mesh file has its own cells, so --cells does not apply; use --refine")
            options = {key: table.read(key, partial(_positive, number)) for key in _FILE_OPTIONS if key in table}
            if None not in options.values():
                self._from_file = table.read("file", partial(_read, folder, results=results, **options))
            if self._from_file is not None:
                self.dimension = self._from_file.topological_dimension
        else:
            table.require("shape", '"rectangle", or give file = "part.step"')
            self._shape = table.read("shape", lambda word: choice(word, _SHAPES))
            if self._shape:
                _, self.dimension, sizes = _SHAPES[self._shape]
                self._refuse_others(("shape", "cells", *sizes), f"a {self._shape}")

    def _refuse_others(self, keys: tuple[str, ...], owner: str) -> None:
        for key in KEYS["domain"]:
            if key not in (*keys, "axisymmetric") and self._table.entries.get(key) is not None:
                self._table.complain(key, f"does not apply to {owner}, which takes {', '.join(keys)}; remove it")

    def mesh(self, number: Callable[[str, Any], Any]) -> MeshGeometry | None:
        """The base mesh, or None after a mistake that leaves it unknown. `number(name, value)` reads a number."""
        if self._shape is None:
            return self._from_file

        def numbers(name: str) -> Callable[[Any], Any]:
            def convert(value: Any) -> Any:
                if name == "radius" or (name == "cells" and (self._shape == "disk" or not isinstance(value, list))):
                    return number(name, value)
                if not isinstance(value, list) or len(value) != self.dimension:
                    comma = isinstance(value, list) and len(value) > self.dimension and name != "cells"
                    hint = "a decimal comma splits a number in two, so write 0.5" if comma else "give one for each axis"
                    raise InputError(f"must be a list of {self.dimension} numbers, not {value!r}; {hint}")
                return each(lambda item: number(name, item), (("", item) for item in value))

            return convert

        table, (build, _, keys) = self._table, _SHAPES[self._shape]
        sizes = {key: table.read(key, numbers(key)) for key in keys if key in table}
        cells = table.read("cells", numbers("cells"), 10)
        if None in sizes.values():
            return None
        try:
            return build(**sizes, cells=cells if self._cells is None else self._cells)
        except InputError as error:
            for mistake in error.mistakes:
                table.complain(mistake.key or "cells", mistake.complaint)
            return None


def _positive(number: Callable[[Any], float], value: Any) -> float:
    if not (found := number(value)) > 0:
        raise InputError(f"must be above 0, not {found:g}")
    return found


def _read(folder: Path, name: Any, **options: Any) -> MeshGeometry:
    return read_mesh(folder / str(name).replace("\\", "/"), **options)
