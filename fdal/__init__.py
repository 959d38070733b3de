"""State-constrained optimal control of semilinear elliptic PDEs."""

from importlib import import_module
from typing import TYPE_CHECKING, Any

if TYPE_CHECKING:
    from fdal.api import solve
    from fdal.meshes.reading import read_gmsh, read_mesh
    from fdal.meshes.shapes import box, disk, rectangle
    from fdal.model.cases import Case
    from fdal.model.data import ByRegion
    from fdal.model.examples import example
    from fdal.model.limits import Limit
    from fdal.model.problem import Actuator, Dirichlet, Neumann, Problem, Robin
    from fdal.model.surfaces import Contact, Sheet
    from fdal.model.tables import Table
    from fdal.problem_files.reader import read_problem
    from fdal.results.result import Result
    from fdal.runtime.errors import ConvergenceError, InputError
    from fdal.storage.loading import load

__version__ = "0.6.0"
__all__ = [
    "Actuator",
    "ByRegion",
    "Case",
    "Contact",
    "ConvergenceError",
    "Dirichlet",
    "InputError",
    "Limit",
    "Neumann",
    "Problem",
    "Result",
    "Robin",
    "Sheet",
    "Table",
    "box",
    "disk",
    "example",
    "load",
    "read_gmsh",
    "read_mesh",
    "read_problem",
    "rectangle",
    "solve",
]

# Names load on first use, so that `fdal --help` and the checks of flags need no Firedrake.
_MODULES = {
    "api": ["solve"],
    "meshes.reading": ["read_gmsh", "read_mesh"],
    "meshes.shapes": ["box", "disk", "rectangle"],
    "model.cases": ["Case"],
    "model.data": ["ByRegion"],
    "model.examples": ["example"],
    "model.limits": ["Limit"],
    "model.problem": ["Actuator", "Dirichlet", "Neumann", "Problem", "Robin"],
    "model.surfaces": ["Contact", "Sheet"],
    "model.tables": ["Table"],
    "problem_files.reader": ["read_problem"],
    "results.result": ["Result"],
    "runtime.errors": ["ConvergenceError", "InputError"],
    "storage.loading": ["load"],
}


def __getattr__(name: str) -> Any:
    for module, names in _MODULES.items():
        if name in names:
            if module != "runtime.errors":
                import_module("fdal.runtime.launch").check_firedrake_release()
            return globals().setdefault(name, getattr(import_module(f"fdal.{module}"), name))
    raise AttributeError(f"module 'fdal' has no attribute '{name}'")


def __dir__() -> list[str]:
    return __all__
