"""fields/tags_RANK.npz: what a rank's VTK file lacks to give back its part of the mesh. It needs no Firedrake.

`numbers` holds the global number of each node of the VTK file, `region_TAG` a bit for each of its cells, and
`boundary_TAG` the facets with that tag, as rows of global numbers.
"""

import zipfile
from dataclasses import dataclass
from pathlib import Path
from typing import Any

import numpy as np
from numpy.typing import NDArray

from fdal.runtime.errors import InputError
from fdal.storage.folder import FIELD_FOLDER

Array = NDArray[Any]

FORMAT_VERSION = 1


@dataclass(frozen=True)
class PieceTags:
    """`regions` has a mask of the cells for each tag."""

    numbers: Array
    regions: dict[int, Array]
    boundaries: dict[int, Array]


def tags_path(folder: Path, rank: int) -> Path:
    return folder / FIELD_FOLDER / f"tags_{rank}.npz"


def write_tags(path: Path, tags: PieceTags) -> None:
    arrays: dict[str, Any] = {"fdal_format": np.array(FORMAT_VERSION), "numbers": tags.numbers}
    arrays |= {f"region_{tag}": np.packbits(mask) for tag, mask in tags.regions.items()}
    arrays |= {f"boundary_{tag}": rows for tag, rows in tags.boundaries.items()}
    np.savez(path, **arrays)


def read_tags(path: Path, nodes: int, cells: int) -> PieceTags:
    """For a piece with so many nodes and cells."""
    try:
        with np.load(path) as file:
            arrays = dict(file)
        arrays.pop("allow_pickle", None)  # fdal 0.1.0 passed this keyword, which NumPy before 2.2 saved as an array.
        version, numbers = int(arrays.pop("fdal_format")), arrays.pop("numbers")
        if version > FORMAT_VERSION:
            raise InputError(f"{path} has format {version}, which needs a newer fdal")
        by_kind: dict[str, dict[int, Array]] = {"region": {}, "boundary": {}}
        for name, array in arrays.items():
            kind, _, tag = name.partition("_")
            by_kind[kind][int(tag)] = array
        if len(numbers) != nodes or any(len(bits) != -(-cells // 8) for bits in by_kind["region"].values()):
            raise ValueError
    except InputError:
        raise
    except OSError as error:
        raise InputError(f"cannot read {path}: {error.strerror}") from error
    except (ValueError, KeyError, EOFError, zipfile.BadZipFile) as error:
        raise InputError(f"{path} is damaged, or belongs to another run") from error
    regions = {tag: np.unpackbits(bits, count=cells).view(bool) for tag, bits in by_kind["region"].items()}
    return PieceTags(numbers, regions, by_kind["boundary"])
