"""The matrix K. Data that differ only in their pointwise terms share it, and all that is made from it."""

from typing import NamedTuple

import numpy as np
from firedrake import TestFunction, TrialFunction
from firedrake.petsc import PETSc
from ufl import Form

from fdal.data.coefficients import Data
from fdal.data.literals import generic
from fdal.discretisation import forms
from fdal.discretisation.conduction import Conduction
from fdal.discretisation.nodal import summed
from fdal.discretisation.surfaces import SurfaceTerm
from fdal.meshes.shortcut import assembled
from fdal.runtime import sparse
from fdal.runtime.errors import InputError
from fdal.runtime.memo import Memo
from fdal.runtime.parallel import Array, anywhere, maxima, totals

_ROUND_OFF = 1e-13  # Of a row of K, over its diagonal entry.


class Operator(NamedTuple):
    """The System's fields of the same names."""

    stiffness: PETSc.Mat
    adjoint_stiffness: PETSc.Mat
    stiffness_diagonal: Array
    exchange: Array
    row_sums: Array
    diffusion: float
    conduction: Conduction | None
    from_stiffness: Memo


def operator_of(data: Data, memo: Memo) -> tuple[Operator, Array]:
    """With the load that the values of the fixed nodes put on the others."""
    key = forms.transport_signature(data)
    transport = memo.get(key, lambda: _transport(data))
    exchanges = tuple(term.signature for term in forms.exchanges(data))
    operator = memo.get((key, exchanges), lambda: _with_conditions(transport, data))
    load = -sparse.multiply(transport, data.fixed_values) - operator.exchange * data.fixed_values
    return operator, load


def _transport(data: Data) -> PETSc.Mat:
    space = data.level.space
    transport = _matrix(forms.transport(data, TrialFunction(space), TestFunction(space)), data)
    for surface in data.surfaces:
        on_surface = SurfaceTerm(surface, space).matrix()
        transport.axpy(1, on_surface, PETSc.Mat.Structure.DIFFERENT)
        on_surface.destroy()
    return sparse.without_zeros(transport) if data.surfaces else transport


def _conduction(transport: PETSc.Mat, data: Data) -> Conduction | None:
    trial, test = TrialFunction(data.level.space), TestFunction(data.level.space)
    matrices = [_matrix(forms.conduction(material, trial, test), data) for material in data.materials]
    if not matrices:
        return None
    return Conduction(data.materials, matrices, sparse.diagonal(transport), ~data.determined, ~data.fixed)


def _matrix(form: Form, data: Data) -> PETSc.Mat:
    full = assembled(generic(form), data.level.space)
    matrix = sparse.without_zeros(full)
    full.destroy()
    return matrix


def _with_conditions(transport: PETSc.Mat, data: Data) -> Operator:
    comm, exchange = data.level.comm, summed(forms.exchanges(data), data.level)
    diagonal = sparse.diagonal(transport) + exchange
    if anywhere(comm, ~(np.isfinite(diagonal) & (diagonal > 0))):
        raise InputError.about("diffusion", "vanishes around a node, or the mesh has a cell of no volume")
    stiffness = transport
    if anywhere(comm, data.fixed | (exchange != 0)):
        stiffness = sparse.decoupled(transport, data.fixed, diagonal)
    if data.walls.parts:
        stiffness, exchange = sparse.with_diagonal_rows(stiffness, data.walls.mask), exchange * ~data.walls.mask
    adjoint = stiffness if _is_symmetric(stiffness, diagonal, data) else stiffness.transpose(PETSc.Mat())
    row_sums = np.where(data.determined, diagonal, exchange - sparse.multiply(transport, data.fixed))
    diffusion, conduction = _weakest_diffusion(transport, data), _conduction(transport, data)
    return Operator(stiffness, adjoint, diagonal, exchange, row_sums, diffusion, conduction, Memo())


def _is_symmetric(stiffness: PETSc.Mat, diagonal: Array, data: Data) -> bool:
    """A diffusion that is a matrix nearly always is, as in a laminate. A random vector shows that."""
    if data.walls.parts or data.velocity is not None:
        return False
    if forms.is_symmetric(data):
        return True
    trial = np.random.default_rng(data.level.comm.rank).uniform(-1, 1, len(diagonal))
    skew = sparse.multiply(stiffness, trial) - sparse.multiply(stiffness, trial, transpose=True)
    return not anywhere(data.level.comm, np.abs(skew) > _ROUND_OFF * diagonal)


def _weakest_diffusion(transport: PETSc.Mat, data: Data) -> float:
    """The least mean diffusion along an axis over the square of the part's length there: ∫ a |∇x|² for x in [−½, ½]."""
    comm, energies = data.level.comm, []
    for coordinate in data.level.points.T:
        top, bottom = maxima(comm, coordinate, -coordinate)
        ramp = (coordinate - (top - bottom) / 2) / (top + bottom)
        energies.append(ramp * sparse.multiply(transport, ramp))
    *energies, volume = totals(comm, *energies, data.domain.mass)
    return min(map(abs, energies)) / volume
