"""What the solvers tell the outside world. The progress display, the history and checkpoints listen."""

from collections.abc import Callable
from dataclasses import dataclass

from fdal.discretisation.system import System
from fdal.meshes.hierarchy import Level
from fdal.runtime.parallel import Array

LARGEST_RHO = 1e100


@dataclass(frozen=True)
class Iterate:
    """All that Algorithm 1 carries from one step to the next."""

    y: Array
    p: Array
    mu: Array
    rho: float
    best: float = float("inf")  # R⁺
    steps: int = 0  # The outer steps so far on this mesh.
    u: Array | None = None  # None for a cold start.
    budget_multiplier: float = 0
    nu: Array | None = None  # The multipliers of peak and spread. None for a cold start.
    barrier: float | None = None  # The interior method's complementarity over J, if it is to go on from here.
    warm: bool = False  # Whether this mesh started from an answer to a nearby problem.
    far_start: bool = False  # Whether this mesh's first R was far above its tolerance.


@dataclass(frozen=True)
class Step:
    """One outer step: a record of the summary's `history`."""

    level: int
    nodes: int
    outer: int
    method: str
    why: str | None  # On the first step of an attempt: why the strategy made it.
    rho: float
    residual: float  # R
    violation: float
    mass: float
    successful: bool
    newton_iterations: int
    linear_iterations: int
    seconds: float


@dataclass(frozen=True)
class Snapshot:
    """Where a run stands after an outer step. `status` is None while the attempt is unfinished."""

    level: Level
    system: System
    iterate: Iterate
    status: str | None


def _ignore(*_: object) -> None:
    pass


@dataclass(frozen=True)
class Listener:
    """Callbacks, each called on every rank. `interrupted` is asked before each Newton step, and must agree on all.

    A step that only a few ranks took comes without a snapshot.
    `between_jobs` is called when making a mesh or a solver has left memory to free.
    """

    step: Callable[[Step, Snapshot | None], None] = _ignore
    note: Callable[[str], None] = _ignore
    interrupted: Callable[[], bool] = lambda: False
    between_jobs: Callable[[Level], None] = _ignore
