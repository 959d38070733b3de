"""Seeded random problems that are feasible by construction, over the ranges that users meet.

`python tests/sweep.py --count 500 --refine 3` runs a larger sweep than the test suite does.
"""

import argparse
import random
import sys
from pathlib import Path

from firedrake import Constant
from firedrake.petsc import PETSc
from ufl import cos, exp, pi, sin, tanh

sys.path.insert(0, str(Path(__file__).resolve().parents[1]))

import fdal  # noqa: E402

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


def draw(seed, cells=10, units=None):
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
        fdal.rectangle(upper=(length, length), cells=cells),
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


def main():
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--first", type=int, default=0)
    parser.add_argument("--count", type=int, default=100)
    parser.add_argument("--cells", type=int, default=10)
    parser.add_argument("--refine", type=int, default=2)
    arguments = parser.parse_args()
    PETSc.Options()["options_left"] = False
    failures, steps = 0, []
    for seed in range(arguments.first, arguments.first + arguments.count):
        problem, description = draw(seed, arguments.cells)
        try:
            result = fdal.solve(problem, refine=arguments.refine, verbose=False)
        except fdal.ConvergenceError as error:
            result, failures = error.result, failures + 1
        steps.append(result.newton_iterations)
        if problem.mesh.comm.rank == 0:
            print(
                f"{seed:4d} {result.status:14s} {result.newton_iterations:4d} Newton steps  {description}", flush=True
            )
    if problem.mesh.comm.rank == 0:
        print(f"{failures} of {len(steps)} failed; Newton steps on the finest mesh: ", end="")
        print(f"median {sorted(steps)[len(steps) // 2]}, most {max(steps)}")
    return int(failures > 0)


if __name__ == "__main__":
    sys.exit(main())
