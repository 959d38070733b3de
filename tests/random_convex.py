"""Seeded random convex problems at the edges of what fdal takes, each in plain units and in odd ones.

In plain units the part is about 1 long, and a control of about 1 moves y by about 1.
"""

import random
from typing import NamedTuple

import numpy as np
import peer
from firedrake import COMM_SELF, COMM_WORLD, Constant
from random_parts import CONTROLLED, LIMITED, OBSERVED, OTHER_MATERIAL, REGIONS, bump, random_box, tagged_mesh

import fdal

CONTROLS = ["everywhere", "region", "boundary", "two gains", "wall", "actuators", "actuators", "redundant actuators"]
AIMS = [*["target"] * 10, "all off", "least power", "least power", "most power", "endless", "infeasible"]
BOUNDS = ["none", "none", "lower", "upper", "box", "box", "far", "lower and far"]
LEFT, RIGHT, BOTTOM = 1, 2, 3


class Units(NamedTuple):
    y: float = 1
    zero: float = 0  # Of y.
    length: float = 1
    conductivity: float = 1
    control: float = 1
    weight: float = 1


class Recipe:
    """All that is drawn. `problem` states it in any units."""

    def __init__(self, seed, refine):
        self.rng = rng = random.Random(seed)
        self.refine, self.dimension = refine, rng.choice([2, 2, 2, 3])
        self.cells = {2: 8, 3: 3}[self.dimension]
        self.sides = np.array([1, rng.uniform(0.6, 1), 1][: self.dimension])
        self.sides[-1] = rng.choice([1, 1, 1, 0.1, 0.01])
        self.boxes = {tag: random_box(rng, self.dimension, self.cells) for tag in REGIONS}
        self.contrast = rng.choice([1, 1, 1, 1e-3, 1e3])
        self.cooling = rng.choice(["wall", "air", "air", "none"])
        self.reaction = self._power(-2, 6) if self.cooling == "none" or rng.random() < 0.4 else 0
        self.film = self._power(-2, 6)
        self.spots = [[rng.random() for _ in self.sides] for _ in range(2)]
        self._draw_control()
        self._draw_cost()
        zero = rng.choice([0, 0, 6, 300]) * (self.control != "wall" or not self.price)
        self.odd = Units(y := self._power(-6, 6), zero * y, *(self._power(-n, n) for n in (3, 6, 9, 6)))
        self._fit_to_the_state()

    def _power(self, least, most):
        return 10 ** self.rng.uniform(least, most)

    def _draw_control(self):
        rng = self.rng
        self.control, self.aim, self.bounds = rng.choice(CONTROLS), rng.choice(AIMS), rng.choice(BOUNDS)
        if self.aim in ("all off", "least power", "infeasible") and "lower" not in self.bounds:
            self.bounds = rng.choice(["lower", "box"])
        if self.aim in ("most power", "endless"):
            self.bounds = rng.choice(["lower", "none" if self.aim == "endless" else "box", "lower and far"])
        if self.aim == "endless" and "far" in self.bounds:
            self.bounds = "lower"
        far = self._power(4, 13)
        self.shares = {
            "none": (None, None),
            "lower": (0, None),
            "upper": (None, 1),
            "box": (0 if self.aim != "target" else rng.choice([0, -1]), rng.choice([1, 5])),
            "far": (-far, far),
            "lower and far": (0, far),
        }[self.bounds]
        self.places = []
        if "actuators" in self.control:
            options = [{"region": "all"}, {"region": CONTROLLED}, {"region": OTHER_MATERIAL}, {"boundary": LEFT}]
            options.append({"boundary": RIGHT if self.cooling == "air" else BOTTOM})
            self.places = rng.sample(options, rng.randint(1, 4))
            self.places += self.places[:1] * (self.control == "redundant actuators")
        mixed = self.control == "two gains" or rng.random() < 0.5
        self.own_units = [1, *(self._power(-9, 0) if mixed else 1 for _ in range(4))]
        self.gains = [1.0] * 5

    def _draw_cost(self):
        rng, boxed = self.rng, self.bounds == "box"
        self.weight, self.alpha = 1, rng.choice([0, 0, 0, 1e-8, 1e-6, 1e-4, 1e-2, 1])
        self.price = rng.choice([0, 0, 0, 0.01]) * (self.alpha > 0 or self.shares[0] == 0)
        self.sparsity = rng.choice([0, 0, 0, 0, 0.01]) * (self.control != "wall")
        self.has_budget = rng.random() < 0.15 and self.control != "wall" and self.aim not in ("endless", "infeasible")
        if self.aim in ("least power", "most power", "endless"):
            self.weight, self.alpha, self.sparsity, self.price = 0, 0, 0, 1 if self.aim == "least power" else -1
        # Otherwise a control could grow exponentially with its distance from the target, beyond any solver's digits.
        self.observed = rng.choice(["all", OBSERVED]) if boxed or (self.alpha and self.own_units[1] == 1) else "all"
        self.limited = rng.choice(["all", LIMITED])
        self.side = rng.choice(["none", "upper", "upper", "lower", "both", "far"])
        self.side = {"least power": "lower", "endless": "lower", "infeasible": "upper"}.get(self.aim, self.side)
        if self.aim == "most power" and not boxed:
            self.side, self.limited = "upper", "all"
            self.cooling = self.cooling.replace("wall", "air")  # A control on a fixed wall would earn for ever.

    def _fit_to_the_state(self):
        """Scale the source and the gains by their responses, and put the limits around an admissible state."""
        rng = self.rng
        self.source, self.target, self.limits, self.budget = 1, (0, 0), (None, None), None
        self.level = peer.finest_level(self.mesh(Units(), COMM_SELF), self.refine)
        linear = peer.LinearEquation(self.problem(Units(), self.level.base), self.level)
        units = self.unknown_units(linear.system)
        at_rest = linear.state(0 * units)
        self.source = rng.choice([0, 0, 1]) / np.abs(at_rest).max()
        self.source *= self.aim != "endless"
        responses = [linear.state(u) - at_rest for u in (np.diag(units) if self.places else [units])]
        if self.control != "wall":
            self.gains = [1 / np.abs(response).max() for response in responses]

        linear = peer.LinearEquation(self.problem(Units(), self.level.base), self.level)
        lower, upper = (
            sign if share is None else np.clip(share, -1, 1) for share, sign in zip(self.shares, (-1, 1), strict=True)
        )
        u = (0 if self.aim in ("all off", "infeasible") else rng.uniform(lower, upper)) * units
        u = u if self.control == "wall" else np.clip(u, *linear.system.control.bounds)
        y = linear.state(u)
        limited = y[linear.data.limits.mass > 0]
        low, high = limited.min(), limited.max()
        margin, far = (high - low + 0.05) * self._power(-2, -0.3), self._power(4, 13)
        self.limits = {
            "none": (None, None),
            "upper": (None, high + margin),
            "lower": (low - margin, None),
            "both": (low - margin, high + margin),
            "far": (-far, rng.choice([far, high + margin])),
        }[self.side]
        if self.aim == "infeasible":  # With every control off, y is as low as it can be.
            touches_a_wall = (linear.data.limits.mass * (linear.data.fixed | linear.wall)).any()
            self.aim = "all off" if touches_a_wall else self.aim
            self.limits = (None, high - margin) if self.aim == "infeasible" else self.limits
        self.target = rng.choice([(high + 0.5, 0), (low - 0.5, 0), (y.mean(), 0), (y.mean(), 1)])
        self.target = (y.min() - rng.choice([0, 0.5]), 0) if self.aim == "all off" else self.target
        if self.has_budget:
            total = linear.system.control.total
            self.budget = total(u) + 0.05 * total(np.abs(u) + 0.01 * units)

    def unknown_units(self, system):
        """Of each of the control's unknowns, in the plain problem. They differ only in the draws of mixed units."""
        if self.places:
            return np.array(self.own_units[: len(self.places)])
        gain = np.abs(system.control.gain) + np.zeros(system.nodes)
        return np.divide(gain[gain > 0].min(), gain, out=np.ones(len(gain)), where=gain > 0)

    def mesh(self, units, comm):
        return tagged_mesh(units.length * self.sides, self.cells, self.boxes, comm)

    def cost_unit(self, units):
        return units.weight * units.y**2 * units.length**self.dimension

    def problem(self, units, mesh):
        # As Constants, so that the problems share their compiled kernels.
        flux = units.conductivity * units.y / units.length
        source, sides = flux / units.length, units.length * self.sides
        rate, zero, film = Constant(self.reaction * source / units.y), Constant(units.zero), self.film * flux / units.y
        walls = {
            "wall": [fdal.Dirichlet(RIGHT, units.zero)],
            "air": [fdal.Robin(RIGHT, film * units.zero, coefficient=film)],
            "none": [],
        }
        level, wave = (
            Constant(units.zero + units.y * self.target[0]),
            bump(self.spots[0], sides, units.y * self.target[1]),
        )
        conductivities = [Constant(share * units.conductivity) for share in (self.contrast, 1)]
        return fdal.Problem(
            mesh,
            diffusion=fdal.ByRegion({OTHER_MATERIAL: conductivities[0]}, conductivities[1]),
            nonlinearity=lambda x, y: rate * (y - zero),
            source=bump(self.spots[1], sides, self.source * source),
            boundary=walls[self.cooling],
            weight=self.weight * units.weight,
            target=lambda x: level + wave(x),
            observation_region=self.observed,
            state_bounds=[None if limit is None else units.zero + units.y * limit for limit in self.limits],
            state_region=self.limited,
            **self._control(units, flux, source),
        )

    def _control(self, units, flux, source):
        on_boundary = self.control in ("boundary", "wall")
        size = 1 if self.places else units.length ** (self.dimension - on_boundary)
        plain_size = 1 if self.places else np.prod(self.sides)
        per_unit = self.cost_unit(units) * np.prod(self.sides) / (plain_size * size * units.control)
        costs = {
            "alpha": self.alpha * per_unit / units.control,
            "price": self.price * per_unit,
            "sparsity": self.sparsity * per_unit,
            "budget": None if self.budget is None else self.budget * size * units.control,
        }

        def bounds(unit, offset=0):
            return [None if share is None else offset + share * unit * units.control for share in self.shares]

        if self.places:
            actuators = []
            for number, (place, gain, unit) in enumerate(zip(self.places, self.gains, self.own_units, strict=False)):
                profile = gain * (flux if "boundary" in place else source) / (unit * units.control)
                lower, upper = bounds(unit)
                actuators.append(fdal.Actuator(str(number), profile=profile, lower=lower, upper=upper, **place))
            return costs | {"actuators": actuators}
        if self.control == "wall":
            offset = units.zero * units.control / units.y
            wall = {"control_type": "dirichlet", "control_boundary": LEFT, "control_target": offset}
            return costs | wall | {"gain": units.y / units.control, "control_bounds": bounds(1, offset)}
        gain = self.gains[0] * (flux if on_boundary else source) / units.control
        place = {"region": {"control_region": CONTROLLED}, "boundary": {"control_boundary": LEFT}}.get(self.control, {})
        if self.control != "two gains":
            return costs | place | {"gain": gain, "control_bounds": bounds(1)}
        unit = self.own_units[1]
        pairs = zip(bounds(unit), bounds(1), strict=True)
        both = [None if other is None else fdal.ByRegion({CONTROLLED: own}, other) for own, other in pairs]
        return costs | {"gain": fdal.ByRegion({CONTROLLED: gain / unit}, gain), "control_bounds": both}

    @property
    def description(self):
        extras = {"price": self.price, "L1": self.sparsity, "budget": self.has_budget, "source": self.source}
        extras |= {"mixed units": self.own_units[1] != 1 and (self.places[1:] or self.control == "two gains")}
        film = f" {self.film:.0e}" * (self.cooling == "air")
        return (
            f"{self.dimension}D, thinness {self.sides[-1]:g}, contrast {self.contrast:g}, "
            f"reaction {self.reaction:.0e}, {self.cooling}{film}, {self.control} ({self.bounds}), {self.aim}, "
            f"alpha {self.alpha:g}, {self.side} limit"
            + "".join(f", {name}" for name, present in extras.items() if present)
        )


def draw_convex(seed, refine=1, comm=COMM_WORLD):
    recipe = Recipe(seed, refine)
    plain = recipe.problem(Units(), recipe.level.base)
    return peer.Draw(
        recipe.problem(recipe.odd, recipe.mesh(recipe.odd, comm)),
        recipe.description,
        {"endless": "unbounded", "infeasible": "infeasible"}.get(recipe.aim, "converged"),
        lambda: peer.least_cost(plain, recipe.level, recipe.cost_unit(recipe.odd), recipe.unknown_units),
    )
