"""Runs the command in a fork of a process that has loaded the libraries which start no MPI, to start sooner."""

import atexit
import multiprocessing
import os
import runpy
import subprocess
import sys
import tempfile

_CONTEXT = multiprocessing.get_context("forkserver")
_CONTEXT.set_forkserver_preload(["forked", "scipy.sparse.linalg", "scipy.special", "finat.ufl", "loopy", "tsfc"])


def run_fdal(words, folder, environment, timeout):
    """As `subprocess.run` of `python -m fdal`."""
    with tempfile.NamedTemporaryFile("r") as out, tempfile.NamedTemporaryFile("r") as err:
        child = _CONTEXT.Process(target=_child, args=(words, folder, environment, out.name, err.name))
        child.start()
        child.join(timeout)
        if child.is_alive():
            child.kill()
            raise subprocess.TimeoutExpired(words, timeout)
        return subprocess.CompletedProcess(words, child.exitcode, out.read(), err.read())


def _child(words, folder, environment, *outputs):
    for stream, path in zip((1, 2), outputs, strict=True):
        os.dup2(os.open(path, os.O_WRONLY), stream)
    for name in [name for name in os.environ if name not in environment]:
        del os.environ[name]
    os.environ.update(environment)
    os.chdir(folder)
    sys.argv = ["fdal", *words]
    try:
        runpy.run_module("fdal", run_name="__main__")
    finally:
        atexit._run_exitfuncs()
