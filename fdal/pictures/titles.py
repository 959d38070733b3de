"""The titles of a run's figures, from its summary."""

from fdal.results import EXTREME_COSTS
from fdal.results.quantities import Summary, control_total, labelled, objective, settings_add_up

_MOST_SETTINGS = 5


def run_title(summary: Summary) -> str:
    """It leaves out an objective that is only the control's total."""
    status = summary["status"] if summary["status"] == "converged" else f"NOT CONVERGED ({summary['status']})"
    is_shown = summary["objective"] is not None and objective(summary)[0] != control_total(summary)
    cost = f", objective {summary['objective']:.6g}" if is_shown else ""
    return f"{summary['problem']}: {status}, {summary['nodes']:,} nodes{cost}"


def answer_line(summary: Summary) -> str:
    """A second line for a title, if the summary has these figures."""
    total, low, high = (summary.get(key) for key in ("control_total", "state_min", "state_max"))
    if not all(isinstance(value, int | float) for value in (total, low, high)):
        return ""
    settings = [f"{name} {value:.4g}" for name, value in summary["actuators"].items()]
    listed = f" ({', '.join(settings)})" if 0 < len(settings) <= _MOST_SETTINGS else ""
    whole, state = control_total(summary), labelled(summary, "state")
    control = f"{whole.name} {whole.amount(summary['control_total'])}" if settings_add_up(summary) else "settings"
    costs = {cost: summary[cost]["value"] for cost in EXTREME_COSTS if summary.get(cost)}
    extremes = "".join(f"; {cost} {state.amount(value)}" for cost, value in costs.items() if value is not None)
    return f"\n{control}{listed}; {state.name} from {low:.5g} to {state.amount(summary['state_max'])}{extremes}"
