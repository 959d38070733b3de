"""Algorithm 1: the augmented Lagrangian method on one mesh."""

from dataclasses import replace

from fdal.solvers.events import LARGEST_RHO, Iterate
from fdal.solvers.newton.method import Method, Stopped
from fdal.solvers.outer.decision import Decision, Outcome, decide
from fdal.solvers.outer.monitor import Monitor


def augmented_lagrangian(method: Method, iterate: Iterate, monitor: Monitor) -> Outcome:
    tau, theta = method.options.tau, method.options.theta
    while True:
        # Step 1: solve the subproblem for this μ and ρ. Step 2: the point has μ̄, and all that R is made of.
        try:
            point = method.solve(iterate)
        except Stopped as stop:
            return monitor.after_failure(stop, iterate)
        iterate = method.moved(iterate, point)

        # Step 3: if R ≤ τ R⁺, take μ̄ as the multiplier. Otherwise raise the penalty.
        decision = decide(point.measures, iterate.best, method.test, tau)
        if decision is not Decision.RAISE_PENALTY:
            iterate = replace(iterate, mu=point.mu_bar, best=method.test.residual(point.measures))
        elif method.penalty_helps(point):
            iterate = replace(iterate, rho=min(theta * iterate.rho, LARGEST_RHO))

        # Step 4: stop if R is small enough. The monitor also stops a run that cannot get there.
        iterate = replace(iterate, steps=iterate.steps + 1)
        if outcome := monitor.after_step(point, iterate, decision):
            return outcome
        del point  # Before the next subproblem needs the memory.
