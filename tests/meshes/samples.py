"""Mesh files for the tests. Run as a script, this has Gmsh and meshio write them into a folder.

The pipe has the radii 1 and 2. From z = 0 to 1 it is a quarter of hexahedra beside a quarter of prisms. Tetrahedra
stand on the prisms, or with pyramids on the hexahedra, up to z = 2.
"""

import subprocess
import sys
from pathlib import Path

ARCS = 6  # The edges along a quarter of a circle.
# By the name's ending: the order, and whether the elements are incomplete.
ORDERS = {"1": (1, 0), "2": (2, 1), "2c": (2, 0)}
# Gmsh writes only these without fault.
PIPES = {
    "pipe1": "msh inp med bdf unv vtk vtu xdmf vol",
    "pipe2": "msh inp med bdf unv vtk vtu xdmf vol",
    "pipe2c": "msh med vtk vtu xdmf",
    "pyramids1": "msh inp med bdf vtk vtu xdmf vol",
    "pyramids2": "msh inp med vtu xdmf vol",
    "pyramids2c": "msh",
}
BY_MESHIO = ("vtu", "xdmf", "vol")


def written(factory):
    """The folder of samples, which a process writes once. Gmsh and PETSc are kept apart."""
    folder = factory.getbasetemp() / "samples"
    if not folder.exists():
        folder.mkdir()
        subprocess.run([sys.executable, __file__, folder], check=True, capture_output=True, timeout=120)
    return folder


def ring(gmsh, quarters):
    """Quarters of the pipe's section. The first is of quadrilaterals."""
    geo, ends = gmsh.model.geo, [(1, 0), (0, 1), (-1, 0)][: quarters + 1]
    centre = geo.addPoint(0, 0, 0)
    inner, outer = ([geo.addPoint(radius * x, radius * y, 0) for x, y in ends] for radius in (1, 2))
    spokes = [geo.addLine(*pair) for pair in zip(inner, outer, strict=True)]
    faces = []
    for k in range(quarters):
        arcs = [geo.addCircleArc(points[k], centre, points[k + 1]) for points in (inner, outer)]
        faces.append(geo.addPlaneSurface([geo.addCurveLoop([spokes[k], arcs[1], -spokes[k + 1], -arcs[0]])]))
        for arc in arcs:
            geo.mesh.setTransfiniteCurve(arc, ARCS + 1)
    for spoke in spokes:
        geo.mesh.setTransfiniteCurve(spoke, 3)
    geo.mesh.setTransfiniteSurface(faces[0])
    geo.mesh.setRecombine(2, faces[0])
    return faces


def pipe(gmsh, pyramids):
    geo, faces = gmsh.model.geo, ring(gmsh, 2)
    hexahedra, prisms = (geo.extrude([(2, face)], 0, 0, 1, [1], recombine=True) for face in faces)
    tetrahedra = geo.extrude([(hexahedra if pyramids else prisms)[0]], 0, 0, 1, *[] if pyramids else [[1]])
    geo.synchronize()
    for tag, (name, solid) in enumerate({"Bricks": hexahedra, "Wedges": prisms, "top": tetrahedra}.items(), 1):
        gmsh.model.addPhysicalGroup(3, [solid[1][1]], tag, name)
    gmsh.model.addPhysicalGroup(2, faces, 7, "base")
    gmsh.model.mesh.generate(3)


def quarter(gmsh, height):
    """Of quadrilaterals, or with a height of hexahedra."""
    (face,) = ring(gmsh, 1)
    entity = gmsh.model.geo.extrude([(2, face)], 0, 0, 1, [1], recombine=True)[1] if height else (2, face)
    gmsh.model.geo.synchronize()
    gmsh.model.addPhysicalGroup(entity[0], [entity[1]], 1)
    gmsh.model.mesh.generate(3)


def ball(gmsh):
    gmsh.model.occ.addSphere(0, 0, 0, 1)
    gmsh.model.occ.synchronize()
    gmsh.model.addPhysicalGroup(3, [1], 1, "ball")
    gmsh.model.addPhysicalGroup(2, [1], 2, "skin")
    gmsh.model.mesh.setSize(gmsh.model.getEntities(0), 0.7)
    gmsh.model.mesh.generate(3)


def save(gmsh, path, order, incomplete, suffixes):
    gmsh.model.mesh.setOrder(1)
    gmsh.option.setNumber("Mesh.SecondOrderIncomplete", incomplete)
    gmsh.model.mesh.setOrder(order)
    for suffix in suffixes.split():
        if suffix in BY_MESHIO:
            convert(path.with_suffix(".msh"), suffix)
        else:
            gmsh.write(f"{path}.{suffix}")


def convert(path, suffix):
    import meshio

    meshio._mesh.topological_dimension |= {"wedge15": 3, "pyramid13": 3}
    mesh = meshio.gmsh.read(path)
    for cells in mesh.cells:
        if cells.type == "wedge18":  # meshio leaves these in Gmsh's order.
            cells.data = cells.data[:, [0, 1, 2, 3, 4, 5, 6, 9, 7, 12, 14, 13, 8, 10, 11, 15, 17, 16]]
        if cells.type == "hexahedron20" and suffix == "vol":  # meshio exchanges the upper and the upright edges.
            cells.data = cells.data[:, [*range(12), *range(16, 20), *range(12, 16)]]
    arrays = {"gmsh:physical": mesh.cell_data["gmsh:physical"]}
    names = mesh.field_data if suffix == "vol" else {}
    meshio.write(path.with_suffix(f".{suffix}"), meshio.Mesh(mesh.points, mesh.cells, {}, arrays, names))


def main(folder):
    import gmsh

    gmsh.initialize(readConfigFiles=False)
    for option, value in {"BdfFieldFormat": 2, "SaveElementTagType": 2, "MeshSizeMax": 1}.items():
        gmsh.option.setNumber(f"Mesh.{option}", value)
    for name in ("pipe", "pyramids"):
        gmsh.clear()
        pipe(gmsh, pyramids=name == "pyramids")
        for ending, order in ORDERS.items():
            save(gmsh, folder / (name + ending), *order, PIPES[name + ending])
    gmsh.clear()
    ball(gmsh)
    save(gmsh, folder / "ball1", 1, 0, "mesh")
    save(gmsh, folder / "ball2", 2, 0, "msh mesh")
    for order in (3, 4, 5):
        save(gmsh, folder / f"ball{order}", order, 0, "msh")
    save(gmsh, folder / "ball4i", 4, 1, "msh")
    gmsh.clear()
    quarter(gmsh, height=0)
    save(gmsh, folder / "flat2", 2, 1, "msh inp med bdf unv vtk")
    save(gmsh, folder / "flat2c", 2, 0, "msh inp med bdf vtk")
    save(gmsh, folder / "flat3", 3, 1, "msh")
    save(gmsh, folder / "flat3c", 3, 0, "msh")
    gmsh.clear()
    quarter(gmsh, height=1)
    save(gmsh, folder / "bricks2c", 2, 0, "inp")
    save(gmsh, folder / "bricks3", 3, 0, "msh")


if __name__ == "__main__":
    main(Path(sys.argv[1]))
