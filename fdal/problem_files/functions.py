"""The [tables] of a problem file, which its expressions call as functions."""

from functools import partial
from pathlib import Path
from typing import Any

from fdal.model import tables
from fdal.problem_files.expressions import new_name
from fdal.problem_files.tables import Table
from fdal.runtime.errors import InputError

Functions = dict[str, tables.Table | None]  # None stands for one whose mistake has been noted.


def read_functions(table: Table, folder: Path) -> Functions:
    """A CSV file is looked for beside the problem file."""
    functions: Functions = {}
    for key in table.entries:
        try:
            name = new_name(key, functions)
            functions[name] = table.read(key, partial(_function, key, folder))
        except InputError as error:
            table.complain(key, str(error))
    return functions


def _function(name: str, folder: Path, rows: Any) -> tables.Table:
    return tables.Table(folder / rows.replace("\\", "/") if isinstance(rows, str) else rows, name)
