#!/usr/bin/env python3
"""`fdal solve` from this checkout, in the environment that `make env` built if this Python has no Firedrake."""

import importlib.util
import os
import sys
from pathlib import Path

if __name__ == "__main__":
    environment = Path(os.environ.get("FDAL_ENV") or Path.home() / ".cache/fdal/env")
    python = environment / "bin/python"
    inside = Path(sys.prefix).resolve() == environment.resolve()
    if not inside and python.exists() and not importlib.util.find_spec("firedrake"):
        os.execv(python, [str(python), *sys.argv])
    sys.path.insert(0, str(Path(__file__).resolve().parents[1]))

    from fdal.cli import main

    sys.exit(main(["solve", *sys.argv[1:]]))
