"""The transport at given fields, from the forms and without K. The checks of an answer and the sensitivities use it."""

from typing import Any

from firedrake import Function, TestFunction, assemble
from ufl import Form
from ufl.algorithms import expand_derivatives

from fdal.data.coefficients import Data
from fdal.data.literals import generic
from fdal.discretisation import forms
from fdal.discretisation.surfaces import SurfaceTerm
from fdal.runtime.parallel import Array


def transported(data: Data, y: Function) -> Array:
    """At every node, the fixed ones included."""
    level, v = data.level, TestFunction(data.level.space)
    result = assemble_by_place(forms.transport(data, y, v)) + _on_surfaces(data, y)
    for material in data.materials:
        potential = level.function(material.potential(y.dat.data_ro))
        result += assemble_by_place(forms.conduction(material, potential, v))
    return result


def transported_back(data: Data, y: Function, p: Function) -> Array:
    """The derivative of p · transported(y) in y."""
    v = TestFunction(data.level.space)
    # A symmetric form needs no second kernel.
    result = assemble_by_place(forms.transport(data, *((p, v) if forms.is_symmetric(data) else (v, p))))
    result += _on_surfaces(data, p)
    for material in data.materials:
        result += material.change(y.dat.data_ro) * assemble_by_place(forms.conduction(material, v, p))
    return result


def _on_surfaces(data: Data, field: Function) -> Any:
    return sum(SurfaceTerm(surface, data.level.space).applied(field.dat.data_ro) for surface in data.surfaces)


def assemble_by_place(form: Form) -> Any:
    """A number or nodal values. In one form, a term over the whole mesh counts twice where two other places overlap."""
    places: dict[Any, list[Any]] = {}
    for integral in expand_derivatives(form).integrals():
        places.setdefault(integral.subdomain_id(), []).append(integral)
    parts = (assemble(generic(Form(integrals))) for integrals in places.values())
    return sum(part if isinstance(part, float) else part.dat.data_ro for part in parts)
