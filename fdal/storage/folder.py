"""The folder that a run writes to. Only rank 0 touches it through these functions."""

import fcntl
import itertools
import json
import math
import os
import re
import tempfile
from collections.abc import Iterator
from contextlib import contextmanager, suppress
from pathlib import Path
from typing import Any

from fdal.meshes import KEPT_MESH
from fdal.runtime.errors import InputError, Mistake
from fdal.storage.ownership import is_ours, make_way, remove_ours

SUMMARY = "summary.json"
FIELDS = "fields.pvd"
CHECKPOINT = "checkpoint.h5"
REPORT = "report.html"
SWEEP_TABLE, SWEEP_PICTURE = "sweep.csv", "sweep.png"
SWEEP_FIGURES = ("objective", "control_total", "state_min", "state_max")  # The summary's keys among its columns.
FIELD_FOLDER = "fields"
PICTURE_FOLDER = "pictures"
PICTURES = ("solution", "surface", "slice-x1", "slice-x2", "slice-x3", "boundary-control", "adaptation", "history")

_FIELD_FILES = re.compile(r"fields_0(_\d+)?\.p?vtu|tags_\d+\.npz")
_HEADROOM = 2**18  # Bytes, for what even the smallest file holds.


def fresh_folder(name: str) -> Path:
    """Make results/NAME, or the first of results/NAME-2, … that is not there yet."""
    with _writable(Path("results")):
        for number in itertools.count(1):
            folder = Path("results", name if number == 1 else f"{name}-{number}")
            folder.parent.mkdir(exist_ok=True)
            with suppress(FileExistsError):
                folder.mkdir()
                break
    return folder


def check_folder(folder: Path, overwrite: bool, resume: bool) -> None:
    """Raise an InputError unless a run can write to `folder` without silently replacing another's results."""
    with _writable(folder):
        nearest = next(path for path in (folder, *folder.absolute().parents) if path.exists())
        tempfile.TemporaryFile(dir=nearest).close()
        found = any((folder / name).exists() for name in (SUMMARY, FIELDS, CHECKPOINT))
        found |= any(map(is_ours, _result_paths(folder)))
    if found and not overwrite and not (resume and (folder / CHECKPOINT).exists()):
        way = "it has no checkpoint to resume from" if resume else "to go on from a checkpoint there, use --resume"
        raise InputError(
            Mistake("output", f"{folder} already holds results; choose another folder or use --overwrite ({way})")
        )


def clear_the_way(folder: Path, fields: bool, checkpoint: bool) -> None:
    """Set aside the user's files that have the names of those which this run will write."""
    paths = [folder / SUMMARY, *[folder / CHECKPOINT] * checkpoint, *(_field_paths(folder) if fields else ())]
    with _writable(folder):
        make_way([*paths, *[folder / FIELD_FOLDER] * (fields and not (folder / FIELD_FOLDER).is_dir())])


def picture_path(folder: Path, name: str) -> Path:
    return folder / PICTURE_FOLDER / f"{name}.png"


def _field_paths(folder: Path) -> list[Path]:
    return [folder / FIELDS, *(path for path in (folder / FIELD_FOLDER).glob("*") if _FIELD_FILES.fullmatch(path.name))]


def _result_paths(folder: Path) -> list[Path]:
    files = (folder / name for name in (SUMMARY, CHECKPOINT, KEPT_MESH, REPORT))
    return [*files, *_field_paths(folder), *(picture_path(folder, name) for name in PICTURES)]


def lock_folder(folder: Path) -> int:
    """Make the folder and keep other runs out of it until the returned descriptor is closed."""
    with _writable(folder):
        folder.mkdir(parents=True, exist_ok=True)
        descriptor = os.open(folder, os.O_RDONLY)
    try:
        fcntl.flock(descriptor, fcntl.LOCK_EX | fcntl.LOCK_NB)
    except BlockingIOError:
        os.close(descriptor)
        raise InputError.about("output", f"another run is writing to {folder}") from None
    except OSError:
        pass  # Some parallel file systems have no locks.
    return descriptor


def remove_results(folder: Path, keep_checkpoint: bool) -> None:
    """So that the folder never mixes the files of two runs. The user's own files stay."""
    paths = [path for path in _result_paths(folder) if path.name not in (CHECKPOINT, KEPT_MESH) or not keep_checkpoint]
    with _writable(folder):
        remove_ours(paths, folder)


def require_room(folder: Path, size: int) -> None:
    """Raise an OSError unless `size` bytes fit. A parallel write that runs out of room fails on some ranks only."""
    with tempfile.TemporaryFile(dir=folder) as file:
        if hasattr(os, "posix_fallocate"):
            os.posix_fallocate(file.fileno(), 0, size + _HEADROOM)


def write_summary(folder: Path, summary: dict[str, Any]) -> None:
    partial = folder / f"{SUMMARY}.partial"
    with _writable(folder):
        partial.write_text(json.dumps(strict(summary), indent=2, allow_nan=False) + "\n")
        partial.replace(folder / SUMMARY)


def keep_mesh(folder: Path, content: bytes | None) -> None:
    """That of a CAD part. Without one, any that an earlier run left goes."""
    path, partial = folder / KEPT_MESH, folder / f"{KEPT_MESH}.partial"
    if content is None:
        return remove_ours([path], folder)
    make_way([path])
    partial.write_bytes(content)
    partial.replace(path)


def strict(value: Any) -> Any:
    """`value` as strict JSON has it: plain numbers, and null for those that are not finite."""
    if isinstance(value, dict):
        return {key: strict(item) for key, item in value.items()}
    if isinstance(value, list | tuple):
        return [strict(item) for item in value]
    value = value.item() if hasattr(value, "item") else value
    return None if isinstance(value, float) and not math.isfinite(value) else value


@contextmanager
def _writable(folder: Path) -> Iterator[None]:
    try:
        yield
    except OSError as error:
        raise InputError.about("output", f"cannot write to {folder}: {error.strerror}") from error
