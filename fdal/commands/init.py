"""Write a commented problem file to start from.

examples:
  fdal init
  fdal init heater.toml && fdal solve heater.toml
"""

import argparse
import shlex
from pathlib import Path

from fdal.problem_files.keys import FORMAT_VERSION
from fdal.runtime import launch
from fdal.runtime.errors import InputError

_TEMPLATE = f"""\
# Find the control u that minimises
#     the integral of weight/2 (y - target)^2 + alpha/2 (u - control_target)^2 + sparsity |u| + price u
# where the state y solves
#     -div(diffusion grad y) + velocity . grad y + nonlinearity = gain u + source
# and both keep within their bounds.
#
# A value is a number, or an expression in quotes in x1, x2, x3, r, pi and your parameters:
#     "exp(-r^2) if x1 < 0.5 else 0"
# On a mesh with regions it may also be a table: {{ steel = 45, default = 1 }}

format_version = {FORMAT_VERSION}

[parameters]                # Your own names. They may use one another.
height = 1
strongest = 50              # The size of the strongest control that you would use, in its own unit.
miss = 0.5                  # The miss of the target that it would be worth, in the unit of y.

[domain]
shape = "rectangle"         # Or "box", or "disk" with radius and centre.
lower = [0, 0]
upper = [1, 1]
cells = 10                  # Along a side.
# file = "part.step"        # A CAD part or a mesh, in place of the four keys above. `fdal inspect` lists its places.
# scale = 0.001             # For a mesh in millimetres. A STEP file comes in metres by itself.

# [regions]                 # Named places: the cells whose centres meet a condition.
# heater = "x1 < 0.3 and x2 < 0.3"
# [boundaries]              # The same for facets of the outer boundary.
# window = "x2 == 1 and x1 > 0.5"

[equation]
diffusion = 1               # Or a matrix, such as [[1, 0], [0, "1 + x1"]].
nonlinearity = "y^3"        # Only a nonlinearity may use y.
source = 0
# velocity = [1, 0]

[[boundary]]                # One such table for each condition. The flux is zero elsewhere.
where = "all"               # Or tags and names, such as ["left", "top"].
type = "dirichlet"          # y = value. "neumann": flux = value. "robin": flux + coefficient*y = value.
value = 0
# nonlinearity = "0.8*5.67e-8*(y^4 - 300^4)"    # Radiation, on the left side of "neumann" or "robin".

[objective]
target = "height*sin(pi*x1)*sin(pi*x2)"
alpha = "(miss/strongest)^2"  # A smaller one follows the target more closely, with a rougher control.
# control_target = 0
# sparsity = 0
# weight = 1                # For the least power: weight = 0, alpha = 0 and price = 1.
# price = 0
# region = "all"            # Where the target counts. Or boundary = "top".

[state]                     # Leave out any bound that you do not need.
upper = 0.8
# lower = 0
# region = "all"            # Where the bounds hold. For a face: boundary = "top"

[control]
lower = "-strongest"
upper = "strongest"
# region = "all"            # Where the control acts.
# boundary = "left"         # Or let it act as a flux through this boundary,
# type = "dirichlet"        # or set y there.
# gain = 1
# budget = 10               # The most that the integral of u may be.

# [[actuator]]              # In place of the control's bounds and place: one table for each heater with one setting.
# name = "corner"
# region = "heater"
# normalise = true          # The setting is the power delivered, on every mesh.
# lower = 0

# [labels]                  # Your own words and units, for reports and pictures.
# state = "temperature (K)"
# control = "heating (W/m^3)"
# length = "m"

[solver]                    # The command line overrides these.
refine = 1                  # Each refinement halves the cells' size.
"""


def add_arguments(parser: argparse.ArgumentParser) -> None:
    add = parser.add_argument
    add("path", nargs="?", type=Path, default=Path("problem.toml"), metavar="FILE", help="default: problem.toml")
    add("--overwrite", action="store_true", help="replace FILE if it exists")


def _write(path: Path, overwrite: bool) -> None:
    try:
        with path.open("w" if overwrite else "x", encoding="utf-8") as file:
            file.write(_TEMPLATE)
    except FileExistsError:
        raise InputError.about(path, "exists already; choose another name, or add --overwrite") from None
    except OSError as error:
        raise InputError.about(path, f"cannot be written: {error.strerror}") from None
    print(f"wrote {path}; edit it, then run: fdal solve {shlex.quote(str(path))}")


def run(arguments: argparse.Namespace) -> int:
    launch.on_root(lambda: _write(arguments.path, arguments.overwrite))
    return 0
