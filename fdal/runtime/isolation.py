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
from typing import Any

from fdal.runtime.errors import InputError

_QUOTED = 300  # The characters of the library's own complaint that a message repeats.


class Failed(InputError):
    """The process crashed, or raised an exception that is no InputError. The text says how."""


class TimedOut(InputError):
    """The process was stopped at its time limit."""


def isolated(task: str, *arguments: Any, seconds: float, memory: float | None = None) -> Any:
    """The value of the function `task`, named as "module:function". An InputError of it is raised here.

    The process may take so many `seconds`, and so many bytes of `memory`. What it prints is dropped.
    """
    environment = os.environ | {
        "PYTHONPATH": os.pathsep.join([str(Path(__file__).parents[2]), os.environ.get("PYTHONPATH", "")]).rstrip(":"),
        "MPI4PY_RC_INITIALIZE": "0",  # It is no rank, though it has a rank's environment.
    }
    with tempfile.TemporaryDirectory(prefix="fdal-") as folder:
        answer = Path(folder, "answer")
        try:
            process = subprocess.run(
                [sys.executable, "-P", "-c", f"import {__name__} as module; module.serve()"],
                input=pickle.dumps((task, arguments, answer, seconds, memory)),
                capture_output=True,
                env=environment,
                timeout=seconds,
            )
        except subprocess.TimeoutExpired:
            raise TimedOut(f"it was stopped after {seconds:g} s") from None
        if process.returncode or not answer.exists():
            raise Failed(_ending(process))
        value = pickle.loads(answer.read_bytes())
    if isinstance(value, InputError):
        raise value
    return value


def _ending(process: subprocess.CompletedProcess[bytes]) -> str:
    if process.returncode < 0:
        return f"it crashed ({signal.strsignal(-process.returncode)})"
    lines = process.stderr.decode(errors="replace").strip().splitlines()
    return lines[-1][:_QUOTED] if lines else f"it ended with exit status {process.returncode}"


def serve() -> None:
    """The other process."""
    task, arguments, answer, seconds, memory = pickle.load(sys.stdin.buffer)
    signal.alarm(min(math.ceil(seconds) + 1, 2**30))  # It ends even if the caller has been killed.
    resource.setrlimit(resource.RLIMIT_CORE, (0, 0))
    if memory:
        hard = resource.getrlimit(resource.RLIMIT_DATA)[1]
        resource.setrlimit(resource.RLIMIT_DATA, (int(memory if hard < 0 else min(memory, hard)), hard))
    module, function = task.split(":")
    try:
        value = getattr(importlib.import_module(module), function)(*arguments)
    except InputError as error:
        value = error
    answer.write_bytes(pickle.dumps(value))
