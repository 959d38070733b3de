"""Fills the kernel cache with what most problems need, so that the first run of a new part compiles nothing.

Those kernels depend only on the dimension and on the kind of diffusion. `make env` runs this.
"""

import sys
from pathlib import Path

import numpy as np

sys.path.insert(0, str(Path(__file__).resolve().parents[1]))

from fdal.runtime.launch import start_firedrake

start_firedrake()

import fdal  # noqa: E402

EXAMPLES = Path(__file__).resolve().parents[1] / "examples"

for shape, axisymmetric in [(fdal.rectangle, False), (fdal.rectangle, True), (fdal.box, False)]:
    mesh = shape(cells=2)
    laminate = fdal.ByRegion({"half": np.eye(mesh.geometric_dimension) + 1}, default=3)
    laws = fdal.ByRegion({"half": lambda x, y: 2 + y**2}, default=lambda x, y: 3 + y**4)
    for diffusion in (1, 2, fdal.ByRegion({"half": 2}, default=3), laminate, lambda x, y: 2 + y**2, laws):
        problem = fdal.Problem(
            mesh,
            axisymmetric=axisymmetric,
            regions={"half": lambda x: x[0] < 0.5},
            diffusion=diffusion,
            nonlinearity=lambda x, y: y,
            target=1,
            alpha=1,
        )
        fdal.solve(problem, refine=1, verbose=False)

# The solver for load cases and gains in y, and the two estimates of a curved part's error.
fdal.solve(fdal.read_problem(EXAMPLES / "cold-plate.toml"), refine=1, verbose=False)
curved = fdal.read_problem(EXAMPLES / "hot-plate.toml")
fdal.solve(curved, refine=3, verbose=False)
fdal.solve(curved, refine=0, adapt=True, max_nodes=4000, verbose=False)
