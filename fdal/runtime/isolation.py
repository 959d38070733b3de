"""Running another program's library in a process of its own, where its crash or hang cannot take the ranks with it."""

import importlib
import math
import os
import pickle
import resource
import signal
import subprocess
import sys
import tempfile
from pathlib import Path
from typing import IO, Any

from fdal.runtime.errors import InputError

_QUOTED = 300  # The characters of the library's own complaint that a message repeats.
_SEARCHED = 2**16  # The bytes at the end of its output in which that complaint is looked for.
_LONGEST_ALARM = 2**30

_is_isolated = False


class Failed(InputError):
    """The process crashed, or raised an exception that is no InputError. The text says how."""


class TimedOut(InputError):
    """The process was stopped at its time limit."""


def isolated(task: str, *arguments: Any, seconds: float, memory: float | None = None) -> Any:
    """The value of the function `task`, named as "module:function". An InputError of it is raised here.

    The process may take so many `seconds`, and so many bytes of `memory`. What it prints is dropped.
    """
    with tempfile.TemporaryDirectory(prefix="fdal-") as folder, tempfile.TemporaryFile() as complaints:
        answer = Path(folder, "answer")
        try:
            status = subprocess.run(
                [sys.executable, "-P", "-c", f"import {__name__} as module; module.serve()"],
                input=pickle.dumps((task, arguments, answer, seconds, memory)),
                stdout=subprocess.DEVNULL,
                stderr=complaints,
                env=_environment(folder),
                timeout=seconds,
            ).returncode
        except subprocess.TimeoutExpired:
            raise TimedOut(f"it was stopped after {seconds:g} s") from None
        if status == -signal.SIGALRM:
            raise TimedOut("it was stopped at its time limit")
        if status or not answer.exists():
            raise Failed(_ending(status, complaints))
        value = pickle.loads(answer.read_bytes())
    if isinstance(value, InputError):
        raise value
    return value


def _environment(folder: str) -> dict[str, str]:
    paths = [str(Path(__file__).parents[2]), os.environ.get("PYTHONPATH")]
    return os.environ | {
        "PYTHONPATH": os.pathsep.join(filter(None, paths)),
        "MPI4PY_RC_INITIALIZE": "0",  # It is no rank, though it has a rank's environment.
        "OPENBLAS_NUM_THREADS": "1",  # Each thread's buffers would count against the limit on memory.
        "TMPDIR": folder,  # Its temporary files go even if it crashes.
    }


def _ending(status: int, complaints: IO[bytes]) -> str:
    if status < 0:
        return f"it crashed ({signal.strsignal(-status)})"
    complaints.seek(max(complaints.seek(0, os.SEEK_END) - _SEARCHED, 0))
    lines = complaints.read().decode(errors="replace").strip().splitlines()
    return lines[-1][:_QUOTED] if lines else f"it ended with exit status {status}"


def set_limits(seconds: float, memory: float | None) -> None:
    """For a task that learns its own size: the seconds that it has from now, within the caller's, and its bytes.

    In any other process than an isolated one, this does nothing.
    """
    if not _is_isolated:
        return
    signal.alarm(math.ceil(min(seconds, _LONGEST_ALARM)))
    if memory:
        hard = resource.getrlimit(resource.RLIMIT_DATA)[1]
        resource.setrlimit(resource.RLIMIT_DATA, (int(memory if hard < 0 else min(memory, hard)), hard))


def serve() -> None:
    """The other process."""
    global _is_isolated
    _is_isolated = True
    task, arguments, answer, seconds, memory = pickle.load(sys.stdin.buffer)
    resource.setrlimit(resource.RLIMIT_CORE, (0, 0))
    signal.signal(signal.SIGALRM, signal.SIG_DFL)
    set_limits(seconds + 1, memory)  # It ends even if the caller has been killed.
    module, function = task.split(":")
    try:
        value = getattr(importlib.import_module(module), function)(*arguments)
    except InputError as error:
        value = error
    answer.write_bytes(pickle.dumps(value))
    os._exit(0)  # A library that has read a damaged file may crash or hang as it cleans up.
