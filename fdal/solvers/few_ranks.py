"""A small mesh is solved by the first few ranks, which hold all of it. The others wait, and then hear how it went."""

from collections.abc import Callable
from dataclasses import replace
from typing import Any, NamedTuple

from firedrake.petsc import PETSc
from mpi4py import MPI

from fdal.discretisation.few_ranks import moved_system
from fdal.runtime import sparse
from fdal.runtime.errors import InputError
from fdal.runtime.kernels import share_compilation
from fdal.runtime.parallel import Comm
from fdal.solvers.events import Iterate, Listener, Step
from fdal.solvers.linear.forecast import Fill
from fdal.solvers.linear.grids import Cycle
from fdal.solvers.linear.selection import LinearSolvers
from fdal.solvers.newton.subproblem import Point, Subproblem
from fdal.solvers.outer.attempts import Attempts
from fdal.solvers.outer.decision import Outcome

_FIRST_RANKS = MPI.Comm.Create_keyval()


class _Account(NamedTuple):
    """What a rank knows of a solve. Its iterates have that rank's nodes."""

    outcome: dict[str, str | bool]  # An Outcome's other entries.
    iterate: Iterate
    end: Iterate  # Of the outcome's point, with its μ̄ as `mu`.
    events: list[Step | str]  # The steps and the notes, in order.
    cycle: Cycle | None
    fill: Fill | None


def on_first_ranks(count: int, attempts: Attempts, solve: Callable[[Attempts], Outcome]) -> Outcome:
    """As `solve(attempts)`, for a mesh that needs no check. It is too quick to be interrupted or saved on the way."""
    system, listener = attempts.system, attempts.listener
    system.natural_states()  # It may take all ranks, and is kept.
    own: _Account | InputError | None = None
    if few := _first_ranks(system.comm, count):
        try:
            own = _solved_by(few, attempts, solve)
        except InputError as error:
            own = error
    told = system.comm.bcast(_without_nodes(own, system.control.is_nodal) if isinstance(own, _Account) else own)
    account = own or told
    if isinstance(account, InputError):
        raise account

    for event in told.events:
        listener.note(event) if isinstance(event, str) else listener.step(event, None)
    attempts.linear.cycle, attempts.linear.direct.fill = account.cycle, account.fill
    end = account.end
    point = Point(Subproblem(system, end.mu, end.rho), end.y, end.p, end.u, end.mu, end.budget_multiplier, end.nu)
    return Outcome(point=point, iterate=account.iterate, **account.outcome)  # type: ignore[arg-type]


def _first_ranks(comm: Comm, count: int) -> Comm:
    """Their communicator, which is false on the others. It is kept, since PETSc and PyOP2 keep things for each."""
    known: Any = comm.Get_attr(_FIRST_RANKS) or {}
    if count not in known:
        known[count] = comm.Split(0 if comm.rank < count else MPI.UNDEFINED)
        comm.Set_attr(_FIRST_RANKS, known)
    return known[count]


def _solved_by(few: Comm, attempts: Attempts, solve: Callable[[Attempts], Outcome]) -> _Account:
    share_compilation(few)
    PETSc.garbage_cleanup(few)
    events: list[Step | str] = []
    listener = Listener(step=lambda step, _: events.append(step), note=events.append)
    system, unused = moved_system(attempts.system, few), attempts.linear
    transfers = [sparse.moved(matrix, few) for matrix in unused.transfers]
    linear = LinearSolvers(system, attempts.options, transfers, listener, unused.cycle, unused.direct.fill)
    outcome = solve(replace(attempts, system=system, linear=linear, listener=listener))
    linear.destroy()

    entries = dict(vars(outcome))
    point, iterate = entries.pop("point"), entries.pop("iterate")
    end = replace(iterate, y=point.y, p=point.p, u=point.u, mu=point.mu_bar, nu=point.nu)
    return _Account(entries, iterate, end, events, linear.cycle, linear.direct.fill)


def _without_nodes(account: _Account, has_nodal_control: bool) -> _Account:
    def emptied(iterate: Iterate) -> Iterate:
        names = ["y", "p", "mu", "nu", *["u"] * has_nodal_control]
        arrays = {name: values[..., :0] for name in names if (values := getattr(iterate, name)) is not None}
        return replace(iterate, **arrays)

    return account._replace(iterate=emptied(account.iterate), end=emptied(account.end))
