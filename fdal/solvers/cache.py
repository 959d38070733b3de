"""What one solve leaves for the next, if that has the same meshes and places."""

from fdal.data.coefficients import Data
from fdal.discretisation.assembly import discretise
from fdal.discretisation.scales import Response
from fdal.discretisation.system import System
from fdal.meshes.hierarchy import Level
from fdal.model.problem import Problem
from fdal.runtime.memo import Memo
from fdal.solvers.events import Iterate
from fdal.solvers.linear.selection import Findings


class DiscretisationCache:
    """Makes each level's data and System. If it is to `keep` them, it makes again only what differs from the last."""

    def __init__(self, keep: bool = False) -> None:
        self.findings = Findings()  # Of the last level that was solved.
        self.iterate: Iterate | None = None  # Where that level ended.
        self.response: Response | None = None  # That level's, for the scales of a solve that starts there.
        self._keep = keep
        self._data: dict[int, Data] = {}
        self._matrices: dict[int, Memo] = {}

    def data(self, problem: Problem, level: Level, on_nodes: bool, finest: bool, skipped: bool) -> Data:
        """Of a level that is `skipped` only the fixed nodes count, and those follow from the places."""
        if earlier := self._data.get(level.number):
            data = earlier if skipped else earlier.for_problem(problem, finest)
        else:
            data = Data(problem, level, on_nodes, finest)
        if self._keep and not data.unresolved:
            self._data[level.number] = data
        return data

    def note(self, findings: Findings, iterate: Iterate, response: Response | None) -> None:
        if self._keep:
            self.findings, self.iterate, self.response = findings, iterate, response

    def system(self, data: Data) -> System:
        memo = Memo(self._matrices.get(data.level.number))
        if self._keep:
            self._matrices[data.level.number] = memo
        return discretise(data, memo)
