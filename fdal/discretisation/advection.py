"""The stabilisation of advection, as a diffusion tensor on each cell.

Where the mesh resolves the layers it is 0, and the scheme is Galerkin's, of second order. Elsewhere it turns
Galerkin's cell matrix into that of the N scheme of Roe and Sidilkover: each downstream corner is compared with the
mean of the upstream ones. That is monotone, and smears nothing across a flow that follows mesh lines. It depends on
neither y nor u, so the adjoint is exactly the transpose.
"""

from typing import Any

import numpy as np
import ufl
from firedrake import Function
from ufl import as_vector, conditional, dot, max_value, min_value, outer

from fdal.data.coefficients import Data
from fdal.data.literals import generic
from fdal.meshes.shortcut import cell_space
from fdal.runtime.parallel import maxima

RESOLVED = 1  # The cell Péclet number up to which Galerkin's scheme does not oscillate.
_UNRESOLVED = 2  # From here on the scheme is wholly upwind.


def upwind_diffusion(velocity: Any, diffusion: Any, mesh: Any) -> Any:
    rates = _rates(velocity, mesh)
    reference = np.vstack([np.zeros(len(rates) - 1), np.eye(len(rates) - 1)])
    corners = [as_vector(corner.tolist()) for corner in reference - reference.mean(axis=0)]
    inflow = sum(min_value(rate, 0) for rate in rates)
    upstream = sum(min_value(rate, 0) * corner for rate, corner in zip(rates, corners, strict=True))
    upstream = upstream / conditional(inflow < 0, inflow, 1)
    tensor = sum(
        max_value(rate, 0) * outer(corner, corner - upstream) for rate, corner in zip(rates, corners, strict=True)
    )
    share = (cell_peclet(velocity, diffusion, mesh) - RESOLVED) / (_UNRESOLVED - RESOLVED)
    jacobian = ufl.Jacobian(mesh)
    return min_value(max_value(share, 0), 1) * jacobian * tensor * jacobian.T


def cell_peclet(velocity: Any, diffusion: Any, mesh: Any) -> Any:
    """speed · length / (2 diffusion), with the cell's length and the diffusion both taken along the flow."""
    outflow = sum(max_value(rate, 0) for rate in _rates(velocity, mesh))  # speed / length
    speed_squared = dot(velocity, velocity)
    moving = outflow > 0
    along = dot(velocity, diffusion * velocity) / conditional(moving, speed_squared, 1)
    return speed_squared / conditional(moving, 2 * outflow * along, 1)


def _rates(velocity: Any, mesh: Any) -> list[Any]:
    """velocity · ∇φ for the hat function φ of each corner."""
    in_reference = ufl.JacobianInverse(mesh) * velocity
    return [-sum(in_reference), *in_reference]


def peclet_warnings(data: Data, y: Function) -> list[str]:
    if data.velocity is None:
        return []
    mesh = data.level.mesh

    def largest(diffusion: Any) -> float:
        numbers = Function(cell_space(mesh)).interpolate(generic(cell_peclet(data.velocity, diffusion, mesh)))
        return maxima(data.level.comm, numbers.dat.data_ro)[0]

    peclet = largest(data.diffusion)
    if data.materials and (at_the_answer := largest(data.conductivity.at(y))) > max(peclet, RESOLVED):
        return [
            f"velocity: the cell Péclet number reaches {at_the_answer:.3g} at this state. The upwinding goes by a "
            "larger conductivity, so y may oscillate; refine until the answer settles"
        ]
    warning = (
        f"velocity: the cell Péclet number reaches {peclet:.3g}. Above {RESOLVED} the scheme is upwind, which "
        "smears thin plumes and lowers their peaks; refine until the answer settles"
    )
    return [warning] if peclet > RESOLVED else []
