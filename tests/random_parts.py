"""Seeded random problems whose feasibility is known by construction, over the ranges that users meet."""

import random
from dataclasses import replace

import numpy as np
from firedrake import COMM_WORLD, Constant, Function, FunctionSpace, RelabeledMesh
from ufl import And, conditional, cos, exp, pi, sin, tanh

import fdal
from fdal.runtime.parallel import maxima

# Each vanishes at y = 0, so that (y, u) = (0, 0) solves the state equation.
NONLINEARITIES = {
    "linear": lambda y: y,
    "cubic": lambda y: y**3,
    "quintic": lambda y: y + y**5,
    "exponential": lambda y: y + exp(y) - 1,
    "steep": lambda y: exp(4 * y) - 1,
    "non-monotone": lambda y: y**3 - y,
    "saturating": lambda y: y + 5 * tanh(3 * y),
    "radiation": lambda y: 0.1 * ((y + 3) * abs(y + 3) ** 3 - 81),
}
# (one unit of y, the zero of y, one unit of length)
UNITS = {
    "plain": (1, 0, 1),
    "small": (1e-3, 0, 1),
    "large": (1e3, 0, 1),
    "kelvin": (50, 293, 1),
    "millimetres": (1, 0, 1e3),
    "tiny part": (1, 0, 1e-3),
}
BOXES = {"none": (None, None), "wide": (-100, 200), "narrow": (-0.5, 3), "one-sided": (0, None), "medium": (-5, 20)}


def draw(seed, cells=10, units=None, comm=COMM_WORLD):
    """A problem and its description. (y, u) = (0, 0), in its own units, is strictly within its state bounds."""
    rng = random.Random(seed)
    kind, drawn_units, box = (rng.choice(list(options)) for options in (NONLINEARITIES, UNITS, BOXES))
    alpha = 10.0 ** -rng.randint(0, 8)
    walls, two_sided = rng.random() < 0.5, rng.random() < 0.3
    waves, height, offset = rng.choice([1, 1, 2]), rng.uniform(1, 6), rng.uniform(-1, 1)
    upper, tilt = rng.choice([0.05, 0.2, 0.5, 1]), rng.choice([0, 0.5])
    units = units or drawn_units
    unit, zero, length = UNITS[units]
    push = unit / length**2  # One unit of u.

    # As Constants, so that all problems of one kind share their compiled kernels.
    y1, y0, x1, u1, waves, height, offset = map(Constant, (unit, zero, length, push, waves, height, offset))

    def target(x):
        return y0 + y1 * (height * sin(waves * pi * x[0] / x1) * sin(pi * x[1] / x1) + offset)

    problem = fdal.Problem(
        fdal.rectangle(upper=(length, length), cells=cells, comm=comm),
        nonlinearity=lambda x, y: u1 * NONLINEARITIES[kind]((y - y0) / y1),
        target=target,
        alpha=alpha * length**4,
        boundary=[fdal.Dirichlet("all", zero)] if walls else [],
        state_bounds=(
            zero - 0.3 * unit if two_sided else None,
            lambda x: zero + unit * upper * (1 + tilt * cos(3 * x[0] / length)),
        ),
        control_bounds=tuple(None if bound is None else push * bound for bound in BOXES[box]),
    )
    return problem, f"{kind}, alpha {alpha:.0e}, {box} box, {units}, {'Dirichlet' if walls else 'Neumann'}"


# (one unit of y, the zero of y, the part's length, its conductivity)
PART_UNITS = {
    "plain": (1, 0, 1, 1),
    "metres and kelvin": (50, 293.15, 0.1, 200),
    "millimetres and Celsius": (50, 20, 100, 0.2),
    "a chip in metres": (30, 300, 1e-3, 150),
    "an aquifer in pascals": (1e5, 1e6, 3e3, 1e-9),
    "traces in moles": (1e-6, 0, 1e-2, 1e-9),
}
MONOTONE = ["none", "none", "linear", "cubic", "exponential", "saturating", "radiation"]
PLACES = ["region", "region", "boundary", "bounds", "everywhere"]
REACHES = {"heater": (0, 1), "unlimited heater": (0, None), "cooler": (-1, 0), "box": (-1, 1), "free": (None, None)}
REGIONS = CONTROLLED, LIMITED, OBSERVED, OTHER_MATERIAL = 1, 2, 3, 4  # Their tags. They may overlap.


def random_box(rng, dimension, cells):
    """The lower and upper corners of some of the base mesh's cells, as shares of the sides."""
    ends = [sorted(rng.sample(range(cells + 1), 2)) for _ in range(dimension)]
    return np.array(ends).T / cells


def tagged_mesh(sides, cells, boxes, comm):
    """A rectangle or a box, with a region for each of the `boxes` by its tag."""
    mesh = (fdal.rectangle if len(sides) == 2 else fdal.box)(upper=sides.tolist(), cells=cells, comm=comm)
    space = FunctionSpace(mesh, "DG", 0)
    centres = mesh.coordinates.dat.data_ro_with_halos[mesh.coordinates.cell_node_map().values].mean(axis=1)
    indicators = []
    for low, high in boxes.values():
        indicators.append(Function(space))
        inside = ((low * sides < centres) & (centres < high * sides)).all(axis=1)
        indicators[-1].dat.data_wo[space.cell_node_map().values[:, 0]] = inside
    return RelabeledMesh(mesh, indicators, list(boxes))


def bump(centre, sides, height):
    """`centre` is in shares of the sides."""
    dimension, (centre, sides, height) = len(sides), map(Constant, (centre, sides, height))
    return lambda x: height * exp(-30 * sum((x[i] / sides[i] - centre[i]) ** 2 for i in range(dimension)))


class Part:
    """A random rectangle or box with a control, materials, sources and cooling, but as yet no target or limit."""

    def __init__(self, rng, reaches, units, comm):
        self.rng, drawn_units = rng, rng.choice(list(PART_UNITS))
        self.units = units or drawn_units
        self.unit, self.zero, self.length, conductivity = PART_UNITS[self.units]
        self.dimension = rng.choice([2, 2, 3])
        self.cells = {2: 10, 3: 4}[self.dimension]
        thinness = rng.choice([1, 1, 1, 0.3, 0.1, 0.01])
        self.sides = self.length * np.array([1, rng.uniform(0.6, 1), thinness][: self.dimension])
        self.sides[-1] = self.length * thinness
        self.boxes = {tag: random_box(rng, self.dimension, self.cells) for tag in REGIONS}
        self.mesh = tagged_mesh(self.sides, self.cells, self.boxes, comm)

        self.place, self.reach, kind = rng.choice(PLACES), rng.choice(reaches), rng.choice(MONOTONE)
        contrast = rng.choice([1, 1, 1e-2, 1e2, 1e-4, 1e4])
        push = conductivity * self.unit / self.length**2  # The source that moves y by about one unit.
        self.control_unit = push * (self.length if self.place == "boundary" else 1)
        self.strength = self.control_unit * rng.choice([3, 10, 100])
        y1, y0, u1 = map(Constant, (self.unit, self.zero, push))
        cooling, film = rng.choice(["wall", "air", "air"]), conductivity * rng.choice([0.3, 3, 30]) / self.length
        film *= thinness if self.place != "boundary" else 1
        self.wall = self.sides[0] * (1 - 1e-9) if cooling == "wall" else np.inf  # y is given beyond this x₁.
        spot = self._bump(rng.choice([0, 5, 30]) * push)
        self.data = {
            "diffusion": fdal.ByRegion({OTHER_MATERIAL: Constant(contrast * conductivity)}, Constant(conductivity)),
            "nonlinearity": 0 if kind == "none" else lambda x, y: u1 * NONLINEARITIES[kind]((y - y0) / y1),
            "source": spot,
            "boundary": [
                fdal.Dirichlet(2, self.zero)
                if cooling == "wall"
                else fdal.Robin([2, 2 * self.dimension], film * self.zero, coefficient=film)
            ],
            "control_region": CONTROLLED if self.place == "region" else "all",
            "control_boundary": 1 if self.place == "boundary" else None,
        }
        self.description = (
            f"{self.dimension}D, thinness {thinness:g}, contrast {contrast:g}, d {kind}, {cooling}, "
            f"{self.reach} by {self.place}, {self.units}"
        )

    def _bump(self, height):
        return bump([self.rng.random() for _ in self.sides], self.sides, height)

    def control_bounds(self, shares):
        """These multiples of the control's strength, where it acts."""
        bounds = [None if share is None else share * self.strength for share in shares]
        if self.place != "bounds":
            return bounds
        low, high = (Constant(corner * self.sides) for corner in self.boxes[CONTROLLED] + [[-1e-6], [1e-6]])

        def confined(bound):
            def value(x):
                result = Constant(bound)
                for i in range(self.dimension):
                    result = conditional(And(low[i] < x[i], x[i] < high[i]), result, 0)
                return result

            return value

        return [
            confined(bound if bound is not None else sign * 1e300) for bound, sign in zip(bounds, (-1, 1), strict=True)
        ]

    def control(self, shares):
        """The arguments of a Problem for a control between these multiples of its strength."""
        return {"control_bounds": self.control_bounds(shares)}

    def finished(self, problem, feasible):
        return problem

    def extremes(self, share, refine, limited):
        """The least and largest y on the limited part, off the wall, for a control of this share of its strength."""
        fixed = self.control((share, share))
        problem = fdal.Problem(self.mesh, alpha=1, target=self.zero, state_region=limited, **fixed, **self.data)
        result = fdal.solve(replace(problem, state_bounds=(None, 1e30)), refine=refine, verbose=False)
        self.tried_total = result.control_total
        x = result.state.function_space().mesh().coordinates.dat.data_ro
        counts = np.isfinite(result.state_bounds[1].dat.data_ro) & (x[:, 0] < self.wall)
        y = result.state.dat.data_ro[counts]
        top, bottom = maxima(self.mesh.comm, y, -y)
        return -bottom, top


class WiderPart(Part):
    """A part with some of the further terms. Each keeps the PDE monotone."""

    def __init__(self, rng, reaches, units, comm):
        super().__init__(rng, reaches, units, comm)
        conductivity = PART_UNITS[self.units][3]
        self.terms = [term for term in ("flow", "radiation", "gain", "budget", "surface") if rng.random() < 0.3]
        self.terms += [rng.choice(["field", "actuators", "wall" if self.place == "boundary" else "field"])]
        self.terms += [rng.choice(["alpha", "alpha", "price", "no alpha", "least power"])]
        if "flow" in self.terms:  # It comes from the cooled end, or y would grow exponentially upstream.
            speed = rng.choice([3, 30, 1000]) * conductivity / self.length
            across = rng.choice([0, -0.3]) * self.sides[1] / self.length
            self.data["velocity"] = [Constant(speed * share) for share in (-1, across, 0)[: self.dimension]]
        if "radiation" in self.terms:
            y1, y0, flux = map(Constant, (self.unit, self.zero, 0.1 * conductivity * self.unit / self.length))
            radiating = fdal.Neumann(3, nonlinearity=lambda x, y: flux * NONLINEARITIES["radiation"]((y - y0) / y1))
            self.data["boundary"] = [*self.data["boundary"], radiating]
        if "wall" in self.terms:
            self.data |= {"control_type": "dirichlet", "control_target": self.zero}
            self.strength, self.control_unit = self.unit * rng.choice([1, 3]), self.unit
        elif "gain" in self.terms:
            self.data["gain"] = lambda x, length=Constant(self.length): 0.5 + x[0] / length  # noqa: B008
        if "actuators" in self.terms:
            self.data |= {"control_region": "all", "control_boundary": None}
        self.description += ", " + ", ".join(self.terms)

    def control(self, shares):
        lower, upper = (None if share is None else share * self.strength for share in shares)
        if "wall" in self.terms:
            return {"control_bounds": [None if bound is None else self.zero + bound for bound in (lower, upper)]}
        if "actuators" not in self.terms:
            return super().control(shares)
        flux = self.control_unit / self.length if self.place == "boundary" else self.control_unit
        density, flux = Constant(flux / self.control_unit), Constant(flux * self.length / self.control_unit)
        places = [{"region": tag, "profile": density} for tag in (CONTROLLED, OTHER_MATERIAL)]
        places.append({"boundary": 1, "profile": flux})
        return {"actuators": [fdal.Actuator(str(n), lower=lower, upper=upper, **at) for n, at in enumerate(places)]}

    def finished(self, problem, feasible):
        """With the terms of the cost. One without alpha needs a control with both bounds, to have a least value."""
        volume, boxed = float(np.prod(self.sides)), None not in REACHES[self.reach]
        size = volume / self.length if self.place == "boundary" else volume
        changes = {"alpha": problem.alpha * size} if problem.actuators else {}
        if "surface" in self.terms:
            changes |= {"observation_region": "all", "observation_boundary": 4, "weight": float(self.sides[1])}
        if "budget" in self.terms and "wall" not in self.terms and feasible:
            changes["budget"] = self.tried_total + 0.05 * abs(self.tried_total)
        price = self.rng.choice([1, -1]) * self.unit**2 / self.strength * volume / (1 if problem.actuators else size)
        if "price" in self.terms:
            changes["price"] = 0.01 * price
        if "no alpha" in self.terms and boxed:
            changes["alpha"] = 0
        if "least power" in self.terms and boxed:
            changes |= {"alpha": 0, "weight": 0, "price": price}
        return replace(problem, **changes)


def draw_part(seed, feasible=True, refine=2, units=None, wider=False, comm=COMM_WORLD):
    """A problem and its description, for this many refinements.

    A feasible one has limits just outside the state of a control that is admissible. In an infeasible one, the state of
    the weakest admissible control passes the upper limit, or that of the strongest misses the lower. The PDE is
    monotone, so no other control does better.
    """
    rng = random.Random(seed)
    part = (WiderPart if wider else Part)(rng, [reach for reach in REACHES if feasible or reach != "free"], units, comm)
    weakest, strongest = REACHES[part.reach]
    limited, observed = rng.choice(["all", LIMITED]), rng.choice(["all", OBSERVED])
    margin = 10 ** rng.uniform(-2, -0.3)
    if feasible:
        share = rng.uniform(weakest if weakest is not None else -1, strongest if strongest is not None else 1)
        low, high = part.extremes(share, refine, limited)
        span = high - low + 0.05 * part.unit
        side = rng.choice(["upper", "upper", "lower", "both"])
        limits = (None if side == "upper" else low - margin * span, None if side == "lower" else high + margin * span)
    else:
        side = "upper" if strongest is None else rng.choice(["upper", "lower"])
        low, high = part.extremes(weakest if side == "upper" else strongest, refine, limited)
        span = high - low + 0.05 * part.unit
        limits = (None, high - margin * span) if side == "upper" else (low + margin * span, None)
    if part.wall < np.inf:
        limits = _clear_of_wall(part, limits)

    # A target beyond a limit makes that limit count.
    aim = (low - span if side == "lower" else high + span) if rng.random() < 0.8 else (low + high) / 2
    wave, exponent = part._bump(rng.choice([0, 1, -1]) * span), rng.randint(2, 10)
    problem = fdal.Problem(
        part.mesh,
        target=lambda x, aim=Constant(aim): aim + wave(x),  # noqa: B008
        alpha=10.0**-exponent * (part.unit / part.control_unit) ** 2 * (part.length if part.place == "boundary" else 1),
        state_bounds=limits,
        state_region=limited,
        observation_region=observed,
        **part.control((weakest, strongest)),
        **part.data,
    )
    return part.finished(problem, feasible), f"{part.description}, {side} limit, alpha 1e-{exponent}"


def _clear_of_wall(part, limits):
    """The limits, lifted on the Dirichlet wall so as to allow for its value."""
    edge = Constant(part.wall)

    def lifted(limit, sign):
        inside, on_wall = Constant(limit), Constant(sign * max(sign * limit, sign * part.zero))
        return lambda x: conditional(x[0] > edge, on_wall, inside)

    return [limit if limit is None else lifted(limit, sign) for limit, sign in zip(limits, (-1, 1), strict=True)]
