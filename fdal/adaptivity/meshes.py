"""The meshes of an adaptive run: solve, estimate, and then stop or refine."""

import math
from collections.abc import Iterable, Iterator, Sequence
from typing import Any

import numpy as np

from fdal.adaptivity.bound import Record, error_bound
from fdal.adaptivity.estimate import Estimate, estimate
from fdal.adaptivity.marking import may_be_cut, planned, replayed
from fdal.adaptivity.stretching import cell_shapes, metrics, prolonged
from fdal.adaptivity.vanishing import may_vanish, reference_cost
from fdal.data.coefficients import Data
from fdal.meshes.bisection import Bisection
from fdal.meshes.capacity import most_nodes
from fdal.meshes.hierarchy import Hierarchy, Level
from fdal.meshes.local import LocalRefinement
from fdal.model.options import Options
from fdal.results.check import answer_of
from fdal.results.mesh_convergence import geometry_margin
from fdal.results.summary import objective_of
from fdal.runtime.errors import InputError
from fdal.runtime.parallel import Array, maxima, totals
from fdal.solvers.newton.subproblem import Point
from fdal.solvers.outer.decision import Outcome
from fdal.solvers.sequencing import Restart
from fdal.storage.recorder import Recorder

_GROWTH = {2: 2.7, 3: 3.0}  # Of the nodes from mesh to mesh, at most. All the meshes then cost under twice the last.
_LEAST_GROWTH = 1.3
_FULL = 0.9  # A mesh with this share of the nodes that are allowed is the last.
_NEAR = 0.97  # The share of those nodes that the last mesh aims at.
_LOOSELY = 0.9  # Any other may have from its goal to that over this.
_AIM = 0.85  # Of the accuracy that is asked for.
_BESIDE_GEOMETRY = 0.25  # Of the error that no refinement removes. To take the rest below this gains nothing.
_MOST_FAILURES = 3  # Meshes in a row. A bound that one cannot keep may be kept on the next.
_MOST_BLIND_NODES = 100000  # Refinement that no answer guides goes no further.


class AdaptiveMeshes:
    """The levels of `hierarchy`, and then as many as `review` asks for."""

    def __init__(self, hierarchy: Hierarchy, options: Options, restart: Restart | None, recorder: Recorder) -> None:
        self._first = hierarchy.finest  # The number of the first level that is estimated.
        self._hierarchy, self._options, self._restart, self._recorder = hierarchy, options, restart, recorder
        self._plan: tuple[LocalRefinement, Bisection] | None = None
        self._shapes = np.zeros(0)  # Of the first level's cells, at the present level's nodes.
        self._failures, self._reached, self._stopped_by = 0, False, "the solver"
        self._record: dict[str, Any] = {}

    def __iter__(self) -> Iterator[Level]:
        for level in self._hierarchy:
            yield self._within_limit(level)
        while self._plan:
            level, self._plan = self._plan[0].finish(self._plan[1]), None
            yield self._within_limit(level)

    def _within_limit(self, level: Level) -> Level:
        if level.nodes > self._options.node_limit:
            start = "the checkpoint's mesh" if level.number > self._first else "the mesh to start from"
            raise InputError.about("max_nodes", f"{start} has {level.nodes:,} nodes or more; raise it, or refine less")
        return level

    def review(self, data: Data, outcome: Outcome | None) -> bool:
        """Whether another level follows this one, which has no outcome if it was passed over."""
        level = data.level
        if level.number < self._first:
            return True
        self._shapes = cell_shapes(data.domain) if level.number == self._first else prolonged(self._shapes, level)
        if self._restart and self._restart.births and level.number < self._restart.level:
            refinement = LocalRefinement(level)
            self._plan = refinement, replayed(refinement, metrics(self._shapes), *self._restart.births())
        elif outcome and outcome.status == "converged":
            self._failures = 0
            self._after_answer(data, outcome)
        elif level.nodes < _MOST_BLIND_NODES:
            self._failures += outcome is not None
            if self._failures < _MOST_FAILURES:
                self._refine(level, np.ones(len(data.domain.sizes)), (), math.inf)
        return self._plan is not None

    def _after_answer(self, data: Data, outcome: Outcome) -> None:
        point, answer, level = outcome.point, answer_of(data, outcome), data.level
        found = estimate(data, point.system, answer)
        negligible = point.system.scales.negligible_cost(self._options.tol)
        self._record = {"objective": objective_of(data, point.system, answer), **_record_of(found, point)}
        records = [*(record for record in self._recorder.levels if record["level"] < level.number), self._record]
        bound, accuracy = error_bound(records, self._options.tol, negligible), self._options.accuracy_goal
        lasting = geometry_margin(found.geometry)
        self._record |= {"error_estimate": bound.error + lasting, "confirmed": bound.is_confirmed, "doubt": bound.doubt}
        if accuracy and bound.is_confirmed and self._suffices(records, point, accuracy):
            return

        allowed = max(accuracy * abs(self._record["objective"]), negligible) if accuracy else 0
        if accuracy and lasting:
            allowed = max(allowed - lasting, _BESIDE_GEOMETRY * lasting)
            if bound.is_confirmed and bound.error <= allowed:
                self._stopped_by = "geometry"
                return
        # Even with no error at all, further meshes must confirm that.
        indicators = np.maximum(found.indicators, np.finfo(float).tiny)
        cuttable = indicators * may_be_cut(level, np.abs(point.system.by_case(point.mu_bar)).sum(axis=0))
        worst, worst_cuttable = maxima(level.comm, indicators, cuttable)
        if accuracy and bound.singular > allowed and worst_cuttable < worst:
            self._stopped_by = "cell size"
            return
        # A singular point needs more meshes, but few nodes. The rest of the error says how many.
        rest = (1 - found.singular_share) * bound.regular if bound.error > bound.regular else bound.error
        excess = min(rest / (_AIM * allowed) if allowed else math.inf, self._options.node_limit)
        self._refine(level, cuttable, found.curvatures, excess ** (point.system.dimension / 2))

    def _suffices(self, records: Sequence[Record], point: Point, accuracy: float) -> bool:
        """Whether the last estimate meets the accuracy: relative to J, or to another cost if J may be 0."""
        size, error = abs(self._record["objective"]), self._record["error_estimate"]
        if error <= accuracy * size:
            self._reached, self._stopped_by = True, "accuracy"
            return True
        negligible = point.system.scales.negligible_cost(self._options.tol)
        reference = max(reference_cost(point), negligible / accuracy)
        if (error <= negligible or may_vanish(records)) and size + error <= accuracy * reference:
            self._reached, self._stopped_by = size + error <= negligible, "J near 0"
            self._record["reference_cost"] = reference
            return True
        return False

    def _refine(self, level: Level, indicators: Array, curvatures: Iterable[Array], needed: float) -> None:
        """Towards `needed` times the nodes, in equal steps."""
        fitting = most_nodes(level.mesh, self._recorder.checkpoints)
        limit, self._stopped_by = min((self._options.node_limit, "max_nodes"), (fitting, "memory"))
        if level.nodes >= _FULL * limit:
            return
        whole = min(limit / level.nodes, max(needed, _LEAST_GROWTH))
        steps = math.ceil(math.log(whole, _GROWTH[level.mesh.topological_dimension]))
        goal = level.nodes * whole ** (1 / steps)
        least, most = (_NEAR * limit, limit) if goal > _FULL * limit else (goal, min(goal / _LOOSELY, limit))
        refinement, metric = LocalRefinement(level), metrics(self._shapes, curvatures)
        for nodes in (most, limit):  # On a tiny mesh, any cut may make too many.
            if bisection := planned(refinement, indicators, metric, least, nodes):
                self._plan = refinement, bisection
                return

    def take_record(self) -> dict[str, Any]:
        """What the level that has just ended adds to its record."""
        record, self._record = self._record, {}
        return record

    def report(self, last: dict[str, Any]) -> dict[str, Any]:
        """The summary's `adaptation`, for a run whose last level has this record."""
        return {
            "accuracy": self._options.accuracy_goal,
            "max_nodes": self._options.node_limit,
            "reached": self._reached,
            "stopped_by": self._stopped_by if "error_estimate" in last else "the solver",
        }


def _record_of(found: Estimate, point: Point) -> dict[str, Any]:
    return {
        "signed_error": found.signed,
        "gross_error": found.gross,
        "geometry_error": found.geometry,
        "peak_error": found.peak,
        "peak_at": found.peak_at,
        "singular_share": found.singular_share,
        "control_cost": totals(point.system.comm, point.system.control.cost(point.u))[0],
    }
