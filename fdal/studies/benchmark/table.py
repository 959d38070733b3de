"""The benchmark's runs as a Markdown table, each beside the default run on the same problem."""

import re
from collections.abc import Sequence

from fdal.studies.benchmark.runs import ADAPTIVE, Run

# Each solver stops within 1e-6 in its own measure, which for an interior-point method leaves more than that in J.
AGREEMENT = 1e-4

_COLUMNS = (
    *("Example", "Refine", "Contender", "Process (s)", "Ratio", "Solve (s)", "Ratio", "Memory (MB)", "kB a node"),
    *("Newton", "Linear", "J differs by", "Status"),
)
_ACCURACY_COLUMNS = ("Example", "Meshes", "Nodes", "Process (s)", "Error of J", "Estimate", "L² error of u", "Status")


def _default(run: Run, runs: Sequence[Run]) -> Run:
    return next(r for r in runs if (r.contender, r.example, r.refine) == ("default", run.example, run.refine))


def _difference(run: Run, default: Run) -> float | None:
    if run.discrete_objective is None or default.discrete_objective is None:
        return None
    return abs(run.discrete_objective / default.discrete_objective - 1)


def faults(runs: Sequence[Run]) -> list[str]:
    """The runs that failed or disagree. Running out of time is no fault: it bounds the ratio from below."""
    found = []
    for run in runs:
        name = f"{run.contender} on example {run.example} at refine {run.refine}"
        if run.status not in ("converged", "out of time"):
            found.append(f"{name} ended with {run.status}")
        elif run.contender != ADAPTIVE and (difference := _difference(run, _default(run, runs)) or 0) > AGREEMENT:
            found.append(f"{name} differs from the default by {difference:.1e} in J")
    return found


def header(columns: Sequence[str] = _COLUMNS) -> str:
    return f"{_line(columns)}\n|{' --- |' * len(columns)}"


def _line(cells: Sequence[str]) -> str:
    return f"| {' | '.join(cells)} |"


def _shown(value: float | None, form: str, over: float | None = 1) -> str:
    return "" if value is None or not over else format(value / over, form)


def _name(run: Run) -> str:
    """A file's name is no Markdown."""
    return re.sub(r"([^\w .-])", r"\\\1", str(run.example))


def accuracy_table(runs: Sequence[Run]) -> str:
    """Uniform and adaptive meshes. J's error is taken from the exact J that the largest adaptive mesh estimates."""
    lines = [header(_ACCURACY_COLUMNS)]
    for run in (run for run in runs if run.contender in ("default", ADAPTIVE)):
        peers = [r for r in runs if (r.contender, r.example) == (ADAPTIVE, run.example) and r.extrapolated_objective]
        exact = max(peers, key=lambda peer: peer.nodes or 0).extrapolated_objective if peers else None
        error = None if exact is None or run.objective is None else abs(run.objective / exact - 1)
        meshes = "adaptive" if run.contender == ADAPTIVE else f"refine {run.refine}"
        errors = (
            _shown(error, ".1e"),
            _shown(run.error_estimate, ".1e", abs(exact or 0)),
            _shown(run.control_error, ".1e"),
        )
        sizes = _shown(run.nodes, ",.0f"), _shown(run.process_seconds, ".1f")
        lines.append(_line([_name(run), meshes, *sizes, *errors, run.status]))
    return "\n".join(lines)


def row(run: Run, runs: Sequence[Run]) -> str:
    default, at_least = _default(run, runs), "> " * (run.status == "out of time")
    cells = (
        _name(run),
        str(run.refine),
        run.contender,
        at_least + _shown(run.process_seconds, ".1f"),
        at_least + _shown(run.process_seconds, ".2f", default.process_seconds),
        _shown(run.solve_seconds, ".1f"),
        _shown(run.solve_seconds, ".2f", default.solve_seconds),
        _shown(run.peak_memory_mb, ".0f"),
        _shown(run.peak_memory_mb, ".2f", (run.nodes or 0) / 1000),
        _shown(run.newton_iterations, ".0f"),
        _shown(run.linear_iterations, ".0f"),
        _shown(_difference(run, default), ".0e") if run is not default else "",
        run.status,
    )
    return _line(cells)
