"""A problem's sensors on one mesh."""

from typing import NamedTuple

import numpy as np
from firedrake.petsc import PETSc
from scipy.sparse import csr_array

from fdal.data.validation import Validation
from fdal.meshes.hierarchy import Level
from fdal.meshes.locating import Located, locate
from fdal.model.problem import Problem
from fdal.runtime import sparse
from fdal.runtime.parallel import Array
from fdal.runtime.text import format_point

_BESIDE_A_FACET = 0.25  # Of a base cell's longest edge: how far outside it a curved face, and so a sensor, may lie.
_MOST_NAMED = 3


class Readings(NamedTuple):
    """The cost ½ Σ weight (E y − value)², for the interpolation E. Each rank has the sensors in its own cells."""

    interpolation: PETSc.Mat
    values: Array
    weights: Array

    def misses(self, y: Array) -> Array:
        return sparse.multiply(self.interpolation, y) - self.values

    def cost(self, y: Array) -> Array:
        return self.weights / 2 * self.misses(y) ** 2

    def slope(self, y: Array) -> Array:
        return self.on_nodes(self.weights * self.misses(y))

    def curvature_times(self, dy: Array) -> Array:
        return self.on_nodes(self.weights * sparse.multiply(self.interpolation, dy))

    def curvature(self) -> PETSc.Mat:
        """EᵀWE, which couples the corners of each sensor's cell."""
        weighted = self.interpolation.copy()
        weighted.diagonalScale(sparse.as_vec(self.weights.copy(), weighted.comm))
        return self.interpolation.transposeMatMult(weighted)

    def on_nodes(self, values: Array) -> Array:
        """Each sensor's value, shared out to the corners of its cell."""
        return sparse.multiply(self.interpolation, values, transpose=True)

    def lumped(self) -> tuple[Array, Array]:
        """A weight at each node, and the weighted sum of the readings there."""
        return self.on_nodes(self.weights), self.on_nodes(self.weights * self.values)


def read_sensors(problem: Problem, weight: Array, validation: Validation) -> tuple[Located, Readings]:
    """`weight` is at the nodes."""
    level, (points, values, names) = validation.level, problem.sensors
    located, interpolation = validation.memo.get(("sensors", points.tobytes()), lambda: _placed(level, points))
    outside = np.flatnonzero(located.distances > _BESIDE_A_FACET * located.cell_sizes)
    if len(outside) and level.is_on(problem.mesh):
        named = [f"{names[n]!r} at {format_point(points[n])} by {located.distances[n]:.3g}" for n in outside]
        listed = ", ".join(named[:_MOST_NAMED]) + f" and {len(named) - _MOST_NAMED} more" * (len(named) > _MOST_NAMED)
        advice = "check the columns, and that their unit is that of the part after its scale"
        validation.mistakes.add("sensors", f"some lie outside the part: {listed}; {advice}")
    return located, Readings(interpolation, values[located.found], sparse.multiply(interpolation, weight))


def _placed(level: Level, points: Array) -> tuple[Located, PETSc.Mat]:
    located, nodes = locate(level, points), level.space.dof_dset
    starts = np.arange(0, located.places.size + 1, located.places.shape[1])
    entries = located.places.ravel(), nodes.lgmap.indices[located.nodes].ravel(), starts
    rows = csr_array(entries, shape=(len(located.found), level.nodes))
    return located, sparse.from_rows(rows.sorted_indices(), nodes.size, level.comm)
