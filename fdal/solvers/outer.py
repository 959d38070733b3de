"""Algorithm 1: the augmented Lagrangian loop on one mesh."""

import time
from dataclasses import dataclass, replace
from functools import partial

from fdal.meshes.hierarchy import Level
from fdal.parallel import on_root
from fdal.solvers.decision import Decision, decide
from fdal.solvers.events import LARGEST_RHO, Iterate, Listener, Snapshot, Step
from fdal.solvers.feasibility import is_infeasible
from fdal.solvers.newton import Newton, Stopped
from fdal.solvers.subproblem import Point, Subproblem


@dataclass(frozen=True)
class Outcome:
    status: str
    point: Point  # The last solution of a subproblem, or the best attempt at one.
    iterate: Iterate  # Where a next step would start.
    reason: str = ""


def augmented_lagrangian(level: Level, newton: Newton, iterate: Iterate, listener: Listener) -> Outcome:
    settings, violation = newton.settings, float("inf")
    while True:
        start, newton_before, linear_before = time.perf_counter(), newton.steps, newton.linear.iterations
        status, reason = None, ""
        try:
            point = newton.solve(Subproblem(newton.system, iterate.mu, iterate.rho), iterate.y, iterate.p)
            decision = on_root(level.comm, partial(decide, point.measures, iterate.best, settings))
        except Stopped as stop:
            point, status, reason, decision = stop.point, stop.status, str(stop), None
        measures, rho = point.measures, iterate.rho

        iterate = replace(iterate, y=point.y, p=point.p, steps=iterate.steps + 1)
        if iterate.steps == 1:
            iterate = replace(iterate, far_start=measures.residual(settings) > 100 * measures.tolerance(settings))
        if decision is Decision.RAISE_PENALTY:
            if is_infeasible(point, violation, newton.linear, settings):
                status = "infeasible"
            else:
                iterate = replace(iterate, rho=min(settings.theta * rho, LARGEST_RHO))
        elif decision is not None:
            iterate = replace(iterate, mu=point.mu_bar, best=measures.residual(settings))
            if decision is Decision.STOP:
                status = "converged"
        if status is None and iterate.steps >= settings.max_outer:
            status, reason = "max_iterations", f"the limit of {settings.max_outer} outer steps was reached"
        violation = measures.violation

        record = Step(
            level=level.number,
            nodes=level.nodes,
            outer=iterate.steps,
            rho=rho,
            residual=measures.residual(settings),
            violation=violation,
            mass=measures.mass,
            successful=decision in (Decision.UPDATE_MULTIPLIER, Decision.STOP),
            newton_iterations=newton.steps - newton_before,
            linear_iterations=newton.linear.iterations - linear_before,
            seconds=level.comm.bcast(time.perf_counter() - start),
        )
        listener.step(record, Snapshot(level, newton.system, iterate, status))
        if status:
            return Outcome(status, point, iterate, reason)
        del point
