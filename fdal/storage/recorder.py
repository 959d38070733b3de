"""Keeps a run's history, and writes its checkpoints and results."""

import os
import time
from collections.abc import Sequence
from dataclasses import asdict
from pathlib import Path
from typing import Any

from firedrake import Function

from fdal.meshes.geometry import Geometry
from fdal.meshes.hierarchy import Hierarchy
from fdal.results.progress import Display
from fdal.results.result import Result
from fdal.runtime.errors import InputError
from fdal.runtime.machines import ADVICE, require_shared
from fdal.runtime.parallel import Comm, on_root
from fdal.runtime.timing import Stopwatch
from fdal.solvers.events import Snapshot, Step
from fdal.solvers.sequencing import Restart
from fdal.storage import checkpoint, resume
from fdal.storage.fields import write_fields
from fdal.storage.folder import (
    CHECKPOINT,
    check_folder,
    clear_the_way,
    keep_mesh,
    lock_folder,
    remove_results,
    write_summary,
)

_WORK_PER_CHECKPOINT = 4  # Between checkpoints, solve for this many times as long as the last one took to write.
_START_ANEW = "so does this run. To follow the curved surfaces, start anew"


class Recorder:
    """With no folder it keeps the history only. Use it in a `with` block, which holds the folder."""

    def __init__(self, folder: Path | None, checkpoints: bool, comm: Comm, display: Display, stopwatch: Stopwatch):
        self.history: list[dict[str, Any]] = []
        self.levels: list[dict[str, Any]] = []
        self.saved = False  # Whether the checkpoint in the folder is this run's.
        self._folder, self.checkpoints = folder, checkpoints
        self._comm, self._display, self._stopwatch = comm, display, stopwatch
        self._next_checkpoint = 0.0
        self._mesh_is_kept = False
        self._lock: int | None = None

    def __enter__(self) -> "Recorder":
        return self

    def __exit__(self, *_: object) -> None:
        if self._lock is not None and self._comm.rank == 0:
            os.close(self._lock)

    def open(self, overwrite: bool, resuming: bool, fields: bool, hierarchy: Hierarchy, adapt: bool) -> Restart | None:
        """Take the folder. Returns where to go on from, if resuming and there is a checkpoint."""
        if (folder := self._folder) is None:
            return None
        self._lock = on_root(self._comm, lambda: lock_folder(folder))
        on_root(self._comm, lambda: check_folder(folder, overwrite, resuming))
        self._check_machines(folder, all_write=fields or self.checkpoints)
        path = folder / CHECKPOINT
        # A checkpoint to resume from is checked more closely as it is read.
        on_root(self._comm, lambda: clear_the_way(folder, fields, self.checkpoints and not resuming))
        if not resuming:
            return None
        if not on_root(self._comm, path.exists):
            self._display.note(f"{folder} has no checkpoint yet; starting from the beginning")
            return None
        header = checkpoint.read_header(path, self._comm)
        _check_meshes(path, header, hierarchy.finest, adapt)
        if header["level"] and not header.get("curved") and hierarchy.is_curved:
            self._display.warn(f"the checkpoint {path} is on cells that keep the base mesh's facets; {_START_ANEW}")
            hierarchy.keep_straight()
        self.history, self.levels, self.saved = header["history"], header["levels"], True
        self._display.note(f"resuming after outer step {header['steps']} on {header['nodes']:,} nodes")
        return resume.restart_from(path, header, self._comm)

    def step(self, step: Step, snapshot: Snapshot | None) -> None:
        self.history.append(asdict(step))
        self._display.step(step)
        if snapshot and (snapshot.status == "interrupted" or (snapshot.status is None and self._is_due())):
            self._save(snapshot)

    def level(self, record: dict[str, Any], snapshot: Snapshot | None) -> None:
        """A level has ended. It comes with a snapshot if another follows."""
        self.levels = [*(other for other in self.levels if other["level"] < record["level"]), record]
        if snapshot and snapshot.status == "converged" and self._is_due():
            self._save(snapshot)

    def write_fields(self, result: Result, snapshot: Snapshot, shown: list[Function]) -> None:
        """The last checkpoint, and the `shown` fields for ParaView."""
        if (folder := self._folder) is None:
            return
        on_root(self._comm, lambda: remove_results(folder, keep_checkpoint=self.saved))
        self._mesh_is_kept &= self.saved
        if snapshot.status == "interrupted":
            return
        if self.checkpoints:
            self._save(snapshot, result._fields, summary=result.summary)
        if shown:
            try:
                self._keep_mesh(folder, snapshot)
                write_fields(folder, shown, result.summary)
            except OSError as error:
                self._display.warn(f"cannot write the fields to {folder}: {error.strerror}")

    def write_summary(self, summary: dict[str, Any]) -> None:
        if (folder := self._folder) is not None:
            on_root(self._comm, lambda: write_summary(folder, summary))

    def _check_machines(self, folder: Path, all_write: bool) -> None:
        """Now, and not when there is an answer to lose. Rank 0 writes a summary alone."""
        if all_write:
            return check_shared(folder, self._comm)
        try:
            require_shared(self._comm, folder)
        except OSError as error:
            self._display.warn(f"if this run is interrupted, it cannot be saved in {folder}: {error.strerror}")

    def _keep_mesh(self, folder: Path, snapshot: Snapshot) -> None:
        if not self._mesh_is_kept:
            on_root(self._comm, lambda: keep_mesh(folder, Geometry.of(snapshot.level.mesh).kept))
            self._mesh_is_kept = True

    def _is_due(self) -> bool:
        return self.checkpoints and self._comm.bcast(time.perf_counter() >= self._next_checkpoint)

    def _save(self, snapshot: Snapshot, results: Sequence[Function] = (), **entries: Any) -> None:
        if (folder := self._folder) is None:
            return
        start = time.perf_counter()
        with self._stopwatch.phase("output"):
            fields, header = resume.describe(snapshot)
            unique = {field.name(): field for field in [*fields, *results]}
            header |= {"history": self.history, "levels": self.levels, **entries}
            try:
                self._keep_mesh(folder, snapshot)
                checkpoint.save(folder / CHECKPOINT, list(unique.values()), header)
                self.saved = True
            except OSError as error:
                kept = "; the previous checkpoint is kept" * self.saved
                self._display.warn(f"cannot write {folder / CHECKPOINT}: {error.strerror}{kept}")
        now = time.perf_counter()
        self._next_checkpoint = now + _WORK_PER_CHECKPOINT * (now - start)


def check_shared(folder: Path, comm: Comm) -> None:
    """Raise an InputError unless every rank can write its part of the fields and the checkpoints to `folder`."""
    try:
        require_shared(comm, folder)
    except OSError as error:
        raise InputError.about("output", f"cannot write to {folder}: {error.strerror}; {ADVICE}") from error


def _check_meshes(path: Path, header: dict[str, Any], finest: int, adapt: bool) -> None:
    """Whether this run will come to the checkpoint's mesh."""
    start = header.get("adapted_from")
    if start is not None and not adapt:
        raise InputError.about("adapt", f"the checkpoint {path} is on an adaptive mesh; go on with adapt")
    if start is not None and start != finest:
        change = f"{abs(start - finest)} {'more' if start > finest else 'less'}"
        raise InputError.about("refine", f"the checkpoint {path} was adapted from another mesh; refine {change}")
    if start is None and header["level"] > finest:
        raise InputError.about(
            "refine", f"the checkpoint {path} is on a finer mesh; refine {header['level'] - finest} more"
        )
