"""Compares fdal with Ipopt on seeded random problems. Ipopt gets each in plain units, and fdal in odd ones.

    python tests/sweep.py --count 2000                     convex problems at the edges of what fdal takes
    python tests/sweep.py --count 200 --kind part          engineers' parts, half of them with further terms
    python tests/sweep.py --count 100 --kind infeasible    the same parts with a limit that no control can keep
    python tests/sweep.py --count 200 --kind square        the paper's kind: a square with a control at every node
    python tests/sweep.py --count 200 --kind materials     k(y), tables, rings, contacts and sheets
    python tests/sweep.py --count 200 --kind questions     peak, spread, gains in y, load cases, limits, sensors, walls
    python tests/sweep.py --count 30 --kind thin           walls, laminates and fins in unstructured tetrahedra

tests/results/test_against_ipopt.py runs a few dozen.
"""

import argparse
import sys
import warnings
from collections import Counter
from pathlib import Path

from firedrake import COMM_SELF, assemble, ds
from firedrake.petsc import PETSc

sys.path.insert(0, str(Path(__file__).resolve().parents[1]))

import peer  # noqa: E402
import random_parts  # noqa: E402
from random_convex import draw_convex  # noqa: E402
from random_materials import draw_materials  # noqa: E402
from random_questions import draw_questions  # noqa: E402
from random_thin import draw_thin  # noqa: E402

import fdal  # noqa: E402

AGREEMENT = 2e-6  # Of the size of J: fdal's tolerance, and as much again for Ipopt.
RIGHT, NO_PEER, OTHER_MINIMUM = "right", "Ipopt failed", "another local minimum"
WRONG_J, WRONG_GAP, WRONG_VERDICT, FAILED = "WRONG J", "GAP TOO SMALL", "WRONG VERDICT", "FAILED"


def draw_part(seed, refine, feasible=True, wider=True):
    """Unless `wider` is off, an odd seed has further terms."""

    def drawn(**options):
        return random_parts.draw_part(seed, feasible, refine, wider=wider and seed % 2 == 1, **options)

    def least_cost():
        unit, zero, length, _ = next(units for name, units in random_parts.PART_UNITS.items() if f", {name}," in text)
        cost = plain_cost(drawn(units="plain", comm=COMM_SELF)[0], refine, unit, length)
        if cost and problem.has_dirichlet_control:  # Its price is also paid on the zero of y.
            paid = problem.price * zero * assemble(1 * ds(problem.control_boundary, domain=problem.mesh))
            return cost._replace(value=cost.value + paid, size=cost.size + abs(paid))
        return cost

    problem, text = drawn()
    return peer.Draw(problem, text, "converged" if feasible else "infeasible", least_cost)


def draw_square(seed, refine):
    def least_cost():
        unit, _, length = next(units for name, units in random_parts.UNITS.items() if f", {name}," in text)
        return plain_cost(random_parts.draw(seed, units="plain", comm=COMM_SELF)[0], refine, unit, length)

    problem, text = random_parts.draw(seed)
    return peer.Draw(problem, text, "converged", least_cost)


def plain_cost(problem, refine, unit, length):
    cost_unit = unit**2 * length**problem.mesh.topological_dimension
    return peer.least_cost(problem, peer.finest_level(problem.mesh, refine), cost_unit)


KINDS = {
    "convex": draw_convex,
    "part": draw_part,
    "infeasible": lambda seed, refine: draw_part(seed, refine, feasible=False),
    "square": draw_square,
    "materials": draw_materials,
    "questions": draw_questions,
    "thin": draw_thin,
}


def outcome_of(draw, **options):
    try:
        return fdal.solve(draw.problem, **{"verbose": False} | options)
    except fdal.ConvergenceError as error:
        return error.result


def judged(draw, result):
    """The verdict on a result, and by what share its J is above Ipopt's."""
    if result.status != draw.status:
        return (WRONG_VERDICT if result.status in ("converged", "infeasible", "unbounded") else FAILED), 0
    if result.status != "converged" or result.adaptation:
        return RIGHT, 0
    if not (least := draw.least_cost()):
        return NO_PEER, 0
    excess, allowed = result.discrete_objective - least.value, AGREEMENT * least.size + least.negligible
    share = excess / allowed * AGREEMENT
    is_doubtful = abs(excess) < 3 * least.doubt or least.doubt > 100 * allowed
    if (abs(excess) > allowed and is_doubtful) or (excess < -allowed and peer.confirms(draw.problem, result)):
        return NO_PEER, 0  # It stopped short, at its absolute tolerance.
    if abs(excess) > allowed:
        is_local = not result.global_minimum["verdict"].startswith("global") and abs(share) > 1e-3
        return (OTHER_MINIMUM if is_local else WRONG_J), share
    return (WRONG_GAP if excess > result.optimality_gap + least.doubt + allowed / 100 else RIGHT), share


def main():
    parser = argparse.ArgumentParser(description=__doc__, formatter_class=argparse.RawDescriptionHelpFormatter)
    parser.add_argument("--kind", choices=KINDS, default="convex")
    parser.add_argument("--first", type=int, default=0)
    parser.add_argument("--count", type=int, default=100)
    parser.add_argument("--seeds", type=int, nargs="+", help="these alone, with the solver's steps")
    parser.add_argument("--refine", type=int, default=1)
    parser.add_argument(
        "--max-nodes", type=int, help="adapt the base mesh up to so many nodes, and ask only for a status"
    )
    arguments = parser.parse_args()
    meshes = {"adapt": True, "max_nodes": arguments.max_nodes} if arguments.max_nodes else {"refine": arguments.refine}
    PETSc.Options()["options_left"] = False
    warnings.filterwarnings("ignore", category=FutureWarning, module="casadi")
    verdicts, statuses, steps, worst = Counter(), Counter(), [], 0
    for seed in arguments.seeds or range(arguments.first, arguments.first + arguments.count):
        draw = KINDS[arguments.kind](seed, arguments.refine)
        try:
            result = outcome_of(draw, verbose=bool(arguments.seeds), **meshes)
        except fdal.InputError as error:  # A Dirichlet control's own bound may break the limit.
            verdicts[RIGHT if draw.status == "infeasible" and "the control is y there" in str(error) else FAILED] += 1
            PETSc.Sys.Print(f"{seed:4d} refused: {error}")
            continue
        verdict, share = judged(draw, result)
        verdicts[verdict] += 1
        statuses[result.status] += 1
        steps.append(result.newton_iterations)
        worst = max(worst, abs(share) * (verdict != OTHER_MINIMUM))
        counts = (
            f"{result.newton_iterations:4d} Newton {result.linear_iterations:5d} {result.settings['linear_solver']:9s}"
        )
        PETSc.Sys.Print(f"{seed:4d} {verdict:13s} {result.status:14s} {share:8.0e} {counts} {draw.description}")
    PETSc.Sys.Print(
        f"{dict(verdicts)}, {dict(statuses)}. J differs from Ipopt's by at most {worst:.1e}. "
        f"Newton steps on the finest mesh: median {sorted(steps)[len(steps) // 2]}, most {max(steps)}"
    )
    return int(any(verdicts[fault] for fault in (WRONG_J, WRONG_GAP, WRONG_VERDICT, FAILED)))


if __name__ == "__main__":
    sys.exit(main())
