"""Fills the kernel cache with what most problems need, so that the first run of a new part compiles nothing.

Those kernels depend only on the dimension and on the kind of diffusion. `make env` runs this.
"""

import sys
from pathlib import Path

sys.path.insert(0, str(Path(__file__).resolve().parents[1]))

from fdal.runtime.launch import start_firedrake

start_firedrake()

import fdal  # noqa: E402

for shape, axisymmetric in [(fdal.rectangle, False), (fdal.rectangle, True), (fdal.box, False)]:
    for diffusion in (1, 2, fdal.ByRegion({"half": 2}, default=3)):
        problem = fdal.Problem(
            shape(cells=2),
            axisymmetric=axisymmetric,
            regions={"half": lambda x: x[0] < 0.5},
            diffusion=diffusion,
            nonlinearity=lambda x, y: y,
            target=1,
            alpha=1,
        )
        fdal.solve(problem, refine=1, verbose=False)
