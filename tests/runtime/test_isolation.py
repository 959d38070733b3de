"""A task in a process of its own."""

import os
import time
from pathlib import Path

import pytest

from fdal import InputError
from fdal.runtime.isolation import Failed, TimedOut, isolated, set_limits

LIMITS = "from fdal.runtime.isolation import set_limits; "


def run(code, **limits):
    return isolated("builtins:exec", code, **{"seconds": 30} | limits)


def test_the_value_comes_back_and_what_is_printed_does_not(capfd):
    assert isolated("builtins:eval", "print('noise') or [6 * 7]", seconds=30) == [42]
    assert isolated("os:getppid", seconds=30) == os.getpid()
    assert capfd.readouterr() == ("", "")


def test_an_input_error_is_raised_with_its_key():
    with pytest.raises(InputError) as caught:
        run("from fdal import InputError; raise InputError.about('size', 'is too small')")
    assert type(caught.value) is InputError
    assert [(mistake.key, mistake.complaint) for mistake in caught.value.mistakes] == [("size", "is too small")]


@pytest.mark.parametrize(
    ("code", "ending"),
    [
        ("import ctypes; ctypes.string_at(0)", r"^it crashed \(Segmentation fault"),
        ("import sys; print('x' * 10**6, file=sys.stderr); 1 / 0", "^ZeroDivisionError: division by zero$"),
        ("import os; os._exit(0)", "^it ended with exit status 0$"),
        ("bytearray(10**9)", "^MemoryError$"),
    ],
)
def test_a_failure_says_how_it_ended(code, ending):
    with pytest.raises(Failed, match=ending):
        run(code, memory=5e8)


@pytest.mark.parametrize(("code", "seconds"), [("", 0.5), (LIMITS + "set_limits(1, None)", 30)])
def test_a_hang_ends_at_the_callers_limit_or_the_tasks_own(code, seconds):
    start = time.monotonic()
    with pytest.raises(TimedOut):
        run(code + "\nimport time; time.sleep(60)", seconds=seconds)
    assert time.monotonic() - start < 10


def test_a_task_may_raise_its_limit_on_memory_and_the_caller_has_none():
    assert run(LIMITS + "set_limits(30, 2e9); bytes(10**9)", memory=5e8) is None
    set_limits(0.1, 1)
    assert len(bytes(10**8)) == 10**8


def test_its_temporary_files_are_removed():
    assert not Path(isolated("tempfile:mkdtemp", seconds=30)).exists()
