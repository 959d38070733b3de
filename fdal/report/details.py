"""The figures of a run's places, contacts, sensors and parameters."""

from fdal.report.markup import Html, block, facts, figure, join, section, table
from fdal.results.plain_words import in_shown_case
from fdal.results.quantities import Quantity, Summary, labelled


def details_section(summary: Summary) -> Html:
    case, unit = in_shown_case(summary), labelled(summary, "state").unit
    *levels, jump, miss = (
        Quantity(name, unit).label for name in ("Lowest", "Mean", "Highest", "Largest jump", "Computed less measured")
    )
    columns = ("size", "state_min", "state_mean", "state_max", "control")
    places = [
        [name, own["kind"], *(figure(own.get(key)) for key in columns), figure(own.get("flux", own.get("net_source")))]
        for name, own in (summary.get("places") or {}).items()
    ]
    contacts = [
        [name, *(figure(own[key]) for key in ("size", "flow", "largest_jump"))]
        for name, own in (summary.get("contacts") or {}).items()
    ]
    sensors = [[name, figure(value)] for name, value in (summary.get("sensors") or {}).items()]
    blocks = join(
        block(f"Named places{case}", table(["Place", "Kind", "Size", *levels, "Control", "Flows in"], places)),
        block(f"Contacts{case}", table(["Contact", "Size", "Flows across", jump], contacts)),
        block(f"Sensors{case}", table(["Sensor", miss], sensors)),
        _sensitivities(summary),
    )
    return blocks and section("details", "More figures", blocks)


def _sensitivities(summary: Summary) -> Html:
    values, rows = summary.get("parameters") or {}, []
    for case, own in [("", summary), *(summary.get("cases") or {}).items()]:
        slopes, reasons = own.get("sensitivities", {}), own.get("without_sensitivity", {})
        for name in slopes | reasons:
            value = figure(None if case else values.get(name))
            rows.append([name, case, value, figure(slopes.get(name)), reasons.get(name, "")])
    titles = ["Parameter", "Load case", "Value", "Rise of the objective J per unit", "Why there is no figure"]
    hint = ""
    if advice := summary.get("alpha_advice"):
        hint = f"The control's own cost, and no limit, causes much of the miss. Try --alpha {figure(advice['alpha'])}."
    content = join(table(titles, rows), facts([("Advice", hint)]))
    return block("What a change would cost", content, "These slopes hold while the same limits bind." * bool(rows))
