"""How a run converged: the mathematician's figures."""

from fdal.report.charts import chart
from fdal.report.markup import Html, facts, figure, note, section, table, tag
from fdal.results.quantities import Summary

_SERIES = {
    "residual": "Distance from an answer (the residual R)",
    "rho": "Penalty on broken limits (ρ)",
    "mass": "Force of the limits (the multiplier's mass)",
}


def convergence_section(summary: Summary) -> Html:
    history, levels = summary["history"], summary.get("levels") or []
    steps = list(range(1, len(history) + 1))
    breaks = [at for at in steps[:-1] if history[at]["level"] != history[at - 1]["level"]]
    along = "step" + "; each piece of the line is one mesh" * bool(breaks)
    charts = [
        chart(title, along, steps, [step[key] for step in history], breaks=breaks) for key, title in _SERIES.items()
    ]
    if len(levels) > 1:
        nodes = [level["nodes"] for level in levels]
        for key, title in [("objective", "Objective J on each mesh"), ("error_estimate", "Estimated error of J")]:
            charts.append(chart(title, "nodes", nodes, [level.get(key) for level in levels]))
    rows = [
        [
            figure(level["nodes"], 12),
            level["status"],
            figure(level["objective"], 9),
            figure(level.get("error_estimate"), 2),
        ]
        for level in levels
    ]
    return section(
        "convergence",
        "Convergence",
        tag("div", charts, class_="charts") if history else note("No step was completed."),
        table(["Nodes", "Status", "Objective J", "Estimated error"], rows),
        _figures(summary),
    )


def _figures(summary: Summary) -> Html:
    settings, seconds = summary.get("settings") or {}, figure((summary.get("seconds") or {}).get("total"), 3)
    counts = {word: summary.get(f"{word.lower()}_iterations") for word in ("outer", "Newton", "linear")}
    verdicts = [
        (title, f"{found['verdict']} ({found['reason']})" if found.get("reason") else found["verdict"])
        for key, title in [("second_order", "Second order"), ("global_minimum", "Global minimum")]
        if (found := summary.get(key))
    ]
    errors = ", ".join(f"{name} {figure(error, 4)}" for name, error in (summary.get("errors") or {}).items())
    return facts(
        [
            (
                "Steps on the last mesh",
                ", ".join(f"{count} {word}" for word, count in counts.items() if count is not None),
            ),
            ("Methods", ", ".join(settings[key] for key in ("newton", "linear_solver") if key in settings)),
            ("Tolerance", figure(settings.get("tol"))),
            ("Optimality gap", figure(summary.get("optimality_gap"), 2)),
            ("Largest violation of a limit", figure(summary.get("max_violation"), 2)),
            ("Multiplier's mass", figure(summary.get("multiplier_mass"))),
            *verdicts,
            ("L² distance to the known solution", errors),
            ("Time", seconds and f"{seconds} s"),
            ("Ranks", figure(summary.get("ranks"))),
            ("Versions", ", ".join(f"{name} {number}" for name, number in (summary.get("versions") or {}).items())),
        ]
    )
