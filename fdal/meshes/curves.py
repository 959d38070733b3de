"""Where the nodes of a refined mesh lie on the curved part that its base mesh stands for.

Refinement cuts the straight base cells. Each node then goes where its base cell's polynomial map sends it, as far as
that crushes no cell. This needs no CAD kernel, and gives the same nodes on any number of ranks.
"""

from dataclasses import dataclass, replace

import numpy as np
from firedrake.petsc import PETSc
from scipy.sparse import csr_array

from fdal.meshes.polynomials import Displacement
from fdal.runtime import sparse
from fdal.runtime.parallel import Array, Comm


@dataclass(frozen=True, eq=False)
class Curves:
    """Refinement follows the displacement `followed`. The true surfaces are about `beyond` further on.

    The rest is of one mesh, with a row for each node that this rank owns.
    """

    followed: Displacement | None
    beyond: Displacement | None
    weights: PETSc.Mat  # The base mesh's hat functions, of those vertices that the displacements have.
    straight: Array  # Where the nodes lie in the straight base cells,
    placed: Array  # and where fdal put them.

    @staticmethod
    def on_base_mesh(
        followed: Displacement | None, beyond: Displacement | None, vertices: Array, points: Array, comm: Comm
    ) -> "Curves":
        """`vertices` has the displacements' number for each of the nodes at `points`."""
        used = np.unique(np.concatenate([part.vertices for part in (followed, beyond) if part]))
        rows, columns = np.flatnonzero(np.isin(vertices, used)), int(used[-1]) + 1
        weights = csr_array((np.ones(len(rows)), (rows, vertices[rows])), shape=(len(points), columns))
        own_columns = len(range(comm.rank, columns, comm.size))
        return Curves(followed, beyond, sparse.from_rows(weights, own_columns, comm), points.copy(), points.copy())

    def base_vertices(self) -> Array:
        """On the base mesh: the displacements' number for each node, or −1 if they do not have it."""
        rows, numbers = sparse.own_rows(self.weights), np.full(len(self.placed), -1)
        numbers[np.diff(rows.indptr) > 0] = rows.indices
        return numbers

    def interpolated(self, matrix: PETSc.Mat) -> "Curves":
        """At the points that `matrix` interpolates to, which are yet to be moved."""
        straight, placed = (sparse.multiply_columns(matrix, points) for points in (self.straight, self.placed))
        return replace(self, weights=matrix.matMult(self.weights), straight=straight, placed=placed)

    def left_straight(self) -> "Curves":
        return replace(self, followed=None, beyond=self.followed) if self.followed else self

    def lag(self) -> Array:
        """From each node to its place on the curved part."""
        return self.straight - self.placed + self.at_nodes(self.followed) if self.followed else 0 * self.placed

    def at_nodes(self, displacement: Displacement | None) -> Array:
        values = np.zeros_like(self.placed)
        if displacement:
            rows = sparse.own_rows(self.weights)
            counts = np.diff(rows.indptr)
            for count in range(2, values.shape[1] + 2):  # Inside a base edge, face or cell.
                entries = rows.indptr[:-1][counts == count, None] + np.arange(count)
                values[counts == count] = displacement.at(rows.indices[entries], rows.data[entries])
        return values
