"""Random thin parts in unstructured tetrahedra: a curved wall, a laminate, and a plate with fins.

As a script it meshes one seed's part, since Gmsh needs a process of its own:  python random_thin.py SEED FILE.msh
"""

import subprocess
import sys
import tempfile
from pathlib import Path
from typing import NamedTuple

import numpy as np

PARTS = ("wall", "laminate", "fins")
QUESTIONS = ("least power", "most power", "target")
LAYERS = {"shield": 1.0, "mat": 0.07, "core": 0.04}  # Their conductivities.
RADIUS = 0.4


class Units(NamedTuple):
    length: float = 1
    conductivity: float = 1
    rise: float = 1
    ambient: float = 0

    @property
    def power(self):
        return self.conductivity * self.rise * self.length


def shape_of(seed):
    """The part, and its thickness over its length."""
    return PARTS[seed % len(PARTS)], 10 ** np.random.default_rng(seed).uniform(-2.2, -1.4)


def mesh_part(seed, path):
    """The groups are the layers, and the faces `outside` and `inside`."""
    import gmsh

    (part, thickness), occ = shape_of(seed), gmsh.model.occ
    gmsh.initialize(readConfigFiles=False)
    if part == "fins":
        fins = [(3, occ.addBox(x, 0, 3 * thickness, thickness, 0.5, 0.3)) for x in (0.1, 0.5, 0.8)]
        occ.fuse([(3, occ.addBox(0, 0, 0, 1, 0.5, 3 * thickness))], fins)
    else:
        radii = RADIUS - thickness * np.arange(4 if part == "laminate" else 2)
        for outer, inner in zip(radii, radii[1:], strict=False):
            occ.cut(*([(3, occ.addCylinder(0, 0, 0, 0, 0, 1, radius, angle=np.pi / 2))] for radius in (outer, inner)))
        occ.removeAllDuplicates()
    occ.synchronize()
    solids = sorted(gmsh.model.getEntities(3), key=lambda solid: -occ.getMass(*solid))
    for (_, tag), name in zip(solids, LAYERS, strict=False):
        gmsh.model.addPhysicalGroup(3, [tag], name=name)
    faces = [abs(tag) for _, tag in gmsh.model.getBoundary(solids)]
    faces.sort(key=lambda tag: occ.getCenterOfMass(2, tag)[2] if part == "fins" else -occ.getMass(2, tag))
    outside, inside = (faces[1:], faces[:1]) if part == "fins" else (faces[:1], faces[1:2])
    gmsh.model.addPhysicalGroup(2, outside, name="outside")
    gmsh.model.addPhysicalGroup(2, inside, name="inside")
    gmsh.option.setNumber("Mesh.MeshSizeMax", 0.12 if part == "fins" else 0.08)
    gmsh.model.mesh.generate(3)
    gmsh.write(path)


def thin_problem(seed, path, units):
    from ufl import exp

    import fdal

    (part, thickness), random = shape_of(seed), np.random.default_rng([seed, 1])
    length, conductivity, rise, ambient = units
    question = random.choice(QUESTIONS[1:] if part == "fins" else QUESTIONS)
    film, streak = thickness / random.uniform(0.1, 1) ** 2, random.uniform(0, 4)  # Heat spreads √(thickness/film).
    strongest = random.uniform(1.5, 4) * film * (1 + streak) / (thickness if part == "laminate" else 1)
    place, dimension = ({"control_region": "mat"}, 3) if part == "laminate" else ({"control_boundary": "inside"}, 2)
    control_unit = units.power / length**dimension

    def coefficient(x):
        return conductivity / length * film * (1 + streak * exp(-((x[0] / length / 0.15) ** 2)))

    limit = ambient + rise
    costs = {
        "least power": {"weight": 0, "price": 1, "state_bounds": (limit, None)},
        "most power": {"weight": 0, "price": -1, "state_bounds": (None, limit)},
        "target": {
            "observation_boundary": "outside",
            "weight": units.power / (rise * length) ** 2,
            "target": lambda x: ambient + rise * (0.6 + 0.6 * x[2] / length + 0.6 * x[1] / length),
            "state_bounds": (None, limit),
        },
    }
    alpha = (question == "target" or random.random() < 0.3) * 10 ** random.uniform(-6, -2) / strongest**2
    layers = {name: conductivity * share for name, share in LAYERS.items()}
    problem = fdal.Problem(
        fdal.read_mesh(path, scale=length),
        diffusion=fdal.ByRegion(layers) if part == "laminate" else conductivity,
        boundary=[fdal.Robin("outside", coefficient=coefficient, value=lambda x: ambient * coefficient(x))],
        alpha=alpha / control_unit,
        control_bounds=(0, strongest * control_unit),
        **place,
        **costs[question],
    )
    return problem, f"{part} of thickness {thickness:.3f}, {question}, alpha {alpha:.0e}"


def draw_thin(seed, refine):
    """On one rank."""
    import peer

    units = Units(length=0.2, conductivity=160, rise=25, ambient=253)
    with tempfile.TemporaryDirectory() as folder:
        path = Path(folder, "part.msh")
        subprocess.run([sys.executable, __file__, str(seed), path], check=True, capture_output=True)
        (problem, text), (plain, _) = thin_problem(seed, path, units), thin_problem(seed, path, Units())
    return peer.Draw(
        problem, text, "converged", lambda: peer.least_cost(plain, peer.finest_level(plain.mesh, refine), units.power)
    )


if __name__ == "__main__":
    mesh_part(int(sys.argv[1]), sys.argv[2])
