"""What a solve returns."""

from dataclasses import dataclass
from pathlib import Path
from typing import Any

from firedrake import Function


@dataclass(frozen=True, repr=False)
class Result:
    """The fields, as P1 Functions, and the summary. Each key of `summary` is also an attribute: `result.objective`.

    The multiplier is a density: positive where y is at its upper bound, and negative at its lower bound. Each of
    `state_bounds` is None if there is no such bound, and NaN on nodes where it does not apply. `output` is the folder
    that holds the result's files, if it has any.
    """

    state: Function
    control: Function
    adjoint: Function
    multiplier: Function
    state_bounds: tuple[Function | None, Function | None]
    summary: dict[str, Any]
    output: Path | None = None

    def __getattr__(self, name: str) -> Any:
        try:
            return self.__dict__["summary"][name]
        except KeyError:
            raise AttributeError(f"a Result has no attribute '{name}'") from None

    def __repr__(self) -> str:
        return f"<fdal.Result: {self.status} on {self.nodes} nodes, J = {self.objective}>"

    @property
    def _fields(self) -> list[Function]:
        bounds = [bound for bound in self.state_bounds if bound is not None]
        return [self.state, self.control, self.adjoint, self.multiplier, *bounds]
