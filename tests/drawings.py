"""Draws the tests' CAD parts in millimetres, into the folder that it is given. Gmsh needs a process of its own."""

import os
import re
import sys
from math import pi
from pathlib import Path

import gmsh

occ = gmsh.model.occ


def rod():
    """A core of radius 10 in a shell of radius 25, in 2D."""
    occ.cut([(2, occ.addDisk(0, 0, 0, 25, 25))], [(2, occ.addDisk(0, 0, 0, 10, 10))])
    occ.addDisk(0, 0, 0, 10, 10)
    return ["shell", "core"]


def ball():
    occ.cut([(3, occ.addSphere(0, 0, 0, 25))], [(3, occ.addSphere(0, 0, 0, 10))])
    occ.addSphere(0, 0, 0, 10)
    return ["shell", "core"]


def tube():
    """A quarter of one whose wall is thinner than its facets bulge."""
    outer, inner = (occ.addCylinder(0, 0, 0, 0, 0, 40, radius, angle=pi / 2) for radius in (30.5, 30))
    occ.cut([(3, outer)], [(3, inner)])


def bored_block():
    occ.cut([(3, occ.addBox(0, 0, 0, 40, 30, 20))], [(3, occ.addCylinder(20, 15, 0, 0, 0, 20, 8))])


def stack():
    """Two like chips that stand on a plate."""
    occ.addBox(0, 0, 0, 40, 20, 10)
    for x in (5, 25):
        occ.addBox(x, 5, 10, 10, 10, 5)
    return ["K\\X2\\00FC\\X0\\hler", "chip", "chip"]


def side_by_side():
    """Only the two faces that meet change when these are joined. A sheet and a wire lie beside them."""
    occ.addBox(0, 0, 0, 20, 10, 12)
    occ.addBox(20, 0, 0, 40, 10, 12)
    occ.addRectangle(0, 50, 0, 10, 10)
    occ.addCircle(0, -50, 0, 5)
    return ["Pipe 1/2 in", "100234", "sheet", "wire"]


def speck():
    """In metres."""
    occ.addDisk(0, 0, 0, 0.001, 0.001)


def overlapping():
    occ.addBox(0, 0, 0, 20, 10, 10)
    occ.addBox(15, 0, 0, 20, 10, 10)


def finned():
    occ.fuse([(3, occ.addBox(0, 0, 0, 40, 30, 20))], [(3, occ.addBox(20, 0, 20, 0.5, 30, 20))])


def foil():
    """A round pad is marked on one side, so the meshes of its two sides differ."""
    occ.fragment([(3, occ.addBox(0, 0, 0, 40, 30, 0.1))], [(2, occ.addDisk(17, 14, 0.1, 8, 8))])


def open_box():
    box = occ.addBox(0, 0, 0, 10, 10, 10)
    occ.remove([(3, box)])
    occ.remove([(2, 1)])


def wire():
    occ.addCircle(0, 0, 0, 5)


def write(draw, *suffixes):
    gmsh.clear()
    names = draw()
    occ.synchronize()
    for suffix in suffixes or ("step",):
        gmsh.write(f"{draw.__name__}.{suffix}")
    if names:
        path = Path(f"{draw.__name__}.step")
        path.write_text(
            re.sub(r"Open CASCADE STEP translator [\d.]+ \d+\.(\d)", lambda m: names[int(m[1]) - 1], path.read_text())
        )


def write_meshes(draw, size, orders, joined=True, name=None):
    """As a user of Gmsh would, with the solids as the groups 1, 2 and so on."""
    gmsh.clear()
    draw()
    if joined:
        occ.removeAllDuplicates()
    occ.synchronize()
    dimension = gmsh.model.getDimension()
    solids = sorted((tag for _, tag in gmsh.model.getEntities(dimension)), key=lambda tag: -occ.getMass(dimension, tag))
    for number, tag in enumerate(solids, 1):
        gmsh.model.addPhysicalGroup(dimension, [tag], number)
    gmsh.option.setNumber("Mesh.MeshSizeMax", size)
    gmsh.model.mesh.generate(dimension)
    for order in orders:
        gmsh.model.mesh.setOrder(order)
        gmsh.write(f"{name or draw.__name__}-{order}.msh")


os.chdir(sys.argv[1])
gmsh.initialize(readConfigFiles=False)
for part in (rod, ball, tube, stack, side_by_side, overlapping, finned, open_box, wire):
    write(part)
write(speck, "brep")
write(bored_block, "step", "iges", "brep")
write_meshes(rod, 7, (1, 2, 3))
write_meshes(ball, 9, (1, 2))
write_meshes(tube, 16, (2,))
write_meshes(stack, 8, (1,))
write_meshes(stack, 8, (1,), joined=False, name="loose")
write_meshes(foil, 5, (1,))
