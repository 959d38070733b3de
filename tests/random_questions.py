"""Seeded random parts with engineers' questions: peak, spread, gains in y, load cases, limits, sensors and walls.

In plain units the part is 1 long, its surroundings are at y = 0, and its heat or a control of 1 moves y by about 1.
"""

import random
from typing import NamedTuple

import numpy as np
import peer
from firedrake import COMM_SELF, COMM_WORLD, Constant
from random_convex import Units
from random_parts import bump
from scipy.sparse import diags_array
from scipy.sparse.linalg import spsolve
from ufl import exp

import fdal
from fdal.data.coefficients import Data
from fdal.discretisation.assembly import discretise
from fdal.runtime import sparse

FEATURES = ["extremes", "gain", "cases", "limits", "sensors", "wall"]
PLACES = [("region", "all"), ("region", "all"), ("region", "west"), ("boundary", "top"), ("boundary", "bottom")]
# Of y, and of the y at which the first two vanish.
GAINS = {
    "film": lambda y, level: level - y,
    "boiling": lambda y, level: (level - y) * (1 + (level - y) ** 2),
    "fading": lambda y, level: exp(-y / 2),
}
TARGET, MOST = 0.5, 5  # In plain units: the level of the target, and the control's upper bound.
NEWTON_STEPS, LONGEST_STEP, SETTLED = 100, 0.5, 1e-10  # Of the search for the states that place the limits.


class Loads(NamedTuple):
    """What differs between load cases."""

    heat: float
    spot: list[float]
    surroundings: float = 0
    conductivity: float = 1
    gain: float = 1
    target: float = TARGET


class Recipe:
    """All that is drawn. `problem` states it in any units. One seed in three has a single new feature."""

    def __init__(self, seed, refine):
        self.rng = rng = random.Random(seed)
        self.features = {FEATURES[seed // 3 % 6]} | {name for name in FEATURES if seed % 3 and rng.random() < 0.45}
        if {"extremes", "sensors"} <= self.features:
            self.features.remove("extremes" if FEATURES[seed // 3 % 6] == "sensors" else "sensors")
        self.dimension, self.height = rng.choice([2, 2, 2, 3]), rng.choice([1, 1, 0.2])
        self.is_ring, self.has_law = self.dimension == 2 and rng.random() < 0.25, rng.random() < 0.2
        self.cooling, self.film = rng.choice(["held", "air", "radiation", "sink"]), 10 ** rng.uniform(0, 1.5)
        self.kelvin, self.rate = rng.choice([1, 3, 30]), rng.uniform(-0.5, 0.5)  # The first is at y = 0.
        self._draw_loads()
        self._draw_control()
        self._draw_cost()
        if rng.random() < 0.3 and (self.sets_state or self.gain in ("film", "boiling")):
            self._insulate()
        unit, zero = 10 ** rng.uniform(-3, 3), rng.choice([0, 300, 300])
        zero = min(zero, self.kelvin) if self.cooling == "radiation" else zero
        self.odd = Units(unit, zero * unit, *(10 ** rng.uniform(-3, 3) for _ in range(4)))
        self.limits, self.budget = [], None
        self._fit_to_a_control(refine)

    def _spot(self):
        return [self.rng.random() for _ in range(self.dimension)]

    def _draw_loads(self):
        rng, self.loads = self.rng, [Loads(self.rng.choice([0, 3, 10, 10]), self._spot())]
        differing = [name for name in Loads._fields if rng.random() < 0.5]
        for _ in range(rng.randint(1, 3) if "cases" in self.features else 0):
            gain = rng.choice([0, *[rng.uniform(0.5, 1.5)] * 5])
            other = Loads(
                10 * rng.random(), self._spot(), 0.3 * rng.random(), 2 ** rng.uniform(-1, 1), gain, rng.random()
            )
            self.loads.append(self.loads[0]._replace(**{name: getattr(other, name) for name in differing}))

    def _draw_control(self):
        rng, kinds = self.rng, ["everywhere", "region", "flux", "actuators"]
        kinds += ["dirichlet"] * self.features.isdisjoint({"gain", "cases"})
        self.control = "actuators" if "wall" in self.features else rng.choice(kinds)
        self.gain = rng.choice(["film", *GAINS]) if "gain" in self.features else None
        self.level, self.has_ramp = rng.choice([-0.5, 0, 0, TARGET, 2]), rng.random() < 0.5
        self.alpha = rng.choice([0, 0, 1e-6, 1e-4, 1e-2, 1])
        is_linear = not (self.gain or self.has_law or self.cooling == "radiation")
        self.lower = rng.choice([0, -MOST, None if self.alpha > 1e-6 else -MOST]) if is_linear else 0
        self.upper = rng.choice([MOST, None]) if self.alpha > 1e-6 and not self.has_law else MOST
        self.upper = 1 if self.has_law else self.upper
        self.sets_state = "wall" in self.features or self.control == "dirichlet"

    def _draw_cost(self):
        rng, self.peak, self.spread, self.sensors = self.rng, 0, 0, []
        if "extremes" in self.features:
            self.peak, self.spread = rng.choice([(1, 0), (0, 1), (1, 10 ** rng.uniform(-1, 1))])
        if "sensors" in self.features:
            self.sensors = [(self._spot(), rng.gauss(0, 0.1)) for _ in range(rng.choice([1, 3, 8, 20]))]
        self.observed = PLACES[0] if self.sensors else rng.choice(PLACES)
        self.weight = rng.choice([0, 0, 1] if "extremes" in self.features else [0, 1, 1, 1]) or int(bool(self.sensors))
        self.price = rng.choice([0, 0, 0, 1, -1]) * 10 ** rng.uniform(-3, 0)
        self.price = self.price if self.weight or self.peak or self.spread else self.price or -0.1
        self.sparsity = rng.choice([0, 0, 0, 10 ** rng.uniform(-3, -1)]) * (self.control != "dirichlet")
        if self.upper is None or self.lower is None:  # So that u stays near 1.
            self.alpha = max(self.alpha, abs(self.price) / MOST, self.peak / 100)

    def _insulate(self):
        """Then only the control holds the level of y. A film must not vanish, unless the cost prevents that."""
        self.cooling = "insulated"
        if not self.sets_state:
            self.loads = [loads._replace(gain=loads.gain or 1) for loads in self.loads]
            self.lower = 0 if self.peak and all(loads.heat for loads in self.loads) else 0.1

    def _fit_to_a_control(self, refine):
        """Draw limits and a budget that one admissible control keeps with little to spare."""
        rng, problem = self.rng, self.problem(Units(), COMM_SELF)
        data = Data(problem, peer.finest_level(problem.mesh, refine).level)
        system, setting = discretise(data), rng.uniform(0.2, 0.9)
        u = np.full(len(system.control.mass), setting * (self.control != "dirichlet"))
        states = np.array([_state(case, u, setting) for case in system.cases])
        if not self.sets_state and rng.random() < 0.25:
            self.budget = 1.1 * system.control.total(u)
        count = rng.randint(1, 3) if "limits" in self.features else rng.choice([0, 0, 1])
        for kind, name in [rng.choice([self.observed, *PLACES]) for _ in range(count)]:
            values = states[
                :, data.validation.place("", *((name, None) if kind == "region" else ("all", name))).mass > 0
            ]
            room, sides = rng.choice([0.003, 0.03, 0.3]), rng.choice([(1, 0), (0, 1), (0, 1), (1, 1)])
            bounds = [float(values.min() - room), float(values.max() + room)]
            if self.gain and not bounds[0] < self.level < bounds[1] and rng.random() < 0.5:
                bounds[int(self.level > bounds[0])] = self.level
            self.limits.append((kind, name, [bound if has else None for bound, has in zip(bounds, sides, strict=True)]))

    def cost_unit(self, units):
        return units.weight * units.y**2 * units.length ** (self.dimension + self.is_ring)

    def costs_of_zero(self, units):
        """What J has more because y's zero is moved: by the peak, and by the price of a setting that is y."""
        price = (self.price + self.sparsity) * ("wall" in self.features)
        if self.control == "dirichlet":
            price = self.price * (np.pi if self.is_ring else self.height ** (self.dimension - 2))
        return self.cost_unit(units) * units.zero / units.y * np.array([self.peak, price])

    def problem(self, units, comm):
        sides = units.length * np.array([1, *[self.height] * (self.dimension - 1)])
        shape, cells = (fdal.rectangle, 6) if self.dimension == 2 else (fdal.box, (4, 2, 2))
        middle, cost = Constant(units.length / 2), self.cost_unit(units)
        cases = [self._case(loads, units, sides) for loads in self.loads]
        kind, name = self.observed
        weight = cost / units.y**2 if self.sensors else units.weight * units.length ** (kind == "boundary")
        return fdal.Problem(
            shape(0 * sides, sides, cells, comm),
            axisymmetric=self.is_ring,
            regions={"west": lambda x: x[0] < middle, "east": lambda x: x[0] > middle},
            weight=self.weight * weight,
            peak=self.peak * cost / units.y,
            spread=self.spread * cost / units.y,
            cases=[fdal.Case(f"case {n}", **case) for n, case in enumerate(cases)] if len(cases) > 1 else (),
            **{f"observation_{kind}": name},
            **cases[0],
            **self._limits(units),
            **self._control(units),
        )

    def _case(self, loads, units, sides):
        flux, zero, unit = units.conductivity * units.y / units.length, Constant(units.zero), Constant(units.y)
        outside, film = units.zero + loads.surroundings * units.y, self.film * flux / units.y
        conductivity, rate = Constant(loads.conductivity * units.conductivity), Constant(self.rate)
        case = {
            "diffusion": (lambda x, y: conductivity * exp(rate * (y - zero) / unit)) if self.has_law else conductivity,
            "source": bump(loads.spot, sides, loads.heat * flux / units.length),
        }
        if self.cooling == "held":
            case["boundary"] = [fdal.Dirichlet("right", outside)]
        elif self.cooling == "air":
            case["boundary"] = [fdal.Robin("right", film * outside, coefficient=film)]
        elif self.cooling == "radiation":
            kelvin, ambient = Constant(self.kelvin), Constant(self.kelvin + loads.surroundings)
            emission = Constant(self.film * flux / (4 * self.kelvin**3))
            law = lambda x, y: emission * (((y - zero) / unit + kelvin) ** 4 - ambient**4)  # noqa: E731
            case["boundary"] = [fdal.Neumann("right", nonlinearity=law)]
        elif self.cooling == "sink":
            perfusion, blood = Constant(film / units.length), Constant(outside)
            case["nonlinearity"] = lambda x, y: perfusion * (y - blood)

        aim = units.zero + loads.target * units.y
        if self.sensors:
            case["sensors"] = [[*(sides * spot), aim + miss * units.y] for spot, miss in self.sensors]
        elif self.weight:
            wave, base = bump(loads.spot[::-1], sides, 0.3 * units.y * self.has_ramp), Constant(aim)
            case["target"] = lambda x: base + wave(x)

        strength = {"flux": flux, "dirichlet": units.y}.get(self.control, flux / units.length)
        strength, level = Constant(loads.gain * strength / units.control), Constant(self.level)
        case["gain"] = (lambda x, y: strength * GAINS[self.gain]((y - zero) / unit, level)) if self.gain else strength
        return case

    def _limits(self, units):
        limits = []
        for count, (kind, name, bounds) in enumerate(self.limits):
            lower, upper = (None if bound is None else units.zero + bound * units.y for bound in bounds)
            if "limits" not in self.features:
                return {"state_bounds": (lower, upper), f"state_{kind}": name}
            limits.append(fdal.Limit(f"limit {count}", lower=lower, upper=upper, **{kind: name}))
        return {"limits": limits}

    def _control(self, units):
        dimensions = {"actuators": 0, "flux": self.dimension - 1, "dirichlet": self.dimension - 1}
        size = units.length ** (
            dimensions.get(self.control, self.dimension) + self.is_ring * (self.control != "actuators")
        )
        cost, zero = self.cost_unit(units) / size / units.control, units.zero * units.control / units.y
        data = {
            "alpha": self.alpha * cost / units.control,
            "price": self.price * cost,
            "sparsity": self.sparsity * cost,
        }
        data["budget"] = self.budget and self.budget * size * units.control

        def bounds(shift=0, lower=self.lower):
            return [None if bound is None else shift + bound * units.control for bound in (lower, self.upper)]

        if self.control == "dirichlet":
            wall = {"control_type": "dirichlet", "control_boundary": "bottom", "control_target": zero}
            return data | wall | {"control_bounds": bounds(zero)}
        if self.control != "actuators":
            places = {"flux": {"control_boundary": "bottom"}, "region": {"control_region": "west"}}
            return data | places.get(self.control, {}) | {"control_bounds": bounds()}
        each = {
            "core": {"region": "west"},
            "rim": {"region": "east"},
            "skin": {"boundary": "top", "profile": units.length},
        }
        if "wall" in self.features:
            slope, wall = Constant(units.y / units.control / units.length), {"boundary": "bottom", "type": "dirichlet"}
            each["wall"] = wall | {"profile": units.y / units.control, "target": zero}
            each |= {"ramp": wall | {"profile": lambda x: slope * x[0]}} if self.has_ramp else {}
        # Sparsity costs the same wherever y has its zero only if the wall's setting keeps its sign.
        of_wall = bounds(zero, 0 if self.sparsity else self.lower)
        data["actuators"] = [
            fdal.Actuator(
                name, **own, **dict(zip(["lower", "upper"], of_wall if name == "wall" else bounds(), strict=True))
            )
            for name, own in each.items()
        ]
        return data

    @property
    def description(self):
        extras = {"ring": self.is_ring, "k(y)": self.has_law, "wall": "wall" in self.features}
        extras |= {"peak": self.peak, "spread": self.spread, "target": self.weight and not self.sensors}
        extras |= {f"{self.gain} at {self.level:g}": self.gain, f"{len(self.loads)} cases": self.loads[1:]}
        extras |= {f"{len(self.sensors)} sensors": self.sensors, f"{len(self.limits)} limits": self.limits}
        extras |= {f"price {self.price:.0e}": self.price, "sparsity": self.sparsity, "budget": self.budget}
        extras |= {"no heat": not self.loads[0].heat, f"zero {self.odd.zero / self.odd.y:g}": self.odd.zero}
        return (
            f"{self.dimension}D, {self.cooling}, on {self.observed[1]}, {self.control} in {[self.lower, self.upper]}, "
            f"alpha {self.alpha:.0e}" + "".join(f", {name}" for name, has in extras.items() if has)
        )


def _state(case, u, on_wall):
    """By Newton's method. `on_wall` is the value of a Dirichlet control."""
    free = case.free & ~case.control.held
    y = np.where(case.free & ~free, on_wall, case.constant_state(0))
    for _ in range(NEWTON_STEPS):
        slope = sparse.own_rows(case.linearised(y).stiffness) + diags_array(case.at(y, u).reaction(y)[1])
        step = spsolve(slope.tocsr()[free][:, free].tocsc(), peer.residual_of(case, y, u)[free])
        y[free] -= step * LONGEST_STEP / max(LONGEST_STEP, length := np.abs(step).max())
        if length < SETTLED:
            return y
    raise AssertionError("the drawn control has no state")


def draw_questions(seed, refine=1, comm=COMM_WORLD):
    recipe = Recipe(seed, refine)

    def least_cost():
        plain = recipe.problem(Units(), COMM_SELF)
        cost = peer.least_cost(plain, peer.finest_level(plain.mesh, refine), recipe.cost_unit(recipe.odd))
        by_peak, paid = recipe.costs_of_zero(recipe.odd)  # Only what is paid counts in the size of J.
        return cost and cost._replace(value=cost.value + by_peak + paid, size=cost.size + abs(paid))

    return peer.Draw(recipe.problem(recipe.odd, comm), recipe.description, "converged", least_cost)
