"""The files that one mesh is read from, and the time and memory that their size justifies."""

import os
import re
import tempfile
from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import Path

from fdal.runtime.errors import InputError
from fdal.runtime.isolation import set_limits
from fdal.runtime.text import decode, read_bytes

_LEAST_SECONDS = 20
_SECONDS_PER_BYTE = 2e-5  # A compressed file may hold a cell in 2 bytes.
_LEAST_MEMORY = 2e9
_MEMORY_PER_BYTE = 1000
_MOST_INCLUDES = 10000  # Files that include each other twice over would never end.


class Source:
    """The file that the user named, and those that it refers to."""

    def __init__(self, path: Path) -> None:
        self.path = path
        self._sizes: dict[Path, int] = {}
        self._includes = 0
        self.content = self.read(path)

    def read(self, path: Path) -> bytes:
        self.allow_for(path)
        return read_bytes(path)

    def allow_for(self, path: Path) -> None:
        """Raise the reader's limits to what this file and the earlier ones can need. Only damaged files need more."""
        self._sizes[path] = path.stat().st_size
        size = sum(self._sizes.values())
        memory = os.sysconf("SC_PAGE_SIZE") * os.sysconf("SC_PHYS_PAGES")
        set_limits(_LEAST_SECONDS + _SECONDS_PER_BYTE * size, min(_LEAST_MEMORY + _MEMORY_PER_BYTE * size, memory))

    def referred_to(self, name: str, folder: Path | None = None) -> Path:
        """The file of this name in `folder` or beside the first. As on Windows, case and kind of slash do not count."""
        written = name.strip().strip("\"'").replace("\\", "/")
        for start in (folder or self.path.parent, self.path.parent):
            for relative in (Path(written), Path(Path(written).name)):  # A full path may be another machine's.
                if os.path.isfile(path := _in_any_case(start, relative)):
                    return path
        raise InputError(f"refers to the file {written}, which is missing; put it in the same folder")

    def text_with_includes(self, statement: re.Pattern[str], chain: tuple[Path, ...] = ()) -> str:
        """The text, with each `statement` replaced by the file that its group "name" names.

        Its groups "before" and "after", if it has them, are kept.
        """
        chain = chain or (self.path.resolve(),)

        def included(match: re.Match[str]) -> str:
            path = self.referred_to(re.sub(r"\s*\n\s*", "", match["name"]), chain[-1].parent).resolve()
            self._includes += 1
            if path in chain or self._includes > _MOST_INCLUDES:
                raise InputError(f"includes {path.name} over and over; remove the line in {chain[-1].name} that does")
            kept = "".join(match.groupdict("").get(group, "") for group in ("before", "after"))
            return kept + "\n" + self.text_with_includes(statement, (*chain, path))

        return statement.sub(included, decode(self.read(chain[-1]) if chain[1:] else self.content))


def _in_any_case(folder: Path, relative: Path) -> Path:
    for part in relative.parts:
        others = os.listdir(folder) if os.path.isdir(folder) and not os.path.exists(folder / part) else []
        folder /= next((other for other in sorted(others) if other.casefold() == part.casefold()), part)
    return folder


@contextmanager
def temporary_file(content: bytes, suffix: str) -> Iterator[str]:
    """For a library that reads only files. It is alone in its folder."""
    with tempfile.TemporaryDirectory() as folder:
        path = Path(folder, "mesh" + suffix)
        path.write_bytes(content)
        yield str(path)
