"""Seeded random parts with real materials and joints: k(y), tables, rings, contacts and sheets, in any units."""

import random

import numpy as np
import peer
from firedrake import COMM_SELF, COMM_WORLD, Constant
from random_convex import Units
from random_parts import bump
from ufl import as_matrix, exp

import fdal
from fdal.data.interfaces import with_open_contacts

CONTROLS = ["everywhere", "region", "flux", "wall", "actuators"]
LAWS = ["constant", "table", "table", "exponential", "quadratic"]


class Recipe:
    """In plain units the part is 1 long, and y runs from 0 on its cooled side to about 1."""

    def __init__(self, seed):
        rng = random.Random(seed)
        self.dimension = rng.choice([2, 2, 2, 3])
        self.height = rng.choice([1, 1, 0.1])
        self.is_ring = self.dimension == 2 and rng.random() < 0.4
        self.laws = [rng.choice(LAWS) for _ in range(2)]
        self.rows = [np.sort([-1, 2, *(rng.random() for _ in range(4))]) for _ in range(3)]
        self.values = [[10 ** rng.uniform(-0.7, 0.7) for _ in range(6)] for _ in range(3)]
        self.contrast, self.rate = rng.choice([1, 1, 0.03, 30]), rng.uniform(-2, 2)
        self.is_anisotropic, self.has_flow, self.has_sink = (rng.random() < 0.25 for _ in range(3))
        self.contact, self.sheet = (rng.choice([0, 10 ** rng.uniform(*span)]) for span in [(-1, 4), (-2, 1)])
        self.sheet_is_inner, self.is_held = rng.random() < 0.5, rng.random() < 0.5
        self.control, self.alpha = rng.choice(CONTROLS), rng.choice([1e-6, 1e-4, 1e-2])
        self.limit, self.spot = rng.uniform(0.4, 1), [rng.random() for _ in range(self.dimension)]
        unit = 10 ** rng.uniform(-3, 3)
        self.odd = Units(unit, rng.choice([0, 300]) * unit, *(10 ** rng.uniform(-3, 3) for _ in range(4)))

    def _law(self, index, units):
        table = fdal.Table(np.column_stack([units.zero + units.y * self.rows[index], self.values[index]]))
        size, rate = Constant(units.conductivity * self.contrast**index), Constant(self.rate)
        zero, unit = Constant(units.zero), Constant(units.y)
        law = {
            "constant": lambda y: 1,
            "table": table,
            "exponential": lambda y: exp(rate * (y - zero) / unit),
            "quadratic": lambda y: 0.2 + (rate * (y - zero) / unit) ** 2,
        }[self.laws[index]]
        shape = np.diag([1, 5, 1][: self.dimension]).tolist()
        return lambda x, y: size * law(y) * (as_matrix(shape) if self.is_anisotropic else 1)

    def problem(self, units, comm):
        length, flux = units.length, units.conductivity * units.y / units.length
        sides = length * np.array([1, *[self.height] * (self.dimension - 1)])
        shape, cells = (fdal.rectangle, 8) if self.dimension == 2 else (fdal.box, (4, 2, 2))
        middle, film = Constant(length / 2), 10 * flux / units.y
        sinks = np.cumsum(self.values[2] * np.diff(self.rows[2], prepend=-1))  # They rise, and are 0 at y = 0.
        sinks = (sinks - np.interp(0, self.rows[2], sinks)) * flux / length
        sink = fdal.Table(np.column_stack([units.zero + units.y * self.rows[2], sinks]))
        place = {"between": ["west", "east"]} if self.sheet_is_inner else {"where": "top"}
        wave, level = bump(self.spot, sides, units.y), Constant(units.zero + 0.5 * units.y)
        cooling = fdal.Robin("right", film * units.zero, coefficient=film)
        return fdal.Problem(
            shape(0 * sides, sides, cells, comm),
            axisymmetric=self.is_ring,
            regions={"west": lambda x: x[0] < middle, "east": lambda x: x[0] > middle},
            diffusion=fdal.ByRegion({"west": self._law(0, units)}, self._law(1, units)),
            velocity=[0, 0.3 * flux / units.y, 0][: self.dimension] if self.has_flow else None,
            nonlinearity=(lambda x, y: sink(y)) if self.has_sink else 0,
            contacts=[fdal.Contact(["west", "east"], conductance=self.contact * flux / units.y)] * bool(self.contact),
            sheets=[fdal.Sheet(**place, conductance=self.sheet * units.conductivity * length)] * bool(self.sheet),
            boundary=[fdal.Dirichlet("right", units.zero) if self.is_held else cooling],
            weight=units.weight,
            target=lambda x: level + wave(x),
            state_bounds=(None, units.zero + self.limit * units.y),
            **self._control(units, flux),
        )

    def _control(self, units, flux):
        """In plain units it lies between 0 and 20."""
        source, most = flux / units.length, 20 * units.control
        alpha = self.alpha * units.weight * (units.y / units.control) ** 2
        if self.control == "actuators":
            actuators = [
                fdal.Actuator("core", region="west", profile=source / units.control, lower=0, upper=most),
                fdal.Actuator("skin", boundary="bottom", profile=flux / units.control, lower=0, upper=most),
            ]
            return {"alpha": alpha * units.length ** (self.dimension + self.is_ring), "actuators": actuators}
        if self.control == "wall":
            zero = units.zero * units.control / units.y
            wall = {"control_type": "dirichlet", "control_boundary": "bottom", "control_target": zero}
            data = {"alpha": alpha * units.length, "gain": units.y / units.control}
            return wall | data | {"control_bounds": (zero, zero + most)}
        if self.control == "flux":
            data = {"alpha": alpha * units.length, "gain": flux / units.control, "control_boundary": "bottom"}
        else:
            region = "west" if self.control == "region" else "all"
            data = {"alpha": alpha, "gain": source / units.control, "control_region": region}
        return data | {"control_bounds": (0, most)}

    @property
    def description(self):
        extras = {"ring": self.is_ring, "matrix": self.is_anisotropic, "flow": self.has_flow, "sink": self.has_sink}
        extras |= {f"contact {self.contact:.0e}": self.contact, f"sheet {self.sheet:.0e}": self.sheet}
        return (
            f"{self.dimension}D, height {self.height:g}, {' and '.join(self.laws)}, contrast {self.contrast:g}, "
            f"{self.control}, alpha {self.alpha:g}" + "".join(f", {name}" for name, has in extras.items() if has)
        )


def draw_materials(seed, refine=1, comm=COMM_WORLD):
    recipe = Recipe(seed)

    def least_cost():
        plain, odd = with_open_contacts(recipe.problem(Units(), COMM_SELF)), recipe.odd
        unit = odd.weight * odd.y**2 * odd.length ** (recipe.dimension + recipe.is_ring)
        return peer.least_cost(plain, peer.finest_level(plain.mesh, refine), unit)

    return peer.Draw(recipe.problem(recipe.odd, comm), recipe.description, "converged", least_cost)
