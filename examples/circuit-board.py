"""Draws circuit-board.step, in millimetres: a board with four screw holes and two chips.

The copper on the board and the paste under the chips are too thin to draw. The problem file has them.

python examples/circuit-board.py
"""

import re
from pathlib import Path

import gmsh

NAMES = ["FR4", "U1", "U2"]

gmsh.initialize()
occ = gmsh.model.occ
holes = [(3, occ.addCylinder(x, y, 0, 0, 0, 1.6, 1.6)) for x in (5, 55) for y in (5, 35)]
occ.cut([(3, occ.addBox(0, 0, 0, 60, 40, 1.6, tag=10))], holes)
occ.addBox(15, 15, 1.6, 10, 10, 2, tag=11)
occ.addBox(38, 20, 1.6, 6, 6, 1.5, tag=12)
occ.synchronize()
path = Path(__file__).with_suffix(".step")
gmsh.write(str(path))

# Gmsh writes no names, and counts the solids instead. A CAD program would have them from its user.
text = re.sub(r"Open CASCADE STEP translator [\d.]+ 1\.(\d)", lambda found: NAMES[int(found[1]) - 1], path.read_text())
path.write_text(text)
