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
#     + peak (the highest y) + spread (the highest y less the lowest)
# where the state y solves
#     -div(diffusion grad y) + velocity . grad y + nonlinearity = gain u + source
# and both keep within their bounds.
#
# A value is a number, or an expression in quotes in x1, x2, x3, r, pi and your parameters:
#     "exp(-r^2) if x1 < 0.5 else 0"
# On a mesh with regions it may also be a table: {{ steel = 45, default = 1 }}
#
# Which question is yours? Uncomment the lines with its letter, and remove those that say "not" with its letter.
#     A  Which control follows a target best? This is the file as it stands.
#     B  How low can the peak be?
#     C  How even can a place be?
#     D  What is the least power that keeps a limit?
#     E  How much cooling is needed, and where?
#     F  Which source or flux explains my sensors?
#     G  Which one control serves several load cases? This goes with any of the others.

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

# [regions]                 # (C D) Named places: the cells whose centres meet a condition.
# middle = "0.3 < x1 < 0.7 and 0.3 < x2 < 0.7"  # (C D)
# heater = "x1 < 0.3 and x2 < 0.3"
# [boundaries]              # The same for facets of the outer boundary.
# window = "x2 == 1 and x1 > 0.5"

[equation]
diffusion = 1               # Or a matrix, such as [[1, 0], [0, "1 + x1"]].
nonlinearity = "y^3"        # It may use y, as may the diffusion, the gain and a profile.
source = 0                  # (not B E)
# source = "20*height"      # (B E) The heat that the control must take away.
# velocity = [1, 0]

[[boundary]]                # One such table for each condition. The flux is zero elsewhere.
where = "all"               # Or tags and names, such as ["left", "top"].
type = "dirichlet"          # y = value. "neumann": flux = value. "robin": flux + coefficient*y = value.
value = 0
# nonlinearity = "0.8*5.67e-8*(y^4 - 300^4)"    # Radiation, on the left side of "neumann" or "robin".

[objective]
target = "height*sin(pi*x1)*sin(pi*x2)"  # (not B C D E F)
alpha = "(miss/strongest)^2"  # (not B C D) A smaller one follows the target more closely, with a rougher control.
# alpha = 0                 # (B C D)
# weight = 0                # (B C D E) There is no target.
# peak = 1                  # (B)
# spread = 1                # (C)
# price = 1                 # (D E)
# points = "sensors.csv"    # (F) With the columns x1, x2 and reading, and name if you like.
# control_target = 0
# sparsity = 0
# region = "middle"         # (C) Where the target, the peak and the spread count. Or boundary = "top".

[state]                     # Leave out any bound that you do not need.
upper = 0.8
# lower = 0
# region = "all"            # Where the bounds hold. For a face: boundary = "top"

# [[limit]]                 # (C D) One table for each further limit. Each is reported with its margin and its price.
# name = "warm enough"      # (C D)
# region = "middle"         # (C D) Or boundary = "top".
# lower = "0.5*height"      # (C D)

[control]
lower = "-strongest"        # (not B D E)
# lower = 0                 # (B D E)
upper = "strongest"
# region = "all"            # Where the control acts.
# boundary = "left"         # Or let it act as a flux through this boundary,
# type = "dirichlet"        # or set y there.
# gain = -1                 # (B) A unit of control takes a unit of heat away.
# gain = "-1 - y"           # (E) The control is the heat transfer coefficient to a coolant at y = -1.
# budget = 10               # (B) The most that the integral of u may be.

# [[actuator]]              # In place of the control's bounds and place: one table for each heater with one setting.
# name = "corner"
# region = "heater"
# normalise = true          # The setting is the power delivered, on every mesh.
# lower = 0

# [[case]]                  # (G) One table for each load case. The limits hold in all of them.
# name = "full load"        # (G)
# set = {{ height = 1 }}      # (G) Its values for some of your parameters.
# [[case]]                  # (G)
# name = "half load"        # (G)
# set = {{ height = 0.5 }}    # (G)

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
