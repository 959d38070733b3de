"""How far to trust a run's answer, in plain words."""

from fdal.report.markup import Html, block, facts, figure
from fdal.report.words import Summary

_MINIMA = {
    "global minimum of the discrete problem": "No other control does better on this mesh.",
    "minimum of the discrete problem, perhaps not the only one": "No other control does better, but one may do as well.",
    "strict local minimum of the discrete problem": "No small change of the control does better. A large one might.",
    "not a minimum": "No: some small change of the control lowers the cost.",
    "undecided": "That has not been shown. The flag --certify tests it further.",
}
_STABILITY = {
    "stable": "Yes, with the control held fixed.",
    "unstable": "No: with the control held fixed, the part would drift away from this state.",
    "undecided": "That could not be decided.",
}
_CHECK_IT = "Run again with --adapt --accuracy 0.01 to check it."


def trust(summary: Summary) -> Html:
    stability, sensors = summary.get("stability"), summary.get("identifiability")
    rows = [
        ("Is it solved?", _solved(summary)),
        ("Is the mesh fine enough?", _mesh(summary) if summary["status"] == "converged" else ""),
        ("Is it the best?", _best(summary)),
        ("Would it stay there?", stability and stability["feedback"] != 0 and _STABILITY.get(stability["verdict"])),
        ("Do the sensors fix it?", sensors and f"The control is {sensors['verdict']}: {sensors['reason']}."),
        ("About the mesh", "; ".join(summary.get("mesh_notes") or ())),
    ]
    return block("How far to trust it", facts(rows))


def _solved(summary: Summary) -> str:
    check, gap = summary.get("optimality"), summary.get("optimality_gap")
    if summary["status"] != "converged" or (check and not check["passed"]):
        return "No." + (f" These checks failed: {', '.join(check['failures'])}." if check and check["failures"] else "")
    within = "" if gap is None else f" The cost is within {figure(gap, 2)} of the least on this mesh."
    return "Yes." + " A separate check of the equations and the limits passed." * bool(check) + within


def _best(summary: Summary) -> str:
    local, overall = summary.get("second_order") or {}, summary.get("global_minimum") or {}
    if overall.get("range") and overall["verdict"] not in _MINIMA:
        ends = zip(("above", "below"), overall["range"], strict=True)
        within = " and ".join(f"{side} {figure(end)}" for side, end in ends if end is not None)
        return f"No control whose state stays {within} does better on this mesh."
    return _MINIMA.get(overall.get("verdict", "")) or _MINIMA.get(local.get("verdict", ""), "")


def _mesh(summary: Summary) -> str:
    report, adaptation = summary.get("mesh_convergence") or {}, summary.get("adaptation") or {}
    error = summary.get("error_estimate") if adaptation else report.get("error_estimate")
    nodes = f"{summary['nodes']:,} nodes"
    if error is None:
        change = figure(report.get("last_change"), 2)
        changed = f" The last refinement changed the cost by {change}." * bool(change)
        return f"The error that its {nodes} leave is not known.{changed}" + f" {_CHECK_IT}" * (not adaptation)
    share = f", or {figure(100 * error / abs(summary['objective']), 2)}%" if summary["objective"] else ""
    text = f"On its {nodes}, the cost is off by up to about {figure(error, 2)}{share}."
    if adaptation.get("accuracy"):
        text += f" The accuracy {adaptation['accuracy']:g} was {'reached' if adaptation['reached'] else 'NOT reached'}."
    return text + (f" That is uncertain: {report['doubt']}." if report.get("doubt") else "")
