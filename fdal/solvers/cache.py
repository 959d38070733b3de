"""The discretisation of each level, kept for the next solve of a sweep, which has the same meshes and places."""

from fdal.data.coefficients import Data
from fdal.discretisation.assembly import discretise
from fdal.discretisation.scales import Response
from fdal.discretisation.system import System
from fdal.meshes.hierarchy import Level
from fdal.model.problem import Problem
from fdal.runtime.memo import Memo
from fdal.solvers.events import Iterate
from fdal.solvers.linear.grids import Cycle


class DiscretisationCache:
    """Makes each level's data and System. With `keep`, a later solve makes again only what has changed."""

    def __init__(self, keep: bool = False) -> None:
        self.cycle: Cycle | None = None  # Of the last level that was solved.
        self.iterate: Iterate | None = None  # Where that level ended.
        self.response: Response | None = None  # That level's, for the scales of a solve that starts there.
        self._keep = keep
        self._data: dict[int, Data] = {}
        self._matrices: dict[int, Memo] = {}

    def data(self, problem: Problem, level: Level, on_nodes: bool, finest: bool, skipped: bool) -> Data:
        """A level that is `skipped` gives multigrid only its Dirichlet nodes, which do not change in a sweep."""
        if earlier := self._data.get(level.number):
            data = earlier if skipped else earlier.for_problem(problem, finest)
        else:
            data = Data(problem, level, on_nodes, finest)
        if self._keep and not data.unresolved:
            self._data[level.number] = data
        return data

    def remember(self, cycle: Cycle | None, iterate: Iterate, response: Response | None) -> None:
        if self._keep:
            self.cycle, self.iterate, self.response = cycle, iterate, response

    def system(self, data: Data) -> System:
        memo = Memo(self._matrices.get(data.level.number))
        if self._keep:
            self._matrices[data.level.number] = memo
        return discretise(data, memo)
