"""Draws mould.step, in millimetres: a steel mould with a round trough, a water channel and two cartridge heaters.

python examples/mould.py
"""

import re
from pathlib import Path

import gmsh

NAMES = ["steel", "near heater", "far heater"]

gmsh.initialize()
occ = gmsh.model.occ
block = occ.addBox(0, 0, 0, 160, 70, 50)
trough = occ.addCylinder(0, 35, 50, 160, 0, 0, 18)
water = occ.addCylinder(14, 0, 12, 0, 70, 0, 4)
heaters = [(3, occ.addCylinder(x, 0, 16, 0, 60, 0, 6)) for x in (48, 120)]
occ.cut([(3, block)], [(3, trough), (3, water), *occ.copy(heaters)])
occ.synchronize()
path = Path(__file__).with_suffix(".step")
gmsh.write(str(path))

# Gmsh writes no names, and counts the solids instead. A CAD program would have them from its user.
text = re.sub(r"Open CASCADE STEP translator [\d.]+ 1\.(\d)", lambda found: NAMES[int(found[1]) - 1], path.read_text())
path.write_text(text)
