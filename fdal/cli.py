"""The `fdal` command: its subcommands, and how each kind of failure ends."""

import argparse
import importlib
import io
import os
import pkgutil
import re
import sys
import traceback
from collections.abc import Sequence
from typing import NoReturn

import fdal
from fdal import commands
from fdal.runtime import launch
from fdal.runtime.errors import InputError

BAD_INPUT = 2
CLOSED_PIPE = 141  # As a shell reports an end by SIGPIPE.


class _Parser(argparse.ArgumentParser):
    def error(self, message: str) -> NoReturn:
        raise InputError(f"{message} (see {self.prog} --help)")

    def print_help(self, file: object = None) -> None:
        if launch.is_root():
            super().print_help()


def parser() -> _Parser:
    root = _Parser(prog="fdal", description=fdal.__doc__, allow_abbrev=False)
    root.add_argument("--version", action="version", version=f"fdal {fdal.__version__}")
    subparsers = root.add_subparsers(metavar="COMMAND", required=True)
    for _, name, _ in pkgutil.iter_modules(commands.__path__):
        module = importlib.import_module(f"fdal.commands.{name}")
        summary, _, epilog = (module.__doc__ or "").partition("\n\n")
        command = subparsers.add_parser(
            name,
            help=summary,
            description=summary,
            epilog=epilog,
            formatter_class=argparse.RawDescriptionHelpFormatter,
            allow_abbrev=False,
        )
        module.add_arguments(command)
        command.set_defaults(run=module.run)
    return root


def main(argv: Sequence[str] | None = None) -> int:
    os.environ.setdefault("OMP_NUM_THREADS", "1")
    if isinstance(
        sys.stdout, io.TextIOWrapper
    ):  # A user's label must not end a run in a locale that lacks its letters.
        sys.stdout.reconfigure(errors="backslashreplace")
    words = list(sys.argv[1:] if argv is None else argv)
    try:
        words, petsc_options = launch.split_petsc_options(words) if words[:1] == ["solve"] else (words, [])
        if words[:1] == ["sample"]:  # argparse would take a point such as -1,0 for a flag.
            words = [f" {word}" if re.fullmatch(r"-[\d.].*,.*", word) else word for word in words]
        arguments = parser().parse_args(words, argparse.Namespace(petsc_options=petsc_options))
        status = int(arguments.run(arguments))
        sys.stdout.flush()
        return status
    except BrokenPipeError:  # The reader has gone, as `head` does. Python would flush once more at its exit.
        os.dup2(os.open(os.devnull, os.O_WRONLY), sys.stdout.fileno())
        launch.abort()
        return CLOSED_PIPE
    except InputError as error:
        if launch.is_root():
            print(*(f"fdal: error: {mistake}" for mistake in error.mistakes), sep="\n", file=sys.stderr, flush=True)
        launch.barrier()  # The launcher ends all ranks as soon as one fails, and rank 0 must have spoken by then.
        return BAD_INPUT
    except Exception:
        traceback.print_exc()
        launch.abort()
        return 1
