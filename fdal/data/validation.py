"""The one path by which a datum reaches a mesh: its place, its expression, its nodal values, and its mistakes."""

from collections.abc import Callable, Iterator
from contextlib import contextmanager
from functools import partial
from typing import Any

import numpy as np
import ufl
from firedrake import Constant, Function

from fdal.data.parts import Part
from fdal.data.places import MeshTooCoarse, Places
from fdal.data.reaction import nodal_nonlinearity
from fdal.data.sampling import Nodal, Sampler, values_of
from fdal.data.translation import Translator
from fdal.meshes.geometry import Geometry, Kind, Where
from fdal.meshes.hierarchy import Level
from fdal.model.data import Datum
from fdal.model.problem import INFINITE, Problem
from fdal.runtime.errors import InputError, Mistake, Mistakes
from fdal.runtime.memo import Memo
from fdal.runtime.parallel import Array, anywhere, locate_maximum
from fdal.runtime.text import format_point

Bounds = tuple[Nodal, Nodal]

_EQUAL = 1e-13  # Two data that differ by less than this share count as equal.
_ZERO = 1e-15  # sin(π) is not quite 0, and may be all that a boundary shows of a datum.


class Validation:
    """Each method notes its mistakes under a key, and then returns a harmless value so that the others still show.

    Unless this is the `finest` mesh, mistakes that a finer one may not have go to `unresolved`. An `earlier` Validation
    of the same level lends its places, and the values of each datum that has not changed.
    """

    def __init__(
        self,
        problem: Problem,
        level: Level,
        sampler: Callable[[Level, Places, Memo], Sampler],
        finest: bool,
        earlier: "Validation | None" = None,
    ):
        self.level, self.mistakes = level, Mistakes()
        self.unresolved = self.mistakes if finest else Mistakes()
        self.warnings: list[str] = []
        self.places: Places = earlier.places.without_origins() if earlier else Places(level, problem)
        self.memo: Memo = Memo(earlier.memo if earlier else None)
        self.translator = Translator(level, self.places, self.memo)
        self.sampler = sampler(level, self.places, self.memo)
        self.places_may_change, self.has_new_places = bool(problem.regions or problem.boundaries), earlier is None
        for table, kind, conditions in problem.declared_places() if self.has_new_places else ():
            for name, condition in conditions.items():
                with self.checking(f"{table}.{name}"):
                    self.places.declare(kind, name, self.translator.indicator(condition))

    @property
    def state(self) -> Function:
        """What stands for y in the data that depend on it."""
        return self.memo.get("state", lambda: Function(self.level.space))

    @contextmanager
    def checking(self, key: str) -> Iterator[None]:
        with self.mistakes.under(key):
            try:
                yield
            except MeshTooCoarse as error:
                self.unresolved.extend(Mistake(key, mistake) for mistake in error.mistakes)

    def part(self, key: str, kind: Kind, where: Where) -> Part:
        """A region, or a part of the outer boundary."""
        with self.checking(key):
            part = self.places.part(kind, where)
            if kind == "boundary":
                self.require_outer(part, where)
            return part
        return self.sampler.domain

    def place(self, prefix: str, region: Where, boundary: Where | None) -> Part:
        """The boundary if one is given, and otherwise the region. Their keys are these words after the prefix."""
        if boundary is None:
            return self.part(f"{prefix}region", "region", region)
        return self.part(f"{prefix}boundary", "boundary", boundary)

    def require_outer(self, part: Part, where: Where) -> None:
        """Another solid may cover some of a CAD part's face. The rest of that face is meant."""
        inside, point = locate_maximum(self.level.comm, self.sampler.inner_nodes(part), self.level.points)
        faces = (self.places.tagged("boundary", (tag,)) for tag in part.tags or ())
        if inside > 0 and not (Geometry.of(self.level.mesh).is_cad and not any(face.is_empty for face in faces)):
            raise InputError(
                f"{where!r} tags facets inside the domain, as near {format_point(point)}, and this can be only on the "
                "outer boundary; use a group without them, or name the place by a condition under boundaries"
            )
        self.require_facets(part, where)

    def require_facets(self, part: Part, where: Where) -> None:
        if part.is_on_the_axis:
            raise InputError(f"{where!r} is the axis, which has no area and needs no condition; leave it out")
        if part.is_empty and not self.places.is_declared("boundary", part.tags):
            raise InputError(f"{where!r} tags nothing on the outer boundary; use a group that does")

    def nodal(self, key: str, datum: Datum, part: Part, **options: Any) -> Nodal:
        with self.checking(key):
            return self.sampler.nodal(self.translator.expression(datum), part, **options)
        return Constant(0)

    def nonlinearity(self, key: str, datum: Datum, part: Part) -> Callable[[Any], Any]:
        """A datum that may depend on the state, as a function of y."""
        with self.checking(key):
            return self.in_state(self.translator.expression(datum, self.state), part)
        return lambda y: ufl.as_ufl(0)

    def in_state(self, expression: Any, part: Part) -> Callable[[Any], Any]:
        """An expression in `state`, as a function of y with its other parts at the nodes."""
        state = self.state
        self.sampler.note_tables(expression, part)
        make = partial(nodal_nonlinearity, expression, state, self.sampler, part)
        nodal = self.memo.get(("nonlinearity", expression, part), make)
        return lambda y: ufl.replace(nodal, {state: y})

    def bounds(self, key: str, data: Any, part: Part, sample: Callable[[Any, Part, int], Nodal]) -> Bounds:
        """The pair `data`, each put on the nodes by `sample`."""
        bounds = [Constant(-np.inf), Constant(np.inf)]
        for index, (side, sign) in enumerate([("lower", -1), ("upper", 1)]):
            with self.checking(f"{key}.{side}"):
                bounds[index] = sample(self.translator.expression(data[index], absent=sign * INFINITE), part, sign)
        lower, upper = map(values_of, bounds)
        self.require_order(key, lower, upper, part.mass > 0, "the lower bound is above the upper", "swap or widen them")
        # Means of two equal bounds differ by round-off, which must leave no room between them.
        equal = (lower != upper) & np.isfinite(lower) & (upper - lower <= _EQUAL * np.abs(lower))
        if anywhere(self.level.comm, equal):
            bounds[1] = self.sampler.standing_for(bounds[1], self.level.function(np.where(equal, lower, upper)))
        return bounds[0], bounds[1]

    def disorder(self, low: Any, high: Any, nodes: Array) -> str | None:
        """By how much and where `low` is above `high`, if it is."""
        difference = np.where(nodes, low - high, 0)
        if not anywhere(self.level.comm, difference > _EQUAL * np.abs(low) + _ZERO):
            return None
        amount, point = locate_maximum(self.level.comm, difference, self.level.points)
        return f"by {amount:.4g} at {format_point(point)}"

    def require_order(self, key: str, low: Any, high: Any, nodes: Array, complaint: str, advice: str) -> None:
        if where := self.disorder(low, high, nodes):
            self.complain(key, f"{complaint} {where}; {advice}")

    def complain(self, key: str, complaint: str) -> None:
        """Note a mistake that depends on where the places are. Those given by conditions change with the mesh."""
        (self.unresolved if self.places_may_change else self.mistakes).add(key, complaint)

    def complain_of_nodes(self, key: str, complaint: str, datum: Nodal) -> None:
        """Note a mistake in a datum's nodal values. Unless the datum is a number, a finer mesh may not have it."""
        if isinstance(datum, Constant):
            self.complain(key, complaint)
        else:
            self.note_unresolved(key, complaint)

    def note_unresolved(self, key: str, complaint: str) -> None:
        """Note a mistake that may be due only to a lack of nodes."""
        advice = "check its expression and its units, or refine the mesh"
        self.unresolved.add(key, f"{complaint}, on a mesh of {self.level.nodes:,} nodes; {advice}")
