"""How far to trust a run's answer, in the words of its closing lines."""

from fdal.report.markup import Html, block, facts, join, tag
from fdal.results.plain_words import trust_verdicts
from fdal.results.quantities import Summary

_SIGNS = {True: ("✓", "good"), False: ("✗", "bad"), None: ("?", "open")}


def trust(summary: Summary) -> Html:
    rows = [
        (topic.capitalize(), join(tag("span", _SIGNS[good][0], class_=f"sign {_SIGNS[good][1]}"), text))
        for topic, good, text in trust_verdicts(summary)
    ]
    return block("How far to trust it", facts([*rows, ("About the mesh", "; ".join(summary.get("mesh_notes") or ()))]))
