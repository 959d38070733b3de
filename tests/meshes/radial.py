"""A heated core of radius 10 mm in a shell of radius 25 mm that the air cools, as a rod or a ball: closed forms."""

from math import pi

from scipy.integrate import quad

import fdal

CORE, SHELL = 0.01, 0.025
CONDUCTIVITIES, COOLING, TARGET = {"core": 2, "shell": 0.5}, 40, 100


def area(radius, dimension):
    return 2 * pi * radius if dimension == 2 else 4 * pi * radius**2


def rise(radius, dimension):
    """The temperature over the air's, for one watt."""

    def slope(r):
        return min(r / CORE, 1) ** dimension / area(r, dimension) / CONDUCTIVITIES["core" if r < CORE else "shell"]

    return 1 / (COOLING * area(SHELL, dimension)) + quad(slope, radius, SHELL, points=[max(radius, CORE)])[0]


def _problem(mesh, **fields):
    """The mesh has the shell as its region 1, and the core as 2."""
    return fdal.Problem(
        mesh,
        alpha=0,
        diffusion=fdal.ByRegion({2: CONDUCTIVITIES["core"]}, default=CONDUCTIVITIES["shell"]),
        boundary=[fdal.Robin("all", 0, coefficient=COOLING)],
        actuators=[fdal.Actuator("heater", region=2, normalise=True, lower=0)],
        **fields,
    )


def nearest(mesh):
    """The problem of coming nearest to the target, and its exact J."""
    dimension = mesh.topological_dimension
    volume, first, second = (
        quad(lambda r, n=n: rise(r, dimension) ** n * area(r, dimension), 0, SHELL, points=[CORE])[0] for n in range(3)
    )
    return _problem(mesh, target=TARGET), TARGET**2 / 2 * (volume - first**2 / second)


def most_power(mesh):
    """The problem of the most watts that keep all below the target, and its exact J."""
    return _problem(mesh, weight=0, price=-1, state_bounds=(None, TARGET)), -TARGET / rise(
        0, mesh.topological_dimension
    )
